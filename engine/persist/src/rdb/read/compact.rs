//! The small encodings other than the listpack: the intset, and the ziplist and zipmap of older releases.
//! Each reader checks the whole, and gives none if anything in it is inconsistent.

use redoubt_values::Element;

const END: u8 = 0xff;
/// In place of a one-byte length, it says that four bytes follow.
const LONG: u8 = 0xfe;

fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    bytes.split_off(..N)?.try_into().ok()
}

fn take_u32(bytes: &mut &[u8]) -> Option<usize> {
    take(bytes).map(|word| u32::from_le_bytes(word) as usize)
}

fn take_short_or_long(bytes: &mut &[u8]) -> Option<usize> {
    match take(bytes)? {
        [END] => None,
        [LONG] => take_u32(bytes),
        [short] => Some(short.into()),
    }
}

/// Little-endian, of one to eight bytes.
fn signed(bytes: &[u8]) -> i64 {
    let mut word = [0; 8];
    word[8 - bytes.len()..].copy_from_slice(bytes);
    i64::from_le_bytes(word) >> (64 - 8 * bytes.len())
}

pub fn intset(mut bytes: &[u8]) -> Option<impl ExactSizeIterator<Item = Element<'_>>> {
    let (width, count) = (take_u32(&mut bytes).filter(|width| [2, 4, 8].contains(width))?, take_u32(&mut bytes)?);
    let integers = bytes.chunks_exact(width).map(signed);
    let is_sound = count.checked_mul(width)? == bytes.len() && integers.clone().is_sorted_by(|low, high| low < high);
    is_sound.then(|| integers.map(Element::from))
}

/// A header has its size, where its last entry starts, and its count. Each entry starts with the size of the one before.
pub fn ziplist(bytes: &[u8]) -> Option<Vec<Element<'_>>> {
    let mut rest = bytes.strip_suffix(&[END])?;
    let (size, tail, count) = (take_u32(&mut rest)?, take_u32(&mut rest)?, u16::from_le_bytes(take(&mut rest)?));
    let (mut elements, mut last_size) = (Vec::new(), 0);
    while !rest.is_empty() {
        let before = rest.len();
        take_short_or_long(&mut rest).filter(|size| *size == last_size)?;
        elements.push(ziplist_entry(&mut rest)?);
        last_size = before - rest.len();
    }
    let has_count = count == u16::MAX || usize::from(count) == elements.len();
    (size == bytes.len() && tail + last_size + 1 == size && has_count).then_some(elements)
}

fn ziplist_entry<'a>(rest: &mut &'a [u8]) -> Option<Element<'a>> {
    let [tag] = take(rest)?;
    let len = match tag {
        ..0x40 => tag.into(),
        0x40..0x80 => usize::from(tag - 0x40) << 8 | usize::from(*rest.split_off_first()?),
        0x80..0xc0 => u32::from_be_bytes(take(rest)?) as usize,
        0xf1..=0xfd => return Some(i64::from(tag - 0xf1).into()),
        0xfe => 1,
        0xc0 => 2,
        0xf0 => 3,
        0xd0 => 4,
        0xe0 => 8,
        _ => return None,
    };
    rest.split_off(..len).map(|bytes| if tag < 0xc0 { bytes.into() } else { signed(bytes).into() })
}

/// Fields and values in turn. Between a value's length and its bytes is the count of unused bytes after them.
pub fn zipmap(bytes: &[u8]) -> Option<Vec<Element<'_>>> {
    let (&count, mut rest) = bytes.strip_suffix(&[END])?.split_first()?;
    let mut elements = Vec::new();
    while !rest.is_empty() {
        let field_len = take_short_or_long(&mut rest)?;
        let field = rest.split_off(..field_len)?;
        let (value_len, [unused]) = (take_short_or_long(&mut rest)?, take(&mut rest)?);
        elements.extend([field, rest.split_off(..value_len)?].map(Element::Bytes));
        rest.split_off(..usize::from(unused))?;
    }
    (count >= LONG || usize::from(count) * 2 == elements.len()).then_some(elements)
}
