//! `cjson.encode`.

use super::{Setting, Settings, number};
use crate::{
    limits::MAX_NESTING,
    lua::{Buffer, Kind, Lua, Native, Throw},
    measure::{self, Meter},
};

pub fn encode(lua: Lua) -> Native {
    lua.require(lua.top() == 1, 1, "expected 1 argument")?;
    let mut encoder = Encoder { lua, settings: Settings::current(lua), out: lua.buffer(), meter: Meter::default() };
    measure::encode(&mut encoder)?;
    lua.try_push_bytes(&encoder.out)?;
    Ok(1)
}

struct Encoder<'a> {
    lua: Lua<'a>,
    settings: Settings,
    out: Buffer<'a>,
    meter: Meter,
}

impl measure::Encoder for Encoder<'_> {
    fn lua(&self) -> Lua<'_> {
        self.lua
    }

    fn meter(&mut self) -> &mut Meter {
        &mut self.meter
    }

    fn write(&mut self, depth: usize) -> Result<(), Throw> {
        let lua = self.lua;
        match lua.kind(-1) {
            Kind::String => self.string(-1)?,
            Kind::Number => self.number(-1)?,
            Kind::Boolean => self.out.extend(if lua.is_truthy(-1) { b"true" } else { b"false" })?,
            Kind::Nil | Kind::Null => self.out.extend(b"null")?,
            Kind::Table => self.table(depth + 1)?,
            _ => return Err(self.refuse(-1, "type not supported")),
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

impl Encoder<'_> {
    fn refuse(&self, index: i32, reason: &str) -> Throw {
        self.lua.error(format!("Cannot serialise {}: {reason}", self.lua.kind(index).name()))
    }

    fn string(&mut self, index: i32) -> Result<(), Throw> {
        let mut rest = self.lua.bytes(index).unwrap_or_default();
        self.out.push(b'"')?;
        while let Some(at) = rest.iter().position(|byte| matches!(byte, ..0x20 | b'"' | b'\\' | b'/' | 0x7f)) {
            self.out.extend(&rest[..at])?;
            match rest[at] {
                0x08 => self.out.extend(b"\\b")?,
                b'\t' => self.out.extend(b"\\t")?,
                b'\n' => self.out.extend(b"\\n")?,
                0x0c => self.out.extend(b"\\f")?,
                b'\r' => self.out.extend(b"\\r")?,
                byte @ (b'"' | b'\\' | b'/') => self.out.extend(&[b'\\', byte])?,
                byte => {
                    let [high, low] = [byte >> 4, byte & 0xf].map(|digit| b"0123456789abcdef"[usize::from(digit)]);
                    self.out.extend(&[b'\\', b'u', b'0', b'0', high, low])?;
                }
            }
            rest = &rest[at + 1..];
        }
        self.out.extend(rest)?;
        self.out.push(b'"')?;
        Ok(())
    }

    fn number(&mut self, index: i32) -> Result<(), Throw> {
        let value = self.lua.number(index).unwrap_or_default();
        match self.settings.get(Setting::EncodeInvalid) {
            _ if value.is_finite() => number::write(&mut self.out, value, self.settings.get(Setting::Precision))?,
            0 => return Err(self.refuse(index, "must not be NaN or Inf")),
            1 if value.is_nan() => self.out.extend(b"nan")?,
            1 => self.out.extend(if value < 0.0 { b"-inf" } else { b"inf" })?,
            _ => self.out.extend(b"null")?,
        }
        Ok(())
    }

    fn table(&mut self, depth: usize) -> Result<(), Throw> {
        let lua = self.lua;
        if depth > MAX_NESTING.min(self.settings.get(Setting::EncodeDepth) as usize) || !lua.grow(5) {
            return Err(lua.error(format!("Cannot serialise, excessive nesting ({depth})")));
        }
        let Some(length) = self.array_length()? else { return self.object(depth) };
        for position in 1..=length {
            self.out.push(if position == 1 { b'[' } else { b',' })?;
            lua.get_item(-1, position);
            measure::encode_part(self, depth)?;
        }
        self.out.push(b']')?;
        Ok(())
    }

    fn object(&mut self, depth: usize) -> Result<(), Throw> {
        let lua = self.lua;
        self.out.push(b'{')?;
        let mut is_first = true;
        lua.push_nil();
        while lua.next(-2) {
            if !is_first {
                self.out.push(b',')?;
            }
            is_first = false;
            match lua.kind(-2) {
                Kind::String if lua.length(-2) < measure::LARGE_PART_BYTES => self.string(-2)?,
                Kind::String => {
                    lua.push_copy(-2);
                    measure::encode_part(self, depth)?;
                }
                Kind::Number => {
                    self.out.push(b'"')?;
                    self.number(-2)?;
                    self.out.push(b'"')?;
                }
                _ => return Err(self.refuse(-2, "table key must be a number or string")),
            }
            self.out.push(b':')?;
            measure::encode_part(self, depth)?;
        }
        self.out.push(b'}')?;
        Ok(())
    }

    /// The highest key of the table on top, if it has keys and all are positive integers.
    fn array_length(&self) -> Result<Option<i32>, Throw> {
        let lua = self.lua;
        let (mut count, mut highest) = (0i64, 0);
        lua.push_nil();
        while lua.next(-2) {
            lua.pop(1);
            let key = if lua.kind(-1) == Kind::Number { lua.number(-1) } else { None };
            let Some(key) = key.filter(|&key| key >= 1.0 && f64::from(key as i32) == key) else {
                lua.pop(1);
                return Ok(None);
            };
            highest = highest.max(key as i32);
            count += 1;
        }
        let ratio = i64::from(self.settings.get(Setting::SparseRatio));
        let is_sparse =
            ratio > 0 && i64::from(highest) > count * ratio && highest > self.settings.get(Setting::SparseSafe);
        if is_sparse && self.settings.get(Setting::ConvertSparse) == 0 {
            return Err(self.refuse(-1, "excessively sparse array"));
        }
        if count == 0 || is_sparse {
            return Ok(None);
        }
        // Holes take no memory in Lua, and there may be billions.
        lua.reserve((i64::from(highest) - count) as usize * "null,".len())?;
        Ok(Some(highest))
    }
}
