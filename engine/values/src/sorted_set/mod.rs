//! Sorted sets. Packed, members and scores alternate in order. Every kind of range is first turned into ranks.

mod large;
mod node;
mod tree;

use std::ops::Range;

use either::Either;
pub use large::{LargeSortedSet, ScoreRecord};

use crate::{
    Element, End, Limits, Members,
    form::{Form, FormRef, collection},
    packed::{Encoded, Entry, Packed, Style},
};

collection!(
    /// Distinct members, ordered by score and then by their bytes. No score is NaN.
    SortedSet,
    SortedSetRef,
    LargeSortedSet
);

/// A place between members: the end of a range.
#[derive(Clone, Copy, Debug)]
pub enum Cut<'a> {
    Start,
    /// Just before the members with this score, or just after them.
    Score {
        score: f64,
        after: bool,
    },
    /// Just before or after this member. It has a meaning only if all scores are equal.
    Member {
        member: &'a [u8],
        after: bool,
    },
    End,
}

impl Cut<'_> {
    #[inline]
    fn follows(self, other: &[u8], other_score: f64) -> bool {
        match self {
            Self::Start => false,
            Self::Score { score, after } => other_score < score || (after && other_score == score),
            Self::Member { member, after } => other < member || (after && other == member),
            Self::End => true,
        }
    }
}

impl<'a> SortedSetRef<'a> {
    /// Whether OBJECT ENCODING calls it a listpack.
    pub fn is_listpack(self) -> bool {
        matches!(self.0, FormRef::Packed(packed) if packed.style == Style::Listpack)
    }

    #[inline]
    pub fn score(self, member: &[u8]) -> Option<f64> {
        match self.0 {
            FormRef::Packed(packed) => Some(decode_score(packed.find::<true>(&Encoded::new(member))?.last)),
            FormRef::Large(large) => Some(large.score_of(large.members.find(member).ok()?)),
        }
    }

    /// How many members come before this one, and its score.
    pub fn rank(self, member: &[u8]) -> Option<(usize, f64)> {
        match self.0 {
            FormRef::Packed(packed) => {
                packed.find::<true>(&Encoded::new(member)).map(|found| (found.index, decode_score(found.last)))
            }
            FormRef::Large(large) => large.members.find(member).ok().map(|id| (large.rank_of(id), large.score_of(id))),
        }
    }

    /// The ranks of the members between two cuts; none if `to` comes first.
    pub fn ranks_between(self, from: Cut<'_>, to: Cut<'_>) -> Range<usize> {
        let count_before = |cut: Cut<'_>| match self.0 {
            FormRef::Packed(_) => self.iter().take_while(|(member, score)| cut.follows(member, *score)).count(),
            FormRef::Large(large) => large.count_before(cut),
        };
        let start = count_before(from);
        start..count_before(to).max(start)
    }

    /// The members of these ranks, which must exist, starting at one end.
    pub fn range(self, ranks: Range<usize>, from: End) -> impl Iterator<Item = (Element<'a>, f64)> {
        match (self.0, from) {
            (FormRef::Packed(_), End::Front) => Either::Left(Either::Left(self.slots(ranks))),
            (FormRef::Packed(_), End::Back) => {
                Either::Left(Either::Right(self.slots(ranks).collect::<Vec<_>>().into_iter().rev()))
            }
            (FormRef::Large(large), _) => {
                Either::Right(from.walk(large.range(ranks)).map(|(member, score)| (member.into(), score)))
            }
        }
    }
}

impl<'a> Members for SortedSetRef<'a> {
    /// A member and its score. Only a packed set gives them in the order of their ranks.
    type Item = (Element<'a>, f64);

    fn slot_count(self) -> usize {
        self.len()
    }

    fn is_packed(self) -> bool {
        matches!(self.0, FormRef::Packed(_))
    }

    fn slots(self, slots: Range<usize>) -> impl Iterator<Item = Self::Item> {
        match self.0 {
            FormRef::Packed(packed) => {
                let pairs = packed.pairs().take(slots.end).skip(slots.start);
                Either::Left(pairs.map(|(member, score)| (member.element(), decode_score(score))))
            }
            FormRef::Large(large) => {
                let pairs = large.members.records(slots).map(ScoreRecord::split);
                Either::Right(pairs.map(|(member, score)| (member.into(), score)))
            }
        }
    }
}

impl SortedSet {
    /// Announces `count` insertions. If they alone pass the threshold, the encoding changes at once.
    #[inline]
    pub fn expect(&mut self, count: usize, limits: &Limits) {
        if self.0.must_enlarge(count, limits.sorted_set) {
            self.enlarge();
        }
    }

