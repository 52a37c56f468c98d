//! How Rust keeps to a script's memory limit. The heap never refuses Rust, so Rust asks before it allocates.

use std::ops::Deref;

use super::{Throw, heap::Heap, stack::Lua};

/// The sizes of a slot in a table's array part, and in its hash part.
const ITEM_BYTES: usize = 16;
const FIELD_BYTES: usize = 40;

impl<'a> Lua<'a> {
    /// How many more bytes fit under the memory limit.
    pub fn room(self) -> usize {
        self.shared.heap.room()
    }

    /// Fails unless `bytes` more fit under the memory limit.
    pub fn reserve(self, bytes: usize) -> Result<(), Throw> {
        self.shared.heap.reserve(bytes)
    }

    /// Fails unless an array of `length` items has room to double, as it may for one more.
    pub fn reserve_item(self, length: usize) -> Result<(), Throw> {
        self.reserve(2 * length * ITEM_BYTES)
    }

    /// Like [`Self::reserve_item`], for a table with `count` keys of any kind.
    pub fn reserve_field(self, count: usize) -> Result<(), Throw> {
        self.reserve(2 * count * FIELD_BYTES)
    }

    /// Pushes a string whose length a script or client chose.
    pub fn try_push_bytes(self, bytes: &[u8]) -> Result<(), Throw> {
        self.reserve(bytes.len())?;
        self.push_bytes(bytes);
        Ok(())
    }

    /// Pushes a table that takes `length` items without growing.
    pub fn try_push_array(self, length: usize) -> Result<(), Throw> {
        /// Lua keeps the items past these in the hash part.
        const MAX_ARRAY_PART: usize = 1 << 26;
        if length > MAX_ARRAY_PART {
            return Err(Throw::Memory);
        }
        self.reserve(length * ITEM_BYTES)?;
        self.push_table(length, 0);
        Ok(())
    }

    /// Counts `bytes` that Rust holds against the limit, until the result is dropped.
    pub fn charge(self, bytes: usize) -> Charge<'a> {
        self.shared.heap.resize(0, bytes);
        Charge { heap: &self.shared.heap, bytes }
    }

    pub fn buffer(self) -> Buffer<'a> {
        Buffer::new(&self.shared.heap)
    }
}

#[must_use]
pub struct Charge<'a> {
    heap: &'a Heap,
    bytes: usize,
}

impl Drop for Charge<'_> {
    fn drop(&mut self) {
        self.heap.resize(self.bytes, 0);
    }
}

/// Bytes outside Lua that count against its memory limit.
pub struct Buffer<'a> {
    bytes: Vec<u8>,
    charge: Charge<'a>,
}

impl<'a> Buffer<'a> {
    pub(super) fn new(heap: &'a Heap) -> Self {
        Self { bytes: Vec::new(), charge: Charge { heap, bytes: 0 } }
    }

    #[inline]
    pub fn push(&mut self, byte: u8) -> Result<(), Throw> {
        self.reserve(1)?;
        self.bytes.push(byte);
        Ok(())
    }

    #[inline]
    pub fn extend(&mut self, bytes: &[u8]) -> Result<(), Throw> {
        self.reserve(bytes.len())?;
        self.bytes.extend_from_slice(bytes);
        Ok(())
    }

    pub fn extend_with_zeros(&mut self, count: usize) -> Result<(), Throw> {
        self.reserve(count)?;
        self.bytes.resize(self.bytes.len() + count, 0);
        Ok(())
    }

    pub fn truncate(&mut self, length: usize) {
        self.bytes.truncate(length);
    }

    #[inline]
    pub fn reserve(&mut self, additional: usize) -> Result<(), Throw> {
        if additional <= self.bytes.capacity() - self.bytes.len() { Ok(()) } else { self.grow(additional) }
    }

    /// Doubles if there is room. The old block counts too, since it lives until it has been copied.
    fn grow(&mut self, additional: usize) -> Result<(), Throw> {
        const FIRST_BYTES: usize = 256;
        let heap = self.charge.heap;
        let needed = self.bytes.len().saturating_add(additional);
        let generous = [2 * self.bytes.capacity(), needed.saturating_add(needed / 16)];
        let capacity = generous.into_iter().find(|&bytes| bytes >= needed && heap.has_room(bytes)).unwrap_or(needed);
        let capacity = capacity.max(FIRST_BYTES);
        heap.reserve(capacity)?;
        self.bytes.reserve_exact(capacity - self.bytes.len());
        heap.resize(self.charge.bytes, capacity);
        self.charge.bytes = capacity;
        Ok(())
    }
}

impl Deref for Buffer<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes
    }
}
