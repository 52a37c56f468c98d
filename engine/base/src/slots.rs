//! The cluster's hash slots: which one a key is in, and sets of them.

use std::{
    fmt::{self, Debug, Display},
    ops::RangeInclusive,
    str::FromStr,
};

pub const SLOTS: usize = 16384;
/// How many share one table of keys. The low bits of a node's SCAN cursor say which table it has come to.
pub const SLOTS_PER_TABLE: usize = 64;

/// Below [`SLOTS`].
pub type HashSlot = u16;

/// For CRC-16/XMODEM, eight bytes at a time. Row `n` is for a byte that `n` others follow.
static CRC_TABLES: [[u16; 256]; 8] = {
    let (mut tables, mut index) = ([[0; 256]; 8], 0);
    while index < 8 * 256 {
        let (row, byte) = (index / 256, index % 256);
        let (mut crc, mut bit) = ((byte as u16) << 8, 0);
        while bit < 8 * (row + 1) {
            crc = if crc & 0x8000 == 0 { crc << 1 } else { (crc << 1) ^ 0x1021 };
            bit += 1;
        }
        tables[row][byte] = crc;
        index += 1;
    }
    tables
};

/// Nothing if `stops_at_brace` and there is a `{`. Looking for one on the way spares a short key a search of its own.
#[inline(always)]
fn crc16(bytes: &[u8], stops_at_brace: bool) -> Option<u16> {
    const ONES: u64 = u64::from_le_bytes([1; 8]);
    let ((words, rest), mut crc) = (bytes.as_chunks::<8>(), 0);
    for word in words {
        let others = u64::from_le_bytes(*word) ^ (ONES * u64::from(b'{'));
        if stops_at_brace && others.wrapping_sub(ONES) & !others & (ONES << 7) != 0 {
            return None;
        }
        let [high, low] = u16::to_be_bytes(crc);
        let first = CRC_TABLES[7][usize::from(word[0] ^ high)] ^ CRC_TABLES[6][usize::from(word[1] ^ low)];
        crc = (2..8).fold(0, |sum, at| sum ^ CRC_TABLES[7 - at][usize::from(word[at])]) ^ first;
    }
    rest.iter().try_fold(crc, |crc, byte| {
        (!stops_at_brace || *byte != b'{').then(|| (crc << 8) ^ CRC_TABLES[0][usize::from((crc >> 8) as u8 ^ byte)])
    })
}

/// Only what is between the first `{` and the next `}` counts, if that is anything.
#[inline]
pub fn slot_of(key: &[u8]) -> HashSlot {
    crc16(key, true).unwrap_or_else(|| crc_of_tag(key)) % SLOTS as u16
}

#[inline(never)]
fn crc_of_tag(key: &[u8]) -> u16 {
    let after_brace = memchr::memchr(b'{', key).map(|open| &key[open + 1..]);
    let tag = after_brace.and_then(|rest| Some(&rest[..memchr::memchr(b'}', rest).filter(|close| *close > 0)?]));
    crc16(tag.unwrap_or(key), false).unwrap_or_default()
}

/// As text it is ranges with commas between, such as `0-99,105-105`.
#[derive(Clone, PartialEq, Eq)]
pub struct SlotSet(Box<[u64; SLOTS / 64]>);

impl Default for SlotSet {
    fn default() -> Self {
        Self(Box::new([0; _]))
    }
}

impl SlotSet {
    #[inline]
    pub fn contains(&self, slot: HashSlot) -> bool {
        self.0[usize::from(slot) % SLOTS / 64] >> (slot % 64) & 1 == 1
    }

    /// Says whether it is new.
    pub fn insert(&mut self, slot: HashSlot) -> bool {
        let is_new = !self.contains(slot);
        self.0[usize::from(slot) / 64] |= 1 << (slot % 64);
        is_new
    }

    pub fn remove(&mut self, slot: HashSlot) {
        self.0[usize::from(slot) / 64] &= !(1 << (slot % 64));
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.0.iter().all(|word| *word == 0)
    }

    pub fn with(&self, other: &Self) -> Self {
        Self(Box::new(std::array::from_fn(|index| self.0[index] | other.0[index])))
    }

