//! jemalloc, with a running count of the bytes handed out. They are counted by size class, as they take up memory.
#![allow(unsafe_code)]

use std::{
    alloc::{GlobalAlloc, Layout},
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
};

use redoubt_base::block_bytes;
use redoubt_node::Heap;
use tikv_jemalloc_ctl::{background_thread, epoch, raw, stats};
use tikv_jemallocator::Jemalloc;

use crate::{huge_pages, mappings};

/// jemalloc reads its options from this symbol. Freed pages go back to the system within two seconds, because a
/// container is killed on its resident set.
#[unsafe(export_name = "_rjem_malloc_conf")]
static OPTIONS: &u8 = &c"narenas:2,dirty_decay_ms:2000,muzzy_decay_ms:0".to_bytes_with_nul()[0];

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// All that has ever been allocated, and freed.
static TAKEN: AtomicUsize = AtomicUsize::new(0);
static FREED: AtomicUsize = AtomicUsize::new(0);

/// Up to this size jemalloc's classes are the same whatever the size of its pages.
const MAX_PAGELESS_BYTES: usize = 16 * 1024;

struct Counting;

#[inline]
fn size_class(bytes: usize) -> usize {
    if bytes <= MAX_PAGELESS_BYTES {
        return block_bytes(bytes);
    }
    // SAFETY: it only computes a size, for a request that is not empty.
    unsafe { tikv_jemalloc_sys::nallocx(bytes, 0) }
}

#[inline]
fn counted(block: *mut u8, bytes: usize) -> *mut u8 {
    if !block.is_null() {
        TAKEN.fetch_add(bytes, Relaxed);
    }
    block
}

// SAFETY: every block comes from jemalloc or from `mappings`, and goes back to the one that it came from.
unsafe impl GlobalAlloc for Counting {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let block = if huge_pages::is_block(layout) && allocated_bytes() < huge_pages::MAX_BYTES {
            huge_pages::allocate(allocated_bytes())
        } else {
            // SAFETY: the caller keeps this same method's contract.
            unsafe { Jemalloc.alloc(layout) }
        };
        counted(block, size_class(layout.size()))
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller keeps this same method's contract.
        counted(unsafe { Jemalloc.alloc_zeroed(layout) }, size_class(layout.size()))
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: the caller keeps this same method's contract, which is also that of `resize_large`.
        let moved = unsafe {
            match layout.size().max(new_size) {
                ..mappings::MIN_BYTES => Jemalloc.realloc(huge_pages::release(block, layout), layout, new_size),
                _ => resize_large(block, layout, new_size),
            }
        };
        if !moved.is_null() {
            TAKEN.fetch_add(size_class(new_size), Relaxed);
            FREED.fetch_add(size_class(layout.size()), Relaxed);
        }
        moved
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        FREED.fetch_add(size_class(layout.size()), Relaxed);
        // SAFETY: the caller keeps this same method's contract, which is also that of `free`.
        unsafe { free(block, layout) }
    }
}

/// # Safety
/// As for [`GlobalAlloc::dealloc`].
#[inline]
unsafe fn free(block: *mut u8, layout: Layout) {
    // SAFETY: the block goes back to where it came from, with the size that it has.
    unsafe {
        if mappings::owns(block, layout) {
            mappings::unmap(block, layout.size());
        } else {
            Jemalloc.dealloc(huge_pages::release(block, layout), layout);
        }
    }
}

