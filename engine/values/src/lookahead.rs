//! Loading the memory that commands on large collections are about to read.
//!
//! Finding a member waits for memory three times: for its bucket, its chunk and its record. A sorted set then waits
//! for a leaf or two. Taking each step for many commands before the next lets those waits overlap.

use redoubt_base::prefetch;

use crate::{Large, ValueRef, dictionary::Seeker, sorted_set::LargeSortedSet};

/// The most commands that are looked at together.
const WINDOW: usize = 32;
/// How much of a packed collection is loaded ahead. The processor follows a longer walk by itself.
const PACKED_BYTES: usize = 256;

/// What a command will look for in a collection.
#[derive(Clone, Copy)]
pub struct Target<'a> {
    /// A field or a member.
    pub name: &'a [u8],
    /// Whether it will go on to the member's place in a sorted set's order.
    pub needs_rank: bool,
    /// A score that it will give the member.
    pub new_score: Option<f64>,
}

/// Changes nothing, so a wrong guess only wastes time.
pub fn look_ahead<'a>(targets: impl Iterator<Item = (ValueRef<'a>, Target<'a>)>) {
    let mut starts = targets.filter_map(|(value, target)| start(value, target)).peekable();
    while starts.peek().is_some() {
        let mut window: [_; WINDOW] = std::array::from_fn(|_| starts.next());
        for _ in 0..Seeker::STEPS {
            for (seeker, ranked) in window.iter_mut().map_while(Option::as_mut) {
                if let (Some(id), Some(set)) = (seeker.step(), ranked) {
                    set.prefetch_place_of(id);
                }
            }
        }
    }
}

#[inline]
fn start<'a>(value: ValueRef<'a>, target: Target<'_>) -> Option<(Seeker<'a>, Option<&'a LargeSortedSet>)> {
    match value {
        ValueRef::Large(Large::Hash(hash)) => Some((hash.seek(target.name), None)),
        ValueRef::Large(Large::Set(set)) => Some((set.seek(target.name), None)),
        ValueRef::Large(Large::SortedSet(set)) => {
            target.new_score.into_iter().for_each(|score| set.prefetch_place(score));
            Some((set.members.seek(target.name), target.needs_rank.then_some(set)))
        }
        ValueRef::Large(_) => None,
        ValueRef::Flat(_, bytes) => {
            bytes.iter().take(PACKED_BYTES).step_by(64).for_each(prefetch);
            None
        }
    }
}
