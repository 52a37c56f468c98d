//! All the clients, and the queues through which their bytes pass between the host and the node.

use std::{
    collections::{BTreeMap, VecDeque},
    io::IoSlice,
    net::SocketAddr,
    ops::{Index, IndexMut},
};

use redoubt_base::Millis;
use redoubt_resp::Reply;

use super::{Input, Limits, Peer, Session, Slot, State, gate::Hold};
use crate::acl::SharedUser;

/// How many idle inputs are kept for reuse, and the most bytes that a kept one may hold.
const POOLED_INPUTS: usize = 128;
const MAX_POOLED_BYTES: usize = 256 * 1024;
/// The room for output that a client may keep however little it uses, and the most that it keeps once all is sent.
const MIN_KEPT_OUTPUT_BYTES: usize = 1024;
const MAX_KEPT_OUTPUT_BYTES: usize = 1024 * 1024;
/// How many parts of a client's output one write is offered.
const MAX_PARTS: usize = 128;

#[derive(Default)]
pub struct Traffic {
    pub reads: u64,
    pub writes: u64,
    pub input_bytes: u64,
    pub output_bytes: u64,
    pub evicted_clients: u64,
}

#[derive(Default)]
pub struct Sessions {
    slots: Vec<Option<Box<Session>>>,
    vacant: Vec<Slot>,
    /// The clients that are not doomed.
    by_id: BTreeMap<u64, Slot>,
    last_id: u64,
    pub(crate) to_run: VecDeque<Slot>,
    /// Output goes from `fresh`, perhaps by way of `holds`, to `to_write`.
    pub(super) fresh: Vec<Slot>,
    pub(super) holds: Vec<Hold>,
    pub(super) to_write: VecDeque<Slot>,
    pub(super) to_dial: VecDeque<(Slot, SocketAddr)>,
    doomed: Vec<Slot>,
    closed: Vec<Slot>,
    #[expect(clippy::vec_box, reason = "sessions take and give back the boxes")]
    input_pool: Vec<Box<Input>>,
    pub(crate) limits: Limits,
    pub(crate) traffic: Traffic,
    pub(super) accounted_bytes: usize,
    /// The steady clock at the start of the turn.
    pub(crate) now: Millis,
}

/// The host's side.
impl Sessions {
    /// A client is not read from while its own command runs, while it is throttled, or once it is closing.
    #[inline]
    pub fn takes_input(&self, slot: Slot) -> bool {
        !self[slot].is(State::RUNNING | State::THROTTLED | State::DOOMED)
    }

    /// Room to read a client's bytes into, if it takes input.
    #[inline]
    pub fn input_space(&mut self, slot: Slot) -> Option<&mut [u8]> {
        let takes_input = self.takes_input(slot);
        let session = self.slots[slot.0].as_mut().filter(|_| takes_input)?;
        Some(session.input.get_or_insert_with(|| self.input_pool.pop().unwrap_or_default()).inbox.space())
    }

    /// Takes in the first `count` bytes of [`Sessions::input_space`].
    #[inline]
    pub fn received(&mut self, slot: Slot, count: usize) {
        self.traffic.reads += 1;
        self.traffic.input_bytes += count as u64;
        let (now, session) = (self.now, &mut self[slot]);
        session.last_heard = if count > 0 { now } else { session.last_heard };
        if let (false, Some(input)) = (session.is(State::CLOSE_AFTER_REPLY), &mut session.input) {
            input.inbox.commit(count);
            input.unparsed = true;
        }
        self.wake(slot);
    }

    /// The client has closed its sending side. What it has sent still runs, unless that has to wait.
    pub fn input_ended(&mut self, slot: Slot) {
        self[slot].state.insert(State::INPUT_ENDED);
        self.wake(slot);
    }

    /// The connection is broken, or must be. It will come out of [`Sessions::poll_closed`].
    pub fn doom(&mut self, slot: Slot) {
        let session = &mut self[slot];
        if !session.is(State::DOOMED) {
            session.state.insert(State::DOOMED);
            let id = session.id;
            self.by_id.remove(&id);
            self.recount(slot);
            self.doomed.push(slot);
        }
    }

    /// A client that has new output.
    #[inline]
    pub fn poll_output(&mut self) -> Option<Slot> {
        self.to_write.pop_front()
    }

