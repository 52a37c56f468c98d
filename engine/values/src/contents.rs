//! The elements of a list, hash, set or sorted set at one instant, for whoever saves or compares them.

use std::sync::Arc;

use crate::{
    DataType, Hash, Kind, List, Members, Set, SortedSet, ValueRef,
    dictionary::{Chunk, Group},
    hash::FieldRecord,
    list::{LargeList, Node},
    listpack::ListNode,
    sorted_set::ScoreRecord,
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Item<'a> {
    /// Of a list or a set.
    Element(&'a [u8]),
    /// A field of a hash, and its value.
    Field(&'a [u8], &'a [u8]),
    /// A member of a sorted set, and its score.
    Scored(&'a [u8], f64),
}

#[derive(Clone)]
enum Parts {
    Packed(Option<Vec<u8>>),
    Nodes(std::vec::IntoIter<Arc<Node>>),
    /// What is left of the group being read, and the groups after it.
    Chunks(Vec<Arc<Chunk>>, Vec<Group>),
}

/// It shares its parts with the live collection, and can be sent to another thread. A list comes in order; the large
/// forms of the others come in none.
#[derive(Clone)]
pub struct Contents {
    kind: Kind,
    count: usize,
    parts: Parts,
}

impl Contents {
    /// Reads the bytes of a [`crate::Value::Flat`] collection.
    pub fn of_packed(kind: Kind, bytes: Vec<u8>) -> Self {
        Self { kind, count: crate::packed::PackedRef::new(&bytes).count, parts: Parts::Packed(Some(bytes)) }
    }

    pub(crate) fn of_list(list: &LargeList) -> Self {
        let nodes: Vec<_> = list.nodes().cloned().collect();
        Self { kind: Kind::List, count: list.len(), parts: Parts::Nodes(nodes.into_iter()) }
    }

    pub(crate) fn of_groups(kind: Kind, count: usize, groups: &[Group]) -> Self {
        Self { kind, count, parts: Parts::Chunks(Vec::new(), groups.to_vec()) }
    }

    pub fn kind(&self) -> Kind {
        self.kind
    }

    /// How many items there were before any part was taken.
    pub fn count(&self) -> usize {
        self.count
    }

    /// The nodes that are left of a large list, which are its parts.
    pub fn list_nodes(&mut self) -> Option<impl ExactSizeIterator<Item = ListNode>> {
        let Parts::Nodes(nodes) = &mut self.parts else { return None };
        Some(nodes.map(ListNode))
    }

    /// Visits the items of the next part and lets go of it, so writes to it copy nothing from then on.
    /// False if no part was left.
    pub fn take_part(&mut self, mut visit: impl FnMut(Item<'_>)) -> bool {
        match &mut self.parts {
            Parts::Packed(bytes) => bytes.take().map(|bytes| visit_packed(self.kind, &bytes, visit)),
            Parts::Nodes(nodes) => {
                nodes.next().map(|node| node.run().for_each(|entry| visit(Item::Element(&entry.element()))))
            }
            Parts::Chunks(chunks, groups) => {
                if chunks.is_empty() {
                    *chunks = groups.pop().map(Arc::unwrap_or_clone).unwrap_or_default();
                }
                chunks.pop().map(|chunk| chunk.records().for_each(|record| visit(item_of(self.kind, record))))
            }
        }
        .is_some()
    }

    /// Takes every part that is left.
    pub fn for_each(mut self, mut visit: impl FnMut(Item<'_>)) {
        while self.take_part(&mut visit) {}
    }
}

fn item_of(kind: Kind, record: &[u8]) -> Item<'_> {
    match kind {
        Kind::Hash => {
            let (field, value) = FieldRecord::split(record);
            Item::Field(field, value)
        }
        Kind::SortedSet => {
            let (member, score) = ScoreRecord::split(record);
            Item::Scored(member, score)
        }
        _ => Item::Element(record),
    }
}

fn visit_packed(kind: Kind, bytes: &[u8], mut visit: impl FnMut(Item<'_>)) {
    let value = ValueRef::Flat(kind, bytes);
    match kind {
        Kind::List => List::view(value).iter().for_each(|element| visit(Item::Element(&element))),
        Kind::Set => Set::view(value).iter().for_each(|member| visit(Item::Element(&member))),
        Kind::Hash => Hash::view(value).iter().for_each(|(field, value)| visit(Item::Field(&field, &value))),
        Kind::SortedSet => {
            SortedSet::view(value).iter().for_each(|(member, score)| visit(Item::Scored(&member, score)))
        }
        Kind::String | Kind::Stream => unreachable!("only the four collections are packed"),
    }
}
