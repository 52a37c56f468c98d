//! XGROUP: making and removing groups and consumers.

use redoubt_keyspace::{Edit, View};
use redoubt_values::stream::{ConsumerGroup, Stream};

use super::{CONSUMER_CREATED, ids, no_such_group};
use crate::prelude::*;

pub fn rows() -> Vec<Row> {
    vec![
        Row::container("xgroup").doc("5.0.0", "", "Manages a stream's consumer groups."),
        Row::new("xgroup|create", -5, create).flags(WRITE | DENYOOM).key(2, RW | INSERT).doc(
            "5.0.0",
            "key group <id | $> [MKSTREAM] [ENTRIESREAD entries-read]",
            "Makes a group that will read the entries after an id.",
        ),
        Row::new("xgroup|setid", -5, set_id).flags(WRITE).key(2, RW | UPDATE).doc(
            "5.0.0",
            "key group <id | $> [ENTRIESREAD entries-read]",
            "Moves the id after which a group reads.",
        ),
        Row::new("xgroup|destroy", 4, destroy).flags(WRITE).key(2, RW | DELETE).doc(
            "5.0.0",
            "key group",
            "Removes a group with its consumers and pending entries.",
        ),
        Row::new("xgroup|createconsumer", 5, create_consumer).flags(WRITE | DENYOOM).key(2, RW | INSERT).doc(
            "6.2.0",
            "key group consumer",
            "Adds a consumer to a group.",
        ),
        Row::new("xgroup|delconsumer", 5, delete_consumer).flags(WRITE).key(2, RW | DELETE).doc(
            "5.0.0",
            "key group consumer",
            "Removes a consumer, and counts the pending entries that go with it.",
        ),
    ]
}

const fn event(name: &'static str) -> Event {
    Event::new(Class::STREAM, name).passive()
}

/// Whether MKSTREAM was given, and the ENTRIESREAD.
fn parse_options(args: &[&[u8]], allows_mkstream: bool) -> Result<(bool, Option<i64>)> {
    let (mut makes_stream, mut entries_read, mut rest) = (false, -1, args[5..].iter());
    while let Some(word) = rest.next() {
        if allows_mkstream && word.is("mkstream") {
            makes_stream = true;
            continue;
        }
        let count = rest.next().filter(|_| word.is("entriesread"));
        entries_read = count.ok_or_else(|| Error::subcommand_syntax(args))?.int()?;
        if entries_read < -1 {
            return Err(Error::fixed("ERR value for ENTRIESREAD must be positive or -1"));
        }
    }
    Ok((makes_stream, Some(entries_read).filter(|count| *count >= 0)))
}

fn existing<'a>(db: &'a mut View, key: &'a [u8]) -> Result<Edit<'a, Stream>> {
    db.edit_existing(key)?.ok_or(Error::fixed(
        "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to use the MKSTREAM \
         option to create an empty stream automatically.",
    ))
}

fn named_group<'a>(stream: &'a mut Stream, args: &[&[u8]]) -> Result<&'a mut ConsumerGroup> {
    stream.groups.get_mut(args[3]).ok_or_else(|| no_such_group(args[2], args[3]))
}

fn create(cx: &mut Context) -> Result {
    let ((makes_stream, entries_read), key) = (parse_options(cx.args, true)?, cx.args[2]);
    let mut stream = if makes_stream { cx.db.edit(key)? } else { existing(&mut cx.db, key)? };
    let id = match cx.args[4..] {
        [_, _, _, _, _, ..] => return Err(Error::subcommand_syntax(cx.args)),
        [b"$", ..] => stream.entries.counters.last_id,
        _ => ids::exact(cx.args[4])?,
    };
    if !stream.groups.add(cx.args[3], ConsumerGroup::new(id, entries_read)) {
        return Err(Error::fixed("BUSYGROUP Consumer Group name already exists"));
    }
    let is_new = !stream.existed();
    stream.changed(Event { modifies: is_new, wakes: is_new, ..event("xgroup-create") });
    cx.reply.ok();
    Ok(())
}

fn set_id(cx: &mut Context) -> Result {
    let (_, entries_read) = parse_options(cx.args, false)?;
    let mut stream = existing(&mut cx.db, cx.args[2])?;
    let latest = stream.entries.counters.last_id;
    let group = named_group(&mut stream, cx.args)?;
    group.last_id = match cx.args[4..] {
        [_, _, _, _, ..] => return Err(Error::subcommand_syntax(cx.args)),
        [b"$", ..] => latest,
        _ => ids::exact_or_extreme(cx.args[4])?,
    };
    group.entries_read = entries_read;
    stream.changed(event("xgroup-setid"));
    cx.reply.ok();
    Ok(())
}

fn destroy(cx: &mut Context) -> Result {
    let mut stream = existing(&mut cx.db, cx.args[2])?;
    let existed = stream.groups.remove(cx.args[3]);
    stream.changed_times(event("xgroup-destroy").waking(true), existed.into());
    cx.reply.flag(existed);
    Ok(())
}

fn create_consumer(cx: &mut Context) -> Result {
    let now = cx.db.now();
    let mut stream = existing(&mut cx.db, cx.args[2])?;
    let (_, is_new) = named_group(&mut stream, cx.args)?.enroll(cx.args[4], now);
    stream.changed_times(CONSUMER_CREATED, is_new.into());
    cx.reply.flag(is_new);
    Ok(())
}

fn delete_consumer(cx: &mut Context) -> Result {
    let mut stream = existing(&mut cx.db, cx.args[2])?;
    let held = named_group(&mut stream, cx.args)?.remove_consumer(cx.args[4]);
    stream.changed_times(event("xgroup-delconsumer"), held.is_some().into());
    cx.reply.count(held.unwrap_or(0));
    Ok(())
}
