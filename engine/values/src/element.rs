//! A string read from a collection.

use std::ops::Deref;

use redoubt_base::number::{NumberText, format_int};

/// Packed collections store integers in binary, so an element cannot always borrow its text.
#[derive(Clone, Copy)]
pub enum Element<'a> {
    Bytes(&'a [u8]),
    Digits(NumberText),
}

impl Deref for Element<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Digits(digits) => digits,
        }
    }
}

impl AsRef<[u8]> for Element<'_> {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl PartialEq for Element<'_> {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for Element<'_> {}

impl std::hash::Hash for Element<'_> {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        (**self).hash(state);
    }
}

impl<'a> From<&'a [u8]> for Element<'a> {
    #[inline]
    fn from(bytes: &'a [u8]) -> Self {
        Self::Bytes(bytes)
    }
}

impl From<i64> for Element<'_> {
    #[inline]
    fn from(value: i64) -> Self {
        Self::Digits(format_int(value))
    }
}

/// One end of a list, or of a sorted set, whose front has the lowest score.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Front,
    Back,
}

impl End {
    /// The positions of the `count` elements at this end of `len`, or of all if there are fewer.
    #[inline]
    pub fn span(self, count: usize, len: usize) -> std::ops::Range<usize> {
        match self {
            Self::Front => 0..count.min(len),
            Self::Back => len.saturating_sub(count)..len,
        }
    }

    /// Walks `items` starting at this end.
    #[inline]
    pub fn walk<I: DoubleEndedIterator>(self, items: I) -> impl Iterator<Item = I::Item> {
        match self {
            Self::Front => either::Left(items),
            Self::Back => either::Right(items.rev()),
        }
    }
}
