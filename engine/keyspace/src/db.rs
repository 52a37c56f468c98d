//! One database: a table that finds entries in a store. It keeps the two in step, and knows nothing of time.

use redoubt_values::{Value, table::Slot};

use crate::{
    cell::{Meta, Payload},
    index::{Hasher, Index},
    slab::Handle,
    snapshot::Walk,
    store::Store,
};

/// Where an entry is. Valid until the database next gains or loses a key.
#[derive(Clone, Copy)]
pub struct Found {
    hash: u64,
    slot: Slot,
    pub handle: Handle,
}

pub struct Db {
    pub index: Index,
    pub store: Store,
    /// The marks of an entry that no snapshot is waiting for.
    pub marks: u8,
    pub walks: Vec<Walk>,
    /// Where the background passes go on: a position among the timed pages, and a page.
    pub expiry_cursor: usize,
    pub compaction_cursor: usize,
}

impl Db {
    pub fn new(hasher: Hasher) -> Self {
        let (index, store) = (Index::new(hasher.has_slots), Store::new(hasher));
        Self { index, store, marks: 0, walks: Vec::new(), expiry_cursor: 0, compaction_cursor: 0 }
    }

    #[inline]
    pub fn find(&self, key: &[u8], hash: u64) -> Option<Found> {
        let found = self.index.of(hash).find(hash, |handle| self.store.entry(handle).key() == key);
        found.map(|(slot, handle)| Found { hash, slot, handle })
    }

    pub fn find_handle(&self, handle: Handle) -> Found {
        let hash = self.store.full_hash(handle);
        let found = self.index.of(hash).find(hash, |other| other == handle);
        Found { hash, slot: found.expect("every entry is in the table").0, handle }
    }

    #[inline]
    pub fn insert(&mut self, key: &[u8], hash: u64, payload: Payload, meta: Meta) {
        let handle = self.store.create(key, payload, meta);
        self.index.insert(hash, handle, &self.store);
    }

    /// The old value's object is the caller's to deal with.
    #[inline]
    pub fn rewrite(&mut self, found: Found, key: &[u8], payload: Payload, meta: Meta) {
        let handle = self.store.rewrite(found.handle, key, payload, meta);
        if handle != found.handle {
            self.index.of_mut(found.hash).replace(found.slot, handle);
        }
    }

    /// Returns the value if it was an object.
    pub fn remove(&mut self, found: Found) -> Option<Value> {
        let object = self.store.entry(found.handle).value_object();
        self.index.remove(found.hash, found.slot);
        self.store.destroy(found.handle);
        object.map(|id| self.store.remove_object(id))
    }

    /// Moves an entry out of a page that is being emptied.
    pub fn relocate(&mut self, found: Found, scratch: &mut Vec<u8>) {
        let handle = self.store.slab.copy(found.handle, scratch);
        self.index.of_mut(found.hash).replace(found.slot, handle);
    }
}
