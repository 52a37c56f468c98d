//! The large form of a list: a deque of shared nodes, each with its position, so an index is found by bisection.

use std::{collections::VecDeque, ops::Range, sync::Arc};

use super::{
    node::{Capacity, Node},
    run::{Framed, Run},
};
use crate::{
    End,
    packed::Encoded,
    sharing::{self, Action, Holder, Part},
};

#[derive(Clone)]
struct Placed {
    /// Of its first element. Positions are consecutive and start anywhere, so an edit at one end renumbers nothing.
    position: i64,
    node: Arc<Node>,
}

#[derive(Clone, Default)]
pub struct LargeList {
    /// None is empty.
    nodes: VecDeque<Placed>,
    len: usize,
    /// Of all the runs.
    bytes: usize,
    /// Whether it is past the configured threshold. It leaves the packed form well before.
    pub(crate) is_quicklist: bool,
}

impl LargeList {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(crate) fn nodes(&self) -> impl Iterator<Item = &Arc<Node>> {
        self.nodes.iter().map(|placed| &placed.node)
    }

    pub(crate) fn relocate(&mut self, index: usize) -> Option<usize> {
        let node = &mut self.nodes.get_mut(index)?.node;
        Some(crate::relocation::relocate_shared(node, node.own_bytes()))
    }

    pub(crate) fn apply(&mut self, action: Action) {
        self.nodes.iter_mut().for_each(|placed| placed.node.apply(action));
    }

    pub(crate) fn allocated_bytes(&self) -> usize {
        let nodes: usize = self.nodes().map(|node| node.own_bytes()).sum();
        size_of::<Self>() + self.nodes.capacity() * size_of::<Placed>() + nodes
    }

    /// The node that holds an element, and the element's index there.
    #[inline]
    fn locate(&self, index: usize) -> (usize, usize) {
        let (position, last) = (self.nodes[0].position + index as i64, self.nodes.len() - 1);
        let node = if position >= self.nodes[last].position {
            last
        } else if position < self.nodes[1].position {
            0
        } else {
            self.nodes.partition_point(|placed| placed.position <= position) - 1
        };
        (node, (position - self.nodes[node].position) as usize)
    }

