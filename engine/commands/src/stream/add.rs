//! Adding and removing entries.

use redoubt_base::number::format_int;
use redoubt_values::stream::{Entries, Keep, MAX_STREAM_ENTRY_BYTES, Stream, StreamId};

use super::{
    ids::{self, NewId},
    is_replayed, limit_or_all,
};
use crate::prelude::*;

const TRIMMED: Event = Event::new(Class::STREAM, "xtrim").waking(false);

pub fn rows() -> Vec<Row> {
    vec![
        Row::new("xadd", -5, xadd).flags(WRITE | DENYOOM | FAST).key(1, RW | UPDATE).tips("nondeterministic_output").doc(
            "5.0.0",
            "key [NOMKSTREAM] [<MAXLEN | MINID> [= | ~] threshold [LIMIT count]] <* | id> field value [field value ...]",
            "Appends an entry to a stream, and may trim its oldest.",
        ),
        Row::new("xtrim", -4, xtrim).flags(WRITE).key(1, RW | DELETE).tips("nondeterministic_output").doc(
            "5.0.0",
            "key <MAXLEN | MINID> [= | ~] threshold [LIMIT count]",
            "Removes a stream's oldest entries, down to a length or an id.",
        ),
        Row::new("xdel", -3, xdel).flags(WRITE | FAST).key(1, RW | DELETE).doc(
            "5.0.0",
            "key id [id ...]",
            "Removes entries by id.",
        ),
        Row::new("xsetid", -3, xsetid).flags(WRITE | DENYOOM | FAST).key(1, RW | UPDATE).doc(
            "5.0.0",
            "key last-id [ENTRIESADDED entries-added] [MAXDELETEDID max-deleted-id]",
            "Sets a stream's last id and counters, as when rebuilding it.",
        ),
    ]
}

#[derive(Default)]
struct Options<'a> {
    keep: Option<Keep>,
    is_approximate: bool,
    /// The most entries that an approximate trim removes.
    limit: usize,
    must_exist: bool,
    /// XADD's id, fields and values.
    rest: &'a [&'a [u8]],
    id: Option<NewId>,
}

impl<'a> Options<'a> {
    fn parse(cx: &Context<'a>, is_xadd: bool) -> Result<Self> {
        let (mut options, mut limit) = (Self { rest: &cx.args[2..], ..Self::default() }, None);
        while let ([word, rest @ ..], None) = (options.rest, options.id) {
            options.rest = match (word.keyword().as_bytes(), rest) {
                (strategy @ (b"maxlen" | b"minid"), [_, ..]) => options.parse_threshold(strategy, rest)?,
                (b"limit", [count, rest @ ..]) => {
                    limit = Some(not_negative(count, "ERR The LIMIT argument must be >= 0.")?);
                    rest
                }
                (b"nomkstream", _) if is_xadd => {
                    options.must_exist = true;
                    rest
                }
                _ if is_xadd => {
                    options.id = Some(NewId::parse(word)?);
                    rest
                }
                _ => return Err(Error::SYNTAX),
            };
        }
        let syntax = |cause| Err(Error::new(format!("ERR syntax error, {cause}")));
        options.limit = limit_or_all(match limit {
            Some(1..) if options.keep.is_none() => {
                return syntax("LIMIT cannot be used without specifying a trimming strategy");
            }
            _ if options.keep.is_none() && !is_xadd => return syntax("XTRIM must be called with a trimming strategy"),
            // Redis leaves the LIMIT in when it logs an approximate trim as an exact one.
            _ if is_replayed(&cx.db) => 0,
            Some(_) if !options.is_approximate => return syntax("LIMIT cannot be used without the special ~ option"),
            Some(limit) => limit,
            None => default_limit(cx.settings.stream_nodes.entries),
        });
        Ok(options)
    }

    fn parse_threshold(&mut self, strategy: &[u8], args: &'a [&'a [u8]]) -> Result<&'a [&'a [u8]]> {
        if self.keep.is_some() {
            return Err(Error::fixed("ERR syntax error, MAXLEN and MINID options at the same time are not compatible"));
        }
        self.is_approximate = matches!(args, [b"~", _, ..]);
        let args = if matches!(args, [b"~" | b"=", _, ..]) { &args[1..] } else { args };
        self.keep = Some(match strategy {
            b"maxlen" => Keep::Newest(not_negative(args[0], "ERR The MAXLEN argument must be >= 0.")? as usize),
            _ => Keep::From(ids::exact(args[0])?),
        });
        Ok(&args[1..])
    }

    fn trim(&self, entries: &mut Entries) -> usize {
        match self.keep {
            None => 0,
            Some(keep) if self.is_approximate => entries.trim_nodes(keep, self.limit),
            Some(keep) => entries.trim(keep),
        }
    }
}

