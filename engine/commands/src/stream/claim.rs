//! Taking over pending entries from other consumers.

use redoubt_base::Millis;
use redoubt_resp::Reply;
use redoubt_values::stream::{StreamEntry, StreamId};

use super::{
    find_group, ids, is_replayed,
    visit::{Visit, ask_for_deliveries, counted_again, visit},
    write_each, write_entry,
};
use crate::prelude::*;

pub fn rows() -> Vec<Row> {
    let row = |name, handler| Row::new(name, -6, handler).flags(WRITE | FAST).tips("nondeterministic_output");
    vec![
        row("xclaim", xclaim as crate::Handler).key(1, RW | UPDATE).doc(
            "5.0.0",
            "key group consumer min-idle-time id [id ...] [IDLE ms] [TIME unix-time-milliseconds] [RETRYCOUNT count] \
             [FORCE] [JUSTID] [LASTID lastid]",
            "Hands pending entries to a consumer, if they have been idle for long enough.",
        ),
        row("xautoclaim", xautoclaim).key(1, RW | DELETE).doc(
            "6.2.0",
            "key group consumer min-idle-time start [COUNT count] [JUSTID]",
            "Walks the pending entries from a cursor, and hands the idle ones to a consumer.",
        ),
    ]
}

#[derive(Default)]
struct Terms {
    min_idle: Millis,
    /// The new time of delivery, if not now.
    time: Option<Millis>,
    /// The new count of deliveries.
    count: Option<u64>,
    /// Whether an entry that is not pending becomes so.
    force: bool,
    just_id: bool,
}

enum Claim<'a> {
    Taken(StreamEntry<'a>),
    Refused,
    /// The entry has been deleted, and is pending no more.
    Gone,
}

impl Terms {
    fn claim<'a>(&self, visit: &mut Visit<'a>, id: StreamId) -> Claim<'a> {
        let Some(entry) = visit.entries.get(id) else {
            visit.forget(id);
            return Claim::Gone;
        };
        let earlier = match visit.group.delivery(id) {
            Some(delivery) if visit.now.saturating_sub(delivery.time).max(0) >= self.min_idle => delivery.count,
            None if self.force => 1,
            _ => return Claim::Refused,
        };
        let count = self.count.unwrap_or(if self.just_id { earlier } else { counted_again(earlier) });
        visit.hold(id, self.time.filter(|time| (0..=visit.now).contains(time)).unwrap_or(visit.now), count);
        visit.is_active = true;
        Claim::Taken(entry)
    }

    fn write(&self, reply: &mut Reply, entry: StreamEntry) {
        if self.just_id { reply.bulk(entry.id.text()) } else { write_entry(reply, entry) }
    }
}

fn number(arg: &[u8], name: &str, command: &str) -> Result<i64> {
    arg.int().map_err(|_| Error::new(format!("ERR Invalid {name} argument for {command}")))
}

fn xclaim(cx: &mut Context) -> Result {
    let (args, now) = (cx.args, cx.db.now());
    find_group(&mut cx.db, args[1], args[2], "")?;
    let mut terms = Terms { min_idle: number(args[4], "min-idle-time", "XCLAIM")?, ..Terms::default() };
    let wanted: Vec<_> = args[5..].iter().map_while(|id| ids::exact(id).ok()).collect();
    let (mut rest, mut last_id) = (args[5 + wanted.len()..].iter(), StreamId::MIN);
    while let Some(word) = rest.next() {
        let unknown = || Error::quoting("ERR Unrecognized XCLAIM option '", word, "'");
        let mut value = || rest.next().ok_or_else(unknown);
        match word.keyword().as_bytes() {
            b"force" => terms.force = true,
            b"justid" => terms.just_id = true,
            b"idle" => terms.time = now.checked_sub(number(value()?, "IDLE option", "XCLAIM")?),
            b"time" => terms.time = Some(number(value()?, "TIME option", "XCLAIM")?),
            b"retrycount" => terms.count = number(value()?, "RETRYCOUNT option", "XCLAIM")?.try_into().ok(),
            b"lastid" => last_id = ids::exact(value()?)?,
            _ => return Err(unknown()),
        }
    }
    ask_for_deliveries(cx, [args[1], args[2], args[3]], wanted.len(), 0)?;
    let is_logged_read = is_replayed(&cx.db) && wanted == [last_id];
    visit(&mut cx.db, cx.log, [args[1], args[2], args[3]], |visit| {
        if last_id > visit.group.last_id {
            // The log has no other trace of a read, so the count of entries read has to follow from this.
            if is_logged_read {
                visit.group.advance(last_id, visit.entries);
            }
            visit.group.last_id = last_id;
            visit.log_position();
        }
        let taken = wanted.into_iter().filter_map(|id| match terms.claim(visit, id) {
            Claim::Taken(entry) => Some(entry),
            Claim::Refused | Claim::Gone => None,
        });
        write_each(cx.reply, taken, |reply, entry| terms.write(reply, entry));
    })
}

fn xautoclaim(cx: &mut Context) -> Result {
    /// How many pending entries are looked at for each that may be claimed.
    const ATTEMPTS_PER_CLAIM: usize = 10;
    let args = cx.args;
    let found = find_group(&mut cx.db, args[1], args[2], "").map(|group| group.pending_count());
    let mut terms = Terms { min_idle: number(args[4], "min-idle-time", "XAUTOCLAIM")?, ..Terms::default() };
    let (start, mut count, mut rest) = (ids::start(args[5])?, 100, args[6..].iter());
    while let Some(word) = rest.next() {
        if word.is("justid") {
            terms.just_id = true;
        } else {
            let value = rest.next().filter(|_| word.is("count")).ok_or(Error::SYNTAX)?;
            count = value.int_or(1..=i64::MAX / 16, "ERR COUNT must be > 0")? as usize;
        }
    }
    ask_for_deliveries(cx, [args[1], args[2], args[3]], count.min(found?), 0)?;
    visit(&mut cx.db, cx.log, [args[1], args[2], args[3]], |visit| {
        let pending_from = |visit: &Visit, start| visit.group.pending(start).next().map(|(id, _)| id);
        let (mut cursor, mut taken, mut gone) = (pending_from(visit, start), Vec::new(), Vec::new());
        for _ in 0..count * ATTEMPTS_PER_CLAIM {
            let Some(id) = cursor.filter(|_| taken.len() + gone.len() < count) else { break };
            match terms.claim(visit, id) {
                Claim::Taken(entry) => taken.push(entry),
                Claim::Gone => gone.push(id),
                Claim::Refused => {}
            }
            cursor = id.next().and_then(|next| pending_from(visit, next));
        }
        cx.reply.array(3);
        cx.reply.bulk(cursor.unwrap_or(StreamId::MIN).text());
        cx.reply.array(taken.len());
        taken.into_iter().for_each(|entry| terms.write(cx.reply, entry));
        cx.reply.bulks(gone.into_iter().map(StreamId::text));
    })
}