    /// The bytes to send to a client now, or the first part of them.
    #[inline]
    pub fn output(&self, slot: Slot) -> &[u8] {
        let (output, span) = (&self[slot].output, self[slot].sendable());
        output.parts(span.clone()).map_or(&output.bytes()[span], |mut parts| parts.next().unwrap_or_default())
    }

    /// The first parts of them, if they may be in several.
    #[inline]
    pub fn scattered_output(&self, slot: Slot) -> Option<Vec<IoSlice<'_>>> {
        Some(self[slot].output.parts(self[slot].sendable())?.take(MAX_PARTS).map(IoSlice::new).collect())
    }

    /// The first `count` bytes of the output have gone.
    #[inline]
    pub fn sent(&mut self, slot: Slot, count: usize) {
        self.traffic.writes += 1;
        self.traffic.output_bytes += count as u64;
        let (now, session) = (self.now, &mut self[slot]);
        session.last_active = now;
        session.output_peak = session.output_peak.max(session.output.len());
        let next = session.output.advance(session.sent, count);
        let dropped = session.output.discard(next, MAX_KEPT_OUTPUT_BYTES);
        (session.sent, session.discarded) = (next - dropped, session.discarded + dropped as u64);
        if session.output.is_empty() {
            session.over_soft_limit_since = None;
            if session.is_finished() {
                self.doom(slot);
            }
        }
        self.account(slot);
    }

    /// A connection to close. Its slot is free from now on.
    pub fn poll_closed(&mut self) -> Option<Slot> {
        let slot = self.closed.pop()?;
        if self[slot].is(State::QUEUED_TO_RUN | State::AT_GATE) {
            self.to_run.retain(|other| *other != slot);
            self.fresh.retain(|other| *other != slot);
        }
        self.to_write.retain(|other| *other != slot);
        self.to_dial.retain(|(other, _)| *other != slot);
        self.slots[slot.0] = None;
        self.vacant.push(slot);
        Some(slot)
    }
}

/// The node's side.
impl Sessions {
    pub(crate) fn open(&mut self, peer: Peer, user: SharedUser, authenticated: bool, now: Millis) -> Slot {
        let slot = self.vacant.pop().unwrap_or_else(|| {
            self.slots.push(None);
            Slot(self.slots.len() - 1)
        });
        self.last_id += 1;
        self.by_id.insert(self.last_id, slot);
        self.slots[slot.0] = Some(Box::new(Session {
            state: if authenticated { State::AUTHENTICATED } else { State::empty() },
            slot,
            id: self.last_id,
            db: 0,
            user,
            input: None,
            lent_input_bytes: 0,
            output: Reply::default(),
            sent: 0,
            discarded: 0,
            cleared: 0,
            write_offset: 0,
            stream_offset: 0,
            output_peak: 0,
            over_soft_limit_since: None,
            accounted_bytes: 0,
            last_command: None,
            wants_debugger: false,
            created: now,
            last_active: now,
            last_heard: now,
            offer: None,
            failure: None,
            transaction: None,
            watched: Vec::new(),
            watched_bytes: 0,
            subscriptions: Default::default(),
            tracker: None,
            wait: None,
            peer,
            name: String::new(),
            library_name: String::new(),
            library_version: String::new(),
        }));
        slot
    }

    /// A session with no connection, which is not among the clients. Doom it when it has done its work.
    pub(crate) fn open_internal(&mut self, user: SharedUser) -> Slot {
        let slot = self.open(Peer::default(), user, true, self.now);
        self.by_id.remove(&self.last_id);
        slot
    }