/// About a hundred nodes, so that one command cannot stall the server.
fn default_limit(node_entries: usize) -> i64 {
    if node_entries == 0 { 10_000 } else { node_entries.min(10_000) as i64 * 100 }
}

fn not_negative(arg: &[u8], error: &'static str) -> Result<i64> {
    Some(arg.int()?).filter(|value| *value >= 0).ok_or(Error::fixed(error))
}

fn xadd(cx: &mut Context) -> Result {
    let options = Options::parse(cx, true)?;
    let (key, pairs) = (cx.args[1], options.rest);
    let wanted = options.id.filter(|_| !pairs.is_empty() && pairs.len().is_multiple_of(2));
    let wanted = wanted.ok_or_else(|| Error::arity("xadd"))?;
    if wanted == NewId::Exactly(StreamId::MIN) {
        return Err(Error::fixed("ERR The ID specified in XADD must be greater than 0-0"));
    }
    let now = cx.db.now().max(0) as u64;
    let mut stream = cx.db.edit::<Stream>(key)?;
    if options.must_exist && !stream.existed() {
        cx.reply.null();
        return Ok(());
    }
    let last = stream.entries.counters.last_id;
    let id = wanted.after(last, now).ok_or(Error::fixed(match last {
        StreamId::MAX => "ERR The stream has exhausted the last possible ID, unable to add more items",
        _ => "ERR The ID specified in XADD is equal or smaller than the target stream top item",
    }))?;
    if pairs.iter().map(|text| text.len()).sum::<usize>() > MAX_STREAM_ENTRY_BYTES {
        return Err(Error::fixed("ERR Elements are too large to be stored"));
    }
    stream.entries.append(id, pairs, cx.settings.stream_nodes);
    stream.changed(Event::new(Class::STREAM, "xadd"));
    let (id, is_trimmed) = (id.text(), options.trim(&mut stream.entries) > 0);
    if cx.log.enabled {
        let len = format_int(stream.entries.len());
        let trim: &[&[u8]] = if is_trimmed { &[b"MAXLEN", b"=", &len] } else { &[] };
        cx.log.write(&[&cx.args[..2], trim, &[&id], pairs].concat());
    }
    drop(stream);
    if is_trimmed {
        cx.db.announce(key, TRIMMED);
    }
    cx.reply.bulk(id);
    Ok(())
}

fn xtrim(cx: &mut Context) -> Result {
    let (options, key) = (Options::parse(cx, false)?, cx.args[1]);
    let mut stream = cx.db.edit::<Stream>(key)?;
    let removed = options.trim(&mut stream.entries);
    stream.changed_times(TRIMMED, removed);
    if removed > 0 && options.is_approximate {
        cx.log.write(&[cx.args[0], key, b"MAXLEN", b"=", &format_int(stream.entries.len())]);
    }
    cx.reply.count(removed);
    Ok(())
}

fn xdel(cx: &mut Context) -> Result {
    let mut deleted = 0;
    if let Some(mut stream) = cx.db.edit_existing::<Stream>(cx.args[1])? {
        deleted = ids::all_exact(&cx.args[2..])?.into_iter().filter(|id| stream.entries.delete(*id)).count();
        stream.changed_times(Event::new(Class::STREAM, "xdel").waking(false), deleted);
    }
    cx.reply.count(deleted);
    Ok(())
}

fn xsetid(cx: &mut Context) -> Result {
    let too_small = |what, than| Err(Error::new(format!("ERR The {what} specified in XSETID is smaller than {than}")));
    let (id, mut added, mut max_deleted) = (ids::exact(cx.args[2])?, None, StreamId::MIN);
    for option in cx.args[3..].chunks(2) {
        match (option[0].keyword().as_bytes(), option.get(1)) {
            (b"entriesadded", Some(count)) => added = Some(not_negative(count, "ERR entries_added must be positive")?),
            (b"maxdeletedid", Some(deleted)) => max_deleted = ids::exact(deleted)?,
            _ => return Err(Error::SYNTAX),
        }
        if id < max_deleted {
            return too_small("ID", "the provided max_deleted_entry_id");
        }
    }
    let mut stream = cx.db.edit_existing::<Stream>(cx.args[1])?.ok_or(Error::NO_SUCH_KEY)?;
    let entries = &mut stream.entries;
    if id < entries.counters.max_deleted_id {
        return too_small("ID", "current max_deleted_entry_id");
    }
    if entries.last().is_some_and(|last| id < last.id) {
        return too_small("ID", "the target stream top item");
    }
    if added.is_some_and(|added| added < entries.len() as i64) {
        return too_small("entries_added", "the target stream length");
    }
    entries.counters.last_id = id;
    entries.counters.added = added.unwrap_or(entries.counters.added);
    if max_deleted != StreamId::MIN {
        entries.counters.max_deleted_id = max_deleted;
    }
    stream.changed(Event::new(Class::STREAM, "xsetid").passive());
    cx.reply.ok();
    Ok(())
}
