//! All the databases, and the operations on whole ones.

use std::sync::Arc;

use redoubt_base::{Millis, slots::SlotSet};
use redoubt_values::{Value, ValueRef};
use siphasher::sip::SipHasher13;

use crate::{
    Effect, Effects, Event, Garbage, LazyFree, SlotCursor, Usage,
    db::{Db, Found},
    eviction::Candidate,
    index::Hasher,
    snapshot::Snapshots,
};

#[derive(Clone, Copy, Default)]
pub struct Options {
    pub usage: Usage,
    pub lazy_free: LazyFree,
}

#[derive(Clone, Copy, Default)]
pub struct Stats {
    pub hits: u64,
    pub misses: u64,
    pub expired: u64,
    pub evicted: u64,
    /// Entries and values moved so that memory could be given back.
    pub relocated: u64,
}

pub struct DbSummary {
    pub keys: usize,
    pub expiring: usize,
    pub mean_ttl: Millis,
    pub table_bytes: usize,
}

/// A key's hash, worked out ahead of its command.
#[derive(Clone, Copy)]
pub struct KeyHint(pub(crate) u64);

pub struct Keyspace {
    pub options: Options,
    pub stats: Stats,
    /// Effects on single keys are recorded only while someone listens.
    pub listening: bool,
    pub effects: Effects,
    pub garbage: Vec<Garbage>,
    /// Whether a reply or a log may be holding on to one of the long strings.
    pub has_lent_strings: bool,
    /// The long arguments of the running command. Storing one takes it from here, and copies nothing.
    pub offered: Vec<Arc<Vec<u8>>>,
    pub(crate) dbs: Vec<Db>,
    pub(crate) snapshots: Snapshots,
    pub(crate) hasher: Hasher,
    pub(crate) rng: fastrand::Rng,
    pub(crate) changes: u64,
    /// A buffer for values on their way out of a cell and back.
    pub(crate) scratch: Vec<u8>,
    pub(crate) eviction_pool: Vec<Candidate>,
    /// The database that the next round of active expiry starts with.
    pub(crate) expiry_db: usize,
    pub(crate) hidden: Option<SlotSet>,
    /// Where the last listing of a slot's keys ended.
    pub(crate) listing: SlotCursor,
}

impl Keyspace {
    /// `hash_key` must be secret, so that clients cannot choose colliding keys. `seed` need not be.
    pub fn new(databases: usize, hash_key: [u8; 16], seed: u64) -> Self {
        Self::with_hasher(databases, Hasher { sip: SipHasher13::new_with_key(&hash_key), has_slots: false }, seed)
    }

    /// For cluster mode: one database, whose keys can be found by slot.
    pub fn with_slots(hash_key: [u8; 16], seed: u64) -> Self {
        Self::with_hasher(1, Hasher { sip: SipHasher13::new_with_key(&hash_key), has_slots: true }, seed)
    }

    fn with_hasher(databases: usize, hasher: Hasher, seed: u64) -> Self {
        Self {
            options: Options::default(),
            stats: Stats::default(),
            listening: false,
            effects: Effects::default(),
            garbage: Vec::new(),
            has_lent_strings: false,
            offered: Vec::new(),
            dbs: (0..databases).map(|_| Db::new(hasher)).collect(),
            snapshots: Snapshots::default(),
            hasher,
            rng: fastrand::Rng::with_seed(seed),
            changes: 0,
            scratch: Vec::new(),
            eviction_pool: Vec::new(),
            expiry_db: 0,
            hidden: None,
            listing: SlotCursor::default(),
        }
    }

    pub fn databases(&self) -> usize {
        self.dbs.len()
    }

    /// In all databases, counting those that are due.
    pub fn key_count(&self) -> usize {
        self.dbs.iter().map(|db| db.index.len()).sum()
    }

    /// One more than the highest database that holds a key, or 0.
    pub fn databases_used(&self) -> usize {
        self.dbs.iter().map(|db| db.index.len()).rposition(|keys| keys > 0).map_or(0, |db| db + 1)
    }

    /// How many changes commands have ever made. Expiry and eviction do not count.
    #[inline]
    pub fn changes(&self) -> u64 {
        self.changes
    }

