//! A run of records: the unit that a snapshot shares and a write copies.

use std::{ops::Range, sync::Arc};

use redoubt_base::{block_bytes, prefetch};

use crate::{
    relocation::{relocate_bytes, relocate_shared},
    sharing::{self, Action, Holder, Part, arc_bytes},
    splice::{splice, total_len, write_parts},
};

pub const CHUNK_RECORDS: usize = 64;
/// A longer record has its own allocation, which bounds what an edit moves and what a copy costs at 16 KiB.
const MAX_INLINE_BYTES: usize = 256;

#[derive(Clone)]
#[repr(C)]
pub struct Chunk {
    // A lookup reads these two and one pair of `ends`; in this order they share a cache line with the reference count.
    bytes: Vec<u8>,
    /// A bit for each slot whose record is in `long`. Such a record takes no room in `bytes`.
    long_slots: u64,
    /// Where each record ends in `bytes`, after a leading zero.
    ends: [u16; CHUNK_RECORDS + 1],
    len: u8,
    /// In the order of their slots.
    long: Vec<Arc<[u8]>>,
}

impl Holder for Chunk {
    fn part_bytes(&self) -> usize {
        self.long.iter().map(Holder::part_bytes).sum()
    }

    fn apply(&mut self, action: Action) {
        self.long.iter_mut().for_each(|record| record.apply(action));
    }
}

impl Part for Chunk {
    fn own_bytes(&self) -> usize {
        let long = block_bytes(self.long.capacity() * size_of::<Arc<[u8]>>());
        arc_bytes(size_of::<Self>()) + block_bytes(self.bytes.capacity()) + long
    }
}

/// One allocation and no copy beside it, since a record may be of any size.
fn long_record(parts: &[&[u8]]) -> Arc<[u8]> {
    let mut record: Arc<[u8]> = std::iter::repeat_n(0, total_len(parts)).collect();
    write_parts(Arc::make_mut(&mut record), parts);
    record
}

impl Chunk {
    pub fn with_capacity(bytes: usize) -> Self {
        Self { bytes: Vec::with_capacity(bytes), long_slots: 0, ends: [0; _], len: 0, long: Vec::new() }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len.into()
    }

    pub fn inline_bytes(&self) -> usize {
        self.bytes.len()
    }

    pub fn relocate(chunk: &mut Arc<Self>) -> usize {
        let Some(unshared) = Arc::get_mut(chunk) else { return 0 };
        let (long, own): (usize, _) = (unshared.long.iter_mut().map(relocate_bytes).sum(), unshared.inline_bytes());
        long + relocate_shared(chunk, own)
    }

    /// The bytes that a record of this length takes outside its chunk.
    #[inline]
    pub fn outside_bytes(record_len: usize) -> usize {
        if record_len > MAX_INLINE_BYTES { arc_bytes(record_len) } else { 0 }
    }

    #[inline]
    pub fn get(&self, slot: usize) -> &[u8] {
        if self.is_long(slot) { &self.long[self.long_index(slot)] } else { &self.bytes[self.span(slot)] }
    }

    /// Starts loading what [`Self::get`] needs to find a record.
    #[inline]
    pub fn prefetch_span(&self, slot: usize) {
        prefetch(&self.bytes);
        prefetch(&self.ends[slot + 1]);
    }

