//! A stream's entries, and the counters that outlive them.

use std::sync::Arc;

use super::{NodeLimits, StreamEntry, StreamId, StreamNode, shared_map::SharedMap};
use crate::sharing::{self, Action, Holder, Part};

/// Which entries a trim keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keep {
    Newest(usize),
    From(StreamId),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct StreamCounters {
    /// New entries get ids above this one. It is never below that of an entry.
    pub last_id: StreamId,
    /// The highest id that was deleted by name; trimming does not count.
    pub max_deleted_id: StreamId,
    /// How many entries were ever appended. Clients can set it, so sums with it wrap.
    pub added: i64,
}

#[derive(Clone, Default)]
pub struct Entries {
    /// By the id that each node started with.
    nodes: SharedMap<StreamId, Arc<StreamNode>>,
    len: usize,
    pub counters: StreamCounters,
}

impl Entries {
    pub(super) const fn new() -> Self {
        let counters = StreamCounters { last_id: StreamId::MIN, max_deleted_id: StreamId::MIN, added: 0 };
        Self { nodes: SharedMap::new(), len: 0, counters }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn node_count(&self) -> usize {
        self.nodes.len()
    }

    pub fn nodes(&self) -> impl Iterator<Item = &StreamNode> {
        self.nodes.iter().map(|(_, node)| &**node)
    }

    pub fn first(&self) -> Option<StreamEntry<'_>> {
        self.nodes().next()?.entries().next()
    }

    pub fn last(&self) -> Option<StreamEntry<'_>> {
        self.nodes.iter().next_back()?.1.entries().last()
    }

    /// The id of the first entry, or 0-0 if there is none.
    pub fn first_id(&self) -> StreamId {
        self.first().map_or(StreamId::MIN, |entry| entry.id)
    }

    pub fn get(&self, id: StreamId) -> Option<StreamEntry<'_>> {
        self.ascending(id).next().filter(|entry| entry.id == id)
    }

    /// The entries from `start` up.
    pub fn ascending(&self, start: StreamId) -> impl Iterator<Item = StreamEntry<'_>> {
        let (mut before, after) = self.nodes.cut(move |base| *base <= start);
        let straddling = before.next_back().filter(|(_, node)| node.newest() >= start);
        straddling
            .into_iter()
            .chain(after)
            .flat_map(|(_, node)| node.entries())
            .skip_while(move |entry| entry.id < start)
    }

    /// The entries from `start` down.
    pub fn descending(&self, start: StreamId) -> impl Iterator<Item = StreamEntry<'_>> {
        self.nodes.cut(move |base| *base <= start).0.rev().flat_map(move |(_, node)| {
            let mut entries = Vec::with_capacity(node.count());
            entries.extend(node.entries().take_while(|entry| entry.id <= start));
            entries.into_iter().rev()
        })
    }

    /// `id` must be above the last id, and `pairs` one or more names each followed by its value.
    pub fn append(&mut self, id: StreamId, pairs: &[&[u8]], limits: NodeLimits) {
        self.append_where(id, pairs, |last| last.has_room(pairs, limits));
    }

    pub(super) fn append_where(&mut self, id: StreamId, pairs: &[&[u8]], fits: impl FnOnce(&StreamNode) -> bool) {
        assert!(id > self.counters.last_id && !pairs.is_empty() && pairs.len().is_multiple_of(2));
        match self.nodes.last_mut() {
            Some(last) if fits(last) => sharing::edit(last).push(id, pairs),
            full => {
                if let Some(full) = full.and_then(Arc::get_mut) {
                    full.close();
                }
                self.nodes.insert(id, Arc::new(StreamNode::new(id, pairs)));
            }
        }
        self.len += 1;
        self.counters.last_id = id;
        self.counters.added = self.counters.added.wrapping_add(1);
    }

    /// Says whether there was such an entry.
    pub fn delete(&mut self, id: StreamId) -> bool {
        let holder = self.nodes.cut(|base| *base <= id).0.next_back();
        let Some((base, span)) = holder.and_then(|(base, node)| Some((*base, node.span_of(id)?))) else { return false };
        self.cut(base, span, 1);
        self.counters.max_deleted_id = self.counters.max_deleted_id.max(id);
        true
    }

    /// Removes the oldest entries that are not to be kept, and counts them.
    pub fn trim(&mut self, keep: Keep) -> usize {
        let removed = self.trim_nodes(keep, usize::MAX);
        let Some((base, node)) = self.nodes.iter().next() else { return removed };
        let count = match keep {
            Keep::Newest(count) => self.len.saturating_sub(count),
            Keep::From(id) => node.entries().take_while(|entry| entry.id < id).count(),
        };
        if count > 0 {
            self.cut(*base, node.span_of_first(count), count);
        }
        removed + count
    }

    /// As [`Self::trim`], but it removes whole nodes only, and no more than `limit` entries.
    pub fn trim_nodes(&mut self, keep: Keep, limit: usize) -> usize {
        let before = self.len;
        loop {
            let spent = self.nodes.iter().next().filter(|(_, node)| {
                let left = self.len - node.count();
                before - left <= limit
                    && match keep {
                        Keep::Newest(count) => left >= count,
                        Keep::From(id) => node.newest() < id,
                    }
            });
            let Some((base, count)) = spent.map(|(base, node)| (*base, node.count())) else { return before - self.len };
            self.nodes.remove(&base).into_iter().for_each(sharing::release);
            self.len -= count;
        }
    }

    /// Removes the oldest node of a frozen stream, so that whoever saves it lets go of each part as it is written.
    pub fn take_node(&mut self) -> Option<Arc<StreamNode>> {
        self.nodes.take_first().inspect(|node| self.len -= node.count())
    }

    /// How many entries were ever appended up to and including `id`, where that can be known without counting.
    pub fn added_through(&self, id: StreamId) -> Option<i64> {
        let StreamCounters { last_id, added, .. } = self.counters;
        if added == 0 || id == last_id || (id < last_id && self.is_empty()) {
            return Some(added);
        }
        let (first, gone) = (self.first_id(), added.wrapping_sub(self.len as i64));
        (id < last_id && id <= first && !self.has_gap_from(first)).then(|| gone.wrapping_add((id == first).into()))
    }

    /// Whether an entry at or above `id` may have been deleted, other than from the front.
    pub(super) fn has_gap_from(&self, id: StreamId) -> bool {
        let deleted = self.counters.max_deleted_id;
        deleted >= id && self.first().is_some_and(|first| deleted >= first.id)
    }

    pub(crate) fn relocate(&mut self, chunk: usize) -> Option<usize> {
        let relocate = |node: &mut Arc<StreamNode>| crate::relocation::relocate_shared(node, node.own_bytes());
        Some(self.nodes.unshared_values(chunk)?.map(relocate).sum())
    }

    pub(super) fn allocated_bytes(&self) -> usize {
        self.nodes.own_bytes() + self.nodes.part_bytes()
    }

    pub(super) fn apply(&mut self, action: Action) {
        self.nodes.apply(action);
    }

    fn cut(&mut self, base: StreamId, span: std::ops::Range<usize>, count: usize) {
        match self.nodes.get_mut(&base) {
            Some(node) if node.count() > count => sharing::edit(node).cut(span, count),
            _ => self.nodes.remove(&base).into_iter().for_each(sharing::release),
        }
        self.len -= count;
    }
}
