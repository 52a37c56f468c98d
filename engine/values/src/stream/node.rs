//! A run of consecutive stream entries, packed into one allocation.
//!
//! The bytes start with the field names of the node's first entry. Each entry is then three varints and a body:
//! the body's length doubled, plus one if the body has names of its own between its values; the milliseconds since
//! the node's base id; and the sequence number, counted from the base's when the milliseconds are the same.
//! Entries depend on the base only, so any of them can be cut out.

use std::ops::Range;

use redoubt_base::block_bytes;

use super::StreamId;
use crate::{
    Element,
    list::framed_size,
    packed::{Encoded, Entry},
    sharing::{Holder, Part, arc_bytes},
};

/// The most bytes of fields and values in one entry, and about the most in one node.
pub const MAX_STREAM_ENTRY_BYTES: usize = 1 << 30;

/// When a node takes no more entries. Zero is no limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NodeLimits {
    /// `stream-node-max-entries`
    pub entries: usize,
    /// `stream-node-max-bytes`
    pub bytes: usize,
}

impl Default for NodeLimits {
    fn default() -> Self {
        Self { entries: 100, bytes: 4096 }
    }
}

#[derive(Clone, Copy)]
pub struct StreamEntry<'a> {
    pub id: StreamId,
    /// Empty if the names are in the body.
    names: &'a [u8],
    body: &'a [u8],
}

impl<'a> StreamEntry<'a> {
    /// About the length of its names and values.
    pub fn stored_bytes(self) -> usize {
        self.names.len() + self.body.len()
    }

    pub fn field_count(self) -> usize {
        items(self.body).count() / if self.names.is_empty() { 2 } else { 1 }
    }

    /// Each name with its value, in the order in which they were given.
    pub fn fields(self) -> impl Iterator<Item = (Element<'a>, Element<'a>)> {
        let (mut names, mut body) = (items(self.names), items(self.body));
        std::iter::from_fn(move || Some((names.next().or_else(|| body.next())?.element(), body.next()?.element())))
    }
}

/// It holds at least one entry while it is part of a stream.
#[derive(Clone)]
pub struct StreamNode {
    bytes: Vec<u8>,
    base: StreamId,
    /// The id that was appended last, even if its entry is gone.
    newest: StreamId,
    names_end: usize,
    len: usize,
    removed: usize,
    /// What Redis's listpack would spend on the names and on every entry ever appended. Nodes close by this measure,
    /// so approximate trimming removes the same entries as on Redis.
    listpack_bytes: usize,
}

impl Holder for StreamNode {}

impl Part for StreamNode {
    fn own_bytes(&self) -> usize {
        arc_bytes(size_of::<Self>()) + block_bytes(self.bytes.capacity())
    }
}

impl StreamNode {
    pub(super) fn new(id: StreamId, pairs: &[&[u8]]) -> Self {
        let (mut bytes, mut listpack_bytes) = (Vec::new(), listpack_ints([pairs.len() as u64 / 2, 0]));
        for name in pairs.iter().step_by(2) {
            listpack_bytes += push_item(&mut bytes, name);
        }
        let mut node = Self { names_end: bytes.len(), bytes, base: id, newest: id, len: 0, removed: 0, listpack_bytes };
        node.push(id, pairs);
        node
    }

    /// About the length of its entries.
    pub fn stored_bytes(&self) -> usize {
        self.bytes.len()
    }

    /// How many entries it holds.
    pub fn count(&self) -> usize {
        self.len
    }

