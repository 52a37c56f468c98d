//! Strings as numbers.

use redoubt_base::{long_double::LongDouble, number::format_int};
use redoubt_keyspace::Deadline;
use redoubt_values::Text;

use crate::prelude::*;

pub fn rows() -> Vec<Row> {
    let row = |name, arity, handler| {
        Row::new(name, arity, handler).flags(WRITE | DENYOOM | FAST).key(1, RW | ACCESS | UPDATE)
    };
    vec![
        row("incr", 2, |cx| add(cx, 1)).doc("1.0.0", "key", "Adds one to an integer, counting from zero."),
        row("decr", 2, |cx| add(cx, -1)).doc("1.0.0", "key", "Takes one from an integer, counting from zero."),
        row("incrby", 3, |cx| add(cx, cx.args[2].int()?)).doc("1.0.0", "key increment", "Adds to an integer."),
        row("decrby", 3, decrby).doc("1.0.0", "key decrement", "Subtracts from an integer."),
        row("incrbyfloat", 3, incrbyfloat).doc("2.6.0", "key increment", "Adds to a decimal number."),
    ]
}

fn decrby(cx: &mut Context) -> Result {
    add(cx, cx.args[2].int()?.checked_neg().ok_or(Error::fixed("ERR decrement would overflow"))?)
}

fn add(cx: &mut Context, amount: i64) -> Result {
    let old = cx.db.inspect_as::<Text>(cx.args[1])?.map_or(Ok(0), Arg::int)?;
    let new = old.checked_add(amount).ok_or(Error::OVERFLOW)?;
    cx.db.set_string(cx.args[1], &format_int(new), Deadline::Keep, Event::new(Class::STRING, "incrby"));
    cx.reply.int(new);
    Ok(())
}

fn incrbyfloat(cx: &mut Context) -> Result {
    let key = cx.args[1];
    let old = cx.db.inspect_as::<Text>(key)?.map_or(Some(LongDouble::ZERO), LongDouble::parse);
    let (old, amount) = old.zip(LongDouble::parse(cx.args[2])).ok_or(Error::NOT_FLOAT)?;
    let new = old.checked_add(amount).ok_or(Error::NOT_FINITE)?.to_text();
    cx.db.set_string(key, new.as_bytes(), Deadline::Keep, Event::new(Class::STRING, "incrbyfloat"));
    cx.log.write(&[b"SET", key, new.as_bytes(), b"KEEPTTL"]);
    cx.reply.bulk(new);
    Ok(())
}
