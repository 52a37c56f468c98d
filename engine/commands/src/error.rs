//! The errors that commands answer with.

use std::borrow::Cow;

use redoubt_base::NoRoom;
use redoubt_keyspace::WrongType;

pub type Result<T = (), E = Error> = std::result::Result<T, E>;

/// The text of an error reply, starting with its code.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    text: Cow<'static, [u8]>,
    /// Zero, unless it was made from a [`NoRoom`].
    lacking_bytes: usize,
}

impl Error {
    pub const MAX_QUOTED_BYTES: usize = 64 * 1024;
    pub const SYNTAX: Self = Self::fixed("ERR syntax error");
    pub const WRONG_TYPE: Self = Self::fixed("WRONGTYPE Operation against a key holding the wrong kind of value");
    pub const NOT_INTEGER: Self = Self::fixed("ERR value is not an integer or out of range");
    pub const NOT_POSITIVE: Self = Self::fixed("ERR value is out of range, must be positive");
    pub const NOT_FLOAT: Self = Self::fixed("ERR value is not a valid float");
    pub const OVERFLOW: Self = Self::fixed("ERR increment or decrement would overflow");
    pub const NOT_FINITE: Self = Self::fixed("ERR increment would produce NaN or Infinity");
    pub const NO_SUCH_KEY: Self = Self::fixed("ERR no such key");
    pub const NO_SUCH_DB: Self = Self::fixed("ERR DB index is out of range");

    pub const fn fixed(text: &'static str) -> Self {
        Self { text: Cow::Borrowed(text.as_bytes()), lacking_bytes: 0 }
    }

    pub fn new(text: impl Into<Vec<u8>>) -> Self {
        Self { text: Cow::Owned(text.into()), lacking_bytes: 0 }
    }

    /// An error that repeats something that the client sent, byte for byte, up to [`Self::MAX_QUOTED_BYTES`].
    pub fn quoting(before: &str, arg: &[u8], after: &str) -> Self {
        Self::new([before.as_bytes(), Self::clip(arg), after.as_bytes()].concat())
    }

    /// As much of a client's words as an error may copy without asking for room.
    pub fn clip(arg: &[u8]) -> &[u8] {
        &arg[..arg.len().min(Self::MAX_QUOTED_BYTES)]
    }

    /// `name` is as in the command table.
    pub fn arity(name: &str) -> Self {
        Self::new(format!("ERR wrong number of arguments for '{name}' command"))
    }

    /// For a subcommand that exists, with arguments that it cannot use.
    pub fn subcommand_syntax(args: &[&[u8]]) -> Self {
        let (command, subcommand) =
            (String::from_utf8_lossy(args[0]).to_uppercase(), &args[1][..args[1].len().min(128)]);
        let advice = format!("'. Try {command} HELP.");
        Self::quoting("ERR unknown subcommand or wrong number of arguments for '", subcommand, &advice)
    }

    /// How much more memory the command needed, if that is why it failed. It has then changed nothing.
    pub fn lacking_bytes(&self) -> Option<usize> {
        (self.lacking_bytes > 0).then_some(self.lacking_bytes)
    }

    pub fn text(&self) -> &[u8] {
        &self.text
    }
}

impl std::fmt::Display for Error {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.write_str(&String::from_utf8_lossy(&self.text))
    }
}

impl From<WrongType> for Error {
    fn from(_: WrongType) -> Self {
        Self::WRONG_TYPE
    }
}

impl From<NoRoom> for Error {
    fn from(cause: NoRoom) -> Self {
        Self { lacking_bytes: cause.needed - cause.left, ..Self::new(format!("OOM command {cause}")) }
    }
}
