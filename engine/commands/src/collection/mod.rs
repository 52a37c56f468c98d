//! What the families of lists, hashes, sets and sorted sets share.

pub mod pop;
pub mod random;

use std::ops::Range;

use redoubt_resp::Reply;
use redoubt_values::{DataType, Element, Members};

use crate::{Handler, prelude::*, scan};

pub const UNORDERED: &str = "nondeterministic_output_order";
pub const RANDOM: &str = "nondeterministic_output";

/// The row of a command that reads the elements of one key.
pub fn reader(name: &'static str, arity: i32, handler: Handler) -> Row {
    Row::new(name, arity, handler).flags(READONLY).key(1, RO | ACCESS)
}

/// The row of a command that tells something about one key, quickly, and shows no element.
pub fn probe(name: &'static str, arity: i32, handler: Handler) -> Row {
    Row::new(name, arity, handler).flags(READONLY | FAST).key(1, RO)
}

pub fn scanner(name: &'static str, handler: Handler, summary: &'static str) -> Row {
    reader(name, -3, handler).tips(RANDOM).doc("2.8.0", "key cursor [MATCH pattern] [COUNT count]", summary)
}

/// The indexes from `start` to `stop`, both inclusive and counted from the end when negative, that exist among `len`.
pub fn index_range(start: i64, stop: i64, len: usize) -> Range<usize> {
    let absolute = |index: i64| if index < 0 { index + len as i64 } else { index };
    let end = absolute(stop).saturating_add(1).clamp(0, len as i64);
    absolute(start).clamp(0, end) as usize..end as usize
}

/// An integer whose negation is one too.
pub fn signed_count(arg: &[u8]) -> Result<i64> {
    arg.int_in(-i64::MAX..=i64::MAX)
}

pub fn key_count(arg: &[u8]) -> Result<usize> {
    Ok(arg.int_or(1..=i64::MAX, "ERR numkeys should be greater than 0")? as usize)
}

/// The LIMIT of SINTERCARD and ZINTERCARD, where zero means none.
pub fn cardinality_limit(arg: &[u8]) -> Result<usize> {
    let limit = arg.int_or(0..=i64::MAX, "ERR LIMIT can't be negative")?;
    Ok(if limit == 0 { usize::MAX } else { limit as usize })
}

/// HDEL, SREM and ZREM.
pub fn remove_each<T: DataType>(cx: &mut Context, event: Event, remove: impl Fn(&mut T, &[u8]) -> bool) -> Result {
    let mut value = cx.db.edit::<T>(cx.args[1])?;
    let removed = cx.args[2..].iter().filter(|name| remove(&mut value, name)).count();
    value.changed_times(event, removed);
    cx.reply.count(removed);
    Ok(())
}

/// An item of a set, hash or sorted set: a name, and for the last two a value.
pub trait Item: Copy {
    fn name(&self) -> &[u8];

    fn write_value(&self, reply: &mut Reply);
}

impl Item for Element<'_> {
    fn name(&self) -> &[u8] {
        self
    }

    fn write_value(&self, _: &mut Reply) {}
}

impl Item for (Element<'_>, Element<'_>) {
    fn name(&self) -> &[u8] {
        &self.0
    }

    fn write_value(&self, reply: &mut Reply) {
        reply.bulk(self.1);
    }
}

impl Item for (Element<'_>, f64) {
    fn name(&self) -> &[u8] {
        &self.0
    }

    fn write_value(&self, reply: &mut Reply) {
        reply.double(self.1);
    }
}

/// How items are laid out in an array.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Shape {
    Names,
    /// Each name followed by its value.
    Flat,
    /// An array for each name and its value.
    Nested,
}

impl Shape {
    /// What WITHSCORES or WITHVALUES asks for, or their absence.
    pub fn of(with_values: bool, reply: &Reply) -> Self {
        match (with_values, reply.is_resp3()) {
            (false, _) => Self::Names,
            (true, false) => Self::Flat,
            (true, true) => Self::Nested,
        }
    }

    pub fn open(self, reply: &mut Reply, count: usize) {
        reply.array(if self == Self::Flat { count * 2 } else { count });
    }

    #[inline]
    pub fn write_one(self, reply: &mut Reply, item: impl Item) {
        if self == Self::Nested {
            reply.array(2);
        }
        reply.bulk(item.name());
        if self != Self::Names {
            item.write_value(reply);
        }
    }

    /// An array of `count` items.
    pub fn write(self, reply: &mut Reply, count: usize, items: impl Iterator<Item: Item>) {
        self.open(reply, count);
        items.for_each(|item| self.write_one(reply, item));
    }
}

/// HSCAN, SSCAN and ZSCAN. `write` writes `width` strings for an item.
pub fn scan<'a, T: DataType<Ref<'a>: Members<Item: Item>>>(
    cx: &'a mut Context,
    width: usize,
    write: impl Fn(&mut Reply, T::Ref<'a>, <T::Ref<'a> as Members>::Item),
) -> Result {
    let cursor = scan::parse_cursor(cx.args[2])?;
    let Some(members) = cx.db.get::<T>(cx.args[1])? else {
        scan::write_cursor(cx.reply, 0);
        cx.reply.array(0);
        return Ok(());
    };
    let options = scan::Options::parse(&cx.args[3..], false)?;
    let (cursor, items) = members.scan(cursor, options.count);
    scan::write_cursor(cx.reply, cursor);
    let array = cx.reply.defer();
    let count = items.filter(|item| options.matches(item.name())).map(|item| write(cx.reply, members, item)).count();
    cx.reply.close_array(array, count * width);
    Ok(())
}
