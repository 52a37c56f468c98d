//! A vector that grows and shrinks a chunk at a time, so that no push or pop copies more than one chunk.

use std::ops::{Index, IndexMut};

use redoubt_base::HUGE_BLOCK_BYTES;

/// `CHUNK` is a count of items, best a power of two. The first chunk starts small. The items from `HUGE_FROM` on lie in
/// blocks that ask for huge pages, which spare a lookup at random most of its walk through the page tables.
#[derive(Clone)]
pub struct ChunkVec<T, const CHUNK: usize, const HUGE_FROM: usize = { usize::MAX }> {
    chunks: Vec<Vec<T>>,
    len: usize,
}

impl<T, const CHUNK: usize, const HUGE_FROM: usize> Default for ChunkVec<T, CHUNK, HUGE_FROM> {
    fn default() -> Self {
        Self { chunks: Vec::new(), len: 0 }
    }
}

impl<T, const CHUNK: usize, const HUGE_FROM: usize> ChunkVec<T, CHUNK, HUGE_FROM> {
    const HUGE_CHUNK: usize = HUGE_BLOCK_BYTES / size_of::<T>();

    /// An item's chunk, and its place in that.
    #[inline(always)]
    fn locate(index: usize) -> (usize, usize) {
        const { assert!(HUGE_FROM == usize::MAX || HUGE_FROM.is_multiple_of(CHUNK)) };
        let small = (index / CHUNK, index % CHUNK);
        if HUGE_FROM == usize::MAX {
            return small;
        }
        let beyond = index.wrapping_sub(HUGE_FROM);
        let huge = (HUGE_FROM / CHUNK + beyond / Self::HUGE_CHUNK, beyond % Self::HUGE_CHUNK);
        std::hint::select_unpredictable(index < HUGE_FROM, small, huge)
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn push(&mut self, item: T) {
        let (chunk, _) = Self::locate(self.len);
        if chunk == self.chunks.len() {
            let capacity = if self.len < HUGE_FROM { CHUNK } else { Self::HUGE_CHUNK };
            self.chunks.push(Vec::with_capacity(if chunk == 0 { 1 } else { capacity }));
        }
        self.chunks[chunk].push(item);
        self.len += 1;
    }

    pub fn pop(&mut self) -> Option<T> {
        self.len = self.len.checked_sub(1)?;
        let (chunk, _) = Self::locate(self.len);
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
        let small = self.chunks.len().min(HUGE_FROM / CHUNK);
        let huge_items = (self.chunks.len() - small) * Self::HUGE_CHUNK;
        let items = self.chunks.first().map_or(0, |first| first.capacity() + (small - 1) * CHUNK + huge_items);
        items * size_of::<T>() + self.chunks.capacity() * size_of::<Vec<T>>()
    }
}

impl<T, const CHUNK: usize, const HUGE_FROM: usize> Index<usize> for ChunkVec<T, CHUNK, HUGE_FROM> {
    type Output = T;

    #[inline]
    fn index(&self, index: usize) -> &T {
        let (chunk, place) = Self::locate(index);
        &self.chunks[chunk][place]
    }
}

impl<T, const CHUNK: usize, const HUGE_FROM: usize> IndexMut<usize> for ChunkVec<T, CHUNK, HUGE_FROM> {
    #[inline]
    fn index_mut(&mut self, index: usize) -> &mut T {
        let (chunk, place) = Self::locate(index);
        &mut self.chunks[chunk][place]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn items_keep_their_places_and_bytes_are_counted_across_both_sizes_of_chunk() {
        let (mut items, count) = (ChunkVec::<[usize; 512], 4, 12>::default(), 1200);
        let check_bytes = |items: &ChunkVec<_, _, _>| {
            let held: usize = items.chunks.iter().map(|chunk| chunk.capacity() * 4096).sum();
            assert_eq!(items.allocated_bytes(), held + items.chunks.capacity() * size_of::<Vec<u8>>());
        };
        for number in 0..count {
            items.push([number; 512]);
            check_bytes(&items);
        }
        assert_eq!(items.chunks.len(), 3 + 3);
        assert!((0..count).all(|number| items[number][0] == number));
        for number in (0..count).rev() {
            assert_eq!(items.pop().map(|item| item[0]), Some(number));
            check_bytes(&items);
        }
    }
}
