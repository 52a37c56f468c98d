//! Requests that found no room, and wait for others to give some back before they try again.

use std::collections::BTreeMap;

use redoubt_base::Millis;

use crate::prelude::*;

/// The least time between two tries, and its least multiple of the time that a try takes.
const RETRY_MILLIS: Millis = 10;
const REST_FACTOR: u64 = 8;
/// How long a request waits for other clients. For a snapshot it waits as long as that takes.
const PATIENCE_MILLIS: Millis = 5000;
/// A client that holds this much, and has sent and taken nothing for this long, gives way to one that needs the room.
const MIN_STALLED_BYTES: usize = 256 * 1024;
const STALLED_MILLIS: Millis = 2000;
/// A request that has been woken has failed again by this time, if it does.
const TRY_MILLIS: Millis = 500;

struct RoomWait {
    /// Both on the steady clock.
    since: Millis,
    next_try: Millis,
    is_woken: bool,
}

/// By client id.
#[derive(Default)]
pub struct RoomWaits(BTreeMap<u64, RoomWait>);

impl RoomWaits {
    pub fn deadline(&self) -> Option<Millis> {
        self.0.values().filter(|wait| !wait.is_woken).map(|wait| wait.next_try).min()
    }

    #[inline]
    pub fn wake_due(&mut self, sessions: &mut Sessions, now: Millis) {
        for (id, wait) in self.0.iter_mut().filter(|(_, wait)| !wait.is_woken && wait.next_try <= now) {
            wait.is_woken = true;
            if let Some(slot) = sessions.by_id(*id) {
                sessions[slot].state.remove(State::POSTPONED);
                sessions.wake(slot);
            }
        }
    }

    pub fn forget_ended(&mut self, now: Millis) {
        self.0.retain(|_, wait| !wait.is_woken || now - wait.next_try < TRY_MILLIS);
    }
}

impl Node {
    /// Postpones a client whose request failed with `error` after `nanos`, if waiting may get it the room that it
    /// lacked. Says whether it did.
    #[cold]
    pub(crate) fn wait_for_room(&mut self, host: &dyn Host, slot: Slot, error: &Error, nanos: u64) -> bool {
        let Some(lacking) = error.lacking_bytes().filter(|_| !self.is_occupied()) else { return false };
        let (account, now, session) = (self.account(host), self.clock.steady_millis(), &self.sessions[slot]);
        let id = session.id;
        let since = self.memory.waits.0.remove(&id).map_or(now, |wait| wait.since);
        // A write may have lacked room only to copy a value that a snapshot is about to let go of.
        let is_write = session.last_command.is_some_and(|command| command.has(WRITE));
        let shared = if is_write && self.keyspace.has_readers() { account.data } else { 0 };
        let draining = self.draining_bytes(&account) + shared;
        let of_others = account.clients.saturating_sub(session.held.own_bytes);
        if lacking > draining {
            if lacking > draining + of_others || now - since >= PATIENCE_MILLIS {
                return false;
            }
            self.take_room_from_others(slot, lacking - draining);
        }
        let rest = RETRY_MILLIS.max((nanos * REST_FACTOR / 1_000_000) as Millis);
        self.memory.waits.0.insert(id, RoomWait { since, next_try: now + rest, is_woken: false });
        self.sessions[slot].state.insert(State::POSTPONED | State::THROTTLED);
        true
    }

    fn take_room_from_others(&mut self, asker: Slot, bytes: usize) {
        self.sessions.release_spare_room();
        let now = self.clock.steady_millis();
        let is_stalled = |session: &&Session| {
            session.slot != asker
                && !session.is(State::TRUSTED | State::POSTPONED)
                && session.memory_bytes() >= MIN_STALLED_BYTES
                && now - session.last_progress >= STALLED_MILLIS
        };
        let mut stalled: Vec<_> =
            self.sessions.iter().filter(is_stalled).map(|it| (it.memory_bytes(), it.slot)).collect();
        stalled.sort_unstable();
        let mut taken = 0;
        while taken < bytes
            && let Some((held, slot)) = stalled.pop()
        {
            self.sessions.close_for_room(slot);
            taken += held;
        }
        if taken < bytes {
            self.tracking.shed(&mut self.sessions);
        }
    }
}
