//! The id of a stream entry.

use std::{fmt, ops::Deref};

use redoubt_base::number::format_int;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct StreamId {
    pub millis: u64,
    pub sequence: u64,
}

impl StreamId {
    /// No entry has this id.
    pub const MIN: Self = Self::new(0, 0);
    pub const MAX: Self = Self::new(u64::MAX, u64::MAX);

    pub const fn new(millis: u64, sequence: u64) -> Self {
        Self { millis, sequence }
    }

    pub fn next(self) -> Option<Self> {
        u128::from(self).checked_add(1).map(Self::from)
    }

    pub fn previous(self) -> Option<Self> {
        u128::from(self).checked_sub(1).map(Self::from)
    }

    /// `millis-sequence`, with no allocation.
    pub fn text(self) -> IdText {
        let mut text = IdText { bytes: [0; 41], len: 0 };
        for part in [&format_int(self.millis), &b"-"[..], &format_int(self.sequence)] {
            text.bytes[text.len..][..part.len()].copy_from_slice(part);
            text.len += part.len();
        }
        text
    }
}

/// In big-endian order, this number is how an RDB file stores an id.
impl From<StreamId> for u128 {
    fn from(id: StreamId) -> Self {
        u128::from(id.millis) << 64 | u128::from(id.sequence)
    }
}

impl From<u128> for StreamId {
    fn from(bits: u128) -> Self {
        Self::new((bits >> 64) as u64, bits as u64)
    }
}

impl fmt::Display for StreamId {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}-{}", self.millis, self.sequence)
    }
}

pub struct IdText {
    bytes: [u8; 41],
    len: usize,
}

impl Deref for IdText {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

impl AsRef<[u8]> for IdText {
    fn as_ref(&self) -> &[u8] {
        self
    }
}
