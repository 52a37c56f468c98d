//! A run of list elements. Each entry is followed by its size, so a run can be read from either end.

use std::ops::Range;

use crate::{
    End,
    packed::{Encoded, Entry},
};

/// An element about to be written.
pub struct Framed<'a> {
    entry: Encoded<'a>,
    trailer: [u8; 5],
}

/// A trailer has seven bits of the size in each byte, the lowest last, and the top bit set in all bytes but its first.
/// The widths are a listpack's.
#[inline]
fn trailer_len(entry_size: usize) -> usize {
    match entry_size {
        ..128 => 1,
        128..16_383 => 2,
        16_383..2_097_151 => 3,
        2_097_151..268_435_455 => 4,
        _ => 5,
    }
}

/// The trailer, padded, and its length.
#[inline]
pub fn trailer_of(entry_size: usize) -> ([u8; 5], usize) {
    let (mut trailer, len) = ([0; 5], trailer_len(entry_size));
    for (index, byte) in trailer[..len].iter_mut().enumerate() {
        *byte = (entry_size >> (7 * (len - 1 - index))) as u8 & 0x7f | u8::from(index > 0) << 7;
    }
    (trailer, len)
}

impl<'a> Framed<'a> {
    #[inline]
    pub fn new(text: &'a [u8]) -> Self {
        let entry = Encoded::new(text);
        Self { entry, trailer: trailer_of(entry.size()).0 }
    }

    #[inline]
    pub fn parts(&self) -> [&[u8]; 3] {
        let [head, text] = self.entry.parts();
        [head, text, &self.trailer[..trailer_len(self.entry.size())]]
    }

    #[inline]
    pub fn size(&self) -> usize {
        framed_size(self.entry.size())
    }
}

#[inline]
pub fn framed_size(entry_size: usize) -> usize {
    entry_size + trailer_len(entry_size)
}

/// Iterating consumes it from either end.
#[derive(Clone, Copy)]
pub struct Run<'a> {
    pub bytes: &'a [u8],
    pub count: usize,
}

impl<'a> Iterator for Run<'a> {
    type Item = Entry<'a>;

    #[inline]
    fn next(&mut self) -> Option<Entry<'a>> {
        self.count = self.count.checked_sub(1)?;
        let (entry, rest) = Entry::split(self.bytes);
        self.bytes = &rest[trailer_len(entry.0.len())..];
        Some(entry)
    }
}

impl DoubleEndedIterator for Run<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        self.count = self.count.checked_sub(1)?;
        let (mut size, mut shift) = (0, 0);
        while let Some(&byte) = self.bytes.split_off_last() {
            size |= usize::from(byte & 0x7f) << shift;
            shift += 7;
            if byte < 0x80 {
                break;
            }
        }
        self.bytes.split_off(self.bytes.len() - size..).map(Entry)
    }
}

impl<'a> Run<'a> {
    /// Where the element at `index` starts, or the end if that is the count. Walks from the nearer end.
    #[inline]
    pub fn offset_of(self, index: usize) -> usize {
        let size = |entry: Entry<'_>| framed_size(entry.0.len());
        if index <= self.count / 2 {
            self.take(index).map(size).sum()
        } else {
            self.bytes.len() - self.rev().take(self.count - index).map(size).sum::<usize>()
        }
    }

    #[inline]
    pub fn span(self, indexes: Range<usize>) -> Range<usize> {
        let start = self.offset_of(indexes.start);
        let rest = Run { bytes: &self.bytes[start..], count: self.count - indexes.start };
        start..start + rest.offset_of(indexes.len())
    }

    #[inline]
    pub fn slice(self, indexes: Range<usize>) -> Self {
        Self { count: indexes.len(), bytes: &self.bytes[self.span(indexes)] }
    }

    /// As [`Run::slice`], but to be walked from the front only, which spares a walk to its end.
    #[inline]
    pub fn forward(self, indexes: Range<usize>) -> impl Iterator<Item = Entry<'a>> {
        Self { count: indexes.len(), bytes: &self.bytes[self.offset_of(indexes.start)..] }
    }

    /// The bytes that remain without the first `limit` elements equal to `unwanted`, counting from one end, and how
    /// many those were. None if there is none.
    pub fn without(self, unwanted: &Encoded<'_>, limit: usize, from: End) -> Option<(Vec<u8>, usize)> {
        let mut passed = 0;
        let spans = from.walk(self).filter_map(|entry| {
            let size = framed_size(entry.0.len());
            passed += size;
            let end = if from == End::Front { passed } else { self.bytes.len() - passed + size };
            unwanted.matches(entry).then(|| end - size..end)
        });
        let spans: Vec<_> = spans.take(limit).collect();
        let removed_bytes = spans.first()?.len() * spans.len();
        let (mut kept, mut start) = (Vec::with_capacity(self.bytes.len() - removed_bytes), 0);
        for span in from.walk(spans.iter()) {
            kept.extend_from_slice(&self.bytes[start..span.start]);
            start = span.end;
        }
        kept.extend_from_slice(&self.bytes[start..]);
        Some((kept, spans.len()))
    }
}
