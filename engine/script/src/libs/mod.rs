//! The libraries that Redis adds to Lua.

mod bit;
pub mod json;
mod msgpack;
pub mod random;
mod structs;

use crate::lua::Lua;

type PushTable = fn(Lua);

/// Each library's global name, and the function that pushes its table.
pub const ALL: [(&str, PushTable); 4] =
    [("bit", bit::push), ("cjson", json::push), ("cmsgpack", msgpack::push), ("struct", structs::push)];
