//! Setting, reading and removing deadlines.

use redoubt_base::{Millis, number::format_int};

use crate::prelude::*;

pub fn rows() -> Vec<Row> {
    let setter = |name, handler| Row::new(name, -3, handler).flags(WRITE | FAST).key(1, RW | UPDATE);
    let getter = |name, handler| Row::new(name, 2, handler).flags(READONLY | FAST).key(1, RO | ACCESS);
    vec![
        setter("expire", |cx| expire(cx, TimeForm::SECONDS, "expire")).doc(
            "1.0.0",
            "key seconds [NX | XX | GT | LT]",
            "Makes a key expire after some seconds.",
        ),
        setter("pexpire", |cx| expire(cx, TimeForm::MILLIS, "pexpire")).doc(
            "2.6.0",
            "key milliseconds [NX | XX | GT | LT]",
            "Makes a key expire after some milliseconds.",
        ),
        setter("expireat", |cx| expire(cx, TimeForm::UNIX_SECONDS, "expireat")).doc(
            "1.2.0",
            "key unix-time-seconds [NX | XX | GT | LT]",
            "Makes a key expire at a time in seconds.",
        ),
        setter("pexpireat", |cx| expire(cx, TimeForm::UNIX_MILLIS, "pexpireat")).doc(
            "2.6.0",
            "key unix-time-milliseconds [NX | XX | GT | LT]",
            "Makes a key expire at a time in milliseconds.",
        ),
        getter("ttl", |cx| ttl(cx, TimeForm::SECONDS)).tips("nondeterministic_output").doc(
            "1.0.0",
            "key",
            "Returns the seconds that a key has left.",
        ),
        getter("pttl", |cx| ttl(cx, TimeForm::MILLIS)).tips("nondeterministic_output").doc(
            "2.6.0",
            "key",
            "Returns the milliseconds that a key has left.",
        ),
        getter("expiretime", |cx| ttl(cx, TimeForm::UNIX_SECONDS)).doc(
            "7.0.0",
            "key",
            "Returns a key's deadline in seconds.",
        ),
        getter("pexpiretime", |cx| ttl(cx, TimeForm::UNIX_MILLIS)).doc(
            "7.0.0",
            "key",
            "Returns a key's deadline in milliseconds.",
        ),
        Row::new("persist", 2, persist).flags(WRITE | FAST).key(1, RW | UPDATE).doc(
            "2.2.0",
            "key",
            "Removes a key's deadline.",
        ),
    ]
}

/// A way of writing a deadline.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct TimeForm {
    unit_millis: i64,
    from_now: bool,
}

impl TimeForm {
    pub const SECONDS: Self = Self { unit_millis: 1000, from_now: true };
    pub const MILLIS: Self = Self { unit_millis: 1, from_now: true };
    const UNIX_SECONDS: Self = Self { unit_millis: 1000, from_now: false };
    const UNIX_MILLIS: Self = Self { unit_millis: 1, from_now: false };

    pub fn of_option(keyword: &[u8]) -> Option<Self> {
        match keyword {
            b"ex" => Some(Self::SECONDS),
            b"px" => Some(Self::MILLIS),
            b"exat" => Some(Self::UNIX_SECONDS),
            b"pxat" => Some(Self::UNIX_MILLIS),
            _ => None,
        }
    }

    /// Nothing if it overflows.
    pub fn deadline(self, amount: i64, now: Millis) -> Option<Millis> {
        amount.checked_mul(self.unit_millis)?.checked_add(if self.from_now { now } else { 0 })
    }

    pub fn invalid(command: &str) -> Error {
        Error::new(format!("ERR invalid expire time in '{command}' command"))
    }

    fn amount(self, deadline: Millis, now: Millis) -> i64 {
        let millis = deadline.saturating_sub(if self.from_now { now } else { 0 }).max(0);
        millis.saturating_add(self.unit_millis / 2) / self.unit_millis
    }
}

/// Gives an existing key a deadline, or deletes it if that has passed, and logs which.
pub fn expire_at(cx: &mut Context, key: &[u8], deadline: Millis) {
    if cx.db.is_past(deadline) {
        let lazy = cx.db.keyspace().options.lazy_free.expire;
        cx.db.unlink(key, lazy);
        cx.log.write(&[if lazy { b"UNLINK" } else { b"DEL" }, key]);
    } else {
        cx.db.set_deadline(key, Some(deadline));
        cx.log.write(&[b"PEXPIREAT", key, &format_int(deadline)]);
    }
}

fn expire(cx: &mut Context, form: TimeForm, command: &str) -> Result {
    let [mut nx, mut xx, mut gt, mut lt] = [false; 4];
    for option in &cx.args[3..] {
        match option.keyword().as_bytes() {
            b"nx" => nx = true,
            b"xx" => xx = true,
            b"gt" => gt = true,
            b"lt" => lt = true,
            _ => return Err(Error::quoting("ERR Unsupported option ", option, "")),
        }
    }
    if nx && (xx || gt || lt) {
        return Err(Error::fixed("ERR NX and XX, GT or LT options at the same time are not compatible"));
    }
    if gt && lt {
        return Err(Error::fixed("ERR GT and LT options at the same time are not compatible"));
    }
    let new = form.deadline(cx.args[2].int()?, cx.db.now()).ok_or_else(|| TimeForm::invalid(command))?;
    let applies = cx.db.inspect(cx.args[1]).is_some_and(|entry| match entry.deadline() {
        Some(old) => !nx && (!gt || new > old) && (!lt || new < old),
        None => !xx && !gt,
    });
    if applies {
        expire_at(cx, cx.args[1], new);
    }
    cx.reply.flag(applies);
    Ok(())
}

fn ttl(cx: &mut Context, form: TimeForm) -> Result {
    let deadline = cx.db.peek(cx.args[1]).map(|entry| entry.deadline());
    cx.reply.int(deadline.map_or(-2, |deadline| deadline.map_or(-1, |deadline| form.amount(deadline, cx.db.now()))));
    Ok(())
}

fn persist(cx: &mut Context) -> Result {
    let timed = cx.db.inspect(cx.args[1]).is_some_and(|entry| entry.deadline().is_some());
    cx.reply.flag(timed && cx.db.set_deadline(cx.args[1], None));
    Ok(())
}
