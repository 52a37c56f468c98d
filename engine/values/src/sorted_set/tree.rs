//! A B+tree of (score, id) that counts the members under each branch, so a rank is as cheap as a score.
//!
//! A full node first shares with a neighbour and splits only when both are nearly full. That keeps leaves about
//! four fifths full under random insertion, and fuller under ascending or descending.

use std::ops::Range;

use redoubt_base::prefetch;

use super::node::{Item, Node, Probe};
use crate::dictionary::Id;

/// Nodes of 768 and 1000 bytes, which suit the allocator's size classes.
const LEAF_WIDTH: usize = 63;
const INNER_WIDTH: usize = 31;

type Leaf = Node<Id, LEAF_WIDTH>;
type Inner = Node<Branch, INNER_WIDTH>;

#[derive(Clone, Default)]
enum Child {
    /// In the unused branches of a node.
    #[default]
    None,
    Leaf(Box<Leaf>),
    Inner(Box<Inner>),
}

/// Its score and `first` are exactly those of the first member under it, so a tie never reads a removed record.
#[derive(Clone, Default)]
struct Branch {
    first: Id,
    count: u32,
    child: Child,
}

impl Item for Branch {
    #[inline]
    fn id(&self) -> Id {
        self.first
    }

    #[inline]
    fn count(&self) -> u32 {
        self.count
    }
}

impl Branch {
    /// The items in its node, and the most that fit. This does not read a leaf.
    #[inline]
    fn fill(&self) -> (usize, usize) {
        match &self.child {
            Child::Inner(inner) => (inner.len, INNER_WIDTH),
            _ => (self.count as usize, LEAF_WIDTH),
        }
    }

    #[inline]
    fn room(&self) -> usize {
        let (width, capacity) = self.fill();
        capacity - width
    }

    /// Its node must have room.
    fn insert(&mut self, score: f64, id: Id, probe: &Probe<impl Fn(Id) -> bool>) {
        self.count += 1;
        match &mut self.child {
            Child::Inner(inner) => {
                let mut before = inner.partition(probe);
                if inner.items[before.saturating_sub(1)].room() == 0 {
                    inner.make_room(before.saturating_sub(1));
                    before = inner.partition(probe);
                }
                if before == 0 {
                    (inner.scores[0], inner.items[0].first) = (score, id);
                }
                inner.items[before.saturating_sub(1)].insert(score, id, probe);
            }
            Child::Leaf(leaf) => {
                leaf.prefetch();
                leaf.insert(leaf.partition(probe), score, id);
            }
            Child::None => unreachable!("a branch in use has a child"),
        }
    }

    /// Gives the member `id` a new one, or removes it.
    fn replace(&mut self, id: Id, new_id: Option<Id>, probe: &Probe<impl Fn(Id) -> bool>) {
        self.count -= u32::from(new_id.is_none());
        match &mut self.child {
            Child::Inner(inner) => {
                let index = inner.partition(probe) - 1;
                inner.items[index].replace(id, new_id, probe);
                if inner.items[index].first == id {
                    inner.refresh_first(index);
                }
                let (width, capacity) = inner.items[index].fill();
                if width < capacity / 3 && inner.len > 1 {
                    inner.refill(index);
                }
            }
            Child::Leaf(leaf) => {
                leaf.prefetch();
                let index = leaf.items().iter().position(|&other| other == id).expect("the member is in the tree");
                match new_id {
                    Some(new_id) => leaf.items[index] = new_id,
                    None => leaf.remove(index),
                }
            }
            Child::None => unreachable!("a branch in use has a child"),
        }
    }

    fn allocated_bytes(&self) -> usize {
        match &self.child {
            Child::Inner(inner) => size_of::<Inner>() + inner.items().iter().map(Self::allocated_bytes).sum::<usize>(),
            _ => size_of::<Leaf>(),
        }
    }

    /// `first` is the rank of its first member.
    fn relocate(&mut self, mut first: usize, ranks: &Range<usize>) -> usize {
        match &mut self.child {
            Child::Leaf(leaf) if ranks.contains(&first) => {
                *leaf = leaf.clone();
                size_of::<Leaf>()
            }
            Child::Inner(inner) if first < ranks.end && first + self.count as usize > ranks.start => {
                let mut bytes = 0;
                for branch in &mut inner.items[..inner.len] {
                    bytes += branch.relocate(first, ranks);
                    first += branch.count as usize;
                }
                bytes
            }
            _ => 0,
        }
    }
}

impl Leaf {
    #[inline]
    fn prefetch(&self) {
        self.scores.iter().step_by(8).for_each(prefetch);
        self.items.iter().step_by(15).for_each(prefetch);
    }
}

impl Inner {
    fn refresh_first(&mut self, index: usize) {
        (self.scores[index], self.items[index].first) = match &self.items[index].child {
            Child::Inner(inner) => inner.first(),
            Child::Leaf(leaf) => leaf.first(),
            Child::None => unreachable!("a branch in use has a child"),
        };
    }

    /// Moves items between the branches `left` and `left + 1`, until the first has `width`.
    fn rebalance(&mut self, left: usize, width: usize) {
        let [first, second] = &mut self.items[left..left + 2] else { unreachable!("the range has two items") };
        let total = first.count + second.count;
        first.count = match (&mut first.child, &mut second.child) {
            (Child::Leaf(first), Child::Leaf(second)) => {
                first.share(second, width);
                first.count_before(width)
            }
            (Child::Inner(first), Child::Inner(second)) => {
                first.share(second, width);
                first.count_before(width)
            }
            _ => unreachable!("neighbours are at one depth"),
        };
        second.count = total - first.count;
        self.refresh_first(left + 1);
    }

