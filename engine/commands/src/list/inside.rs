//! Reading and editing a list by index or by value.

use redoubt_values::{End, List};

use crate::{
    collection::{Shape, index_range, probe, reader, signed_count},
    prelude::*,
};

pub fn rows() -> Vec<Row> {
    let writer = |name, arity, handler, access| Row::new(name, arity, handler).flags(WRITE).key(1, RW | access);
    vec![
        probe("llen", 2, llen).doc("1.0.0", "key", "Counts the elements."),
        reader("lindex", 3, lindex).doc("1.0.0", "key index", "Gives the element at an index."),
        reader("lrange", 4, lrange).doc("1.0.0", "key start stop", "Gives the elements between two indexes."),
        reader("lpos", -3, lpos).doc(
            "6.0.6",
            "key element [RANK rank] [COUNT num-matches] [MAXLEN len]",
            "Finds the indexes at which an element occurs.",
        ),
        writer("lset", 4, lset, UPDATE).flags(DENYOOM).doc("1.0.0", "key index element", "Replaces an element."),
        writer("linsert", 5, linsert, INSERT).flags(DENYOOM).doc(
            "2.2.0",
            "key <BEFORE | AFTER> pivot element",
            "Adds an element beside the first that equals the pivot.",
        ),
        writer("lrem", 4, lrem, DELETE).doc(
            "1.0.0",
            "key count element",
            "Removes occurrences of an element; from the tail if the count is negative, and all if it is zero.",
        ),
        writer("ltrim", 4, ltrim, DELETE).doc(
            "1.0.0",
            "key start stop",
            "Keeps only the elements between two indexes.",
        ),
    ]
}

/// The index that an argument means, if there is such an element.
fn parse_index(arg: &[u8], len: usize) -> Result<Option<usize>> {
    let index = arg.int()?;
    Ok(usize::try_from(if index < 0 { index + len as i64 } else { index }).ok().filter(|index| *index < len))
}

/// A count that starts from the tail when it is negative.
fn directed(count: i64) -> (End, usize) {
    (if count < 0 { End::Back } else { End::Front }, count.unsigned_abs() as usize)
}

fn unlimited_if_zero(count: usize) -> usize {
    if count == 0 { usize::MAX } else { count }
}

fn llen(cx: &mut Context) -> Result {
    cx.reply.count(cx.db.get::<List>(cx.args[1])?.unwrap_or_default().len());
    Ok(())
}

fn lindex(cx: &mut Context) -> Result {
    let element = match cx.db.get::<List>(cx.args[1])? {
        Some(list) => parse_index(cx.args[2], list.len())?.and_then(|index| list.get(index)),
        None => None,
    };
    cx.reply.bulk_or_null(element);
    Ok(())
}

fn lrange(cx: &mut Context) -> Result {
    let (start, stop) = (cx.args[2].int()?, cx.args[3].int()?);
    let list = cx.db.get::<List>(cx.args[1])?.unwrap_or_default();
    let indexes = index_range(start, stop, list.len());
    Shape::Names.write(cx.reply, indexes.len(), list.forward(indexes));
    Ok(())
}

fn lpos(cx: &mut Context) -> Result {
    const ZERO_RANK: Error = Error::fixed(
        "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... or use negative to start \
         from the end of the list",
    );
    let limit = |arg: &[u8], error| arg.int_or(0..=i64::MAX, error).map(|limit| unlimited_if_zero(limit as usize));
    let (mut rank, mut count, mut depth) = (1, None, usize::MAX);
    for pair in cx.args[3..].chunks(2) {
        match (pair[0].keyword().as_bytes(), pair.get(1)) {
            (b"rank", Some(arg)) => rank = Some(signed_count(arg)?).filter(|rank| *rank != 0).ok_or(ZERO_RANK)?,
            (b"count", Some(arg)) => count = Some(limit(arg, "ERR COUNT can't be negative")?),
            (b"maxlen", Some(arg)) => depth = limit(arg, "ERR MAXLEN can't be negative")?,
            _ => return Err(Error::SYNTAX),
        }
    }
    let (list, (from, rank)) = (cx.db.get::<List>(cx.args[1])?.unwrap_or_default(), directed(rank));
    let mut indexes = list.positions(cx.args[2], from, depth).skip(rank - 1);
    if let Some(count) = count {
        let array = cx.reply.defer();
        let found = indexes.take(count).map(|index| cx.reply.count(index)).count();
        cx.reply.close_array(array, found);
    } else if let Some(index) = indexes.next() {
        cx.reply.count(index);
    } else {
        cx.reply.null();
    }
    Ok(())
}

fn lset(cx: &mut Context) -> Result {
    let mut list = cx.db.edit_existing::<List>(cx.args[1])?.ok_or(Error::NO_SUCH_KEY)?;
    let index = parse_index(cx.args[2], list.read().len())?.ok_or(Error::fixed("ERR index out of range"))?;
    list.replace(index, cx.args[3], &cx.settings.limits);
    list.changed(Event::new(Class::LIST, "lset"));
    cx.reply.ok();
    Ok(())
}

fn linsert(cx: &mut Context) -> Result {
    let offset = ["before", "after"].iter().position(|side| cx.args[2].is(side)).ok_or(Error::SYNTAX)?;
    let mut list = cx.db.edit::<List>(cx.args[1])?;
    let Some(pivot) = list.read().positions(cx.args[3], End::Front, usize::MAX).next() else {
        cx.reply.int(if list.existed() { -1 } else { 0 });
        return Ok(());
    };
    list.insert(pivot + offset, cx.args[4], &cx.settings.limits);
    list.changed(Event::new(Class::LIST, "linsert"));
    cx.reply.count(list.read().len());
    Ok(())
}

fn lrem(cx: &mut Context) -> Result {
    let (from, limit) = directed(signed_count(cx.args[2])?);
    let mut list = cx.db.edit::<List>(cx.args[1])?;
    let removed = list.remove_equal(cx.args[3], unlimited_if_zero(limit), from, &cx.settings.limits);
    list.changed_times(Event::new(Class::LIST, "lrem"), removed);
    cx.reply.count(removed);
    Ok(())
}

fn ltrim(cx: &mut Context) -> Result {
    const LTRIM: Event = Event::new(Class::LIST, "ltrim");
    let (start, stop) = (cx.args[2].int()?, cx.args[3].int()?);
    if let Some(mut list) = cx.db.edit_existing::<List>(cx.args[1])? {
        let len = list.read().len();
        let kept = index_range(start, stop, len);
        list.remove(End::Back, len - kept.end, &cx.settings.limits);
        list.remove(End::Front, kept.start, &cx.settings.limits);
        // Redis announces a trim even when it removes nothing.
        if kept.len() == len { list.changed_uncounted(LTRIM) } else { list.changed_times(LTRIM, len - kept.len()) }
    }
    cx.reply.ok();
    Ok(())
}
