//! `math.random` and `math.randomseed`, giving Redis's sequence for a seed on every platform.

use crate::lua::{Lua, Native};

/// POSIX's `lrand48`.
#[derive(Clone, Copy)]
pub struct Generator(u64);

impl Default for Generator {
    fn default() -> Self {
        Self::seeded(0x1234_abcd)
    }
}

impl Generator {
    fn seeded(seed: u32) -> Self {
        Self(u64::from(seed) << 16 | 0x330e)
    }

    /// A number in `[0, 1)`.
    fn next(&mut self) -> f64 {
        self.0 = self.0.wrapping_mul(0x5_deec_e66d).wrapping_add(0xb) & ((1 << 48) - 1);
        f64::from((self.0 >> 17) as i32 % i32::MAX) / f64::from(i32::MAX)
    }
}

/// Replaces both functions in the table on top.
pub fn install(lua: Lua) {
    lua.define("random", random);
    lua.define("randomseed", |lua| {
        lua.context().random.set(Generator::seeded(lua.int_argument(1)? as u32));
        Ok(0)
    });
}

fn random(lua: Lua) -> Native {
    let mut generator = lua.context().random.get();
    let fraction = generator.next();
    lua.context().random.set(generator);
    let (low, high) = match lua.top() {
        0 => {
            lua.push_number(fraction);
            return Ok(1);
        }
        1 => (1, lua.int_argument(1)?),
        2 => (lua.int_argument(1)?, lua.int_argument(2)?),
        _ => return Err(lua.error("wrong number of arguments")),
    };
    lua.require(low <= high, lua.top(), "interval is empty")?;
    let (low, high) = (f64::from(low), f64::from(high));
    lua.push_number((fraction * (high - low + 1.0)).floor() + low);
    Ok(1)
}