    pub fn records(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.len()).map(|slot| self.get(slot))
    }

    #[inline]
    pub fn push(&mut self, parts: &[&[u8]]) {
        let slot = self.len();
        if total_len(parts) > MAX_INLINE_BYTES {
            self.put_long(slot, long_record(parts));
        } else {
            parts.iter().for_each(|part| self.bytes.extend_from_slice(part));
        }
        self.ends[slot + 1] = self.bytes.len() as u16;
        self.len += 1;
        if self.len() == CHUNK_RECORDS {
            self.bytes.shrink_to_fit();
        }
    }

    #[inline]
    pub fn set(&mut self, slot: usize, parts: &[&[u8]]) {
        if total_len(parts) > MAX_INLINE_BYTES {
            self.set_long(slot, long_record(parts));
        } else {
            self.take_long(slot).into_iter().for_each(sharing::release);
            self.set_inline(slot, parts);
        }
    }

    /// Removes the last record. A long one is moved, not copied.
    pub fn pop(&mut self) -> Moved {
        self.len -= 1;
        let slot = self.len();
        let moved = self.take_long(slot).map_or_else(|| Moved::inline(self.get(slot)), Moved::Long);
        self.bytes.truncate(self.ends[slot].into());
        self.release_spare();
        moved
    }

    pub fn set_moved(&mut self, slot: usize, record: Moved) {
        match record {
            Moved::Inline(bytes, len) => self.set(slot, &[&bytes[..len]]),
            Moved::Long(record) => self.set_long(slot, record),
        }
    }

    /// Changes the first bytes of a record.
    #[inline]
    pub fn overwrite(&mut self, slot: usize, prefix: &[u8]) {
        let record = if self.is_long(slot) {
            let index = self.long_index(slot);
            if Arc::strong_count(&self.long[index]) > 1 {
                let copy = Arc::from(&self.long[index][..]);
                sharing::release(std::mem::replace(&mut self.long[index], copy));
            }
            Arc::make_mut(&mut self.long[index])
        } else {
            let span = self.span(slot);
            &mut self.bytes[span]
        };
        record[..prefix.len()].copy_from_slice(prefix);
    }

    #[inline]
    fn span(&self, slot: usize) -> Range<usize> {
        self.ends[slot].into()..self.ends[slot + 1].into()
    }

    #[inline]
    fn is_long(&self, slot: usize) -> bool {
        self.long_slots >> slot & 1 == 1
    }

    fn long_index(&self, slot: usize) -> usize {
        (self.long_slots & ((1 << slot) - 1)).count_ones() as usize
    }

    fn put_long(&mut self, slot: usize, record: Arc<[u8]>) {
        self.long.insert(self.long_index(slot), record);
        self.long_slots |= 1 << slot;
    }

    #[inline]
    fn take_long(&mut self, slot: usize) -> Option<Arc<[u8]>> {
        self.is_long(slot).then(|| {
            self.long_slots &= !(1 << slot);
            self.long.remove(self.long_index(slot))
        })
    }

    fn set_long(&mut self, slot: usize, record: Arc<[u8]>) {
        self.take_long(slot).into_iter().for_each(sharing::release);
        self.set_inline(slot, &[]);
        self.put_long(slot, record);
    }

    #[inline]
    fn set_inline(&mut self, slot: usize, parts: &[&[u8]]) {
        let (span, added) = (self.span(slot), total_len(parts));
        let growth = added.saturating_sub(span.len());
        if growth > self.bytes.capacity() - self.bytes.len() {
            self.bytes.reserve_exact(growth + self.bytes.len() / 32);
        }
        splice(&mut self.bytes, span.clone(), parts);
        if added != span.len() {
            let change = (added as u16).wrapping_sub(span.len() as u16);
            self.ends[slot + 1..=self.len.into()].iter_mut().for_each(|end| *end = end.wrapping_add(change));
            self.release_spare();
        }
    }

    fn release_spare(&mut self) {
        // A chunk that is still filling keeps the room that doubling gave it.
        let slack = if self.len() == CHUNK_RECORDS { self.bytes.len() / 4 } else { self.bytes.len() * 3 };
        if self.bytes.capacity() > self.bytes.len() + slack + MAX_INLINE_BYTES {
            self.bytes.shrink_to_fit();
        }
    }
}

/// A record on its way from one slot to another.
#[expect(clippy::large_enum_variant, reason = "it lives on the stack so that a removal allocates nothing")]
pub enum Moved {
    Inline([u8; MAX_INLINE_BYTES], usize),
    Long(Arc<[u8]>),
}

impl Moved {
    fn inline(record: &[u8]) -> Self {
        let mut bytes = [0; MAX_INLINE_BYTES];
        bytes[..record.len()].copy_from_slice(record);
        Self::Inline(bytes, record.len())
    }
}
