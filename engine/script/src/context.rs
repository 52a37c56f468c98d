//! The Rust state that native functions share within one interpreter.

use std::cell::{Cell, RefCell};

use redoubt_resp::Reply;

use crate::{
    functions::Registration,
    host::Verdict,
    libs::{json, random},
    lua::{Lua, Throw},
};

#[derive(Default)]
pub struct Context {
    /// Receives the reply of each `redis.call`. Its protocol is the one that the script chose.
    pub command_reply: RefCell<Reply>,
    /// Where the script was when it failed or was killed.
    pub failed_at: Cell<Option<Location>>,
    pub is_killed: Cell<bool>,
    pub collector_was_tuned: Cell<bool>,
    pub json: Cell<json::Settings>,
    pub random: Cell<random::Generator>,
    /// The functions registered so far, while a library loads.
    pub registrations: RefCell<Option<Vec<Registration>>>,
}

pub struct Location {
    pub source: Vec<u8>,
    pub line: i32,
}

/// Remembers the frame at `level`, or its caller if that one is native.
pub fn record_location(lua: Lua, level: u8) {
    let frame = lua.frame(level).and_then(|frame| if frame.is_native { lua.frame(level + 1) } else { Some(frame) });
    lua.context().failed_at.set(frame.map(|frame| Location { source: frame.source.to_vec(), line: frame.line }));
}

/// Gives the host its turn, and fails from the moment it kills the script.
pub fn tick(lua: Lua) -> Result<(), Throw> {
    let context = lua.context();
    if !context.is_killed.get() && lua.with_host(|host| host.tick()) == Verdict::Kill {
        context.is_killed.set(true);
        record_location(lua, 0);
    }
    ensure_alive(lua)
}

/// A kill travels as a memory error, because any other would run the script's `xpcall` handler with hooks off.
pub fn ensure_alive(lua: Lua) -> Result<(), Throw> {
    if lua.context().is_killed.get() { Err(Throw::Memory) } else { Ok(()) }
}