    /// Adds a member or moves it to `score`, and returns the score it had.
    #[inline]
    pub fn insert(&mut self, member: &[u8], score: f64, limits: &Limits) -> Option<f64> {
        debug_assert!(!score.is_nan());
        let packed = match &mut self.0 {
            Form::Packed(packed) => packed,
            Form::Large(large) => return large.insert(member, score),
        };
        let view = packed.view();
        let old = view.find::<true>(&Encoded::new(member)).map(|found| (found.span, decode_score(found.last)));
        match &old {
            Some((_, old)) if *old == score => return Some(*old),
            Some((span, _)) => packed.splice(span.clone(), &[], -1),
            None => {
                if !packed.admit(view.count + 1, member.len(), limits.sorted_set) {
                    self.enlarge();
                    return self.insert(member, score, limits);
                }
            }
        }
        insert_packed(packed, member, score);
        old.map(|(_, score)| score)
    }

    /// Whether the member was there.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        match &mut self.0 {
            Form::Packed(packed) => packed.remove::<true>(member),
            Form::Large(large) => large.members.find(member).map(|id| large.remove(id)).is_ok(),
        }
    }

    /// Removes the members of these ranks, which must exist.
    pub fn remove_ranks(&mut self, ranks: Range<usize>) {
        match &mut self.0 {
            Form::Packed(packed) => {
                let offset_of = |rank| pair_bytes(packed.view().pairs().take(rank));
                packed.splice(offset_of(ranks.start)..offset_of(ranks.end), &[], -(ranks.len() as isize));
            }
            Form::Large(large) if ranks.len() == large.len() => {
                large.members.apply(crate::sharing::Action::Leave);
                **large = LargeSortedSet::default();
            }
            Form::Large(large) => large.remove_ranks(ranks),
        }
    }

    #[cold]
    fn enlarge(&mut self) {
        let mut large = Box::<LargeSortedSet>::default();
        for (member, score) in self.read().iter() {
            large.insert(&member, score);
        }
        self.0 = Form::Large(large);
    }
}

fn pair_bytes<'a>(pairs: impl Iterator<Item = (Entry<'a>, Entry<'a>)>) -> usize {
    pairs.map(|(member, score)| member.0.len() + score.0.len()).sum()
}

/// A packed score is an integer if it can be, and otherwise a string of the double's eight bytes.
#[inline]
pub(crate) fn decode_score(entry: Entry<'_>) -> f64 {
    match entry.decode() {
        Ok(whole) => whole as f64,
        Err(bytes) => f64::from_le_bytes(bytes.try_into().expect("a packed double has eight bytes")),
    }
}

fn insert_packed(packed: &mut Packed, member: &[u8], score: f64) {
    let offset = pair_bytes(packed.view().pairs().take_while(|&(other, other_score)| {
        let other_score = decode_score(other_score);
        other_score < score || (other_score == score && *other.element() < *member)
    }));
    insert_packed_at(packed, offset, member, score);
}

pub(crate) fn insert_packed_at(packed: &mut Packed, offset: usize, member: &[u8], score: f64) {
    // Redis keeps the sign of a zero only past the thresholds.
    let score = if packed.view().style == Style::Listpack { score + 0.0 } else { score };
    let (whole, bytes) = (score as i64, score.to_le_bytes());
    let score = if (whole as f64).to_le_bytes() == bytes { Encoded::int(whole) } else { Encoded::string(&bytes) };
    packed.splice(offset..offset, [Encoded::new(member).parts(), score.parts()].as_flattened(), 1);
}
