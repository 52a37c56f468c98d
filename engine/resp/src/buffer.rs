//! The bytes of replies, or of a log, on their way out.
//!
//! A segmented buffer never moves what it holds: it grows by a segment at a time, gives each back once it is sent, and
//! holds long strings by reference. So it takes the size of its contents and at most one segment more.

use std::{collections::VecDeque, ops::Range, sync::Arc};

use redoubt_base::{NoRoom, Room};

pub type SharedBytes = Arc<Vec<u8>>;

const SEGMENT_BYTES: usize = 256 * 1024;
/// How far a buffer that [asks early](Buffer::asks_early) grows while the room is overdrawn, and once it is overdrawn
/// by as much as its margin.
const UNASKED_BYTES: usize = 16 * 1024;
const MIN_UNASKED_BYTES: usize = 1024;
/// From here on the list of segments is itself worth asking room for.
const MANY_SEGMENTS: usize = 4096;

pub enum Segment {
    Own(Vec<u8>),
    Shared(SharedBytes),
}

impl Segment {
    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Own(bytes) => bytes,
            Self::Shared(bytes) => bytes,
        }
    }
}

/// What only a buffer with much in it needs.
#[derive(Default)]
struct Bulk {
    /// The contents before the tail. None is empty.
    segments: VecDeque<Segment>,
    own_bytes: usize,
    shared_bytes: usize,
    offered: Vec<SharedBytes>,
    shortage: Option<NoRoom>,
}

impl Bulk {
    fn count(&mut self, segment: &Segment) {
        match segment {
            Segment::Own(bytes) => self.own_bytes += bytes.capacity(),
            Segment::Shared(bytes) => self.shared_bytes += bytes.len(),
        }
    }

    fn discount(&mut self, segment: &Segment) {
        match segment {
            Segment::Own(bytes) => self.own_bytes -= bytes.capacity(),
            Segment::Shared(bytes) => self.shared_bytes -= bytes.len(),
        }
    }
}

#[derive(Default)]
pub struct Buffer {
    tail: Vec<u8>,
    /// How many bytes come before the tail.
    sealed_len: usize,
    /// Whoever sets this must read the contents by [`Buffer::parts`].
    pub is_segmented: bool,
    /// Asked before it grows past one segment. From a refusal on, what is written to it is dropped.
    pub room: Room,
    /// Not even its first segment may overdraw the room.
    pub asks_early: bool,
    bulk: Option<Box<Bulk>>,
}

impl Buffer {
    /// All of a buffer that is in one part. For a client's reply, use [`Buffer::since`] or [`Buffer::parts`].
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        debug_assert!(!self.has_parts());
        &self.tail
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.sealed_len + self.tail.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The memory that is its own.
    #[inline]
    pub fn capacity(&self) -> usize {
        let of_bulk = |bulk: &Bulk| bulk.own_bytes + bulk.segments.capacity() * size_of::<Segment>();
        self.tail.capacity() + self.bulk.as_deref().map_or(0, of_bulk)
    }

    /// The length of the strings that it holds by reference.
    #[inline]
    pub fn borrowed_bytes(&self) -> usize {
        self.bulk.as_ref().map_or(0, |bulk| bulk.shared_bytes)
    }

    /// Why some of what was written to it is missing, if any is.
    #[inline]
    pub fn shortage(&self) -> Option<NoRoom> {
        self.bulk.as_ref()?.shortage
    }

    /// Lets it be written to again. Whatever lost bytes to the shortage must have been truncated.
    pub fn forget_shortage(&mut self) {
        self.bulk.iter_mut().for_each(|bulk| bulk.shortage = None);
    }

    /// The last part itself, for whoever trims or reuses it.
    #[inline]
    pub fn buffer(&mut self) -> &mut Vec<u8> {
        &mut self.tail
    }

    /// Until the next offer, writing exactly one of these strings copies nothing. It must be segmented.
    pub fn offer(&mut self, strings: &[SharedBytes]) {
        strings.clone_into(&mut self.bulk.get_or_insert_default().offered);
    }

