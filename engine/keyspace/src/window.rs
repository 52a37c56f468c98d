//! Loading the entries of several keys side by side, so that their waits for memory overlap.

use redoubt_base::Burst;
use redoubt_values::table::{Probe, Probed};

use crate::{KeyHint, Keyspace, db::Db};

/// Further keys are left out.
const MAX_KEYS: usize = 128;

pub struct Window<'a> {
    /// Each with its database and hash.
    probes: [Option<(Probe<'a>, &'a Db, u64)>; MAX_KEYS],
    count: usize,
    burst: Burst<'a>,
}

impl Default for Window<'_> {
    #[inline(always)]
    fn default() -> Self {
        Self { probes: [None; _], count: 0, burst: Burst::default() }
    }
}

impl<'a> Window<'a> {
    #[inline(always)]
    pub fn add(&mut self, keyspace: &'a Keyspace, db: usize, hints: impl Iterator<Item = KeyHint>) {
        let db = &keyspace.dbs[db];
        for KeyHint(hash) in hints {
            if let (Some(place), Some(probe)) = (self.probes.get_mut(self.count), db.index.of(hash).probe(hash)) {
                self.burst.add(probe.line());
                (*place, self.count) = (Some((probe, db, hash)), self.count + 1);
            }
        }
    }

    /// Loads the keys' buckets, and starts loading their entries.
    #[inline(always)]
    pub fn prefetch(&mut self) {
        let Self { probes, count, burst } = self;
        while *count > 0 {
            burst.issue();
            for index in 0..std::mem::take(count) {
                let Some((probe, db, hash)) = probes[index] else { continue };
                match probe.step() {
                    Probed::Likely(handle) => {
                        db.note_guess(hash, handle);
                        db.store.slab.lines(handle).into_iter().for_each(|line| burst.add(line));
                    }
                    Probed::Further(probe) => {
                        burst.add(probe.line());
                        (probes[*count], *count) = (Some((probe, db, hash)), *count + 1);
                    }
                    Probed::Absent => {}
                }
            }
        }
        burst.issue();
    }
}
