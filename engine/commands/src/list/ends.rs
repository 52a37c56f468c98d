//! Pushing, popping and moving at the ends of lists.

use redoubt_keyspace::Edit;
use redoubt_resp::Reply;
use redoubt_values::{
    End::{self, Back, Front},
    Kind, Limits, List,
};

use crate::{
    Block,
    collection::{
        Shape,
        pop::{self, Pop, blocking_row, parse_end},
    },
    prelude::*,
};

/// At the front and at the back.
const PUSHED: [Event; 2] = [Event::new(Class::LIST, "lpush"), Event::new(Class::LIST, "rpush")];
const POPPED: [Event; 2] = [Event::new(Class::LIST, "lpop"), Event::new(Class::LIST, "rpop")];

pub fn rows() -> Vec<Row> {
    const ELEMENTS: &str = "key element [element ...]";
    const KEYS: &str = "key [key ...] timeout";
    let pusher = |name, handler| Row::new(name, -3, handler).flags(WRITE | DENYOOM | FAST).key(1, RW | INSERT);
    let popper = |name, handler| Row::new(name, -2, handler).flags(WRITE | FAST).key(1, RW | ACCESS | DELETE);
    let mover = |name, arity, handler| {
        Row::new(name, arity, handler).flags(WRITE | DENYOOM).key(1, RW | ACCESS | DELETE).key(2, RW | INSERT)
    };
    let [lmpop, blmpop] = pop::multi_rows::<List>(["lmpop", "blmpop"]);
    vec![
        pusher("lpush", |cx| push(cx, Front, true)).doc("1.0.0", ELEMENTS, "Adds elements at the head."),
        pusher("rpush", |cx| push(cx, Back, true)).doc("1.0.0", ELEMENTS, "Adds elements at the tail."),
        pusher("lpushx", |cx| push(cx, Front, false)).doc("2.2.0", ELEMENTS, "As LPUSH, if the list exists."),
        pusher("rpushx", |cx| push(cx, Back, false)).doc("2.2.0", ELEMENTS, "As RPUSH, if the list exists."),
        popper("lpop", |cx| pop_plain(cx, Front)).doc("1.0.0", "key [count]", "Takes elements from the head."),
        popper("rpop", |cx| pop_plain(cx, Back)).doc("1.0.0", "key [count]", "Takes elements from the tail."),
        blocking_row("blpop", |cx| pop::blocking::<List>(cx, Front)).doc(
            "2.0.0",
            KEYS,
            "Takes the head of the first list that exists, or waits for one.",
        ),
        blocking_row("brpop", |cx| pop::blocking::<List>(cx, Back)).doc(
            "2.0.0",
            KEYS,
            "Takes the tail of the first list that exists, or waits for one.",
        ),
        lmpop.doc(
            "7.0.0",
            "numkeys key [key ...] <LEFT | RIGHT> [COUNT count]",
            "Takes elements from the first list that exists.",
        ),
        blmpop.doc(
            "7.0.0",
            "timeout numkeys key [key ...] <LEFT | RIGHT> [COUNT count]",
            "As LMPOP, but waits for a list.",
        ),
        mover("lmove", 5, |cx| move_or_null(cx, parse_ends(cx.args)?)).doc(
            "6.2.0",
            "source destination <LEFT | RIGHT> <LEFT | RIGHT>",
            "Moves an element from an end of one list to an end of another.",
        ),
        mover("blmove", 6, |cx| move_or_wait(cx, parse_ends(cx.args)?, b"LMOVE")).flags(BLOCKING).doc(
            "6.2.0",
            "source destination <LEFT | RIGHT> <LEFT | RIGHT> timeout",
            "As LMOVE, but waits for the source.",
        ),
        mover("rpoplpush", 3, |cx| move_or_null(cx, [Back, Front]))
            .doc("1.2.0", "source destination", "Moves the tail of one list to the head of another.")
            .deprecated("6.2.0", "`LMOVE` with `RIGHT` and `LEFT`"),
        mover("brpoplpush", 4, |cx| move_or_wait(cx, [Back, Front], b"RPOPLPUSH"))
            .flags(BLOCKING)
            .doc("2.2.0", "source destination timeout", "As RPOPLPUSH, but waits for the source.")
            .deprecated("6.2.0", "`BLMOVE` with `RIGHT` and `LEFT`"),
    ]
}

