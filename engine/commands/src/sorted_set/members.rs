//! Finding and removing the members of a sorted set by name.

use redoubt_base::number::{format_f64, format_f64_17g};
use redoubt_values::{End, SortedSet};

use crate::{
    collection::{self, RANDOM, probe, random, reader, remove_each, scanner},
    prelude::*,
};

pub fn rows() -> Vec<Row> {
    const MEMBERS: &str = "key member [member ...]";
    const RANK: &str = "key member [WITHSCORE]";
    vec![
        Row::new("zrem", -3, |cx| remove_each(cx, Event::new(Class::ZSET, "zrem"), SortedSet::remove))
            .flags(WRITE | FAST)
            .key(1, RW | DELETE)
            .looks_up(Lookup::Rank(2))
            .doc("1.2.0", MEMBERS, "Removes members."),
        probe("zcard", 2, zcard).doc("1.2.0", "key", "Counts the members."),
        reader("zscore", 3, write_scores).flags(FAST).looks_up(Lookup::Name).doc(
            "1.2.0",
            "key member",
            "Gives a member's score.",
        ),
        reader("zmscore", -3, zmscore).flags(FAST).looks_up(Lookup::Name).doc(
            "6.2.0",
            MEMBERS,
            "Gives the scores of members.",
        ),
        reader("zrank", -3, |cx| rank(cx, End::Front, "zrank")).flags(FAST).looks_up(Lookup::Rank(2)).doc(
            "2.0.0",
            RANK,
            "Counts the members that come before one.",
        ),
        reader("zrevrank", -3, |cx| rank(cx, End::Back, "zrevrank")).flags(FAST).looks_up(Lookup::Rank(2)).doc(
            "2.0.0",
            RANK,
            "Counts the members that come after one.",
        ),
        reader("zrandmember", -2, |cx| random::pick::<SortedSet>(cx, Some("withscores"))).tips(RANDOM).doc(
            "6.2.0",
            "key [count [WITHSCORES]]",
            "Picks members at random; a negative count allows repeats.",
        ),
        scanner("zscan", zscan, "Walks the members and scores, a few in each call."),
    ]
}

fn zcard(cx: &mut Context) -> Result {
    cx.reply.count(cx.db.get::<SortedSet>(cx.args[1])?.unwrap_or_default().len());
    Ok(())
}

fn zmscore(cx: &mut Context) -> Result {
    cx.reply.array(cx.args.len() - 2);
    write_scores(cx)
}

fn write_scores(cx: &mut Context) -> Result {
    let set = cx.db.get::<SortedSet>(cx.args[1])?.unwrap_or_default();
    for member in &cx.args[2..] {
        match set.score(member) {
            Some(score) => cx.reply.double(score),
            None => cx.reply.null(),
        }
    }
    Ok(())
}

fn rank(cx: &mut Context, from: End, name: &str) -> Result {
    let with_score = match cx.args[3..] {
        [] => false,
        [option] if option.is("withscore") => true,
        [_] => return Err(Error::SYNTAX),
        _ => return Err(Error::arity(name)),
    };
    let set = cx.db.get::<SortedSet>(cx.args[1])?.unwrap_or_default();
    let from_end = |(rank, score)| (if from == End::Front { rank } else { set.len() - 1 - rank }, score);
    match (set.rank(cx.args[2]).map(from_end), with_score) {
        (Some((rank, score)), true) => {
            cx.reply.array(2);
            cx.reply.count(rank);
            cx.reply.double(score);
        }
        (Some((rank, _)), false) => cx.reply.count(rank),
        (None, true) => cx.reply.null_array(),
        (None, false) => cx.reply.null(),
    }
    Ok(())
}

/// Scores are strings here in both protocols, and Redis gives those of a skiplist with 17 digits.
fn zscan(cx: &mut Context) -> Result {
    collection::scan::<SortedSet>(cx, 2, |reply, set, (member, score)| {
        reply.bulk(member);
        reply.bulk(&*if set.is_listpack() { format_f64(score) } else { format_f64_17g(score) });
    })
}
