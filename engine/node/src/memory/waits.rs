//! Requests that found no room, and wait for others to give some back before they try again.

use std::{cmp::Reverse, collections::BTreeMap};

use redoubt_base::{Millis, NoRoom};
use redoubt_resp::Inbox;

use super::pressure::CLIENTS_DIVISOR;
use crate::prelude::*;

/// The least time between two tries, and its least multiple of the time that a try takes.
const RETRY_MILLIS: Millis = 10;
const REST_FACTOR: u64 = 8;
/// How long a request waits for other clients. For a snapshot it waits as long as that takes.
const PATIENCE_MILLIS: Millis = 5000;
/// A stalled client that holds less than this keeps its room, unless it is halfway through a request or reply.
const MIN_STALLED_BYTES: usize = 32 * 1024;
/// What idle clients may hold together, however little data there is.
const MIN_IDLE_SHARE_BYTES: usize = 1 << 20;
/// A client that has sent and taken nothing for this long gives way to one that needs the room.
pub const STALLED_MILLIS: Millis = 2000;

/// When each tries next, on the steady clock, by client id.
#[derive(Default)]
pub struct RoomWaits(BTreeMap<u64, Millis>);

impl RoomWaits {
    pub fn deadline(&self) -> Option<Millis> {
        self.0.values().copied().min()
    }

    pub fn has(&self, id: u64) -> bool {
        self.0.contains_key(&id)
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

/// It has stopped in the middle of a request, or of taking a reply.
fn is_halfway(session: &Session) -> bool {
    let has_input = session
        .input
        .as_ref()
        .is_some_and(|input| !input.inbox.is_idle() && input.parsed.is_empty() && !input.unparsed);
    session.unsent_bytes() > 0 || has_input && !session.is(State::WAITING)
}

impl Node {
    /// Postpones a client whose request failed with `error` after `nanos`, if waiting may get it the room that it
    /// lacked. Says whether it did.
    #[cold]
    pub(crate) fn wait_for_room(&mut self, host: &mut dyn Host, slot: Slot, error: &Error, nanos: u64) -> bool {
        let Some(lacking) = error.lacking_bytes() else { return false };
        let is_occupied = self.is_occupied();
        let may_get_room = !is_occupied && self.seek_room(host, slot, lacking);
        if !may_get_room && !self.sessions[slot].is(State::MASTER) {
            return false;
        }
        // A master's write is never refused: with nothing left to wait for, its next try takes what it needs.
        self.sessions[slot].state.set(State::OVERDRAWS, !may_get_room && !is_occupied);
        self.postpone_for_room(slot, nanos);
        true
    }

    /// Takes the mildest step that can give a client `lacking` more bytes. Says whether they are worth waiting for.
    fn seek_room(&mut self, host: &mut dyn Host, slot: Slot, lacking: usize) -> bool {
        let account = self.account(host);
        let shared = if self.may_wait_for_snapshot(slot) { account.data } else { 0 };
        let rest = lacking.saturating_sub(self.draining_bytes(&account) + shared);
        if rest == 0 {
            return true;
        }
        let session = &self.sessions[slot];
        let others_hold_enough = rest <= account.clients.saturating_sub(session.held.own_bytes);
        if session.is(State::MASTER) && self.shed_clients(rest) {
            return true;
        }
        if others_hold_enough && self.take_room_from_others(Some(slot), rest, STALLED_MILLIS) {
            return true;
        }
        self.is_patient(slot) && (others_hold_enough || !self.close_holes(host))
    }

    /// A write may have lacked room only to copy a value that a snapshot is about to let go of.
    fn may_wait_for_snapshot(&self, slot: Slot) -> bool {
        let session = &self.sessions[slot];
        let may_write = |command: &Command| command.has(WRITE | NO_MANDATORY_KEYS) || command.spec.name == "exec";
        // A worker may have let go since the request looked.
        let has_readers = self.keyspace.has_readers() || self.memory.had_readers;
        has_readers && (session.is(State::MASTER) || session.last_command.is_some_and(may_write))
    }

    /// A write that has no room to arrive gets that of the keys which it would evict anyway. Says whether it now waits.
    #[cold]
    pub(crate) fn evict_for_input(&mut self, host: &mut dyn Host, slot: Slot, inbox: &Inbox, shortage: NoRoom) -> bool {
        let command = inbox.arriving_name().and_then(|name| self.names.of_request(&[name]));
        let user = self.sessions[slot].user.clone();
        let is_write = command.is_some_and(|command| command.has(DENYOOM) && user.borrow().may_run(command));
        let may_get_room =
            is_write && !self.is_occupied() && self.is_patient(slot) && self.evict_ahead(host, shortage.needed);
        if may_get_room {
            self.postpone_for_room(slot, 0);
        }
        may_get_room
    }

    fn is_patient(&self, slot: Slot) -> bool {
        let session = &self.sessions[slot];
        // While stalled clients are being closed, its turn is still coming.
        let since = session.room_lacked_since.max(self.memory.last_closing);
        !session.is(State::LACKS_ROOM) || self.clock.steady_millis() - since < PATIENCE_MILLIS
    }

    fn postpone_for_room(&mut self, slot: Slot, nanos: u64) {
        let (now, session) = (self.clock.steady_millis(), &mut self.sessions[slot]);
        let rest = RETRY_MILLIS.max((nanos * REST_FACTOR / 1_000_000) as Millis);
        self.memory.waits.0.insert(session.id, now + rest);
        if !session.is(State::LACKS_ROOM) {
            session.room_lacked_since = now;
        }
        session.state.insert(State::POSTPONED | State::THROTTLED | State::LACKS_ROOM);
    }

    /// Those that have been stalled longest go first. Says whether it took any.
    pub(crate) fn take_room_from_others(&mut self, asker: Option<Slot>, bytes: usize, stalled_millis: Millis) -> bool {
        self.sessions.release_spare_room();
        let now = self.clock.steady_millis();
        let is_stalled = |session: &&Session| {
            Some(session.slot) != asker
                && !session.is(State::TRUSTED)
                && (!session.is(State::POSTPONED | State::QUEUED_TO_RUN) || session.unsent_bytes() > 0)
                && (session.memory_bytes() >= MIN_STALLED_BYTES || is_halfway(session))
                && now - session.last_progress >= stalled_millis
        };
        // Subscribers and queue workers are idle by nature, and are at fault only if together they hold much.
        let idle = self.sessions.iter().filter(is_stalled).filter(|session| !is_halfway(session));
        let idle_share = (self.memory.data_bytes / CLIENTS_DIVISOR).max(MIN_IDLE_SHARE_BYTES);
        let are_idle_at_fault = idle.map(Session::memory_bytes).sum::<usize>() > idle_share;
        let mut stalled: Vec<_> = self
            .sessions
            .iter()
            .filter(|session| is_stalled(session) && (are_idle_at_fault || is_halfway(session)))
            .map(|it| (Reverse(it.last_progress), it.memory_bytes(), it.slot))
            .collect();
        stalled.sort_unstable();
        let mut taken = 0;
        while taken < bytes
            && let Some((_, held, slot)) = stalled.pop()
        {
            self.sessions.close_for_room(slot);
            self.memory.last_closing = now;
            taken += held;
        }
        if taken < bytes {
            taken += self.tracking.shed(&mut self.sessions);
        }
        taken > 0
    }
}
