//! Forkless snapshots: each yields every entry exactly once, as it was when the snapshot started.
//!
//! Every entry and every database has a byte of *marks*, a bit for each snapshot. Starting one flips its bit in the
//! databases, so all their entries now differ in that bit: they are *owed*. An owed entry is handed over, and its
//! bit flipped, by whichever comes first: the walk through the pages, or a write. New entries take their database's
//! marks and are never owed. Entries only move in a write, so the table's resizing is of no concern.
//!
//! A walk's progress is kept in the database that it walks, so it follows a swap. A flushed database lives on
//! out of sight until its walks end.

use std::sync::Arc;

use redoubt_base::Millis;
use redoubt_values::{Frozen, FrozenRef, Value, ValueRef};

use crate::{Entry, Keyspace, cell::Payload, db::Db, slab::Handle};

pub const MAX_SNAPSHOTS: usize = 8;
/// What a large collection counts for in a step's budget, in bytes, since it shares its contents.
const SHARED_COST_BYTES: usize = 4096;
/// What it costs to look at a page or an entry, in the same unit.
const VISIT_COST_BYTES: usize = 64;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{MAX_SNAPSHOTS} snapshots are running already")]
pub struct TooManySnapshots;

/// A running snapshot. Give it back with [`Keyspace::end_snapshot`].
#[derive(Debug)]
#[must_use]
pub struct Snapshot(usize);

/// One snapshot's progress through one database.
pub(crate) struct Walk {
    snapshot: usize,
    /// The database's number when the snapshot started.
    db: usize,
    page: usize,
    place: usize,
    page_limit: usize,
}

/// Entries that a snapshot has been handed, in no order. It borrows nothing and can go to another thread.
pub struct Batch {
    bytes: Vec<u8>,
    held: Vec<Held>,
    frozen: Vec<Value<Frozen>>,
    cost: usize,
    /// Of the values in `frozen` that are copies.
    copied_bytes: usize,
    /// Counts it among those who may share values with the keyspace.
    _readers: Arc<()>,
}

/// A record whose key, and flat value if it has one, come next in `Batch::bytes`.
struct Held {
    db: u32,
    usage: u32,
    deadline: Option<Millis>,
    key_len: usize,
    /// Without this, the value is the next in `Batch::frozen`.
    flat: Option<(redoubt_values::Kind, u16)>,
}

pub struct Record<'a, V = ValueRef<'a, Frozen>> {
    pub db: usize,
    pub key: &'a [u8],
    /// It may have passed already.
    pub deadline: Option<Millis>,
    pub usage: u32,
    pub value: V,
}

impl Batch {
    fn new(readers: &Arc<()>) -> Self {
        let (bytes, held, frozen) = Default::default();
        Self { bytes, held, frozen, cost: 0, copied_bytes: 0, _readers: readers.clone() }
    }

    pub fn len(&self) -> usize {
        self.held.len()
    }

    pub fn is_empty(&self) -> bool {
        self.held.is_empty()
    }

    /// About how much work it is to write, in bytes.
    pub fn cost_bytes(&self) -> usize {
        self.cost
    }

    /// The memory that it takes beyond what it shares with the keyspace.
    pub fn allocated_bytes(&self) -> usize {
        let lists = self.held.capacity() * size_of::<Held>() + self.frozen.capacity() * size_of::<Value<Frozen>>();
        self.bytes.capacity() + lists + self.copied_bytes
    }

    /// Whether it has values that were too large for their cells.
    pub fn has_objects(&self) -> bool {
        !self.frozen.is_empty()
    }

