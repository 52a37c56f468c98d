//! The tables that find a database's entries: one, or in cluster mode one for each run of 64 slots.
//!
//! A table for every slot would cost half as much again for each key, and a cache miss for each lookup. In cluster mode
//! a key's slot is written into bits of its hash that no table reads, so a hash alone leads to its table.

use redoubt_base::slots::{HashSlot, SLOTS, SLOTS_PER_TABLE, slot_of};
use redoubt_values::table::{Item, Rehash, Slot, Table};
use siphasher::sip::SipHasher13;

const SLOT_AT: u32 = 42;
const TABLE_AT: u32 = SLOT_AT + SLOTS_PER_TABLE.ilog2();
const SLOT_BITS: u64 = (SLOTS as u64 - 1) << SLOT_AT;

#[derive(Clone, Copy)]
pub struct Hasher {
    pub sip: SipHasher13,
    pub has_slots: bool,
}

impl Hasher {
    #[inline(always)]
    pub fn hash(&self, key: &[u8]) -> u64 {
        let hash = self.sip.hash(key);
        if self.has_slots { hash & !SLOT_BITS | u64::from(slot_of(key)) << SLOT_AT } else { hash }
    }
}

#[inline]
pub fn slot_in(hash: u64) -> HashSlot {
    ((hash & SLOT_BITS) >> SLOT_AT) as HashSlot
}

pub struct Index {
    /// A power of two of them.
    pub tables: Box<[Table]>,
    /// By slot, in cluster mode.
    counts: Box<[u32]>,
    len: usize,
}

impl Index {
    pub fn new(has_slots: bool) -> Self {
        let (tables, counts) = if has_slots { (SLOTS / SLOTS_PER_TABLE, SLOTS) } else { (1, 0) };
        Self { tables: vec![Table::default(); tables].into(), counts: vec![0; counts].into(), len: 0 }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn count_in(&self, slot: HashSlot) -> usize {
        self.counts.get(usize::from(slot)).map_or(0, |count| *count as usize)
    }

    pub fn allocated_bytes(&self) -> usize {
        self.tables.iter().map(Table::allocated_bytes).sum::<usize>() + size_of_val(&*self.counts)
    }

    #[inline]
    pub fn of(&self, hash: u64) -> &Table {
        &self.tables[(hash >> TABLE_AT) as usize & (self.tables.len() - 1)]
    }

    #[inline]
    pub fn of_mut(&mut self, hash: u64) -> &mut Table {
        &mut self.tables[(hash >> TABLE_AT) as usize & (self.tables.len() - 1)]
    }

    #[inline]
    pub fn insert(&mut self, hash: u64, item: Item, owner: &impl Rehash) {
        self.of_mut(hash).insert(hash, item, owner);
        self.len += 1;
        if let Some(count) = self.counts.get_mut(usize::from(slot_in(hash))) {
            *count += 1;
        }
    }

    pub fn remove(&mut self, hash: u64, slot: Slot) {
        self.of_mut(hash).remove(slot);
        self.len -= 1;
        if let Some(count) = self.counts.get_mut(usize::from(slot_in(hash))) {
            *count -= 1;
        }
    }

    /// It does nothing in cluster mode, where there is no telling which tables the keys will go to.
    pub fn reserve(&mut self, count: usize, owner: &impl Rehash) {
        if let [table] = &mut *self.tables {
            table.reserve(count, owner);
        }
    }

    /// As [`Table::scan`], through the tables in turn. The low bits of the cursor say which.
    pub fn scan(&self, cursor: u64, visit: impl FnMut(Item)) -> u64 {
        let (bits, table) = (self.tables.len().ilog2(), cursor as usize & (self.tables.len() - 1));
        match self.tables[table].scan(cursor >> bits, visit) {
            0 => (table + 1..self.tables.len()).find(|next| !self.tables[*next].is_empty()).unwrap_or(0) as u64,
            inner => inner << bits | table as u64,
        }
    }

    /// The table of a key picked evenly.
    pub fn any_table(&self, rng: &mut fastrand::Rng) -> &Table {
        let mut skip = if self.tables.len() > 1 { rng.usize(..self.len.max(1)) } else { 0 };
        let holds = |table: &&Table| skip.checked_sub(table.len()).map(|left| skip = left).is_none();
        self.tables.iter().find(holds).unwrap_or(&self.tables[0])
    }
}
