//! Reading, counting, copying and removing ranges of a sorted set.

use std::ops::Range;

use redoubt_values::{
    End::{self, Back, Front},
    SortedSet, SortedSetRef,
};

use super::bounds::{Bounds, By, part_of};
use crate::{
    collection::{Shape, reader},
    prelude::*,
};

pub fn rows() -> Vec<Row> {
    let remover = |name, handler| Row::new(name, 4, handler).flags(WRITE).key(1, RW | DELETE);
    let counter = |name, handler| reader(name, 4, handler).flags(FAST);
    let older = |name, handler, instead| reader(name, -4, handler).deprecated("6.2.0", instead);
    vec![
        reader("zrange", -4, |cx| read(cx, None)).doc(
            "1.2.0",
            "key start stop [BYSCORE | BYLEX] [REV] [LIMIT offset count] [WITHSCORES]",
            "Gives the members between two ranks, scores or names.",
        ),
        older("zrevrange", |cx| read(cx, Some((By::Rank, Back))), "`ZRANGE` with `REV`").doc(
            "1.2.0",
            "key start stop [WITHSCORES]",
            "Gives the members between two ranks, highest first.",
        ),
        older("zrangebyscore", |cx| read(cx, Some((By::Score, Front))), "`ZRANGE` with `BYSCORE`").doc(
            "1.0.5",
            "key min max [WITHSCORES] [LIMIT offset count]",
            "Gives the members between two scores.",
        ),
        older("zrevrangebyscore", |cx| read(cx, Some((By::Score, Back))), "`ZRANGE` with `BYSCORE` and `REV`").doc(
            "2.2.0",
            "key max min [WITHSCORES] [LIMIT offset count]",
            "Gives the members between two scores, highest first.",
        ),
        older("zrangebylex", |cx| read(cx, Some((By::Lex, Front))), "`ZRANGE` with `BYLEX`").doc(
            "2.8.9",
            "key min max [LIMIT offset count]",
            "Gives the members between two names.",
        ),
        older("zrevrangebylex", |cx| read(cx, Some((By::Lex, Back))), "`ZRANGE` with `BYLEX` and `REV`").doc(
            "2.8.9",
            "key max min [LIMIT offset count]",
            "Gives the members between two names, last first.",
        ),
        Row::new("zrangestore", -5, zrangestore).flags(WRITE | DENYOOM).key(1, OW | UPDATE).key(2, RO | ACCESS).doc(
            "6.2.0",
            "dst src min max [BYSCORE | BYLEX] [REV] [LIMIT offset count]",
            "Stores what ZRANGE gives.",
        ),
        counter("zcount", |cx| count(cx, By::Score)).doc(
            "2.0.0",
            "key min max",
            "Counts the members between two scores.",
        ),
        counter("zlexcount", |cx| count(cx, By::Lex)).doc(
            "2.8.9",
            "key min max",
            "Counts the members between two names.",
        ),
        remover("zremrangebyrank", |cx| remove(cx, By::Rank)).doc(
            "2.0.0",
            "key start stop",
            "Removes the members between two ranks.",
        ),
        remover("zremrangebyscore", |cx| remove(cx, By::Score)).doc(
            "1.2.0",
            "key min max",
            "Removes the members between two scores.",
        ),
        remover("zremrangebylex", |cx| remove(cx, By::Lex)).doc(
            "2.8.9",
            "key min max",
            "Removes the members between two names.",
        ),
    ]
}

struct Query<'a> {
    bounds: Bounds<'a>,
    from: End,
    /// What LIMIT keeps, as offsets into the range.
    window: Range<usize>,
    with_scores: bool,
}

impl<'a> Query<'a> {
    /// `args` start with the bounds. `fixed` is what the command's name has settled.
    fn parse(args: &[&'a [u8]], fixed: Option<(By, End)>, stores: bool) -> Result<Self> {
        let (mut by, mut from) = fixed.unzip();
        let (mut offset, mut count, mut with_scores, mut options) = (0, -1, false, &args[2..]);
        while let Some(option) = options.split_off_first() {
            match (option.keyword().as_bytes(), options) {
                (b"withscores", _) if !stores => with_scores = true,
                (b"limit", [first, second, rest @ ..]) => {
                    (offset, count, options) = (first.int()?, second.int()?, rest)
                }
                (b"rev", _) if from.is_none() => from = Some(Back),
                (b"byscore", _) if by.is_none() => by = Some(By::Score),
                (b"bylex", _) if by.is_none() => by = Some(By::Lex),
                _ => return Err(Error::SYNTAX),
            }
        }
        let (by, from) = (by.unwrap_or(By::Rank), from.unwrap_or(Front));
        let window = match (by, usize::try_from(offset)) {
            (By::Rank, _) if count != -1 => {
                return Err(Error::fixed(
                    "ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
                ));
            }
            (By::Lex, _) if with_scores => {
                return Err(Error::fixed("ERR syntax error, WITHSCORES not supported in combination with BYLEX"));
            }
            (By::Rank, _) => 0..usize::MAX,
            (_, Ok(offset)) => offset..usize::try_from(count).map_or(usize::MAX, |count| offset + count),
            (_, Err(_)) => 0..0,
        };
        Ok(Self { bounds: Bounds::parse(by, args[0], args[1], from)?, from, window, with_scores })
    }

    fn ranks(&self, set: SortedSetRef) -> Range<usize> {
        part_of(self.bounds.ranks(set), self.window.clone(), self.from)
    }
}

fn read(cx: &mut Context, fixed: Option<(By, End)>) -> Result {
    let query = Query::parse(&cx.args[2..], fixed, false)?;
    let set = cx.db.get::<SortedSet>(cx.args[1])?.unwrap_or_default();
    let ranks = query.ranks(set);
    Shape::of(query.with_scores, cx.reply).write(cx.reply, ranks.len(), set.range(ranks, query.from));
    Ok(())
}

fn zrangestore(cx: &mut Context) -> Result {
    let query = Query::parse(&cx.args[3..], None, true)?;
    let set = cx.db.get::<SortedSet>(cx.args[2])?.unwrap_or_default();
    let ranks = query.ranks(set);
    let copy = super::collect(ranks.len(), set.range(ranks, Front), &cx.settings.limits, cx.room)?;
    super::store(cx, cx.args[1], copy, "zrangestore");
    Ok(())
}

fn count(cx: &mut Context, by: By) -> Result {
    let bounds = Bounds::parse(by, cx.args[2], cx.args[3], Front)?;
    cx.reply.count(bounds.ranks(cx.db.get::<SortedSet>(cx.args[1])?.unwrap_or_default()).len());
    Ok(())
}

fn remove(cx: &mut Context, by: By) -> Result {
    let bounds = Bounds::parse(by, cx.args[2], cx.args[3], Front)?;
    let mut set = cx.db.edit::<SortedSet>(cx.args[1])?;
    let ranks = bounds.ranks(set.read());
    let event = ["zremrangebyrank", "zremrangebyscore", "zremrangebylex"][by as usize];
    set.remove_ranks(ranks.clone());
    set.changed_times(Event::new(Class::ZSET, event), ranks.len());
    cx.reply.count(ranks.len());
    Ok(())
}
