//! SET and its relatives, and GETEX, which shares its options.

use redoubt_base::{Millis, number::format_int};
use redoubt_keyspace::Deadline;
use redoubt_values::Text;

use super::reply_with;
use crate::{
    generic::{TimeForm, expire_at},
    prelude::*,
};

const SET: Event = Event::new(Class::STRING, "set");

pub fn rows() -> Vec<Row> {
    vec![
        Row::new("set", -3, set).flags(WRITE | DENYOOM).key(1, RW | ACCESS | UPDATE | VARIABLE_FLAGS).locate(locate_set_key)
            .doc("1.0.0", "key value [NX | XX | IFEQ expected] [GET] [EX seconds | PX milliseconds | EXAT unix-time-seconds | PXAT unix-time-milliseconds | KEEPTTL]",
                "Stores a string, whatever the key held."),
        Row::new("setnx", 3, setnx).flags(WRITE | DENYOOM | FAST).key(1, OW | INSERT).deprecated("2.6.12", "SET with NX")
            .doc("1.0.0", "key value", "Stores a string unless the key exists."),
        Row::new("setex", 4, |cx| set_for(cx, TimeForm::SECONDS, "setex")).flags(WRITE | DENYOOM).key(1, OW | UPDATE)
            .deprecated("2.6.12", "SET with EX").doc("2.0.0", "key seconds value", "Stores a string for some seconds."),
        Row::new("psetex", 4, |cx| set_for(cx, TimeForm::MILLIS, "psetex")).flags(WRITE | DENYOOM).key(1, OW | UPDATE)
            .deprecated("2.6.12", "SET with PX").doc("2.6.0", "key milliseconds value", "Stores a string for some milliseconds."),
        Row::new("getset", 3, getset).flags(WRITE | DENYOOM | FAST).key(1, RW | ACCESS | UPDATE).deprecated("6.2.0", "SET with GET")
            .doc("1.0.0", "key value", "Stores a string and returns the one before it."),
        Row::new("getex", -2, getex).flags(WRITE | FAST).key(1, RW | ACCESS | UPDATE)
            .doc("6.2.0", "key [EX seconds | PX milliseconds | EXAT unix-time-seconds | PXAT unix-time-milliseconds | PERSIST]",
                "Returns a string and changes its deadline."),
        Row::new("mset", -3, mset).flags(WRITE | DENYOOM).keys(KeySpec::range(1, -1, 2, OW | UPDATE))
            .tips("request_policy:multi_shard response_policy:all_succeeded")
            .doc("1.0.1", "key value [key value ...]", "Stores several strings at once."),
        Row::new("msetnx", -3, msetnx).flags(WRITE | DENYOOM).keys(KeySpec::range(1, -1, 2, OW | INSERT))
            .doc("1.0.1", "key value [key value ...]", "Stores several strings at once, unless any of the keys exists."),
    ]
}

/// SET reads its key only when it returns or compares the old value.
fn locate_set_key(args: &[&[u8]], visit: &mut dyn FnMut(usize, KeyFlags)) {
    let reads = args[3..].iter().any(|arg| arg.is("get") || arg.is("ifeq"));
    visit(1, if reads { RW | ACCESS | UPDATE } else { OW | UPDATE });
}

#[derive(Clone, Copy)]
enum Condition<'a> {
    Absent,
    Present,
    Equal(&'a [u8]),
}

#[derive(Clone, Copy)]
enum Lifetime<'a> {
    Keep,
    Persist,
    Timed(TimeForm, &'a [u8]),
}

#[derive(Default)]
struct Options<'a> {
    condition: Option<Condition<'a>>,
    lifetime: Option<Lifetime<'a>>,
    get: bool,
}

