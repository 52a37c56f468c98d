//! Who pays when memory is short.
//!
//! | Too much of | Who pays |
//! |---|---|
//! | data, against `maxmemory` | keys are evicted, or else writes are refused |
//! | snapshots and pending frees, against their budget | writers wait |
//! | everything, against the container | clients beyond their share, and then the above, with a lower limit for the data |

use redoubt_base::{Millis, Room};
use redoubt_commands::table::Flags;

use super::{Account, RequestSize};
use crate::{admission::OUT_OF_MEMORY, prelude::*, transaction::Transaction};

/// How many keys are evicted between two looks at the clock.
const EVICTIONS_PER_LOOK: usize = 16;
/// Writers go on while eviction catches up, as long as the data is within this fraction of its limit.
const TOLERATED_DIVISOR: usize = 64;
/// What snapshots and pending frees may hold: a sixteenth of the heap, within these bounds.
const MIN_BUDGET_BYTES: usize = 2 << 20;
const MAX_BUDGET_BYTES: usize = 64 << 20;
/// The clients' share of a full container, as a fraction of the heap. No client that holds little is closed for it.
pub(super) const CLIENTS_DIVISOR: usize = 32;
const MIN_CLOSED_BYTES: usize = 16 * 1024;
/// After how long without progress a client is closed once the room is overdrawn, and once its margin is too.
const OVERDRAWN_STALLED_MILLIS: Millis = 200;
const GRAVE_STALLED_MILLIS: Millis = 10;
/// The data leaves this much room beyond the margin, for ordinary requests and replies.
pub(super) const WORKING_BYTES: usize = 1 << 20;
/// Less than this on its way out is not worth waiting for.
pub const MIN_AWAITED_BYTES: usize = 1 << 20;
/// The least time between two cuts of the data's limit, in which the last one takes effect.
const CAP_MILLIS: Millis = 100;
/// How long holes are closed for at a time while writers wait, in nanoseconds.
const TIDY_NANOS: u64 = 2_000_000;
/// How many remnants a turn looks at, and how many if writers are waiting.
const REMNANTS_PER_TURN: usize = 64;
const REMNANTS_PER_WAITING_TURN: usize = 4096;

/// What a writer is to do, the mildest first.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Verdict {
    #[default]
    Go,
    /// For a worker, a disk or a socket.
    WaitForOthers,
    /// For work of the loop's own.
    WaitForLoop,
    Refused,
}

#[derive(Default)]
pub struct Pressure {
    /// `maxmemory`, or the cap if that is lower. Zero for no limit.
    data_limit: usize,
    maxmemory: usize,
    /// A lower limit for the data, while it is what fills the container.
    cap: Option<usize>,
    next_cap: Millis,
    /// How much data there was when it last could not be helped being over its limit, as after the limit is lowered.
    /// Writers wait only for what they add to that.
    arrears: usize,
    /// What a writer of this turn was told to wait for. It may need more room than the data does alone.
    admission_verdict: Verdict,
    holds_writers: bool,
    heap_before_snapshot: usize,
    /// The keyspace's count of changes when the data was last seen within its limit.
    changes_when_within: Option<u64>,
    /// How soon it needs another turn, if it does.
    pub rest_millis: Option<Millis>,
}

impl Pressure {
    fn set_limits(&mut self, maxmemory: usize, cap: Option<usize>) {
        if maxmemory != self.maxmemory {
            self.arrears = usize::MAX;
        }
        if (maxmemory, cap) != (self.maxmemory, self.cap) {
            self.changes_when_within = None;
        }
        self.maxmemory = maxmemory;
        self.cap = cap;
        self.data_limit = cap.into_iter().chain((maxmemory > 0).then_some(maxmemory)).min().unwrap_or(0);
    }

    pub fn lift_cap(&mut self) {
        self.set_limits(self.maxmemory, None);
    }
}

fn budget(host: &dyn Host) -> usize {
    (host.allocated_bytes() / 16).clamp(MIN_BUDGET_BYTES, MAX_BUDGET_BYTES)
}

impl Node {
    pub(crate) fn apply_maxmemory(&mut self) {
        self.memory.pressure.set_limits(self.config.maxmemory.bytes, None);
        self.memory.is_exhausted &= self.config.maxmemory.bytes > 0;
    }

    /// Makes room for a request, whose commands have these flags. It may leave writers throttled.
    #[inline(always)]
    pub(crate) fn admit_to_memory(
        &mut self,
        host: &mut dyn Host,
        slot: Slot,
        command: &Command,
        flags: Flags,
    ) -> Result {
        let is_write = flags.intersects(WRITE | MAY_REPLICATE);
        if self.is_calm(host, is_write) && self.memory.large_request.is_none() {
            self.memory.is_exhausted = false;
            return Ok(());
        }
        self.admit_under_pressure(host, slot, command, flags)
    }

