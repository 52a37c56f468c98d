//! Sorted sets.

mod add;
mod algebra;
mod bounds;
mod members;
mod pop;
mod range;

pub use add::{Conditions, add};
use redoubt_base::Room;
use redoubt_values::{Element, Limits, SortedSet};

use crate::prelude::*;

pub fn rows() -> Vec<Row> {
    let rows = [add::rows(), members::rows(), pop::rows(), range::rows(), algebra::rows()];
    family(Group::SortedSet, rows.into_iter().flatten())
}

/// A new sorted set of `count` members.
pub fn collect<'a>(
    count: usize,
    members: impl Iterator<Item = (Element<'a>, f64)>,
    limits: &Limits,
    room: Room,
) -> Result<SortedSet> {
    let (mut set, mut tally) = (SortedSet::default(), room::Tally::new(room));
    set.expect(count, limits);
    for (member, score) in members {
        tally.add(member.len())?;
        set.insert(&member, score, limits);
    }
    Ok(set)
}

/// Stores a command's result, and answers with its size.
pub fn store(cx: &mut Context, key: &[u8], set: SortedSet, event: &'static str) {
    cx.reply.count(set.read().len());
    cx.db.store(key, set, Event::new(Class::ZSET, event));
}
