//! Lua's allocator: counts every byte and enforces the memory limit.

use std::{
    alloc::{self, Layout},
    cell::Cell,
    ffi::c_void,
    ptr,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use redoubt_base::Room;

use super::{Throw, state::Shared};

/// Lua's widest values are doubles and pointers.
const ALIGNMENT: usize = 8;
/// How much may be allocated between two questions to the process about its room. Each run starts with as much.
const CREDIT_BYTES: usize = 256 * 1024;

/// Whether the code that is allocating can survive a refusal.
#[derive(Clone, Copy, PartialEq)]
pub enum Policy {
    /// Rust is the caller: a refusal would jump over its frames. The collector does not run by itself either.
    Grant,
    /// C is the caller.
    Limit,
    /// The next allocation is made only to raise a memory error.
    Refuse,
}

/// The bytes that count against one interpreter's memory limit. It can be read while the interpreter runs.
#[derive(Clone, Default)]
pub struct MemoryGauge(Arc<AtomicUsize>);

impl MemoryGauge {
    #[inline]
    pub fn bytes(&self) -> usize {
        self.0.load(Relaxed)
    }
}

pub struct Heap {
    /// Only the thread that has the interpreter writes to it.
    pub gauge: MemoryGauge,
    pub limit: Cell<usize>,
    /// The process's room, which bounds Lua too; what it last had left; and how much of that has been granted.
    pub process_room: Cell<Room>,
    process_left: Cell<usize>,
    credit: Cell<usize>,
    pub policy: Cell<Policy>,
    /// The most that was in use since the current run began.
    pub peak: Cell<usize>,
    /// Whether the current run has been refused memory.
    pub has_refused: Cell<bool>,
    /// What the last full collection left. A refusal makes it zero, so that the next comes soon.
    live: Cell<usize>,
}

impl Heap {
    pub fn new(limit: usize) -> Self {
        Self {
            gauge: MemoryGauge::default(),
            limit: Cell::new(limit),
            process_room: Cell::default(),
            process_left: Cell::new(usize::MAX),
            credit: Cell::new(CREDIT_BYTES),
            policy: Cell::new(Policy::Grant),
            peak: Cell::new(0),
            has_refused: Cell::new(false),
            live: Cell::new(0),
        }
    }

    #[inline]
    pub fn used(&self) -> usize {
        self.gauge.bytes()
    }

    /// Counts `new` bytes in place of `old`.
    #[inline]
    pub fn resize(&self, old: usize, new: usize) {
        let used = self.used() - old + new;
        self.gauge.0.store(used, Relaxed);
        self.peak.set(self.peak.get().max(used));
        self.credit.set(self.credit.get().saturating_sub(new.saturating_sub(old)));
    }

    /// Lets a small script run on a server that is nearly out of room, as a small command would.
    pub fn renew_credit(&self) {
        let is_overdrawn = self.process_room.get().deficit() > Room::MARGIN_BYTES;
        self.credit.set(if is_overdrawn { 0 } else { CREDIT_BYTES });
        self.process_left.set(usize::MAX);
    }

    #[cold]
    fn ask_process(&self, bytes: usize) -> bool {
        let wanted = bytes.saturating_add(CREDIT_BYTES);
        // The collector needs an exact figure from when the heap's garbage could fill the room.
        let left = self.process_room.get().left(wanted.max(self.used()));
        self.process_left.set(left);
        self.credit.set(left.min(wanted));
        bytes <= left
    }

    #[inline]
    pub fn room(&self) -> usize {
        self.limit.get().saturating_sub(self.used())
    }

    /// Like [`Self::room`], but no more than the process had left when it was last asked.
    #[inline]
    pub fn room_for_garbage(&self) -> usize {
        self.room().min(self.process_left.get())
    }

    #[inline]
    pub fn has_room(&self, bytes: usize) -> bool {
        self.used().saturating_add(bytes) <= self.limit.get() && (bytes <= self.credit.get() || self.ask_process(bytes))
    }

    #[inline]
    pub fn reserve(&self, bytes: usize) -> Result<(), Throw> {
        if self.has_room(bytes) {
            return Ok(());
        }
        self.has_refused.set(true);
        self.live.set(0);
        Err(Throw::Memory)
    }

    /// Whether half of the room that the last full collection left is gone. The heap must also have grown by a
    /// sixteenth, or a script at its limit would do nothing but collect.
    #[inline]
    pub fn is_tight(&self) -> bool {
        let live = self.live.get();
        let growth = self.used().saturating_sub(live);
        growth > self.room_for_garbage() && growth > live / 16
    }

    pub fn note_collection(&self) {
        self.live.set(self.used());
        self.ask_process(0);
    }

    fn grants(&self, bytes: usize) -> bool {
        match self.policy.get() {
            Policy::Grant => true,
            Policy::Limit => self.reserve(bytes).is_ok(),
            Policy::Refuse => {
                self.policy.set(Policy::Limit);
                false
            }
        }
    }
}

#[inline]
fn footprint(bytes: usize) -> usize {
    // Most of Lua's blocks are small, and this is quicker for them.
    if bytes <= 128 { bytes.next_multiple_of(16) } else { redoubt_base::block_bytes(bytes.min(isize::MAX as usize)) }
}

/// # Safety
/// `shared` points to a live [`Shared`], and `block` is null or came from here with size `old`.
pub unsafe extern "C" fn reallocate(shared: *mut c_void, block: *mut c_void, old: usize, new: usize) -> *mut c_void {
    // Lua often frees the empty part of a table.
    if block.is_null() && new == 0 {
        return ptr::null_mut();
    }
    // SAFETY: the caller's contract.
    let (heap, old_layout) =
        unsafe { (&(*shared.cast::<Shared>()).heap, Layout::from_size_align_unchecked(old, ALIGNMENT)) };
    if new == 0 {
        heap.gauge.0.store(heap.used() - footprint(old), Relaxed);
        // SAFETY: `block` was allocated with `old_layout`.
        unsafe { alloc::dealloc(block.cast(), old_layout) };
        return ptr::null_mut();
    }
    let Ok(new_layout) = Layout::from_size_align(new, ALIGNMENT) else { return ptr::null_mut() };
    let new_footprint = footprint(new);
    // A block that grows may move, and the old one lives until it has been copied.
    if new > old && !heap.grants(new_footprint) {
        return ptr::null_mut();
    }
    let moved = if block.is_null() {
        heap.resize(0, new_footprint);
        // SAFETY: the size is not zero.
        unsafe { alloc::alloc(new_layout) }
    } else {
        heap.resize(footprint(old), new_footprint);
        // SAFETY: `block` was allocated with `old_layout`, and the new size is valid and not zero.
        unsafe { alloc::realloc(block.cast(), old_layout, new) }
    };
    if moved.is_null() {
        alloc::handle_alloc_error(new_layout);
    }
    moved.cast()
}
