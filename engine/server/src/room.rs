//! How much more the process can allocate before its container's limit, or the machine's memory, is at risk.
//!
//! Measuring the resident set takes tens of microseconds. But it cannot grow by more than is allocated, so a measurement
//! holds until as much has been allocated as it found room for.

use std::{
    sync::{
        Mutex,
        atomic::{AtomicIsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use redoubt_node::lock;

use crate::{allocator, memory_limit, process};

/// The part of a limit that is not for the heap. The fixed part is for the program's code, its stacks and the file pages
/// of a save. The fraction is for the page tables and the AOF's unsynced pages.
const RESERVED_BYTES: usize = 8 << 20;
const RESERVED_DIVISOR: usize = 16;
/// While less than this has been allocated and freed, measuring again would tell nothing new.
const MIN_ACTIVITY_BYTES: usize = 64 * 1024;
/// Less freed memory than this is not worth giving back early.
const MIN_PURGED_BYTES: usize = 256 * 1024;
/// How old the limit may be when the node asks for it, and when room is measured.
const LIMIT_AGE: Duration = Duration::from_secs(1);
const MEASURED_LIMIT_AGE: Duration = Duration::from_millis(100);

/// What the kernel takes for a socket and for polling it, which counts against a container too.
const SOCKET_BYTES: isize = 4096;

static SOCKETS: AtomicIsize = AtomicIsize::new(0);
/// The count of [`allocator::taken_bytes`] at which the room that was measured last is used up.
static SAFE_UNTIL: AtomicIsize = AtomicIsize::new(0);
static METER: Mutex<Meter> = Mutex::new(Meter { container_bytes: None, ceiling: 0, read_at: None, activity: None });

struct Meter {
    container_bytes: Option<usize>,
    /// The most that the heap may have resident.
    ceiling: usize,
    read_at: Option<Instant>,
    /// The sum of all that had been allocated and freed at the last measurement that left nothing to give back.
    activity: Option<usize>,
}

impl Meter {
    fn read_limit(&mut self, max_age: Duration) {
        if self.read_at.is_some_and(|read_at| read_at.elapsed() < max_age) {
            return;
        }
        let machine_bytes = process::machine_bytes().unwrap_or(isize::MAX as usize / 2);
        // A group with no limit shows a vast one.
        let limit = memory_limit::of_control_group().filter(|limit| limit.bytes < machine_bytes);
        let (bytes, socket_bytes) = limit.map_or((machine_bytes, 0), |limit| (limit.bytes, limit.socket_bytes));
        let reserved = (RESERVED_BYTES + bytes / RESERVED_DIVISOR).min(bytes / 2);
        let ceiling = (bytes - reserved).saturating_sub(socket_bytes);
        if ceiling != self.ceiling {
            SAFE_UNTIL.fetch_add(ceiling as isize - self.ceiling as isize, Relaxed);
        }
        self.container_bytes = limit.map(|limit| limit.bytes);
        self.ceiling = ceiling;
        self.read_at = Some(Instant::now());
    }

    fn measure(&mut self, wanted: isize) {
        let taken = allocator::taken_bytes();
        let activity = 2 * taken - allocator::allocated_bytes().min(taken);
        if self.activity.is_some_and(|earlier| activity.abs_diff(earlier) < MIN_ACTIVITY_BYTES) {
            return;
        }
        let mut heap = allocator::heap();
        // The allocator counts pages that have not been touched yet, and the system those that it does not know of.
        let ceiling = self.ceiling as isize - SOCKETS.load(Relaxed) * SOCKET_BYTES;
        let left_beside = |resident: usize| ceiling - resident.max(process::anonymous_bytes().unwrap_or(0)) as isize;
        let mut left = left_beside(heap.resident_bytes);
        if left < wanted && heap.unpurged_bytes >= MIN_PURGED_BYTES {
            allocator::purge();
            heap = allocator::heap();
            left = left_beside(heap.resident_bytes);
        }
        self.activity = (heap.unpurged_bytes < MIN_PURGED_BYTES).then_some(activity);
        SAFE_UNTIL.store(taken as isize + left, Relaxed);
    }
}

pub fn container_bytes() -> Option<usize> {
    let mut meter = lock(&METER);
    let is_first = meter.read_at.is_none();
    meter.read_limit(LIMIT_AGE);
    if is_first {
        meter.measure(0);
    }
    meter.container_bytes
}

/// `change` is 1 for a socket that has been opened, and -1 for one that has been closed.
pub fn count_socket(change: isize) {
    SOCKETS.fetch_add(change, Relaxed);
    SAFE_UNTIL.fetch_sub(change * SOCKET_BYTES, Relaxed);
}

/// The function of the process's [`redoubt_base::Room`].
#[inline]
pub fn left(wanted: usize) -> isize {
    let wanted = isize::try_from(wanted).unwrap_or(isize::MAX);
    let known = known_left();
    if known >= wanted { known } else { measure(wanted) }
}

#[inline]
fn known_left() -> isize {
    SAFE_UNTIL.load(Relaxed) - allocator::taken_bytes() as isize
}

#[cold]
fn measure(wanted: isize) -> isize {
    let mut meter = lock(&METER);
    meter.read_limit(MEASURED_LIMIT_AGE);
    meter.measure(wanted);
    known_left()
}
