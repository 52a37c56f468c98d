//! `cmsgpack`: MessagePack, in the dialect that Redis reads and writes (no binary or extension types).

use crate::{
    arguments::truncate,
    limits::MAX_NESTING,
    lua::{Buffer, Kind, Lua, Native, Throw},
    measure::{self, Encoder, Meter},
};

/// Tables nested deeper are packed as nil, which is how cycles end.
const MAX_PACKED_NESTING: usize = 16;
const NIL: u8 = 0xc0;

pub fn push(lua: Lua) {
    lua.push_table(0, 6);
    lua.define("pack", pack);
    lua.define("unpack", |lua| unpack(lua, 0, 0));
    lua.define("unpack_one", |lua| unpack(lua, 1, lua.int_argument_or(2, 0)?));
    lua.define("unpack_limit", |lua| unpack(lua, lua.int_argument(2)?, lua.int_argument_or(3, 0)?));
    for (name, text) in [("_NAME", "cmsgpack"), ("_VERSION", "lua-cmsgpack 0.4.0")] {
        lua.push_bytes(text);
        lua.set_field(-2, name);
    }
}

fn pack(lua: Lua) -> Native {
    let count = lua.top();
    lua.require(count > 0, 0, "MessagePack pack needs input.")?;
    lua.require(lua.grow(4 * MAX_PACKED_NESTING as i32), 0, "Too many arguments for MessagePack pack.")?;
    let mut packer = Packer { lua, out: lua.buffer(), meter: Meter::default() };
    for position in 1..=count {
        lua.push_copy(position);
        measure::encode(&mut packer)?;
    }
    lua.try_push_bytes(&packer.out)?;
    Ok(1)
}

struct Packer<'a> {
    lua: Lua<'a>,
    out: Buffer<'a>,
    meter: Meter,
}

impl Encoder for Packer<'_> {
    fn lua(&self) -> Lua<'_> {
        self.lua
    }

    fn meter(&mut self) -> &mut Meter {
        &mut self.meter
    }

    fn write(&mut self, depth: usize) -> Result<(), Throw> {
        let lua = self.lua;
        match lua.kind(-1) {
            Kind::Boolean => self.out.push(0xc2 + u8::from(lua.is_truthy(-1)))?,
            Kind::Number => self.number(lua.number(-1).unwrap_or_default())?,
            Kind::String => self.string(lua.bytes(-1).unwrap_or_default())?,
            Kind::Table if depth < MAX_PACKED_NESTING => self.table(depth + 1)?,
            _ => self.out.push(NIL)?,
        }
        lua.pop(1);
        Ok(())
    }

    fn written(&self) -> usize {
        self.out.len()
    }

    fn truncate(&mut self, length: usize) {
        self.out.truncate(length);
    }

    fn reserve(&mut self, bytes: usize) -> Result<(), Throw> {
        self.out.reserve(bytes)
    }
}

impl Packer<'_> {
    fn tagged(&mut self, tag: u8, value: u64, bytes: usize) -> Result<(), Throw> {
        self.out.push(tag)?;
        self.out.extend(&value.to_be_bytes()[8 - bytes..])
    }

    /// `tag` is the one for a 16-bit length; the next is for 32 bits.
    fn long_header(&mut self, tag: u8, length: usize) -> Result<(), Throw> {
        if length <= 0xffff { self.tagged(tag, length as u64, 2) } else { self.tagged(tag + 1, length as u64, 4) }
    }

    fn string(&mut self, text: &[u8]) -> Result<(), Throw> {
        match text.len() {
            length @ ..32 => self.out.push(0xa0 | length as u8)?,
            length @ ..256 => self.tagged(0xd9, length as u64, 1)?,
            length => self.long_header(0xda, length)?,
        }
        self.out.extend(text)
    }

    fn number(&mut self, number: f64) -> Result<(), Throw> {
        let integer = truncate(number);
        if integer as f64 != number {
            return match number as f32 {
                single if f64::from(single) == number => self.tagged(0xca, single.to_bits().into(), 4),
                _ => self.tagged(0xcb, number.to_bits(), 8),
            };
        }
        let (tag, bytes) = match integer {
            -32..=127 => return self.out.push(integer as u8),
            128..=0xff => (0xcc, 1),
            0x100..=0xffff => (0xcd, 2),
            0x1_0000..=0xffff_ffff => (0xce, 4),
            0x1_0000_0000.. => (0xcf, 8),
            -0x80..-32 => (0xd0, 1),
            -0x8000..-0x80 => (0xd1, 2),
            -0x8000_0000..-0x8000 => (0xd2, 4),
            _ => (0xd3, 8),
        };
        self.tagged(tag, integer as u64, bytes)
    }

    /// Writes the table on top, as an array if its keys are exactly 1 to n.
    fn table(&mut self, depth: usize) -> Result<(), Throw> {
        let lua = self.lua;
        let table = lua.top();
        let (mut count, mut highest) = (0, 0.0f64);
        lua.push_nil();
        while lua.next(table) {
            lua.pop(1);
            count += 1;
            let key = if lua.kind(-1) == Kind::Number { lua.number(-1) } else { None };
            highest = highest.max(key.filter(|key| *key >= 1.0 && key.fract() == 0.0).unwrap_or(f64::INFINITY));
        }
        let is_array = highest == count as f64;
        match (is_array, count) {
            (true, ..16) => self.out.push(0x90 | count as u8)?,
            (false, ..16) => self.out.push(0x80 | count as u8)?,
            _ => self.long_header(if is_array { 0xdc } else { 0xde }, count)?,
        }
        if is_array {
            for position in 1..=count as i32 {
                lua.get_item(table, position);
                measure::encode_part(self, depth)?;
            }
        } else {
            lua.push_nil();
            while lua.next(table) {
                lua.push_copy(-2);
                measure::encode_part(self, depth)?;
                measure::encode_part(self, depth)?;
            }
        }
        Ok(())
    }
}

