//! Reading strings, and changing parts of them.

use redoubt_base::Room;
use redoubt_keyspace::Deadline;
use redoubt_values::Text;

use super::reply_with;
use crate::{Settings, args::clamped_range, prelude::*};

pub fn rows() -> Vec<Row> {
    vec![
        Row::new("get", 2, get).flags(READONLY | FAST).key(1, RO | ACCESS).doc("1.0.0", "key", "Returns a string."),
        Row::new("mget", -2, mget)
            .flags(READONLY | FAST)
            .keys(KeySpec::rest(1, RO | ACCESS))
            .tips("request_policy:multi_shard")
            .doc("1.0.0", "key [key ...]", "Returns several strings, with a null for each key that holds none."),
        Row::new("getdel", 2, getdel).flags(WRITE | FAST).key(1, RW | ACCESS | DELETE).doc(
            "6.2.0",
            "key",
            "Returns a string and deletes its key.",
        ),
        Row::new("delifeq", 3, delifeq).flags(WRITE | FAST).key(1, RM | ACCESS | DELETE).doc(
            "9.0.0",
            "key value",
            "Deletes a key if it holds exactly this string.",
        ),
        Row::new("strlen", 2, strlen).flags(READONLY | FAST).key(1, RO).doc("2.2.0", "key", "Counts a string's bytes."),
        Row::new("getrange", 4, getrange).flags(READONLY).key(1, RO | ACCESS).doc(
            "2.4.0",
            "key start end",
            "Returns the bytes between two positions, both included.",
        ),
        Row::new("substr", 4, getrange).flags(READONLY).key(1, RO | ACCESS).deprecated("2.0.0", "GETRANGE").doc(
            "1.0.0",
            "key start end",
            "Returns the bytes between two positions, both included.",
        ),
        Row::new("setrange", 4, setrange).flags(WRITE | DENYOOM).key(1, RW | UPDATE).doc(
            "2.2.0",
            "key offset value",
            "Writes bytes at an offset, padding the string with zeros to reach it.",
        ),
        Row::new("append", 3, append).flags(WRITE | DENYOOM | FAST).key(1, RW | INSERT).doc(
            "2.0.0",
            "key value",
            "Adds bytes to the end of a string.",
        ),
    ]
}

fn get(cx: &mut Context) -> Result {
    reply_with(cx.reply, cx.db.read(cx.args[1]))
}

fn mget(cx: &mut Context) -> Result {
    cx.reply.array(cx.args.len() - 1);
    cx.db.for_each_prefetched(&cx.args[1..], 1, |db, key| {
        reply_with(cx.reply, db.read(key[0])).unwrap_or_else(|_| cx.reply.null());
    });
    Ok(())
}

fn getdel(cx: &mut Context) -> Result {
    get(cx)?;
    room::check_reply(cx.reply)?;
    if cx.db.delete(cx.args[1]) {
        cx.log.write(&[b"DEL", cx.args[1]]);
    }
    Ok(())
}

fn delifeq(cx: &mut Context) -> Result {
    let equal = cx.db.inspect_as::<Text>(cx.args[1])? == Some(cx.args[2]);
    if equal {
        cx.db.delete(cx.args[1]);
        cx.log.write(&[b"DEL", cx.args[1]]);
    }
    cx.reply.flag(equal);
    Ok(())
}

fn strlen(cx: &mut Context) -> Result {
    cx.reply.count(cx.db.get_string(cx.args[1])?.map_or(0, <[u8]>::len));
    Ok(())
}

fn getrange(cx: &mut Context) -> Result {
    let (start, end) = (cx.args[2].int()?, cx.args[3].int()?);
    let bytes = cx.db.get_string(cx.args[1])?.unwrap_or_default();
    cx.reply.bulk(&bytes[clamped_range(start, end, bytes.len())]);
    Ok(())
}

fn setrange(cx: &mut Context) -> Result {
    let offset = usize::try_from(cx.args[2].int()?).or(Err(Error::fixed("ERR offset is out of range")))?;
    let (mut text, patch) = (cx.db.edit::<Text>(cx.args[1])?, cx.args[3]);
    if !patch.is_empty() {
        write_at(&mut text, offset, patch, cx.settings, cx.room)?;
        text.changed(Event::new(Class::STRING, "setrange"));
    }
    cx.reply.count(text.bytes().len());
    Ok(())
}

fn append(cx: &mut Context) -> Result {
    const APPEND: Event = Event::new(Class::STRING, "append");
    let (key, tail) = (cx.args[1], cx.args[2]);
    if let Some(mut text) = cx.db.edit_existing::<Text>(key)? {
        let len = text.bytes().len();
        write_at(&mut text, len, tail, cx.settings, cx.room)?;
        text.changed(APPEND);
        cx.reply.count(len + tail.len());
        return Ok(());
    }
    cx.db.set_string(key, tail, Deadline::Clear, APPEND);
    cx.reply.count(tail.len());
    Ok(())
}

fn write_at(text: &mut Text, offset: usize, bytes: &[u8], settings: &Settings, room: Room) -> Result {
    let end = offset + bytes.len();
    if end > settings.max_bulk_bytes {
        return Err(Error::fixed("ERR string exceeds maximum allowed size (proto-max-bulk-len)"));
    }
    room::pad(room, text, end)?[offset..end].copy_from_slice(bytes);
    Ok(())
}
