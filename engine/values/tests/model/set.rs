use std::collections::BTreeSet;

use redoubt_values::{Limits, Members, Set};

use crate::{Bytes, Dice, Model, Row, check_at_all_sizes};

impl Model for BTreeSet<Bytes> {
    type Subject = Set;

    fn step(&mut self, set: &mut Set, dice: &mut Dice) {
        let mut member = dice.text();
        assert_eq!(set.read().contains(&member), self.contains(&member));
        if dice.wants_insert() {
            set.expect(&member, dice.rng.usize(1..8), &dice.limits);
            assert_eq!(set.insert(&member, &dice.limits), self.insert(member));
            return;
        }
        if let Some(present) = set.read().random(&mut dice.rng).filter(|_| dice.rng.u8(..8) > 0) {
            member = present.to_vec();
        }
        assert_eq!(set.remove(&member), self.remove(&member));
    }

    fn rows(&self) -> Vec<Row> {
        self.iter().map(|member| (member.clone(), Vec::new())).collect()
    }

    fn compare(&self, set: &Set) {
        assert_eq!(set.read().len(), self.len());
        assert!(set.read().iter().map(|member| member.to_vec()).collect::<Self>() == *self);
    }
}

#[test]
fn behaves_as_a_set() {
    check_at_all_sizes::<BTreeSet<Bytes>>();
}

#[test]
fn integers_are_sorted_until_a_string_joins_them() {
    let mut set = Set::default();
    for member in ["5", "-70000", "300", "x", "1"] {
        set.insert(member.as_bytes(), &Limits::default());
    }
    assert_eq!(set.read().iter().map(|member| member.to_vec()).collect::<Vec<_>>().join(&b' '), b"-70000 5 300 x 1");
}
