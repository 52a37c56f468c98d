//! One turn of the loop: requests run in windows, whose keys are prefetched before the first of them executes.
//!
//! A lookup in a large table waits for memory twice, for the bucket and then for the entry. Starting those loads for
//! a whole window, across clients, lets the waits overlap.

use std::time::Duration;

use redoubt_keyspace::Window;

use crate::{prelude::*, session::Parsed};

/// How many requests are prefetched together.
const WINDOW_REQUESTS: usize = 64;
/// How many of one client's requests are parsed before the first of them runs.
const AHEAD_REQUESTS: usize = 32;

impl Node {
    /// Does all that is due: timers, and the requests that have arrived.
    pub fn run(&mut self, host: &mut dyn Host) {
        self.clock.sync(host);
        self.sessions.now = self.clock.steady_millis();
        let started = self.clock.nanos();
        self.reap();
        self.run_timers(host);
        self.serve_clients(host);
        self.balance_memory(host);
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
        self.throttle_writers(host);
        self.reap();
        self.stats.turns += 1;
        self.stats.turn_nanos += self.clock.nanos() - started;
    }

    /// How long the host may wait for input before it calls [`Node::run`] again.
    pub fn idle_time(&self) -> Duration {
        let has_clients = !self.sessions.to_run.is_empty() || self.waiters.is_interrupted;
        if has_clients || self.sessions.has_doomed() || self.links.has_work() {
            return Duration::ZERO;
        }
        let others = [
            self.persistence.next_deadline(),
            self.replication.deadline(&self.journal, &self.sessions),
            self.shutdown_deadline(),
            self.sentinel_deadline(),
            self.cluster.deadline(&self.config, &self.member),
            self.migrator.deadline(),
            self.memory_deadline(),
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
        self.sessions.begin_turn();
        if self.waiters.resume() {
            self.settle(host);
        }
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
                if self.sessions.is_turn_full() {
                    return;
                }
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
        let Some(input) = session.input.as_deref_mut().filter(|input| !halted && !input.inbox.is_skipping()) else {
            return 0;
        };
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
}
