use std::collections::BTreeMap;

use redoubt_values::{Hash, Limits, Members};

use crate::{Bytes, Dice, Model, Row, check_at_all_sizes};

impl Model for BTreeMap<Bytes, Bytes> {
    type Subject = Hash;

    fn step(&mut self, hash: &mut Hash, dice: &mut Dice) {
        let field = dice.text();
        assert_eq!(hash.read().get(&field).as_deref(), self.get(&field).map(Vec::as_slice));
        if dice.wants_insert() {
            let value = dice.text();
            assert_eq!(hash.insert(&field, &value, &dice.limits), self.insert(field, value).is_none());
        } else {
            let field = hash.read().random(&mut dice.rng).map_or(field, |(field, _)| field.to_vec());
            assert_eq!(hash.remove(&field), self.remove(&field).is_some());
            assert!(!hash.remove(&field));
        }
    }

    fn rows(&self) -> Vec<Row> {
        self.clone().into_iter().collect()
    }

    fn compare(&self, hash: &Hash) {
        assert_eq!(hash.read().len(), self.len());
        assert!(hash.read().iter().map(|(field, value)| (field.to_vec(), value.to_vec())).collect::<Self>() == *self);
    }
}

#[test]
fn behaves_as_a_map() {
    check_at_all_sizes::<BTreeMap<Bytes, Bytes>>();
}

#[test]
fn a_small_hash_keeps_the_order_of_insertion() {
    let mut hash = Hash::default();
    for (field, value) in [("b", "1"), ("3", "2"), ("a", "3"), ("b", "longer")] {
        hash.insert(field.as_bytes(), value.as_bytes(), &Limits::default());
    }
    assert_eq!(hash.read().iter().map(|(field, _)| field[0]).collect::<Bytes>(), b"b3a");
}
