//! Sets of hash slots, and the fewest moves that spread them evenly.

use std::str::FromStr;

pub const SLOTS: usize = 16_384;

/// Sorted ranges, with both ends included.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Slots(Vec<(u16, u16)>);

impl Slots {
    pub fn iter(&self) -> impl Iterator<Item = u16> {
        self.0.iter().flat_map(|&(first, last)| first..=last)
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(|(first, last)| usize::from(last - first) + 1).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The first and the last of each range, as a command takes them.
    pub fn words(&self) -> impl Iterator<Item = String> {
        self.0.iter().flat_map(|(first, last)| [first.to_string(), last.to_string()])
    }
}

impl FromIterator<u16> for Slots {
    fn from_iter<I: IntoIterator<Item = u16>>(slots: I) -> Self {
        let mut slots: Vec<_> = slots.into_iter().collect();
        slots.sort_unstable();
        Self(slots.chunk_by(|low, high| high - low <= 1).map(|run| (run[0], run[run.len() - 1])).collect())
    }
}

impl FromStr for Slots {
    type Err = ();

    /// Reads `0-99,105-105`.
    fn from_str(text: &str) -> Result<Self, ()> {
        let range = |text: &str| {
            let (first, last) = text.split_once('-')?;
            let (first, last) = (first.parse::<u16>().ok()?, last.parse().ok()?);
            (first <= last && usize::from(last) < SLOTS).then_some((first, last))
        };
        let ranges: Vec<_> = text.split_terminator(',').map(range).collect::<Option<_>>().ok_or(())?;
        ranges.is_sorted_by(|low, high| low.1 < high.0).then_some(Self(ranges)).ok_or(())
    }
}

/// Whether each slot is in exactly one of `holdings`.
pub fn is_partition(holdings: &[Slots]) -> bool {
    holdings.iter().map(Slots::len).sum::<usize>() == SLOTS
        && holdings.iter().flat_map(Slots::iter).collect::<Slots>().len() == SLOTS
}

#[derive(Debug, PartialEq)]
pub struct Move {
    /// `None` for slots that have no owner.
    pub from: Option<usize>,
    pub to: usize,
    pub slots: Vec<u16>,
}

/// Leaves the first `goal` of `holdings` within one slot of each other, and the rest empty. No slot moves twice, and
/// no shard both gives and takes. After any part of the moves, the plan is what is left of them.
pub fn plan(holdings: &[Slots], unassigned: &Slots, goal: usize) -> Vec<Move> {
    let (share, spare) = (SLOTS / goal, SLOTS % goal);
    // A spare slot saves a move where there is one too many already.
    let mut ranked: Vec<_> = (0..goal).collect();
    ranked.sort_by_key(|&shard| holdings[shard].len() <= share);
    let quota = |shard: usize| if shard < goal { share + usize::from(ranked[..spare].contains(&shard)) } else { 0 };

    let surplus = holdings
        .iter()
        .enumerate()
        .flat_map(|(from, held)| held.iter().skip(quota(from)).map(move |it| (Some(from), it)));
    let mut offered = unassigned.iter().map(|slot| (None, slot)).chain(surplus);
    let mut moves = Vec::new();
    for (to, held) in holdings.iter().enumerate().take(goal) {
        let taken: Vec<_> = offered.by_ref().take(quota(to).saturating_sub(held.len())).collect();
        let by_source = taken.chunk_by(|one, next| one.0 == next.0);
        moves.extend(by_source.map(|run| Move { from: run[0].0, to, slots: run.iter().map(|it| it.1).collect() }));
    }
    moves
}

#[cfg(test)]
mod tests {
    use super::*;

    fn carry_out(holdings: &mut [Slots], step: &Move, most: usize) {
        let slots = &step.slots[..most.min(step.slots.len())];
        if let Some(from) = step.from {
            holdings[from] = holdings[from].iter().filter(|slot| slots.binary_search(slot).is_err()).collect();
        }
        holdings[step.to] = holdings[step.to].iter().chain(slots.iter().copied()).collect();
    }

    #[test]
    fn ranges_are_read_and_written() {
        let slots: Slots = "0-2,105-105".parse().unwrap();
        assert_eq!(slots, [105, 2, 0, 1, 1].into_iter().collect());
        assert_eq!((slots.len(), slots.words().collect::<Vec<_>>().join(" ")), (4, "0 2 105 105".into()));
        assert_eq!("".parse(), Ok(Slots::default()));
        for text in ["1", "2-1", "0-16384", "0-5,5-6", "7-8,1-2", "a-b", ","] {
            assert_eq!(text.parse::<Slots>(), Err(()), "{text}");
        }
    }

    #[test]
    fn any_change_of_count_ends_even_with_the_fewest_moves_however_it_is_batched() {
        let mut holdings = vec![Slots::default(); 12];
        plan(&holdings, &"0-16383".parse().unwrap(), 3).iter().for_each(|it| carry_out(&mut holdings, it, SLOTS));
        for goal in [3, 5, 3, 4, 12, 7, 1, 2, 11, 10] {
            // No plan can do better than to leave each shard that stays as much as it may keep.
            let sizes = || holdings[..goal].iter().map(Slots::len);
            let above = sizes().filter(|&size| size > SLOTS / goal).count();
            let kept = sizes().map(|size| size.min(SLOTS / goal)).sum::<usize>() + above.min(SLOTS % goal);
            let mut moved = 0;
            while let Some(step) = plan(&holdings, &Slots::default(), goal).last() {
                moved += step.slots.len().min(1500);
                carry_out(&mut holdings, step, 1500);
            }
            assert_eq!(moved, SLOTS - kept, "to {goal}");
            assert!(is_partition(&holdings[..goal]));
            assert!(holdings[..goal].iter().all(|held| (SLOTS / goal..=SLOTS.div_ceil(goal)).contains(&held.len())));
        }
    }
}