    /// Puts a session that was internal among the clients.
    pub(crate) fn count_as_client(&mut self, slot: Slot) {
        if !self[slot].is(State::DOOMED) {
            self.by_id.insert(self[slot].id, slot);
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.by_id.len()
    }

    pub(crate) fn by_id(&self, id: u64) -> Option<Slot> {
        self.by_id.get(&id).copied()
    }

    /// The client of this id, if it is still waiting in the command of this name.
    pub(crate) fn waiting_in(&self, client: u64, name: &str) -> Option<Slot> {
        self.by_id(client).filter(|slot| self[*slot].wait.as_ref().is_some_and(|wait| wait.name() == name))
    }

    /// The oldest first.
    pub(crate) fn iter(&self) -> impl Iterator<Item = &Session> {
        self.by_id.values().map(|slot| &self[*slot])
    }

    pub(crate) fn slots(&self) -> Vec<Slot> {
        self.by_id.values().copied().collect()
    }

    /// Up to `count` clients with ids above `id`.
    pub(crate) fn slots_after(&self, id: u64, count: usize) -> Vec<Slot> {
        self.by_id.range(id + 1..).take(count).map(|(_, slot)| *slot).collect()
    }

    /// Has a client's pending input looked at.
    #[inline]
    pub(crate) fn wake(&mut self, slot: Slot) {
        if !self[slot].is(State::QUEUED_TO_RUN) {
            self[slot].state.insert(State::QUEUED_TO_RUN);
            self.to_run.push_back(slot);
        }
    }

    /// Writes to a client something that is not the reply of a running command.
    pub(crate) fn push(&mut self, slot: Slot, write: impl FnOnce(&mut Reply)) {
        if self[slot].takes_pushes() {
            write(&mut self[slot].output);
            self.output_grew(slot);
        }
    }

    /// As [`Sessions::push`], for a client that has just been told to close.
    pub(crate) fn write_last(&mut self, slot: Slot, bytes: &[u8]) {
        if !self[slot].is(State::DOOMED) {
            self[slot].output.raw(bytes);
            self.output_grew(slot);
        }
    }

    /// Lends out a client's output for its own commands to reply into.
    #[inline]
    pub(crate) fn begin_run(&mut self, slot: Slot) -> Reply {
        let (now, session) = (self.now, &mut self[slot]);
        session.state.insert(State::RUNNING);
        session.last_active = now;
        let pushes = Reply::new(session.output.protocol);
        std::mem::replace(&mut session.output, pushes)
    }

    #[inline]
    pub(crate) fn end_run(&mut self, slot: Slot, reply: Reply) {
        let session = &mut self[slot];
        session.state.remove(State::RUNNING);
        let pushes = std::mem::replace(&mut session.output, reply);
        session.output.max_len = usize::MAX;
        session.output.raw(pushes.bytes());
        if !session.output.is_empty() {
            self.output_grew(slot);
        } else if session.is_finished() {
            self.doom(slot);
        }
    }

    /// Closes a client: after its reply if it is the one running a command, and otherwise at once.
    pub(crate) fn kill(&mut self, slot: Slot) {
        if self[slot].is(State::RUNNING) { self[slot].state.insert(State::CLOSE_AFTER_REPLY) } else { self.doom(slot) }
    }

    #[inline]
    pub(crate) fn recycle(&mut self, input: Box<Input>) {
        if self.input_pool.len() < POOLED_INPUTS && input.inbox.allocated_bytes() <= MAX_POOLED_BYTES {
            self.input_pool.push(input);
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

    /// Gives up all room for output that is not in use.
    pub(crate) fn shrink_outputs(&mut self) {
        self.slots.iter_mut().flatten().for_each(|session| session.output.buffer().shrink_to(MIN_KEPT_OUTPUT_BYTES));
    }

    /// Gives up half of the pooled inputs. A busy server makes them again at once.
    pub(crate) fn trim_pool(&mut self) {
        self.input_pool.truncate(self.input_pool.len() / 2);
    }

    /// A doomed client for the node to release, before the host closes it.
    pub(crate) fn next_doomed(&mut self) -> Option<Slot> {
        let position = self.doomed.iter().rposition(|slot| !self[*slot].is(State::RUNNING))?;
        let slot = self.doomed.swap_remove(position);
        self.closed.push(slot);
        // Held until the host closes the connection, these would have keys evicted in their place.
        let session = &mut self[slot];
        (session.input, session.output, session.sent) = (None, Reply::default(), 0);
        Some(slot)
    }

    #[inline]
    pub(crate) fn has_doomed(&self) -> bool {
        !self.doomed.is_empty()
    }

    #[inline]
    fn output_grew(&mut self, slot: Slot) {
        if !self[slot].is(State::AT_GATE) {
            self[slot].state.insert(State::AT_GATE);
            self.fresh.push(slot);
        }
        if self[slot].unsent_bytes() >= self.limits.output_floor {
            self.enforce_output_limit(slot, self[slot].unsent_bytes());
        }
        self.account(slot);
    }
}

impl Index<Slot> for Sessions {
    type Output = Session;

    #[inline(always)]
    fn index(&self, slot: Slot) -> &Session {
        self.slots[slot.0].as_ref().expect("nothing refers to a slot once its client is released")
    }
}

impl IndexMut<Slot> for Sessions {
    #[inline(always)]
    fn index_mut(&mut self, slot: Slot) -> &mut Session {
        self.slots[slot.0].as_mut().expect("nothing refers to a slot once its client is released")
    }
}
