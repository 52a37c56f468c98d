//! Turns source text into a function. This is the only way to Lua's parser, for the server and for scripts.

use std::{
    borrow::Cow,
    ffi::{CStr, CString},
};

use crate::{
    arguments::until_nul,
    context,
    limits::MAX_BRACKET_LEVEL,
    lua::{Kind, Lua, Native},
};

/// The first byte of precompiled code, which Lua would run unverified.
const BYTECODE_MARK: u8 = 0x1b;

/// Pushes the compiled chunk and returns true, or pushes an error message.
pub fn compile(lua: Lua, source: &[u8], name: &CStr) -> bool {
    if has_oversized_bracket(source) {
        lua.push_bytes(format!("long string delimiter has more than {MAX_BRACKET_LEVEL} '=' signs"));
        return false;
    }
    // After a space the mark is plain text, and a syntax error.
    let source = match source {
        [BYTECODE_MARK, ..] => Cow::Owned([b" ", source].concat()),
        _ => Cow::Borrowed(source),
    };
    // The parser does not keep the name's string alive through a collection. Strings are interned, so this copy does.
    lua.push_bytes(name.to_bytes());
    let compiled = lua.load_unchecked(&source, name);
    lua.replace(-2);
    compiled
}

fn has_oversized_bracket(source: &[u8]) -> bool {
    source.len() > MAX_BRACKET_LEVEL
        && memchr::memchr2_iter(b'[', b']', source)
            .any(|at| source[at + 1..].iter().take_while(|&&byte| byte == b'=').count() > MAX_BRACKET_LEVEL)
}

pub fn loadstring(lua: Lua) -> Native {
    let source = lua.bytes_argument(1)?;
    let name = if lua.is_omitted(2) { source } else { lua.bytes_argument(2)? };
    finish(lua, source, name)
}

/// Reads every piece before parsing starts, so that no script code runs inside the parser.
pub fn load(lua: Lua) -> Native {
    let name = if lua.is_omitted(2) { b"=(load)" } else { lua.bytes_argument(2)? };
    lua.require_kind(1, Kind::Function)?;
    let mut source = Vec::new();
    loop {
        // A native reader runs no instructions, so the hook would never fire.
        context::tick(lua)?;
        lua.push_copy(1);
        if !lua.call(0, Some(1), None) {
            return failure(lua);
        }
        match lua.bytes(-1) {
            Some([]) => break,
            Some(piece) => {
                lua.reserve(source.len() + piece.len())?;
                source.extend_from_slice(piece);
            }
            None if lua.kind(-1) == Kind::Nil => break,
            None => {
                lua.error("reader function must return a string");
                return failure(lua);
            }
        }
        lua.pop(1);
    }
    finish(lua, &source, name)
}

fn finish(lua: Lua, source: &[u8], name: &[u8]) -> Native {
    let name = CString::new(until_nul(name)).unwrap_or_default();
    if compile(lua, source, &name) { Ok(1) } else { failure(lua) }
}

/// Returns nil and the message on top.
fn failure(lua: Lua) -> Native {
    lua.push_nil();
    lua.insert(-2);
    Ok(2)
}
