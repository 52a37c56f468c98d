//! One sandboxed Lua state, and what every run in it has in common.

use std::ffi::CStr;

use redoubt_resp::{Protocol, Reply};

use crate::{
    api,
    arguments::until_nul,
    context::{self, Location},
    host::Host,
    limits::{MAX_MEMORY_LIMIT, MIN_MEMORY_LIMIT},
    loader,
    lua::{Kind, Lua, Native, State},
    sandbox, to_reply,
};

/// Slots at the bottom of the main stack, which hold the same values for the interpreter's whole life.
const ERROR_HANDLER: i32 = 1;
pub const GLOBAL_CONTENTS: i32 = 2;

/// A run that leaves this many more bytes behind, and has doubled the heap, is followed by a full collection.
const COLLECT_AFTER_GROWTH_BYTES: usize = 256 << 10;

/// `KEYS` and `ARGV`.
#[derive(Clone, Copy)]
pub struct Input<'a> {
    pub keys: &'a [&'a [u8]],
    pub args: &'a [&'a [u8]],
}

/// What kind of reply a run wrote.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Outcome {
    /// A value, or an error of the script's own.
    Answered,
    /// The error of a command that the script called, which the host has seen already.
    Relayed,
}

pub struct Interpreter {
    state: State,
    /// How many slots are permanent.
    base: i32,
    memory_limit: usize,
}

impl Interpreter {
    /// `push_api` pushes the `redis` table. `furnish` may push more permanent slots after [`GLOBAL_CONTENTS`].
    pub fn new(memory_limit: usize, push_api: fn(Lua), furnish: fn(Lua)) -> Self {
        let state = State::new(memory_limit);
        let lua = state.lua();
        lua.push_closure(note_failure, 0);
        sandbox::install(lua);
        push_api(lua);
        api::publish(lua);
        furnish(lua);
        lua.collect_garbage();
        let mut interpreter = Self { base: lua.top(), state, memory_limit };
        interpreter.set_memory_limit(memory_limit);
        interpreter
    }

    pub fn lua(&self) -> Lua<'_> {
        self.state.lua()
    }

    pub fn memory_limit(&self) -> usize {
        self.memory_limit
    }

    pub fn set_memory_limit(&mut self, bytes: usize) {
        self.memory_limit = bytes.clamp(MIN_MEMORY_LIMIT, MAX_MEMORY_LIMIT);
        self.lua().set_memory_limit(self.memory_limit);
    }

    /// The registry item of the compiled chunk, or Lua's message.
    pub fn compile(&mut self, source: &[u8], name: &CStr) -> Result<i32, Vec<u8>> {
        let lua = self.lua();
        let before = lua.memory_used();
        let result = match loader::compile(lua, source, name) {
            true => Ok(lua.retain()),
            false => Err(until_nul(lua.bytes(-1).unwrap_or_default()).to_vec()),
        };
        tidy(lua, self.base, before);
        result
    }

    /// Runs `body` with the host lent, and leaves nothing of it for the next run to see.
    pub fn enter<R>(&mut self, host: &mut dyn Host, body: impl FnOnce(Lua) -> R) -> R {
        let base = self.base;
        self.state.lend(host, |lua| {
            let before = lua.memory_used();
            let result = body(lua);
            tidy(lua, base, before);
            result
        })
    }
}

fn tidy(lua: Lua, base: i32, memory_before: usize) {
    let context = lua.context();
    lua.set_top(base);
    context.command_reply.borrow_mut().protocol = Protocol::Resp2;
    context.json.take();
    context.is_killed.set(false);
    context.failed_at.take();
    if context.collector_was_tuned.take() {
        lua.reset_collector();
    }
    let growth = lua.memory_used().saturating_sub(memory_before);
    if context.needs_collection.take() || growth > memory_before.max(COLLECT_AFTER_GROWTH_BYTES) {
        lua.collect_garbage();
    }
}

pub fn push_list(lua: Lua, items: &[&[u8]]) {
    lua.push_table(items.len(), 0);
    for (position, item) in (1..).zip(items) {
        lua.push_bytes(item);
        lua.set_item(-2, position);
    }
}

/// The error handler. The call stack is gone by the time the error is reported.
fn note_failure(lua: Lua) -> Native {
    if !lua.context().is_killed.get() {
        context::record_location(lua, 1);
    }
    Ok(1)
}

/// Calls the function under `arguments` values and writes its reply. `name` is for errors.
pub fn call(lua: Lua, arguments: i32, name: &[u8], reply: &mut Reply) -> Outcome {
    let returned = lua.call(arguments, Some(1), Some(ERROR_HANDLER));
    let context = lua.context();
    if returned && !context.is_killed.get() {
        return to_reply::write(lua, reply);
    }
    let is_table = lua.kind(-1) == Kind::Table;
    let (message, outcome) = match context.is_killed.get() {
        false => describe_error(lua),
        true => (b"ERR Script killed by user with SCRIPT KILL...".to_vec(), Outcome::Answered),
    };
    match context.failed_at.take() {
        Some(Location { source, line }) => {
            reply
                .error([&message, &b" script: "[..], name, b", on ", &source, format!(":{line}.").as_bytes()].concat());
        }
        None if is_table => reply.error(message),
        // Lua calls no handler when memory or the C stack has run out.
        None => {
            let cause = message.strip_prefix(b"ERR ").unwrap_or(&message);
            reply.error([b"ERR Error running script ", name, b", ", cause].concat());
        }
    }
    outcome
}

/// The text, with its code, of the error value on top.
pub fn describe_error(lua: Lua) -> (Vec<u8>, Outcome) {
    let text = match lua.kind(-1) {
        Kind::Table => {
            let (message, outcome) = to_reply::read_error(lua);
            return (message.unwrap_or(b"ERR unknown error").to_vec(), outcome);
        }
        Kind::Boolean if lua.is_truthy(-1) => b"true",
        Kind::Boolean => &b"false"[..],
        other => lua.bytes(-1).map_or(other.name().as_bytes(), until_nul),
    };
    ([b"ERR ", text].concat(), Outcome::Answered)
}
