//! Popping from the first of several keys that has anything, and waiting for one that does.

use std::ops::Range;

use redoubt_base::{Millis, number::format_int};
use redoubt_values::{DataType, End};

use super::key_count;
use crate::{Block, Handler, prelude::*};

/// A list or a sorted set.
pub trait Pop: DataType {
    /// The arguments that name the front and the back.
    const ENDS: [&'static str; 2];
    /// The plain commands that pop at the front and at the back, which the others are logged as.
    const COMMANDS: [&'static str; 2];

    /// Pops from a key that exists and tells how many it took. With a count it writes an array; without, what BLPOP
    /// or BZPOPMIN answers, key included.
    fn pop(cx: &mut Context, key: &[u8], end: End, count: Option<usize>) -> Result<usize>;
}

/// The row of BLPOP and the like.
pub fn blocking_row(name: &'static str, handler: Handler) -> Row {
    Row::new(name, -3, handler).flags(WRITE | BLOCKING).keys(KeySpec::range(1, -2, 1, RW | ACCESS | DELETE))
}

/// The rows of LMPOP and BLMPOP, or of ZMPOP and BZMPOP.
pub fn multi_rows<T: Pop>([plain, blocking]: [&'static str; 2]) -> [Row; 2] {
    let keys = |position| KeySpec::counted(position, RW | ACCESS | DELETE);
    [
        Row::new(plain, -4, |cx| multi::<T>(cx, false)).flags(WRITE).keys(keys(1)),
        Row::new(blocking, -5, |cx| multi::<T>(cx, true)).flags(WRITE | BLOCKING).keys(keys(2)),
    ]
}

pub fn parse_end<T: Pop>(arg: &[u8]) -> Result<End> {
    [End::Front, End::Back].into_iter().find(|&end| arg.is(T::ENDS[end as usize])).ok_or(Error::SYNTAX)
}

pub fn blocking<T: Pop>(cx: &mut Context, end: End) -> Result {
    let last = cx.args.len() - 1;
    let deadline = cx.args[last].timeout_in_seconds(cx.db.now())?;
    if !pop_first::<T>(cx, 1..last, end, None)? {
        wait::<T>(cx, 1..last, deadline);
    }
    Ok(())
}

fn multi<T: Pop>(cx: &mut Context, blocks: bool) -> Result {
    let first = 2 + usize::from(blocks);
    let keys = first..first + key_count(cx.args[first - 1])?;
    let [end, options @ ..] = cx.args.get(keys.end..).unwrap_or_default() else { return Err(Error::SYNTAX) };
    let end = parse_end::<T>(end)?;
    let (count, excess) = match options {
        [word, count, excess @ ..] if word.is("count") => {
            (count.int_or(1..=i64::MAX, "ERR count should be greater than 0")? as usize, excess)
        }
        _ => (1, options),
    };
    if !excess.is_empty() {
        return Err(Error::SYNTAX);
    }
    let deadline = blocks.then(|| cx.args[1].timeout_in_seconds(cx.db.now())).transpose()?;
    match (pop_first::<T>(cx, keys.clone(), end, Some(count))?, deadline) {
        (true, _) => {}
        (false, Some(deadline)) => wait::<T>(cx, keys, deadline),
        (false, None) => cx.reply.null_array(),
    }
    Ok(())
}

/// Whether any of the keys exists.
fn pop_first<T: Pop>(cx: &mut Context, keys: Range<usize>, end: End, count: Option<usize>) -> Result<bool> {
    for &key in &cx.args[keys] {
        if cx.db.inspect_as::<T>(key)?.is_none() {
            continue;
        }
        if count.is_some() {
            cx.reply.array(2);
            cx.reply.bulk(key);
        }
        let popped = format_int(T::pop(cx, key, end, count)?);
        let logged = [T::COMMANDS[end as usize].as_bytes(), key, &popped];
        cx.log.write(&logged[..2 + usize::from(count.is_some())]);
        return Ok(true);
    }
    Ok(false)
}

fn wait<T: Pop>(cx: &mut Context, keys: Range<usize>, deadline: Option<Millis>) {
    if cx.may_block {
        cx.block = Some(Block::on(keys, T::KIND, deadline));
    } else {
        cx.reply.null_array();
    }
}
