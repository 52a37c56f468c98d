//! jemalloc, with a running count of the bytes handed out. They are counted by size class, as they take up memory.
#![allow(unsafe_code)]

use std::{
    alloc::{GlobalAlloc, Layout},
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
};

use redoubt_node::Heap;
use tikv_jemalloc_ctl::{background_thread, epoch, raw, stats};
use tikv_jemallocator::Jemalloc;

use crate::huge_pages;

/// jemalloc reads its options from this symbol. Freed pages go back to the system within two seconds, because a
/// container is killed on its resident set.
#[unsafe(export_name = "_rjem_malloc_conf")]
static OPTIONS: &u8 = &c"narenas:2,dirty_decay_ms:2000,muzzy_decay_ms:0".to_bytes_with_nul()[0];

#[global_allocator]
static ALLOCATOR: Counting = Counting;

static ALLOCATED: AtomicUsize = AtomicUsize::new(0);

struct Counting;

/// Classes step by 16 bytes up to 128, then by four steps to each doubling, but by no more than a page.
#[inline]
fn size_class(bytes: usize) -> usize {
    const PAGE_BITS: u32 = 12;
    let step_mask = (1 << (((bytes - 1) | 64).ilog2() - 2).min(PAGE_BITS)) - 1;
    if bytes <= 8 { 8 } else { ((bytes - 1) | step_mask) + 1 }
}

#[inline]
fn counted(block: *mut u8, bytes: usize) -> *mut u8 {
    if !block.is_null() {
        ALLOCATED.fetch_add(bytes, Relaxed);
    }
    block
}

// SAFETY: every call goes to jemalloc for a block of the same size, and gives back what jemalloc gave.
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
        // SAFETY: the caller keeps this same method's contract.
        counted(
            unsafe { Jemalloc.realloc(huge_pages::release(block, layout), layout, new_size) },
            size_class(new_size).wrapping_sub(size_class(layout.size())),
        )
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        ALLOCATED.fetch_sub(size_class(layout.size()), Relaxed);
        // SAFETY: the caller keeps this same method's contract.
        unsafe { Jemalloc.dealloc(huge_pages::release(block, layout), layout) }
    }
}

#[inline]
pub fn allocated_bytes() -> usize {
    ALLOCATED.load(Relaxed)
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
    Heap {
        allocated_bytes: stats::allocated::read().unwrap_or(0),
        active_bytes: stats::active::read().unwrap_or(0),
        unpurged_bytes: count(b"stats.arenas.4096.pdirty\0") * count(b"arenas.page\0"),
        resident_bytes: stats::resident::read().unwrap_or(0),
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
}
