//! DUMP and RESTORE. They are data commands like any other, but they need the RDB format, which only the node may join
//! to the keyspace.

use redoubt_base::number::format_int;
use redoubt_commands::{Context, Row, Settings};
use redoubt_keyspace::{Class, Event, Item};
use redoubt_persist::rdb::{
    Cause,
    payload::{self, Body},
};

use crate::prelude::{
    ACCESS, ASKING, Arg, Categories, DENYOOM, Error, Group, OW, READONLY, RO, Result, UPDATE, WRITE, family,
};

pub fn rows() -> Vec<Row> {
    const SYNTAX: &str = "key ttl serialized-value [REPLACE] [ABSTTL] [IDLETIME seconds] [FREQ frequency]";
    let rows = [
        Row::new("dump", 2, dump).flags(READONLY).key(1, RO | ACCESS).tips("nondeterministic_output").doc(
            "2.6.0",
            "key",
            "Returns a key's value in the form that RESTORE takes.",
        ),
        Row::new("restore", -4, restore).flags(WRITE | DENYOOM).acl(Categories::DANGEROUS).key(1, OW | UPDATE).doc(
            "2.6.0",
            SYNTAX,
            "Makes a key from what DUMP returned.",
        ),
        Row::new("restore-asking", -4, restore)
            .flags(WRITE | DENYOOM | ASKING)
            .acl(Categories::DANGEROUS)
            .key(1, OW | UPDATE)
            .doc("3.0.0", SYNTAX, "Does as RESTORE after ASKING, for MIGRATE."),
    ];
    family(Group::Generic, rows)
}

pub fn body_of<'a>(payload: &'a [u8], settings: &Settings) -> Result<Body<'a>> {
    let body = if settings.tries_later_payloads { Body::of_any_version(payload) } else { Body::of(payload) };
    body.ok_or(Error::fixed("ERR DUMP payload version or checksum are wrong"))
}

/// Fails if RESTORE would fail for the payload.
pub fn check_loadable(payload: &[u8], settings: &Settings) -> Result<(), Cause> {
    let body = body_of(payload, settings).or(Err(Cause::Damaged("its version or checksum is wrong")))?;
    body.value(settings.limits, settings.stream_nodes, settings.max_bulk_bytes).map(drop)
}

fn dump(cx: &mut Context) -> Result {
    let Some(entry) = cx.db.read(cx.args[1]) else {
        cx.reply.null();
        return Ok(());
    };
    // Only a script's reply copies the payload, and that asks for itself.
    let bytes = entry.memory_bytes();
    redoubt_commands::room::ask(cx.room, bytes + bytes / 8)?;
    cx.reply.owned_bulk(payload::of_value(entry.value().freeze(), cx.settings.compress_payloads));
    Ok(())
}

#[derive(Default)]
struct Options {
    replaces: bool,
    is_absolute: bool,
    idle_seconds: Option<u64>,
    frequency: Option<u8>,
}

impl Options {
    fn parse(args: &[&[u8]]) -> Result<Self> {
        const BAD_IDLE_TIME: Error = Error::fixed("ERR Invalid IDLETIME value, must be >= 0");
        const BAD_FREQUENCY: Error = Error::fixed("ERR Invalid FREQ value, must be >= 0 and <= 255");
        let (mut options, mut rest) = (Self::default(), args.iter());
        while let Some(word) = rest.next() {
            let mut number = || rest.next().ok_or(Error::SYNTAX)?.int();
            match word.keyword().as_bytes() {
                b"replace" => options.replaces = true,
                b"absttl" => options.is_absolute = true,
                b"idletime" if options.frequency.is_none() => {
                    options.idle_seconds = Some(number()?.try_into().or(Err(BAD_IDLE_TIME))?);
                }
                b"freq" if options.idle_seconds.is_none() => {
                    options.frequency = Some(number()?.try_into().or(Err(BAD_FREQUENCY))?);
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(options)
    }
}

fn restore(cx: &mut Context) -> Result {
    let (options, key, now, settings) = (Options::parse(&cx.args[4..])?, cx.args[1], cx.db.now(), cx.settings);
    let exists = cx.db.inspect(key).is_some();
    if exists && !options.replaces {
        return Err(Error::fixed("BUSYKEY Target key name already exists."));
    }
    let deadline = match cx.args[2].int()? {
        ..0 => return Err(Error::fixed("ERR Invalid TTL value, must be >= 0")),
        0 => None,
        ttl => Some(if options.is_absolute { ttl } else { ttl.saturating_add(now) }),
    };
    let mut body = body_of(cx.args[3], settings)?;
    body.room = cx.room;
    let value = body.value(settings.limits, settings.stream_nodes, settings.max_bulk_bytes);
    let value = value.map_err(|cause| match cause {
        Cause::NoRoom(shortage) => shortage.into(),
        Cause::Unsupported(_) => Error::new(format!("ERR Bad data format: {cause}")),
        _ => Error::fixed("ERR Bad data format"),
    })?;
    cx.reply.ok();

    let keeping = cx.db.keyspace().options;
    if deadline.is_some_and(|deadline| cx.db.is_past(deadline)) {
        if cx.db.delete(key) {
            cx.log.write(&[if keeping.lazy_free.implicit { b"UNLINK" } else { b"DEL" }, key]);
        }
        return Ok(());
    }
    // It is a new key even where it replaces one, so it inherits no use.
    let usage = keeping.usage.restored(options.idle_seconds, options.frequency, now);
    let item = Item { value, deadline, usage: usage.or(Some(keeping.usage.initial(now))), edited: false };
    cx.db.supplant(key, item, Event::new(Class::GENERIC, "restore"));
    if let Some(deadline) = deadline.filter(|_| !options.is_absolute) {
        cx.log.write(&[&[b"RESTORE", key, &format_int(deadline)], &cx.args[3..], &[b"ABSTTL"]].concat());
    }
    Ok(())
}