    pub fn records(&self) -> impl Iterator<Item = Record<'_>> {
        let (mut bytes, mut frozen) = (self.bytes.as_slice(), self.frozen.iter());
        self.held.iter().map_while(move |held| {
            let key = bytes.split_off(..held.key_len)?;
            let value = match held.flat {
                Some((kind, len)) => ValueRef::Flat(kind, bytes.split_off(..usize::from(len))?),
                None => frozen.next()?.view(),
            };
            Some(Record { db: held.db as usize, key, deadline: held.deadline, usage: held.usage, value })
        })
    }

    /// Hands each record over in turn, until `visit` fails. The batch keeps no hold on a value that has had its turn.
    pub fn drain<E>(self, mut visit: impl FnMut(Record<'_, FrozenRef<'_>>) -> Result<(), E>) -> Result<(), E> {
        let (mut bytes, mut frozen) = (self.bytes.as_slice(), self.frozen.into_iter());
        let mut take = |len: usize| bytes.split_off(..len).expect("a batch has the bytes of its records");
        for Held { db, usage, deadline, key_len, flat } in self.held {
            let key = take(key_len);
            let mut give = |value: FrozenRef<'_>| visit(Record { db: db as usize, key, deadline, usage, value });
            match flat {
                Some((kind, len)) => give(FrozenRef::Flat(kind, take(len.into()))),
                None => match frozen.next().expect("a batch has the values of its records") {
                    Value::Flat(kind, bytes) => give(FrozenRef::Flat(kind, &bytes)),
                    Value::Shared(bytes) => give(FrozenRef::Flat(redoubt_values::Kind::String, &bytes)),
                    Value::Large(large) => give(FrozenRef::Large(large)),
                },
            }?;
        }
        Ok(())
    }

    pub fn push(&mut self, db: usize, entry: Entry) {
        let before = self.bytes.len();
        self.bytes.extend_from_slice(entry.key());
        let flat = if let Payload::Inline(kind, bytes) = entry.payload() {
            self.bytes.extend_from_slice(bytes);
            Some((kind, bytes.len() as u16))
        } else {
            let value = entry.freeze();
            self.cost += if let ValueRef::Flat(_, bytes) = value.view() { bytes.len() } else { SHARED_COST_BYTES };
            if let Value::Flat(_, bytes) = &value {
                self.copied_bytes += redoubt_base::block_bytes(bytes.len());
            }
            self.frozen.push(value);
            None
        };
        let (usage, deadline, key_len) = (entry.usage(), entry.deadline(), entry.key().len());
        self.held.push(Held { db: db as u32, usage, deadline, key_len, flat });
        self.cost += self.bytes.len() - before + size_of::<Held>();
    }
}

#[derive(Default)]
enum Slot {
    #[default]
    Free,
    Running(Batch),
    /// Ended early. Its walk goes on, collecting nothing, because its bit cannot be reused while entries differ in it.
    Abandoned,
}

#[derive(Default)]
pub(crate) struct Snapshots {
    slots: [Slot; MAX_SNAPSHOTS],
    flushed: Vec<Db>,
    /// Each [`Batch`] has a clone.
    readers: Arc<()>,
}

impl Snapshots {
    /// Whether any batch is left, in the hands of whatever thread.
    #[inline]
    pub fn has_readers(&self) -> bool {
        Arc::strong_count(&self.readers) > 1
    }

    /// Hands an entry to the snapshots that it is owed to. Call it before any change to the entry.
    #[inline]
    pub fn preserve(&mut self, db: &mut Db, handle: Handle) {
        if !db.walks.is_empty() {
            self.hand_over(db, handle);
        }
    }

    #[inline(never)]
    fn hand_over(&mut self, db: &mut Db, handle: Handle) {
        let entry = db.store.entry(handle);
        let owed = entry.header.marks() ^ db.marks;
        for walk in db.walks.iter().filter(|walk| owed & (1 << walk.snapshot) != 0) {
            if let Slot::Running(batch) = &mut self.slots[walk.snapshot] {
                batch.push(walk.db, entry);
            }
        }
        db.store.update_header(handle, |header| header.with_marks(db.marks));
    }

    /// Keeps a flushed database if a snapshot has yet to finish with it, and otherwise gives it back.
    pub fn retire(&mut self, mut db: Db) -> Option<Db> {
        if db.walks.is_empty() {
            return Some(db);
        }
        db.flushed_bytes = db.store.allocated_bytes() + db.index.allocated_bytes();
        self.flushed.push(db);
        None
    }
}

impl Keyspace {
    /// Starts a snapshot of all databases. Its cost does not depend on the number of keys.
    pub fn start_snapshot(&mut self) -> Result<Snapshot, TooManySnapshots> {
        let snapshot =
            self.snapshots.slots.iter().position(|slot| matches!(slot, Slot::Free)).ok_or(TooManySnapshots)?;
        self.snapshots.slots[snapshot] = Slot::Running(self.new_batch());
        for (number, db) in self.dbs.iter_mut().enumerate().filter(|(_, db)| !db.index.is_empty()) {
            db.marks ^= 1 << snapshot;
            db.walks.push(Walk { snapshot, db: number, page: 0, place: 0, page_limit: db.store.slab.page_limit() });
        }
        Ok(Snapshot(snapshot))
    }

    /// Walks on over about `budget_bytes` of entries, and says whether every entry has now been handed over.
    pub fn advance_snapshot(&mut self, snapshot: &Snapshot, budget_bytes: usize) -> bool {
        self.walk(snapshot.0, budget_bytes)
    }

    /// For entries that are to be read on another thread.
    pub fn new_batch(&self) -> Batch {
        Batch::new(&self.snapshots.readers)
    }