    /// Bytes that are already in the protocol's form.
    #[inline]
    pub fn raw(&mut self, bytes: &[u8]) {
        if bytes.len() <= self.tail.capacity() - self.tail.len() {
            self.tail.extend_from_slice(bytes);
        } else {
            self.grow_by(bytes);
        }
    }

    /// A long string, which it holds on to in place of a copy if it is segmented.
    pub fn shared(&mut self, bytes: &SharedBytes) {
        if !self.is_segmented || self.shortage().is_some() || bytes.is_empty() {
            return self.raw(bytes);
        }
        let count = self.bulk.as_ref().map_or(0, |bulk| bulk.segments.len());
        if count >= MANY_SEGMENTS && !self.has_room(count * size_of::<Segment>()) {
            return;
        }
        let is_roomy = self.tail.len() < self.tail.capacity() / 2;
        let before = if is_roomy { self.tail.to_vec() } else { std::mem::take(&mut self.tail) };
        self.tail.clear();
        self.seal(Segment::Own(before));
        self.seal(Segment::Shared(bytes.clone()));
    }

    /// Bytes that it takes over in place of a copy, if they are many and it is segmented.
    pub fn owned(&mut self, mut bytes: Vec<u8>) {
        if !self.is_segmented || self.shortage().is_some() || bytes.len() < SEGMENT_BYTES {
            return self.raw(&bytes);
        }
        bytes.shrink_to_fit();
        let before = std::mem::take(&mut self.tail);
        self.seal(Segment::Own(before));
        self.seal(Segment::Own(bytes));
    }

    /// Appends what another buffer has from the position `from` on, sharing what that shares.
    #[inline]
    pub fn append(&mut self, other: &Self, from: usize) {
        let mut start = 0;
        for segment in other.segments().filter(|_| from < other.sealed_len) {
            let bytes = segment.bytes();
            match segment {
                Segment::Shared(shared) if from <= start => self.shared(shared),
                _ => self.raw(&bytes[from.saturating_sub(start).min(bytes.len())..]),
            }
            start += bytes.len();
        }
        self.raw(&other.tail[from.saturating_sub(other.sealed_len)..]);
    }

    /// Puts a few bytes in at a position that lies between two strings. It moves no more than a segment.
    pub fn insert(&mut self, at: usize, bytes: &[u8]) {
        let Some(bulk) = self.bulk.as_mut().filter(|_| at < self.sealed_len) else {
            return insert(&mut self.tail, at - self.sealed_len, bytes);
        };
        let (mut index, mut start) = (bulk.segments.len(), self.sealed_len);
        while start > at {
            index -= 1;
            start -= bulk.segments[index].bytes().len();
        }
        if let Segment::Shared(_) = bulk.segments[index] {
            bulk.segments.insert(index, Segment::Own(Vec::new()));
        }
        if let Segment::Own(own) = &mut bulk.segments[index] {
            bulk.own_bytes -= own.capacity();
            insert(own, at - start, bytes);
            bulk.own_bytes += own.capacity();
        }
        self.sealed_len += bytes.len();
    }

    /// Takes back what was written after the first `len` bytes, which end between two strings.
    #[inline]
    pub fn truncate(&mut self, len: usize) {
        if len < self.sealed_len {
            self.unseal(len);
        }
        self.tail.truncate(len - self.sealed_len);
    }

    /// Whether its contents are in several parts.
    #[inline]
    pub fn has_parts(&self) -> bool {
        self.sealed_len > 0
    }

    /// A span of the contents. No part is empty.
    pub fn parts(&self, span: Range<usize>) -> impl Iterator<Item = &[u8]> {
        let mut end = 0;
        let placed = self.segments().map(Segment::bytes).chain([&self.tail[..]]).map(move |part| {
            end += part.len();
            (end - part.len(), part)
        });
        let cut = move |(start, part): (usize, &'_ [u8])| {
            span.start.saturating_sub(start).min(part.len())..(span.end - start).min(part.len())
        };
        let wanted = placed.take_while(move |(start, _)| *start < span.end);
        wanted.map(move |(start, part)| &part[cut((start, part))]).filter(|part| !part.is_empty())
    }

    /// The first part of what was written from the position `start` on.
    #[inline]
    pub fn since(&self, start: usize) -> &[u8] {
        match start.checked_sub(self.sealed_len) {
            Some(start) => &self.tail[start..],
            None => self.parts(start..self.len()).next().unwrap_or_default(),
        }
    }