    pub fn entries(&self) -> impl Iterator<Item = StreamEntry<'_>> {
        self.placed_entries().map(|(_, entry)| entry)
    }

    pub(super) fn newest(&self) -> StreamId {
        self.newest
    }

    pub(super) fn has_room(&self, pairs: &[&[u8]], limits: NodeLimits) -> bool {
        const LISTPACK_FRAME_BYTES: usize = 7;
        let used = LISTPACK_FRAME_BYTES + listpack_ints([self.len as u64, self.removed as u64]) + self.listpack_bytes;
        let max_bytes = if limits.bytes == 0 { usize::MAX } else { limits.bytes }.min(MAX_STREAM_ENTRY_BYTES);
        used + crate::splice::total_len(pairs) < max_bytes
            && (limits.entries == 0 || self.len + self.removed < limits.entries)
    }

    /// `id` is above that of every entry here.
    pub(super) fn push(&mut self, id: StreamId, pairs: &[&[u8]]) {
        let mut names = items(&self.bytes[..self.names_end]);
        let is_next_name = |name: &&[u8]| names.next().is_some_and(|stored| Encoded::new(name).matches(stored));
        let own_names = !pairs.iter().step_by(2).all(is_next_name) || names.next().is_some();
        drop(names);
        let body = if own_names { pairs.iter().step_by(1) } else { pairs[1..].iter().step_by(2) };
        let body_bytes: usize = body.clone().map(|text| Encoded::new(text).size()).sum();
        let (millis, sequence) = (id.millis - self.base.millis, id.sequence.wrapping_sub(self.base.sequence));

        self.bytes.reserve(body_bytes + 8);
        push_varint(&mut self.bytes, body_bytes as u64 * 2 + u64::from(own_names));
        push_varint(&mut self.bytes, millis);
        push_varint(&mut self.bytes, if millis == 0 { sequence } else { id.sequence });
        let listpack_items = 3 + body.len() as u64 + u64::from(own_names);
        self.listpack_bytes += body.map(|text| push_item(&mut self.bytes, text)).sum::<usize>()
            + listpack_ints([0, millis, sequence, listpack_items])
            + if own_names { listpack_ints([pairs.len() as u64 / 2]) } else { 0 };
        self.newest = id;
        self.len += 1;
    }

    /// Gives back the room that was kept for more entries.
    pub(super) fn close(&mut self) {
        self.bytes.shrink_to_fit();
    }

    /// The bytes of one entry, for [`Self::cut`].
    pub(super) fn span_of(&self, id: StreamId) -> Option<Range<usize>> {
        let (span, entry) = self.placed_entries().find(|(_, entry)| entry.id >= id)?;
        (entry.id == id).then_some(span)
    }

    /// The bytes of the first `count` entries, for [`Self::cut`].
    pub(super) fn span_of_first(&self, count: usize) -> Range<usize> {
        self.names_end..self.placed_entries().take(count).last().map_or(self.names_end, |(span, _)| span.end)
    }

    /// Removes the `count` entries that take up `span`.
    pub(super) fn cut(&mut self, span: Range<usize>, count: usize) {
        self.bytes.drain(span);
        if self.bytes.len() < self.bytes.capacity() / 4 {
            self.bytes.shrink_to_fit();
        }
        self.len -= count;
        self.removed += count;
    }

    fn placed_entries(&self) -> impl Iterator<Item = (Range<usize>, StreamEntry<'_>)> {
        let (names, mut rest) = self.bytes.split_at(self.names_end);
        std::iter::from_fn(move || {
            let start = self.bytes.len() - rest.len();
            let (head, millis, sequence) = (take_varint(&mut rest)?, take_varint(&mut rest)?, take_varint(&mut rest)?);
            let sequence = if millis == 0 { self.base.sequence + sequence } else { sequence };
            let entry = StreamEntry {
                id: StreamId::new(self.base.millis + millis, sequence),
                names: if head & 1 == 0 { names } else { &[] },
                body: rest.split_off(..head as usize / 2)?,
            };
            Some((start..self.bytes.len() - rest.len(), entry))
        })
    }
}

fn items(mut bytes: &[u8]) -> impl Iterator<Item = Entry<'_>> {
    std::iter::from_fn(move || {
        let item;
        (item, bytes) = (!bytes.is_empty()).then(|| Entry::split(bytes))?;
        Some(item)
    })
}

/// Returns what the item would take in a listpack.
fn push_item(bytes: &mut Vec<u8>, text: &[u8]) -> usize {
    let item = Encoded::new(text);
    item.parts().iter().for_each(|part| bytes.extend_from_slice(part));
    framed_size(item.size())
}

fn listpack_ints<const N: usize>(values: [u64; N]) -> usize {
    values.iter().map(|value| framed_size(Encoded::int(*value as i64).size())).sum()
}

fn push_varint(bytes: &mut Vec<u8>, mut value: u64) {
    while value >= 0x80 {
        bytes.push(value as u8 | 0x80);
        value >>= 7;
    }
    bytes.push(value as u8);
}

#[inline]
fn take_varint(bytes: &mut &[u8]) -> Option<u64> {
    let (mut value, mut shift) = (0, 0);
    loop {
        let byte = *bytes.split_off_first()?;
        value |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(value);
        }
        shift += 7;
    }
}
