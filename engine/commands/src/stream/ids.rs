//! The ways in which arguments name stream ids.

use redoubt_base::number::{parse_i64, parse_u64};
use redoubt_values::stream::StreamId;

use crate::prelude::*;

const INVALID: Error = Error::fixed("ERR Invalid stream ID specified as stream command argument");
const MAX_ID_BYTES: usize = 127;

/// What XADD is told about the new entry's id.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NewId {
    /// `*`
    Any,
    /// `millis-*`
    At(u64),
    Exactly(StreamId),
}

impl NewId {
    pub fn parse(text: &[u8]) -> Result<Self> {
        match split(text)? {
            (b"*", None) => Ok(Self::Any),
            (millis, Some(b"*")) => number(millis).map(Self::At),
            _ => exact(text).map(Self::Exactly),
        }
    }

    /// The id that follows `last`, if this allows one.
    pub fn after(self, last: StreamId, now: u64) -> Option<StreamId> {
        let id = match self {
            Self::Any => last.next()?.max(StreamId::new(now, 0)),
            Self::At(millis) if millis == last.millis => StreamId::new(millis, last.sequence.checked_add(1)?),
            Self::At(millis) => StreamId::new(millis, 0),
            Self::Exactly(id) => id,
        };
        (id > last).then_some(id)
    }
}

/// `millis-sequence`, or `millis` for the first id of that millisecond.
pub fn exact(text: &[u8]) -> Result<StreamId> {
    with_default_sequence(text, 0)
}

/// Checks every id before the first is used.
pub fn all_exact(texts: &[&[u8]]) -> Result<Vec<StreamId>> {
    texts.iter().map(|text| exact(text)).collect()
}

/// As [`exact`], or `-` or `+` for the lowest and highest id.
pub fn exact_or_extreme(text: &[u8]) -> Result<StreamId> {
    bound(text, 0)
}

/// The first id of an interval, which `(` makes exclusive.
pub fn start(text: &[u8]) -> Result<StreamId> {
    match text {
        [b'(', id @ ..] => exact(id)?.next().ok_or(Error::fixed("ERR invalid start ID for the interval")),
        _ => bound(text, 0),
    }
}

/// The last id of an interval, which `(` makes exclusive.
pub fn end(text: &[u8]) -> Result<StreamId> {
    match text {
        [b'(', id @ ..] => {
            with_default_sequence(id, u64::MAX)?.previous().ok_or(Error::fixed("ERR invalid end ID for the interval"))
        }
        _ => bound(text, u64::MAX),
    }
}

fn bound(text: &[u8], default_sequence: u64) -> Result<StreamId> {
    match text {
        b"-" => Ok(StreamId::MIN),
        b"+" => Ok(StreamId::MAX),
        _ => with_default_sequence(text, default_sequence),
    }
}

fn with_default_sequence(text: &[u8], default: u64) -> Result<StreamId> {
    let (millis, sequence) = split(text)?;
    Ok(StreamId::new(number(millis)?, sequence.map_or(Ok(default), number)?))
}

fn split(text: &[u8]) -> Result<(&[u8], Option<&[u8]>)> {
    let mut parts = text.splitn(2, |byte| *byte == b'-');
    parts.next().filter(|_| text.len() <= MAX_ID_BYTES).map(|millis| (millis, parts.next())).ok_or(INVALID)
}

/// Redis falls back on C's `strtoull`, so it lets spaces, a sign and leading zeros through.
fn number(text: &[u8]) -> Result<u64> {
    match text.trim_ascii_start() {
        [b'-', digits @ ..] if parse_i64(text).is_none() => parse_u64(digits).map(u64::wrapping_neg),
        [b'+', digits @ ..] | digits => parse_u64(digits),
    }
    .ok_or(INVALID)
}
