//! The space that an inbox offers to reads: how its buffer grows and shrinks.

use redoubt_base::{NoRoom, Room};

use super::Inbox;
use crate::{
    long_args::{Arriving, MIN_LONG_BYTES},
    parser::Span,
};

/// The least and the most room offered to one read, in bytes. It grows with what has arrived, so a sender pays for
/// the memory that it takes.
pub(super) const MIN_READ_BYTES: usize = 16 * 1024;
const MAX_READ_BYTES: usize = 1024 * 1024;
/// The room for a sender who has filled the least with arguments that are this long on average.
const LONG_READ_BYTES: usize = 4 * MIN_READ_BYTES;
const LONG_ARGUMENT_BYTES: usize = 64;
/// An argument gets an allocation of its own once this fraction of it has arrived, so a length alone takes no memory.
const LONG_ARRIVED_DIVISOR: usize = 64;
/// From this size on the buffer grows by an eighth, since the allocator then moves pages and copies none.
const MAX_DOUBLED_BYTES: usize = 4 << 20;

impl Inbox {
    /// Room for the next read. Follow with [`Inbox::commit`].
    pub fn space(&mut self) -> &mut [u8] {
        if let Some(len) = self.wanted_len() {
            self.grow(len);
        }
        self.free_space()
    }

    /// Makes room for the next read, if the memory for it can be had. Follow with [`Inbox::free_space`].
    ///
    /// Unlike [`Inbox::space`], it receives each long argument into an allocation of its own.
    #[inline]
    pub fn prepare_space(&mut self, room: Room) -> Result<(), NoRoom> {
        if self.filled > self.start && self.skipping.is_none() {
            self.separate_long_argument(room)?;
        }
        if let Some(len) = self.wanted_len() {
            if len > LONG_READ_BYTES {
                // The index of a read's arguments can take three times what they do.
                room.check(self.capacity_for(len) - self.buffer.capacity() + 3 * (len - self.filled))?;
            }
            self.grow(len);
        }
        Ok(())
    }

    #[inline]
    pub fn free_space(&mut self) -> &mut [u8] {
        match &mut self.arriving {
            Some(arriving) => arriving.space(),
            None => &mut self.buffer[self.filled..],
        }
    }

    /// The length that the buffer must grow to before the next read, if it must.
    #[inline]
    fn wanted_len(&mut self) -> Option<usize> {
        let live = self.filled - self.start;
        if self.start > 0 && self.start >= live {
            self.compact();
        }
        if std::mem::take(&mut self.has_earned_long_reads) && self.buffer.len() < LONG_READ_BYTES {
            return Some(LONG_READ_BYTES);
        }
        let wanted = live.clamp(MIN_READ_BYTES, MAX_READ_BYTES).max(self.min_read_bytes);
        (self.buffer.len() - self.filled < wanted / 2 && self.arriving.is_none()).then_some(self.filled + wanted)
    }

    /// It does not go past the end of an argument that fills most of the buffer: a client is charged for the room.
    fn most_len(&self) -> usize {
        let awaited = self.parser.awaited(&self.buffer[..self.filled]).filter(|span| span.end / 2 >= self.parser.at);
        awaited.map_or(usize::MAX, |span| span.end.saturating_add(MIN_READ_BYTES).max(LONG_READ_BYTES))
    }

    fn capacity_for(&self, len: usize) -> usize {
        let (capacity, most) = (self.buffer.capacity(), self.most_len());
        let step = if capacity < MAX_DOUBLED_BYTES { capacity } else { capacity / 8 };
        if len.min(most) <= capacity { capacity } else { (capacity + step).max(len).min(most) }
    }

    fn grow(&mut self, len: usize) {
        let len = len.min(self.most_len()).max(self.buffer.len());
        self.buffer.reserve_exact(self.capacity_for(len) - self.buffer.len());
        self.buffer.resize(len, 0);
    }

    #[cold]
    fn separate_long_argument(&mut self, room: Room) -> Result<(), NoRoom> {
        let Some(Span { start, end }) = self.parser.awaited(&self.buffer[..self.filled]) else { return Ok(()) };
        let len = end - start;
        if len >= MIN_LONG_BYTES && self.filled - start >= len / LONG_ARRIVED_DIVISOR {
            room.check(len)?;
            self.arriving = Some(Arriving::new(len, &self.buffer[start..self.filled]));
            self.filled = start;
            self.parser.pass_awaited(start);
        }
        Ok(())
    }

    /// Takes in the first `count` bytes of the space.
    #[inline]
    pub fn commit(&mut self, count: usize) {
        let Some(arriving) = &mut self.arriving else { return self.filled += count };
        arriving.commit(count);
        if let Some(whole) = self.arriving.take_if(|arriving| arriving.filled() == arriving.len()) {
            self.long_args.push(self.spans.len(), whole.finish());
        }
    }

    /// Takes in a copy of `bytes`.
    pub fn extend(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let space = self.space();
            let (now, later) = bytes.split_at(space.len().min(bytes.len()));
            space[..now.len()].copy_from_slice(now);
            self.commit(now.len());
            bytes = later;
        }
    }

    /// Follows a read that filled the buffer. If it brought few arguments, more room spares reads and writes without
    /// making a turn much longer.
    #[cold]
    pub(super) fn make_room_for_long_arguments(&mut self) {
        if self.whole_spans * LONG_ARGUMENT_BYTES < self.whole_end - self.start && self.filled < LONG_READ_BYTES {
            self.has_earned_long_reads = true;
        }
    }

    /// For a trusted sender of much.
    pub fn read_at_least(&mut self, bytes: usize) {
        self.min_read_bytes = bytes;
    }

    /// Gives up the room that only requests already released needed.
    pub fn shrink(&mut self) {
        if self.buffer.capacity() > 4 * (self.filled - self.start).max(MIN_READ_BYTES).max(self.min_read_bytes) {
            self.shrink_to_fit();
        }
    }

    pub fn shrink_to_fit(&mut self) {
        if self.start > 0 {
            self.compact();
        }
        self.buffer.truncate(self.filled);
        self.buffer.shrink_to_fit();
        self.spans.shrink_to_fit();
    }

    fn compact(&mut self) {
        let shift = std::mem::take(&mut self.start);
        self.buffer.copy_within(shift..self.filled, 0);
        self.filled -= shift;
        self.parser.at -= shift;
        self.whole_end -= shift;
        self.wire_start.update(|start| start.map(|start| start - shift));
        for span in &mut self.spans {
            *span = Span { start: span.start - shift, end: span.end - shift };
        }
    }
}
