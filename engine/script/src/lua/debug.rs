//! What Lua knows about the active calls, for error messages.

use std::ffi::{CStr, c_char};

use mlua_sys as ffi;

use super::stack::Lua;

pub struct Frame<'a> {
    pub is_native: bool,
    /// Whether it was called as `object:name()`.
    pub is_method: bool,
    pub name: Option<&'a [u8]>,
    /// The chunk's name as it was given, such as `@user_script`.
    pub source: &'a [u8],
    /// The chunk's name as messages show it, such as `user_script`.
    pub short_source: Vec<u8>,
    /// Negative outside Lua code.
    pub line: i32,
}

impl<'a> Lua<'a> {
    /// Level 0 is the running function, 1 its caller, and so on.
    pub fn frame(self, level: u8) -> Option<Frame<'a>> {
        // SAFETY: all zeroes is a valid record. Lua fills it with null, literals or its own strings, which last for `'a`.
        unsafe {
            let text = |start: *const c_char| (!start.is_null()).then(|| CStr::from_ptr(start).to_bytes());
            let mut record: ffi::lua_Debug = std::mem::zeroed();
            if ffi::lua_getstack(self.raw, level.into(), &mut record) == 0 {
                return None;
            }
            ffi::lua_getinfo(self.raw, c"nSl".as_ptr(), &mut record);
            Some(Frame {
                is_native: text(record.what).is_some_and(|what| what == b"C"),
                is_method: text(record.namewhat).is_some_and(|how| how == b"method"),
                name: text(record.name),
                source: text(record.source).unwrap_or_default(),
                short_source: text(record.short_src.as_ptr()).unwrap_or_default().to_vec(),
                line: record.currentline,
            })
        }
    }
}
