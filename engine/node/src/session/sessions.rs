//! All the clients, and the queues through which their bytes pass between the host and the node.

use std::{
    collections::{BTreeMap, VecDeque},
    io::IoSlice,
    net::SocketAddr,
    ops::{Index, IndexMut},
};

use redoubt_base::{Millis, Room};
use redoubt_resp::Reply;

use super::{Holding, Input, Limits, Peer, Session, Slot, State, gate::Hold, holdings::MIN_KEPT_OUTPUT_BYTES};
use crate::acl::SharedUser;

/// The most room for output that a client keeps once all is sent.
const MAX_KEPT_OUTPUT_BYTES: usize = 1024 * 1024;
/// How many clients a turn reads from while room is short, since each may take a buffer.
const READS_IF_SHORT: usize = 16;
/// What clients may gain in one turn however little room is left.
const MIN_TURN_BYTES: usize = 256 * 1024;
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
    pub(super) input_pool: Vec<Box<Input>>,
    pub(crate) limits: Limits,
    pub(crate) traffic: Traffic,
    /// What all sessions and the pool hold.
    pub(crate) held: Holding,
    pub(crate) room: Room,
    /// At the last look the room was down to its margin, and how many reads there have been since the last turn.
    pub(super) is_short_of_room: bool,
    /// What clients held when the turn began.
    turn_start_bytes: usize,
    reads_this_turn: usize,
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
        if !self.takes_input(slot) {
            return None;
        }
        let room = self.room_of(slot);
        self.reads_this_turn += 1;
        if self.reads_this_turn > READS_IF_SHORT && room.left(1) == 0 {
            return None;
        }
        if self[slot].input.is_none() {
            self[slot].input = Some(self.take_input());
        }
        let input_room =
            if self[slot].is(State::MASTER) && !self[slot].is(State::OVERDRAWS) { self.room } else { room };
        let session = &mut self[slot];
        let is_raw = session.is(State::RAW);
        let input = session.input.as_mut()?;
        if !is_raw && let Err(shortage) = input.inbox.prepare_space(input_room) {
            input.shortage = Some(shortage);
            session.state.insert(State::THROTTLED);
            self.wake(slot);
            return None;
        }
        let inbox = &mut self[slot].input.as_mut()?.inbox;
        Some(if is_raw { inbox.space() } else { inbox.free_space() })
    }

    /// Takes in the first `count` bytes of [`Sessions::input_space`].
    #[inline]
    pub fn received(&mut self, slot: Slot, count: usize) {
        self.traffic.reads += 1;
        self.traffic.input_bytes += count as u64;
        let (now, session) = (self.now, &mut self[slot]);
        session.last_heard = if count > 0 { now } else { session.last_heard };
        session.last_progress = if session.output.is_empty() { session.last_heard } else { session.last_progress };
        if let (false, Some(input)) = (session.is(State::CLOSE_AFTER_REPLY), &mut session.input) {
            input.inbox.commit(count);
            input.unparsed = true;
        }
        self.recount(slot);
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
        if output.has_parts() { output.parts(span).next().unwrap_or_default() } else { &output.bytes()[span] }
    }

    /// The first parts of them, if they may be in several.
    #[inline]
    pub fn scattered_output(&self, slot: Slot) -> Option<Vec<IoSlice<'_>>> {
        let (output, span) = (&self[slot].output, self[slot].sendable());
        output.has_parts().then(|| output.parts(span).take(MAX_PARTS).map(IoSlice::new).collect())
    }

    /// The first `count` bytes of the output have gone.
    #[inline]
    pub fn sent(&mut self, slot: Slot, count: usize) {
        self.traffic.writes += 1;
        self.traffic.output_bytes += count as u64;
        let kept_bytes = if self.is_short_of_room { MIN_KEPT_OUTPUT_BYTES } else { MAX_KEPT_OUTPUT_BYTES };
        let (now, session) = (self.now, &mut self[slot]);
        session.last_active = now;
        session.last_progress = now;
        session.output_peak = session.output_peak.max(session.output.len());
        let next = session.sent + count;
        let held_bytes = |output: &Reply| output.capacity() + output.borrowed_bytes();
        let held_before = held_bytes(&session.output);
        let dropped = session.output.discard(next, kept_bytes);
        let has_shrunk = held_bytes(&session.output) != held_before;
        session.sent = next - dropped;
        session.discarded += dropped as u64;
        if session.output.is_empty() {
            session.over_soft_limit_since = None;
            if session.is_finished() {
                self.doom(slot);
            }
        }
        if self[slot].is(State::BACKED_UP) && !self.is_backed_up(slot, &self[slot].output) {
            self.wake(slot);
        }
        if has_shrunk {
            self.recount(slot);
        }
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
        self.discount(slot);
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
            lent_bytes: 0,
            output: Reply::segmented(),
            sent: 0,
            discarded: 0,
            cleared: 0,
            write_offset: 0,
            stream_offset: 0,
            output_peak: 0,
            over_soft_limit_since: None,
            held: Holding::default(),
            last_command: None,
            debugger_guard: Default::default(),
            created: now,
            last_active: now,
            last_heard: now,
            last_progress: now,
            room_lacked_since: now,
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
        self.recount(slot);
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
            let (now, room, session) = (self.now, self.room_of(slot), &mut self[slot]);
            if session.output.is_empty() && !session.is(State::RUNNING) {
                session.last_progress = now;
            }
            session.output.room = room;
            // One request may write to any number of clients, so the margin is not for them.
            session.output.asks_early = true;
            write(&mut session.output);
            session.output.asks_early = false;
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

    /// Lends out a client's output for its own commands to reply into. It has lent `input_bytes` out already.
    #[inline]
    pub(crate) fn begin_run(&mut self, slot: Slot, input_bytes: usize) -> Reply {
        let (now, room, session) = (self.now, self.room_of(slot), &mut self[slot]);
        session.state.insert(State::RUNNING);
        session.last_active = now;
        session.lent_bytes = input_bytes + session.output.capacity();
        session.output.room = room;
        let mut pushes = Reply::segmented();
        pushes.protocol = session.output.protocol;
        std::mem::replace(&mut session.output, pushes)
    }

    #[inline]
    pub(crate) fn end_run(&mut self, slot: Slot, reply: Reply) {
        let session = &mut self[slot];
        session.state.remove(State::RUNNING);
        session.lent_bytes = 0;
        let pushes = std::mem::replace(&mut session.output, reply);
        session.output.max_len = usize::MAX;
        if !pushes.is_empty() {
            session.output.append(&pushes, 0);
        }
        if !session.output.is_empty() {
            self.output_grew(slot);
        } else if session.is_finished() {
            self.doom(slot);
        } else {
            self.account(slot);
        }
    }

    /// Comes before the turn's requests run.
    #[inline]
    pub(crate) fn begin_turn(&mut self) {
        self.reads_this_turn = 0;
        self.turn_start_bytes = self.held.own_bytes;
        self.is_short_of_room = self.room.left(1) == 0;
    }

    /// Whether clients have gained as much in this turn as there is room left. The turn then ends, so that their
    /// replies and messages leave before more are made.
    #[inline]
    pub(crate) fn is_turn_full(&mut self) -> bool {
        let gained = self.held.own_bytes.saturating_sub(self.turn_start_bytes);
        let is_full = gained > MIN_TURN_BYTES && self.room.left(gained) < gained;
        self.is_short_of_room |= is_full;
        is_full
    }

    pub(crate) fn has_room(&self, bytes: usize) -> bool {
        self.room.check(bytes).is_ok()
    }

    /// Nothing is refused to the server's own connections.
    #[inline]
    fn room_of(&self, slot: Slot) -> Room {
        if self[slot].is(State::TRUSTED) { Room::UNLIMITED } else { self.room }
    }

    /// Closes a client: after its reply if it is the one running a command, and otherwise at once.
    pub(crate) fn kill(&mut self, slot: Slot) {
        if self[slot].is(State::RUNNING) { self[slot].state.insert(State::CLOSE_AFTER_REPLY) } else { self.doom(slot) }
    }

    /// A doomed client for the node to release, before the host closes it.
    pub(crate) fn next_doomed(&mut self) -> Option<Slot> {
        let position = self.doomed.iter().rposition(|slot| !self[*slot].is(State::RUNNING))?;
        let slot = self.doomed.swap_remove(position);
        self.closed.push(slot);
        self[slot].input = None;
        self.drop_output(slot);
        Some(slot)
    }

    /// For a doomed client, whose memory others may need before the host has closed the connection.
    pub(super) fn drop_output(&mut self, slot: Slot) {
        let session = &mut self[slot];
        session.output = Reply::new(session.output.protocol);
        if !session.is(State::RUNNING) {
            session.sent = 0;
        }
        self.recount(slot);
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
        if self[slot].output.shortage().is_some() {
            self.close_for_room(slot);
        } else if self[slot].unsent_bytes() >= self.limits.output_floor {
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
