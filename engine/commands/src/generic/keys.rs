//! Finding, deleting, renaming and copying keys.

use redoubt_base::glob;
use redoubt_keyspace::{Entry, View};

use crate::{prelude::*, scan};

const SAME_OBJECT: Error = Error::fixed("ERR source and destination objects are the same");

pub fn rows() -> Vec<Row> {
    const SUMMED: &str = "request_policy:multi_shard response_policy:agg_sum";
    vec![
        Row::new("del", -2, |cx| delete(cx, cx.settings.lazy_del))
            .flags(WRITE)
            .keys(KeySpec::rest(1, RM | DELETE))
            .tips(SUMMED)
            .doc("1.0.0", "key [key ...]", "Deletes keys."),
        Row::new("unlink", -2, |cx| delete(cx, true))
            .flags(WRITE | FAST)
            .keys(KeySpec::rest(1, RM | DELETE))
            .tips(SUMMED)
            .doc("4.0.0", "key [key ...]", "Deletes keys, and frees large values in the background."),
        Row::new("exists", -2, |cx| count_keys(cx, |db, key| db.peek(key).is_some()))
            .flags(READONLY | FAST)
            .keys(KeySpec::rest(1, RO))
            .tips(SUMMED)
            .doc("1.0.0", "key [key ...]", "Counts the keys that exist."),
        Row::new("touch", -2, touch).flags(READONLY | FAST).keys(KeySpec::rest(1, RO)).tips(SUMMED).doc(
            "3.2.1",
            "key [key ...]",
            "Marks keys as used, and counts those that exist.",
        ),
        Row::new("type", 2, type_of).flags(READONLY | FAST).key(1, RO).doc(
            "1.0.0",
            "key",
            "Names the type of a key's value.",
        ),
        Row::new("rename", 3, rename).flags(WRITE).key(1, RW | ACCESS | DELETE).key(2, OW | UPDATE).doc(
            "1.0.0",
            "key newkey",
            "Renames a key, replacing whatever had the new name.",
        ),
        Row::new("renamenx", 3, renamenx).flags(WRITE | FAST).key(1, RW | ACCESS | DELETE).key(2, OW | INSERT).doc(
            "1.0.0",
            "key newkey",
            "Renames a key unless the new name is taken.",
        ),
        Row::new("move", 3, move_key).flags(WRITE | FAST).key(1, RW | ACCESS | UPDATE).doc(
            "1.0.0",
            "key db",
            "Moves a key to another database unless it exists there.",
        ),
        Row::new("copy", -3, copy).flags(WRITE | DENYOOM).key(1, RO | ACCESS).key(2, OW | UPDATE).doc(
            "6.2.0",
            "source destination [DB destination-db] [REPLACE]",
            "Copies a value and its deadline to another key.",
        ),
        Row::new("keys", 2, keys)
            .flags(READONLY)
            .acl(Categories::DANGEROUS)
            .tips("request_policy:all_shards nondeterministic_output_order")
            .doc("1.0.0", "pattern", "Lists all keys that match a pattern."),
        Row::new("scan", -2, scan)
            .flags(READONLY)
            .tips("nondeterministic_output request_policy:special response_policy:special")
            .doc("2.8.0", "cursor [MATCH pattern] [COUNT count] [TYPE type]", "Lists keys a few at a time."),
        Row::new("randomkey", 1, randomkey)
            .flags(READONLY)
            .tips("request_policy:all_shards response_policy:special nondeterministic_output")
            .doc("1.0.0", "", "Returns a key picked at random."),
    ]
}

fn count_keys(cx: &mut Context, mut counts: impl FnMut(&mut View, &[u8]) -> bool) -> Result {
    let mut count = 0;
    cx.db.for_each_prefetched(&cx.args[1..], 1, |db, key| count += usize::from(counts(db, key[0])));
    cx.reply.count(count);
    Ok(())
}

fn delete(cx: &mut Context, lazy: bool) -> Result {
    count_keys(cx, |db, key| db.unlink(key, lazy))
}

