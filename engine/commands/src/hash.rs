//! Hashes.

use redoubt_base::{
    long_double::LongDouble,
    number::{format_int, parse_i64},
};
use redoubt_values::{Hash, HashRef, Members};

use crate::{
    collection::{self, RANDOM, Shape, UNORDERED, probe, random, reader, remove_each, scanner},
    prelude::*,
};

const HSET: Event = Event::new(Class::HASH, "hset");

pub fn rows() -> Vec<Row> {
    const PAIRS: &str = "key field value [field value ...]";
    let writer = |name, arity, handler, access| {
        Row::new(name, arity, handler).flags(WRITE | DENYOOM | FAST).key(1, RW | access).looks_up(Lookup::Name)
    };
    let rows = [
        writer("hset", -4, hset, UPDATE).doc("2.0.0", PAIRS, "Sets fields, and counts the new ones."),
        writer("hmset", -4, hmset, UPDATE)
            .doc("2.0.0", PAIRS, "Sets fields.")
            .deprecated("4.0.0", "`HSET` with multiple field-value pairs"),
        writer("hsetnx", 4, hsetnx, INSERT).doc("2.0.0", "key field value", "Sets a field unless it exists."),
        writer("hincrby", 4, hincrby, ACCESS | UPDATE).doc(
            "2.0.0",
            "key field increment",
            "Adds to an integer in a field.",
        ),
        writer("hincrbyfloat", 4, hincrbyfloat, ACCESS | UPDATE).doc(
            "2.6.0",
            "key field increment",
            "Adds to a decimal number in a field.",
        ),
        Row::new("hdel", -3, |cx| remove_each(cx, Event::new(Class::HASH, "hdel"), Hash::remove))
            .flags(WRITE | FAST)
            .key(1, RW | DELETE)
            .looks_up(Lookup::Name)
            .doc("2.0.0", "key field [field ...]", "Removes fields."),
        reader("hget", 3, hget).flags(FAST).looks_up(Lookup::Name).doc(
            "2.0.0",
            "key field",
            "Gives the value of a field.",
        ),
        reader("hmget", -3, hmget).flags(FAST).looks_up(Lookup::Name).doc(
            "2.0.0",
            "key field [field ...]",
            "Gives the values of fields.",
        ),
        reader("hgetall", 2, hgetall).tips(UNORDERED).doc("2.0.0", "key", "Gives every field with its value."),
        reader("hkeys", 2, hkeys).tips(UNORDERED).doc("2.0.0", "key", "Gives every field."),
        reader("hvals", 2, hvals).tips(UNORDERED).doc("2.0.0", "key", "Gives every value."),
        probe("hlen", 2, |cx| measure(cx, |hash, _| hash.len())).doc("2.0.0", "key", "Counts the fields."),
        probe("hexists", 3, |cx| measure(cx, |hash, args| hash.get(args[2]).is_some().into()))
            .looks_up(Lookup::Name)
            .doc("2.0.0", "key field", "Tells whether a field exists."),
        probe("hstrlen", 3, |cx| measure(cx, |hash, args| hash.get(args[2]).map_or(0, |value| value.len())))
            .looks_up(Lookup::Name)
            .doc("3.2.0", "key field", "Gives the length of a field's value."),
        reader("hrandfield", -2, |cx| random::pick::<Hash>(cx, Some("withvalues"))).tips(RANDOM).doc(
            "6.2.0",
            "key [count [WITHVALUES]]",
            "Picks fields at random; a negative count allows repeats.",
        ),
        scanner("hscan", hscan, "Walks the fields and values, a few in each call."),
    ];
    family(Group::Hash, rows)
}

fn hset(cx: &mut Context) -> Result {
    set_pairs(cx, "hset").map(|added| cx.reply.count(added))
}

fn hmset(cx: &mut Context) -> Result {
    set_pairs(cx, "hmset").map(|_| cx.reply.ok())
}

