//! Serving one client: running the requests that have been parsed for it, and what follows each.

use redoubt_base::NoRoom;
use redoubt_resp::{Inbox, Limits};

use crate::{
    admission::Admission,
    memory::{LARGE_REQUEST_BYTES, RequestSize},
    prelude::*,
    session::{Input, Parsed},
    table::Handler,
};

/// Requests with up to this many arguments need no allocation.
const STACK_ARGS: usize = 16;

struct Request<'a> {
    parsed: Parsed,
    args: &'a [&'a [u8]],
    inbox: &'a Inbox,
    origin: Origin,
}

fn is_large(inbox: &Inbox, parsed: Parsed) -> bool {
    inbox.short_bytes(parsed.request) >= LARGE_REQUEST_BYTES || inbox.has_long_args(parsed.request)
}

#[inline(always)]
fn is_on_data(command: Option<&Command>) -> bool {
    command.is_some_and(|command| matches!(command.handler, Handler::Data(_)))
}

impl Node {
    pub(crate) fn serve(&mut self, host: &mut dyn Host, slot: Slot) {
        // A request that has just become whole counts against `maxmemory-clients` before it runs.
        self.sessions.account_if_bounded(slot);
        let session = &mut self.sessions[slot];
        session.state.remove(State::QUEUED_TO_RUN | State::BACKED_UP);
        if session.is(State::RUNNING | State::DOOMED | State::RAW) {
            if session.is(State::LINK) && !session.is(State::DOOMED) {
                self.links.receive(&mut self.sessions, host, slot);
            }
            return;
        }
        // Not before now, or each pause would end with a read, and the requests that wait would pile up.
        if !session.is(State::POSTPONED) {
            session.state.remove(State::THROTTLED);
        }
        let mut input = session.input.take().unwrap_or_default();
        session.lent_input_bytes = input.inbox.received_bytes();
        let mut reply = self.sessions.begin_run(slot, input.allocated_bytes());
        let had_output = !reply.is_empty();
        self.run_parsed(host, slot, &mut input, &mut reply);
        if !had_output && !reply.is_empty() {
            self.sessions[slot].last_progress = self.clock.steady_millis();
        }
        if input.done == input.parsed.len() {
            input.inbox.release();
            input.parsed.clear();
            input.done = 0;
        }
        if input.shortage.is_some() {
            self.refuse_input(host, slot, &mut input, &mut reply);
        }
        let session = &mut self.sessions[slot];
        session.lent_input_bytes = 0;
        if let Some(error) = input.error.take() {
            tracing::debug!("Protocol error from client {} at {}: {error}", session.id, session.peer.address);
            session.state.insert(State::CLOSE_AFTER_REPLY);
            if session.is(State::MASTER | State::REPLICA) {
                session.failure = Some(format!("it broke the protocol: {error}"));
            } else {
                self.stats.fail(&mut reply, &Error::new(format!("ERR Protocol error: {error}")));
            }
        }
        let has_more = !session.is(State::HALTED | State::BACKED_UP) && (input.unparsed || !input.parsed.is_empty());
        if session.is(State::INPUT_ENDED) && !has_more && !session.is(State::THROTTLED | State::BACKED_UP) {
            self.clients().release(slot);
            self.sessions[slot].state.insert(State::CLOSE_AFTER_REPLY);
        }
        if input.inbox.is_idle() && !self.sessions[slot].is(State::MASTER) {
            self.sessions.recycle(input);
        } else {
            self.sessions[slot].input = Some(input);
            self.sessions.enforce_input_limit(slot);
        }
        if has_more {
            self.sessions.wake(slot);
        }
        self.sessions.end_run(slot, reply);
    }

