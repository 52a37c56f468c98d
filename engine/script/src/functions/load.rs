//! Runs the top level of a library, which can only log and register functions.

use std::time::Duration;

use redoubt_base::words;
use redoubt_resp::Reply;

use super::{Library, register};
use crate::{
    api,
    error::Error,
    flags,
    host::{Host, LoadHost, LogLevel, Permission, Propagation, Verdict},
    interpreter::{self, GLOBAL_CONTENTS, Interpreter},
    limits::LOAD_TIMEOUT,
    lua::{GLOBALS, Lua, REGISTRY, Thread},
    readonly, sandbox,
};

/// The permanent slot of the globals that a loading library sees.
const LOADING_GLOBALS: i32 = GLOBAL_CONTENTS + 1;

pub fn furnish(lua: Lua) {
    lua.push_table(0, 2);
    sandbox::refuse_unknown_names(lua);
    api::push_common(lua);
    lua.define("register_function", register::register_function);
    sandbox::refuse_unknown_names(lua);
    api::publish(lua);
}

pub fn load(
    interpreter: &mut Interpreter,
    code: &[u8],
    is_taken: impl FnOnce(&str) -> bool,
    host: &mut dyn LoadHost,
) -> Result<Library, Error> {
    let (name, body) = read_header(code)?;
    if is_taken(&name) {
        return Err(Error::quoting("Library '", name.as_bytes(), "' already exists"));
    }
    // The library keeps a copy of its text.
    interpreter.lua().reserve(code.len()).map_err(|_| Error::new("Error compiling function: not enough memory"))?;
    let chunk = interpreter.compile(body, c"@user_function");
    let chunk = chunk.map_err(|message| Error::quoting("Error compiling function: ", &message, ""))?;
    let mut host = Loading { deadline: host.now() + LOAD_TIMEOUT, host };
    let registrations = interpreter.enter(&mut host, |thread| run_top_level(thread, chunk.item))?;
    if registrations.is_empty() {
        return Err(Error::new("No functions registered"));
    }
    Ok(Library { name, code: code.to_vec(), registrations })
}

fn run_top_level(thread: &mut Thread, chunk: i32) -> Result<Vec<register::Registration>, Error> {
    let show_globals = |lua: Lua, slot| {
        lua.push_copy(slot);
        readonly::retarget(lua, GLOBALS);
    };
    let context = thread.context();
    context.registrations.replace(Some(Vec::new()));
    let lua = thread.lua();
    show_globals(lua, LOADING_GLOBALS);
    lua.get_item(REGISTRY, chunk);
    lua.release(chunk);
    let returned = thread.call(0, Some(0), None);
    let lua = thread.lua();
    show_globals(lua, GLOBAL_CONTENTS);
    let registrations = context.registrations.take().unwrap_or_default();
    lua.replace_overhead(registrations.iter().map(register::Registration::memory).sum(), 0);
    let cause = match context.is_killed.get() {
        false if returned => return Ok(registrations),
        false => interpreter::describe_error(lua).0,
        true => b"ERR FUNCTION LOAD timeout".to_vec(),
    };
    register::release(lua, &registrations);
    Err(Error::quoting("Error registering functions: ", &cause, ""))
}

/// The library's name from its `#!lua name=...` line, and its Lua code.
fn read_header(code: &[u8]) -> Result<(String, &[u8]), Error> {
    if !code.starts_with(b"#!") {
        return Err(Error::new("Missing library metadata"));
    }
    let invalid = || Error::new("Invalid library metadata");
    let (line, body) = flags::split_first_line(code).ok_or_else(invalid)?;
    let words = words::split(line).ok_or_else(invalid)?;
    let (engine, options) = words.split_first().ok_or_else(invalid)?;
    let mut name = None;
    for option in options {
        let Some((_, value)) = option.split_at_checked(5).filter(|(key, _)| key.eq_ignore_ascii_case(b"name=")) else {
            return Err(Error::quoting("Invalid metadata value given: ", option, ""));
        };
        if name.replace(value).is_some() {
            return Err(Error::new("Invalid metadata value, name argument was given multiple times"));
        }
    }
    let name = name.ok_or_else(|| Error::new("Library name was not given"))?;
    let name = register::valid_name(name).ok_or_else(|| Error::new(register::INVALID_NAME))?;
    match &engine[2..] {
        engine if engine.eq_ignore_ascii_case(b"lua") => Ok((name.to_owned(), body)),
        engine => Err(Error::quoting("Engine '", engine, "' not found")),
    }
}

/// The loading API has no function that reaches the data, so those parts of [`Host`] only refuse.
struct Loading<'a> {
    host: &'a mut dyn LoadHost,
    deadline: Duration,
}

impl Host for Loading<'_> {
    fn call(&mut self, _: &[&[u8]], reply: &mut Reply) {
        reply.error("ERR commands cannot be called while a library loads");
    }

    fn tick(&mut self) -> Verdict {
        if self.host.now() > self.deadline { Verdict::Kill } else { Verdict::Continue }
    }

    fn check_acl(&mut self, _: &[&[u8]]) -> Permission {
        Permission::Denied
    }

    fn log(&mut self, level: LogLevel, message: &[u8]) {
        self.host.log(level, message);
    }

    fn set_propagation(&mut self, _: Propagation) {}
}
