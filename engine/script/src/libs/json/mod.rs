//! `cjson`: JSON with Lua CJSON 2.1's interface and settings.

mod decode;
mod encode;
mod number;

use crate::{
    arguments::excerpt,
    lua::{Kind, Lua, Native, Throw, upvalue},
};

#[derive(Clone, Copy)]
enum Setting {
    ConvertSparse,
    SparseRatio,
    SparseSafe,
    EncodeDepth,
    DecodeDepth,
    Precision,
    /// Only remembered: whether a buffer is reused cannot be observed.
    KeepBuffer,
    /// 0 refuses NaN and the infinities, 1 writes them, 2 writes null.
    EncodeInvalid,
    DecodeInvalid,
}

/// A value for each [`Setting`].
#[derive(Clone, Copy)]
pub struct Settings([i32; 9]);

impl Default for Settings {
    fn default() -> Self {
        Self([0, 2, 10, 1000, 1000, 14, 1, 0, 1])
    }
}

/// The functions of a table from `cjson.new` keep their settings in this table. For the global `cjson` it is nil, and
/// the settings are the context's, which every run resets.
const OWN_SETTINGS: i32 = upvalue(1);

impl Settings {
    fn get(&self, setting: Setting) -> i32 {
        self.0[setting as usize]
    }

    fn current(lua: Lua) -> Self {
        if lua.kind(OWN_SETTINGS) == Kind::Nil {
            return lua.context().json.get();
        }
        let mut settings = Self::default();
        for (position, value) in (1..).zip(&mut settings.0) {
            lua.get_item(OWN_SETTINGS, position);
            *value = lua.number(-1).map_or(*value, |number| number as i32);
            lua.pop(1);
        }
        settings
    }

    fn change(lua: Lua, setting: Setting, value: i32) {
        if lua.kind(OWN_SETTINGS) == Kind::Nil {
            let mut settings = lua.context().json.get();
            settings.0[setting as usize] = value;
            lua.context().json.set(settings);
        } else {
            lua.push_number(value.into());
            lua.set_item(OWN_SETTINGS, setting as i32 + 1);
        }
    }
}

pub fn push(lua: Lua) {
    lua.push_nil();
    build(lua);
}

/// Replaces the value on top, which becomes [`OWN_SETTINGS`], with the library's table.
fn build(lua: Lua) {
    fn define(lua: Lua, name: &str, function: impl Fn(Lua) -> Native + Copy) {
        lua.push_copy(-2);
        lua.push_closure(function, 1);
        lua.set_field(-2, name);
    }
    lua.push_table(0, 13);
    define(lua, "encode", encode::encode);
    define(lua, "decode", decode::decode);
    define(lua, "encode_max_depth", |lua| integer(arity(lua, 1)?, 1, Setting::EncodeDepth, 1, i32::MAX));
    define(lua, "decode_max_depth", |lua| integer(arity(lua, 1)?, 1, Setting::DecodeDepth, 1, i32::MAX));
    define(lua, "encode_number_precision", |lua| integer(arity(lua, 1)?, 1, Setting::Precision, 1, 14));
    define(lua, "encode_keep_buffer", |lua| choice(arity(lua, 1)?, Setting::KeepBuffer, &["off", "on"]));
    define(lua, "encode_invalid_numbers", |lua| choice(arity(lua, 1)?, Setting::EncodeInvalid, &["off", "on", "null"]));
    define(lua, "decode_invalid_numbers", |lua| choice(arity(lua, 1)?, Setting::DecodeInvalid, &["off", "on"]));
    define(lua, "encode_sparse_array", |lua| {
        choice(arity(lua, 3)?, Setting::ConvertSparse, &["off", "on"])?;
        integer(lua, 2, Setting::SparseRatio, 0, i32::MAX)?;
        integer(lua, 3, Setting::SparseSafe, 0, i32::MAX)?;
        Ok(3)
    });
    lua.define("new", |lua| {
        lua.push_table(0, 0);
        build(lua);
        Ok(1)
    });
    lua.push_null();
    lua.set_field(-2, "null");
    for (name, text) in [("_NAME", "cjson"), ("_VERSION", "2.1.0")] {
        lua.push_bytes(text);
        lua.set_field(-2, name);
    }
    lua.replace(-2);
}

fn arity(lua: Lua, most: i32) -> Result<Lua, Throw> {
    lua.require(lua.top() <= most, most + 1, "found too many arguments")?;
    lua.set_top(most);
    Ok(lua)
}

/// Changes a setting if the argument is given, and pushes its value.
fn integer(lua: Lua, position: i32, setting: Setting, min: i32, max: i32) -> Native {
    if !lua.is_omitted(position) {
        let value = lua.int_argument(position)?;
        lua.require((min..=max).contains(&value), 1, &format!("expected integer between {min} and {max}"))?;
        Settings::change(lua, setting, value);
    }
    lua.push_number(Settings::current(lua).get(setting).into());
    Ok(1)
}

/// Like [`integer`], for a first argument that is a boolean or one of `names`.
fn choice(lua: Lua, setting: Setting, names: &[&str]) -> Native {
    if lua.kind(1) == Kind::Boolean {
        Settings::change(lua, setting, lua.is_truthy(1).into());
    } else if !lua.is_omitted(1) {
        let name = String::from_utf8_lossy(excerpt(lua.bytes_argument(1)?));
        let Some(value) = names.iter().position(|known| *known == name) else {
            return Err(lua.argument_error(1, &format!("invalid option '{name}'")));
        };
        Settings::change(lua, setting, value as i32);
    }
    match Settings::current(lua).get(setting) {
        value @ 0..=1 => lua.push_bool(value == 1),
        value => lua.push_bytes(names[value as usize]),
    }
    Ok(1)
}
