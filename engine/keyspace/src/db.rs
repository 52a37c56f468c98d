//! One database: a table that finds entries in a store. It keeps the two in step, and knows nothing of time.

use std::cell::{Cell, OnceCell};

use redoubt_values::{Value, table::Slot};

use crate::{
    cell::{Meta, Payload},
    index::{Hasher, Index},
    slab::Handle,
    snapshot::Walk,
    store::Store,
};

/// Several times the keys that are prefetched together, so that few displace one another.
const GUESSES: usize = 512;

type Guess = Cell<(u64, Handle)>;

/// Where an entry is. Valid until the database next gains or loses a key.
#[derive(Clone, Copy)]
pub struct Found {
    hash: u64,
    /// Unknown if it was found by a guess.
    slot: Option<Slot>,
    pub handle: Handle,
}

pub struct Db {
    pub index: Index,
    pub store: Store,
    /// The marks of an entry that no snapshot is waiting for.
    pub marks: u8,
    pub walks: Vec<Walk>,
    /// The memory that it still takes, if it has been flushed and is kept for its walks.
    pub flushed_bytes: usize,
    /// Where the background passes go on: a position among the timed pages, and a page.
    pub expiry_cursor: usize,
    pub compaction_cursor: usize,
    /// By hash, the entries that prefetching came upon, each with the slab's count of releases at that time. A lookup
    /// that finds its key there need not walk the table again, which is worth 4 to 7% of a pipelined GET or SET.
    guesses: OnceCell<Box<[Guess; GUESSES]>>,
}

impl Db {
    pub fn new(hasher: Hasher) -> Self {
        let (index, store) = (Index::new(hasher.has_slots), Store::new(hasher));
        Self {
            index,
            store,
            marks: 0,
            walks: Vec::new(),
            flushed_bytes: 0,
            expiry_cursor: 0,
            compaction_cursor: 0,
            guesses: OnceCell::new(),
        }
    }

    #[inline]
    pub fn note_guess(&self, hash: u64, handle: Handle) {
        let guesses = self.guesses.get_or_init(|| Box::new([const { Cell::new((u64::MAX, 0)) }; _]));
        guesses[hash as usize % GUESSES].set((self.store.slab.releases, handle));
    }

    #[inline(always)]
    pub fn find(&self, key: &[u8], hash: u64) -> Option<Found> {
        if let Some((releases, handle)) = self.guesses.get().map(|guesses| guesses[hash as usize % GUESSES].get())
            && releases == self.store.slab.releases
            && self.store.entry(handle).has_key(key)
        {
            return Some(Found { hash, slot: None, handle });
        }
        self.search(key, hash)
    }

    fn search(&self, key: &[u8], hash: u64) -> Option<Found> {
        let found = self.index.of(hash).find(hash, |handle| self.store.entry(handle).has_key(key));
        found.map(|(slot, handle)| Found { hash, slot: Some(slot), handle })
    }

    pub fn find_handle(&self, handle: Handle) -> Found {
        Found { hash: self.store.full_hash(handle), slot: None, handle }
    }

    #[inline]
    fn slot_of(&self, Found { hash, slot, handle }: Found) -> Slot {
        let search = || self.index.of(hash).find(hash, |other| other == handle).expect("every entry is in the table").0;
        slot.unwrap_or_else(search)
    }

    #[inline]
    pub fn insert(&mut self, key: &[u8], hash: u64, payload: Payload, meta: Meta) {
        let handle = self.store.create(key, payload, meta);
        self.index.insert(hash, handle, &self.store);
    }

    /// The old value's object is the caller's to deal with.
    #[inline(always)]
    pub fn rewrite(&mut self, found: Found, key: &[u8], payload: Payload, meta: Meta) {
        let handle = self.store.rewrite(found.handle, key, payload, meta);
        if handle != found.handle {
            let slot = self.slot_of(found);
            self.index.of_mut(found.hash).replace(slot, handle);
        }
    }

    /// Returns the value if it was an object.
    pub fn remove(&mut self, found: Found) -> Option<Value> {
        let object = self.store.entry(found.handle).value_object();
        self.index.remove(found.hash, self.slot_of(found));
        self.store.destroy(found.handle);
        object.map(|id| self.store.remove_object(id))
    }

    /// Moves an entry out of a page that is being emptied.
    pub fn relocate(&mut self, found: Found, scratch: &mut Vec<u8>) {
        let handle = self.store.slab.copy(found.handle, scratch);
        let slot = self.slot_of(found);
        self.index.of_mut(found.hash).replace(slot, handle);
    }
}
