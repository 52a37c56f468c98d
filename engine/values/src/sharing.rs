//! The parts that a value shares with snapshots and replies, and the memory that only those still hold.
//!
//! When a live value copies or lets go of a shared part, the part becomes a *remnant*. Remnants stay on a list until
//! their last reader has finished, so their bytes are known at every moment and need not count as data. Two live values
//! never share a part, or its remnant would stay for as long as the other did.
//!
//! The list belongs to the thread that edits the values.

use std::{
    cell::{Cell, RefCell},
    collections::VecDeque,
    sync::Arc,
};

use redoubt_base::block_bytes;

/// The two counts at the start of an `Arc`'s allocation.
const ARC_HEADER_BYTES: usize = 2 * size_of::<usize>();

/// What an `Arc` of `bytes` takes from the heap.
#[inline]
pub(crate) fn arc_bytes(bytes: usize) -> usize {
    block_bytes(ARC_HEADER_BYTES + bytes)
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Action {
    /// Replaces each shared part by a copy.
    Unshare,
    /// Lists each shared part as a remnant, since its holder is about to be dropped.
    Leave,
}

/// Something that holds parts.
pub(crate) trait Holder {
    /// The bytes of its parts, and of theirs.
    fn part_bytes(&self) -> usize {
        0
    }

    fn apply(&mut self, _: Action) {}
}

pub(crate) trait Part: Holder + Clone + 'static {
    /// With its `Arc`, and without the parts that it holds.
    fn own_bytes(&self) -> usize;
}

impl Holder for () {}

impl Holder for Vec<u8> {}

impl Part for Vec<u8> {
    fn own_bytes(&self) -> usize {
        arc_bytes(size_of::<Self>()) + block_bytes(self.capacity())
    }
}

impl<T: Part> Holder for Arc<T> {
    fn part_bytes(&self) -> usize {
        self.own_bytes() + T::part_bytes(self)
    }

    fn apply(&mut self, action: Action) {
        if action == Action::Unshare {
            Arc::make_mut(self);
        }
        match Arc::get_mut(self) {
            Some(part) => part.apply(action),
            None => list(Whole(self.clone()), self.part_bytes()),
        }
    }
}

impl Holder for Arc<[u8]> {
    fn part_bytes(&self) -> usize {
        arc_bytes(self.len())
    }

    fn apply(&mut self, action: Action) {
        match action {
            _ if Arc::strong_count(self) == 1 => {}
            Action::Unshare => *self = Arc::from(&self[..]),
            Action::Leave => list(self.clone(), self.part_bytes()),
        }
    }
}

/// A part to write to, which is first copied if it is shared.
#[inline]
pub(crate) fn edit<T: Part>(part: &mut Arc<T>) -> &mut T {
    if Arc::strong_count(part) > 1 {
        list_original(part);
    }
    Arc::make_mut(part)
}

#[cold]
fn list_original<T: Part>(part: &Arc<T>) {
    list(part.clone(), part.own_bytes());
}

/// Drops what a live value no longer holds.
#[inline]
pub(crate) fn release(mut holder: impl Holder) {
    holder.apply(Action::Leave);
}

/// Lets go of a string that no value holds, so that it is a remnant for as long as replies hold it.
pub fn leave_to_readers(bytes: Arc<Vec<u8>>) {
    release(bytes);
}

trait Shared {
    fn has_readers(&self) -> bool;

    fn free(self: Box<Self>) {}
}

/// A remnant that counts the parts inside it too, since the live value has let go of all.
struct Whole<T>(Arc<T>);

impl<T: Part> Shared for Whole<T> {
    fn has_readers(&self) -> bool {
        self.0.has_readers()
    }

    /// A reader lets go of a holder before it has finished with the parts inside, which become remnants in turn.
    fn free(self: Box<Self>) {
        release(self.0);
    }
}

impl<T: ?Sized> Shared for Arc<T> {
    fn has_readers(&self) -> bool {
        Arc::strong_count(self) > 1
    }
}

struct Remnant {
    part: Box<dyn Shared>,
    bytes: usize,
}

thread_local! {
    static REMNANTS: RefCell<VecDeque<Remnant>> = const { RefCell::new(VecDeque::new()) };
    static REMNANT_BYTES: Cell<usize> = const { Cell::new(0) };
}

#[cold]
fn list(part: impl Shared + 'static, bytes: usize) {
    REMNANTS.with_borrow_mut(|remnants| remnants.push_back(Remnant { part: Box::new(part), bytes }));
    REMNANT_BYTES.set(REMNANT_BYTES.get() + bytes);
}

/// The memory that no live value holds, and that a snapshot, a reply or a log still does.
#[inline]
pub fn remnant_bytes() -> usize {
    REMNANT_BYTES.get()
}

/// Looks at the next `count` remnants, in a circle, and frees those that have no reader left. Says whether it freed any.
pub fn free_remnants(count: usize) -> bool {
    let before = remnant_bytes();
    for _ in 0..count.min(REMNANTS.with_borrow(VecDeque::len)) {
        match REMNANTS.with_borrow_mut(VecDeque::pop_front) {
            Some(remnant) if remnant.part.has_readers() => REMNANTS.with_borrow_mut(|all| all.push_back(remnant)),
            Some(remnant) => {
                REMNANT_BYTES.set(REMNANT_BYTES.get() - remnant.bytes);
                remnant.part.free();
            }
            None => break,
        }
    }
    REMNANTS.with_borrow_mut(|remnants| {
        if remnants.is_empty() {
            remnants.shrink_to_fit();
        }
    });
    remnant_bytes() < before
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Clone)]
    struct Pair([Arc<Vec<u8>>; 2]);

    impl Holder for Pair {
        fn part_bytes(&self) -> usize {
            self.0.iter().map(Holder::part_bytes).sum()
        }

        fn apply(&mut self, action: Action) {
            self.0.iter_mut().for_each(|part| part.apply(action));
        }
    }

    impl Part for Pair {
        fn own_bytes(&self) -> usize {
            arc_bytes(size_of::<Self>())
        }
    }

    #[test]
    fn a_part_stays_a_remnant_after_its_reader_has_let_go_of_the_holder() {
        let live = Arc::new(Pair([Arc::new(vec![0; 1000]), Arc::new(vec![0; 50_000])]));
        let (whole_bytes, snapshot) = (live.part_bytes(), live.clone());
        release(live);
        assert_eq!(remnant_bytes(), whole_bytes);

        let being_written = snapshot.0[1].clone();
        drop(snapshot);
        free_remnants(usize::MAX);
        assert_eq!(remnant_bytes(), being_written.part_bytes());

        drop(being_written);
        free_remnants(usize::MAX);
        assert_eq!(remnant_bytes(), 0);
    }
}
