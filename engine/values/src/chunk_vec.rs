//! A vector that grows and shrinks a chunk at a time, so that no push or pop copies more than one chunk.

use std::ops::{Index, IndexMut};

/// `CHUNK` is a count of items, best a power of two. The first chunk starts small.
#[derive(Clone)]
pub struct ChunkVec<T, const CHUNK: usize> {
    chunks: Vec<Vec<T>>,
    len: usize,
}

impl<T, const CHUNK: usize> Default for ChunkVec<T, CHUNK> {
    fn default() -> Self {
        Self { chunks: Vec::new(), len: 0 }
    }
}

impl<T, const CHUNK: usize> ChunkVec<T, CHUNK> {
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn push(&mut self, item: T) {
        let chunk = self.len / CHUNK;
        if chunk == self.chunks.len() {
            self.chunks.push(Vec::with_capacity(if chunk == 0 { 1 } else { CHUNK }));
        }
        self.chunks[chunk].push(item);
        self.len += 1;
    }

    pub fn pop(&mut self) -> Option<T> {
        self.len = self.len.checked_sub(1)?;
        let chunk = self.len / CHUNK;
        let item = self.chunks[chunk].pop();
        // The chunk in use stays even when empty, so that hovering at a boundary does not allocate.
        self.chunks.truncate(chunk + 1);
        if chunk == 0 && self.len < self.chunks[0].capacity() / 4 {
            self.chunks[0].shrink_to(self.len * 2);
        }
        item
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.chunks.iter().flatten()
    }

    /// The bytes allocated for items, without what the items own.
    pub fn allocated_bytes(&self) -> usize {
        let items = self.chunks.first().map_or(0, |first| first.capacity() + (self.chunks.len() - 1) * CHUNK);
        items * size_of::<T>() + self.chunks.capacity() * size_of::<Vec<T>>()
    }
}

impl<T, const CHUNK: usize> Index<usize> for ChunkVec<T, CHUNK> {
    type Output = T;

    #[inline]
    fn index(&self, index: usize) -> &T {
        &self.chunks[index / CHUNK][index % CHUNK]
    }
}

impl<T, const CHUNK: usize> IndexMut<usize> for ChunkVec<T, CHUNK> {
    #[inline]
    fn index_mut(&mut self, index: usize) -> &mut T {
        &mut self.chunks[index / CHUNK][index % CHUNK]
    }
}
