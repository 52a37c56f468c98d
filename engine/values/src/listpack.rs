//! Redis's listpack, in which an RDB carries small collections and the nodes of lists and streams.
//!
//! It is a header with its size and count, entries that are each followed by their size, and an end mark. The entries
//! are encoded as those of packed collections are, so they are copied and not converted.

use std::sync::Arc;

use redoubt_base::number::format_f64;

use crate::{
    Element, Kind,
    list::{Node, framed_size, trailer_of},
    packed::{Encoded, Entry, Integers, PackedRef, Style},
    sorted_set::decode_score,
};

const HEADER_BYTES: usize = 6;
const END: u8 = 0xff;
/// Stands for this many entries or more.
const MANY: u16 = u16::MAX;

/// A part of a large list.
pub struct ListNode(pub(crate) Arc<Node>);

impl ListNode {
    /// Only a node with one element can be longer than 64 KiB.
    pub fn sole_element(&self) -> Option<Element<'_>> {
        let mut run = self.0.run();
        run.next().filter(|_| run.count == 0).map(Entry::element)
    }
}

/// The members of a packed set in rising order, if OBJECT ENCODING calls it an intset.
pub fn integers(packed: &[u8]) -> Option<impl DoubleEndedIterator<Item = i64>> {
    Integers::of(PackedRef::new(packed)).map(Integers::iter)
}

/// Whatever takes the entries of a listpack, in order.
pub trait Entries {
    /// An entry's head and its text, without the trailer.
    fn push_parts(&mut self, parts: [&[u8]; 2]);

    fn push(&mut self, text: &[u8]) {
        self.push_parts(Encoded::new(text).parts());
    }

    fn push_int(&mut self, value: i64) {
        self.push_parts(Encoded::int(value).parts());
    }
}

/// Passes a listpack on in pieces, so that a long one is never in memory whole.
pub struct Streamer<F> {
    take: F,
    len: usize,
    count: usize,
}

impl<F: FnMut(&[u8])> Streamer<F> {
    /// The header needs the size, which a first pass gives: one whose `take` does nothing.
    pub fn new(mut take: F, first_pass: Option<Size>) -> Self {
        take(&header(first_pass.unwrap_or_default()));
        Self { take, len: HEADER_BYTES, count: 0 }
    }

    pub fn finish(mut self) -> Size {
        (self.take)(&[END]);
        Size { len: self.len + 1, count: self.count }
    }
}

impl<F: FnMut(&[u8])> Entries for Streamer<F> {
    fn push_parts(&mut self, [head, text]: [&[u8]; 2]) {
        let (trailer, len) = trailer_of(head.len() + text.len());
        for piece in [head, text, &trailer[..len]] {
            (self.take)(piece);
            self.len += piece.len();
        }
        self.count += 1;
    }
}

#[derive(Clone, Copy, Default)]
pub struct Size {
    pub len: usize,
    count: usize,
}

fn header(Size { len, count }: Size) -> [u8; HEADER_BYTES] {
    let ([a, b, c, d], [low, high]) = ((len as u32).to_le_bytes(), u16::try_from(count).unwrap_or(MANY).to_le_bytes());
    [a, b, c, d, low, high]
}

/// Writes one listpack after another in the same buffer. Each must stay under 4 GiB.
#[derive(Default)]
pub struct Writer {
    bytes: Vec<u8>,
    count: usize,
}

impl Writer {
    pub fn start(&mut self) {
        self.bytes.clear();
        self.bytes.extend([0; HEADER_BYTES]);
        self.count = 0;
    }

    pub fn finish(&mut self) -> &[u8] {
        self.bytes.push(END);
        let header = header(Size { len: self.bytes.len(), count: self.count });
        self.bytes[..HEADER_BYTES].copy_from_slice(&header);
        &self.bytes
    }

    pub fn of_list_node(&mut self, node: &ListNode) -> &[u8] {
        self.of_run(node.0.run().bytes, node.0.run().count)
    }

    /// The listpack of a packed collection, if that is what OBJECT ENCODING calls it.
    pub fn of_packed(&mut self, kind: Kind, packed: &[u8]) -> Option<&[u8]> {
        let packed = Some(PackedRef::new(packed)).filter(|packed| packed.style == Style::Listpack)?;
        if kind == Kind::List {
            return Some(self.of_run(packed.body, packed.count));
        }
        self.start();
        for (index, entry) in packed.entries().enumerate() {
            if kind == Kind::SortedSet && index % 2 == 1 && entry.decode().is_err() {
                self.push(&format_f64(decode_score(entry)));
            } else {
                self.push_parts([entry.0, &[]]);
            }
        }
        Some(self.finish())
    }

    fn of_run(&mut self, framed: &[u8], count: usize) -> &[u8] {
        self.start();
        self.bytes.extend_from_slice(framed);
        self.count = count;
        self.finish()
    }
}

impl Entries for Writer {
    #[inline]
    fn push_parts(&mut self, [head, text]: [&[u8]; 2]) {
        let (trailer, len) = trailer_of(head.len() + text.len());
        self.bytes.extend_from_slice(head);
        self.bytes.extend_from_slice(text);
        self.bytes.extend(trailer.into_iter().take(len));
        self.count += 1;
    }
}

/// At three sizes Redis 7.2 starts the trailer with a needless zero, which Redis 8.8 and Valkey 9 leave out.
#[inline]
fn lacks_leading_zero(entry: Entry, trailer: &[u8]) -> bool {
    matches!(entry.0.len(), 0x3fff | 0x1f_ffff | 0xfff_ffff) && trailer.first() != Some(&0)
}

/// The entries of a listpack that has been checked from end to end.
#[derive(Clone)]
pub struct Reader<'a> {
    rest: &'a [u8],
    count: usize,
}

impl<'a> Reader<'a> {
    /// None if anything in it is inconsistent.
    pub fn new(bytes: &'a [u8]) -> Option<Self> {
        let (&[a, b, c, d, low, high], rest) = bytes.split_first_chunk()?;
        let mut reader = Self { rest: rest.strip_suffix(&[END])?, count: 0 };
        let mut rest = reader.rest;
        while !rest.is_empty() {
            let (entry, after) = Entry::try_split(rest)?;
            let (mut trailer, len) = trailer_of(entry.0.len());
            let start = usize::from(lacks_leading_zero(entry, after));
            trailer[start] &= 0x7f;
            let due = &trailer[start..len];
            rest = after.get(due.len()..).filter(|_| after.iter().zip(due).all(|(found, due)| found == due))?;
            reader.count += 1;
        }
        let count = u16::from_le_bytes([low, high]);
        let is_whole = u32::from_le_bytes([a, b, c, d]) as usize == bytes.len();
        (is_whole && (count == MANY || usize::from(count) == reader.count)).then_some(reader)
    }

    /// The next entry, if it is an integer or the text of one.
    #[inline]
    pub fn next_int(&mut self) -> Option<i64> {
        self.next_entry()?.decode().map_or_else(redoubt_base::number::parse_i64, Some)
    }

    #[inline]
    fn next_entry(&mut self) -> Option<Entry<'a>> {
        self.count = self.count.checked_sub(1)?;
        let (entry, after) = Entry::split(self.rest);
        self.rest = &self.rest[framed_size(entry.0.len()) - usize::from(lacks_leading_zero(entry, after))..];
        Some(entry)
    }
}

impl<'a> Iterator for Reader<'a> {
    type Item = Element<'a>;

    #[inline]
    fn next(&mut self) -> Option<Element<'a>> {
        self.next_entry().map(Entry::element)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.count, Some(self.count))
    }
}

impl ExactSizeIterator for Reader<'_> {}
