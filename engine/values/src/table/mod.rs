//! A hash table of 48-bit items, whose meaning and storage are the owner's.
//!
//! It uses linear hashing: an insert splits at most one bucket and a removal merges at most one, so there is never a
//! second table or a long pause, and an item costs about 14 bytes at every size.

mod bucket;
mod probe;

use bucket::{Bucket, SLOTS, tag_of};
pub use probe::{Probe, Probed};
use redoubt_base::prefetch;

use crate::ChunkVec;

/// The mean items a bucket above which the table grows, and below which it shrinks.
const MAX_LOAD: usize = 5;
const MIN_LOAD: usize = 2;
/// 32 KiB of buckets.
const CHUNK_BUCKETS: usize = 512;
/// 16 MiB of them, beside which a huge page that is still empty is little waste.
const SMALL_BUCKETS: usize = 512 * CHUNK_BUCKETS;

/// A number below 2^48.
pub type Item = u64;

/// What a table needs from its owner in order to split a bucket.
pub trait Rehash {
    fn hash(&self, item: Item) -> u64;

    /// The one bit of the hash that a split needs. An owner that keeps some bits in its items answers from those.
    #[inline]
    fn hash_has_bit(&self, item: Item, bit: u64) -> bool {
        self.hash(item) & bit != 0
    }

    /// Announces that `hash(item)` will be asked for shortly.
    fn prefetch(&self, item: Item);
}

#[derive(Clone, Copy)]
enum Place {
    Home(u32),
    Overflow(u32),
}

/// Where an item is. Valid until the next insert or removal.
#[derive(Clone, Copy)]
pub struct Slot {
    place: Place,
    index: usize,
}

#[derive(Clone, Default)]
pub struct Table {
    homes: ChunkVec<Bucket, CHUNK_BUCKETS, SMALL_BUCKETS>,
    overflow: ChunkVec<Bucket, CHUNK_BUCKETS>,
    len: usize,
}

impl Table {
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn allocated_bytes(&self) -> usize {
        self.homes.allocated_bytes() + self.overflow.allocated_bytes()
    }

    /// The first item with this hash that `is_wanted` accepts. It is asked about few others.
    #[inline]
    pub fn find(&self, hash: u64, mut is_wanted: impl FnMut(Item) -> bool) -> Option<(Slot, Item)> {
        let mut place = Place::Home(self.home_of(hash)? as u32);
        loop {
            let bucket = self.bucket(place);
            for index in bucket.matching(tag_of(hash)) {
                if is_wanted(bucket.item(index)) {
                    return Some((Slot { place, index }, bucket.item(index)));
                }
            }
            place = Place::Overflow(bucket.next.checked_sub(1)?);
        }
    }

    /// The first step of a batched lookup: starts loading the bucket of `hash`.
    #[inline]
    pub fn prefetch(&self, hash: u64) {
        if let Some(home) = self.home_of(hash) {
            prefetch(&self.homes[home]);
        }
    }

    /// The second step: the item that a lookup will most likely find, for the owner to prefetch. Failing that, it
    /// starts loading the next bucket of the chain.
    #[inline]
    pub fn guess(&self, hash: u64) -> Option<Item> {
        let bucket = &self.homes[self.home_of(hash)?];
        let found = bucket.matching(tag_of(hash)).next();
        if found.is_none() && bucket.next != 0 {
            prefetch(&self.overflow[bucket.next as usize - 1]);
        }
        found.map(|index| bucket.item(index))
    }

    /// Replaces an item with another of the same hash.
    #[inline]
    pub fn replace(&mut self, slot: Slot, item: Item) {
        self.bucket_mut(slot.place).set_item(slot.index, item);
    }

    /// Adds an item that is not in the table. `owner` must already know its hash.
    pub fn insert(&mut self, hash: u64, item: Item, owner: &impl Rehash) {
        let home = self.home_of(hash).unwrap_or_else(|| {
            self.homes.push(Bucket::default());
            0
        });
        self.append(home, (tag_of(hash), item));
        self.len += 1;
        if self.len > self.homes.len() * MAX_LOAD {
            self.split(owner);
        }
    }

    /// Makes room for `count` items in all, so that adding them splits no bucket. It rehashes those that are there.
    pub fn reserve(&mut self, count: usize, owner: &impl Rehash) {
        if count <= self.homes.len() * MAX_LOAD {
            return;
        }
        let old = std::mem::take(self);
        (0..count.div_ceil(MAX_LOAD)).for_each(|_| self.homes.push(Bucket::default()));
        old.iter().for_each(|item| self.insert(owner.hash(item), item, owner));
    }

    /// Gives back the room of a [`Table::reserve`] that went unused.
    pub fn shrink(&mut self) {
        while self.homes.len() > 1 && self.len < self.homes.len() * MIN_LOAD {
            self.merge();
        }
    }

    pub fn remove(&mut self, slot: Slot) {
        let (mut before_last, mut last) = (None, slot.place);
        while let Some(next) = self.bucket(last).next.checked_sub(1) {
            (before_last, last) = (Some(last), Place::Overflow(next));
        }
        let filler = self.bucket_mut(last).pop();
        if before_last.is_some() || slot.index < self.bucket(last).len() {
            self.bucket_mut(slot.place).put(slot.index, filler);
        }
        if let Place::Overflow(index) = last
            && self.bucket(last).len() == 0
        {
            self.take_overflow(index);
        }
        self.len -= 1;
        if self.homes.len() > 1 && self.len < self.homes.len() * MIN_LOAD {
            self.merge();
        }
    }

