//! The blocks that ask for a huge page. Lookups are bound by misses in the TLB, and with no fork there is no copying of
//! huge pages to fear.
//!
//! The first touch of one takes milliseconds on a virtual machine. So while blocks are in demand, a thread keeps one
//! ready that it has touched.
#![allow(unsafe_code)]

use std::{
    alloc::{GlobalAlloc, Layout},
    ptr::null_mut,
    sync::{
        OnceLock,
        atomic::{
            AtomicPtr,
            Ordering::{AcqRel, Acquire, Release},
        },
    },
    thread::{self, Thread},
    time::{Duration, Instant},
};

use nix::libc::{self, c_int};
use redoubt_base::HUGE_BLOCK_BYTES;
use tikv_jemallocator::Jemalloc;

/// The heap past which blocks no longer ask. Each can cost a process two of its 65,530 mappings.
pub const MAX_BYTES: usize = 32 << 30;
/// The heap from which one is kept ready, so that it adds at most a sixteenth.
const MIN_READY_BYTES: usize = 16 * HUGE_BLOCK_BYTES;
/// How long a block is kept ready.
const READY_TIME: Duration = Duration::from_secs(1);
const BLOCK: Layout = match Layout::from_size_align(HUGE_BLOCK_BYTES, HUGE_BLOCK_BYTES) {
    Ok(layout) => layout,
    Err(_) => panic!("the size of a block is a power of two"),
};

/// Null, or a block that belongs to whoever swaps it out.
static READY: AtomicPtr<u8> = AtomicPtr::new(null_mut());
static PREPARER: OnceLock<Thread> = OnceLock::new();

#[inline]
pub fn is_block(layout: Layout) -> bool {
    layout.size() == BLOCK.size() && layout.align() <= BLOCK.align()
}

/// A block of jemalloc's, or null.
#[cold]
pub fn allocate(heap_bytes: usize) -> *mut u8 {
    let ready = READY.swap(null_mut(), AcqRel);
    let block = if ready.is_null() { fresh() } else { ready };
    PREPARER.get().filter(|_| heap_bytes >= MIN_READY_BYTES).inspect(|preparer| preparer.unpark());
    block
}

/// Call it before any allocation is freed or resized, or the system would fill in the holes among what comes there next.
#[inline]
pub fn release(block: *mut u8, layout: Layout) -> *mut u8 {
    if is_block(layout) && block.addr().is_multiple_of(BLOCK.align()) {
        // SAFETY: this advice does not change any contents.
        unsafe { advise(block, libc::MADV_NOHUGEPAGE) };
    }
    block
}

/// Without the thread, each block is first touched by its user.
pub fn start_preparing() {
    match thread::Builder::new().name("pages".into()).spawn(prepare) {
        Ok(preparer) => _ = PREPARER.set(preparer.thread().clone()),
        Err(error) => tracing::debug!("Cannot start the thread that prepares huge pages: {error}"),
    }
}

fn prepare() {
    crate::process::defer_to_other_threads();
    loop {
        thread::park();
        while make_ready() && is_taken_in_time() {}
    }
}

/// Says whether there was memory for one.
fn make_ready() -> bool {
    let block = fresh();
    if !block.is_null() {
        // SAFETY: the block is this thread's until it is stored.
        unsafe { block.write_volatile(0) };
        READY.store(block, Release);
    }
    !block.is_null()
}

/// Waits for the ready block to be taken, and gives it back to the system if it is not.
fn is_taken_in_time() -> bool {
    let since = Instant::now();
    while !READY.load(Acquire).is_null()
        && let Some(left) = READY_TIME.checked_sub(since.elapsed())
    {
        thread::park_timeout(left);
    }
    let unwanted = READY.swap(null_mut(), AcqRel);
    if !unwanted.is_null() {
        // SAFETY: the block is this thread's again, and its contents are of no use.
        unsafe {
            advise(unwanted, libc::MADV_DONTNEED);
            Jemalloc.dealloc(release(unwanted, BLOCK), BLOCK);
        }
    }
    unwanted.is_null()
}

fn fresh() -> *mut u8 {
    // SAFETY: the layout is not empty, and this advice does not change any contents.
    unsafe {
        let block = Jemalloc.alloc(BLOCK);
        if !block.is_null() {
            advise(block, libc::MADV_HUGEPAGE);
        }
        block
    }
}

/// # Safety
/// Advice that changes contents needs a block that nobody uses.
unsafe fn advise(block: *mut u8, advice: c_int) {
    // SAFETY: the caller vouches for the advice.
    unsafe { libc::madvise(block.cast(), BLOCK.size(), advice) };
}

#[cfg(test)]
mod tests {
    use redoubt_harness::wait_until;

    use super::*;

    #[test]
    fn a_block_is_ready_only_while_blocks_are_in_demand() {
        let mut blocks = Vec::new();
        start_preparing();
        wait_until("the ready block is handed out", || {
            let ready = READY.load(Acquire);
            blocks.truncate(MIN_READY_BYTES / HUGE_BLOCK_BYTES);
            blocks.insert(0, Vec::<u8>::with_capacity(HUGE_BLOCK_BYTES));
            blocks[0].as_ptr() == ready
        });
        blocks[0].resize(HUGE_BLOCK_BYTES, 7);
        wait_until("another is ready", || {
            let is_ready = !READY.load(Acquire).is_null();
            blocks.extend((!is_ready).then(|| Vec::with_capacity(HUGE_BLOCK_BYTES)));
            is_ready
        });
        wait_until("that is given back", || READY.load(Acquire).is_null());
        assert!(blocks[0].iter().all(|byte| *byte == 7));
    }
}
