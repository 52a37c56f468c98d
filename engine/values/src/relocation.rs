//! Copying a value to new allocations, a part at a time. An allocator that fills its lowest holes first then has whole
//! pages to give back.

use std::sync::Arc;

use crate::{Large, Value};

/// From this size on an allocation has pages of its own, so moving it gains nothing.
const OWN_PAGES_BYTES: usize = 16 * 1024;
/// A collection of up to this many elements also moves what indexes them, all at once.
const MAX_MOVED_WHOLE: usize = 1024;

impl Value {
    /// Moves the part with this number, counting from zero, and says about how many bytes that copied. Gives nothing
    /// past the last part. The value may change between two calls, at the cost of a part missed or moved twice.
    pub fn relocate(&mut self, part: usize) -> Option<usize> {
        match (self, part.checked_sub(1)) {
            (Self::Flat(_, bytes), None) if (1..OWN_PAGES_BYTES).contains(&bytes.capacity()) => {
                let mut moved = Vec::with_capacity(bytes.capacity());
                moved.extend_from_slice(bytes);
                *bytes = moved;
                Some(bytes.len())
            }
            (Self::Large(large), None) if large.count() <= MAX_MOVED_WHOLE => {
                *large = large.clone();
                Some(large.count() * size_of::<usize>())
            }
            (Self::Large(_), None) => Some(0),
            (Self::Large(Large::List(list)), Some(node)) => list.relocate(node),
            (Self::Large(Large::Set(set)), Some(chunk)) => set.relocate(chunk),
            (Self::Large(Large::SortedSet(set)), Some(chunk)) => set.relocate(chunk),
            (Self::Large(Large::Hash(hash)), Some(chunk)) => hash.relocate(chunk),
            (Self::Large(Large::Stream(stream)), Some(chunk)) => stream.entries.relocate(chunk),
            (Self::Flat(..) | Self::Shared(_), _) => None,
        }
    }
}

/// Moves something of `bytes`, and returns those. What a snapshot shares stays, since moving it would keep both copies.
pub fn relocate_shared<T: Clone>(shared: &mut Arc<T>, bytes: usize) -> usize {
    if Arc::strong_count(shared) > 1 || bytes > 2 * OWN_PAGES_BYTES {
        return 0;
    }
    *shared = Arc::new(T::clone(shared));
    bytes
}

pub fn relocate_bytes(shared: &mut Arc<[u8]>) -> usize {
    if Arc::strong_count(shared) > 1 || shared.len() >= OWN_PAGES_BYTES {
        return 0;
    }
    *shared = Arc::from(&shared[..]);
    shared.len()
}