impl<'a> Options<'a> {
    /// An option may be repeated, but not joined by another of its kind.
    fn parse(args: &[&'a [u8]], for_set: bool) -> Result<Self> {
        let (mut options, mut args) = (Self::default(), args.iter().copied());
        while let Some(arg) = args.next() {
            let mut value = || args.next().ok_or(Error::SYNTAX);
            match (arg.keyword().as_bytes(), options.condition, options.lifetime) {
                (b"nx", None | Some(Condition::Absent), _) if for_set => options.condition = Some(Condition::Absent),
                (b"xx", None | Some(Condition::Present), _) if for_set => options.condition = Some(Condition::Present),
                (b"ifeq", None, _) if for_set => options.condition = Some(Condition::Equal(value()?)),
                (b"get", ..) if for_set => options.get = true,
                (b"keepttl", _, None | Some(Lifetime::Keep)) if for_set => options.lifetime = Some(Lifetime::Keep),
                (b"persist", _, None | Some(Lifetime::Persist)) if !for_set => {
                    options.lifetime = Some(Lifetime::Persist)
                }
                (word, _, earlier) => {
                    let form = TimeForm::of_option(word).ok_or(Error::SYNTAX)?;
                    if !earlier.is_none_or(|earlier| matches!(earlier, Lifetime::Timed(same, _) if same == form)) {
                        return Err(Error::SYNTAX);
                    }
                    options.lifetime = Some(Lifetime::Timed(form, value()?));
                }
            }
        }
        Ok(options)
    }
}

fn positive_deadline(form: TimeForm, arg: &[u8], now: Millis, command: &str) -> Result<Millis> {
    let amount = arg.int()?;
    form.deadline(amount, now).filter(|_| amount > 0).ok_or_else(|| TimeForm::invalid(command))
}

fn set(cx: &mut Context) -> Result {
    let (key, value) = (cx.args[1], cx.args[2]);
    if cx.args.len() == 3 {
        cx.db.set_string(key, value, Deadline::Clear, SET);
        cx.reply.ok();
        return Ok(());
    }
    let options = Options::parse(&cx.args[3..], true)?;
    let deadline = match options.lifetime {
        Some(Lifetime::Timed(form, arg)) => Deadline::At(positive_deadline(form, arg, cx.db.now(), "set")?),
        Some(Lifetime::Keep) => Deadline::Keep,
        Some(Lifetime::Persist) | None => Deadline::Clear,
    };
    if options.get {
        reply_with(cx.reply, cx.db.read(key))?;
    }
    let allowed = match options.condition {
        None => true,
        Some(Condition::Absent) => cx.db.inspect(key).is_none(),
        Some(Condition::Present) => cx.db.inspect(key).is_some(),
        Some(Condition::Equal(expected)) => cx.db.inspect_as::<Text>(key)? == Some(expected),
    };
    if allowed {
        store(cx, value, deadline);
    }
    match (options.get, allowed) {
        (true, _) => {}
        (false, true) => cx.reply.ok(),
        (false, false) => cx.reply.null(),
    }
    Ok(())
}

/// Stores the first key, and logs that without conditions or relative times.
fn store(cx: &mut Context, value: &[u8], deadline: Deadline) {
    let key = cx.args[1];
    cx.db.set_string(key, value, deadline, SET);
    match deadline {
        Deadline::Clear => cx.log.write(&[b"SET", key, value]),
        Deadline::Keep => cx.log.write(&[b"SET", key, value, b"KEEPTTL"]),
        Deadline::At(deadline) => {
            cx.db.announce(key, Event::EXPIRE);
            if cx.log.enabled {
                cx.log.write(&[b"SET", key, value, b"PXAT", &format_int(deadline)]);
            }
        }
    }
}

fn setnx(cx: &mut Context) -> Result {
    let absent = cx.db.inspect(cx.args[1]).is_none();
    if absent {
        cx.db.set_string(cx.args[1], cx.args[2], Deadline::Clear, SET);
    }
    cx.reply.flag(absent);
    Ok(())
}

fn set_for(cx: &mut Context, form: TimeForm, command: &str) -> Result {
    let deadline = positive_deadline(form, cx.args[2], cx.db.now(), command)?;
    store(cx, cx.args[3], Deadline::At(deadline));
    cx.reply.ok();
    Ok(())
}

fn getset(cx: &mut Context) -> Result {
    reply_with(cx.reply, cx.db.read(cx.args[1]))?;
    store(cx, cx.args[2], Deadline::Clear);
    Ok(())
}

fn getex(cx: &mut Context) -> Result {
    let (key, options) = (cx.args[1], Options::parse(&cx.args[2..], false)?);
    let Some(entry) = cx.db.read(key) else {
        cx.reply.null();
        return Ok(());
    };
    reply_with(cx.reply, Some(entry))?;
    match options.lifetime {
        Some(Lifetime::Persist) if entry.deadline().is_some() => {
            cx.db.set_deadline(key, None);
            cx.log.write(&[b"PERSIST", key]);
        }
        Some(Lifetime::Timed(form, arg)) => expire_at(cx, key, positive_deadline(form, arg, cx.db.now(), "getex")?),
        _ => {}
    }
    Ok(())
}

fn pairs<'a>(args: &'a [&'a [u8]], command: &str) -> Result<&'a [&'a [u8]]> {
    if args.len() % 2 == 1 { Ok(&args[1..]) } else { Err(Error::arity(command)) }
}

fn store_pairs<'a>(cx: &mut Context<'a>, pairs: &'a [&'a [u8]]) {
    cx.db.for_each_prefetched(pairs, 2, |db, pair| db.set_string(pair[0], pair[1], Deadline::Clear, SET));
}

fn mset(cx: &mut Context) -> Result {
    store_pairs(cx, pairs(cx.args, "mset")?);
    cx.reply.ok();
    Ok(())
}

fn msetnx(cx: &mut Context) -> Result {
    let pairs = pairs(cx.args, "msetnx")?;
    let all_absent = pairs.iter().step_by(2).all(|key| cx.db.inspect(key).is_none());
    if all_absent {
        store_pairs(cx, pairs);
    }
    cx.reply.flag(all_absent);
    Ok(())
}