/// A block moves to a mapping when it grows large, and back when it shrinks.
///
/// # Safety
/// As for [`GlobalAlloc::realloc`].
#[cold]
unsafe fn resize_large(block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
    // SAFETY: each call is given a block of its own kind and that block's size. A copy fits both blocks.
    unsafe {
        let new_layout = Layout::from_size_align_unchecked(new_size, layout.align());
        let moved = match (mappings::owns(block, layout), new_size >= mappings::MIN_BYTES) {
            (true, true) => return mappings::remap(block, layout.size(), new_size),
            (true, false) => Jemalloc.alloc(new_layout),
            (false, _) => match (new_size > layout.size()).then(|| mappings::map(new_layout)).flatten() {
                Some(mapped) => mapped,
                None => return Jemalloc.realloc(huge_pages::release(block, layout), layout, new_size),
            },
        };
        if !moved.is_null() {
            moved.copy_from_nonoverlapping(block, layout.size().min(new_size));
            free(block, layout);
        }
        moved
    }
}

#[inline]
pub fn allocated_bytes() -> usize {
    let freed = FREED.load(Relaxed);
    taken_bytes().saturating_sub(freed)
}

/// All that has ever been allocated. The resident set cannot have grown by more than this has.
#[inline]
pub fn taken_bytes() -> usize {
    TAKEN.load(Relaxed)
}

/// Without this, an idle server would keep the pages that it freed last.
pub fn start_background_purging() {
    if let Err(error) = background_thread::write(true) {
        tracing::debug!("The allocator has no background thread: {error}");
    }
}

/// Gives every unused page back now.
pub fn purge() {
    // SAFETY: the name ends in a zero byte, and a purge takes and gives no value. Arena 4096 stands for all.
    unsafe {
        tikv_jemalloc_sys::mallctl(
            c"arena.4096.purge".as_ptr(),
            std::ptr::null_mut(),
            std::ptr::null_mut(),
            std::ptr::null_mut(),
            0,
        )
    };
}

pub fn name() -> String {
    let version = tikv_jemalloc_ctl::version::read().unwrap_or_default();
    format!("jemalloc-{}", version.split('-').next().unwrap_or_default())
}

pub fn heap() -> Heap {
    let _ = epoch::advance();
    // SAFETY: both names that it is given are those of a `size_t`.
    let count = |name: &[u8]| unsafe { raw::read::<usize>(name) }.unwrap_or(0);
    let mapped_bytes = mappings::mapped_bytes();
    Heap {
        allocated_bytes: stats::allocated::read().unwrap_or(0) + mapped_bytes,
        active_bytes: stats::active::read().unwrap_or(0) + mapped_bytes,
        unpurged_bytes: count(b"stats.arenas.4096.pdirty\0") * count(b"arenas.page\0"),
        resident_bytes: stats::resident::read().unwrap_or(0) + mapped_bytes,
    }
}

/// Without its cache of blocks freed last, this thread allocates from the oldest page that has room.
pub fn use_thread_cache(is_on: bool) {
    // SAFETY: the name is that of a `bool`.
    let _ = unsafe { raw::write(b"thread.tcache.enabled\0", is_on) };
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn size_classes_are_jemallocs() {
        for bytes in (1..5000).chain((5000..3_000_000).step_by(997)) {
            // SAFETY: it only computes a size, for a request that is not empty.
            assert_eq!(size_class(bytes), unsafe { tikv_jemalloc_sys::nallocx(bytes, 0) }, "{bytes}");
        }
    }

    #[test]
    fn a_vector_keeps_its_contents_on_the_way_into_a_mapping_and_back() {
        let is_mapped = |numbers: &Vec<u64>| {
            mappings::owns(numbers.as_ptr().cast_mut().cast(), Layout::array::<u64>(numbers.capacity()).unwrap())
        };
        let mut numbers = Vec::new();
        (0..3_000_000).for_each(|number| numbers.push(number));
        assert!(is_mapped(&numbers));
        for (len, stays_mapped) in [(1_000_000, true), (1000, false)] {
            numbers.truncate(len);
            numbers.shrink_to_fit();
            assert_eq!(is_mapped(&numbers), stays_mapped);
            assert!(numbers.iter().copied().eq(0..len as u64));
        }
        assert!(!is_mapped(&Vec::with_capacity(3_000_000)));
    }
}
