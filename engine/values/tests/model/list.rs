use std::collections::VecDeque;

use redoubt_values::{End, List};

use crate::{Bytes, Dice, Model, Row, check_at_all_sizes};

impl Model for VecDeque<Bytes> {
    type Subject = List;
    const IS_ORDERED: bool = true;

    fn step(&mut self, list: &mut List, dice: &mut Dice) {
        let (text, limits, len) = (dice.text(), dice.limits, self.len());
        let (end, index) = (if dice.rng.bool() { End::Front } else { End::Back }, dice.rng.usize(..=len));
        let near = index..len.min(index + dice.rng.usize(..20));
        assert!(
            end.walk(list.read().range(near.clone()))
                .map(|element| element.to_vec())
                .eq(end.walk(self.range(near)).cloned())
        );
        assert_eq!(list.read().get(index).as_deref(), self.get(index).map(Vec::as_slice));
        match (dice.wants_insert(), dice.rng.u8(..40)) {
            (true, 0..6) => {
                list.insert(index, &text, &limits);
                self.insert(index, text);
            }
            (true, 6..12) if index < len => {
                list.replace(index, &text, &limits);
                self[index] = text;
            }
            (true, _) => {
                list.push(end, [&text].into_iter(), &limits);
                self.insert(end.span(0, len).start, text);
            }
            (false, 0) if index < len => {
                let (text, limit) = (self[index].clone(), dice.rng.usize(1..4));
                let mut found: Vec<_> = end.walk(0..len).filter(|&index| self[index] == text).take(limit).collect();
                assert_eq!(list.read().positions(&text, end, len).take(limit).collect::<Vec<_>>(), found);
                assert_eq!(list.remove_equal(&text, limit, end, &limits), found.len());
                found.sort();
                found.iter().rev().for_each(|&index| drop(self.remove(index)));
            }
            (false, roll) => {
                let count = if roll == 1 { dice.rng.usize(..30) } else { 1 };
                list.remove(end, count, &limits);
                self.drain(end.span(count, len));
            }
        }
    }

    fn rows(&self) -> Vec<Row> {
        self.iter().map(|element| (element.clone(), Vec::new())).collect()
    }

    fn compare(&self, list: &List) {
        assert_eq!(list.read().len(), self.len());
        assert!(list.read().iter().map(|element| element.to_vec()).eq(self.iter().cloned()));
        assert!(list.read().iter().rev().map(|element| element.to_vec()).eq(self.iter().rev().cloned()));
    }
}

#[test]
fn behaves_as_a_deque() {
    check_at_all_sizes::<VecDeque<Bytes>>();
}