    fn pair_width(&self, left: usize) -> usize {
        self.items[left].fill().0 + self.items[left + 1].fill().0
    }

    /// Afterwards, the members of the full branch at `index` are all in nodes with room.
    fn make_room(&mut self, index: usize) {
        const MIN_ROOM_TO_SHARE: usize = 6;
        let has_room = |index: usize| self.items().get(index).is_some_and(|other| other.room() >= MIN_ROOM_TO_SHARE);
        let left = if index > 0 && has_room(index - 1) { index - 1 } else { index };
        if left == index && !has_room(index + 1) {
            let is_leaf = matches!(self.items[index].child, Child::Leaf(_));
            let child = if is_leaf { Child::Leaf(Leaf::empty()) } else { Child::Inner(Inner::empty()) };
            self.insert(index + 1, 0.0, Branch { child, ..Branch::default() });
        }
        self.rebalance(left, self.pair_width(left) / 2);
    }

    /// Merges a thin branch with a neighbour, or evens the two out.
    fn refill(&mut self, index: usize) {
        let left = index.saturating_sub(1);
        let (width, capacity) = (self.pair_width(left), self.items[left].fill().1);
        if width < capacity {
            self.rebalance(left, width);
            self.remove(left + 1);
        } else {
            self.rebalance(left, width / 2);
        }
    }
}

#[derive(Clone)]
pub struct Tree {
    root: Branch,
}

impl Default for Tree {
    fn default() -> Self {
        Self { root: Branch { child: Child::Leaf(Leaf::empty()), ..Branch::default() } }
    }
}

impl Tree {
    /// Takes a step for each leaf, and reads none.
    pub fn allocated_bytes(&self) -> usize {
        self.root.allocated_bytes()
    }

    /// Moves the leaves whose first member has one of these ranks, and returns their bytes.
    pub fn relocate(&mut self, ranks: Range<usize>) -> usize {
        self.root.relocate(0, &ranks)
    }

    /// `probe` is the new member's place.
    pub fn insert(&mut self, score: f64, id: Id, probe: &Probe<impl Fn(Id) -> bool>) {
        if self.root.room() == 0 {
            let (mut inner, count) = (Inner::empty(), self.root.count);
            inner.insert(0, 0.0, std::mem::take(&mut self.root));
            inner.refresh_first(0);
            self.root = Branch { first: 0, count, child: Child::Inner(inner) };
        }
        self.root.insert(score, id, probe);
    }

    /// Gives the member `id` a new one, or removes it. `probe` is the place just after it.
    pub fn replace(&mut self, id: Id, new_id: Option<Id>, probe: &Probe<impl Fn(Id) -> bool>) {
        self.root.replace(id, new_id, probe);
        if let Child::Inner(inner) = &mut self.root.child
            && inner.len == 1
        {
            self.root = std::mem::take(&mut inner.items[0]);
        }
    }

    /// How many members come before `probe`.
    pub fn count_before(&self, probe: &Probe<impl Fn(Id) -> bool>) -> usize {
        let (mut branch, mut count) = (&self.root, 0);
        loop {
            match &branch.child {
                Child::Inner(inner) => {
                    let index = inner.partition(probe).saturating_sub(1);
                    count += inner.count_before(index) as usize;
                    branch = &inner.items[index];
                }
                Child::Leaf(leaf) => return count + leaf.partition(probe),
                Child::None => unreachable!("a branch in use has a child"),
            }
        }
    }

    /// Starts loading the last leaf that may hold `score`. It reads no record, so among many ties it may miss.
    pub fn prefetch(&self, score: f64) {
        let (mut branch, probe) = (&self.root, Probe { score: Some(score), is_before: |_| true });
        while let Child::Inner(inner) = &branch.child {
            branch = &inner.items[inner.partition(&probe).saturating_sub(1)];
        }
        if let Child::Leaf(leaf) = &branch.child {
            leaf.prefetch();
        }
    }

    /// Looks up members by rank. It remembers the last leaf, so a walk in either direction descends once a leaf.
    pub fn reader(&self) -> impl FnMut(usize) -> (f64, Id) {
        let mut last: Option<(usize, &Leaf)> = None;
        move |rank| {
            let known = last.filter(|(first, leaf)| (*first..first + leaf.len).contains(&rank));
            let (first, leaf) = *last.insert(known.unwrap_or_else(|| self.leaf_at(rank)));
            (leaf.scores[rank - first], leaf.items[rank - first])
        }
    }

    /// The leaf that holds a rank, after the rank of its first member.
    fn leaf_at(&self, rank: usize) -> (usize, &Leaf) {
        let (mut branch, mut first) = (&self.root, 0);
        loop {
            match &branch.child {
                Child::Inner(inner) => {
                    let mut index = 0;
                    while first + inner.items[index].count as usize <= rank {
                        first += inner.items[index].count as usize;
                        index += 1;
                    }
                    branch = &inner.items[index];
                }
                Child::Leaf(leaf) => return (first, leaf),
                Child::None => unreachable!("a branch in use has a child"),
            }
        }
    }
}
