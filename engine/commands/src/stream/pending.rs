//! Listing and acknowledging a group's pending entries.

use redoubt_base::{Millis, number::format_int};
use redoubt_resp::Reply;
use redoubt_values::stream::{ConsumerGroup, Delivery, Stream, StreamId};

use super::{QUIET_CHANGE, find_group, ids, write_each};
use crate::prelude::*;

pub fn rows() -> Vec<Row> {
    vec![
        Row::new("xack", -4, xack).flags(WRITE | FAST).key(1, RW | UPDATE).doc(
            "5.0.0",
            "key group id [id ...]",
            "Marks a group's pending entries as done.",
        ),
        Row::new("xpending", -3, xpending).flags(READONLY).key(1, RO | ACCESS).tips("nondeterministic_output").doc(
            "5.0.0",
            "key group [[IDLE min-idle-time] start end count [consumer]]",
            "Sums up or lists the entries that a group has delivered and that are not acknowledged.",
        ),
    ]
}

fn xack(cx: &mut Context) -> Result {
    let mut done = 0;
    // Unlike other writes, this counts as a hit or a miss on Redis.
    if cx.db.peek(cx.args[1]).is_some() {
        let mut stream = cx.db.edit::<Stream>(cx.args[1])?;
        if let Some(group) = stream.groups.get_mut(cx.args[2]) {
            done = ids::all_exact(&cx.args[3..])?.into_iter().filter_map(|id| group.acknowledge(id)).count();
        }
        stream.changed_times(QUIET_CHANGE, done);
    }
    cx.reply.count(done);
    Ok(())
}

struct Query {
    min_idle: Millis,
    end: StreamId,
    count: usize,
    now: Millis,
}

fn xpending(cx: &mut Context) -> Result {
    let (key, group) = (cx.args[1], cx.args[2]);
    let (min_idle, rest) = match &cx.args[3..] {
        [] => return find_group(&mut cx.db, key, group, "").map(|group| write_summary(cx.reply, group)),
        rest if !(3..=6).contains(&rest.len()) => return Err(Error::SYNTAX),
        [word, millis, rest @ ..] if word.is("idle") => (millis.int()?, rest),
        rest => (0, rest),
    };
    let [start, end, count, rest @ ..] = rest else { return Err(Error::SYNTAX) };
    let (count, start) = (count.int()?.max(0) as usize, ids::start(start)?);
    let query = Query { min_idle, end: ids::end(end)?, count, now: cx.db.now() };
    let group = find_group(&mut cx.db, key, group, "")?;
    match rest.first().map(|name| group.consumer(name)) {
        None => query.answer(cx.reply, group.pending(start)),
        Some(Some(consumer)) => query.answer(cx.reply, group.pending_of(consumer, start)),
        Some(None) => cx.reply.array(0),
    }
    Ok(())
}

impl Query {
    fn answer<'a>(&self, reply: &mut Reply, pending: impl Iterator<Item = (StreamId, &'a Delivery)>) {
        let idle = |delivery: &Delivery| self.now.saturating_sub(delivery.time).max(0);
        let wanted = pending.take_while(|(id, _)| *id <= self.end).filter(|(_, held)| idle(held) >= self.min_idle);
        write_each(reply, wanted.take(self.count), |reply, (id, delivery)| {
            reply.array(4);
            reply.bulk(id.text());
            reply.bulk(&delivery.consumer);
            reply.int(idle(delivery));
            reply.int(delivery.count as i64);
        });
    }
}

fn write_summary(reply: &mut Reply, group: &ConsumerGroup) {
    let bounds = group.pending_bounds();
    reply.array(4);
    reply.count(group.pending_count());
    reply.bulk_or_null(bounds.map(|(first, _)| first.text()));
    reply.bulk_or_null(bounds.map(|(_, last)| last.text()));
    if bounds.is_none() {
        return reply.null_array();
    }
    let holders = group.consumers().filter(|(_, consumer)| consumer.pending_count() > 0);
    write_each(reply, holders, |reply, (name, consumer)| reply.bulks([name, &format_int(consumer.pending_count())]));
}
