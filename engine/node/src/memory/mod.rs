//! Staying within `maxmemory`, and within the memory that the container or the machine has.
//!
//! [`account`] gives every byte an owner, and [`pressure`] decides which owner pays when there are too many. `docs/memory.md`
//! describes both for users.

mod account;
mod frees;
mod pressure;
mod requests;
mod resident;
mod waits;

pub use account::Account;
pub use pressure::MIN_AWAITED_BYTES;
use redoubt_base::{Millis, Room};
use redoubt_keyspace::Keyspace;
pub use requests::{LARGE_REQUEST_BYTES, RequestSize, keeps_long_args};
pub use waits::STALLED_MILLIS;

use self::{
    frees::Frees,
    pressure::{Pressure, WORKING_BYTES},
    resident::Resident,
    waits::RoomWaits,
};
use crate::prelude::*;

#[derive(Default)]
pub struct Memory {
    pub room: Room,
    pub container_bytes: Option<usize>,
    pub startup_bytes: usize,
    /// Of the data: the most that there has been, and what there was at the last look.
    pub peak_bytes: usize,
    pub data_bytes: usize,
    /// The data was over its limit, with nothing left to evict, when the running request was admitted.
    pub is_exhausted: bool,
    /// Since when, on the steady clock, the data has been over its limit, and for how long it was before.
    pub over_limit_since: Option<Millis>,
    pub over_limit_millis: Millis,
    /// The request that is being admitted, if it is large.
    pub large_request: Option<RequestSize>,
    /// Whether a snapshot shared values at the end of the last turn.
    had_readers: bool,
    /// The heap when the last transaction or script that may write was admitted.
    pub heap_before_unit: usize,
    /// When a stalled client was last closed for its room, on the steady clock.
    last_closing: Millis,
    pub frees: Frees,
    pub resident: Resident,
    pressure: Pressure,
    pub waits: RoomWaits,
}

impl Memory {
    /// The heap in use, less the room in the keyspace's pages that new keys will take first.
    pub(crate) fn in_use(keyspace: &Keyspace, host: &dyn Host) -> usize {
        host.allocated_bytes().saturating_sub(keyspace.spare_bytes())
    }
}

impl Node {
    /// The work of each tick: following the container's limit, and undoing what a shortage called for once it is over.
    pub(crate) fn tick_memory(&mut self, host: &mut dyn Host) {
        let container_bytes = host.container_bytes();
        if std::mem::replace(&mut self.memory.container_bytes, container_bytes) != container_bytes {
            self.apply_config();
            self.log_memory_limits();
        }
        if self.memory.room.left(1) == 0 {
            self.sessions.release_spare_room();
        } else if self.memory.room.left(3 * WORKING_BYTES) >= 3 * WORKING_BYTES {
            self.memory.pressure.lift_cap();
        }
        self.account(host);
    }

    pub(crate) fn log_memory_limits(&self) {
        if let Some(bytes) = self.memory.container_bytes.filter(|_| self.sentinel.is_none()) {
            tracing::info!(
                "The container's memory limit is {bytes} bytes, and maxmemory is {}",
                self.config.maxmemory.bytes
            );
        }
    }

    /// When memory next needs a turn, on the steady clock.
    pub(crate) fn memory_deadline(&self) -> Option<Millis> {
        let of_pressure = self.memory.pressure.rest_millis.map(|rest| self.clock.steady_millis() + rest);
        of_pressure.into_iter().chain(self.memory.waits.deadline()).min()
    }
}