    /// Visits one bucket and returns the next cursor; a full pass starts and ends at zero.
    ///
    /// The cursor counts with its bits reversed, so a bucket's two halves after a split are neighbours in that order.
    /// Hence a pass meets every item that stays for all of it, and meets one twice only if the table shrank.
    pub fn scan(&self, cursor: u64, visit: impl FnMut(Item)) -> u64 {
        let Some(home) = self.home_of(cursor) else { return 0 };
        self.chain(home).for_each(visit);
        let half = self.homes.len().next_power_of_two() / 2;
        let is_split = (home | half) < self.homes.len();
        let mask = if is_split { (half * 2).max(1) - 1 } else { half - 1 } as u64;
        (cursor | !mask).reverse_bits().wrapping_add(1).reverse_bits()
    }

    /// Every item, in no useful order.
    pub fn iter(&self) -> impl Iterator<Item = Item> {
        self.homes.iter().chain(self.overflow.iter()).flat_map(Bucket::entries).map(|(_, item)| item)
    }

    /// The items of a bucket picked at random, which may be none. Every item is equally likely to be among them.
    pub fn sample(&self, rng: &mut fastrand::Rng) -> impl Iterator<Item = Item> + use<'_> {
        (!self.is_empty()).then(|| self.chain(rng.usize(..self.homes.len()))).into_iter().flatten()
    }

    /// An item picked at random, evenly but for those in the rare chains of over two buckets.
    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<Item> {
        while !self.is_empty() {
            let home = rng.usize(..self.homes.len());
            let position = rng.usize(..self.chain(home).count().max(2 * SLOTS));
            if let Some(item) = self.chain(home).nth(position) {
                return Some(item);
            }
        }
        None
    }

    #[inline]
    fn home_of(&self, hash: u64) -> Option<usize> {
        let last = self.homes.len().checked_sub(1)?;
        let mask = usize::MAX.checked_shr(last.leading_zeros()).unwrap_or(0);
        let home = hash as usize & mask;
        Some(std::hint::select_unpredictable(home <= last, home, home & (mask >> 1)))
    }

    #[inline]
    fn bucket(&self, place: Place) -> &Bucket {
        match place {
            Place::Home(index) => &self.homes[index as usize],
            Place::Overflow(index) => &self.overflow[index as usize],
        }
    }

    #[inline]
    fn bucket_mut(&mut self, place: Place) -> &mut Bucket {
        match place {
            Place::Home(index) => &mut self.homes[index as usize],
            Place::Overflow(index) => &mut self.overflow[index as usize],
        }
    }

    fn chain(&self, home: usize) -> impl Iterator<Item = Item> {
        let next = |bucket: &&Bucket| Some(&self.overflow[bucket.next.checked_sub(1)? as usize]);
        std::iter::successors(Some(&self.homes[home]), next).flat_map(Bucket::entries).map(|(_, item)| item)
    }

    #[inline]
    fn append(&mut self, home: usize, entry: (u8, Item)) {
        let mut last = Place::Home(home as u32);
        while let Some(next) = self.bucket(last).next.checked_sub(1) {
            last = Place::Overflow(next);
        }
        if self.bucket(last).len() == SLOTS {
            let index = self.overflow.len() as u32;
            self.overflow.push(Bucket::overflow_of(home));
            self.bucket_mut(last).next = index + 1;
            last = Place::Overflow(index);
        }
        let bucket = self.bucket_mut(last);
        bucket.put(bucket.len(), entry);
    }

    /// Unlinks an overflow bucket from its chain. The last one moves into its place, which keeps them dense.
    fn take_overflow(&mut self, index: u32) -> Bucket {
        let taken = self.overflow[index as usize];
        self.relink(taken.home, index + 1, taken.next);
        let last = self.overflow.len() - 1;
        if last != index as usize {
            let moved = self.overflow[last];
            self.relink(moved.home, last as u32 + 1, index + 1);
            self.overflow[index as usize] = moved;
        }
        self.overflow.pop();
        taken
    }

    fn relink(&mut self, home: u32, from: u32, to: u32) {
        let mut place = Place::Home(home);
        while self.bucket(place).next != from {
            place = Place::Overflow(self.bucket(place).next - 1);
        }
        self.bucket_mut(place).next = to;
    }

    /// Empties a chain, returning its home bucket and its overflow buckets.
    fn take_chain(&mut self, home: usize) -> (Bucket, Vec<Bucket>) {
        let mut rest = Vec::new();
        while let Some(index) = self.homes[home].next.checked_sub(1) {
            rest.push(self.take_overflow(index));
        }
        (std::mem::take(&mut self.homes[home]), rest)
    }

    fn split(&mut self, owner: &impl Rehash) {
        let new = self.homes.len();
        let old = parent_of(new);
        self.homes.push(Bucket::default());
        let (first, rest) = self.take_chain(old);
        for entry in [&first].into_iter().chain(&rest).flat_map(Bucket::entries) {
            let moves = owner.hash_has_bit(entry.1, (new - old) as u64);
            self.append(if moves { new } else { old }, entry);
        }
        // The next split is a few inserts away, which is time enough to load its items.
        self.chain(parent_of(new + 1)).for_each(|item| owner.prefetch(item));
        self.prefetch(parent_of(new + 2) as u64);
    }

    fn merge(&mut self) {
        let last = self.homes.len() - 1;
        let (first, rest) = self.take_chain(last);
        self.homes.pop();
        for entry in [&first].into_iter().chain(&rest).flat_map(Bucket::entries) {
            self.append(parent_of(last), entry);
        }
    }
}

/// The bucket that `home` was split from.
fn parent_of(home: usize) -> usize {
    home - (1 << home.ilog2())
}

#[cfg(test)]
mod tests;
