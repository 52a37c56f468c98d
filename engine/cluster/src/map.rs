//! Which shard has each slot. Two maps merge slot by slot, to the higher version, so their order does not matter.

use std::{
    collections::BTreeMap,
    fmt::{self, Display},
    ops::RangeInclusive,
};

use redoubt_base::slots::{HashSlot, SlotSet, parse_range};

use crate::{
    Id,
    card::{Optional, number, optional},
};

/// The default is that of a slot that nobody has ever had.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Claim {
    version: u64,
    owner: Option<Id>,
}

/// A map, or a part of one.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Claims {
    /// In order. Neighbours differ, and the default claim is left out.
    runs: Vec<(RangeInclusive<HashSlot>, Claim)>,
}

impl Claims {
    pub fn parse(text: &str) -> Option<Self> {
        let mut claims = Self::default();
        for run in text.split_terminator(' ') {
            let (range, (version, owner)) =
                run.split_once(':').and_then(|(range, rest)| Some((range, rest.split_once(':')?)))?;
            let is_next =
                |range: &RangeInclusive<_>| claims.runs.last().is_none_or(|(last, _)| last.end() < range.start());
            let range = parse_range(range).filter(is_next)?;
            claims.push(range, Claim { version: number(version)?, owner: optional(owner)? });
        }
        Some(claims)
    }

    pub(crate) fn owner(&self, slot: HashSlot) -> Option<Id> {
        self.claim(slot).owner
    }

    /// The claims that would give `slots` to `owner`.
    pub(crate) fn successor(&self, slots: &SlotSet, owner: Option<Id>) -> Self {
        let version = slots.iter().map(|slot| self.claim(slot).version).max().unwrap_or(0) + 1;
        Self { runs: slots.ranges().map(|range| (range, Claim { version, owner })).collect() }
    }

    /// Says whether anything changed.
    pub fn merge(&mut self, other: &Self) -> bool {
        let edges = |(range, _): &(RangeInclusive<HashSlot>, _)| [*range.start(), range.end() + 1];
        let mut edges: Vec<_> = self.runs.iter().chain(&other.runs).flat_map(edges).collect();
        edges.sort_unstable();
        edges.dedup();
        let mut merged = Self::default();
        for pair in edges.windows(2) {
            merged.push(pair[0]..=pair[1] - 1, self.claim(pair[0]).max(other.claim(pair[0])));
        }
        std::mem::replace(self, merged) != *self
    }

    pub(crate) fn by_owner(&self) -> BTreeMap<Id, SlotSet> {
        let mut holdings = BTreeMap::<_, SlotSet>::new();
        for (range, owner) in self.runs.iter().filter_map(|(range, claim)| Some((range.clone(), claim.owner?))) {
            holdings.entry(owner).or_default().extend(range);
        }
        holdings
    }

    fn claim(&self, slot: HashSlot) -> Claim {
        let run = self.runs.get(self.runs.partition_point(|(range, _)| *range.end() < slot));
        run.filter(|(range, _)| range.contains(&slot)).map(|(_, claim)| *claim).unwrap_or_default()
    }

    fn push(&mut self, range: RangeInclusive<HashSlot>, claim: Claim) {
        match self.runs.last_mut() {
            _ if claim == Claim::default() => {}
            Some((last, same)) if *same == claim && last.end() + 1 == *range.start() => {
                *last = *last.start()..=*range.end()
            }
            _ => self.runs.push((range, claim)),
        }
    }
}

impl Display for Claims {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.runs.iter().enumerate().try_for_each(|(index, (range, Claim { version, owner }))| {
            let space = if index > 0 { " " } else { "" };
            write!(out, "{space}{}-{}:{version}:{}", range.start(), range.end(), Optional(*owner))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn changes_merge_to_the_same_map_in_any_order() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..50 {
            let (mut views, mut changes) = ([Claims::default(), Claims::default()], Vec::new());
            for _ in 0..12 {
                let (first, view) = (rng.u16(16_340..16_384), &mut views[rng.usize(..2)]);
                let (slots, owner) = ((first..=rng.u16(first..16_384)).collect(), rng.u8(..4).checked_sub(1));
                let owner = owner.map(|number| Id::of_shard(&number.to_string()));
                changes.push(view.successor(&slots, owner));
                assert!(view.merge(&changes[changes.len() - 1]));
                assert!(slots.iter().all(|slot| view.owner(slot) == owner));
            }
            let ([mut whole, other], mut replayed) = (views, Claims::default());
            whole.merge(&other);
            rng.shuffle(&mut changes);
            changes.iter().for_each(|change| _ = replayed.merge(change));
            assert_eq!(Claims::parse(&whole.to_string()), Some(replayed));
        }
    }
}
