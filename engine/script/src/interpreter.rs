//! One sandboxed Lua state, and what every run in it has in common.

use std::ffi::CStr;

use redoubt_resp::{Protocol, Reply};

use crate::{
    api,
    arguments::{excerpt, until_nul},
    context::{self, Location},
    host::Host,
    limits::{MAX_MEMORY_LIMIT, MIN_MEMORY_LIMIT},
    loader,
    lua::{Kind, Lua, Native, State, Thread, Throw},
    sandbox, to_reply,
};

/// Slots at the bottom of the main stack, which hold the same values for the interpreter's whole life.
const ERROR_HANDLER: i32 = 1;
pub const GLOBAL_CONTENTS: i32 = 2;

/// A run that has grown the heap by this many bytes, and by half, is followed by a full collection.
const COLLECT_AFTER_GROWTH_BYTES: usize = 256 << 10;

/// A run that ends this many bytes below its peak has the host give the pages back to the system.
const PURGE_AFTER_FREEING_BYTES: usize = 8 << 20;

/// How many copies of an error's message exist at once on its way to the client.
const MESSAGE_COPIES: usize = 4;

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

/// Compiled source text.
pub struct Chunk {
    /// Where it is in the registry.
    pub item: i32,
    /// About how much memory it takes.
    pub bytes: usize,
}

pub struct Interpreter {
    state: State,
    /// How many slots are permanent.
    base: i32,
    memory_limit: usize,
    overhead_bytes: usize,
}

impl Interpreter {
    /// `push_api` pushes the `redis` table. `furnish` may push more permanent slots after [`GLOBAL_CONTENTS`].
    pub fn new(memory_limit: usize, push_api: fn(Lua), furnish: fn(Lua)) -> Self {
        let state = State::new(MAX_MEMORY_LIMIT);
        let lua = state.lua();
        lua.push_closure(note_failure, 0);
        sandbox::install(lua);
        push_api(lua);
        api::publish(lua);
        furnish(lua);
        let mut interpreter = Self { base: lua.top(), state, memory_limit, overhead_bytes: 0 };
        interpreter.collect_garbage();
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

    pub fn set_process_room(&mut self, room: redoubt_base::Room) {
        self.lua().set_process_room(room);
    }

    /// Counts the bytes that the owner keeps beside Lua, such as source text, against the memory limit.
    pub fn set_overhead(&mut self, bytes: usize) {
        self.lua().replace_overhead(self.overhead_bytes, bytes);
        self.overhead_bytes = bytes;
    }

    /// The bytes in use, less the overhead.
    pub fn lua_memory(&self) -> usize {
        self.lua().memory_used() - self.overhead_bytes
    }

    pub fn collect_garbage(&mut self) {
        self.state.thread().collect_garbage();
    }

    /// The error is Lua's message.
    pub fn compile(&mut self, source: &[u8], name: &CStr) -> Result<Chunk, Vec<u8>> {
        let mut thread = self.state.thread();
        let before = prepare(&mut thread);
        let compiled = loader::compile(&mut thread, source, name);
        let lua = thread.lua();
        let result = if compiled {
            // A collection during the work can hide some of the growth.
            Ok(Chunk { item: lua.retain(), bytes: (lua.peak_memory() - before).max(source.len()) })
        } else {
            Err(excerpt(until_nul(lua.bytes(-1).unwrap_or_default())).to_vec())
        };
        tidy(&mut thread, self.base, before);
        result
    }

    /// Runs `body` with the host lent, and leaves nothing of it for the next run to see.
    pub fn enter<R>(&mut self, host: &mut dyn Host, body: impl FnOnce(&mut Thread) -> R) -> R {
        let base = self.base;
        self.state.lend(host, |thread| {
            let before = prepare(thread);
            let result = body(thread);
            tidy(thread, base, before);
            let lua = thread.lua();
            if lua.peak_memory() - lua.memory_used() >= PURGE_AFTER_FREEING_BYTES {
                lua.with_host(|host| host.purge_memory());
            }
            result
        })
    }
}

/// Keeps the garbage of earlier runs from crowding this one. Returns the bytes in use.
fn prepare(thread: &mut Thread) -> usize {
    thread.collect_if_due();
    thread.lua().reset_peak_memory();
    thread.lua().memory_used()
}

fn tidy(thread: &mut Thread, base: i32, memory_before: usize) {
    let lua = thread.lua();
    let context = lua.context();
    lua.set_top(base);
    context.command_reply.borrow_mut().protocol = Protocol::Resp2;
    context.json.take();
    context.is_killed.set(false);
    context.failed_at.take();
    if context.collector_was_tuned.take() {
        lua.reset_collector();
    }
    let growth = lua.peak_memory() - memory_before;
    if lua.was_refused_memory() || growth > (memory_before / 2).max(COLLECT_AFTER_GROWTH_BYTES) {
        thread.collect_garbage();
    }
}

pub fn push_list(lua: Lua, items: &[&[u8]]) -> Result<(), Throw> {
    lua.try_push_array(items.len())?;
    for (position, item) in (1..).zip(items) {
        lua.try_push_bytes(item)?;
        lua.set_item(-2, position);
    }
    Ok(())
}

/// The error handler. The call stack is gone by the time the error is reported.
fn note_failure(lua: Lua) -> Native {
    if !lua.context().is_killed.get() {
        context::record_location(lua, 1);
    }
    Ok(1)
}

/// Calls the function under `arguments` values and writes its reply. `name` is for errors.
pub fn call(thread: &mut Thread, arguments: i32, name: &[u8], reply: &mut Reply) -> Outcome {
    let returned = thread.call(arguments, Some(1), Some(ERROR_HANDLER));
    // The reply needs room too.
    thread.collect_if_due();
    let lua = thread.lua();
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

/// Answers for a run whose keys and arguments do not fit.
pub fn report_no_memory(name: &[u8], reply: &mut Reply) -> Outcome {
    reply.error([b"ERR Error running script ", name, b", not enough memory"].concat());
    Outcome::Answered
}

/// The text, with its code, of the error value on top. It is cut short if there is no room for it.
pub fn describe_error(lua: Lua) -> (Vec<u8>, Outcome) {
    let (code, text, outcome): (&[u8], &[u8], _) = match lua.kind(-1) {
        Kind::Table => {
            let (message, outcome) = to_reply::read_error(lua);
            (b"", message.unwrap_or(b"ERR unknown error"), outcome)
        }
        Kind::Boolean if lua.is_truthy(-1) => (b"ERR ", b"true", Outcome::Answered),
        Kind::Boolean => (b"ERR ", b"false", Outcome::Answered),
        other => (b"ERR ", lua.bytes(-1).map_or(other.name().as_bytes(), until_nul), Outcome::Answered),
    };
    let text = if lua.reserve(MESSAGE_COPIES * text.len()).is_ok() { text } else { excerpt(text) };
    ([code, text].concat(), outcome)
}
