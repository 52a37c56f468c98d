//! Adding, removing and finding the members of a set.

use redoubt_values::{Members, Set};

use super::write_set;
use crate::{
    collection::{self, RANDOM, UNORDERED, probe, random, reader, remove_each, scanner},
    prelude::*,
};

const SADD: Event = Event::new(Class::SET, "sadd");
const SREM: Event = Event::new(Class::SET, "srem");
const SPOP: Event = Event::new(Class::SET, "spop");
/// The most members in one SREM that is logged for SPOP.
const MAX_LOGGED_MEMBERS: usize = 1024;

pub fn rows() -> Vec<Row> {
    const MEMBERS: &str = "key member [member ...]";
    let writer = |name, arity, handler, access| Row::new(name, arity, handler).flags(WRITE | FAST).key(1, RW | access);
    vec![
        writer("sadd", -3, sadd, INSERT).flags(DENYOOM).looks_up(Lookup::Name).doc(
            "1.0.0",
            MEMBERS,
            "Adds members, and counts the new ones.",
        ),
        writer("srem", -3, |cx| remove_each(cx, SREM, Set::remove), DELETE).looks_up(Lookup::Name).doc(
            "1.0.0",
            MEMBERS,
            "Removes members.",
        ),
        writer("spop", -2, spop, ACCESS | DELETE).tips(RANDOM).doc("1.0.0", "key [count]", "Takes members at random."),
        writer("smove", 4, smove, ACCESS | DELETE).key(2, RW | INSERT).doc(
            "1.0.0",
            "source destination member",
            "Moves a member to another set.",
        ),
        probe("scard", 2, scard).doc("1.0.0", "key", "Counts the members."),
        probe("sismember", 3, write_memberships).looks_up(Lookup::Name).doc(
            "1.0.0",
            "key member",
            "Tells whether a set has a member.",
        ),
        reader("smismember", -3, smismember).flags(FAST).looks_up(Lookup::Name).doc(
            "6.2.0",
            MEMBERS,
            "Tells which members a set has.",
        ),
        reader("smembers", 2, smembers).tips(UNORDERED).doc("1.0.0", "key", "Gives every member."),
        reader("srandmember", -2, |cx| random::pick::<Set>(cx, None)).tips(RANDOM).doc(
            "1.0.0",
            "key [count]",
            "Picks members at random; a negative count allows repeats.",
        ),
        scanner("sscan", sscan, "Walks the members, a few in each call."),
    ]
}

fn sadd(cx: &mut Context) -> Result {
    let (mut set, members, limits) = (cx.db.edit::<Set>(cx.args[1])?, &cx.args[2..], &cx.settings.limits);
    set.expect(members[0], members.len(), limits);
    let added = members.iter().filter(|member| set.insert(member, limits)).count();
    set.changed_times(SADD, added);
    cx.reply.count(added);
    Ok(())
}

fn spop(cx: &mut Context) -> Result {
    let count = match cx.args[2..] {
        [] => None,
        [count] => Some(count.count()?),
        _ => return Err(Error::SYNTAX),
    };
    let (key, mut rng) = (cx.args[1], cx.db.fork_rng());
    let mut set = cx.db.edit::<Set>(key)?;
    match count {
        Some(count) if set.existed() && count >= set.read().len() => {
            write_set(cx.reply, set.read());
            room::check_reply(cx.reply)?;
            drop(set);
            cx.db.announce(key, SPOP);
            cx.db.delete(key);
            cx.log.write(&[if cx.db.keyspace().options.lazy_free.implicit { b"UNLINK" } else { b"DEL" }, key]);
            return Ok(());
        }
        Some(count) => cx.reply.set(count.min(set.read().len())),
        None if !set.existed() => cx.reply.null(),
        None => {}
    }
    let mut tally = room::Tally::new(cx.room);
    let picks = set.read().sample(count.unwrap_or(1), &mut rng).map(|member| {
        cx.reply.bulk(member);
        tally.add(member.len()).map(|()| member.to_vec())
    });
    let picks = picks.collect::<Result<Vec<_>>>()?;
    if cx.log.enabled {
        // The log has a copy, and so has each of its two streams.
        room::ask(cx.room, 3 * picks.iter().map(Vec::len).sum::<usize>())?;
    }
    room::check_reply(cx.reply)?;
    picks.iter().for_each(|member| _ = set.remove(member));
    set.changed_times(SPOP, picks.len());
    if cx.log.enabled {
        for members in picks.chunks(MAX_LOGGED_MEMBERS) {
            cx.log.write(&[b"SREM", key].into_iter().chain(members.iter().map(Vec::as_slice)).collect::<Vec<_>>());
        }
    }
    Ok(())
}

fn smove(cx: &mut Context) -> Result {
    let (source, destination, member) = (cx.args[1], cx.args[2], cx.args[3]);
    let is_member = cx.db.inspect_as::<Set>(source)?.map(|set| set.contains(member));
    if is_member.is_some() {
        cx.db.inspect_as::<Set>(destination)?;
    }
    if is_member == Some(true) && source != destination {
        let mut set = cx.db.edit::<Set>(source)?;
        set.remove(member);
        set.changed(SREM);
        drop(set);
        let mut set = cx.db.edit::<Set>(destination)?;
        if set.insert(member, &cx.settings.limits) {
            set.changed(SADD);
        }
    }
    cx.reply.flag(is_member == Some(true));
    Ok(())
}

fn scard(cx: &mut Context) -> Result {
    cx.reply.count(cx.db.get::<Set>(cx.args[1])?.unwrap_or_default().len());
    Ok(())
}

fn smismember(cx: &mut Context) -> Result {
    cx.reply.array(cx.args.len() - 2);
    write_memberships(cx)
}

fn write_memberships(cx: &mut Context) -> Result {
    let set = cx.db.get::<Set>(cx.args[1])?.unwrap_or_default();
    cx.args[2..].iter().for_each(|member| cx.reply.flag(set.contains(member)));
    Ok(())
}

fn smembers(cx: &mut Context) -> Result {
    write_set(cx.reply, cx.db.get::<Set>(cx.args[1])?.unwrap_or_default());
    Ok(())
}

fn sscan(cx: &mut Context) -> Result {
    collection::scan::<Set>(cx, 1, |reply, _, member| reply.bulk(member))
}
