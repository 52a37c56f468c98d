//! One database: a table that finds entries in a store. It keeps the two in step, and knows nothing of time.

use redoubt_values::{
    Value,
    table::{Rehash, Slot, Table},
};
use siphasher::sip::SipHasher13;

use crate::{
    cell::{Meta, Payload},
    slab::Handle,
    snapshot::Walk,
    store::Store,
};

/// Where an entry is. Valid until the database next gains or loses a key.
#[derive(Clone, Copy)]
pub struct Found {
    slot: Slot,
    pub handle: Handle,
}

pub struct Db {
    pub table: Table,
    pub store: Store,
    /// The marks of an entry that no snapshot is waiting for.
    pub marks: u8,
    pub walks: Vec<Walk>,
    /// Where the background passes go on: a position among the timed pages, and a page.
    pub expiry_cursor: usize,
    pub compaction_cursor: usize,
}

impl Db {
    pub fn new(hasher: SipHasher13) -> Self {
        let (table, store) = (Table::default(), Store::new(hasher));
        Self { table, store, marks: 0, walks: Vec::new(), expiry_cursor: 0, compaction_cursor: 0 }
    }

    #[inline]
    pub fn find(&self, key: &[u8], hash: u64) -> Option<Found> {
        let found = self.table.find(hash, |handle| self.store.entry(handle).key() == key);
        found.map(|(slot, handle)| Found { slot, handle })
    }

    pub fn find_handle(&self, handle: Handle) -> Found {
        let found = self.table.find(self.store.hash(handle), |other| other == handle);
        Found { slot: found.expect("every entry is in the table").0, handle }
    }

    #[inline]
    pub fn insert(&mut self, key: &[u8], hash: u64, payload: Payload, meta: Meta) {
        let handle = self.store.create(key, payload, meta);
        self.table.insert(hash, handle, &self.store);
    }

    /// The old value's object is the caller's to deal with.
    #[inline]
    pub fn rewrite(&mut self, found: Found, key: &[u8], payload: Payload, meta: Meta) {
        let handle = self.store.rewrite(found.handle, key, payload, meta);
        if handle != found.handle {
            self.table.replace(found.slot, handle);
        }
    }

    /// Returns the value if it was an object.
    pub fn remove(&mut self, found: Found) -> Option<Value> {
        let object = self.store.entry(found.handle).value_object();
        self.table.remove(found.slot);
        self.store.destroy(found.handle);
        object.map(|id| self.store.remove_object(id))
    }

    /// Moves an entry out of a page that is being emptied.
    pub fn relocate(&mut self, found: Found, scratch: &mut Vec<u8>) {
        let handle = self.store.slab.copy(found.handle, scratch);
        self.table.replace(found.slot, handle);
    }
}
