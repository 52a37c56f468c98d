//! XREAD and XREADGROUP: the entries after an id, from several streams, now or when they come.

use std::ops::Range;

use redoubt_base::Millis;
use redoubt_resp::Reply;
use redoubt_values::{
    Kind,
    stream::{Entries, Stream, StreamEntry, StreamId},
};

use super::{
    find_group, ids, limit_or_all,
    visit::{Visit, ask_for_deliveries, counted_again, visit},
    write_each, write_entry,
};
use crate::{
    Block,
    prelude::*,
    table::{Begin, Find},
};

pub fn rows() -> Vec<Row> {
    let row = |name, arity, handler, from| {
        let find = Find::Range { last: -1, step: 1, limit: 2 };
        let keys = KeySpec { begin: Begin::Keyword("STREAMS", from), find, flags: RO | ACCESS };
        Row::new(name, arity, handler).flags(BLOCKING).keys(keys).locate(locate_keys)
    };
    vec![
        row("xread", -4, |cx| read(cx, false), 1).flags(READONLY).doc(
            "5.0.0",
            "[COUNT count] [BLOCK milliseconds] STREAMS key [key ...] id [id ...]",
            "Returns the entries after an id in each stream, and can wait for some.",
        ),
        row("xreadgroup", -7, |cx| read(cx, true), 4).flags(WRITE).doc(
            "5.0.0",
            "GROUP group consumer [COUNT count] [BLOCK milliseconds] [NOACK] STREAMS key [key ...] id [id ...]",
            "Gives a consumer entries that are new to its group, or those that it holds, and can wait for new ones.",
        ),
    ]
}

/// A group or consumer may be named `streams`, so this walks the options as the handler does.
fn locate_keys(args: &[&[u8]], visit: &mut dyn FnMut(usize, KeyFlags)) {
    let mut at = 1;
    while let Some(word) = args.get(at) {
        at += match word.keyword().as_bytes() {
            b"block" | b"count" => 2,
            b"group" => 3,
            b"noack" => 1,
            b"streams" => {
                return key_positions(at, args.len()).into_iter().flatten().for_each(|at| visit(at, RO | ACCESS));
            }
            _ => return,
        };
    }
}

/// The first half of what follows STREAMS, unless that is odd.
fn key_positions(streams_at: usize, arg_count: usize) -> Option<Range<usize>> {
    let (first, left) = (streams_at + 1, arg_count - streams_at - 1);
    left.is_multiple_of(2).then_some(first..first + left / 2)
}

struct Options<'a> {
    count: usize,
    /// Whether to wait, and then until when.
    wait: Option<Option<Millis>>,
    /// The group and the consumer.
    member: Option<[&'a [u8]; 2]>,
    needs_ack: bool,
    keys: Range<usize>,
}

impl<'a> Options<'a> {
    fn parse(cx: &Context<'a>, is_group_read: bool) -> Result<Self> {
        let mut options = Self { count: usize::MAX, wait: None, member: None, needs_ack: true, keys: 0..0 };
        let mut at = 1;
        while options.keys.is_empty() {
            let word = cx.args.get(at).ok_or(Error::SYNTAX)?.keyword();
            match (word.as_bytes(), &cx.args[at + 1..]) {
                (b"block", [_, ..]) if cx.in_script => {
                    let refusal = " command is not allowed with BLOCK option from scripts";
                    return Err(Error::quoting("ERR ", cx.args[0], refusal));
                }
                (b"block", [millis, ..]) => options.wait = Some(millis.timeout_in_millis(cx.db.now())?),
                (b"count", [count, ..]) => options.count = limit_or_all(count.int()?),
                (b"streams", [_, ..]) => {
                    options.keys = key_positions(at, cx.args.len()).ok_or_else(|| unbalanced(is_group_read))?;
                }
                (word @ b"group", [_, _, ..]) | (word @ b"noack", _) if !is_group_read => {
                    let advice = " option is only supported by XREADGROUP. You called XREAD instead.";
                    return Err(Error::quoting("ERR The ", &word.to_ascii_uppercase(), advice));
                }
                (b"group", [group, consumer, ..]) => (options.member, at) = (Some([*group, *consumer]), at + 1),
                (b"noack", _) => (options.needs_ack, at) = (false, at - 1),
                _ => return Err(Error::SYNTAX),
            }
            at += 2;
        }
        if is_group_read && options.member.is_none() {
            return Err(Error::fixed("ERR Missing GROUP option for XREADGROUP"));
        }
        Ok(options)
    }
}

fn unbalanced(is_group_read: bool) -> Error {
    let (name, symbol) = if is_group_read { ("xreadgroup", '>') } else { ("xread", '$') };
    let cause = format!("for each stream key an ID or '{symbol}' must be specified.");
    Error::new(format!("ERR Unbalanced '{name}' list of streams: {cause}"))
}

/// The id after which to read a stream. For a group, the highest id stands for `>`.
fn position(cx: &mut Context, options: &Options, key: &[u8], id: &[u8]) -> Result<StreamId> {
    if let Some([group, _]) = options.member {
        find_group(&mut cx.db, key, group, " in XREADGROUP with GROUP option")?;
        return match id {
            b">" => Ok(StreamId::MAX),
            b"$" => Err(Error::fixed(
                "ERR The $ ID is meaningless in the context of XREADGROUP: you want to read the history of this \
                 consumer by specifying a proper ID, or use the > ID to get new messages. The $ ID would just return \
                 an empty result set.",
            )),
            _ => ids::exact(id),
        };
    }
    let stream = cx.db.get::<Stream>(key)?;
    match id {
        b"$" => Ok(stream.map_or(StreamId::MIN, |stream| stream.entries.counters.last_id)),
        b">" => Err(Error::fixed(
            "ERR The > ID can be specified only when calling XREADGROUP using the GROUP <group> <consumer> option.",
        )),
        _ => ids::exact(id),
    }
}

