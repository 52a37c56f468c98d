//! The bounds on what clients may make the server hold, and closing those that pass them.

use redoubt_base::Millis;
use redoubt_resp::Reply;

use super::{Session, Sessions, Slot, State};

const PASSED_TOTAL: &str = "clients passed maxmemory-clients";

/// The output from which a client's reads wait for it to take some. It is several times what one write sends.
const BACKED_UP_BYTES: usize = 1 << 20;
/// The same while the room is down to its margin.
const BACKED_UP_IF_SHORT_BYTES: usize = 32 * 1024;
/// The same for a proxy's link, with the strings that it shares. Passing its output limit would fail all of its clients.
const BACKED_UP_LINK_BYTES: usize = 16 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClientClass {
    Normal,
    Replica,
    PubSub,
    Master,
}

impl ClientClass {
    pub fn parse(name: &[u8]) -> Option<Self> {
        match name.to_ascii_lowercase().as_slice() {
            b"normal" => Some(Self::Normal),
            b"replica" | b"slave" => Some(Self::Replica),
            b"pubsub" => Some(Self::PubSub),
            b"master" => Some(Self::Master),
            _ => None,
        }
    }
}

/// Zero bytes means no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OutputLimit {
    pub hard_bytes: usize,
    pub soft_bytes: usize,
    pub soft_seconds: u32,
}

impl OutputLimit {
    /// `over_since` is the client's own note of when it passed the soft limit.
    #[inline]
    pub fn is_passed(self, unsent: usize, over_since: &mut Option<Millis>, now: Millis) -> bool {
        let passes = |bytes| bytes > 0 && unsent >= bytes;
        *over_since = passes(self.soft_bytes).then(|| over_since.unwrap_or(now));
        passes(self.hard_bytes) || over_since.is_some_and(|since| now - since > Millis::from(self.soft_seconds) * 1000)
    }
}

#[derive(Clone, Copy, Default)]
pub struct Limits {
    /// By [`ClientClass`]; masters have none.
    pub output: [OutputLimit; 3],
    /// No client with less output than this is over a limit.
    pub output_floor: usize,
    pub input_bytes: usize,
    /// For all clients together; zero for no limit.
    pub total_bytes: usize,
}

impl Limits {
    pub fn new(output: [OutputLimit; 3], input_bytes: usize, total_bytes: usize) -> Self {
        let sizes = output.iter().flat_map(|limit| [limit.hard_bytes, limit.soft_bytes]);
        let output_floor = sizes.filter(|bytes| *bytes > 0).min().unwrap_or(usize::MAX);
        Self { output, output_floor, input_bytes, total_bytes }
    }

    /// A proxy's links carry many clients' output, and get as much room as a replica.
    #[inline]
    fn of(&self, session: &Session) -> Option<&OutputLimit> {
        let class = if session.is(State::PROXIED | State::LOOKOUT) { ClientClass::Replica } else { session.class() };
        self.output.get(class as usize)
    }
}

impl Sessions {
    /// The length of output at which a client is closed, even in the middle of a command.
    #[inline]
    pub(crate) fn max_output_len(&self, slot: Slot) -> usize {
        // Wrapping makes zero, which means no limit, the largest.
        let session = &self[slot];
        if session.is(State::TRUSTED) {
            return usize::MAX;
        }
        let own = self.limits.of(session).map_or(0, |limit| limit.hard_bytes).wrapping_sub(1);
        let shared = if session.is(State::NO_EVICT) { usize::MAX } else { self.limits.total_bytes.wrapping_sub(1) };
        own.min(shared).saturating_add(session.sent + 1)
    }

