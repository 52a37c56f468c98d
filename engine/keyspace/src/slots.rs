//! The keys of hash slots, in cluster mode, where there is only database 0.

use redoubt_base::{
    Millis,
    slots::{HashSlot, SLOTS_PER_TABLE, SlotSet, slot_of},
};

use crate::{Entry, KeyHint, Keyspace, index::slot_in};

/// How far a walk over some slots has come. Keys have a fixed order that resizing does not disturb, so it meets each
/// that stays exactly once, and can tell whether it has passed any key, stored or not.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct SlotCursor {
    table: usize,
    /// A hash with its bits reversed.
    place: u64,
}

impl KeyHint {
    /// Only in cluster mode.
    #[inline]
    pub fn slot(self) -> HashSlot {
        slot_in(self.0)
    }
}

impl SlotCursor {
    pub fn has_passed(self, key: KeyHint) -> bool {
        Self { table: usize::from(key.slot()) / SLOTS_PER_TABLE, place: key.0.reverse_bits() } < self
    }
}

impl Keyspace {
    /// It counts keys that are due or hidden too.
    pub fn count_in_slot(&self, slot: HashSlot) -> usize {
        self.dbs[0].index.count_in(slot)
    }

    pub fn count_in_slots(&self, slots: &SlotSet) -> usize {
        slots.iter().map(|slot| self.count_in_slot(slot)).sum()
    }

    /// Keeps these slots' keys out of DBSIZE, KEYS, SCAN and RANDOMKEY.
    pub fn hide_slots(&mut self, slots: SlotSet) {
        self.hidden = Some(slots).filter(|slots| !slots.is_empty());
    }

    pub fn is_slot_hidden(&self, slot: HashSlot) -> bool {
        self.hidden.as_ref().is_some_and(|slots| slots.contains(slot))
    }

    /// Whether a key is stored and not due.
    pub fn has_live(&self, key: &[u8], now: Millis) -> bool {
        let db = &self.dbs[0];
        db.find(key, self.hasher.hash(key)).is_some_and(|found| !db.store.entry(found.handle).is_due(now))
    }

    pub(crate) fn hidden_count(&self) -> usize {
        self.hidden.as_ref().map_or(0, |slots| self.count_in_slots(slots))
    }

    pub(crate) fn is_hidden(&self, entry: Entry) -> bool {
        self.hidden.as_ref().is_some_and(|slots| slots.contains(slot_of(entry.key())))
    }

    /// Up to `most` of a slot's keys. It goes on from where the last call ended, so that taking them out by turns does
    /// not search the emptied part again.
    pub fn keys_in_slot(&mut self, slot: HashSlot, most: usize) -> Vec<Vec<u8>> {
        let (slots, most) = ([slot].into_iter().collect(), most.min(self.count_in_slot(slot)));
        let (mut keys, table) = (Vec::new(), usize::from(slot) / SLOTS_PER_TABLE);
        let start = if most < self.count_in_slot(slot) && self.listing.table == table { self.listing.place } else { 0 };
        let mut cursor = SlotCursor { table, place: start };
        while keys.len() < most {
            self.listing = cursor;
            let is_done = self.walk_slots(&slots, &mut cursor, 1, |entry, _| keys.push(entry.key().to_vec()));
            if is_done {
                cursor = SlotCursor { table, place: 0 };
            }
        }
        keys.sort_unstable();
        keys.dedup();
        keys.truncate(most);
        keys
    }

    /// Visits the entries of `slots` in about `buckets` more buckets, due or not. Says whether the walk is over.
    pub fn walk_slots(
        &self,
        slots: &SlotSet,
        cursor: &mut SlotCursor,
        mut buckets: usize,
        mut visit: impl FnMut(Entry, HashSlot),
    ) -> bool {
        let (db, mut handles) = (&self.dbs[0], Vec::new());
        while let Some(table) = db.index.tables.get(cursor.table) {
            let mut covered = (cursor.table * SLOTS_PER_TABLE..).take(SLOTS_PER_TABLE).map(|slot| slot as HashSlot);
            if !covered.any(|slot| slots.contains(slot) && db.index.count_in(slot) > 0) {
                *cursor = SlotCursor { table: cursor.table + 1, place: 0 };
                continue;
            }
            if buckets == 0 {
                return false;
            }
            let (from, mut next) = (*cursor, cursor.place.reverse_bits());
            // A table that has shrunk gives again, in the first bucket, keys that were passed.
            let mut first_bucket = None;
            while buckets > 0 && (first_bucket.is_none() || next != 0) {
                next = table.scan(next, |handle| {
                    db.store.slab.prefetch(handle);
                    handles.push(handle);
                });
                first_bucket.get_or_insert(handles.len());
                buckets -= 1;
            }
            *cursor = SlotCursor { table: from.table + usize::from(next == 0), place: next.reverse_bits() };
            for (index, entry) in handles.drain(..).map(|handle| db.store.entry(handle)).enumerate() {
                let slot = slot_of(entry.key());
                if slots.contains(slot) && (Some(index) >= first_bucket || !from.has_passed(self.hint(entry.key()))) {
                    visit(entry, slot);
                }
            }
        }
        true
    }
}
