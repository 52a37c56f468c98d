//! Records found by name: the large form of a hash and of a set, and half of a sorted set's.
//!
//! Only the records are shared with snapshots. The index is private and its order is never visible, so a client
//! cannot learn the hash key from replies.

mod chunk;
mod records;
mod seeker;

use std::{
    hash::{BuildHasher, Hasher, RandomState},
    marker::PhantomData,
    ops::Range,
    sync::LazyLock,
};

pub use chunk::{CHUNK_RECORDS, Chunk};
use foldhash::{SharedSeed, quality::FoldHasher};
use records::Records;
pub use records::{Group, Id};
pub use seeker::Seeker;

use crate::{
    sharing::Action,
    table::{Item, Rehash, Slot, Table},
};

/// Beside an id, an item of the index has room for these bits of the name's hash. They let a table of 256 to
/// 16 million buckets split one without reading any record.
const KEPT_HASH_BITS: u64 = 0xff_ff00;
const KEPT_HASH_SHIFT: u32 = 24;

/// How a type lays out its records.
pub trait Layout {
    fn name(record: &[u8]) -> &[u8];
}

#[derive(Clone, Default)]
pub struct Dictionary<L> {
    records: Records,
    index: Table,
    layout: PhantomData<L>,
}

/// Proof that a name is absent, which saves hashing it again to insert it.
pub struct Vacant(u64);

#[inline]
fn hash_of(name: &[u8]) -> u64 {
    static KEYS: LazyLock<(u64, SharedSeed)> = LazyLock::new(|| {
        let random = RandomState::new();
        (random.hash_one(0), SharedSeed::from_u64(random.hash_one(1)))
    });
    let (seed, shared) = &*KEYS;
    let mut hasher = FoldHasher::with_seed(*seed, shared);
    hasher.write(name);
    hasher.finish()
}

#[inline]
fn item_of(hash: u64, id: Id) -> Item {
    (hash & KEPT_HASH_BITS) << KEPT_HASH_SHIFT | Item::from(id)
}

impl<L: Layout> Dictionary<L> {
    #[inline]
    pub fn len(&self) -> usize {
        self.records.len()
    }

    pub fn allocated_bytes(&self) -> usize {
        size_of::<Self>() + self.records.allocated_bytes() + self.index.allocated_bytes()
    }

    pub(crate) fn apply(&mut self, action: Action) {
        self.records.apply(action);
    }

    pub fn relocate(&mut self, chunk: usize) -> Option<usize> {
        self.records.relocate(chunk)
    }

    pub fn groups(&self) -> &[Group] {
        self.records.groups()
    }

    #[inline]
    pub fn record(&self, id: Id) -> &[u8] {
        self.records.get(id)
    }

    #[inline]
    pub fn name(&self, id: Id) -> &[u8] {
        L::name(self.record(id))
    }

    pub fn records(&self, ids: Range<usize>) -> impl Iterator<Item = &[u8]> {
        ids.map(|id| self.record(id as Id))
    }

    #[inline]
    pub fn find(&self, name: &[u8]) -> Result<Id, Vacant> {
        let hash = hash_of(name);
        let is_wanted = |item: Item| item == item_of(hash, item as Id) && self.name(item as Id) == name;
        self.index.find(hash, is_wanted).map(|(_, item)| item as Id).ok_or(Vacant(hash))
    }

    /// Adds the record that `parts` make up, whose name is the one found vacant.
    #[inline]
    pub fn insert(&mut self, Vacant(hash): Vacant, parts: &[&[u8]]) -> Id {
        let id = self.records.push(parts);
        self.index.insert(hash, item_of(hash, id), &Names::<L>(&self.records, PhantomData));
        id
    }

    /// Replaces a record with another of the same name.
    #[inline]
    pub fn replace(&mut self, id: Id, parts: &[&[u8]]) {
        self.records.set(id, parts);
    }

    /// Changes the first bytes of a record, which are not part of its name.
    #[inline]
    pub fn overwrite(&mut self, id: Id, prefix: &[u8]) {
        self.records.overwrite(id, prefix);
    }

    /// The last record takes over the id. Ids thus have no gaps, which makes random picks even and gives memory back.
    pub fn remove(&mut self, id: Id) {
        let last = self.len() as Id - 1;
        let (hash, last_hash) = (hash_of(self.name(id)), hash_of(self.name(last)));
        self.index.prefetch(last_hash);
        self.index.remove(self.slot_of(hash, id));
        if id != last {
            self.index.replace(self.slot_of(last_hash, last), item_of(last_hash, id));
        }
        self.records.swap_remove(id);
    }

    /// Whether there was such a record.
    pub fn remove_named(&mut self, name: &[u8]) -> bool {
        self.find(name).map(|id| self.remove(id)).is_ok()
    }

    fn slot_of(&self, hash: u64, id: Id) -> Slot {
        self.index.find(hash, |item| item as Id == id).expect("every record is in the index").0
    }
}

struct Names<'a, L>(&'a Records, PhantomData<L>);

impl<L: Layout> Rehash for Names<'_, L> {
    fn hash(&self, item: Item) -> u64 {
        hash_of(L::name(self.0.get(item as Id)))
    }

    #[inline]
    fn hash_has_bit(&self, item: Item, bit: u64) -> bool {
        bit & (if bit & KEPT_HASH_BITS == 0 { self.hash(item) } else { item >> KEPT_HASH_SHIFT }) != 0
    }

    /// Most splits read no record.
    #[inline]
    fn prefetch(&self, _: Item) {}
}