    /// There was no room to read more from a client. It waits for some, or else the request that is arriving fails.
    #[cold]
    fn refuse_input(&mut self, host: &mut dyn Host, slot: Slot, input: &mut Input, reply: &mut Reply) {
        let Some(shortage) = input.shortage else { return };
        let error = Error::from(shortage);
        if !input.inbox.is_skipping() {
            let session = &self.sessions[slot];
            let is_held_up = session.is(State::WAITING | State::BACKED_UP);
            let has_requests = input.unparsed || !input.parsed.is_empty();
            input.shortage = None;
            if session.is(State::POSTPONED)
                || (has_requests && !is_held_up)
                || self.wait_for_room(host, slot, &error, 0)
                || self.evict_for_input(host, slot, &input.inbox, shortage)
            {
                return;
            }
            // An error now would come before the replies that it is waiting for.
            if is_held_up {
                return self.sessions.close_for_room(slot);
            }
            input.shortage = Some(shortage);
            input.inbox.start_skipping();
        }
        let limits = Limits { max_bulk_bytes: self.settings.max_bulk_bytes, authenticated: true };
        input.unparsed = false;
        match input.inbox.skip_request(limits) {
            Ok(false) => {}
            Ok(true) => {
                input.shortage = None;
                input.unparsed = input.inbox.has_unparsed();
                self.refuse_unparsed(slot, shortage, reply);
            }
            Err(error) => input.error = Some(error),
        }
    }

    fn refuse_unparsed(&mut self, slot: Slot, shortage: NoRoom, reply: &mut Reply) {
        let start = reply.len();
        self.refuse(slot, None, &shortage.into(), reply);
        self.sessions.finish_request(slot, reply, start);
    }

    #[inline(never)]
    fn run_parsed(&mut self, host: &mut dyn Host, slot: Slot, input: &mut Input, reply: &mut Reply) {
        let (mut few, mut many): ([&[u8]; STACK_ARGS], Vec<&[u8]>) = ([&[]; STACK_ARGS], Vec::new());
        let origin = if self.sessions[slot].is(State::MASTER) { Origin::Master } else { Origin::Client };
        let may_be_large = input.inbox.received_bytes() >= LARGE_REQUEST_BYTES;
        reply.max_len = self.sessions.max_output_len(slot);
        let mut output_bytes = reply.capacity();
        let mut is_backed_up = self.sessions.is_backed_up(slot, reply);
        while let Some(&parsed) = input.parsed.get(input.done) {
            if self.sessions[slot].is(State::HALTED) || self.stopped {
                return;
            }
            if is_backed_up && parsed.command.is_some_and(|command| command.has(READONLY)) {
                return self.sessions[slot].state.insert(State::BACKED_UP);
            }
            if may_be_large && is_large(&input.inbox, parsed) {
                return self.run_large(host, slot, input, reply, origin);
            }
            let arg_list = input.inbox.args(parsed.request);
            let args = if let Some(few) = few.get_mut(..arg_list.len()) {
                few.iter_mut().zip(arg_list).for_each(|(place, arg)| *place = arg);
                &*few
            } else {
                many.clear();
                many.extend(arg_list);
                &many
            };
            if !self.run_request(host, slot, Request { parsed, args, inbox: &input.inbox, origin }, reply) {
                return;
            }
            input.done += 1;
            if reply.capacity() != output_bytes {
                output_bytes = reply.capacity();
                self.sessions.note_lent(slot, input.allocated_bytes() + output_bytes);
                is_backed_up = self.sessions.is_backed_up(slot, reply);
            }
            // A PUBLISH or a script may have given much to other clients.
            if !is_on_data(parsed.command) && self.sessions.is_turn_full() {
                return;
            }
        }
    }

    /// Admission asks for room for a large request. The keyspace and the logs keep its long arguments with no copy.
    #[cold]
    fn run_large(&mut self, host: &mut dyn Host, slot: Slot, input: &mut Input, reply: &mut Reply, origin: Origin) {
        let (parsed, inbox) = (input.parsed[input.done], &input.inbox);
        let arg_list = inbox.args(parsed.request);
        let list_bytes = arg_list.len() * size_of::<&[u8]>();
        if origin == Origin::Client
            && list_bytes >= LARGE_REQUEST_BYTES
            && let Err(shortage) = self.memory.room.check(list_bytes)
        {
            if !self.wait_for_room(host, slot, &shortage.into(), 0) {
                self.refuse_unparsed(slot, shortage, reply);
                input.done += 1;
            }
            return;
        }
        let args: Vec<&[u8]> = arg_list.collect();
        let long_args = inbox.long_args(parsed.request);
        self.sessions.note_lent(slot, input.allocated_bytes() + reply.capacity() + list_bytes);
        let replaced_bytes = parsed.command.map_or(0, |command| self.replaced_bytes(slot, command, &args));
        self.memory.large_request =
            Some(RequestSize { replaced_bytes, ..RequestSize::of(parsed.command, &args, &long_args) });
        self.offer(long_args);
        let has_run = self.run_request(host, slot, Request { parsed, args: &args, inbox, origin }, reply);
        if has_run {
            input.inbox.release_long_args(parsed.request);
            input.done += 1;
        } else {
            self.keyspace.offered.clear();
        }
        self.withdraw_offer();
    }

