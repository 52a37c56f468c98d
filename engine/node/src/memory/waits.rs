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
const MIN_STALLED_BYTES: usize = 32 * 1024;
const STALLED_MILLIS: Millis = 2000;

/// When each tries next, on the steady clock, by client id.
#[derive(Default)]
pub struct RoomWaits(BTreeMap<u64, Millis>);

impl RoomWaits {
    pub fn deadline(&self) -> Option<Millis> {
        self.0.values().copied().min()
    }

    #[inline]
    pub fn wake_due(&mut self, sessions: &mut Sessions, now: Millis) {
        if self.0.is_empty() {
            return;
        }
        for (id, _) in self.0.extract_if(.., |_, next_try| *next_try <= now) {
            if let Some(slot) = sessions.by_id(id) {
                sessions[slot].state.remove(State::POSTPONED);
                sessions.wake(slot);
            }
        }
    }
}

impl Node {
    /// Postpones a client whose request failed with `error` after `nanos`, if waiting may get it the room that it
    /// lacked. Says whether it did.
    #[cold]
    pub(crate) fn wait_for_room(&mut self, host: &dyn Host, slot: Slot, error: &Error, nanos: u64) -> bool {
        let Some(lacking) = error.lacking_bytes().filter(|_| !self.is_occupied()) else { return false };
        let (account, now, session) = (self.account(host), self.clock.steady_millis(), &self.sessions[slot]);
        let since = if session.is(State::LACKS_ROOM) { session.room_lacked_since } else { now };
        // A write may have lacked room only to copy a value that a snapshot is about to let go of.
        let is_write = session.last_command.is_some_and(|command| command.has(WRITE));
        let shared = if is_write && self.keyspace.has_readers() { account.data } else { 0 };
        let draining = self.draining_bytes(&account) + shared;
        let of_others = account.clients.saturating_sub(session.held.own_bytes);
        let may_get_room = lacking <= draining
            || lacking <= draining + of_others
                && (self.take_room_from_others(Some(slot), lacking - draining) || now - since < PATIENCE_MILLIS);
        if !may_get_room {
            return false;
        }
        let rest = RETRY_MILLIS.max((nanos * REST_FACTOR / 1_000_000) as Millis);
        let session = &mut self.sessions[slot];
        self.memory.waits.0.insert(session.id, now + rest);
        session.room_lacked_since = since;
        session.state.insert(State::POSTPONED | State::THROTTLED | State::LACKS_ROOM);
        true
    }

    /// Says whether it took any.
    pub(crate) fn take_room_from_others(&mut self, asker: Option<Slot>, bytes: usize) -> bool {
        self.sessions.release_spare_room();
        let now = self.clock.steady_millis();
        let is_stalled = |session: &&Session| {
            Some(session.slot) != asker
                && !session.is(State::TRUSTED)
                && (!session.is(State::POSTPONED) || session.unsent_bytes() > 0)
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
            taken += self.tracking.shed(&mut self.sessions);
        }
        taken > 0
    }
}
