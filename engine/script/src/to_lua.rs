//! Turns a command's reply into a Lua value.

use redoubt_base::number::parse_i64;

use crate::{
    limits::MAX_NESTING,
    lua::{Lua, Throw},
};

/// Marks the error of a command, which the server's statistics have already counted.
pub const COUNTED_FIELD: &str = "ignore_error_stats_update";

/// Pushes the one value in `reply`, which our own writer made.
pub fn push_reply(lua: Lua, reply: &[u8]) -> Result<(), Throw> {
    Reader { lua, rest: reply }.value(0)
}

/// Replaces the value on top with `{[name] = value}`.
pub fn wrap(lua: Lua, name: &str) {
    lua.push_table(0, 1);
    lua.insert(-2);
    lua.set_field(-2, name);
}

/// Pushes `{err = text}`. A text of one word is a message, and gets the code `ERR`.
pub fn push_error(lua: Lua, text: &[u8]) {
    let (code, message) = memchr::memchr(b' ', text).map_or((&b"ERR"[..], text), |at| (&text[..at], &text[at + 1..]));
    lua.push_bytes([code, b" ", trim_line_breaks(message)].concat());
    wrap(lua, "err");
}

fn trim_line_breaks(mut text: &[u8]) -> &[u8] {
    while let [b'\r' | b'\n', rest @ ..] | [rest @ .., b'\r' | b'\n'] = text {
        text = rest;
    }
    text
}

struct Reader<'a> {
    lua: Lua<'a>,
    rest: &'a [u8],
}

impl<'a> Reader<'a> {
    /// The next `length` bytes, which a line break follows.
    fn take(&mut self, length: usize) -> &'a [u8] {
        let taken = self.rest.get(..length).unwrap_or(self.rest);
        self.rest = self.rest.get(length + 2..).unwrap_or_default();
        taken
    }

    fn value(&mut self, depth: usize) -> Result<(), Throw> {
        let lua = self.lua;
        let line = self.take(self.rest.iter().position(|&byte| byte == b'\r').unwrap_or(0));
        let (kind, text) = line.split_first().unwrap_or((&b'_', b""));
        let length = || parse_i64(text).and_then(|length| usize::try_from(length).ok());
        match kind {
            b':' => lua.push_number(parse_i64(text).unwrap_or_default() as f64),
            b'$' | b'=' | b'*' | b'>' | b'%' | b'~' | b'|' => match length() {
                None => lua.push_bool(false),
                Some(length) if matches!(kind, b'$' | b'=') => self.string(*kind, length)?,
                Some(length) => self.aggregate(*kind, length, depth + 1)?,
            },
            b'+' | b'(' => {
                lua.try_push_bytes(text)?;
                wrap(lua, if *kind == b'+' { "ok" } else { "big_number" });
            }
            b'-' => {
                lua.reserve(2 * text.len())?;
                push_error(lua, text);
                lua.push_bool(true);
                lua.set_field(-2, COUNTED_FIELD);
            }
            b',' => {
                lua.push_number(str::from_utf8(text).ok().and_then(|text| text.parse().ok()).unwrap_or_default());
                wrap(lua, "double");
            }
            b'#' => lua.push_bool(text == b"t"),
            _ => lua.push_nil(),
        }
        Ok(())
    }

    fn string(&mut self, kind: u8, length: usize) -> Result<(), Throw> {
        let lua = self.lua;
        lua.reserve(length)?;
        match (kind, self.take(length)) {
            (b'=', [a, b, c, b':', text @ ..]) => {
                lua.push_bytes(text);
                wrap(lua, "string");
                lua.push_bytes([*a, *b, *c]);
                lua.set_field(-2, "format");
                wrap(lua, "verbatim_string");
            }
            (_, text) => lua.push_bytes(text),
        }
        Ok(())
    }

    fn aggregate(&mut self, kind: u8, length: usize, depth: usize) -> Result<(), Throw> {
        let lua = self.lua;
        if depth > MAX_NESTING || !lua.grow(8) {
            return Err(Throw::Memory);
        }
        if matches!(kind, b'*' | b'>') {
            lua.try_push_array(length)?;
            for position in 1..=length as i32 {
                lua.reserve(0)?;
                self.value(depth)?;
                lua.set_item(-2, position);
            }
            return Ok(());
        }
        // Not sized in advance: growing as Redis's tables do gives `pairs` the same order.
        lua.push_table(0, 0);
        for count in 0..length {
            self.value(depth)?;
            if kind == b'~' {
                lua.push_bool(true)
            } else {
                self.value(depth)?
            }
            lua.reserve_field(count)?;
            if lua.key_fault(-2).is_none() { lua.set(-3) } else { lua.pop(2) }
        }
        if kind == b'|' {
            // Scripts do not see attributes, only the value that follows them.
            lua.pop(1);
            return self.value(depth);
        }
        wrap(lua, if kind == b'%' { "map" } else { "set" });
        Ok(())
    }
}
