//! Adding the keys of a file. It records no effect and counts no change.
//!
//! An entry goes into its cell at once and into the table a few keys later, by when its bucket has been loaded.

use redoubt_base::Millis;
use redoubt_values::Value;

use crate::{
    Keyspace,
    cell::{Meta, Payload},
    slab::Handle,
    store::Store,
};

/// How many entries wait for their buckets.
const WINDOW: usize = 32;

/// A key that was there already. The earlier entry stays.
#[derive(Debug, PartialEq, Eq)]
pub struct Repeated {
    pub key: Vec<u8>,
    /// What [`Intake::add`] was given with it.
    pub origin: u64,
}

/// The keyspace is whole again once this has been dropped.
pub struct Intake<'a> {
    keyspace: &'a mut Keyspace,
    db: usize,
    replaces: bool,
    initial_usage: u32,
    /// Each entry's hash, cell and origin.
    waiting: [(u64, Handle, u64); WINDOW],
    count: usize,
    repeated: Option<Repeated>,
}

impl Keyspace {
    /// With `replaces`, a key that is there already gives way to the new one.
    pub fn intake(&mut self, db: usize, now: Millis, replaces: bool) -> Intake<'_> {
        let (initial_usage, waiting) = (self.options.usage.initial(now), [(0, 0, 0); WINDOW]);
        Intake { keyspace: self, db, replaces, initial_usage, waiting, count: 0, repeated: None }
    }

    /// Sizes a database's table for `keys` more. It takes time in proportion to them and to the keys that are there.
    pub fn reserve(&mut self, db: usize, keys: usize) {
        let db = &mut self.dbs[db];
        db.index.reserve(db.index.len().saturating_add(keys), &db.store);
    }

    /// Gives back the room that was reserved for keys that never came.
    pub fn release_reserved(&mut self) {
        self.dbs.iter_mut().flat_map(|db| &mut db.index.tables).for_each(|table| table.shrink());
    }
}

impl Intake<'_> {
    /// Gives back a buffer for the next value: this one's, if it was copied into the cell.
    #[inline]
    pub fn add(
        &mut self,
        key: &[u8],
        value: Value,
        deadline: Option<Millis>,
        usage: Option<u32>,
        origin: u64,
    ) -> Vec<u8> {
        let hash = self.keyspace.hasher.hash(key);
        let db = &mut self.keyspace.dbs[self.db];
        db.index.of(hash).prefetch(hash);
        let meta = Meta { deadline, usage: usage.unwrap_or(self.initial_usage), marks: db.marks, edited: false };
        let (handle, buffer) = match value {
            Value::Flat(kind, bytes) if Store::fits_inline(key, kind, &bytes, false) => {
                (db.store.create(key, Payload::Inline(kind, &bytes), meta), bytes)
            }
            value => {
                let kind = value.view().kind();
                let payload = Payload::Object(kind, db.store.add_object(value.tightened()));
                (db.store.create(key, payload, meta), Vec::new())
            }
        };
        self.waiting[self.count] = (hash, handle, origin);
        self.count += 1;
        if self.count == WINDOW {
            self.enter_waiting();
        }
        buffer
    }

    /// Names the first key that was repeated, unless those replace.
    pub fn finish(mut self) -> Result<(), Repeated> {
        self.enter_waiting();
        self.repeated.take().map_or(Ok(()), Err)
    }

    fn enter_waiting(&mut self) {
        for &(hash, handle, origin) in &self.waiting[..std::mem::take(&mut self.count)] {
            let db = &mut self.keyspace.dbs[self.db];
            let entry = db.store.entry(handle);
            match db.find(entry.key(), hash) {
                None => {}
                Some(earlier) if self.replaces => {
                    let value = self.keyspace.remove(self.db, earlier);
                    self.keyspace.discard(value, false);
                }
                Some(_) => {
                    self.repeated.get_or_insert_with(|| Repeated { key: entry.key().to_vec(), origin });
                    entry.value_object().map(|id| db.store.remove_object(id));
                    db.store.destroy(handle);
                    continue;
                }
            }
            let db = &mut self.keyspace.dbs[self.db];
            db.index.insert(hash, handle, &db.store);
        }
    }
}

impl Drop for Intake<'_> {
    fn drop(&mut self) {
        self.enter_waiting();
    }
}
