//! Mappings of their own for the blocks that grow large. The kernel resizes one by moving its pages, where the allocator
//! would copy it and hold both copies.
#![allow(unsafe_code)]

use std::{
    alloc::Layout,
    ptr::null_mut,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
};

use nix::libc::{self, MAP_ANONYMOUS, MAP_FAILED, MAP_PRIVATE, MREMAP_MAYMOVE, PROT_READ, PROT_WRITE};

/// Below this a copy is cheaper than faulting new pages in.
pub const MIN_BYTES: usize = 4 << 20;
/// A quarter of the 65,530 mappings that a process may have.
const MAX_COUNT: usize = 16_000;
/// A block starts this far into its mapping. That tells it from jemalloc's, whose large blocks start on a page.
const OFFSET: usize = 64;
const MIN_PAGE_BYTES: usize = 4096;

static COUNT: AtomicUsize = AtomicUsize::new(0);
static BYTES: AtomicUsize = AtomicUsize::new(0);

pub fn mapped_bytes() -> usize {
    BYTES.load(Relaxed)
}

#[inline]
pub fn owns(block: *mut u8, layout: Layout) -> bool {
    layout.size() >= MIN_BYTES && block.addr() % MIN_PAGE_BYTES == OFFSET
}

pub fn map(layout: Layout) -> Option<*mut u8> {
    if layout.size() < MIN_BYTES || layout.align() > OFFSET || COUNT.load(Relaxed) >= MAX_COUNT {
        return None;
    }
    let (access, kind) = (PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS);
    // SAFETY: a new anonymous mapping, at an address that the kernel picks, touches no other memory.
    let start = unsafe { libc::mmap(null_mut(), OFFSET + layout.size(), access, kind, -1, 0) };
    if start == MAP_FAILED {
        return None;
    }
    COUNT.fetch_add(1, Relaxed);
    BYTES.fetch_add(layout.size(), Relaxed);
    Some(start.cast::<u8>().wrapping_add(OFFSET))
}

/// Gives null, with the block as it was, if there is no memory.
///
/// # Safety
/// The block is one that this module [`owns`], of `size`, and `new_size` is at least [`MIN_BYTES`].
pub unsafe fn remap(block: *mut u8, size: usize, new_size: usize) -> *mut u8 {
    // SAFETY: that is the whole of the block's mapping.
    let start = unsafe { libc::mremap(block.sub(OFFSET).cast(), OFFSET + size, OFFSET + new_size, MREMAP_MAYMOVE) };
    if start == MAP_FAILED {
        return null_mut();
    }
    BYTES.fetch_add(new_size.wrapping_sub(size), Relaxed);
    start.cast::<u8>().wrapping_add(OFFSET)
}

/// # Safety
/// The block is one that this module [`owns`], of `size`, and is not used again.
pub unsafe fn unmap(block: *mut u8, size: usize) {
    // SAFETY: that is the whole of the block's mapping.
    unsafe { libc::munmap(block.sub(OFFSET).cast(), OFFSET + size) };
    COUNT.fetch_sub(1, Relaxed);
    BYTES.fetch_sub(size, Relaxed);
}