    #[inline(always)]
    fn is_calm(&self, host: &dyn Host, is_write: bool) -> bool {
        let limit = self.memory.pressure.data_limit;
        (limit == 0 || host.allocated_bytes() <= limit)
            && self.memory.over_limit_since.is_none()
            && (!is_write || self.memory.room.left(WORKING_BYTES) >= WORKING_BYTES)
    }

    #[inline(never)]
    fn admit_under_pressure(&mut self, host: &mut dyn Host, slot: Slot, command: &Command, flags: Flags) -> Result {
        let is_write = flags.intersects(WRITE | MAY_REPLICATE);
        if is_write && self.pause.is_throttling() {
            return Ok(());
        }
        let incoming = self.memory.large_request.filter(|_| flags.contains(DENYOOM)).map_or(0, RequestSize::growth);
        // No key is evicted for a request that is unlikely to fit even then. Eviction leaves holes, so half of it counts.
        if incoming > 0 {
            self.ask_for_request(slot, command, flags, incoming / 2)?;
        }
        let verdict = self.relieve(host, incoming, is_write);
        self.memory.is_exhausted = verdict == Verdict::Refused;
        let is_queued = self.sessions[slot].transaction.is_some() && !Transaction::is_ended_by(command);
        match verdict {
            Verdict::Refused if flags.contains(DENYOOM) || is_queued => Err(OUT_OF_MEMORY),
            Verdict::WaitForOthers | Verdict::WaitForLoop if is_write => {
                self.pause.throttle(&mut self.sessions, true);
                self.memory.pressure.admission_verdict = verdict;
                Ok(())
            }
            _ => self.ask_for_request(slot, command, flags, 0),
        }
    }

    /// Follows a turn's requests, so that what the last of them added is paid for at once.
    #[inline]
    pub(crate) fn balance_memory(&mut self, host: &mut dyn Host) {
        self.memory.waits.wake_due(&mut self.sessions, self.clock.steady_millis());
        self.memory.frees.submit(&mut self.keyspace, host);
        self.keyspace.has_lent_strings = self.sessions.held.borrowed_bytes + self.replication.borrowed_bytes() > 0;
        let count = if self.memory.pressure.holds_writers { REMNANTS_PER_WAITING_TURN } else { REMNANTS_PER_TURN };
        let is_freeing = redoubt_values::remnant_bytes() > 0 && redoubt_values::free_remnants(count);
        let verdict = if self.is_calm(host, true) { Verdict::Go } else { self.relieve(host, 0, true) };
        let pressure = &mut self.memory.pressure;
        let verdict = verdict.max(std::mem::take(&mut pressure.admission_verdict));
        pressure.holds_writers = matches!(verdict, Verdict::WaitForOthers | Verdict::WaitForLoop);
        pressure.rest_millis = match verdict {
            _ if is_freeing => Some(0),
            Verdict::WaitForLoop => Some(0),
            Verdict::WaitForOthers => Some(1),
            Verdict::Go if self.memory.over_limit_since.is_some() && !self.pause.is_on() => Some(1),
            Verdict::Go | Verdict::Refused => None,
        };
        let limit = self.memory.pressure.data_limit;
        self.memory.resident.press(&mut self.keyspace, host, limit, self.sessions.traffic.input_bytes);
    }

    /// Ends a turn. Writers also wait while they hand over more than the disk takes. Readers never do.
    #[inline]
    pub(crate) fn throttle_writers(&mut self, host: &mut dyn Host) {
        let copies: usize = self.dumps().map(|dump| dump.copied_bytes(&self.keyspace)).sum();
        let queued = copies + self.replication.unspilled_bytes(&self.config);
        let is_queue_full = queued > MIN_BUDGET_BYTES && queued > budget(host);
        let is_unsynced =
            self.config.maxmemory.bytes > 0 && self.persistence.bound_unsynced(&self.clock, &self.config, host);
        let is_held = self.memory.pressure.holds_writers || self.keeps_too_many_old_values(host);
        self.pause.throttle(&mut self.sessions, is_held || is_queue_full || is_unsynced);
    }

    /// With no limit to go by, the old values that snapshots keep may grow the heap by no more than their budget.
    #[inline]
    fn keeps_too_many_old_values(&mut self, host: &dyn Host) -> bool {
        let pressure = &mut self.memory.pressure;
        self.memory.had_readers = self.keyspace.has_readers();
        if !self.memory.had_readers {
            pressure.heap_before_snapshot = host.allocated_bytes();
            return false;
        }
        pressure.data_limit == 0
            && host.allocated_bytes() > pressure.heap_before_snapshot + budget(host)
            && self.account(host).snapshots - self.keyspace.flushed_bytes() > budget(host)
    }

