//! A lookup taken apart into its loads from memory, each started a step before it is needed.

use super::{Dictionary, Id, hash_of, item_of, records::Records};
use crate::table::Table;

enum Awaited {
    Bucket,
    OverflowBucket,
    Chunk(Id),
    Record(Id),
    Nothing,
}

pub struct Seeker<'a> {
    records: &'a Records,
    index: &'a Table,
    hash: u64,
    awaited: Awaited,
}

impl<L> Dictionary<L> {
    #[inline]
    pub fn seek(&self, name: &[u8]) -> Seeker<'_> {
        let hash = hash_of(name);
        self.index.prefetch(hash);
        Seeker { records: &self.records, index: &self.index, hash, awaited: Awaited::Bucket }
    }
}

impl Seeker<'_> {
    /// Enough for a name in an overflow bucket.
    pub const STEPS: usize = 4;

    /// Gives the likely id once, when its record should have arrived.
    #[inline]
    pub fn step(&mut self) -> Option<Id> {
        let is_likely = |item| item == item_of(self.hash, item as Id);
        let chunk_of = |item| {
            self.records.prefetch_chunk(item as Id);
            Awaited::Chunk(item as Id)
        };
        self.awaited = match std::mem::replace(&mut self.awaited, Awaited::Nothing) {
            Awaited::Bucket => {
                self.index.guess(self.hash).filter(|item| is_likely(*item)).map_or(Awaited::OverflowBucket, chunk_of)
            }
            Awaited::OverflowBucket => chunk_of(self.index.find(self.hash, is_likely)?.1),
            Awaited::Chunk(id) => {
                self.records.prefetch(id);
                Awaited::Record(id)
            }
            Awaited::Record(id) => return Some(id),
            Awaited::Nothing => return None,
        };
        None
    }
}