    /// What the snapshot has been handed and not yet given out.
    pub fn snapshot_batch(&self, snapshot: &Snapshot) -> Option<&Batch> {
        if let Slot::Running(batch) = &self.snapshots.slots[snapshot.0] { Some(batch) } else { None }
    }

    /// What the snapshot has been handed since the last call, by its walk and by writes.
    pub fn take_snapshot_batch(&mut self, snapshot: &Snapshot) -> Batch {
        let empty = self.new_batch();
        match &mut self.snapshots.slots[snapshot.0] {
            Slot::Running(batch) => std::mem::replace(batch, empty),
            Slot::Free | Slot::Abandoned => empty,
        }
    }

    /// Whether a snapshot, or a batch that one gave out, may still share values with the keyspace.
    pub fn has_readers(&self) -> bool {
        self.snapshots.has_readers()
    }

    /// The memory of the databases that have been flushed, and that snapshots have yet to finish with.
    pub fn flushed_bytes(&self) -> usize {
        self.snapshots.flushed.iter().map(|db| db.flushed_bytes).sum()
    }

    /// Whether the snapshot's walk keeps a flushed database in memory.
    pub fn holds_flushed(&self, snapshot: &Snapshot) -> bool {
        self.snapshots.flushed.iter().flat_map(|db| &db.walks).any(|walk| walk.snapshot == snapshot.0)
    }

    /// Ends a snapshot, finished or not. An unfinished one's place is free once [`Keyspace::tidy`] has caught up.
    pub fn end_snapshot(&mut self, snapshot: Snapshot) {
        self.snapshots.slots[snapshot.0] = Slot::Abandoned;
        for db in &mut self.snapshots.flushed {
            db.walks.retain(|walk| walk.snapshot != snapshot.0);
        }
        self.finish_abandoned_walks(0);
    }

    /// Says whether none is left.
    pub(crate) fn finish_abandoned_walks(&mut self, budget_bytes: usize) -> bool {
        let mut finished = true;
        for snapshot in 0..MAX_SNAPSHOTS {
            if matches!(self.snapshots.slots[snapshot], Slot::Abandoned) {
                if self.walk(snapshot, budget_bytes) {
                    self.snapshots.slots[snapshot] = Slot::Free;
                } else {
                    finished = false;
                }
            }
        }
        finished
    }

    fn walk(&mut self, snapshot: usize, mut budget: usize) -> bool {
        let Snapshots { slots, flushed, .. } = &mut self.snapshots;
        // Flushed databases go first, since finishing them frees their memory.
        let finished =
            flushed.iter_mut().chain(&mut self.dbs).all(|db| db.walk(snapshot, &mut slots[snapshot], &mut budget));
        while let Some(index) = self.snapshots.flushed.iter().position(|db| db.walks.is_empty()) {
            let db = self.snapshots.flushed.swap_remove(index);
            self.discard_db(db, true);
        }
        finished
    }
}

impl Db {
    /// Says whether the snapshot is done with this database.
    fn walk(&mut self, snapshot: usize, slot: &mut Slot, budget: &mut usize) -> bool {
        let Some(index) = self.walks.iter().position(|walk| walk.snapshot == snapshot) else { return true };
        let is_last_reader = self.flushed_bytes > 0 && self.walks.len() == 1;
        let (walk, bit) = (&mut self.walks[index], 1 << snapshot);
        while walk.page < walk.page_limit {
            if *budget == 0 {
                return false;
            }
            let mut cost = VISIT_COST_BYTES;
            let next = self.store.slab.cells(walk.page, walk.place).next();
            if let Some((place, handle)) = next {
                walk.place = place + 1;
                let entry = self.store.entry(handle);
                if (entry.header.marks() ^ self.marks) & bit != 0 {
                    if let Slot::Running(batch) = slot {
                        let before = batch.cost;
                        batch.push(walk.db, entry);
                        cost = batch.cost - before;
                    }
                    self.store.update_header(handle, |header| header.with_marks(header.marks() ^ bit));
                }
                // A flushed database gives its memory back as it is read.
                if is_last_reader && let Some(id) = self.store.entry(handle).value_object() {
                    let mut value = self.store.lend_object(id);
                    let bytes = value.allocated_bytes();
                    self.flushed_bytes -= bytes;
                    cost = cost.max(bytes);
                    value.leave_shared_parts();
                }
            } else {
                (walk.page, walk.place) = (walk.page + 1, 0);
            }
            *budget = budget.saturating_sub(cost);
        }
        self.walks.swap_remove(index);
        true
    }
}
