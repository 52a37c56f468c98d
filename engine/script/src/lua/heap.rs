//! Lua's allocator: counts every byte and enforces the memory limit.

use std::{
    alloc::{self, Layout},
    cell::Cell,
    ffi::c_void,
    ptr,
};

use super::state::Shared;

/// Lua's widest values are doubles and pointers.
const ALIGNMENT: usize = 8;

/// Whether the code that is allocating can survive a refusal.
#[derive(Clone, Copy, PartialEq)]
pub enum Policy {
    /// Rust is the caller: a refusal would jump over its frames.
    Grant,
    /// C is the caller.
    Limit,
    /// The next allocation is made only to raise a memory error.
    Refuse,
}

pub struct Heap {
    pub used: Cell<usize>,
    pub limit: Cell<usize>,
    pub policy: Cell<Policy>,
}

impl Heap {
    pub fn has_room(&self, bytes: usize) -> bool {
        self.used.get().saturating_add(bytes) <= self.limit.get()
    }

    fn grants(&self, growth: usize) -> bool {
        match self.policy.get() {
            Policy::Grant => true,
            Policy::Limit => self.has_room(growth),
            Policy::Refuse => {
                self.policy.set(Policy::Limit);
                false
            }
        }
    }
}

/// # Safety
/// `shared` points to a live [`Shared`], and `block` is null or came from here with size `old`.
pub unsafe extern "C" fn reallocate(shared: *mut c_void, block: *mut c_void, old: usize, new: usize) -> *mut c_void {
    // SAFETY: the caller's contract.
    let heap = unsafe { &(*shared.cast::<Shared>()).heap };
    if new > old && !heap.grants(new - old) {
        return ptr::null_mut();
    }
    let (Ok(old_layout), Ok(new_layout)) =
        (Layout::from_size_align(old, ALIGNMENT), Layout::from_size_align(new, ALIGNMENT))
    else {
        return ptr::null_mut();
    };
    heap.used.set(heap.used.get() - old + new);
    // SAFETY: `block` was allocated with `old_layout`, and no size of zero reaches the allocator.
    let moved = unsafe {
        match (block.is_null(), new) {
            (true, 0) => return ptr::null_mut(),
            (false, 0) => {
                alloc::dealloc(block.cast(), old_layout);
                return ptr::null_mut();
            }
            (true, _) => alloc::alloc(new_layout),
            (false, _) => alloc::realloc(block.cast(), old_layout, new),
        }
    };
    if moved.is_null() {
        alloc::handle_alloc_error(new_layout);
    }
    moved.cast()
}
