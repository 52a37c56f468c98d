//! Byte strings numbered from zero without gaps, in chunks that snapshots share.

use std::sync::Arc;

use redoubt_base::prefetch;

use super::chunk::{CHUNK_RECORDS, Chunk};
use crate::splice::total_len;

/// The number of a record. Its width caps a collection at 2^32 - 1 elements, as Redis documents for its own.
pub type Id = u32;

#[derive(Clone, Default)]
pub struct Records {
    /// All are full but the last, which is not empty.
    chunks: Vec<Arc<Chunk>>,
    len: Id,
    outside_bytes: usize,
}

#[inline]
fn place_of(id: Id) -> (usize, usize) {
    (id as usize / CHUNK_RECORDS, id as usize % CHUNK_RECORDS)
}

impl Records {
    #[inline]
    pub fn len(&self) -> usize {
        self.len as usize
    }

    pub fn chunks(&self) -> &[Arc<Chunk>] {
        &self.chunks
    }

    pub fn allocated_bytes(&self) -> usize {
        let chunks: usize = self.chunks.iter().map(|chunk| chunk.allocated_bytes()).sum();
        chunks + self.outside_bytes + self.chunks.capacity() * size_of::<Arc<Chunk>>()
    }

    #[inline]
    pub fn get(&self, id: Id) -> &[u8] {
        let (chunk, slot) = place_of(id);
        self.chunks[chunk].get(slot)
    }

    /// Starts loading what [`Self::prefetch`] reads.
    #[inline]
    pub fn prefetch_chunk(&self, id: Id) {
        let (chunk, slot) = place_of(id);
        self.chunks[chunk].prefetch_span(slot);
    }

    #[inline]
    pub fn prefetch(&self, id: Id) {
        let record = self.get(id);
        record.first().into_iter().chain(record.last()).for_each(prefetch);
    }

    #[inline]
    pub fn push(&mut self, parts: &[&[u8]]) -> Id {
        let id = self.len;
        self.len = id.checked_add(1).expect("a collection has fewer than 2^32 elements");
        let (chunk, _) = place_of(id);
        if chunk == self.chunks.len() {
            let expected_bytes = self.chunks.last().map_or(0, |full| full.inline_bytes());
            self.chunks.push(Arc::new(Chunk::with_capacity(expected_bytes)));
        }
        Arc::make_mut(&mut self.chunks[chunk]).push(parts);
        self.outside_bytes += Chunk::outside_bytes(total_len(parts));
        id
    }

    #[inline]
    pub fn set(&mut self, id: Id, parts: &[&[u8]]) {
        self.outside_bytes -= Chunk::outside_bytes(self.get(id).len());
        self.outside_bytes += Chunk::outside_bytes(total_len(parts));
        let (chunk, slot) = place_of(id);
        Arc::make_mut(&mut self.chunks[chunk]).set(slot, parts);
    }

    /// Changes the first bytes of a record.
    #[inline]
    pub fn overwrite(&mut self, id: Id, prefix: &[u8]) {
        let (chunk, slot) = place_of(id);
        Arc::make_mut(&mut self.chunks[chunk]).overwrite(slot, prefix);
    }

    /// Removes a record. The last one takes over its id.
    pub fn swap_remove(&mut self, id: Id) {
        self.outside_bytes -= Chunk::outside_bytes(self.get(id).len());
        self.len -= 1;
        let (last_chunk, last_slot) = place_of(self.len);
        let last = Arc::make_mut(&mut self.chunks[last_chunk]).pop();
        if id != self.len {
            let (chunk, slot) = place_of(id);
            Arc::make_mut(&mut self.chunks[chunk]).set_moved(slot, last);
        }
        if last_slot == 0 {
            self.chunks.pop();
            if self.chunks.len() < self.chunks.capacity() / 4 {
                self.chunks.shrink_to(self.chunks.len() * 2);
            }
        }
    }
}