fn push(cx: &mut Context, end: End, creates: bool) -> Result {
    let (mut list, elements) = (cx.db.edit::<List>(cx.args[1])?, &cx.args[2..]);
    if creates || list.existed() {
        list.push(end, elements.iter(), &cx.settings.limits);
        list.changed_times(PUSHED[end as usize], elements.len());
    }
    cx.reply.count(list.read().len());
    Ok(())
}

fn pop_plain(cx: &mut Context, end: End) -> Result {
    let count = match cx.args[2..] {
        [] => None,
        [count] => Some(count.count()?),
        _ => return Err(Error::arity(POPPED[end as usize].name)),
    };
    match cx.db.edit_existing::<List>(cx.args[1])? {
        Some(mut list) => _ = take(&mut list, end, count, cx.reply, &cx.settings.limits)?,
        None if count.is_some() => cx.reply.null_array(),
        None => cx.reply.null(),
    }
    Ok(())
}

/// Writes an array of `count` elements, or one bare element, and removes them.
fn take(list: &mut Edit<List>, end: End, count: Option<usize>, reply: &mut Reply, limits: &Limits) -> Result<usize> {
    let indexes = end.span(count.unwrap_or(1), list.read().len());
    let taken = indexes.len();
    if count.is_some() {
        reply.array(taken);
    }
    end.walk(list.read().range(indexes)).for_each(|element| Shape::Names.write_one(reply, element));
    room::check_reply(reply)?;
    if taken > 0 {
        list.remove(end, taken, limits);
        list.changed_times(POPPED[end as usize], taken);
    }
    Ok(taken)
}

impl Pop for List {
    const ENDS: [&'static str; 2] = ["left", "right"];
    const COMMANDS: [&'static str; 2] = ["LPOP", "RPOP"];

    fn pop(cx: &mut Context, key: &[u8], end: End, count: Option<usize>) -> Result<usize> {
        if count.is_none() {
            cx.reply.array(2);
            cx.reply.bulk(key);
        }
        take(&mut cx.db.edit(key)?, end, count, cx.reply, &cx.settings.limits)
    }
}

fn parse_ends(args: &[&[u8]]) -> Result<[End; 2]> {
    Ok([parse_end::<List>(args[3])?, parse_end::<List>(args[4])?])
}

fn move_or_null(cx: &mut Context, ends: [End; 2]) -> Result {
    if !move_element(cx, ends)? {
        cx.reply.null();
    }
    Ok(())
}

/// `plain` is the command that takes the same arguments without the timeout.
fn move_or_wait(cx: &mut Context, ends: [End; 2], plain: &[u8]) -> Result {
    let last = cx.args.len() - 1;
    let deadline = cx.args[last].timeout_in_seconds(cx.db.now())?;
    if move_element(cx, ends)? {
        cx.log.write_from((0..last).map(|at| if at == 0 { plain } else { cx.args[at] }));
    } else if cx.may_block {
        cx.block = Some(Block::on(1..2, Kind::List, deadline));
    } else {
        cx.reply.null();
    }
    Ok(())
}

/// Whether the source exists. The push is announced before the pop, and the two count as one change.
fn move_element(cx: &mut Context, [from, to]: [End; 2]) -> Result<bool> {
    let (source, destination, limits) = (cx.args[1], cx.args[2], &cx.settings.limits);
    let outermost = cx.db.inspect_as::<List>(source)?.and_then(|list| list.get(from.span(1, list.len()).start));
    let Some(element) = outermost else { return Ok(false) };
    // It is copied here, into the destination and into the reply.
    room::ask(cx.room, 3 * element.len())?;
    let element = element.to_vec();
    let mut list = cx.db.edit::<List>(destination)?;
    if source == destination {
        list.remove(from, 1, limits);
    }
    list.push(to, [&element].into_iter(), limits);
    list.changed_uncounted(PUSHED[to as usize]);
    if source != destination {
        drop(list);
        list = cx.db.edit::<List>(source)?;
        list.remove(from, 1, limits);
    }
    list.changed(POPPED[from as usize]);
    cx.reply.bulk(element);
    Ok(true)
}
