//! `struct`: packs values into C-like binary records and back.

use crate::{
    arguments::{truncate, until_nul},
    lua::{Buffer, Lua, Native, Throw},
};

const MAX_INTEGER_BYTES: usize = 32;
const NATIVE_ALIGNMENT: usize = 8;

pub fn push(lua: Lua) {
    lua.push_table(0, 3);
    lua.define("pack", pack);
    lua.define("unpack", unpack);
    lua.define("size", size);
}

#[derive(Clone, Copy, PartialEq)]
enum Item {
    Signed,
    Unsigned,
    Float,
    Padding,
    /// With a size of zero: the whole string when packing, the previous value's count of bytes when unpacking.
    Chars,
    Terminated,
}

/// The rest of a format string, and the settings that its earlier options made.
struct Format<'a> {
    lua: Lua<'a>,
    rest: &'a [u8],
    is_big_endian: bool,
    alignment: usize,
}

impl<'a> Format<'a> {
    fn new(lua: Lua<'a>) -> Result<Self, Throw> {
        let rest = until_nul(lua.bytes_argument(1)?);
        Ok(Self { lua, rest, is_big_endian: cfg!(target_endian = "big"), alignment: 1 })
    }

    /// The next item and its size in bytes.
    fn next(&mut self) -> Result<Option<(Item, usize)>, Throw> {
        while let Some(&option) = self.rest.split_off_first() {
            let integer = if option.is_ascii_lowercase() { Item::Signed } else { Item::Unsigned };
            return Ok(Some(match option {
                b'b' | b'B' => (integer, 1),
                b'h' | b'H' => (integer, 2),
                b'l' | b'L' | b'T' => (integer, 8),
                b'i' | b'I' => (integer, self.integer_size()?),
                b'f' => (Item::Float, 4),
                b'd' => (Item::Float, 8),
                b'x' => (Item::Padding, 1),
                b'c' => (Item::Chars, self.count(1)?),
                b's' => (Item::Terminated, 0),
                _ => {
                    self.apply_setting(option)?;
                    continue;
                }
            }));
        }
        Ok(None)
    }

    fn apply_setting(&mut self, option: u8) -> Result<(), Throw> {
        match option {
            b' ' => {}
            b'<' | b'>' => self.is_big_endian = option == b'>',
            b'!' => {
                self.alignment = self.count(NATIVE_ALIGNMENT)?;
                if !self.alignment.is_power_of_two() {
                    return Err(self.lua.error(format!("alignment {} is not a power of 2", self.alignment)));
                }
            }
            _ => return Err(self.lua.argument_error(1, &format!("invalid format option '{}'", char::from(option)))),
        }
        Ok(())
    }

    fn integer_size(&mut self) -> Result<usize, Throw> {
        match self.count(4)? {
            size @ ..=MAX_INTEGER_BYTES => Ok(size),
            size => Err(self.lua.error(format!("integral size {size} is larger than limit of {MAX_INTEGER_BYTES}"))),
        }
    }

    fn count(&mut self, default: usize) -> Result<usize, Throw> {
        let digits;
        (digits, self.rest) = self.rest.split_at(self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count());
        if digits.is_empty() {
            return Ok(default);
        }
        let count = digits.iter().try_fold(0i32, |n, digit| n.checked_mul(10)?.checked_add((digit - b'0').into()));
        count.map(|count| count as usize).ok_or_else(|| self.lua.error("integral size overflow"))
    }

    /// The bytes to skip before an item at `offset`.
    fn gap(&self, offset: usize, item: Item, size: usize) -> usize {
        if size == 0 || item == Item::Chars {
            return 0;
        }
        let unit = size.min(self.alignment);
        (unit - (offset & (unit - 1))) & (unit - 1)
    }

    fn write(&self, out: &mut Buffer, value: u64, size: usize) -> Result<(), Throw> {
        let mut field = [0; MAX_INTEGER_BYTES];
        field[..8].copy_from_slice(&value.to_le_bytes());
        let field = &mut field[..size];
        if self.is_big_endian {
            field.reverse();
        }
        out.extend(field)
    }

