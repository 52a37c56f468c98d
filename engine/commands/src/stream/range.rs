//! Reading entries by their ids.

use redoubt_values::{End, stream::Stream};

use super::{ids, write_each, write_entry};
use crate::prelude::*;

pub fn rows() -> Vec<Row> {
    let row = |name, handler| Row::new(name, -4, handler).flags(READONLY).key(1, RO | ACCESS);
    vec![
        Row::new("xlen", 2, xlen).flags(READONLY | FAST).key(1, RO).doc("5.0.0", "key", "Counts a stream's entries."),
        row("xrange", |cx| range(cx, cx.args[2], cx.args[3], End::Front)).doc(
            "5.0.0",
            "key start end [COUNT count]",
            "Returns the entries between two ids, oldest first.",
        ),
        row("xrevrange", |cx| range(cx, cx.args[3], cx.args[2], End::Back)).doc(
            "5.0.0",
            "key end start [COUNT count]",
            "Returns the entries between two ids, newest first.",
        ),
    ]
}

fn xlen(cx: &mut Context) -> Result {
    cx.reply.count(cx.db.get::<Stream>(cx.args[1])?.map_or(0, |stream| stream.entries.len()));
    Ok(())
}

fn range(cx: &mut Context, start: &[u8], end: &[u8], from: End) -> Result {
    let (start, end, mut count) = (ids::start(start)?, ids::end(end)?, usize::MAX);
    for option in cx.args[4..].chunks(2) {
        count = match option {
            [word, count] if word.is("count") => count.int()?.max(0) as usize,
            _ => return Err(Error::SYNTAX),
        };
    }
    match (cx.db.get::<Stream>(cx.args[1])?, from) {
        (None, _) => cx.reply.array(0),
        _ if count == 0 => cx.reply.null_array(),
        (Some(stream), End::Front) => {
            let entries = stream.entries.ascending(start).take_while(|entry| entry.id <= end);
            write_each(cx.reply, entries.take(count), write_entry);
        }
        (Some(stream), End::Back) => {
            let entries = stream.entries.descending(end).take_while(|entry| entry.id >= start);
            write_each(cx.reply, entries.take(count), write_entry);
        }
    }
    Ok(())
}
