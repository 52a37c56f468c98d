//! The work that time brings: timeouts, active expiry, and looking after idle clients.

use redoubt_base::Millis;

use crate::{config::Config, prelude::*};

/// The longest that background work keeps clients waiting, in nanoseconds.
const SLICE_NANOS: u64 = 1_000_000;
/// The rest between two slices of it, in milliseconds, at the least `active-expire-effort`.
const REST_MILLIS: Millis = 3;
/// Work that is not done after this many slices is falling behind, and gets half the time.
const PATIENT_SLICES: u64 = 250;

/// How long a connection beyond `maxclients` has to log in as an internal user.
const SPARE_SECONDS: u32 = 1;

#[derive(Default)]
pub struct Cron {
    /// On the steady clock.
    next_tick: Millis,
    /// When background work goes on, if the last slice did not finish it.
    next_slice: Option<Millis>,
    /// How many slices in a row have left work.
    slices: u64,
    /// The id of the last client looked at.
    client_cursor: u64,
    pub expiry_disabled: bool,
    pub is_paused: bool,
}

impl Node {
    pub(crate) fn next_timer(&self) -> Millis {
        let others = [
            self.cron.next_slice,
            self.waiters.next_deadline(),
            self.pause.next_deadline(),
            self.member.deadline(&self.replication),
        ];
        others.into_iter().flatten().fold(self.cron.next_tick, Millis::min)
    }

    #[inline]
    pub(crate) fn run_timers(&mut self, host: &mut dyn Host) {
        let now = self.clock.steady_millis();
        if now < self.next_timer() {
            return;
        }
        self.pause.expire(&mut self.sessions, now);
        self.waits().time_out_waiters(now);
        self.roles().follow_lease();
        let is_tick = now >= self.cron.next_tick;
        if is_tick {
            self.cron.next_tick = now + 1000 / Millis::from(self.config.hz);
        }
        if self.cron.is_paused {
            self.cron.next_slice = None;
            return;
        }
        if is_tick {
            self.cron.tend_clients(&self.config, &mut self.sessions, now);
            self.links.time_out_dials(&mut self.sessions);
            self.stats.sample(&self.sessions.traffic, now);
            self.tick_memory(host);
            self.audience().refresh_listeners();
            self.tick_replication(host);
            self.persistence.check_save_rules(&self.clock, &self.config, &self.keyspace);
            self.persistence.check_rewrite_rule(&self.clock, &self.config);
        }
        if self.cron.next_slice.map_or(is_tick, |due| now >= due) {
            self.cron.slices = if self.work_a_slice(host) { 0 } else { self.cron.slices + 1 };
            let rest = match self.cron.slices {
                PATIENT_SLICES.. => 1,
                _ => REST_MILLIS - Millis::from(self.config.active_expire_effort) / 4,
            };
            self.cron.next_slice = (self.cron.slices > 0).then(|| self.clock.steady_millis() + rest);
        }
    }

    /// Says whether nothing is left to do.
    fn work_a_slice(&mut self, host: &mut dyn Host) -> bool {
        // The source of an import may yet extend a deadline that has passed here.
        let is_held = self.is_still() || self.cluster.migrations.is_importing();
        let (started, mut expired) = (self.clock.nanos(), self.cron.expiry_disabled || is_held);
        while !expired && self.clock.nanos() - started < SLICE_NANOS {
            expired = self.keyspace.expire_step(self.clock.now);
            self.deliver(None);
            self.journal.end_unit(false);
            self.clock.read(host);
        }
        let spent = self.clock.nanos() - started;
        self.stats.expiry_nanos += spent;
        self.stats.expiry_slices_cut_short += u64::from(!expired);
        self.latency.note(&self.clock, &self.config, "expire-cycle", spent);
        let tidy = self.memory.resident.tidy(&mut self.keyspace, host, started + SLICE_NANOS);
        self.clock.read(host);
        self.settle(host);
        expired && tidy
    }
}

impl Cron {
    /// Looks at enough clients to see each about once a second.
    fn tend_clients(&mut self, config: &Config, sessions: &mut Sessions, now: Millis) {
        let share = sessions.len().div_ceil(config.hz.into());
        let slots = sessions.slots_after(self.client_cursor, share);
        self.client_cursor = slots.last().map_or(0, |slot| sessions[*slot].id);
        if slots.is_empty() {
            sessions.trim_pool();
        }
        for slot in slots {
            let session = &sessions[slot];
            let may_idle = session.is(State::WAITING | State::POSTPONED | State::MONITOR | State::TRUSTED)
                || session.is(State::PROXIED | State::LOOKOUT)
                || !session.subscriptions.is_empty();
            let timeout = if session.is(State::SPARE) { SPARE_SECONDS } else { config.timeout };
            if timeout > 0 && now - session.last_active > Millis::from(timeout) * 1000 && !may_idle {
                tracing::debug!("Closing idle client {} at {}", session.id, session.peer.address);
                sessions.doom(slot);
            }
            sessions.enforce_output_limit(slot, sessions[slot].unsent_bytes());
            sessions.trim(slot);
            sessions.account(slot);
        }
    }
}
