use std::collections::BTreeMap;

use redoubt_values::{Cut, End, Limits, SortedSet};

use crate::{Bytes, Dice, Model, Row, check_at_all_sizes};

#[derive(Default)]
struct Ranking {
    scores: BTreeMap<Bytes, f64>,
    order: Vec<(f64, Bytes)>,
}

impl Ranking {
    fn rank(&self, member: &Bytes, score: f64) -> usize {
        self.order.partition_point(|(other_score, other)| (*other_score, other) < (score, member))
    }

    fn remove(&mut self, member: &Bytes) -> Option<f64> {
        let score = self.scores.remove(member)?;
        self.order.remove(self.rank(member, score));
        Some(score)
    }

    fn compare_range(&self, set: &SortedSet, ranks: std::ops::Range<usize>) {
        for end in [End::Front, End::Back] {
            let found = set.read().range(ranks.clone(), end).map(|(member, score)| (score, member.to_vec()));
            assert!(found.eq(end.walk(self.order[ranks.clone()].iter().cloned())));
        }
    }
}

fn score(dice: &mut Dice) -> f64 {
    match dice.rng.u8(..10) {
        0 => [f64::INFINITY, f64::NEG_INFINITY, 1e300, i64::MAX as f64][dice.rng.usize(..4)],
        1..5 => dice.rng.i8(-2..3).into(),
        _ => f64::from(dice.rng.i32(..)) / 4.0,
    }
}

impl Model for Ranking {
    type Subject = SortedSet;

    fn step(&mut self, set: &mut SortedSet, dice: &mut Dice) {
        let (member, score, len) = (dice.text(), score(dice), self.order.len());
        let known = self.scores.get(&member).copied();
        assert_eq!(set.read().score(&member), known);
        assert_eq!(set.read().rank(&member), known.map(|score| (self.rank(&member, score), score)));
        let ties =
            self.order.partition_point(|item| item.0 < score)..self.order.partition_point(|item| item.0 <= score);
        assert_eq!(
            set.read().ranks_between(Cut::Score { score, after: false }, Cut::Score { score, after: true }),
            ties
        );
        let start = dice.rng.usize(..=len);
        let ranks = start..len.min(start + dice.rng.usize(..4));
        self.compare_range(set, ranks.clone());
        if dice.wants_insert() {
            assert_eq!(set.insert(&member, score, &dice.limits), self.remove(&member));
            self.order.insert(self.rank(&member, score), (score, member.clone()));
            self.scores.insert(member, score);
        } else if dice.rng.bool() {
            let member = self.order.get(start).map_or(member, |(_, member)| member.clone());
            assert_eq!(set.remove(&member), self.remove(&member).is_some());
        } else {
            set.remove_ranks(ranks.clone());
            self.order.drain(ranks).for_each(|(_, member)| _ = self.scores.remove(&member));
        }
    }

    fn rows(&self) -> Vec<Row> {
        self.scores.iter().map(|(member, score)| (member.clone(), score.to_string().into())).collect()
    }

    fn compare(&self, set: &SortedSet) {
        assert_eq!(set.read().len(), self.order.len());
        self.compare_range(set, 0..self.order.len());
    }
}

#[test]
fn behaves_as_a_sorted_vector() {
    check_at_all_sizes::<Ranking>();
}

#[test]
fn members_of_one_score_are_cut_by_their_bytes() {
    for len in [50, 5000] {
        let (mut set, name) = (SortedSet::default(), |number: usize| format!("{number:05}").into_bytes());
        (0..len).for_each(|number| _ = set.insert(&name(number * 37 % len), 0.0, &Limits::default()));
        for rank in 0..len {
            let member = &name(rank);
            assert_eq!(set.read().ranks_between(Cut::Start, Cut::Member { member, after: true }), 0..rank + 1);
            assert_eq!(set.read().ranks_between(Cut::Member { member, after: false }, Cut::End), rank..len);
        }
    }
}
