//! Counting the memory that clients hold, and taking back what they can spare.

use super::{Input, Session, Sessions, Slot, State};

/// How many idle inputs are kept for reuse, how many while room is short, and the most bytes that a kept one may hold.
const POOLED_INPUTS: usize = 128;
const POOLED_INPUTS_IF_SHORT: usize = 8;
const MAX_POOLED_BYTES: usize = 256 * 1024;
/// The room for output that a client may keep however little it uses.
pub const MIN_KEPT_OUTPUT_BYTES: usize = 1024;

/// What one client holds, or all together, in bytes.
#[derive(Clone, Copy, Default)]
pub struct Holding {
    pub own_bytes: usize,
    /// The long strings that output holds by reference.
    pub borrowed_bytes: usize,
    /// Both, if they count against `maxmemory-clients`.
    pub bounded_bytes: usize,
}

impl Holding {
    #[inline]
    fn of(session: &Session) -> Self {
        // A replica's output is part of its feed.
        let own_bytes = if session.is(State::REPLICA) { 0 } else { session.own_bytes() };
        let borrowed_bytes = session.output.borrowed_bytes();
        let is_exempt = session.is(State::NO_EVICT | State::TRUSTED | State::DOOMED);
        Self { own_bytes, borrowed_bytes, bounded_bytes: if is_exempt { 0 } else { own_bytes + borrowed_bytes } }
    }

    #[inline]
    fn replace(&mut self, old: Self, new: Self) {
        self.own_bytes = self.own_bytes - old.own_bytes + new.own_bytes;
        self.borrowed_bytes = self.borrowed_bytes - old.borrowed_bytes + new.borrowed_bytes;
        self.bounded_bytes = self.bounded_bytes - old.bounded_bytes + new.bounded_bytes;
    }
}

impl Sessions {
    /// Brings the totals up to date with one client.
    #[inline]
    pub(crate) fn recount(&mut self, slot: Slot) {
        let session = &mut self[slot];
        let new = Holding::of(session);
        let old = std::mem::replace(&mut session.held, new);
        self.held.replace(old, new);
    }

    pub(super) fn discount(&mut self, slot: Slot) {
        let old = std::mem::take(&mut self[slot].held);
        self.held.replace(old, Holding::default());
    }

    /// Notes the size of the input and output that a running client has lent out.
    pub(crate) fn note_lent(&mut self, slot: Slot, bytes: usize) {
        self[slot].lent_bytes = bytes;
        self.recount(slot);
    }

    /// With all that it holds. The server's own connections are no clients.
    pub(crate) fn largest_client(&self) -> Option<(Slot, usize)> {
        let clients = self.iter().filter(|session| !session.is(State::TRUSTED));
        clients.map(|session| (session.slot, session.memory_bytes())).max_by_key(|(_, bytes)| *bytes)
    }

    #[inline]
    pub(super) fn take_input(&mut self) -> Box<Input> {
        let pooled = self.input_pool.pop().inspect(|input| self.held.own_bytes -= input.allocated_bytes());
        pooled.unwrap_or_default()
    }

    #[inline]
    pub(crate) fn recycle(&mut self, input: Box<Input>) {
        let most = if self.is_short_of_room { POOLED_INPUTS_IF_SHORT } else { POOLED_INPUTS };
        if self.input_pool.len() < most && input.inbox.allocated_bytes() <= MAX_POOLED_BYTES {
            self.held.own_bytes += input.allocated_bytes();
            self.input_pool.push(input);
        }
    }

    /// Gives up half of the pooled inputs. A busy server makes them again at once.
    pub(crate) fn trim_pool(&mut self) {
        for _ in 0..self.input_pool.len().div_ceil(2) {
            self.take_input();
        }
    }

    /// Gives up room that a client has not needed since the last call.
    pub(crate) fn trim(&mut self, slot: Slot) {
        let session = &mut self[slot];
        let peak = std::mem::take(&mut session.output_peak).max(session.output.len());
        session.output.buffer().shrink_to((peak * 2).max(MIN_KEPT_OUTPUT_BYTES));
        if let Some(input) = &mut session.input {
            input.inbox.shrink();
        }
    }

    /// Gives up all room that is not in use. It takes a step for each client.
    pub(crate) fn release_spare_room(&mut self) {
        while !self.input_pool.is_empty() {
            self.take_input();
        }
        for slot in self.slots() {
            let session = &mut self[slot];
            session.output.buffer().shrink_to(MIN_KEPT_OUTPUT_BYTES);
            if let Some(input) = &mut session.input {
                input.inbox.shrink_to_fit();
            }
            self.recount(slot);
        }
    }
}
