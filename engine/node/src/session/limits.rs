//! The bounds on what clients may make the server hold, and closing those that pass them.

use redoubt_base::Millis;

use super::{Session, Sessions, Slot, State};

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

    /// Dooms a client whose reply was cut short at [`Sessions::max_output_len`].
    #[cold]
    pub(crate) fn close_overflowing(&mut self, slot: Slot, unsent: usize) {
        self.enforce_output_limit(slot, unsent);
        if !self[slot].is(State::DOOMED) {
            self.evict(slot);
        }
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
        if self.limits.total_bytes > 0 {
            self.recount(slot);
            self.evict_largest();
        }
    }

    pub(super) fn recount(&mut self, slot: Slot) {
        let session = &mut self[slot];
        let bytes =
            if session.is(State::NO_EVICT | State::TRUSTED | State::DOOMED) { 0 } else { session.memory_bytes() };
        let before = std::mem::replace(&mut session.accounted_bytes, bytes);
        self.accounted_bytes = self.accounted_bytes - before + bytes;
    }

    /// For when the limit has changed.
    pub(crate) fn account_all(&mut self) {
        if self.limits.total_bytes > 0 {
            self.slots().into_iter().for_each(|slot| self.recount(slot));
            self.evict_largest();
        }
    }

    fn evict_largest(&mut self) {
        while self.accounted_bytes > self.limits.total_bytes {
            let Some(largest) = self.iter().max_by_key(|session| session.accounted_bytes) else { return };
            self.evict(largest.slot);
        }
    }

    fn evict(&mut self, slot: Slot) {
        tracing::warn!(
            "Closing client {} at {}: clients passed maxmemory-clients",
            self[slot].id,
            self[slot].peer.address
        );
        self.doom(slot);
        self.traffic.evicted_clients += 1;
    }
}
