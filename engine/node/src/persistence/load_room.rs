//! Keeping a load within the container, when the data that it replaces may still be in memory.
//!
//! A worker that lacks room for its next allocation waits until the loop has freed the old data. If that does not help,
//! the load fails, which is better than the process being killed.

use std::{
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread::{self, ThreadId},
    time::Duration,
};

use redoubt_base::{NoRoom, Room};
use redoubt_persist::rdb::RoomCheck;

use crate::{
    memory::{MIN_AWAITED_BYTES, STALLED_MILLIS},
    prelude::*,
};

/// The old data goes while this much room is left, in bytes, since a step's small allocations do not ask.
const HEADROOM_BYTES: usize = 8 << 20;
/// A load may go past the room by this fraction of the container's limit. So whatever a server held, it can load.
const OVERDRAFT_DIVISOR: usize = 32;
const POLL_INTERVAL: Duration = Duration::from_millis(5);

/// The loop holds this for as long as a load may wait for old data to go. Drop it before waiting for that load's lane.
#[derive(Default)]
pub struct OldData {
    is_in_the_way: Arc<AtomicBool>,
}

impl OldData {
    pub fn is_in_the_way(&self) -> bool {
        self.is_in_the_way.load(Relaxed)
    }
}

/// The load's side.
#[derive(Clone)]
pub struct LoadRoom {
    room: Room,
    /// None outside a container, where nothing is refused.
    overdraft_bytes: Option<usize>,
    old_data_is_in_the_way: Weak<AtomicBool>,
    loop_thread: ThreadId,
}

impl LoadRoom {
    pub fn new(host: &dyn Host, old_data: Option<&OldData>) -> Self {
        Self {
            room: host.room(),
            overdraft_bytes: host.container_bytes().map(|limit| limit / OVERDRAFT_DIVISOR),
            old_data_is_in_the_way: old_data.map_or_else(Weak::new, |old| Arc::downgrade(&old.is_in_the_way)),
            loop_thread: thread::current().id(),
        }
    }

    /// Returns once there is room for `bytes`, or no old data is left.
    pub fn wait_for(&self, bytes: usize) {
        while let Some(is_in_the_way) = self.old_data_is_in_the_way.upgrade()
            && self.room.check(bytes.saturating_add(HEADROOM_BYTES)).is_err()
        {
            is_in_the_way.store(true, Relaxed);
            // The loop runs a job itself if no thread can be started.
            if thread::current().id() == self.loop_thread {
                return;
            }
            thread::sleep(POLL_INTERVAL);
        }
    }

    pub fn into_check(self) -> RoomCheck {
        Arc::new(move |needed| {
            self.wait_for(needed);
            let Some(overdraft) = self.overdraft_bytes else { return Ok(()) };
            let left = overdraft.saturating_add_signed(self.room.0(needed));
            if left < needed { Err(NoRoom { needed, left }) } else { Ok(()) }
        })
    }
}

impl Node {
    /// Says whether the data that was flushed is all freed. If a load waits for it, stalled clients are closed.
    pub(crate) fn release_old_data(&mut self, host: &dyn Host, is_in_the_way: bool) -> bool {
        let account = self.account(host);
        let lent = self.sessions.held.borrowed_bytes;
        if is_in_the_way && lent >= MIN_AWAITED_BYTES {
            self.take_room_from_others(None, lent, STALLED_MILLIS);
        }
        !account.is_freeing_data && account.snapshots + account.frees + lent < MIN_AWAITED_BYTES
    }
}