    /// Whether a client that has this much output should run no more reads for now. That spares memory only while its
    /// requests take less than their replies. Limits that have been set close such a client, as they do in Redis.
    #[inline]
    pub(crate) fn is_backed_up(&self, slot: Slot, output: &Reply) -> bool {
        let output_bytes = output.capacity();
        let backed_up_bytes = if self.is_short_of_room { BACKED_UP_IF_SHORT_BYTES } else { BACKED_UP_BYTES };
        let is_link_full = output.len() > BACKED_UP_LINK_BYTES && {
            let session = &self[slot];
            session.is(State::PROXIED) && output.len() - session.sent > BACKED_UP_LINK_BYTES.max(session.input_bytes())
        };
        is_link_full
            || output_bytes > backed_up_bytes && !output.is_empty() && {
                let (session, limits) = (&self[slot], &self.limits);
                let has_limit =
                    limits.total_bytes > 0 || limits.output[ClientClass::Normal as usize] != OutputLimit::default();
                !has_limit && !session.is(State::TRUSTED) && session.input_bytes() < output_bytes
            }
    }

    /// Dooms a client whose reply was cut short, at [`Sessions::max_output_len`] or for lack of room.
    #[cold]
    pub(crate) fn close_overflowing(&mut self, slot: Slot, unsent: usize, lacks_room: bool) {
        self.enforce_output_limit(slot, unsent);
        if lacks_room { self.close_for_room(slot) } else { self.evict(slot, PASSED_TOTAL) }
    }

    #[cold]
    pub(crate) fn close_for_room(&mut self, slot: Slot) {
        self.evict(slot, "there is no memory left for what it holds");
    }

    /// Dooms a client for which `unsent` bytes of output are too many, or have been for too long.
    pub(crate) fn enforce_output_limit(&mut self, slot: Slot, unsent: usize) {
        // Most of what a replica has yet to be sent is not in its session, so its feed does the checking.
        let limit = self.limits.of(&self[slot]).filter(|_| !self[slot].is(State::REPLICA));
        let limit = limit.copied().unwrap_or_default();
        let (now, session) = (self.now, &mut self[slot]);
        if limit.is_passed(unsent, &mut session.over_soft_limit_since, now) && !session.is(State::DOOMED) {
            tracing::warn!(
                "Closing client {} at {}: it passed client-output-buffer-limit",
                session.id,
                session.peer.address
            );
            self.doom(slot);
        }
    }

    pub(crate) fn enforce_input_limit(&mut self, slot: Slot) {
        const MAX_UNAUTHENTICATED_BYTES: usize = 1 << 20;
        let session = &self[slot];
        let limit = if session.is(State::AUTHENTICATED) { self.limits.input_bytes } else { MAX_UNAUTHENTICATED_BYTES };
        if session.input_bytes() + session.transaction_bytes() > limit && !session.is(State::MASTER) {
            tracing::warn!(
                "Closing client {} at {}: it passed client-query-buffer-limit",
                session.id,
                session.peer.address
            );
            self.doom(slot);
        }
    }

    /// Notes a change in a client's memory, and dooms the largest clients while all together hold too much.
    #[inline]
    pub(crate) fn account(&mut self, slot: Slot) {
        self.recount(slot);
        if self.limits.total_bytes > 0 {
            self.evict_largest();
        }
    }

    /// The same for a change that matters only to that bound.
    #[inline]
    pub(crate) fn account_if_bounded(&mut self, slot: Slot) {
        if self.limits.total_bytes > 0 {
            self.account(slot);
        }
    }

    /// For when the limit has changed.
    pub(crate) fn account_all(&mut self) {
        if self.limits.total_bytes > 0 {
            self.slots().into_iter().for_each(|slot| self.recount(slot));
            self.evict_largest();
        }
    }

    fn evict_largest(&mut self) {
        while self.held.bounded_bytes > self.limits.total_bytes {
            let largest = self.iter().max_by_key(|session| session.held.bounded_bytes);
            let Some(largest) = largest.filter(|session| session.held.bounded_bytes > 0) else { return };
            self.evict(largest.slot, PASSED_TOTAL);
        }
    }

    fn evict(&mut self, slot: Slot, cause: &str) {
        if !self[slot].is(State::DOOMED) {
            tracing::warn!("Closing client {} at {}: {cause}", self[slot].id, self[slot].peer.address);
            self.doom(slot);
            self.traffic.evicted_clients += 1;
        }
        self.drop_output(slot);
    }
}
