//! Choosing the key to give up when memory is short, by sampling.

use redoubt_base::Millis;

use crate::{Entry, Event, Keyspace, slab::Handle};

/// How many of the best candidates are remembered from one eviction to the next.
const POOL_SIZE: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ranking {
    /// The least recently or frequently used first, as [`crate::Options::usage`] says.
    Usage,
    NearestDeadline,
    Random,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Policy {
    /// Only keys with a deadline may go.
    pub volatile_only: bool,
    pub ranking: Ranking,
    /// How many keys are looked at, in each database, for each that goes.
    pub samples: usize,
}

/// The handle may be stale: a candidate counts only if what is there now ranks at least as high.
pub(crate) struct Candidate {
    rank: u64,
    db: usize,
    handle: Handle,
}

impl Keyspace {
    /// Removes one key, and says whether the policy found any.
    pub fn evict_one(&mut self, policy: Policy, now: Millis) -> bool {
        let victim =
            if policy.ranking == Ranking::Random { self.pick_any(policy) } else { self.pick_best(policy, now) };
        let Some((db, handle)) = victim else { return false };
        self.stats.evicted += 1;
        let value = self.remove_unasked(db, self.dbs[db].find_handle(handle), Event::EVICTED);
        self.discard_evicted(value);
        true
    }

    fn eligible(&self, db: usize, policy: Policy) -> usize {
        if policy.volatile_only { self.dbs[db].store.timed } else { self.dbs[db].index.len() }
    }

    fn pick_any(&mut self, policy: Policy) -> Option<(usize, Handle)> {
        let total: usize = (0..self.dbs.len()).map(|db| self.eligible(db, policy)).sum();
        let mut skip = self.rng.usize(..total.max(1));
        let db = (0..self.dbs.len())
            .find(|db| skip.checked_sub(self.eligible(*db, policy)).map(|left| skip = left).is_none())?;
        let (data, rng) = (&self.dbs[db], &mut self.rng);
        Some((
            db,
            if policy.volatile_only {
                data.store.slab.random_timed(data.store.timed, rng)
            } else {
                data.index.any_table(rng).random(rng)
            }?,
        ))
    }

    fn pick_best(&mut self, policy: Policy, now: Millis) -> Option<(usize, Handle)> {
        loop {
            let mut any_eligible = false;
            for db in 0..self.dbs.len() {
                if self.eligible(db, policy) > 0 {
                    any_eligible = true;
                    self.sample(db, policy, now);
                }
            }
            if !any_eligible {
                return None;
            }
            while let Some(Candidate { rank, db, handle }) = self.eviction_pool.pop() {
                let store = &self.dbs[db].store;
                let entry = store.slab.is_in_use(handle).then(|| store.entry(handle));
                if entry.and_then(|entry| self.rank(entry, policy, now)).is_some_and(|current| current >= rank) {
                    return Some((db, handle));
                }
            }
        }
    }

    /// Offers some keys to the pool, which is sorted with the best victim last.
    fn sample(&mut self, db: usize, policy: Policy, now: Millis) {
        const MAX_SAMPLES: usize = 64;
        let (data, mut handles, mut count) = (&self.dbs[db], [0; MAX_SAMPLES], 0);
        let mut keep = |handle| {
            if let Some(place) = handles.get_mut(count) {
                data.store.slab.prefetch(handle);
                (*place, count) = (handle, count + 1);
            }
            count
        };
        let mut kept = 0;
        while kept < policy.samples.clamp(1, MAX_SAMPLES) {
            if policy.volatile_only {
                let handle = data.store.slab.random_timed(data.store.timed, &mut self.rng);
                handle.into_iter().for_each(|handle| kept = keep(handle));
            } else {
                data.index.any_table(&mut self.rng).sample(&mut self.rng).for_each(|handle| kept = keep(handle));
            }
        }
        for &handle in &handles[..kept] {
            let Some(rank) = self.rank(self.dbs[db].store.entry(handle), policy, now) else { continue };
            let pool = &mut self.eviction_pool;
            let is_full = pool.len() == POOL_SIZE;
            // Most samples are no better than the pool's worst.
            if is_full && rank <= pool[0].rank {
                continue;
            }
            if is_full {
                pool.remove(0);
            }
            pool.insert(pool.partition_point(|other| other.rank < rank), Candidate { rank, db, handle });
        }
    }

    /// The higher, the sooner the entry should go; nothing if it may not.
    fn rank(&self, entry: Entry, policy: Policy, now: Millis) -> Option<u64> {
        if policy.volatile_only {
            entry.deadline()?;
        }
        Some(match policy.ranking {
            Ranking::NearestDeadline => Millis::MAX.abs_diff(entry.deadline()?),
            Ranking::Usage | Ranking::Random => self.options.usage.coldness(entry.usage(), now),
        })
    }
}