    /// Does what can be done now for the data and `incoming` more bytes of it to fit.
    fn relieve(&mut self, host: &mut dyn Host, incoming: usize, is_write: bool) -> Verdict {
        let is_tight = is_write && self.memory.room.left(WORKING_BYTES) < WORKING_BYTES;
        let for_container = if is_tight { self.relieve_container(host) } else { Verdict::Go };
        let for_data = self.relieve_data(host, incoming);
        for_container.max(for_data)
    }

    #[cold]
    fn relieve_container(&mut self, host: &mut dyn Host) -> Verdict {
        let deficit = self.memory.room.deficit();
        let is_grave = deficit > Room::MARGIN_BYTES;
        if self.sessions.has_doomed() {
            return if is_grave { Verdict::WaitForLoop } else { Verdict::Go };
        }
        let account = self.account(host);
        let is_draining = self.draining_bytes(&account) >= MIN_AWAITED_BYTES;
        let are_clients_over = account.clients > host.allocated_bytes() / CLIENTS_DIVISOR;
        // A client that is making progress will soon give back what it holds, so it is spared while that is safe.
        let has_taken = match (are_clients_over && deficit > 0, is_grave) {
            (false, _) => false,
            (true, true) => {
                self.take_room_from_others(None, deficit, GRAVE_STALLED_MILLIS) || self.shed_clients(deficit)
            }
            (true, false) => !is_draining && self.take_room_from_others(None, deficit, OVERDRAWN_STALLED_MILLIS),
        };
        if has_taken {
            return Verdict::WaitForLoop;
        }
        if is_draining {
            return Verdict::WaitForOthers;
        }
        if are_clients_over && !is_grave {
            return Verdict::Go;
        }
        if !self.close_holes(host) {
            return Verdict::WaitForLoop;
        }
        if self.leaves_eviction_to_master() {
            return Verdict::Go;
        }
        self.cap_data(account.data, deficit + WORKING_BYTES - self.memory.room.left(WORKING_BYTES).min(WORKING_BYTES));
        match (is_grave, self.config.eviction_policy()) {
            (false, _) => Verdict::Go,
            (true, Some(_)) => Verdict::WaitForOthers,
            (true, None) => Verdict::Refused,
        }
    }

    /// A transaction or script cannot be postponed halfway, so the loop itself waits for the snapshots to write what
    /// it has handed them.
    #[cold]
    pub(super) fn wait_for_snapshots(&mut self, host: &mut dyn Host) {
        let dumps = self.persistence.dumps().chain(self.replication.feeds.iter().filter_map(|feed| feed.dump()));
        let mut has_waited = false;
        for dump in dumps {
            has_waited |= dump.catch_up(&mut self.keyspace, host);
        }
        if has_waited {
            redoubt_values::free_remnants(usize::MAX);
        }
    }

    /// Works for a moment, and says whether none is left that is worth closing.
    pub(super) fn close_holes(&mut self, host: &mut dyn Host) -> bool {
        let deadline = host.nanos() + TIDY_NANOS;
        self.memory.resident.tidy(&mut self.keyspace, host, deadline)
    }

    /// Evicts for `incoming` bytes of data that have yet to arrive. Says whether that gave any room, or soon will.
    pub(super) fn evict_ahead(&mut self, host: &mut dyn Host, incoming: usize) -> bool {
        let evicted = self.keyspace.stats.evicted;
        match self.relieve_data(host, incoming) {
            Verdict::Refused => false,
            Verdict::Go => self.keyspace.stats.evicted != evicted,
            Verdict::WaitForOthers | Verdict::WaitForLoop => true,
        }
    }

    /// What will be freed if the writers only wait.
    pub(super) fn draining_bytes(&self, account: &Account) -> usize {
        let unmeasured = if account.is_freeing_data { account.data } else { 0 };
        let logs = self.journal.undrained_bytes()
            + self.replication.unspilled_bytes(&self.config)
            + self.cluster.migrations.queued_bytes();
        account.snapshots + account.frees + unmeasured + logs
    }

