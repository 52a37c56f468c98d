//! The `redis` table.

use redoubt_base::{
    REDIS_VERSION,
    number::{format_f64, format_int},
};
use redoubt_resp::Protocol;

use crate::{
    arguments::{truncate, until_nul},
    context,
    digest::Digest,
    host::{LogLevel, Permission, Propagation},
    lua::{Kind, Lua, Native, Throw},
    readonly, to_lua,
};

/// Commands with no more arguments than this are called without allocating.
const INLINE_ARGUMENTS: usize = 12;

/// A reply buffer that grew past this many bytes is not kept for the next call.
const KEPT_REPLY_BYTES: usize = 64 << 10;

const LOG_LEVELS: [(&str, LogLevel); 4] = [
    ("LOG_DEBUG", LogLevel::Debug),
    ("LOG_VERBOSE", LogLevel::Verbose),
    ("LOG_NOTICE", LogLevel::Notice),
    ("LOG_WARNING", LogLevel::Warning),
];

/// Pushes the part of the API that a library has even while it loads.
pub fn push_common(lua: Lua) {
    lua.push_table(0, 0);
    lua.define("log", log);
    for (number, (name, _)) in (0..).zip(LOG_LEVELS) {
        define_number(lua, name, number);
    }
    lua.push_bytes(REDIS_VERSION);
    lua.set_field(-2, "REDIS_VERSION");
    let number = REDIS_VERSION.split('.').fold(0, |number, part| number << 8 | part.parse().unwrap_or(0));
    define_number(lua, "REDIS_VERSION_NUM", number);
}

/// Pushes the API of a running function.
pub fn push_runtime(lua: Lua) {
    push_common(lua);
    lua.define("call", |lua| if command(lua)? { Ok(1) } else { Err(Throw::Top) });
    lua.define("pcall", |lua| command(lua).map(|_| 1));
    lua.define("acl_check_cmd", acl_check_cmd);
    lua.define("error_reply", error_reply);
    lua.define("status_reply", status_reply);
    lua.define("set_repl", set_repl);
    lua.define("setresp", setresp);
    lua.define("sha1hex", sha1hex);
    for (name, targets) in [
        ("REPL_NONE", Propagation::empty()),
        ("REPL_AOF", Propagation::AOF),
        ("REPL_SLAVE", Propagation::REPLICAS),
        ("REPL_REPLICA", Propagation::REPLICAS),
        ("REPL_ALL", Propagation::all()),
    ] {
        define_number(lua, name, targets.bits().into());
    }
}

/// Pushes the API of an `EVAL` script.
pub fn push_for_scripts(lua: Lua) {
    push_runtime(lua);
    // Effects are always what is replicated, and these are the debugger's answers when it is off.
    lua.define("replicate_commands", |lua| give_bool(lua, true));
    lua.define("breakpoint", |lua| give_bool(lua, false));
    lua.define("debug", |_| Ok(0));
}

/// Pops an API table into the globals under it: as `redis`, and as `server` for scripts written for Valkey.
pub fn publish(lua: Lua) {
    readonly::freeze(lua);
    lua.push_copy(-1);
    lua.set_field(-3, "server");
    lua.set_field(-2, "redis");
}

fn define_number(lua: Lua, name: &str, value: u32) {
    lua.push_number(value.into());
    lua.set_field(-2, name);
}

fn give_bool(lua: Lua, value: bool) -> Native {
    lua.push_bool(value);
    Ok(1)
}

/// Pushes `{err = "ERR <message>"}`, the form that every error of this API has.
pub fn failure(lua: Lua, message: &str) -> Throw {
    to_lua::push_error(lua, &[b"ERR ", message.as_bytes()].concat());
    Throw::Top
}

/// Runs a command, pushes its reply, and says whether that is anything but an error.
fn command(lua: Lua) -> Result<bool, Throw> {
    context::ensure_alive(lua)?;
    let mut reply = lua.context().command_reply.borrow_mut();
    reply.truncate(0);
    // Its buffer may double, and its Lua value takes as much again.
    reply.max_len = lua.room() / 3;
    match with_command(lua, |args| lua.with_host(|host| host.call(args, &mut reply))) {
        Ok(()) => {}
        Err(Throw::Top) => return Ok(false),
        Err(Throw::Memory) => return Err(Throw::Memory),
    }
    let _charge = lua.charge(reply.capacity());
    let pushed = to_lua::push_reply(lua, reply.bytes());
    let succeeded = reply.bytes().first() != Some(&b'-');
    if reply.capacity() > KEPT_REPLY_BYTES {
        *reply.buffer() = Vec::new();
    }
    pushed.map(|()| succeeded)
}