    pub fn without(&self, other: &Self) -> Self {
        Self(Box::new(std::array::from_fn(|index| self.0[index] & !other.0[index])))
    }

    pub fn within(&self, other: &Self) -> Self {
        Self(Box::new(std::array::from_fn(|index| self.0[index] & other.0[index])))
    }

    pub fn complement(&self) -> Self {
        Self(Box::new(self.0.map(|word| !word)))
    }

    /// In ascending order.
    pub fn iter(&self) -> impl Iterator<Item = HashSlot> {
        self.0.iter().enumerate().flat_map(|(index, word)| {
            let rests = std::iter::successors(Some(*word), |rest| Some(rest & rest.wrapping_sub(1)));
            rests.take_while(|rest| *rest != 0).map(move |rest| (index * 64) as u16 + rest.trailing_zeros() as u16)
        })
    }

    pub fn ranges(&self) -> impl Iterator<Item = RangeInclusive<HashSlot>> {
        let mut slots = self.iter().peekable();
        std::iter::from_fn(move || {
            let first = slots.next()?;
            let mut last = first;
            while let Some(next) = slots.next_if_eq(&(last + 1)) {
                last = next;
            }
            Some(first..=last)
        })
    }
}

impl Extend<HashSlot> for SlotSet {
    fn extend<I: IntoIterator<Item = HashSlot>>(&mut self, slots: I) {
        slots.into_iter().for_each(|slot| _ = self.insert(slot));
    }
}

impl FromIterator<HashSlot> for SlotSet {
    fn from_iter<I: IntoIterator<Item = HashSlot>>(slots: I) -> Self {
        let mut set = Self::default();
        set.extend(slots);
        set
    }
}

impl Display for SlotSet {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let write = |(index, range): (usize, RangeInclusive<u16>)| {
            write!(out, "{}{}-{}", if index > 0 { "," } else { "" }, range.start(), range.end())
        };
        self.ranges().enumerate().try_for_each(write)
    }
}

impl Debug for SlotSet {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        Display::fmt(self, out)
    }
}

/// Reads `first-last`.
pub fn parse_range(text: &str) -> Option<RangeInclusive<HashSlot>> {
    let (first, last) = text.split_once('-')?;
    let (first, last) = (first.parse().ok()?, last.parse().ok()?);
    (first <= last && usize::from(last) < SLOTS).then_some(first..=last)
}

impl FromStr for SlotSet {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let mut set = Self::default();
        for range in text.split_terminator(',') {
            parse_range(range).ok_or(())?.all(|slot| set.insert(slot)).then_some(()).ok_or(())?;
        }
        Ok(set)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_are_in_the_slots_that_redis_gives() {
        assert_eq!(crc16(b"123456789", false), Some(0x31c3));
        assert_eq!([b"foo", &b"somekey"[..], b"foo{hash_tag}", b""].map(slot_of), [12182, 11058, 2515, 0]);
        for (key, hashed) in [("a{}{b}", "a{}{b}"), ("a{{b}}c", "{b"), ("a{b}{c}", "b"), ("}a{", "}a{")] {
            assert_eq!(slot_of(key.as_bytes()), crc16(hashed.as_bytes(), false).unwrap() % 16384, "{key}");
        }
    }

    #[test]
    fn a_tag_is_found_at_any_place_among_any_bytes() {
        for (before, byte) in (0..20).flat_map(|before| (0..=255).map(move |byte| (before, byte))) {
            let key = [&vec![byte; before], &b"{foo}"[..], &[byte; 9]].concat();
            assert!(byte == b'{' || slot_of(&key) == 12182, "{key:?}");
        }
    }

    #[test]
    fn a_set_reads_what_it_writes() {
        let set: SlotSet = [0, 1, 63, 64, 100, 16383].into_iter().collect();
        assert_eq!(set.to_string(), "0-1,63-64,100-100,16383-16383");
        assert_eq!(set.to_string().parse(), Ok(set));
        assert_eq!("".parse(), Ok(SlotSet::default()));
        assert!(["5", "2-1", "0-16384", "0-5,5-6"].iter().all(|text| text.parse::<SlotSet>().is_err()));
    }
}
