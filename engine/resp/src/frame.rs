//! A reply as read by the other end.

use std::fmt::{self, Display};

use redoubt_base::{number::parse_i64, words};

/// How deep aggregates may nest.
const MAX_DEPTH: usize = 128;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Frame {
    Simple(Vec<u8>),
    Error(Vec<u8>),
    Int(i64),
    Bulk(Vec<u8>),
    /// RESP3's null, or RESP2's null string.
    Null,
    NullArray,
    Array(Vec<Frame>),
    /// Keys and values in turn.
    Map(Vec<Frame>),
    Set(Vec<Frame>),
    Push(Vec<Frame>),
    /// Keys and values in turn, then the reply that they describe.
    Attributed(Vec<Frame>),
    Double(Vec<u8>),
    Boolean(bool),
    BigNumber(Vec<u8>),
    /// The format, a colon and the text.
    Verbatim(Vec<u8>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FrameError {
    #[error("the reply is incomplete")]
    Incomplete,
    #[error("the reply is not RESP, or nests over {MAX_DEPTH} deep")]
    Malformed,
}

impl Frame {
    /// Reads one reply from the front of `input`, which moves past it only on success.
    pub fn parse(input: &mut &[u8]) -> Result<Self, FrameError> {
        let mut rest = *input;
        let frame = Self::read(&mut rest, 0)?;
        *input = rest;
        Ok(frame)
    }

    fn read(input: &mut &[u8], depth: usize) -> Result<Self, FrameError> {
        let end = memchr::memchr(b'\n', input).ok_or(FrameError::Incomplete)?;
        let [kind, text @ .., b'\r'] = &input[..end] else { return Err(FrameError::Malformed) };
        *input = &input[end + 1..];
        let length =
            || parse_i64(text).and_then(|n| u32::try_from(n).ok()).map(|n| n as usize).ok_or(FrameError::Malformed);
        let string = |input: &mut &[u8]| {
            let bytes = input.split_off(..length()? + 2).ok_or(FrameError::Incomplete)?;
            Ok(bytes.strip_suffix(b"\r\n").ok_or(FrameError::Malformed)?.to_vec())
        };
        let mut items = |count: usize| match depth {
            MAX_DEPTH => Err(FrameError::Malformed),
            _ => (0..count).map(|_| Self::read(input, depth + 1)).collect(),
        };
        Ok(match (kind, text) {
            (b'+', _) => Self::Simple(text.to_vec()),
            (b'-', _) => Self::Error(text.to_vec()),
            (b':', _) => Self::Int(parse_i64(text).ok_or(FrameError::Malformed)?),
            (b'_', []) | (b'$', b"-1") => Self::Null,
            (b'*', b"-1") => Self::NullArray,
            (b',', _) => Self::Double(text.to_vec()),
            (b'#', b"t" | b"f") => Self::Boolean(text == b"t"),
            (b'(', _) => Self::BigNumber(text.to_vec()),
            (b'*', _) => Self::Array(items(length()?)?),
            (b'~', _) => Self::Set(items(length()?)?),
            (b'>', _) => Self::Push(items(length()?)?),
            (b'%', _) => Self::Map(items(length()? * 2)?),
            (b'|', _) => Self::Attributed(items(length()? * 2 + 1)?),
            (b'$', _) => Self::Bulk(string(input)?),
            (b'=', _) => Self::Verbatim(string(input)?),
            _ => return Err(FrameError::Malformed),
        })
    }

    /// The text of a string, a status or a number that is sent as text.
    pub fn text(&self) -> Option<&[u8]> {
        match self {
            Self::Simple(text) | Self::Bulk(text) | Self::Double(text) | Self::BigNumber(text) => Some(text),
            Self::Verbatim(text) => text.get(4..),
            _ => None,
        }
    }

    /// The parts of an aggregate; none for anything else.
    pub fn items(&self) -> &[Self] {
        match self {
            Self::Array(items) | Self::Map(items) | Self::Set(items) | Self::Push(items) | Self::Attributed(items) => {
                items
            }
            _ => &[],
        }
    }
}

/// One line that tells all the types apart: `+OK`, `-ERR no`, `1`, `'text'`, `nil`, `[1 'a']`, `{'key' 1}`.
impl Display for Frame {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let (open, close) = match self {
            Self::Simple(text) => return write!(out, "+{}", String::from_utf8_lossy(text)),
            Self::Error(text) => return write!(out, "-{}", String::from_utf8_lossy(text)),
            Self::Int(value) => return write!(out, "{value}"),
            Self::Bulk(bytes) | Self::Verbatim(bytes) => {
                let (mark, quoted) = (if matches!(self, Self::Bulk(_)) { "" } else { "=" }, words::quote(bytes));
                return write!(out, "{mark}'{}'", &quoted[1..quoted.len() - 1]);
            }
            Self::Null => return write!(out, "nil"),
            Self::NullArray => return write!(out, "*nil"),
            Self::Double(text) => return write!(out, ",{}", text.escape_ascii()),
            Self::Boolean(value) => return write!(out, "{value}"),
            Self::BigNumber(text) => return write!(out, "({}", text.escape_ascii()),
            Self::Array(_) => ("[", "]"),
            Self::Map(_) => ("{", "}"),
            Self::Set(_) => ("~[", "]"),
            Self::Push(_) => (">[", "]"),
            Self::Attributed(_) => ("|[", "]"),
        };
        write!(out, "{open}{}{close}", self.items().iter().map(Self::to_string).collect::<Vec<_>>().join(" "))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_a_reply_once_it_is_whole() {
        let wire = b"*4\r\n$3\r\na\r\n\r\n%1\r\n+k\r\n,1.5\r\n$-1\r\n:-7\r\n";
        for cut in 0..wire.len() {
            assert_eq!(Frame::parse(&mut &wire[..cut]), Err(FrameError::Incomplete));
        }
        assert_eq!(Frame::parse(&mut &wire[..]).unwrap().to_string(), r"['a\r\n' {+k ,1.5} nil -7]");
    }

    #[test]
    fn refuses_what_is_malformed_or_too_deep() {
        for wire in ["?\r\n", "\n", ":x\r\n", "$1\r\nabc", "*-2\r\n", &"*1\r\n".repeat(200)] {
            assert_eq!(Frame::parse(&mut wire.as_bytes()), Err(FrameError::Malformed), "{wire:?}");
        }
    }
}