    /// The low 64 bits of a field.
    fn read(&self, field: &[u8]) -> u64 {
        let append = |value: u64, &byte: &u8| value << 8 | u64::from(byte);
        if self.is_big_endian { field.iter().fold(0, append) } else { field.iter().rev().fold(0, append) }
    }
}

fn pack(lua: Lua) -> Native {
    let mut format = Format::new(lua)?;
    // The first missing value reads as nil, as it does in Redis's messages.
    lua.push_nil();
    let mut out = lua.buffer();
    let mut position = 1;
    while let Some((item, size)) = format.next()? {
        out.extend_with_zeros(format.gap(out.len(), item, size))?;
        position += i32::from(item != Item::Padding);
        match item {
            Item::Padding => out.push(0)?,
            Item::Signed | Item::Unsigned => {
                let number = lua.number_argument(position)?;
                format.write(&mut out, if number < 0.0 { truncate(number) as u64 } else { unsigned(number) }, size)?;
            }
            Item::Float if size == 4 => {
                format.write(&mut out, (lua.number_argument(position)? as f32).to_bits().into(), size)?;
            }
            Item::Float => format.write(&mut out, lua.number_argument(position)?.to_bits(), size)?,
            Item::Chars | Item::Terminated => {
                let text = lua.bytes_argument(position)?;
                lua.require(text.len() >= size, position + 1, "string too short")?;
                out.extend(if size == 0 { text } else { &text[..size] })?;
                out.extend_with_zeros(usize::from(item == Item::Terminated))?;
            }
        }
    }
    lua.try_push_bytes(&out)?;
    Ok(1)
}

/// What does not fit becomes what it does in Redis on x86-64.
fn unsigned(number: f64) -> u64 {
    match number {
        _ if number.is_nan() => 1 << 63,
        _ if number >= u64::MAX as f64 => 0,
        _ => number as u64,
    }
}

fn unpack(lua: Lua) -> Native {
    let mut format = Format::new(lua)?;
    let data = lua.bytes_argument(2)?;
    let start = if lua.is_omitted(3) { 1 } else { lua.integer_argument(3)? };
    lua.require(start != 0, 3, "offset must be 1 or greater")?;
    let mut offset = usize::try_from(start).map_or(usize::MAX / 2, |start| start - 1);
    let base = lua.top();
    while let Some((item, mut size)) = format.next()? {
        offset += format.gap(offset, item, size);
        let rest = data.get(offset..).filter(|rest| rest.len() >= size);
        let rest = rest.ok_or_else(|| lua.argument_error(2, "data string too short"))?;
        if !lua.grow(3) {
            return Err(lua.error("stack overflow (too many results)"));
        }
        let raw = || format.read(&rest[..size]);
        match item {
            Item::Padding => {}
            Item::Unsigned => lua.push_number(raw() as f64),
            Item::Signed => {
                let spare_bits = 64 - 8 * size.clamp(1, 8);
                lua.push_number(((raw() << spare_bits) as i64 >> spare_bits) as f64);
            }
            Item::Float if size == 4 => lua.push_number(f32::from_bits(raw() as u32).into()),
            Item::Float => lua.push_number(f64::from_bits(raw())),
            Item::Chars => {
                if size == 0 {
                    let previous = if lua.top() > base { lua.number(-1) } else { None };
                    size = truncate(previous.ok_or_else(|| lua.error("format 'c0' needs a previous size"))?) as usize;
                    lua.pop(1);
                    lua.require(size <= rest.len(), 2, "data string too short")?;
                }
                lua.try_push_bytes(&rest[..size])?;
            }
            Item::Terminated => {
                let end = memchr::memchr(0, rest).ok_or_else(|| lua.error("unfinished string in data"))?;
                lua.try_push_bytes(&rest[..end])?;
                size = end + 1;
            }
        }
        offset += size;
    }
    lua.push_number((offset + 1) as f64);
    Ok(lua.top() - base)
}

fn size(lua: Lua) -> Native {
    let mut format = Format::new(lua)?;
    let mut total = 0;
    while let Some((item, size)) = format.next()? {
        lua.require(item != Item::Terminated, 1, "option 's' has no fixed size")?;
        lua.require((item, size) != (Item::Chars, 0), 1, "option 'c0' has no fixed size")?;
        total += format.gap(total, item, size) + size;
    }
    lua.push_number(total as f64);
    Ok(1)
}
