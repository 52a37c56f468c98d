//! The memory under a slab's pages.
//!
//! The first [`STARTER_PAGES`] pages are allocations of their own that grow with their cells, so that a small database
//! pays for little more than it holds. The others lie side by side in blocks of 2 MiB, which an allocator can back with
//! huge pages. A lookup treats both alike: a handle is the number of an allocation and an offset in it.

use redoubt_base::HUGE_BLOCK_BYTES;

pub const PAGE_BYTES: usize = 32 * 1024;
/// One for each class of cells.
pub const STARTER_PAGES: usize = 160;
const PAGES_PER_BLOCK: usize = HUGE_BLOCK_BYTES / PAGE_BYTES;
/// How many page numbers the handles of starter pages pass over.
const SKIPPED_PAGES: usize = STARTER_PAGES * (PAGES_PER_BLOCK - 1);
/// An allocation that is not full size yet grows by this fraction of what it serves.
const GROWTH_DIVISOR: usize = 8;

pub type Handle = u64;

/// A cell's page, and its offset there.
#[inline]
pub fn split(handle: Handle) -> (usize, usize) {
    let (block, offset) = (handle as usize / HUGE_BLOCK_BYTES, handle as usize % PAGE_BYTES);
    let in_blocks = (handle as usize / PAGE_BYTES).wrapping_sub(SKIPPED_PAGES);
    (std::hint::select_unpredictable(block < STARTER_PAGES, block, in_blocks), offset)
}

#[inline]
pub fn join(page: usize, offset: usize) -> Handle {
    let in_blocks = (page + SKIPPED_PAGES) * PAGE_BYTES;
    (std::hint::select_unpredictable(page < STARTER_PAGES, page * HUGE_BLOCK_BYTES, in_blocks) + offset) as Handle
}

#[derive(Default)]
pub struct Pages {
    /// Empty, or the starter pages and then the blocks.
    allocations: Vec<Vec<u8>>,
    allocated_bytes: usize,
}

impl Pages {
    /// The bytes from the start of a cell. They run past its end.
    #[inline]
    pub fn get(&self, handle: Handle) -> &[u8] {
        &self.allocations[handle as usize / HUGE_BLOCK_BYTES][handle as usize % HUGE_BLOCK_BYTES..]
    }

    #[inline]
    pub fn get_mut(&mut self, handle: Handle) -> &mut [u8] {
        &mut self.allocations[handle as usize / HUGE_BLOCK_BYTES][handle as usize % HUGE_BLOCK_BYTES..]
    }

    #[inline]
    pub fn allocated_bytes(&self) -> usize {
        self.allocated_bytes
    }

    pub fn starter_bytes(&self, page: usize) -> usize {
        self.allocations[page].capacity()
    }

    /// Makes the first `len` bytes of a starter page usable.
    pub fn extend_starter(&mut self, page: usize, len: usize) {
        let capacity = redoubt_base::block_bytes(len + len / GROWTH_DIVISOR).min(PAGE_BYTES);
        self.extend(page, len, capacity);
    }

    pub fn release_starter(&mut self, page: usize) {
        self.allocated_bytes -= std::mem::take(&mut self.allocations[page]).capacity();
    }

    /// Makes a page in a block usable. It must follow the last that is.
    pub fn add(&mut self, page: usize) {
        let earlier_bytes = (page - STARTER_PAGES) * PAGE_BYTES;
        let len = earlier_bytes % HUGE_BLOCK_BYTES + PAGE_BYTES;
        let capacity = (len + earlier_bytes / GROWTH_DIVISOR).next_multiple_of(PAGE_BYTES).min(HUGE_BLOCK_BYTES);
        self.extend(STARTER_PAGES + earlier_bytes / HUGE_BLOCK_BYTES, len, capacity);
    }

    /// Gives up the blocks that hold no page below `page_limit`.
    pub fn truncate(&mut self, page_limit: usize) {
        let kept = STARTER_PAGES + page_limit.saturating_sub(STARTER_PAGES).div_ceil(PAGES_PER_BLOCK);
        let unused = self.allocations.drain(kept.min(self.allocations.len())..);
        self.allocated_bytes -= unused.map(|block| block.capacity()).sum::<usize>();
        // The last block shrinks too, where it is much of a small database.
        let used_bytes = page_limit.saturating_sub(STARTER_PAGES) * PAGE_BYTES;
        let len = used_bytes % HUGE_BLOCK_BYTES;
        if len > 0 && self.allocations[kept - 1].capacity() - len > PAGE_BYTES + 2 * used_bytes / GROWTH_DIVISOR {
            self.allocations[kept - 1].truncate(len);
            self.reallocate(kept - 1, len);
        }
    }

    fn extend(&mut self, index: usize, len: usize, capacity: usize) {
        if index >= self.allocations.len() {
            self.allocations.resize_with(STARTER_PAGES.max(index + 1), Vec::new);
        }
        if self.allocations[index].capacity() < len {
            self.reallocate(index, capacity);
        }
        let bytes = &mut self.allocations[index];
        bytes.resize(bytes.len().max(len), 0);
    }

    /// It is a new allocation, since only that asks for a huge page.
    fn reallocate(&mut self, index: usize, capacity: usize) {
        let mut moved = Vec::with_capacity(capacity);
        moved.extend_from_slice(&self.allocations[index]);
        self.allocated_bytes += moved.capacity();
        self.allocated_bytes -= std::mem::replace(&mut self.allocations[index], moved).capacity();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_handle_gives_back_its_page_and_offset() {
        for page in 0..1000 {
            for offset in [0, 8, PAGE_BYTES - 8] {
                assert_eq!(split(join(page, offset)), (page, offset));
            }
        }
        assert_eq!(join(STARTER_PAGES + 1, 0), (STARTER_PAGES * HUGE_BLOCK_BYTES + PAGE_BYTES) as Handle);
    }
}
