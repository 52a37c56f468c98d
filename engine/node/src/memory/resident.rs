//! Keeping the memory that the process holds near what its data needs, since a container is killed on the former.
//!
//! Deleted values leave holes that values of another size cannot use. Background work closes them. When that falls
//! behind near `maxmemory`, the writers pay: each turn works for a time that grows with their input and with the excess.

use redoubt_keyspace::{Keyspace, Relocation};

use crate::{Heap, Host};

/// Waste is tolerated up to this fraction of the memory in use, and up to this many bytes in any case.
const SLACK_FRACTION: usize = 16;
const MIN_SLACK_BYTES: usize = 2 << 20;
/// The least input between two looks at the allocator, each of which takes tens of microseconds.
const MIN_LOOK_BYTES: usize = 256 << 10;
/// The work for each byte of input when the excess is as large again as the slack, and the most in one turn.
const NANOS_PER_BYTE: f64 = 32.0;
const MAX_PRESSED_NANOS: u64 = 20_000_000;
/// The most freed memory that waits for the allocator's own timer near the limit. Giving it back pauses the loop.
const MAX_UNPURGED_BYTES: usize = 16 << 20;

#[derive(Default)]
pub struct Resident {
    relocation: Option<Relocation>,
    /// The allocator's holes that the last relocation could not close.
    stubborn_bytes: usize,
    /// How much input there had been at the last look, and after how much more the next is due.
    looked_at: u64,
    next_look_bytes: usize,
    /// The heap's size and the keyspace's count of changes, when the background work last looked.
    seen: (usize, u64),
}

fn slack(bytes: usize) -> usize {
    (bytes / SLACK_FRACTION).max(MIN_SLACK_BYTES)
}

impl Resident {
    pub fn is_relocating(&self) -> bool {
        self.relocation.is_some()
    }

    /// The background work, until [`Host::nanos`] reaches `deadline`. Says whether none is left.
    pub fn tidy(&mut self, keyspace: &mut Keyspace, host: &mut dyn Host, deadline: u64) -> bool {
        let now = (host.allocated_bytes(), keyspace.changes());
        if !self.is_relocating() && std::mem::replace(&mut self.seen, now) != now {
            self.consider(host.heap());
        }
        self.work(keyspace, host, deadline)
    }

    /// The writers' share. `input_bytes` counts all that has been received or loaded.
    #[inline]
    pub fn press(&mut self, keyspace: &mut Keyspace, host: &mut dyn Host, maxmemory: usize, input_bytes: u64) {
        // The count starts again with each load, and at CONFIG RESETSTAT.
        let fresh_bytes = input_bytes.checked_sub(self.looked_at).unwrap_or(self.next_look_bytes as u64) as usize;
        if maxmemory > 0 && fresh_bytes >= self.next_look_bytes {
            self.looked_at = input_bytes;
            self.next_look_bytes = self.look(keyspace, host, maxmemory, fresh_bytes).max(MIN_LOOK_BYTES);
        }
    }

    /// Returns how much input may come before the next look.
    fn look(&mut self, keyspace: &mut Keyspace, host: &mut dyn Host, maxmemory: usize, fresh_bytes: usize) -> usize {
        let heap = host.heap();
        let needed = maxmemory.max(heap.allocated_bytes.saturating_sub(keyspace.spare_bytes()));
        let (held, ceiling) = (heap.active_bytes + heap.unpurged_bytes, needed + slack(needed));
        if held <= ceiling {
            return (ceiling - held) / 4;
        }
        self.consider(heap);
        let nanos = fresh_bytes as f64 * NANOS_PER_BYTE * (held - ceiling) as f64 / slack(needed) as f64;
        let deadline = host.nanos() + (nanos as u64).min(MAX_PRESSED_NANOS);
        let is_done = self.work(keyspace, host, deadline);
        if host.heap().unpurged_bytes > (slack(needed) / 4).min(MAX_UNPURGED_BYTES) {
            host.purge_memory();
        }
        if is_done { (slack(needed) / 8).min(MAX_UNPURGED_BYTES) } else { 0 }
    }

    /// Starts a relocation if it would gain enough.
    fn consider(&mut self, heap: Heap) {
        self.stubborn_bytes = self.stubborn_bytes.min(heap.hole_bytes());
        if heap.hole_bytes() - self.stubborn_bytes > slack(heap.allocated_bytes) {
            self.relocation.get_or_insert_default();
        }
    }

    /// Takes at least one step.
    fn work(&mut self, keyspace: &mut Keyspace, host: &mut dyn Host, deadline: u64) -> bool {
        let mut is_tidy = keyspace.tidy();
        while !is_tidy && host.nanos() < deadline {
            is_tidy = keyspace.tidy();
        }
        let Some(at) = &mut self.relocation else { return is_tidy };
        host.fill_lowest_holes(true);
        let mut is_over = keyspace.relocate_step(at);
        while !is_over && host.nanos() < deadline {
            is_over = keyspace.relocate_step(at);
        }
        host.fill_lowest_holes(false);
        if is_over {
            // What is left may also be what writes made behind the pass, so it takes several passes to give up on it.
            let (heap, before) = (host.heap(), self.stubborn_bytes);
            (self.relocation, self.stubborn_bytes) =
                (None, heap.hole_bytes().min(before + slack(heap.allocated_bytes) / 2));
        }
        is_tidy && is_over
    }
}