fn read(cx: &mut Context, is_group_read: bool) -> Result {
    let (options, args) = (Options::parse(cx, is_group_read)?, cx.args);
    let (keys, ids) = (&args[options.keys.clone()], &args[options.keys.end..]);
    let positions = keys.iter().zip(ids).map(|(key, id)| position(cx, &options, key, id));
    let positions = positions.collect::<Result<Vec<_>>>()?;

    if let Some([group, consumer]) = options.member {
        ask_for_group_read(cx, keys, &positions, [group, consumer], options.count)?;
    }

    let (place, mut served) = (cx.reply.defer(), 0);
    for (key, &after) in keys.iter().zip(&positions) {
        let start = cx.reply.len();
        if !cx.reply.is_resp3() {
            cx.reply.array(2);
        }
        cx.reply.bulk(key);
        let has_answer = match options.member {
            Some([group, consumer]) => visit(&mut cx.db, cx.log, [key, group, consumer], |visit| match after {
                StreamId::MAX => deliver_new(visit, &options, cx.reply),
                _ => deliver_again(visit, after, options.count, cx.reply),
            })?,
            None => {
                let entries = cx.db.get::<Stream>(key)?.and_then(|stream| entries_after(&stream.entries, after));
                entries.map(|entries| write_each(cx.reply, entries.take(options.count), write_entry)).is_some()
            }
        };
        if has_answer { served += 1 } else { cx.reply.truncate(start) }
    }

    match options.wait.filter(|_| cx.may_block) {
        _ if served > 0 && cx.reply.is_resp3() => cx.reply.close_map(place, served),
        _ if served > 0 => cx.reply.close_array(place, served),
        None => cx.reply.null_array(),
        Some(deadline) => {
            let latest = (options.keys.end..).zip(positions).filter(|(at, _)| args[*at] == b"$");
            let replacements = latest.map(|(at, id)| (at, id.text().to_vec())).collect();
            let block = Block::on(options.keys, Kind::Stream, deadline);
            cx.block = Some(Block { wake_when_gone: is_group_read, replacements, ..block });
        }
    }
    Ok(())
}

/// It asks for all the streams at once, since a delivery from the first cannot be taken back.
fn ask_for_group_read(
    cx: &Context,
    keys: &[&[u8]],
    positions: &[StreamId],
    [group, consumer]: [&[u8]; 2],
    most: usize,
) -> Result {
    /// A read of no more than this is not worth walking the streams twice for.
    const FEW_ENTRIES: usize = 100;
    let (mut count, mut bytes) = (0, 0);
    for (key, after) in keys.iter().zip(positions).filter(|_| most.saturating_mul(keys.len()) > FEW_ENTRIES) {
        let Some(stream) = cx.db.glance(key).and_then(|entry| entry.typed::<Stream>().ok()) else { continue };
        let Some(group) = stream.groups.get(group) else { continue };
        let mut add = |entry: Option<StreamEntry>| {
            count += 1;
            bytes += entry.map_or(0, StreamEntry::stored_bytes);
        };
        match (*after, group.consumer(consumer).zip(after.next())) {
            (StreamId::MAX, _) => {
                entries_after(&stream.entries, group.last_id).into_iter().flatten().take(most).map(Some).for_each(add)
            }
            (_, Some((consumer, start))) => {
                consumer.pending(start).take(most).for_each(|id| add(stream.entries.get(id)))
            }
            (_, None) => {}
        }
    }
    let longest = keys.iter().copied().max_by_key(|key| key.len()).unwrap_or_default();
    ask_for_deliveries(cx, [longest, group, consumer], count, bytes)
}

/// Nothing if there are none.
fn entries_after(entries: &Entries, id: StreamId) -> Option<impl Iterator<Item = StreamEntry<'_>>> {
    let mut later = entries.ascending(id.next()?).peekable();
    later.peek().is_some().then_some(later)
}

/// Says whether there was anything new.
fn deliver_new(visit: &mut Visit, options: &Options, reply: &mut Reply) -> bool {
    let Some(entries) = entries_after(visit.entries, visit.group.last_id) else { return false };
    write_each(reply, entries.take(options.count), |reply, entry| {
        write_entry(reply, entry);
        visit.group.advance(entry.id, visit.entries);
        if options.needs_ack {
            visit.hold(entry.id, visit.now, 1);
        }
    });
    if options.needs_ack {
        visit.is_active = true
    } else {
        visit.log_position()
    }
    true
}

/// Answers with what the consumer holds, even if that is nothing.
fn deliver_again(visit: &mut Visit, after: StreamId, count: usize, reply: &mut Reply) -> bool {
    let consumer = visit.group.consumer(&visit.consumer).zip(after.next());
    let held = consumer.into_iter().flat_map(|(consumer, start)| visit.group.pending_of(consumer, start));
    let held: Vec<_> = held.take(count).map(|(id, delivery)| (id, delivery.count)).collect();
    reply.array(held.len());
    for (id, deliveries) in held {
        if let Some(entry) = visit.entries.get(id) {
            write_entry(reply, entry);
            visit.hold(id, visit.now, counted_again(deliveries));
        } else {
            reply.array(2);
            reply.bulk(id.text());
            reply.null_array();
        }
    }
    true
}