fn touch(cx: &mut Context) -> Result {
    cx.db.touches = true;
    count_keys(cx, |db, key| db.read(key).is_some())
}

fn type_of(cx: &mut Context) -> Result {
    cx.reply.simple(cx.db.peek(cx.args[1]).map_or("none", |entry| entry.kind().name()));
    Ok(())
}

/// Says whether the key got a new name.
fn rename_key(cx: &mut Context, replace: bool) -> Result<bool> {
    const EVENTS: [Event; 2] = [Event::new(Class::GENERIC, "rename_from"), Event::new(Class::GENERIC, "rename_to")];
    let (from, to) = (cx.args[1], cx.args[2]);
    cx.db.inspect(from).ok_or(Error::NO_SUCH_KEY)?;
    Ok(from != to && (replace || cx.db.inspect(to).is_none()) && cx.db.transfer(from, cx.db.index(), to, EVENTS))
}

fn rename(cx: &mut Context) -> Result {
    rename_key(cx, true).map(|_| cx.reply.ok())
}

fn renamenx(cx: &mut Context) -> Result {
    rename_key(cx, false).map(|renamed| cx.reply.flag(renamed))
}

fn move_key(cx: &mut Context) -> Result {
    const EVENTS: [Event; 2] = [Event::new(Class::GENERIC, "move_from"), Event::new(Class::GENERIC, "move_to")];
    if cx.settings.is_cluster {
        return Err(Error::fixed("ERR MOVE is not allowed in cluster mode"));
    }
    let (key, target) = (cx.args[1], cx.args[2].db(cx.db.keyspace().databases())?);
    if target == cx.db.index() {
        return Err(SAME_OBJECT);
    }
    let movable = cx.db.inspect(key).is_some() && cx.db.select(target).inspect(key).is_none();
    cx.reply.flag(movable && cx.db.transfer(key, target, key, EVENTS));
    Ok(())
}

fn copy(cx: &mut Context) -> Result {
    let (from, to, mut options) = (cx.args[1], cx.args[2], cx.args[3..].iter());
    let (mut target, mut replace) = (cx.db.index(), false);
    while let Some(option) = options.next() {
        match option.keyword().as_bytes() {
            b"replace" => replace = true,
            b"db" => target = options.next().ok_or(Error::SYNTAX)?.db(cx.db.keyspace().databases())?,
            _ => return Err(Error::SYNTAX),
        }
    }
    if (cx.db.index(), from) == (target, to) {
        return Err(SAME_OBJECT);
    }
    let allowed = cx.db.read(from).is_some() && (replace || cx.db.select(target).inspect(to).is_none());
    if allowed && let Some(entry) = cx.db.glance(from) {
        room::ask(cx.room, entry.memory_bytes())?;
        let item = entry.to_item();
        cx.db.select(target).supplant(to, item, Event::new(Class::GENERIC, "copy_to"));
    }
    cx.reply.flag(allowed);
    Ok(())
}

fn keys(cx: &mut Context) -> Result {
    let (place, mut count) = (cx.reply.defer(), 0);
    for key in cx.db.entries().map(Entry::key).filter(|key| glob::selects(cx.args[1], key)) {
        cx.reply.bulk(key);
        count += 1;
    }
    cx.reply.close_array(place, count);
    Ok(())
}

fn scan(cx: &mut Context) -> Result {
    let cursor = scan::parse_cursor(cx.args[1])?;
    let options = scan::Options::parse(&cx.args[2..], true)?;
    room::ask(cx.room, options.count.min(cx.db.count()) * room::ELEMENT_BYTES)?;
    let (cursor, mut entries) = cx.db.scan(cursor, options.count, |key| options.matches(key));
    entries.retain(|entry| options.type_name.is_none_or(|name| name.is(entry.kind().name())));
    scan::write_cursor(cx.reply, cursor);
    cx.reply.bulks(entries.into_iter().map(Entry::key));
    Ok(())
}

fn randomkey(cx: &mut Context) -> Result {
    cx.reply.bulk_or_null(cx.db.random_entry().map(Entry::key));
    Ok(())
}
