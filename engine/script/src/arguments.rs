//! Reading a native function's arguments, and failing in the words of Lua's own library.

use crate::{
    limits::MAX_QUOTED_BYTES,
    lua::{Kind, Lua, Throw},
};

impl<'a> Lua<'a> {
    /// An error string with no position.
    pub fn bare_error(self, message: impl AsRef<[u8]>) -> Throw {
        self.push_bytes(message);
        Throw::Top
    }

    /// An error string that starts with the calling line.
    pub fn error(self, message: impl AsRef<[u8]>) -> Throw {
        let mut text = Vec::new();
        if let Some(caller) = self.frame(1).filter(|caller| caller.line > 0) {
            text = [&caller.short_source, format!(":{}: ", caller.line).as_bytes()].concat();
        }
        text.extend_from_slice(message.as_ref());
        self.bare_error(text)
    }

    pub fn argument_error(self, position: i32, problem: &str) -> Throw {
        let (name, is_method) = self.frame(0).map_or((None, false), |frame| (frame.name, frame.is_method));
        let name = String::from_utf8_lossy(name.map_or(b"?", excerpt));
        match position - i32::from(is_method) {
            0 if is_method => self.error(format!("calling '{name}' on bad self ({problem})")),
            position => self.error(format!("bad argument #{position} to '{name}' ({problem})")),
        }
    }

    pub fn require(self, condition: bool, position: i32, problem: &str) -> Result<(), Throw> {
        if condition { Ok(()) } else { Err(self.argument_error(position, problem)) }
    }

    fn kind_error(self, position: i32, expected: Kind) -> Throw {
        self.argument_error(position, &format!("{} expected, got {}", expected.name(), self.kind(position).name()))
    }

    pub fn require_kind(self, position: i32, expected: Kind) -> Result<(), Throw> {
        if self.kind(position) == expected { Ok(()) } else { Err(self.kind_error(position, expected)) }
    }

    pub fn is_omitted(self, position: i32) -> bool {
        matches!(self.kind(position), Kind::Absent | Kind::Nil)
    }

    pub fn bytes_argument(self, position: i32) -> Result<&'a [u8], Throw> {
        self.bytes(position).ok_or_else(|| self.kind_error(position, Kind::String))
    }

    pub fn number_argument(self, position: i32) -> Result<f64, Throw> {
        self.number(position).ok_or_else(|| self.kind_error(position, Kind::Number))
    }

    pub fn integer_argument(self, position: i32) -> Result<i64, Throw> {
        self.number_argument(position).map(truncate)
    }

    /// The low 32 bits of an integer argument, as Lua's library reads most of them.
    pub fn int_argument(self, position: i32) -> Result<i32, Throw> {
        Ok(self.integer_argument(position)? as i32)
    }

    pub fn int_argument_or(self, position: i32, default: i32) -> Result<i32, Throw> {
        if self.is_omitted(position) { Ok(default) } else { self.int_argument(position) }
    }
}

/// Drops the fraction. What does not fit becomes `i64::MIN`, as it does in Redis on x86-64.
pub fn truncate(number: f64) -> i64 {
    if number < i64::MAX as f64 { number as i64 } else { i64::MIN }
}

/// As much of a name as an error message quotes.
pub fn excerpt(name: &[u8]) -> &[u8] {
    &name[..name.len().min(MAX_QUOTED_BYTES)]
}

/// The part before the first NUL, which is all that Redis reads of some strings.
pub fn until_nul(bytes: &[u8]) -> &[u8] {
    &bytes[..memchr::memchr(0, bytes).unwrap_or(bytes.len())]
}
