//! A node of the sorted set's tree: scores in order, each with an item.

use crate::dictionary::Id;

/// What a node holds beside each score.
pub trait Item: Default {
    /// The member that has the score.
    fn id(&self) -> Id;

    /// How many members it stands for.
    fn count(&self) -> u32;
}

impl Item for Id {
    #[inline]
    fn id(&self) -> Id {
        *self
    }

    #[inline]
    fn count(&self) -> u32 {
        1
    }
}

/// A place in the order: after every lower score, and after those members of equal score that `is_before` accepts.
/// Without a score, all count as equal.
pub struct Probe<F> {
    pub score: Option<f64>,
    pub is_before: F,
}

/// Scores lie apart from items, so a search reads few cache lines and compares several scores at once.
#[derive(Clone)]
#[repr(C)]
pub struct Node<T, const CAPACITY: usize> {
    pub len: usize,
    pub scores: [f64; CAPACITY],
    pub items: [T; CAPACITY],
}

impl<T: Item, const CAPACITY: usize> Node<T, CAPACITY> {
    pub fn empty() -> Box<Self> {
        Box::new(Self { len: 0, scores: [0.0; _], items: std::array::from_fn(|_| T::default()) })
    }

    #[inline]
    pub fn items(&self) -> &[T] {
        &self.items[..self.len]
    }

    #[inline]
    pub fn first(&self) -> (f64, Id) {
        (self.scores[0], self.items[0].id())
    }

    /// The members that the first `len` items stand for.
    #[inline]
    pub fn count_before(&self, len: usize) -> u32 {
        self.items[..len].iter().map(T::count).sum()
    }

    /// How many items come before `probe`.
    #[inline]
    pub fn partition(&self, probe: &Probe<impl Fn(Id) -> bool>) -> usize {
        let scores = &self.scores[..self.len];
        // Counting has no branch to mispredict and loads all the lines at once, where bisecting would wait for each.
        let ties = probe.score.map_or(0..self.len, |score| {
            let lower = scores.iter().filter(|&&other| other < score).count();
            lower..lower + scores[lower..].iter().take_while(|&&other| other == score).count()
        });
        ties.start + self.items[ties].partition_point(|item| (probe.is_before)(item.id()))
    }

    #[inline]
    pub fn insert(&mut self, index: usize, score: f64, item: T) {
        self.scores.copy_within(index..self.len, index + 1);
        self.scores[index] = score;
        self.items[self.len] = item;
        self.items[index..=self.len].rotate_right(1);
        self.len += 1;
    }

    #[inline]
    pub fn remove(&mut self, index: usize) {
        self.scores.copy_within(index + 1..self.len, index);
        self.items[index] = T::default();
        self.items[index..self.len].rotate_left(1);
        self.len -= 1;
    }

    /// Moves items between this node and the next, in order, until this one has `len`.
    pub fn share(&mut self, next: &mut Self, len: usize) {
        fn shift<T>(left: &mut [T], left_len: usize, right: &mut [T], right_len: usize, len: usize) {
            if len > left_len {
                left[left_len..len].swap_with_slice(&mut right[..len - left_len]);
                right[..right_len].rotate_left(len - left_len);
            } else {
                right[..right_len + left_len - len].rotate_right(left_len - len);
                left[len..left_len].swap_with_slice(&mut right[..left_len - len]);
            }
        }
        shift(&mut self.scores, self.len, &mut next.scores, next.len, len);
        shift(&mut self.items, self.len, &mut next.items, next.len, len);
        (self.len, next.len) = (len, self.len + next.len - len);
    }
}
