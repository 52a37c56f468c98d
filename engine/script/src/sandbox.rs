//! Builds the globals that scripts see: an allowed part of Lua's library, hardened, and our own libraries.

use crate::{
    arguments::excerpt,
    context, libs,
    limits::MAX_PATTERN_BRANCHES,
    loader,
    lua::{GLOBALS, Kind, Lua, Native, Thread, Throw},
    readonly,
};

/// The base functions that are kept. Left out are those that reach files or standard output, `getfenv` and `setfenv`,
/// with which one script could change what another sees, and `newproxy`, whose finalizers run outside any script.
const KEPT: [&str; 17] = [
    "_VERSION",
    "assert",
    "collectgarbage",
    "error",
    "gcinfo",
    "ipairs",
    "next",
    "rawequal",
    "rawget",
    "rawset",
    "select",
    "setmetatable",
    "tonumber",
    "tostring",
    "type",
    "unpack",
    "xpcall",
];

/// Pushes the table of globals, still writable, and makes a view of it the environment of all code.
pub fn install(lua: Lua) {
    lua.push_table(0, 0);
    for name in KEPT {
        lua.get_field(GLOBALS, name);
        lua.set_field(-2, name);
    }
    harden_base(lua);
    adopt(lua, "coroutine", |lua| {
        // Each coroutine counts instructions from zero, so a tree of short ones would never reach the hook.
        lua.guard("create", context::tick);
        lua.guard("wrap", context::tick);
    });
    adopt(lua, "table", |lua| {
        lua.guard("insert", readonly::refuse_view);
        lua.guard("foreach", readonly::see_through_view);
    });
    adopt(lua, "string", |lua| {
        lua.guard("find", |lua| if lua.is_truthy(4) { Ok(()) } else { check_pattern(lua) });
        for name in ["match", "gmatch", "gfind", "gsub"] {
            lua.guard(name, check_pattern);
        }
    });
    adopt(lua, "math", libs::random::install);
    for (name, push) in libs::ALL {
        push(lua);
        readonly::freeze(lua);
        lua.set_field(-2, name);
    }
    hide_string_metatable(lua);
    become_environment(lua);
}

fn harden_base(lua: Lua) {
    lua.guard("rawset", readonly::refuse_view);
    lua.guard("setmetatable", readonly::refuse_view);
    lua.guard("rawget", readonly::see_through_view);
    lua.guard("next", readonly::see_through_view);
    lua.guard("unpack", check_unpack_range);
    lua.guard("collectgarbage", |lua| {
        if matches!(lua.string(1), Some([b's', ..])) {
            lua.context().collector_was_tuned.set(true);
        }
        Ok(())
    });
    lua.get_field(GLOBALS, "next");
    lua.get_field(-2, "next");
    lua.push_closure(readonly::pairs, 2);
    lua.set_field(-2, "pairs");
    lua.define("getmetatable", readonly::getmetatable);
    lua.define_caller("load", loader::load);
    lua.define_caller("loadstring", loader::loadstring);
    lua.define_caller("pcall", pcall);
}

/// Adds a view of one of Lua's libraries to the table on top, once `adapt` has changed it.
fn adopt(lua: Lua, name: &str, adapt: impl FnOnce(Lua)) {
    lua.get_field(GLOBALS, name);
    adapt(lua);
    readonly::freeze(lua);
    lua.set_field(-2, name);
}

/// Strings are the only basic type with a metatable, and scripts have no means to give one to another.
fn hide_string_metatable(lua: Lua) {
    lua.push_bytes("");
    lua.get_metatable(-1);
    lua.get_field(-3, "string");
    readonly::disguise_metatable(lua);
    lua.pop(2);
}

fn become_environment(lua: Lua) {
    refuse_unknown_names(lua);
    lua.push_copy(-1);
    readonly::freeze(lua);
    lua.get_metatable(-1);
    lua.push_closure(unknown_name, 0);
    readonly::disguise_metatable(lua);
    lua.pop(1);
    lua.push_copy(-1);
    lua.set_field(-3, "_G");
    lua.replace_globals();
}

/// Makes reading a missing field of the table on top an error.
pub fn refuse_unknown_names(lua: Lua) {
    lua.push_table(0, 1);
    lua.define("__index", unknown_name);
    lua.set_metatable(-2);
}

fn unknown_name(lua: Lua) -> Native {
    Err(match lua.bytes(2).map(excerpt) {
        Some(name) => lua.error([b"Script attempted to access nonexistent global variable '", name, b"'"].concat()),
        None => lua.error("Second argument to luaProtectedTableError must be a string or number"),
    })
}

/// Like Lua's, but a caught error table such as `redis.call` raises becomes its message.
fn pcall(thread: &mut Thread) -> Native {
    let lua = thread.lua();
    lua.require(lua.top() > 0, 1, "value expected")?;
    lua.push_bool(true);
    lua.insert(1);
    let arguments = lua.top() - 2;
    let returned = thread.call(arguments, None, None);
    let lua = thread.lua();
    if !returned {
        context::ensure_alive(lua)?;
        lua.push_bool(false);
        lua.replace(1);
        if lua.kind(2) == Kind::Table && matches!(lua.get_field(2, "err"), Kind::String | Kind::Number) {
            lua.replace(2);
        }
    }
    Ok(lua.top())
}

/// Lua's `unpack` counts its results in an `int`, and a C compiler may drop its check for overflow.
fn check_unpack_range(lua: Lua) -> Result<(), Throw> {
    lua.require_kind(1, Kind::Table)?;
    let first = lua.int_argument_or(2, 1)?;
    let last = lua.int_argument_or(3, lua.length(1) as i32)?;
    if i64::from(last) - i64::from(first) >= i64::from(i32::MAX) {
        return Err(lua.error("too many results to unpack"));
    }
    Ok(())
}

fn check_pattern(lua: Lua) -> Result<(), Throw> {
    let Some(pattern) = lua.string(2).filter(|pattern| pattern.len() > MAX_PATTERN_BRANCHES) else { return Ok(()) };
    // Escaped characters count too: an upper bound needs no second parser of patterns.
    if pattern.iter().filter(|byte| b"?*+-()".contains(byte)).count() > MAX_PATTERN_BRANCHES {
        return Err(lua.error("pattern too complex"));
    }
    Ok(())
}
