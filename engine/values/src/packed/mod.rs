//! The packed form of a small collection: a header with its count and style, then its elements.
//!
//! No bytes at all are an empty collection, so a default one allocates nothing.

mod entry;
mod integers;

use std::ops::Range;

pub use entry::{Encoded, Entry};
pub use integers::Integers;

use crate::{PackLimits, splice::splice};

const HEADER_BYTES: usize = 4;
const STYLE_BITS: u32 = 4;
/// The most elements that are packed, whatever the configuration allows.
pub const MAX_PACKED_ENTRIES: usize = 1 << 24;
/// A collection past its thresholds stays packed up to these sizes, at which a search is still as quick as a table's.
/// So a few fields with one long value do not pay for an index.
const MAX_OUTGROWN_ENTRIES: usize = 32;
const MAX_OUTGROWN_BYTES: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Style {
    /// Entries, within the configured thresholds.
    Listpack,
    /// Entries, past the thresholds. OBJECT ENCODING gives the large form's name.
    Outgrown,
    /// Sorted integers of `width` bytes each.
    Integers { width: usize },
}

#[derive(Default)]
pub struct Packed(pub Vec<u8>);

#[derive(Clone, Copy)]
pub struct PackedRef<'a> {
    /// Of elements, fields or members.
    pub count: usize,
    pub style: Style,
    pub body: &'a [u8],
}

/// An entry, or a pair of them, and its place in the body.
pub struct Found<'a> {
    pub index: usize,
    pub span: Range<usize>,
    /// The second entry of a pair, or the only one.
    pub last: Entry<'a>,
}

impl<'a> PackedRef<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Self {
        let (header, body) = bytes.split_first_chunk().unwrap_or((&[0; HEADER_BYTES], &[]));
        let header = u32::from_le_bytes(*header);
        let style = match header as usize % (1 << STYLE_BITS) {
            0 => Style::Listpack,
            1 => Style::Outgrown,
            code => Style::Integers { width: code - 1 },
        };
        Self { count: (header >> STYLE_BITS) as usize, style, body }
    }

    #[inline]
    pub fn entries(self) -> Entries<'a> {
        Entries(self.body)
    }

    #[inline]
    pub fn pairs(self) -> impl Iterator<Item = (Entry<'a>, Entry<'a>)> {
        let mut entries = self.entries();
        std::iter::from_fn(move || Some((entries.next()?, entries.next()?)))
    }

    /// Looks for `name` among the entries, or with `PAIRS` among the first of each two.
    #[inline]
    pub fn find<const PAIRS: bool>(self, name: &Encoded<'_>) -> Option<Found<'a>> {
        let mut entries = self.entries();
        for index in 0..self.count {
            let start = self.body.len() - entries.0.len();
            let first = entries.next()?;
            let last = if PAIRS { entries.next()? } else { first };
            if name.matches(first) {
                return Some(Found { index, span: start..self.body.len() - entries.0.len(), last });
            }
        }
        None
    }

    /// The empty range at the end of the body.
    #[inline]
    pub fn end(self) -> Range<usize> {
        self.body.len()..self.body.len()
    }
}

pub struct Entries<'a>(&'a [u8]);

impl<'a> Iterator for Entries<'a> {
    type Item = Entry<'a>;

    #[inline]
    fn next(&mut self) -> Option<Entry<'a>> {
        let entry;
        (entry, self.0) = (!self.0.is_empty()).then(|| Entry::split(self.0))?;
        Some(entry)
    }
}

impl Packed {
    #[inline]
    pub fn view(&self) -> PackedRef<'_> {
        PackedRef::new(&self.0)
    }

    #[inline]
    fn set_header(&mut self, count: usize, style: Style) {
        let code = match style {
            Style::Listpack => 0,
            Style::Outgrown => 1,
            Style::Integers { width } => width as u32 + 1,
        };
        if self.0.is_empty() {
            self.0.resize(HEADER_BYTES, 0);
        }
        self.0[..HEADER_BYTES].copy_from_slice(&((count as u32) << STYLE_BITS | code).to_le_bytes());
    }

    /// Empties it and keeps its buffer.
    pub fn reset(&mut self, style: Style) {
        self.0.clear();
        self.set_header(0, style);
    }

    /// Replaces a range of the body, which changes the count by `added`.
    #[inline]
    pub fn splice(&mut self, span: Range<usize>, parts: &[&[u8]], added: isize) {
        let PackedRef { count, style, .. } = self.view();
        self.set_header(count.strict_add_signed(added), style);
        splice(&mut self.0, HEADER_BYTES + span.start..HEADER_BYTES + span.end, parts);
    }

    /// Removes what [`PackedRef::find`] finds, and tells whether there was any.
    pub fn remove<const PAIRS: bool>(&mut self, name: &[u8]) -> bool {
        let span = self.view().find::<PAIRS>(&Encoded::new(name)).map(|found| found.span);
        span.map(|span| self.splice(span, &[], -1)).is_some()
    }

    /// Takes note that it is to hold `count` elements, among them a new string of `longest` bytes, and tells whether
    /// it can stay packed. Not for [`Style::Integers`], whose threshold differs.
    #[inline]
    pub fn admit(&mut self, count: usize, longest: usize, limits: PackLimits) -> bool {
        let view = self.view();
        let is_within = count <= limits.entries.min(MAX_PACKED_ENTRIES) && longest <= limits.value_bytes;
        (is_within && view.style == Style::Listpack) || self.outgrow(count, longest)
    }

    /// As [`Self::admit`], for a collection known to be past its thresholds.
    pub fn outgrow(&mut self, count: usize, longest: usize) -> bool {
        let view = self.view();
        let stays = count.max(view.count) <= MAX_OUTGROWN_ENTRIES && view.body.len() + longest <= MAX_OUTGROWN_BYTES;
        self.set_header(view.count, Style::Outgrown);
        stays
    }
}
