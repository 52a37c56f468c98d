//! Lists. Packed, a list is one run of elements.

mod large;
mod node;
mod run;

use std::ops::Range;

use either::Either;
pub use large::LargeList;
use node::Capacity;
pub use node::Node;
use run::{Framed, Run};
pub use run::{framed_size, trailer_of};

use crate::{
    Element, End, Limits,
    form::{Form, FormRef, collection},
    packed::{Encoded, Entry, Packed, PackedRef},
    sharing::Action,
};

/// An edit copies a packed list whole, so it becomes large at this size whatever its encoding is called, and packed
/// again at half of it.
const MAX_PACKED_BYTES: usize = 1024;

collection!(
    /// A sequence of strings.
    List,
    ListRef,
    LargeList
);

#[inline]
fn run_of(packed: PackedRef<'_>) -> Run<'_> {
    Run { bytes: packed.body, count: packed.count }
}

impl<'a> ListRef<'a> {
    #[inline]
    fn entries(self, indexes: Range<usize>) -> impl DoubleEndedIterator<Item = Entry<'a>> {
        match self.0 {
            FormRef::Packed(packed) => Either::Left(run_of(packed).slice(indexes)),
            FormRef::Large(large) => Either::Right(large.runs(indexes).flatten()),
        }
    }

    /// The elements at these indexes, which must exist.
    #[inline]
    pub fn range(self, indexes: Range<usize>) -> impl DoubleEndedIterator<Item = Element<'a>> {
        self.entries(indexes).map(Entry::element)
    }

    /// As [`ListRef::range`], and quicker, but it cannot be reversed.
    #[inline]
    pub fn forward(self, indexes: Range<usize>) -> impl Iterator<Item = Element<'a>> {
        let spans = match self.0 {
            FormRef::Packed(packed) => Either::Left(std::iter::once((run_of(packed), indexes))),
            FormRef::Large(large) => Either::Right(large.spans(indexes)),
        };
        spans.flat_map(|(run, indexes)| run.forward(indexes)).map(Entry::element)
    }

    pub fn iter(self) -> impl DoubleEndedIterator<Item = Element<'a>> {
        self.range(0..self.len())
    }

    #[inline]
    pub fn get(self, index: usize) -> Option<Element<'a>> {
        (index < self.len()).then(|| self.range(index..index + 1).next())?
    }

    /// The indexes of the elements equal to `wanted` among the `depth` nearest to one end, starting there.
    pub fn positions(self, wanted: &[u8], from: End, depth: usize) -> impl Iterator<Item = usize> {
        let (wanted, indexes) = (Encoded::new(wanted), from.span(depth, self.len()));
        let entries = from.walk(self.entries(indexes.clone()));
        entries.zip(from.walk(indexes)).filter_map(move |(entry, index)| wanted.matches(entry).then_some(index))
    }
}

impl List {
    /// Adds the elements one after another, so at the front they end up reversed.
    #[inline]
    pub fn push(&mut self, end: End, elements: impl Iterator<Item: AsRef<[u8]>> + Clone, limits: &Limits) {
        let capacity = Capacity::new(limits);
        let (count, bytes) = elements.clone().fold((0, 0), |(count, sum), text| (count + 1, sum + text.as_ref().len()));
        self.before_growth(count, bytes, capacity);
        for element in elements {
            let element = Framed::new(element.as_ref());
            match &mut self.0 {
                Form::Packed(packed) => {
                    let span = if end == End::Front { 0..0 } else { packed.view().end() };
                    packed.splice(span, &element.parts(), 1);
                }
                Form::Large(large) => large.push(end, &element, capacity),
            }
        }
    }

    /// Adds an element so that it has `index`, which is at most the length.
    pub fn insert(&mut self, index: usize, element: &[u8], limits: &Limits) {
        let capacity = Capacity::new(limits);
        self.before_growth(1, element.len(), capacity);
        let element = Framed::new(element);
        match &mut self.0 {
            Form::Packed(packed) => packed.splice(run_of(packed.view()).span(index..index), &element.parts(), 1),
            Form::Large(large) => large.insert(index, &element, capacity),
        }
    }

    /// Replaces the element at `index`, which must exist.
    pub fn replace(&mut self, index: usize, element: &[u8], limits: &Limits) {
        let capacity = Capacity::new(limits);
        self.before_growth(1, element.len(), capacity);
        let element = Framed::new(element);
        match &mut self.0 {
            Form::Packed(packed) => packed.splice(run_of(packed.view()).span(index..index + 1), &element.parts(), 0),
            Form::Large(large) => large.replace(index, &element, capacity),
        }
        self.after_shrinking(capacity);
    }

    /// Removes `count` elements at one end, or all.
    #[inline]
    pub fn remove(&mut self, end: End, count: usize, limits: &Limits) {
        match &mut self.0 {
            Form::Packed(packed) => {
                let run = run_of(packed.view());
                let indexes = end.span(count, run.count);
                packed.splice(run.span(indexes.clone()), &[], -(indexes.len() as isize));
            }
            Form::Large(large) => large.remove(end, count),
        }
        self.after_shrinking(Capacity::new(limits));
    }

    /// Removes the first `limit` elements equal to `unwanted`, counting from one end, and tells how many there were.
    pub fn remove_equal(&mut self, unwanted: &[u8], limit: usize, from: End, limits: &Limits) -> usize {
        let (unwanted, capacity) = (Encoded::new(unwanted), Capacity::new(limits));
        let removed = match &mut self.0 {
            Form::Packed(packed) => run_of(packed.view()).without(&unwanted, limit, from).map_or(0, |(kept, count)| {
                packed.splice(0..packed.view().body.len(), &[&kept], -(count as isize));
                count
            }),
            Form::Large(large) => large.remove_equal(&unwanted, limit, from, capacity),
        };
        if removed > 0 {
            self.after_shrinking(capacity);
        }
        removed
    }

    /// As in Redis, the threshold is checked against the text of the new elements, before they are encoded.
    #[inline]
    fn before_growth(&mut self, count: usize, bytes: usize, capacity: Capacity) {
        if let Form::Packed(packed) = &self.0 {
            let run = run_of(packed.view());
            let size = run.bytes.len() + bytes;
            if size + 2 * count <= MAX_PACKED_BYTES && capacity.holds(run.count + count, size) {
                return;
            }
            let mut large = Box::<LargeList>::default();
            large.put(End::Back, Node::of(run).into(), capacity);
            self.0 = Form::Large(large);
        }
        if let Form::Large(large) = &mut self.0 {
            large.is_quicklist |= !capacity.holds(large.len() + count, large.bytes() + bytes);
        }
    }

    #[inline]
    fn after_shrinking(&mut self, capacity: Capacity) {
        let Form::Large(large) = &mut self.0 else { return };
        large.is_quicklist &= !capacity.halved().holds(large.len(), large.bytes());
        if !large.is_quicklist && large.bytes() <= MAX_PACKED_BYTES / 2 {
            let mut packed = Packed::default();
            for run in large.runs(0..large.len()) {
                packed.splice(packed.view().end(), &[run.bytes], run.count as isize);
            }
            large.apply(Action::Leave);
            self.0 = Form::Packed(packed);
        }
    }
}
