//! One cache line of a table: eight items, and a byte of each one's hash.

use super::Item;

pub const SLOTS: usize = 8;
const ONES: u64 = u64::from_le_bytes([1; SLOTS]);
const HIGH_BITS: u64 = ONES << 7;

/// Items fill the slots from the first, and a bucket has a `next` only while it is full.
#[derive(Clone, Copy, Default)]
#[repr(C, align(64))]
pub struct Bucket {
    /// Zero marks an empty slot.
    tags: [u8; SLOTS],
    low: [u32; SLOTS],
    high: [u16; SLOTS],
    /// One more than the index of the overflow bucket that continues this one, or zero.
    pub next: u32,
    /// In an overflow bucket, the index of the home bucket that its chain starts from.
    pub home: u32,
}

#[inline]
pub fn tag_of(hash: u64) -> u8 {
    ((hash >> 56) as u8).max(1)
}

impl Bucket {
    pub fn overflow_of(home: usize) -> Self {
        Self { home: home as u32, ..Self::default() }
    }

    #[inline]
    pub fn first_byte(&self) -> &u8 {
        &self.tags[0]
    }

    #[inline]
    pub fn len(&self) -> usize {
        SLOTS - u64::from_le_bytes(self.tags).leading_zeros() as usize / 8
    }

    /// The slots whose tag is `tag`, compared all at once.
    #[inline]
    pub fn matching(&self, tag: u8) -> impl Iterator<Item = usize> + use<> {
        let differences = u64::from_le_bytes(self.tags) ^ (ONES * u64::from(tag));
        let mut equal = !(((differences & !HIGH_BITS) + !HIGH_BITS) | differences) & HIGH_BITS;
        std::iter::from_fn(move || {
            let slot = (equal != 0).then(|| equal.trailing_zeros() as usize / 8)?;
            equal &= equal - 1;
            Some(slot)
        })
    }

    #[inline]
    pub fn item(&self, slot: usize) -> Item {
        Item::from(self.low[slot]) | Item::from(self.high[slot]) << 32
    }

    #[inline]
    pub fn set_item(&mut self, slot: usize, item: Item) {
        debug_assert!(item >> 48 == 0);
        (self.low[slot], self.high[slot]) = (item as u32, (item >> 32) as u16);
    }

    #[inline]
    pub fn put(&mut self, slot: usize, (tag, item): (u8, Item)) {
        self.tags[slot] = tag;
        self.set_item(slot, item);
    }

    #[inline]
    pub fn pop(&mut self) -> (u8, Item) {
        let slot = self.len() - 1;
        (std::mem::take(&mut self.tags[slot]), self.item(slot))
    }

    #[inline]
    pub fn entries(&self) -> impl Iterator<Item = (u8, Item)> {
        (0..self.len()).map(|slot| (self.tags[slot], self.item(slot)))
    }
}
