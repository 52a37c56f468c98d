//! Why a script or library was not accepted.

use std::fmt;

/// The text of an error reply, code included. It is bytes because it quotes the client's input.
#[derive(PartialEq, Eq)]
pub struct Error(Vec<u8>);

impl Error {
    pub(crate) fn new(message: &str) -> Self {
        Self::quoting(message, b"", "")
    }

    pub(crate) fn quoting(before: &str, input: &[u8], after: &str) -> Self {
        Self([b"ERR ", before.as_bytes(), input, after.as_bytes()].concat())
    }
}

impl AsRef<[u8]> for Error {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&String::from_utf8_lossy(&self.0))
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

impl std::error::Error for Error {}
