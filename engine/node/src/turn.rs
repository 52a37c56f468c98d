//! One turn of the loop: requests run in windows, whose keys are prefetched before the first of them executes.
//!
//! A lookup in a large table waits for memory twice, for the bucket and then for the entry. Starting those loads for
//! a whole window, across clients, lets the waits overlap.

use std::time::Duration;

use redoubt_keyspace::Window;

use crate::{
    admission::Admission,
    prelude::*,
    session::{Input, Parsed},
};

/// How many requests are prefetched together.
const WINDOW_REQUESTS: usize = 64;
/// How many of one client's requests are parsed before the first of them runs.
const AHEAD_REQUESTS: usize = 32;
/// Requests with up to this many arguments need no allocation.
const STACK_ARGS: usize = 16;

impl Node {
    /// Does all that is due: timers, and the requests that have arrived.
    pub fn run(&mut self, host: &mut dyn Host) {
        self.clock.sync(host);
        self.sessions.now = self.clock.steady_millis();
        let started = self.clock.nanos();
        self.reap();
        self.memory.reclaim_news(&mut self.sessions);
        self.run_timers(host);
        self.serve_clients(host);
        self.memory.resident.press(&mut self.keyspace, host, self.config.maxmemory, self.sessions.traffic.input_bytes);
        self.tracking.end_turn(&mut self.sessions, self.config.tracking_table_max_keys);
        self.obey_signal(host);
        self.links.flush(&mut self.sessions, host);
        self.delegate().tend_member(host);
        self.tend_migrate(host);
        self.tend_cluster(host);
        self.sentry().run_sentinel(host);
        self.tend_bootstrap(host);
        self.replicate(host);
        self.tend_shutdown(host);
        self.links.flush(&mut self.sessions, host);
        self.persist(host);
        self.reap();
        self.stats.turns += 1;
        self.stats.turn_nanos += self.clock.nanos() - started;
    }

    /// How long the host may wait for input before it calls [`Node::run`] again.
    pub fn idle_time(&self) -> Duration {
        if self.sessions.has_doomed() || !self.sessions.to_run.is_empty() || self.links.has_work() {
            return Duration::ZERO;
        }
        let others = [
            self.persistence.next_deadline(),
            self.replication.deadline(&self.journal, &self.sessions),
            self.shutdown_deadline(),
            self.sentinel_deadline(),
            self.cluster.deadline(&self.config, &self.member),
            self.migrator.deadline(),
        ];
        let deadline = others.into_iter().flatten().fold(self.next_timer(), i64::min);
        Duration::from_millis(deadline.saturating_sub(self.clock.steady_millis()).max(0) as u64)
    }

    /// Whether a script or a load is under way, so that any request is being answered in the middle of it.
    #[inline]
    pub(crate) fn is_occupied(&self) -> bool {
        self.scripting.is_running() || self.persistence.loading.is_some()
    }

    /// Answers clients in the middle of a long script or a load.
    pub(crate) fn serve_meanwhile(&mut self, host: &mut dyn Host) {
        let frozen = (self.clock.now, self.clock.now_micros);
        self.scribe().commit(host);
        host.exchange(self);
        self.serve_clients(host);
        self.reap();
        (self.clock.now, self.clock.now_micros) = frozen;
    }

    fn serve_clients(&mut self, host: &mut dyn Host) {
        while !self.sessions.to_run.is_empty() && !self.stopped {
            let (mut clients, mut requests) = (0, 0);
            while requests < WINDOW_REQUESTS
                && let Some(&slot) = self.sessions.to_run.get(clients)
            {
                requests += self.parse_ahead(slot);
                clients += 1;
            }
            if requests > 1 {
                self.prefetch_window(clients);
            }
            self.clock.read(host);
            // Clients stay in the queue until their turn, where they are found if a script runs long.
            for _ in 0..clients {
                let Some(slot) = self.sessions.to_run.pop_front() else { break };
                self.serve(host, slot);
            }
        }
    }

    /// Starts loading the entries that the first `clients` in the queue will read, and then their fields and members.
    #[inline(never)]
    fn prefetch_window(&self, clients: usize) {
        let inputs = self.sessions.to_run.range(..clients).filter_map(|&slot| {
            let Session { input, db, .. } = &self.sessions[slot];
            input.as_deref().map(|input| (*db, input, &input.parsed[input.done..]))
        });
        let (mut window, mut lookups) = (Window::default(), 0);
        for (db, _, requests) in inputs.clone() {
            window.add(&self.keyspace, db, requests.iter().filter_map(|parsed| parsed.hint));
            lookups +=
                requests.iter().filter(|parsed| parsed.command.is_some_and(|it| it.spec.lookup.is_some())).count();
        }
        window.prefetch();
        // A lone lookup has no other to overlap with.
        if lookups > 1 {
            let requests =
                inputs.flat_map(|(db, input, requests)| requests.iter().map(move |parsed| (db, input, parsed)));
            redoubt_values::look_ahead(requests.filter_map(|(db, input, parsed)| {
                let target = parsed.command?.spec.lookup?.target(|index| input.inbox.arg(parsed.request, index))?;
                Some((self.keyspace.guess_value(db, parsed.hint?)?, target))
            }));
        }
    }

