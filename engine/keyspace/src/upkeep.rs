//! Background work in short steps: removing expired keys, giving sparse pages back, and moving values together.

use redoubt_base::Millis;

use crate::Keyspace;

/// The work in one step, in looks at a page or an entry: a few tens of microseconds.
const STEP_WORK: usize = 4096;
/// What removing or moving an entry costs in that unit.
const CHANGE_WORK: usize = 16;
/// Spare room is left alone below this many bytes in all, and in a database below a sixteenth of what is in use.
const MIN_COMPACTED_BYTES: usize = 2 << 20;
/// How many bytes can be copied for one unit of work.
const COPIED_PER_WORK: usize = 32;

/// How far [`Keyspace::relocate_step`] has come.
#[derive(Default)]
pub struct Relocation {
    db: usize,
    object: usize,
    part: usize,
}

impl Keyspace {
    /// One step of removing keys that are due. Says whether that completed a round of all databases.
    ///
    /// Only pages with a deadline that has passed are read, so a round costs little when few keys are due, however
    /// many keys there are with or without deadlines.
    pub fn expire_step(&mut self, now: Millis) -> bool {
        let mut work = 0;
        while self.expiry_db < self.dbs.len() {
            let db = &mut self.dbs[self.expiry_db];
            let Some(&page) = db.store.slab.timed_pages().get(db.expiry_cursor) else {
                db.expiry_cursor = 0;
                self.expiry_db += 1;
                continue;
            };
            if work >= STEP_WORK {
                return false;
            }
            // A page that empties is replaced in the list by another, so the cursor waits for one with nothing due.
            if db.store.slab.earliest(page as usize) < now {
                work += self.expire_page(self.expiry_db, page as usize, now);
            } else {
                db.expiry_cursor += 1;
            }
            work += 1;
        }
        self.expiry_db = 0;
        true
    }

    fn expire_page(&mut self, index: usize, page: usize, now: Millis) -> usize {
        let db = &mut self.dbs[index];
        let (mut due, mut earliest, mut seen) = (Vec::new(), Millis::MAX, 0);
        for (_, handle) in db.store.slab.cells(page, 0) {
            let entry = db.store.entry(handle);
            seen += 1;
            if entry.is_due(now) {
                let hash = db.store.full_hash(handle);
                db.index.of(hash).prefetch(hash);
                due.push(handle);
            } else {
                earliest = earliest.min(entry.deadline().unwrap_or(Millis::MAX));
            }
        }
        db.store.slab.set_earliest(page, earliest);
        for &handle in &due {
            self.remove_expired(index, self.dbs[index].find_handle(handle));
        }
        seen + due.len() * CHANGE_WORK
    }

    /// One step of the work that changes no key's value. Says whether there is none left for now.
    pub fn tidy(&mut self) -> bool {
        self.finish_abandoned_walks(STEP_WORK * 64)
            && (self.spare_bytes() <= MIN_COMPACTED_BYTES || (0..self.dbs.len()).all(|db| self.compact(db)))
    }

    /// One step of copying the values that lie outside the pages to new allocations. Says whether all have been.
    pub fn relocate_step(&mut self, at: &mut Relocation) -> bool {
        let mut work = 0;
        while let Some(db) = self.dbs.get_mut(at.db) {
            if work >= STEP_WORK {
                return false;
            }
            match db.store.object_mut(at.object).map(|value| value.relocate(at.part)) {
                Some(Some(bytes)) => {
                    work += CHANGE_WORK + bytes / COPIED_PER_WORK;
                    self.stats.relocated += u64::from(at.part == 0);
                    at.part += 1;
                }
                Some(None) => (at.object, at.part) = (at.object + 1, 0),
                None => *at = Relocation { db: at.db + 1, ..Relocation::default() },
            }
            work += 1;
        }
        true
    }

    /// Moves entries out of sparse pages, so that memory freed in one size class can serve another, and then out of
    /// the highest, so that it can go back to the allocator.
    fn compact(&mut self, index: usize) -> bool {
        let db = &mut self.dbs[index];
        let mut work = 0;
        while db.store.slab.spare_bytes() > db.store.slab.used_bytes() / 16 {
            if work >= STEP_WORK {
                return false;
            }
            work += 1;
            let highest = db.store.slab.trim();
            let page = match (db.compaction_cursor.checked_sub(1), highest) {
                (Some(page), _) => {
                    db.compaction_cursor = page;
                    if !db.store.slab.is_sparse(page) {
                        continue;
                    }
                    page
                }
                (None, Some(highest)) => highest,
                (None, None) => break,
            };
            let handles = db.store.slab.begin_emptying(page);
            for &handle in &handles {
                self.snapshots.preserve(db, handle);
                db.relocate(db.find_handle(handle), &mut self.scratch);
            }
            db.store.slab.finish_emptying(page);
            work += handles.len() * CHANGE_WORK;
            self.stats.relocated += handles.len() as u64;
        }
        db.compaction_cursor = db.store.slab.page_limit();
        true
    }
}
