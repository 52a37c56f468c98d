//! XINFO: the state of a stream, its groups and their consumers.

use redoubt_resp::Reply;
use redoubt_values::stream::{ConsumerGroup, Delivery, Entries, Stream, StreamData, StreamId};

use super::{limit_or_all, no_such_group, write_each, write_entry};
use crate::prelude::*;

pub fn rows() -> Vec<Row> {
    let row = |name, arity, handler: crate::Handler| Row::new(name, arity, handler).flags(READONLY).key(2, RO | ACCESS);
    vec![
        Row::container("xinfo").doc("5.0.0", "", "Describes streams, groups and consumers."),
        row("xinfo|stream", -3, stream).doc(
            "5.0.0",
            "key [FULL [COUNT count]]",
            "Describes a stream, and with FULL its entries and groups too.",
        ),
        row("xinfo|groups", 3, groups).doc("5.0.0", "key", "Describes each group of a stream."),
        row("xinfo|consumers", 4, consumers).tips("nondeterministic_output").doc(
            "5.0.0",
            "key group",
            "Describes each consumer of a group.",
        ),
    ]
}

fn stream(cx: &mut Context) -> Result {
    const DEFAULT_COUNT: usize = 10;
    let stream = cx.db.get::<Stream>(cx.args[2])?.ok_or(Error::NO_SUCH_KEY)?;
    let full_count = match &cx.args[3..] {
        [] => None,
        [full] if full.is("full") => Some(DEFAULT_COUNT),
        [full, word, count] if full.is("full") && word.is("count") => {
            Some(count.int().map(|count| if count < 0 { DEFAULT_COUNT } else { limit_or_all(count) })?)
        }
        _ => return Err(Error::subcommand_syntax(cx.args)),
    };
    let (StreamData { entries, groups }, reply) = (stream, &mut *cx.reply);
    reply.map(if full_count.is_some() { 9 } else { 10 });
    reply.field("length").count(entries.len());
    reply.field("radix-tree-keys").count(entries.node_count());
    // There is no radix tree: this counts the nodes and their index.
    reply.field("radix-tree-nodes").count(entries.node_count() + 1);
    reply.field("last-generated-id").bulk(entries.counters.last_id.text());
    reply.field("max-deleted-entry-id").bulk(entries.counters.max_deleted_id.text());
    reply.field("entries-added").int(entries.counters.added);
    reply.field("recorded-first-entry-id").bulk(entries.first_id().text());
    if let Some(count) = full_count {
        write_each(reply.field("entries"), entries.ascending(StreamId::MIN).take(count), write_entry);
        reply.field("groups").array(groups.count());
        groups.iter().for_each(|(name, group)| write_full_group(reply, name, group, entries, count));
        return Ok(());
    }
    reply.field("groups").count(groups.count());
    for (name, entry) in [("first-entry", entries.first()), ("last-entry", entries.last())] {
        match entry {
            Some(entry) => write_entry(reply.field(name), entry),
            None => reply.field(name).null(),
        }
    }
    Ok(())
}

fn write_full_group(reply: &mut Reply, name: &[u8], group: &ConsumerGroup, entries: &Entries, count: usize) {
    let write_pending = |reply: &mut Reply, (id, delivery): (StreamId, &Delivery), names_consumer: bool| {
        reply.array(3 + usize::from(names_consumer));
        reply.bulk(id.text());
        if names_consumer {
            reply.bulk(&delivery.consumer);
        }
        reply.int(delivery.time);
        reply.int(delivery.count as i64);
    };
    reply.map(7);
    reply.field("name").bulk(name);
    write_progress(reply, group, entries);
    reply.field("pel-count").count(group.pending_count());
    let pending = group.pending(StreamId::MIN).take(count);
    write_each(reply.field("pending"), pending, |reply, pending| write_pending(reply, pending, true));
    reply.field("consumers").array(group.consumer_count());
    for (name, consumer) in group.consumers() {
        reply.map(5);
        reply.field("name").bulk(name);
        reply.field("seen-time").int(consumer.seen);
        reply.field("active-time").int(consumer.active.unwrap_or(-1));
        reply.field("pel-count").count(consumer.pending_count());
        let held = group.pending_of(consumer, StreamId::MIN).take(count);
        write_each(reply.field("pending"), held, |reply, held| write_pending(reply, held, false));
    }
}

/// Three fields.
fn write_progress(reply: &mut Reply, group: &ConsumerGroup, entries: &Entries) {
    reply.field("last-delivered-id").bulk(group.last_id.text());
    for (name, count) in [("entries-read", group.entries_read), ("lag", group.lag(entries))] {
        match count {
            Some(count) => reply.field(name).int(count),
            None => reply.field(name).null(),
        }
    }
}

fn groups(cx: &mut Context) -> Result {
    let (stream, reply) = (cx.db.get::<Stream>(cx.args[2])?.ok_or(Error::NO_SUCH_KEY)?, &mut *cx.reply);
    reply.array(stream.groups.count());
    for (name, group) in stream.groups.iter() {
        reply.map(6);
        reply.field("name").bulk(name);
        reply.field("consumers").count(group.consumer_count());
        reply.field("pending").count(group.pending_count());
        write_progress(reply, group, &stream.entries);
    }
    Ok(())
}

fn consumers(cx: &mut Context) -> Result {
    let (key, name, now, reply) = (cx.args[2], cx.args[3], cx.db.now(), &mut *cx.reply);
    let stream = cx.db.get::<Stream>(key)?.ok_or(Error::NO_SUCH_KEY)?;
    let group = stream.groups.get(name).ok_or_else(|| no_such_group(key, name))?;
    reply.array(group.consumer_count());
    for (name, consumer) in group.consumers() {
        reply.map(4);
        reply.field("name").bulk(name);
        reply.field("pending").count(consumer.pending_count());
        reply.field("idle").int(now.saturating_sub(consumer.seen).max(0));
        reply.field("inactive").int(consumer.active.map_or(-1, |active| now.saturating_sub(active)));
    }
    Ok(())
}
