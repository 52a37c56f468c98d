//! Staying within `maxmemory`.

use redoubt_keyspace::Keyspace;
use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use redoubt_base::Millis;

use crate::{Lane, prelude::*, resident::Resident};

/// How many keys are evicted between two looks at the clock.
const EVICTIONS_PER_LOOK: usize = 16;
/// Below this, the room that news of evictions took in clients' buffers is not worth a walk over all clients.
const MIN_RECLAIMED_NEWS_BYTES: usize = 64 * 1024;

#[derive(Default)]
pub struct Memory {
    pub startup_bytes: usize,
    pub peak_bytes: usize,
    /// Memory was over the limit, with nothing left to evict, when the running request was admitted.
    pub is_exhausted: bool,
    /// How many values have been given to a worker to free, and how many it has yet to.
    pub lazily_freed: usize,
    pending_frees: Arc<AtomicUsize>,
    /// What telling clients of this turn's evictions has taken. If it counted, each eviction could call for more.
    news_bytes: usize,
    /// Since when, on the steady clock, memory has been over the limit, and for how long it was before.
    pub over_limit_since: Option<Millis>,
    pub over_limit_millis: Millis,
    pub resident: Resident,
}

impl Memory {
    pub fn pending_frees(&self) -> usize {
        self.pending_frees.load(Relaxed)
    }

    pub fn is_evicting(&self) -> bool {
        self.over_limit_since.is_some()
    }

    /// The heap in use, less the room in the keyspace's pages that new keys will take first.
    pub(crate) fn used(&mut self, keyspace: &Keyspace, host: &dyn Host) -> usize {
        let used = host.allocated_bytes().saturating_sub(keyspace.spare_bytes());
        self.peak_bytes = self.peak_bytes.max(used);
        used
    }

    /// Starts a turn: the news of the last one's evictions has been sent, so its room can go.
    #[inline]
    pub(crate) fn reclaim_news(&mut self, sessions: &mut Sessions) {
        if std::mem::take(&mut self.news_bytes) >= MIN_RECLAIMED_NEWS_BYTES {
            sessions.shrink_outputs();
        }
    }

    pub(crate) fn free_garbage(&mut self, keyspace: &mut Keyspace, host: &mut dyn Host) {
        for garbage in keyspace.garbage.drain(..) {
            let (values, pending) = (garbage.values, self.pending_frees.clone());
            self.lazily_freed += values;
            pending.fetch_add(values, Relaxed);
            let free = move || {
                drop(garbage);
                pending.fetch_sub(values, Relaxed);
            };
            host.submit(Lane::Free, Box::new(free));
        }
    }
}

impl Node {
    /// Evicts until memory is within the limit or time is up. Says no only if there is nothing left to evict.
    #[inline]
    pub(crate) fn make_room(&mut self, host: &mut dyn Host) -> bool {
        (host.allocated_bytes() <= self.config.maxmemory && !self.memory.is_evicting()) || self.evict(host)
    }

    fn evict(&mut self, host: &mut dyn Host) -> bool {
        if self.replication.is_passive && self.config.replica_ignore_maxmemory {
            return true;
        }
        let (started, now) = (self.clock.nanos(), self.clock.steady_millis());
        let mut evicted = 0;
        while self.memory.used(&self.keyspace, host).saturating_sub(self.transient_bytes() + self.memory.news_bytes)
            > self.config.maxmemory
        {
            self.memory.over_limit_since.get_or_insert(now);
            let Some(policy) = self.config.eviction_policy() else { return false };
            // Values that are being freed will make room; evicting more meanwhile would take too much.
            if self.pause.is_on() || self.memory.pending_frees() > 0 {
                return true;
            }
            if !self.keyspace.evict_one(policy, self.clock.now) {
                return false;
            }
            if !self.keyspace.effects.is_empty() {
                let before = host.allocated_bytes().saturating_sub(self.journal.allocated_bytes());
                self.deliver(None);
                self.memory.news_bytes +=
                    host.allocated_bytes().saturating_sub(before + self.journal.allocated_bytes());
            }
            self.journal.end_unit(false);
            self.memory.free_garbage(&mut self.keyspace, host);
            evicted += 1;
            if evicted % EVICTIONS_PER_LOOK == 0 && self.clock.read(host) - started > self.config.eviction_slice_nanos()
            {
                self.latency.note(&self.clock, &self.config, "eviction-cycle", self.clock.nanos() - started);
                return true;
            }
        }
        if let Some(since) = self.memory.over_limit_since.take() {
            self.memory.over_limit_millis += now - since;
            self.latency.note(&self.clock, &self.config, "eviction-cycle", self.clock.nanos() - started);
        }
        true
    }
}