/// Gives `body` the function's arguments as a command's.
fn with_command<R>(lua: Lua, body: impl FnOnce(&[&[u8]]) -> R) -> Result<R, Throw> {
    let count = lua.top() as usize;
    if count == 0 {
        return Err(failure(lua, "Please specify at least one argument for this redis lib call"));
    }
    let (mut inline, mut spilled) = ([&b""[..]; INLINE_ARGUMENTS], Vec::new());
    let args = inline.get_mut(..count).unwrap_or_else(|| {
        spilled.resize(count, &b""[..]);
        &mut spilled
    });
    for (position, arg) in (1..).zip(args.iter_mut()) {
        if lua.kind(position) == Kind::Number {
            write_exactly(lua, position);
        }
        let invalid = || failure(lua, "Lua redis lib command arguments must be strings or integers");
        *arg = lua.bytes(position).ok_or_else(invalid)?;
    }
    // A command may copy its arguments, and they may all be one long string.
    lua.reserve(args.iter().map(|arg| arg.len()).sum())?;
    Ok(body(args))
}

/// Turns a number into text that reads back the same. Lua's own conversion keeps 14 digits.
fn write_exactly(lua: Lua, position: i32) {
    let number = lua.number(position).unwrap_or_default();
    let integer = number as i64;
    let is_integer = integer as f64 == number && integer.unsigned_abs() <= 1 << 62;
    lua.push_bytes(&*if is_integer { format_int(integer) } else { format_f64(number) });
    lua.replace(position);
}

fn acl_check_cmd(lua: Lua) -> Native {
    match with_command(lua, |args| lua.with_host(|host| host.check_acl(args)))? {
        Permission::Allowed => give_bool(lua, true),
        Permission::Denied => give_bool(lua, false),
        Permission::UnknownCommand => Err(failure(lua, "Invalid command passed to redis.acl_check_cmd()")),
    }
}

/// The only argument, if it is a string. Otherwise pushes the error that the caller returns.
fn sole_string<'a>(lua: Lua<'a>) -> Option<&'a [u8]> {
    let text = lua.string(1).filter(|_| lua.top() == 1);
    if text.is_none() {
        failure(lua, "wrong number or type of arguments");
    }
    text
}

fn error_reply(lua: Lua) -> Native {
    if let Some(text) = sole_string(lua) {
        lua.reserve(2 * text.len())?;
        to_lua::push_error(lua, until_nul(text.strip_prefix(b"-").unwrap_or(text)));
    }
    Ok(1)
}

fn status_reply(lua: Lua) -> Native {
    if sole_string(lua).is_some() {
        to_lua::wrap(lua, "ok");
    }
    Ok(1)
}

fn sha1hex(lua: Lua) -> Native {
    if lua.top() != 1 {
        return Err(failure(lua, "wrong number of arguments"));
    }
    lua.push_bytes(Digest::of(lua.bytes(1).unwrap_or_default()));
    Ok(1)
}

fn sole_integer(lua: Lua, function: &str) -> Result<i64, Throw> {
    if lua.top() != 1 {
        return Err(failure(lua, &format!("redis.{function}() requires one argument.")));
    }
    Ok(lua.number(1).map_or(0, truncate))
}

fn setresp(lua: Lua) -> Native {
    lua.context().command_reply.borrow_mut().protocol = match sole_integer(lua, "setresp")? {
        2 => Protocol::Resp2,
        3 => Protocol::Resp3,
        _ => return Err(failure(lua, "RESP version must be 2 or 3.")),
    };
    Ok(0)
}

fn set_repl(lua: Lua) -> Native {
    let targets = u8::try_from(sole_integer(lua, "set_repl")?).ok().and_then(Propagation::from_bits);
    let invalid = || failure(lua, "Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.");
    let targets = targets.ok_or_else(invalid)?;
    lua.with_host(|host| host.set_propagation(targets));
    Ok(0)
}

fn log(lua: Lua) -> Native {
    if lua.top() < 2 {
        return Err(failure(lua, "redis.log() requires two arguments or more."));
    }
    let number = lua.number(1).ok_or_else(|| failure(lua, "First argument must be a number (log level)."))?;
    let level = usize::try_from(truncate(number)).ok().and_then(|number| LOG_LEVELS.get(number));
    let &(_, level) = level.ok_or_else(|| failure(lua, "Invalid debug level."))?;
    let words: Vec<_> = (2..=lua.top()).filter_map(|position| lua.bytes(position)).collect();
    // The host decodes, formats and queues the line, and a byte that is not text takes three.
    const LOG_COPIES: usize = 16;
    lua.reserve(LOG_COPIES * words.iter().map(|word| word.len()).sum::<usize>())?;
    lua.with_host(|host| host.log(level, &words.join(&b' ')));
    Ok(0)
}
