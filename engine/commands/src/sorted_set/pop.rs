//! Taking the members with the lowest or highest scores.

use redoubt_values::{
    End::{self, Back, Front},
    SortedSet,
};

use crate::{
    collection::{
        Shape,
        pop::{self, Pop, blocking_row},
    },
    prelude::*,
};

pub fn rows() -> Vec<Row> {
    const KEYS: &str = "key [key ...] timeout";
    let plain = |name, handler, summary| {
        Row::new(name, -2, handler).flags(WRITE | FAST).key(1, RW | ACCESS | DELETE).doc(
            "5.0.0",
            "key [count]",
            summary,
        )
    };
    let [zmpop, bzmpop] = pop::multi_rows::<SortedSet>(["zmpop", "bzmpop"]);
    vec![
        plain("zpopmin", |cx| pop_plain(cx, Front), "Takes the members with the lowest scores."),
        plain("zpopmax", |cx| pop_plain(cx, Back), "Takes the members with the highest scores."),
        blocking_row("bzpopmin", |cx| pop::blocking::<SortedSet>(cx, Front)).flags(FAST).doc(
            "5.0.0",
            KEYS,
            "Takes the lowest member of the first sorted set that exists, or waits for one.",
        ),
        blocking_row("bzpopmax", |cx| pop::blocking::<SortedSet>(cx, Back)).flags(FAST).doc(
            "5.0.0",
            KEYS,
            "Takes the highest member of the first sorted set that exists, or waits for one.",
        ),
        zmpop.doc(
            "7.0.0",
            "numkeys key [key ...] <MIN | MAX> [COUNT count]",
            "Takes members from the first sorted set that exists.",
        ),
        bzmpop.doc(
            "7.0.0",
            "timeout numkeys key [key ...] <MIN | MAX> [COUNT count]",
            "As ZMPOP, but waits for a sorted set.",
        ),
    ]
}

fn pop_plain(cx: &mut Context, end: End) -> Result {
    let (count, shape) = match cx.args[2..] {
        [] => (1, Shape::Flat),
        [count] => (count.count()?, Shape::of(true, cx.reply)),
        _ => return Err(Error::SYNTAX),
    };
    take(cx, cx.args[1], end, count, shape, true).map(drop)
}

/// Writes up to `count` members and removes them. They get an array of their own if `opens`.
fn take(cx: &mut Context, key: &[u8], end: End, count: usize, shape: Shape, opens: bool) -> Result<usize> {
    let mut set = cx.db.edit::<SortedSet>(key)?;
    let ranks = end.span(count, set.read().len());
    if opens {
        shape.open(cx.reply, ranks.len());
    }
    set.read().range(ranks.clone(), end).for_each(|member| shape.write_one(cx.reply, member));
    room::check_reply(cx.reply)?;
    set.remove_ranks(ranks.clone());
    set.changed_times(Event::new(Class::ZSET, ["zpopmin", "zpopmax"][end as usize]), ranks.len());
    Ok(ranks.len())
}

impl Pop for SortedSet {
    const ENDS: [&'static str; 2] = ["min", "max"];
    const COMMANDS: [&'static str; 2] = ["ZPOPMIN", "ZPOPMAX"];

    fn pop(cx: &mut Context, key: &[u8], end: End, count: Option<usize>) -> Result<usize> {
        if let Some(count) = count {
            return take(cx, key, end, count, Shape::Nested, true);
        }
        cx.reply.array(3);
        cx.reply.bulk(key);
        take(cx, key, end, 1, Shape::Flat, false)
    }
}