    /// Counts a change to data that is kept elsewhere but saved with the keys.
    pub fn count_change(&mut self) {
        self.changes += 1;
    }

    pub fn summary(&self, db: usize, now: Millis) -> DbSummary {
        let Db { index, store, .. } = &self.dbs[db];
        let mean_deadline = store.deadline_sum.checked_div(store.timed as i128).unwrap_or(0) as Millis;
        DbSummary {
            keys: index.len(),
            expiring: store.timed,
            mean_ttl: mean_deadline.saturating_sub(now).max(0),
            table_bytes: index.allocated_bytes(),
        }
    }

    /// The bytes that are allocated for entries and hold none. They are reused before more is allocated.
    pub fn spare_bytes(&self) -> usize {
        self.dbs.iter().map(|db| db.store.spare_bytes()).sum()
    }

    #[inline]
    pub fn hint(&self, key: &[u8]) -> KeyHint {
        KeyHint(self.hasher.hash(key))
    }

    /// The value that a hinted key most likely has, for [`redoubt_values::look_ahead`]. It may be another key's.
    #[inline]
    pub fn guess_value(&self, db: usize, hint: KeyHint) -> Option<ValueRef<'_>> {
        let Db { index, store, .. } = &self.dbs[db];
        Some(store.entry(index.of(hint.0).guess(hint.0)?).value())
    }

    /// Empties one database, or all. `lazy` leaves the contents as [`Garbage`].
    pub fn flush(&mut self, which: Option<usize>, lazy: bool) {
        for index in which.map_or(0..self.dbs.len(), |index| index..index + 1) {
            let db = std::mem::replace(&mut self.dbs[index], Db::new(self.hasher));
            self.changes += db.index.len() as u64;
            if let Some(db) = self.snapshots.retire(db) {
                self.discard_db(db, lazy);
            }
        }
        self.record_whole(Effect::Flushed(which));
    }

    /// An empty keyspace, to be filled on any thread and then given to [`Keyspace::adopt`].
    pub fn sibling(&mut self) -> Self {
        Self { options: self.options, ..Self::with_hasher(self.dbs.len(), self.hasher, self.rng.u64(..)) }
    }

    /// Takes a sibling's contents in place of its own, which become [`Garbage`].
    pub fn adopt(&mut self, sibling: &mut Self) {
        self.flush(None, true);
        std::mem::swap(&mut self.dbs, &mut sibling.dbs);
        self.changes += self.key_count() as u64;
    }

    pub fn swap(&mut self, first: usize, second: usize) {
        self.dbs.swap(first, second);
        self.record_whole(Effect::Swapped(first, second));
    }

    fn record_whole(&mut self, effect: Effect<std::ops::Range<usize>>) {
        self.changes += 1;
        self.effects.push(effect);
    }

    /// Records an event that is not a command's change.
    #[inline]
    pub(crate) fn announce(&mut self, db: usize, key: &[u8], event: Event) {
        if self.listening {
            self.effects.push_key(db, key, event);
        }
    }

    /// Removes an entry, and returns its value if that was an object.
    pub(crate) fn remove(&mut self, db: usize, found: Found) -> Option<Value> {
        self.snapshots.preserve(&mut self.dbs[db], found.handle);
        self.dbs[db].remove(found)
    }

    pub(crate) fn remove_expired(&mut self, db: usize, found: Found) {
        self.stats.expired += 1;
        let value = self.remove_unasked(db, found, Event::EXPIRED);
        self.discard(value, self.options.lazy_free.expire);
    }

    pub(crate) fn remove_unasked(&mut self, db: usize, found: Found, event: Event) -> Option<Value> {
        if self.listening {
            self.effects.push_key(db, self.dbs[db].store.entry(found.handle).key(), event);
        }
        self.remove(db, found)
    }

    /// A string to store, which is not a copy if these very bytes were offered.
    pub(crate) fn string_of(&mut self, bytes: &[u8]) -> Value {
        match self.offered.iter().position(|offered| std::ptr::eq(offered.as_slice(), bytes)) {
            Some(index) => Value::Shared(self.offered.swap_remove(index)),
            None => Value::string(bytes.to_vec()),
        }
    }
}
