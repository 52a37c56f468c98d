//! A part of a large list: the unit that a snapshot shares and a write copies.

use std::ops::Range;

use redoubt_base::block_bytes;

use super::run::{Framed, Run};
use crate::{
    End, Limits,
    sharing::{Holder, Part, arc_bytes},
    splice::{splice, write_parts},
};

/// How much one node, or a list that is called a listpack, may hold. A single element may pass it.
#[derive(Clone, Copy)]
pub struct Capacity {
    count: usize,
    bytes: usize,
}

impl Capacity {
    /// What a listpack has beside its entries. The configured sizes include it.
    const LISTPACK_FRAME_BYTES: usize = 7;
    /// The limit in bytes when the configured one is a count.
    const SAFETY_BYTES: usize = 8192;

    #[inline]
    pub fn new(limits: &Limits) -> Self {
        match usize::try_from(limits.list_size) {
            Ok(count) => Self { count: count.max(1), bytes: Self::SAFETY_BYTES },
            Err(_) => Self { count: usize::MAX, bytes: 2048 << limits.list_size.unsigned_abs().min(5) },
        }
    }

    /// Half of whichever limit was configured.
    pub fn halved(self) -> Self {
        if self.count == usize::MAX {
            Self { bytes: self.bytes / 2, ..self }
        } else {
            Self { count: self.count / 2, ..self }
        }
    }

    #[inline]
    pub fn holds(self, count: usize, bytes: usize) -> bool {
        count <= self.count && bytes + Self::LISTPACK_FRAME_BYTES <= self.bytes
    }
}

/// Room before the elements makes the front as cheap to edit as the back.
#[derive(Clone, Default)]
pub struct Node {
    buffer: Vec<u8>,
    start: usize,
    count: usize,
}

impl Holder for Node {}

impl Part for Node {
    fn own_bytes(&self) -> usize {
        arc_bytes(size_of::<Self>()) + block_bytes(self.buffer.capacity())
    }
}

impl Node {
    pub fn new(bytes: Vec<u8>, count: usize) -> Self {
        Self { buffer: bytes, start: 0, count }
    }

    pub fn of(run: Run<'_>) -> Self {
        Self::new(run.bytes.to_vec(), run.count)
    }

    pub fn single(element: &Framed<'_>) -> Self {
        Self::new(element.parts().concat(), 1)
    }

    #[inline]
    pub fn run(&self) -> Run<'_> {
        Run { bytes: &self.buffer[self.start..], count: self.count }
    }

    #[inline]
    pub fn has_room(&self, count: usize, bytes: usize, capacity: Capacity) -> bool {
        capacity.holds(self.count + count, self.run().bytes.len() + bytes)
    }

    /// Adds `count` elements, which `parts` make up and which are `size` bytes. There must be room for them.
    #[inline]
    pub fn push(&mut self, end: End, parts: &[&[u8]], count: usize, size: usize, capacity: Capacity) {
        let room = if end == End::Front { self.start } else { self.buffer.capacity() - self.buffer.len() };
        if room < size {
            self.regrow(end, size, capacity);
        }
        match end {
            End::Front => {
                self.start -= size;
                write_parts(&mut self.buffer[self.start..], parts);
            }
            End::Back => parts.iter().for_each(|part| self.buffer.extend_from_slice(part)),
        }
        self.count += count;
    }

    /// Moves to a buffer of the next power of two with at least `needed` bytes at one end. The other end keeps some of
    /// the room it had, or pushes that alternate between the two would each move everything.
    #[cold]
    fn regrow(&mut self, end: End, needed: usize, capacity: Capacity) {
        let bytes = self.run().bytes;
        let size = (bytes.len() * 3 / 2 + needed).next_power_of_two().min(capacity.bytes);
        let spare = size - bytes.len() - needed;
        let start = match end {
            End::Front => size - bytes.len() - (self.buffer.capacity() - self.buffer.len()).min(spare / 2),
            End::Back => self.start.min(spare / 2),
        };
        let mut buffer = Vec::with_capacity(size);
        buffer.resize(start, 0);
        buffer.extend_from_slice(bytes);
        (self.buffer, self.start) = (buffer, start);
    }

    /// Removes `count` elements, which are `size` bytes.
    #[inline]
    pub fn remove(&mut self, end: End, count: usize, size: usize) {
        match end {
            End::Front => self.start += size,
            End::Back => self.buffer.truncate(self.buffer.len() - size),
        }
        self.count -= count;
    }

    /// Replaces the element that lies in `span` of the run.
    pub fn replace(&mut self, span: Range<usize>, element: &Framed<'_>) {
        self.buffer.reserve_exact(element.size().saturating_sub(span.len()));
        splice(&mut self.buffer, self.start + span.start..self.start + span.end, &element.parts());
    }

    /// Whether a copy without spare room would be much smaller.
    pub fn is_loose(&self) -> bool {
        self.run().bytes.len() < self.buffer.capacity() / 8 * 7
    }
}