/// With a limit or an offset, the values follow the offset of the next one, or -1 at the end.
fn unpack(lua: Lua, limit: i32, offset: i32) -> Native {
    let data = lua.bytes_argument(1)?;
    let length = data.len();
    if offset < 0 || limit < 0 {
        return Err(lua.error(format!("Invalid request to unpack with offset of {offset} and limit of {length}.")));
    }
    let Some(rest) = data.get(offset as usize..) else {
        return Err(lua.error(format!("Start offset {offset} greater than input length {length}.")));
    };
    let is_whole = limit == 0 && offset == 0;
    let mut unpacker = Unpacker { lua, rest };
    lua.set_top(1);
    while !unpacker.rest.is_empty() && (is_whole || lua.top() <= limit) {
        unpacker.value(0)?;
    }
    if !is_whole {
        lua.push_number(if unpacker.rest.is_empty() { -1.0 } else { (length - unpacker.rest.len()) as f64 });
        lua.insert(2);
    }
    Ok(lua.top() - 1)
}

struct Unpacker<'a> {
    lua: Lua<'a>,
    rest: &'a [u8],
}

impl<'a> Unpacker<'a> {
    fn take(&mut self, bytes: usize) -> Result<&'a [u8], Throw> {
        self.rest.split_off(..bytes).ok_or_else(|| self.lua.error("Missing bytes in input."))
    }

    fn unsigned(&mut self, bytes: usize) -> Result<u64, Throw> {
        Ok(self.take(bytes)?.iter().fold(0, |value, &byte| value << 8 | u64::from(byte)))
    }

    fn value(&mut self, depth: usize) -> Result<(), Throw> {
        if depth > MAX_NESTING || !self.lua.grow(4) {
            let advice = "too many return values at once; use unpack_one or unpack_limit instead.";
            return Err(self.lua.error(format!("stack overflow ({advice})")));
        }
        self.lua.reserve(0)?;
        match self.unsigned(1)? as u8 {
            tag @ 0x80..=0x8f => self.map((tag & 0xf).into(), depth),
            tag @ 0x90..=0x9f => self.array((tag & 0xf).into(), depth),
            tag @ 0xdc..=0xdd => self.unsigned(2 << (tag - 0xdc)).and_then(|count| self.array(count, depth)),
            tag @ 0xde..=0xdf => self.unsigned(2 << (tag - 0xde)).and_then(|count| self.map(count, depth)),
            tag => self.scalar(tag),
        }
    }

    fn scalar(&mut self, tag: u8) -> Result<(), Throw> {
        let lua = self.lua;
        match tag {
            0x00..=0x7f | 0xe0..=0xff => lua.push_number((tag as i8).into()),
            0xa0..=0xbf => lua.push_bytes(self.take((tag & 0x1f).into())?),
            NIL => lua.push_nil(),
            0xc2 | 0xc3 => lua.push_bool(tag == 0xc3),
            0xca => lua.push_number(f32::from_bits(self.unsigned(4)? as u32).into()),
            0xcb => lua.push_number(f64::from_bits(self.unsigned(8)?)),
            0xcc..=0xcf => lua.push_number(self.unsigned(1 << (tag - 0xcc))? as i64 as f64),
            0xd0..=0xd3 => {
                let bytes = 1 << (tag - 0xd0);
                let spare_bits = 64 - 8 * bytes;
                lua.push_number(((self.unsigned(bytes)? << spare_bits) as i64 >> spare_bits) as f64);
            }
            0xd9..=0xdb => {
                let length = self.unsigned(1 << (tag - 0xd9))?;
                lua.try_push_bytes(self.take(length as usize)?)?;
            }
            _ => return Err(lua.error("Bad data format in input.")),
        }
        Ok(())
    }

    fn array(&mut self, count: u64, depth: usize) -> Result<(), Throw> {
        self.lua.push_table(0, 0);
        for position in 1..=count {
            self.value(depth + 1)?;
            // Items after a nil may go to the hash part.
            self.lua.reserve_field(position as usize)?;
            self.lua.set_item(-2, position as i32);
        }
        Ok(())
    }

    fn map(&mut self, count: u64, depth: usize) -> Result<(), Throw> {
        self.lua.push_table(0, 0);
        for done in 0..count {
            self.value(depth + 1)?;
            self.value(depth + 1)?;
            if let Some(fault) = self.lua.key_fault(-2) {
                return Err(self.lua.bare_error(fault));
            }
            self.lua.reserve_field(done as usize)?;
            self.lua.set(-3);
        }
        Ok(())
    }
}
