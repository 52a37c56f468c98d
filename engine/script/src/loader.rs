//! Turns source text into a function. This is the only way to Lua's parser, for the server and for scripts.

use std::ffi::{CStr, CString};

use crate::{
    arguments::{excerpt, until_nul},
    context,
    limits::MAX_BRACKET_LEVEL,
    lua::{Kind, Lua, Native, Thread},
};

/// Pushes the compiled chunk and returns true, or pushes an error message.
pub fn compile(thread: &mut Thread, source: &[u8], name: &CStr) -> bool {
    is_safe_to_parse(thread.lua(), source) && thread.compile(source, name)
}

/// Pushes an error message if it is not.
fn is_safe_to_parse(lua: Lua, source: &[u8]) -> bool {
    let is_safe = !has_oversized_bracket(source);
    if !is_safe {
        lua.push_bytes(format!("long string delimiter has more than {MAX_BRACKET_LEVEL} '=' signs"));
    }
    is_safe
}

fn has_oversized_bracket(source: &[u8]) -> bool {
    source.len() > MAX_BRACKET_LEVEL
        && memchr::memchr2_iter(b'[', b']', source)
            .any(|at| source[at + 1..].iter().take_while(|&&byte| byte == b'=').count() > MAX_BRACKET_LEVEL)
}

pub fn loadstring(thread: &mut Thread) -> Native {
    let lua = thread.lua();
    let source = lua.bytes_argument(1)?;
    let name = chunk_name(if lua.is_omitted(2) { source } else { lua.bytes_argument(2)? });
    if is_safe_to_parse(lua, source) && thread.compile_slot(1, &name) { Ok(1) } else { failure(thread.lua()) }
}

/// Reads every piece before parsing starts, so that no script code runs inside the parser.
pub fn load(thread: &mut Thread) -> Native {
    let lua = thread.lua();
    let name = chunk_name(if lua.is_omitted(2) { b"=(load)" } else { lua.bytes_argument(2)? });
    lua.require_kind(1, Kind::Function)?;
    let mut source = thread.buffer();
    loop {
        // A native reader runs no instructions, so the hook would never fire.
        context::tick(thread.lua())?;
        thread.lua().push_copy(1);
        let returned = thread.call(0, Some(1), None);
        let lua = thread.lua();
        if !returned {
            return failure(lua);
        }
        match lua.bytes(-1) {
            Some([]) => break,
            Some(piece) => source.extend(piece)?,
            None if lua.kind(-1) == Kind::Nil => break,
            None => {
                lua.error("reader function must return a string");
                return failure(lua);
            }
        }
        lua.pop(1);
    }
    if compile(thread, &source, &name) { Ok(1) } else { failure(thread.lua()) }
}

fn chunk_name(given: &[u8]) -> CString {
    CString::new(until_nul(excerpt(given))).unwrap_or_default()
}

/// Returns nil and the message on top.
fn failure(lua: Lua) -> Native {
    lua.push_nil();
    lua.insert(-2);
    Ok(2)
}