/// How many of the fields are new.
fn set_pairs(cx: &mut Context, name: &str) -> Result<usize> {
    let (pairs, []) = cx.args[2..].as_chunks() else { return Err(Error::arity(name)) };
    let (mut hash, limits) = (cx.db.edit::<Hash>(cx.args[1])?, &cx.settings.limits);
    hash.expect(pairs.len(), limits);
    let added = pairs.iter().filter(|[field, value]| hash.insert(field, value, limits)).count();
    hash.changed_times(HSET, pairs.len());
    Ok(added)
}

fn hsetnx(cx: &mut Context) -> Result {
    let mut hash = cx.db.edit::<Hash>(cx.args[1])?;
    let is_new = hash.read().get(cx.args[2]).is_none();
    if is_new {
        hash.insert(cx.args[2], cx.args[3], &cx.settings.limits);
        hash.changed(HSET);
    }
    cx.reply.flag(is_new);
    Ok(())
}

fn hincrby(cx: &mut Context) -> Result {
    let (field, amount) = (cx.args[2], cx.args[3].int()?);
    let mut hash = cx.db.edit::<Hash>(cx.args[1])?;
    let old = hash.read().get(field).map_or(Some(0), |value| parse_i64(&value));
    let old = old.ok_or(Error::fixed("ERR hash value is not an integer"))?;
    let new = old.checked_add(amount).ok_or(Error::OVERFLOW)?;
    hash.insert(field, &format_int(new), &cx.settings.limits);
    hash.changed(Event::new(Class::HASH, "hincrby"));
    cx.reply.int(new);
    Ok(())
}

fn hincrbyfloat(cx: &mut Context) -> Result {
    let (key, field, amount) = (cx.args[1], cx.args[2], LongDouble::parse(cx.args[3]).ok_or(Error::NOT_FLOAT)?);
    if !amount.is_finite() {
        return Err(Error::fixed("ERR value is NaN or Infinity"));
    }
    let mut hash = cx.db.edit::<Hash>(key)?;
    let old = hash.read().get(field).map_or(Some(LongDouble::ZERO), |value| LongDouble::parse(&value));
    let old = old.ok_or(Error::fixed("ERR hash value is not a float"))?;
    let new = old.checked_add(amount).ok_or(Error::NOT_FINITE)?.to_text();
    hash.insert(field, new.as_bytes(), &cx.settings.limits);
    hash.changed(Event::new(Class::HASH, "hincrbyfloat"));
    cx.log.write(&[b"HSET", key, field, new.as_bytes()]);
    cx.reply.bulk(new);
    Ok(())
}

fn hget(cx: &mut Context) -> Result {
    cx.reply.bulk_or_null(cx.db.get::<Hash>(cx.args[1])?.and_then(|hash| hash.get(cx.args[2])));
    Ok(())
}

fn hmget(cx: &mut Context) -> Result {
    let (hash, fields) = (cx.db.get::<Hash>(cx.args[1])?.unwrap_or_default(), &cx.args[2..]);
    cx.reply.array(fields.len());
    fields.iter().for_each(|field| cx.reply.bulk_or_null(hash.get(field)));
    Ok(())
}

fn hgetall(cx: &mut Context) -> Result {
    let hash = cx.db.get::<Hash>(cx.args[1])?.unwrap_or_default();
    cx.reply.map(hash.len());
    hash.iter().for_each(|pair| Shape::Flat.write_one(cx.reply, pair));
    Ok(())
}

fn hkeys(cx: &mut Context) -> Result {
    let hash = cx.db.get::<Hash>(cx.args[1])?.unwrap_or_default();
    Shape::Names.write(cx.reply, hash.len(), hash.iter());
    Ok(())
}

fn hvals(cx: &mut Context) -> Result {
    let hash = cx.db.get::<Hash>(cx.args[1])?.unwrap_or_default();
    Shape::Names.write(cx.reply, hash.len(), hash.iter().map(|(_, value)| value));
    Ok(())
}

fn measure(cx: &mut Context, of: impl Fn(HashRef, &[&[u8]]) -> usize) -> Result {
    cx.reply.count(of(cx.db.get::<Hash>(cx.args[1])?.unwrap_or_default(), cx.args));
    Ok(())
}

fn hscan(cx: &mut Context) -> Result {
    collection::scan::<Hash>(cx, 2, |reply, _, pair| Shape::Flat.write_one(reply, pair))
}