    /// Says whether it is done with, or must be run again later.
    #[inline(always)]
    fn run_request(&mut self, host: &mut dyn Host, slot: Slot, request: Request, reply: &mut Reply) -> bool {
        let Request { parsed: Parsed { request, command, hint }, args, inbox, origin } = request;
        self.clock.tick();
        let admission = self.admit(host, slot, command, args, hint);
        self.memory.large_request = None;
        // Making room may have evicted keys, which the client must hear of before it gets its reply.
        self.sessions[slot].move_pushes(reply);
        let start = reply.len();
        let is_on_data = is_on_data(command);
        match admission {
            Admission::Run(command) => {
                reply.asks_early = is_on_data && command.has(READONLY);
                let call = &mut Call { hint, ..Call::new(host, slot, command, args, reply, origin) };
                let has_succeeded = self.execute_in_place(call);
                reply.asks_early = false;
                if !has_succeeded && self.sessions[slot].is(State::POSTPONED) {
                    return false;
                }
            }
            Admission::Queued => reply.raw(b"+QUEUED\r\n"),
            Admission::Refused(error) if self.wait_for_room(host, slot, &error, 0) => return false,
            Admission::Refused(error) => self.refuse(slot, command, &error, reply),
            Admission::Postponed => return false,
        }
        if self.sessions[slot].is(State::MASTER | State::REPLICA) {
            if origin == Origin::Master {
                self.relay(host, slot, |stream| inbox.take_wire(request, stream), args[0], reply.since(start));
            }
            reply.truncate(start);
        }
        self.end_unit_of(slot);
        self.settle(host);
        self.sessions.finish_request(slot, reply, start);
        // A command on the data changes neither the client's class nor the limits.
        if !is_on_data {
            reply.max_len = self.sessions.max_output_len(slot);
        }
        true
    }

    /// Closes the journal's unit, and notes how far the client's own writes go.
    #[inline(always)]
    pub(crate) fn end_unit_of(&mut self, slot: Slot) {
        let commands = self.journal.unit_commands();
        if commands > 0 && !self.is_occupied() {
            // The keys that these find expired have nothing to do with one another.
            let strays = |command: &Command| matches!(command.spec.name, "scan" | "randomkey");
            let session = &mut self.sessions[slot];
            let logged = self.journal.aof.offset();
            self.journal.end_unit(commands > 1 && !session.last_command.is_some_and(strays));
            // A PUBLISH goes only to replicas, and must not wait for a failing disk.
            if self.journal.aof.offset() != logged {
                session.write_offset = self.journal.aof.offset();
            }
            if self.replication.is_master() {
                session.stream_offset = self.journal.replicas.offset();
            }
        }
    }

    /// Ends a unit of work, which is a request with all that it ran: nothing else has seen the data in between.
    #[inline(always)]
    pub(crate) fn settle(&mut self, host: &mut dyn Host) {
        if self.is_occupied() {
            return;
        }
        if self.sessions.has_doomed() {
            self.reap();
        }
        if self.waiters.has_ready_keys() {
            self.serve_waiters(host);
        }
        if !self.keyspace.garbage.is_empty() {
            self.memory.frees.submit(&mut self.keyspace, host);
        }
    }
}

impl Sessions {
    /// Applies CLIENT REPLY to what a request wrote after `start`, and lets the client's pushes follow it.
    #[inline(always)]
    pub(crate) fn finish_request(&mut self, slot: Slot, reply: &mut Reply, start: usize) {
        let session = &mut self[slot];
        if session.is(State::MUTED | State::CACHING | State::ASKING | State::LACKS_ROOM) {
            session.state.remove(State::LACKS_ROOM | State::OVERDRAWS);
            crate::client::end_one_shot_modes(session, reply, start);
        }
        let is_cut_short = reply.is_full();
        session.move_pushes(reply);
        let unsent = reply.len() - session.sent;
        if is_cut_short {
            self.close_overflowing(slot, unsent, reply.shortage().is_some());
        } else if unsent >= self.limits.output_floor {
            self.enforce_output_limit(slot, unsent);
        }
    }
}
