//! `bit`: operations on 32-bit integers, with LuaBitOp's interface.

use crate::lua::{Lua, Native, Throw};

pub fn push(lua: Lua) {
    lua.push_table(0, 12);
    lua.define("tobit", |lua| give(lua, bits(lua, 1)?));
    lua.define("bnot", |lua| give(lua, !bits(lua, 1)?));
    lua.define("bswap", |lua| give(lua, bits(lua, 1)?.swap_bytes()));
    lua.define("band", |lua| fold(lua, |a, b| a & b));
    lua.define("bor", |lua| fold(lua, |a, b| a | b));
    lua.define("bxor", |lua| fold(lua, |a, b| a ^ b));
    lua.define("lshift", |lua| shift(lua, u32::wrapping_shl));
    lua.define("rshift", |lua| shift(lua, u32::wrapping_shr));
    lua.define("arshift", |lua| shift(lua, |value, by| (value as i32).wrapping_shr(by) as u32));
    lua.define("rol", |lua| shift(lua, u32::rotate_left));
    lua.define("ror", |lua| shift(lua, u32::rotate_right));
    lua.define("tohex", tohex);
}

/// Adding 2^52 + 2^51 rounds to an integer and leaves it, modulo 2^32, in the double's low bits.
fn bits(lua: Lua, position: i32) -> Result<u32, Throw> {
    Ok((lua.number_argument(position)? + (3u64 << 51) as f64).to_bits() as u32)
}

fn give(lua: Lua, value: u32) -> Native {
    lua.push_number(f64::from(value as i32));
    Ok(1)
}

fn fold(lua: Lua, combine: impl Fn(u32, u32) -> u32) -> Native {
    let mut value = bits(lua, 1)?;
    for position in (2..=lua.top()).rev() {
        value = combine(value, bits(lua, position)?);
    }
    give(lua, value)
}

fn shift(lua: Lua, apply: impl Fn(u32, u32) -> u32) -> Native {
    give(lua, apply(bits(lua, 1)?, bits(lua, 2)?))
}

/// A negative width asks for upper case.
fn tohex(lua: Lua) -> Native {
    let value = bits(lua, 1)?;
    let width = if lua.top() < 2 { 8 } else { bits(lua, 2)? as i32 };
    let digits = if width < 0 { format!("{value:08X}") } else { format!("{value:08x}") };
    lua.push_bytes(&digits[8 - width.unsigned_abs().min(8) as usize..]);
    Ok(1)
}
