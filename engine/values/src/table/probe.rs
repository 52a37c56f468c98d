//! A lookup that stops before each read of memory, so that many can be made side by side.

use super::{
    Item, Table,
    bucket::{Bucket, tag_of},
};

#[derive(Clone, Copy)]
pub struct Probe<'a> {
    table: &'a Table,
    bucket: &'a Bucket,
    tag: u8,
}

pub enum Probed<'a> {
    /// What a real lookup will most likely find.
    Likely(Item),
    Further(Probe<'a>),
    Absent,
}

impl Table {
    #[inline]
    pub fn probe(&self, hash: u64) -> Option<Probe<'_>> {
        Some(Probe { table: self, bucket: &self.homes[self.home_of(hash)?], tag: tag_of(hash) })
    }
}

impl<'a> Probe<'a> {
    /// The cache line that the next step reads.
    #[inline]
    pub fn line(self) -> &'a u8 {
        self.bucket.first_byte()
    }

    #[inline]
    pub fn step(self) -> Probed<'a> {
        match (self.bucket.matching(self.tag).next(), self.bucket.next.checked_sub(1)) {
            (Some(slot), _) => Probed::Likely(self.bucket.item(slot)),
            (None, Some(next)) => Probed::Further(Self { bucket: &self.table.overflow[next as usize], ..self }),
            (None, None) => Probed::Absent,
        }
    }
}