    /// Parses a client's next requests and hashes their keys. Returns how many are ready to run.
    #[inline(never)]
    fn parse_ahead(&mut self, slot: Slot) -> usize {
        let session = &mut self.sessions[slot];
        let (halted, authenticated) =
            (session.is(State::HALTED), session.is(State::AUTHENTICATED) || self.acl.is_open());
        let names = if session.is(State::ORIGINAL_NAMES) { &self.original_names } else { &self.names };
        let max_bulk_bytes = if session.is(State::MASTER) { isize::MAX as usize } else { self.settings.max_bulk_bytes };
        let Some(input) = session.input.as_deref_mut().filter(|_| !halted) else { return 0 };
        let limits = redoubt_resp::Limits { max_bulk_bytes, authenticated };
        // The limits change when a client logs in, so until then it is not parsed ahead.
        let most = if authenticated { AHEAD_REQUESTS } else { 1 };
        while input.unparsed && input.parsed.len() < most {
            match input.inbox.parse(limits) {
                Ok(Some(request)) => {
                    let arg = |index| input.inbox.arg(request, index);
                    let command = arg(0).and_then(|name| names.find(name, || arg(1)));
                    let key = command.and_then(|command| arg(command.likely_key?));
                    let hint = key.map(|key| self.keyspace.hint(key));
                    input.parsed.push(Parsed { request, command, hint });
                    input.unparsed = input.inbox.has_unparsed();
                }
                Ok(None) => input.unparsed = false,
                Err(error) => {
                    input.error = input.parsed.is_empty().then_some(error);
                    break;
                }
            }
        }
        input.parsed.len() - input.done
    }

    fn serve(&mut self, host: &mut dyn Host, slot: Slot) {
        // A request that has just become whole counts against `maxmemory-clients` before it runs.
        self.sessions.account(slot);
        let session = &mut self.sessions[slot];
        session.state.remove(State::QUEUED_TO_RUN);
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
        let mut reply = self.sessions.begin_run(slot);
        self.run_parsed(host, slot, &mut input, &mut reply);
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
        if input.done == input.parsed.len() {
            input.inbox.release();
            input.parsed.clear();
            input.done = 0;
        }
        let has_more = !session.is(State::HALTED) && (input.unparsed || !input.parsed.is_empty());
        if session.is(State::INPUT_ENDED) && !has_more && !session.is(State::THROTTLED) {
            self.clients().release(slot);
            self.sessions[slot].state.insert(State::CLOSE_AFTER_REPLY);
        }
        if input.inbox.is_idle() && !self.sessions[slot].is(State::MASTER) {
            self.sessions.recycle(input);
        } else {
            self.sessions[slot].input = Some(input);
            self.sessions.enforce_input_limit(slot);
            self.sessions.account(slot);
        }
        if has_more {
            self.sessions.wake(slot);
        }
        self.sessions.end_run(slot, reply);
    }

    #[inline(never)]
    fn run_parsed(&mut self, host: &mut dyn Host, slot: Slot, input: &mut Input, reply: &mut Reply) {
        let (mut few, mut many): ([&[u8]; STACK_ARGS], Vec<&[u8]>) = ([&[]; STACK_ARGS], Vec::new());
        let origin = if self.sessions[slot].is(State::MASTER) { Origin::Master } else { Origin::Client };
        reply.may_borrow = origin == Origin::Client;
        while let Some(&Parsed { request, command, hint }) = input.parsed.get(input.done) {
            if self.sessions[slot].is(State::HALTED) || self.stopped {
                return;
            }
            let arg_list = input.inbox.args(request);
            let args = if let Some(few) = few.get_mut(..arg_list.len()) {
                few.iter_mut().zip(arg_list).for_each(|(place, arg)| *place = arg);
                &*few
            } else {
                many.clear();
                many.extend(arg_list);
                &many
            };
            self.clock.tick();
            let admission = self.admit(host, slot, command, args, hint);
            // Making room may have evicted keys, which the client must hear of before it gets its reply.
            self.sessions[slot].move_pushes(reply);
            let start = reply.len();
            reply.max_len = self.sessions.max_output_len(slot);
            match admission {
                Admission::Run(command) => {
                    let _ = self
                        .execute_in_place(&mut Call { hint, ..Call::new(host, slot, command, args, reply, origin) });
                }
                Admission::Queued => reply.raw(b"+QUEUED\r\n"),
                Admission::Refused(error) => self.refuse(slot, command, &error, reply),
                Admission::Postponed => return,
            }
            input.done += 1;
            if self.sessions[slot].is(State::MASTER | State::REPLICA) {
                if origin == Origin::Master {
                    self.relay(host, slot, input.inbox.take_wire(request), args[0], &reply.bytes()[start..]);
                }
                reply.truncate(start);
            }
            self.end_unit_of(slot);
            self.settle(host);
            self.sessions.finish_request(slot, reply, start);
        }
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
            self.memory.free_garbage(&mut self.keyspace, host);
        }
    }
}

impl Sessions {
    /// Applies CLIENT REPLY to what a request wrote after `start`, and lets the client's pushes follow it.
    #[inline(always)]
    pub(crate) fn finish_request(&mut self, slot: Slot, reply: &mut Reply, start: usize) {
        let session = &mut self[slot];
        if session.is(State::MUTED | State::CACHING | State::ASKING) {
            crate::client::end_one_shot_modes(session, reply, start);
        }
        let is_cut_short = reply.is_full();
        session.move_pushes(reply);
        let unsent = reply.len() + reply.borrowed_bytes() - session.sent;
        if is_cut_short {
            self.close_overflowing(slot, unsent);
        } else if unsent >= self.limits.output_floor {
            self.enforce_output_limit(slot, unsent);
        }
    }
}
