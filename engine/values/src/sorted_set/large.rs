//! The large form of a sorted set: records of a score and a member, a hash index over them, and a tree for their order.

use std::ops::Range;

use super::{Cut, node::Probe, tree::Tree};
use crate::dictionary::{Dictionary, Id, Layout};

/// The score's eight bytes, then the member.
#[derive(Clone, Default)]
pub struct ScoreRecord;

impl ScoreRecord {
    #[inline]
    pub fn split(record: &[u8]) -> (&[u8], f64) {
        let (score, member) = record.split_first_chunk().expect("a record starts with its score");
        (member, f64::from_le_bytes(*score))
    }
}

impl Layout for ScoreRecord {
    #[inline]
    fn name(record: &[u8]) -> &[u8] {
        Self::split(record).0
    }
}

#[derive(Clone, Default)]
pub struct LargeSortedSet {
    pub(crate) members: Dictionary<ScoreRecord>,
    order: Tree,
}

/// The place just after the member `id`, by the score in its record.
#[inline]
fn place_after(members: &Dictionary<ScoreRecord>, id: Id) -> Probe<impl Fn(Id) -> bool> {
    let (member, score) = ScoreRecord::split(members.record(id));
    Probe { score: Some(score), is_before: move |other| other == id || members.name(other) < member }
}

impl LargeSortedSet {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.members.len()
    }

    /// Moves a chunk of members, and the leaves that start at as many ranks.
    pub(crate) fn relocate(&mut self, chunk: usize) -> Option<usize> {
        let first = chunk * crate::dictionary::CHUNK_RECORDS;
        Some(self.members.relocate(chunk)? + self.order.relocate(first..first + crate::dictionary::CHUNK_RECORDS))
    }

    pub(crate) fn allocated_bytes(&self) -> usize {
        self.members.allocated_bytes() + size_of::<Tree>() + self.order.allocated_bytes()
    }

    #[inline]
    pub(super) fn score_of(&self, id: Id) -> f64 {
        ScoreRecord::split(self.members.record(id)).1
    }

    /// Starts loading the leaf where this score belongs.
    pub(crate) fn prefetch_place(&self, score: f64) {
        self.order.prefetch(score);
    }

    pub(crate) fn prefetch_place_of(&self, id: Id) {
        self.prefetch_place(self.score_of(id));
    }

    pub(super) fn rank_of(&self, id: Id) -> usize {
        self.order.count_before(&place_after(&self.members, id)) - 1
    }

    pub(super) fn count_before(&self, cut: Cut<'_>) -> usize {
        match cut {
            Cut::Score { score, after } => self.order.count_before(&Probe { score: Some(score), is_before: |_| after }),
            _ => {
                self.order.count_before(&Probe { score: None, is_before: |id| cut.follows(self.members.name(id), 0.0) })
            }
        }
    }

    pub(super) fn range(&self, ranks: Range<usize>) -> impl DoubleEndedIterator<Item = (&[u8], f64)> {
        ranks.map(self.order.reader()).map(|(score, id)| (self.members.name(id), score))
    }

    #[inline]
    pub(super) fn insert(&mut self, member: &[u8], score: f64) -> Option<f64> {
        let (id, old) = match self.members.find(member) {
            Ok(id) => {
                let old = self.score_of(id);
                if old == score {
                    return Some(old);
                }
                self.order.replace(id, None, &place_after(&self.members, id));
                self.members.overwrite(id, &score.to_le_bytes());
                (id, Some(old))
            }
            Err(vacant) => (self.members.insert(vacant, &[&score.to_le_bytes(), member]), None),
        };
        self.order.insert(score, id, &place_after(&self.members, id));
        old
    }

    pub(super) fn remove(&mut self, id: Id) {
        let last = self.len() as Id - 1;
        self.order.replace(id, None, &place_after(&self.members, id));
        if id != last {
            self.order.replace(last, Some(id), &place_after(&self.members, last));
        }
        self.members.remove(id);
    }

    pub(super) fn remove_ranks(&mut self, ranks: Range<usize>) {
        for rank in ranks.rev() {
            let (_, id) = self.order.reader()(rank);
            self.remove(id);
        }
    }
}
