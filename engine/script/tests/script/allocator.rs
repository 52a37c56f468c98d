//! The system's allocator, with a count for each thread of what it holds.
#![allow(unsafe_code)]

use std::{
    alloc::{GlobalAlloc, Layout, System},
    cell::Cell,
};

use redoubt_base::Room;

thread_local! {
    static CEILING: Cell<isize> = const { Cell::new(0) };
    static HELD: Cell<isize> = const { Cell::new(0) };
    static PEAK: Cell<isize> = const { Cell::new(0) };
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

struct Counting;

// SAFETY: every call goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        HELD.set(HELD.get() + layout.size() as isize);
        PEAK.set(PEAK.get().max(HELD.get()));
        // SAFETY: the caller keeps this same method's contract.
        unsafe { System.alloc(layout) }
    }

    /// It counts the worst case, in which a block that grows has to move.
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        if new_size > layout.size() {
            PEAK.set(PEAK.get().max(HELD.get() + new_size as isize));
        }
        HELD.set(HELD.get() + new_size as isize - layout.size() as isize);
        // SAFETY: the caller keeps this same method's contract.
        unsafe { System.realloc(block, layout, new_size) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        HELD.set(HELD.get() - layout.size() as isize);
        // SAFETY: the caller keeps this same method's contract.
        unsafe { System.dealloc(block, layout) }
    }
}

/// Bytes beyond those that were held before.
#[derive(Debug)]
pub struct Usage {
    pub peak: usize,
    pub left: usize,
}

pub fn measure(work: impl FnOnce()) -> Usage {
    let before = HELD.get();
    PEAK.set(before);
    work();
    Usage { peak: (PEAK.get() - before) as usize, left: (HELD.get() - before).max(0) as usize }
}

/// The room of a process that may grant `bytes` more than this thread holds now.
pub fn room_for(bytes: usize) -> Room {
    CEILING.set(HELD.get() + (bytes + Room::MARGIN_BYTES) as isize);
    Room(|_| CEILING.get() - HELD.get())
}
