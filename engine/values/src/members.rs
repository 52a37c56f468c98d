//! Scanning and sampling, which hashes, sets and sorted sets do alike.

use std::{collections::HashMap, ops::Range};

use either::Either;

/// A collection whose items fill the slots `0..len`. A new item takes the next slot of a large collection, and a
/// removal there moves only the last item, into the slot it frees.
pub trait Members: Copy {
    type Item: Copy;

    fn slot_count(self) -> usize;

    /// Whether reaching a slot takes a step for each slot before it.
    fn is_packed(self) -> bool;

    fn slots(self, slots: Range<usize>) -> impl Iterator<Item = Self::Item>;

    /// Every item. A packed collection gives them in the order that Redis does.
    fn iter(self) -> impl Iterator<Item = Self::Item> {
        self.slots(0..self.slot_count())
    }

    /// The next cursor and `count` items, or all of a packed collection. A full pass starts and ends at zero.
    ///
    /// The pass runs from the last slot down. Items only ever move down, so it meets each one that stays for all of it.
    fn scan(self, cursor: u64, count: usize) -> (u64, impl Iterator<Item = Self::Item>) {
        let len = self.slot_count();
        let end = if cursor == 0 || self.is_packed() { len } else { cursor.min(len as u64) as usize };
        let start = if self.is_packed() { 0 } else { end.saturating_sub(count) };
        (start as u64, self.slots(start..end))
    }

    /// An item picked evenly at random.
    fn random(self, rng: &mut fastrand::Rng) -> Option<Self::Item> {
        let slot = (self.slot_count() > 0).then(|| rng.usize(..self.slot_count()))?;
        self.slots(slot..slot + 1).next()
    }

    /// `count` independent picks, or none from an empty collection.
    fn sample_with_repeats(self, count: usize, rng: &mut fastrand::Rng) -> impl Iterator<Item = Self::Item> {
        let (len, item_at) = (self.slot_count(), indexer(self));
        (0..if len == 0 { 0 } else { count }).map(move |_| item_at(rng.usize(..len)))
    }

    /// `count` different items picked evenly, or all of them in order if there are no more than that.
    fn sample(self, count: usize, rng: &mut fastrand::Rng) -> impl Iterator<Item = Self::Item> {
        let len = self.slot_count();
        if count >= len {
            return Either::Left(self.iter());
        }
        // A shuffle that stops early and stores only the slots it has disturbed.
        let (mut swapped, item_at) = (HashMap::new(), indexer(self));
        Either::Right((0..count).map(move |done| {
            let (pick, first) = (rng.usize(done..len), swapped.get(&done).copied().unwrap_or(done));
            item_at(swapped.insert(pick, first).unwrap_or(pick))
        }))
    }
}

/// Reaches any slot in constant time, for which a packed collection is decoded once.
fn indexer<M: Members>(members: M) -> impl Fn(usize) -> M::Item {
    let decoded: Vec<_> = if members.is_packed() { members.iter().collect() } else { Vec::new() };
    move |slot| decoded.get(slot).copied().or_else(|| members.slots(slot..slot + 1).next()).expect("the slot is in use")
}