    /// Takes the first segment away, if it lies wholly within the first `len` bytes.
    #[inline]
    pub fn take_segment(&mut self, len: usize) -> Option<Segment> {
        let bulk = self.bulk.as_mut()?;
        let segment = bulk.segments.pop_front_if(|segment| segment.bytes().len() <= len)?;
        bulk.discount(&segment);
        if bulk.segments.is_empty() {
            bulk.segments.shrink_to_fit();
        }
        self.sealed_len -= segment.bytes().len();
        Some(segment)
    }

    /// Drops the first `count` bytes. They must all be its own, and lie in one part.
    pub fn drop_front(&mut self, count: usize) {
        match self.bulk.as_mut().and_then(|bulk| bulk.segments.front_mut()) {
            None => _ = self.tail.drain(..count),
            Some(Segment::Own(bytes)) => self.sealed_len -= bytes.drain(..count).len(),
            Some(Segment::Shared(_)) => debug_assert_eq!(count, 0),
        }
    }

    /// Drops those of the first `done` bytes that are cheap to drop, and then gives up spare room beyond `kept_bytes`.
    /// Returns how many it dropped.
    #[inline]
    pub fn discard(&mut self, done: usize, kept_bytes: usize) -> usize {
        let mut dropped = 0;
        while let Some(segment) = self.take_segment(done - dropped) {
            dropped += segment.bytes().len();
        }
        // Moving the rest stays cheap if it waits until that is at most half.
        if self.has_parts() || (done - dropped) * 2 < self.tail.len() {
            return dropped;
        }
        self.tail.drain(..done - dropped);
        if self.tail.capacity() > kept_bytes.max(self.tail.len() * 4) {
            self.tail.shrink_to_fit();
        }
        done
    }

    fn segments(&self) -> impl Iterator<Item = &Segment> {
        self.bulk.iter().flat_map(|bulk| &bulk.segments)
    }

    #[cold]
    fn grow_by(&mut self, mut bytes: &[u8]) {
        let offered = self.bulk.iter().flat_map(|bulk| &bulk.offered).find(|it| std::ptr::eq(it.as_slice(), bytes));
        if let Some(offered) = offered.cloned().filter(|_| self.is_segmented && self.shortage().is_none()) {
            return self.shared(&offered);
        }
        let needed = self.tail.len() + bytes.len();
        let may_use_margin = !self.asks_early
            || needed <= MIN_UNASKED_BYTES
            || self.room.deficit() <= if needed <= UNASKED_BYTES { Room::MARGIN_BYTES } else { 0 };
        if may_use_margin && needed + (self.capacity() - self.tail.capacity()) <= SEGMENT_BYTES {
            self.tail.reserve_exact(needed.next_power_of_two().max(64) - self.tail.len());
        } else if !self.is_segmented {
            // Past a few megabytes the allocator moves pages and copies none, so small steps cost little.
            let capacity = needed + needed / 8;
            if !self.has_room(capacity - self.tail.capacity()) {
                return;
            }
            self.tail.reserve_exact(capacity - self.tail.len());
        } else if !self.has_room(bytes.len()) {
            return;
        } else if needed <= SEGMENT_BYTES {
            self.tail.reserve_exact(needed.next_power_of_two() - self.tail.len());
        } else {
            while let Some(fitting) = bytes.split_off(..self.tail.capacity() - self.tail.len()) {
                self.tail.extend_from_slice(fitting);
                let full = std::mem::replace(&mut self.tail, Vec::with_capacity(SEGMENT_BYTES));
                self.seal(Segment::Own(full));
            }
        }
        self.tail.extend_from_slice(bytes);
    }

    fn has_room(&mut self, bytes: usize) -> bool {
        if self.shortage().is_none()
            && let Err(shortage) = self.room.check(bytes)
        {
            let needed = self.capacity() + shortage.needed;
            self.bulk.get_or_insert_default().shortage = Some(NoRoom { needed, left: self.capacity() + shortage.left });
        }
        self.shortage().is_none()
    }

