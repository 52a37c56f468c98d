//! Intersections, unions and differences of sets.

use redoubt_base::{Room, number::parse_i64};
use redoubt_keyspace::View;
use redoubt_values::{Element, Limits, Members, Set, SetRef};

use super::write_set;
use crate::{
    collection::{UNORDERED, cardinality_limit, key_count},
    prelude::*,
};

type Operation = fn(Vec<SetRef>, &Limits, Room) -> Result<Set>;

pub fn rows() -> Vec<Row> {
    let reading = |name, handler, summary| {
        let row = Row::new(name, -2, handler).flags(READONLY).keys(KeySpec::rest(1, RO | ACCESS));
        row.tips(UNORDERED).doc("1.0.0", "key [key ...]", summary)
    };
    let storing = |name, handler, access, summary| {
        let row = Row::new(name, -3, handler).flags(WRITE | DENYOOM).key(1, access | UPDATE);
        row.keys(KeySpec::rest(2, RO | ACCESS)).doc("1.0.0", "destination key [key ...]", summary)
    };
    vec![
        reading("sinter", sinter, "Gives the members that all the sets have."),
        reading("sunion", |cx| answer(cx, union), "Gives the members that any of the sets has."),
        reading("sdiff", |cx| answer(cx, difference), "Gives the members that only the first set has."),
        storing("sinterstore", |cx| store(cx, intersection, "sinterstore"), RW, "Stores what SINTER gives."),
        storing("sunionstore", |cx| store(cx, union, "sunionstore"), OW, "Stores what SUNION gives."),
        storing("sdiffstore", |cx| store(cx, difference, "sdiffstore"), OW, "Stores what SDIFF gives."),
        Row::new("sintercard", -3, sintercard).flags(READONLY).keys(KeySpec::counted(1, RO | ACCESS)).doc(
            "7.0.0",
            "numkeys key [key ...] [LIMIT limit]",
            "Counts the members that all the sets have.",
        ),
    ]
}

fn operands<'a>(db: &'a mut View, keys: &[&[u8]]) -> Result<Vec<SetRef<'a>>> {
    Ok(db.get_many::<Set>(keys)?.into_iter().map(Option::unwrap_or_default).collect())
}

/// In the order of the smallest set.
fn common(mut sets: Vec<SetRef<'_>>) -> impl Iterator<Item = Element<'_>> {
    sets.sort_by_key(|set| set.len());
    sets[0].iter().filter(move |member| sets[1..].iter().all(|set| set.contains(member)))
}

fn collect<'a>(mut set: Set, members: impl Iterator<Item = Element<'a>>, limits: &Limits, room: Room) -> Result<Set> {
    let mut tally = room::Tally::new(room);
    for member in members {
        tally.add(member.len())?;
        set.insert(&member, limits);
    }
    Ok(set)
}

fn intersection(sets: Vec<SetRef>, limits: &Limits, room: Room) -> Result<Set> {
    let (mut set, members) = (Set::default(), room::Tally::new(room).collect(common(sets))?);
    // Starting as integers would sort those that come before the first string.
    if let Some(string) = members.iter().find(|member| parse_i64(member).is_none()) {
        set.expect(string, members.len(), limits);
    }
    collect(set, members.into_iter(), limits, room)
}

fn union(sets: Vec<SetRef>, limits: &Limits, room: Room) -> Result<Set> {
    collect(Set::default(), sets.into_iter().flat_map(Members::iter), limits, room)
}

/// Looks each member up in every other set, or removes the others' members from a copy, whichever takes fewer steps.
fn difference(sets: Vec<SetRef>, limits: &Limits, room: Room) -> Result<Set> {
    let (first, others) = (sets[0], sets[1..].iter().filter(|set| !set.is_empty()));
    if first.len() * others.clone().count() / 2 <= sets.iter().map(|set| set.len()).sum() {
        let others: Vec<_> = others.collect();
        let kept = first.iter().filter(|member| !others.iter().any(|set| set.contains(member)));
        return collect(Set::default(), kept, limits, room);
    }
    let mut set = collect(Set::default(), first.iter(), limits, room)?;
    others.flat_map(|set| set.iter()).for_each(|member| _ = set.remove(&member));
    Ok(set)
}

fn answer(cx: &mut Context, operation: Operation) -> Result {
    write_set(cx.reply, operation(operands(&mut cx.db, &cx.args[1..])?, &cx.settings.limits, cx.room)?.read());
    Ok(())
}

fn store(cx: &mut Context, operation: Operation, event: &'static str) -> Result {
    let set = operation(operands(&mut cx.db, &cx.args[2..])?, &cx.settings.limits, cx.room)?;
    cx.reply.count(set.read().len());
    cx.db.store(cx.args[1], set, Event::new(Class::SET, event));
    Ok(())
}

fn sinter(cx: &mut Context) -> Result {
    let header = cx.reply.defer();
    let count = common(operands(&mut cx.db, &cx.args[1..])?).map(|member| cx.reply.bulk(member)).count();
    cx.reply.close_set(header, count);
    Ok(())
}

fn sintercard(cx: &mut Context) -> Result {
    const TOO_MANY: Error = Error::fixed("ERR Number of keys can't be greater than number of args");
    let (keys, options) = cx.args[2..].split_at_checked(key_count(cx.args[1])?).ok_or(TOO_MANY)?;
    let limit = options.chunks(2).try_fold(usize::MAX, |_, pair| match pair {
        [word, limit] if word.is("limit") => cardinality_limit(limit),
        _ => Err(Error::SYNTAX),
    })?;
    cx.reply.count(common(operands(&mut cx.db, keys)?).take(limit).count());
    Ok(())
}