    /// Takes about `bytes` back from the clients that hold most. Says whether any held enough to matter.
    pub(super) fn shed_clients(&mut self, bytes: usize) -> bool {
        let before = self.sessions.held.own_bytes;
        self.sessions.release_spare_room();
        let mut shed = before.saturating_sub(self.sessions.held.own_bytes);
        while shed < bytes {
            let largest = self.sessions.largest_client().filter(|(_, bytes)| *bytes >= MIN_CLOSED_BYTES);
            let tracked_bytes = self.tracking.allocated_bytes();
            shed += match largest {
                Some((slot, bytes)) if bytes >= tracked_bytes => {
                    self.sessions.close_for_room(slot);
                    bytes
                }
                _ if tracked_bytes >= MIN_CLOSED_BYTES => self.tracking.shed(&mut self.sessions).max(1),
                _ => break,
            };
        }
        shed > 0
    }

    fn cap_data(&mut self, data: usize, lacking: usize) {
        let (pressure, now) = (&mut self.memory.pressure, self.clock.steady_millis());
        if now < pressure.next_cap {
            return;
        }
        if pressure.cap.is_none() {
            tracing::warn!("There is no memory for more than {data} bytes of data, whatever maxmemory allows");
        }
        let cap = pressure.cap.unwrap_or(data).min(data).saturating_sub(lacking).max(1);
        pressure.next_cap = now + CAP_MILLIS;
        pressure.set_limits(pressure.maxmemory, Some(cap));
    }

    fn leaves_eviction_to_master(&self) -> bool {
        self.replication.is_passive && self.config.replica_ignore_maxmemory
    }

    /// Evicts until the data and `incoming` more bytes are within the limit, or time is up.
    fn relieve_data(&mut self, host: &mut dyn Host, incoming: usize) -> Verdict {
        let limit = self.memory.pressure.data_limit;
        if limit == 0 || self.leaves_eviction_to_master() {
            self.memory.pressure.arrears = usize::MAX;
            self.end_excess();
            return Verdict::Go;
        }
        if incoming > limit {
            return Verdict::Refused;
        }
        let (started, mut evicted) = (self.clock.nanos(), 0);
        let mut account = self.account(host);
        let pressure = &mut self.memory.pressure;
        pressure.arrears = pressure.arrears.min(account.data);
        let tolerated = limit.max(pressure.arrears) + limit / TOLERATED_DIVISOR;
        let unless_tolerated = |data: usize, verdict| if data + incoming > tolerated { verdict } else { Verdict::Go };
        let verdict = loop {
            // The owners' counts are not exact. If no key has changed, a small excess is theirs and evicts nothing.
            let changes = Some(self.keyspace.changes());
            let is_noise = self.memory.pressure.changes_when_within == changes
                && incoming == 0
                && account.data <= limit + limit / TOLERATED_DIVISOR
                && self.config.eviction_policy().is_some();
            if account.data + incoming <= limit || is_noise {
                self.memory.pressure.arrears = 0;
                self.memory.pressure.changes_when_within = changes;
                self.end_excess();
                break Verdict::Go;
            }
            self.memory.over_limit_since.get_or_insert(self.clock.steady_millis());
            // Nobody knows how much those will free, so evicting or refusing now might be needless.
            if account.is_freeing_data {
                break unless_tolerated(account.data, Verdict::WaitForOthers);
            }
            let Some(policy) = self.config.eviction_policy() else { break Verdict::Refused };
            if self.pause.is_on() {
                break Verdict::Go;
            }
            if evicted % EVICTIONS_PER_LOOK == 0
                && evicted > 0
                && self.clock.read(host) - started > self.config.eviction_slice_nanos()
            {
                break unless_tolerated(account.data, Verdict::WaitForLoop);
            }
            if !self.keyspace.evict_one(policy, self.clock.now) {
                break Verdict::Refused;
            }
            self.deliver(None);
            self.journal.end_unit(false);
            evicted += 1;
            if self.keyspace.garbage.is_empty() && !self.keyspace.listening && account.is_steady() {
                account.data = self.data_beside(host, &account);
            } else {
                self.memory.frees.submit(&mut self.keyspace, host);
                account = self.account(host);
            }
        };
        if evicted > 0 && self.config.latency_monitor_threshold > 0 {
            let nanos = self.clock.read(host) - started;
            self.latency.note(&self.clock, &self.config, "eviction-cycle", nanos);
        }
        // What is on its way out takes the place of data that is gone, and beyond that has a budget.
        let outgoing = account.snapshots + account.frees;
        let is_over_budget =
            outgoing > MIN_BUDGET_BYTES && outgoing > budget(host) + limit.saturating_sub(account.data);
        verdict.max(if is_over_budget { Verdict::WaitForOthers } else { Verdict::Go })
    }

    fn end_excess(&mut self) {
        if let Some(since) = self.memory.over_limit_since.take() {
            self.memory.over_limit_millis += self.clock.steady_millis() - since;
        }
    }
}