    /// The runs that make up these elements.
    #[inline]
    pub(super) fn runs(&self, indexes: Range<usize>) -> impl DoubleEndedIterator<Item = Run<'_>> {
        self.spans(indexes).map(|(run, indexes)| run.slice(indexes))
    }

    /// Each node that has elements at these indexes, with their indexes in it.
    #[inline]
    pub(super) fn spans(&self, indexes: Range<usize>) -> impl DoubleEndedIterator<Item = (Run<'_>, Range<usize>)> {
        let ends = (!indexes.is_empty()).then(|| (self.locate(indexes.start), self.locate(indexes.end - 1)));
        let ((first, start), (last, end)) = ends.unwrap_or(((1, 0), (0, 0)));
        (first..last + 1).map(move |node| {
            let run = self.nodes[node].node.run();
            (run, if node == first { start } else { 0 }..if node == last { end + 1 } else { run.count })
        })
    }

    #[inline]
    fn outermost(&mut self, end: End) -> Option<&mut Placed> {
        if end == End::Front { self.nodes.front_mut() } else { self.nodes.back_mut() }
    }

    /// Adds elements to the node at one end, if it has room.
    #[inline]
    fn extend(&mut self, end: End, parts: &[&[u8]], count: usize, size: usize, capacity: Capacity) -> bool {
        let Some(placed) = self.outermost(end).filter(|placed| placed.node.has_room(count, size, capacity)) else {
            return false;
        };
        sharing::edit(&mut placed.node).push(end, parts, count, size, capacity);
        placed.position -= if end == End::Front { count as i64 } else { 0 };
        self.len += count;
        self.bytes += size;
        true
    }

    #[inline]
    pub(super) fn push(&mut self, end: End, element: &Framed<'_>, capacity: Capacity) {
        if !self.extend(end, &element.parts(), 1, element.size(), capacity) {
            self.put(end, Node::single(element).into(), capacity);
        }
    }

    /// Adds a node at one end, merged into its neighbour if both fit in one.
    pub(super) fn put(&mut self, end: End, node: Arc<Node>, capacity: Capacity) {
        let Run { bytes, count } = node.run();
        if count == 0 || self.extend(end, &[bytes], count, bytes.len(), capacity) {
            return sharing::release(node);
        }
        self.len += count;
        self.bytes += bytes.len();
        let position = self.outermost(end).map_or(0, |neighbour| {
            if neighbour.node.is_loose() {
                let tight = Node::of(neighbour.node.run()).into();
                sharing::release(std::mem::replace(&mut neighbour.node, tight));
            }
            neighbour.position + if end == End::Front { -(count as i64) } else { neighbour.node.run().count as i64 }
        });
        match end {
            End::Front => self.nodes.push_front(Placed { position, node }),
            End::Back => self.nodes.push_back(Placed { position, node }),
        }
    }

    fn take(&mut self, end: End) -> Option<Arc<Node>> {
        let node = if end == End::Front { self.nodes.pop_front() } else { self.nodes.pop_back() }?.node;
        self.len -= node.run().count;
        self.bytes -= node.run().bytes.len();
        Some(node)
    }

    /// Removes `count` elements at one end, or all. Whole nodes are dropped unread.
    #[inline]
    pub(super) fn remove(&mut self, end: End, mut count: usize) {
        while count > 0
            && let Some(placed) = self.outermost(end)
        {
            let run = placed.node.run();
            if count < run.count {
                let size = run.span(end.span(count, run.count)).len();
                sharing::edit(&mut placed.node).remove(end, count, size);
                placed.position += if end == End::Front { count as i64 } else { 0 };
                self.len -= count;
                self.bytes -= size;
                break;
            }
            count -= run.count;
            self.take(end).into_iter().for_each(sharing::release);
        }
        self.release_spare();
    }

    #[inline]
    fn release_spare(&mut self) {
        if self.nodes.len() < self.nodes.capacity() / 4 {
            self.nodes.shrink_to(self.nodes.len() * 2);
        }
    }

    pub(super) fn replace(&mut self, index: usize, element: &Framed<'_>, capacity: Capacity) {
        let (at, inner) = self.locate(index);
        let node = &mut self.nodes[at].node;
        let (run, old_size) = (node.run(), node.run().bytes.len());
        let span = run.span(inner..inner + 1);
        if run.count == 1 {
            sharing::release(std::mem::replace(node, Node::single(element).into()));
        } else if capacity.holds(run.count, old_size - span.len() + element.size()) {
            sharing::edit(node).replace(span, element);
        } else {
            return self.split(at, inner..inner + 1, element, capacity);
        }
        self.bytes = self.bytes - old_size + node.run().bytes.len();
    }

    pub(super) fn insert(&mut self, index: usize, element: &Framed<'_>, capacity: Capacity) {
        if index == 0 || index == self.len {
            return self.push(if index == 0 { End::Front } else { End::Back }, element, capacity);
        }
        let (at, inner) = self.locate(index);
        self.split(at, inner..inner, element, capacity);
    }

    /// Puts `element` in the place of some elements of one node. The nodes between it and the nearer end are lifted
    /// off and put back, which renumbers them and merges what fits.
    fn split(&mut self, at: usize, replaced: Range<usize>, element: &Framed<'_>, capacity: Capacity) {
        let after = self.nodes.len() - 1 - at;
        let (end, depth) = if at < after { (End::Front, at) } else { (End::Back, after) };
        let mut lifted: Vec<_> = std::iter::from_fn(|| self.take(end)).take(depth + 1).collect();
        let node = lifted.pop().expect("the node is in the list");
        let part = |indexes: Range<usize>| Node::of(node.run().slice(indexes)).into();
        let (count, single) = (node.run().count, Node::single(element).into());
        // A node that stays whole is not copied, as its one element may be of any size.
        let parts = match (replaced.start, replaced.end) {
            (0, 0) => [Arc::default(), single, node],
            (start, _) if start == count => [node, single, Arc::default()],
            (start, end) => {
                let parts = [part(0..start), single, part(end..count)];
                sharing::release(node);
                parts
            }
        };
        lifted.extend(end.walk(parts.into_iter()));
        self.put_back(end, lifted, capacity);
    }

    fn put_back(&mut self, end: End, lifted: Vec<Arc<Node>>, capacity: Capacity) {
        lifted.into_iter().rev().for_each(|node| self.put(end, node, capacity));
        self.release_spare();
    }

    /// Touches no node beyond the last element removed.
    pub(super) fn remove_equal(
        &mut self,
        unwanted: &Encoded<'_>,
        limit: usize,
        from: End,
        capacity: Capacity,
    ) -> usize {
        let (mut lifted, mut removed) = (Vec::new(), 0);
        while removed < limit
            && let Some(mut node) = self.take(from)
        {
            if let Some((kept, count)) = node.run().without(unwanted, limit - removed, from) {
                let kept = Node::new(kept, node.run().count - count).into();
                sharing::release(std::mem::replace(&mut node, kept));
                removed += count;
            }
            lifted.push(node);
        }
        self.put_back(from, lifted, capacity);
        removed
    }
}