    fn seal(&mut self, segment: Segment) {
        if !segment.bytes().is_empty() {
            let bulk = self.bulk.get_or_insert_default();
            self.sealed_len += segment.bytes().len();
            bulk.count(&segment);
            bulk.segments.push_back(segment);
        }
    }

    #[cold]
    fn unseal(&mut self, len: usize) {
        while len < self.sealed_len
            && let Some(bulk) = &mut self.bulk
            && let Some(segment) = bulk.segments.pop_back()
        {
            bulk.discount(&segment);
            self.sealed_len -= segment.bytes().len();
            self.tail = if let Segment::Own(bytes) = segment { bytes } else { Vec::new() };
        }
    }
}

fn insert(bytes: &mut Vec<u8>, at: usize, inserted: &[u8]) {
    if bytes.len() >= SEGMENT_BYTES / 2 {
        bytes.reserve_exact(inserted.len());
    }
    bytes.extend_from_slice(inserted);
    bytes[at..].rotate_right(inserted.len());
}

#[cfg(test)]
mod tests {
    use super::*;

    fn segmented() -> Buffer {
        Buffer { is_segmented: true, ..Buffer::default() }
    }

    fn contents(buffer: &Buffer, from: usize) -> Vec<u8> {
        buffer.parts(from..buffer.len()).collect::<Vec<_>>().concat()
    }

    #[test]
    fn a_segmented_buffer_sends_what_a_plain_vector_holds() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut buffer, mut model, mut sent, mut most_borrowed) = (segmented(), Vec::new(), 0, 0);
        for round in 0..1500_usize {
            let start = buffer.len();
            for _ in 0..rng.usize(..4) {
                let longest = 1 << rng.u32(..20);
                let bytes = SharedBytes::new(vec![rng.u8(..); rng.usize(..longest)]);
                if rng.bool() {
                    buffer.shared(&bytes)
                } else {
                    buffer.raw(&bytes)
                }
                model.extend_from_slice(&bytes);
            }
            let mut copy = segmented();
            copy.append(&buffer, start);
            assert!(contents(&copy, 0) == model[start..]);
            if round % 5 == 0 {
                buffer.truncate(start);
                model.truncate(start);
            } else {
                buffer.insert(start, b"header");
                model.splice(start..start, *b"header");
            }
            assert!(contents(&buffer, sent) == model[sent..]);
            assert_eq!(buffer.since(start).first(), model.get(start));
            most_borrowed = most_borrowed.max(buffer.borrowed_bytes());
            sent = rng.usize(sent..=buffer.len());
            let dropped = buffer.discard(sent, 0);
            model.drain(..dropped);
            sent -= dropped;
        }
        assert!(most_borrowed > SEGMENT_BYTES);
    }

    #[test]
    fn it_takes_at_most_a_segment_more_than_it_holds() {
        for len in [1, 1000, 70_000, 300_000] {
            let (mut buffer, bytes) = (segmented(), vec![7; len]);
            while buffer.len() < 2_000_000 {
                buffer.raw(&bytes);
            }
            assert!(buffer.capacity() <= buffer.len() + SEGMENT_BYTES, "{len}");
            assert_eq!(buffer.discard(buffer.len(), 0), buffer.len().max(2_000_000_usize.next_multiple_of(len)));
            assert_eq!(buffer.capacity(), 0);
        }
    }

    #[test]
    fn an_offered_string_is_not_copied() {
        let (mut buffer, long) = (segmented(), SharedBytes::new(vec![7; 1_000_000]));
        buffer.offer(std::slice::from_ref(&long));
        buffer.raw(&long);
        assert_eq!(buffer.borrowed_bytes(), 1_000_000);
        assert!(buffer.capacity() < 200, "only the list of segments is its own");
    }

    #[test]
    fn without_room_it_stops_growing_and_says_so() {
        for is_segmented in [false, true] {
            let mut buffer = Buffer { is_segmented, room: Room(|_| 0), ..Buffer::default() };
            (0..1000).for_each(|_| buffer.raw(&[7; 1000]));
            assert_eq!(buffer.capacity(), SEGMENT_BYTES);
            assert!(buffer.shortage().is_some_and(|shortage| shortage.needed > SEGMENT_BYTES));
        }
    }
}
