//! DEBUG: aids for tests. It is off unless `enable-debug-command` says otherwise.

use std::time::Duration;

use redoubt_base::{glob, number::format_int};
use redoubt_commands::Digest;
use redoubt_commands::room::ELEMENT_BYTES;
use redoubt_keyspace::{Deadline, Event, Usage};

use crate::prelude::*;

pub fn row() -> Row {
    Row::new("debug", -2, debug).flags(ADMIN | NOSCRIPT | LOADING | STALE).doc(
        "1.0.0",
        "subcommand [arg ...]",
        "Aids for tests; see DEBUG HELP.",
    )
}

const HELP: &[&str] = &[
    "DEBUG <subcommand> [<arg> [value] [opt] ...]. Subcommands are:",
    "CHANGE-REPL-ID: takes a new replication id, so that replicas need a full sync.",
    "DIGEST: gives a fingerprint of all the data, the same as Redis gives.",
    "DIGEST-VALUE <key> [<key> ...]: gives a fingerprint of each value.",
    "ERROR <text>: answers with that error.",
    "LOADAOF: replaces the data with what the AOF has.",
    "LOG <message>: writes to the log.",
    "OBJECT <key>: describes how a value is stored.",
    "PAUSE-CRON <0|1>: stops or resumes all background work.",
    "POPULATE <count> [<prefix> [<size>]]: makes string keys.",
    "PROTOCOL <type>: answers with an example of a RESP3 type.",
    "RELOAD [MERGE] [NOFLUSH] [NOSAVE]: saves the RDB file and loads it again.",
    "REPLICATE <command> [<arg> ...]: sends replicas a command without running it.",
    "SET-ACTIVE-EXPIRE <0|1>: stops or resumes removing expired keys in the background.",
    "SET-DISABLE-DENY-SCRIPTS <0|1>: lets scripts call DEBUG.",
    "SLEEP <seconds>: stops the whole server for a time.",
    "STRINGMATCH <pattern> <text>: says whether a pattern matches.",
    "HELP: shows this list.",
];

fn debug(node: &mut Node, call: &mut Call) -> Result {
    match (call.args[1].keyword().as_bytes(), &call.args[2..]) {
        (b"help", []) => {
            call.reply.array(HELP.len());
            HELP.iter().for_each(|line| call.reply.simple(line));
        }
        (b"digest", []) => call.reply.simple(Digest::of_keyspace(&mut node.keyspace).to_string()),
        (b"digest-value", keys) => {
            let view = node.view(node.sessions[call.client].db);
            call.reply.array(keys.len());
            for key in keys {
                call.reply.simple(view.stored(key).map(Digest::of_value).unwrap_or_default().to_string());
            }
        }
        (b"change-repl-id", []) => {
            node.member.refuse_if_managed("DEBUG CHANGE-REPL-ID")?;
            node.replication.forget_lineage(&mut node.keyspace, &mut node.sessions, call.host);
            call.reply.ok();
        }
        (b"replicate", [verb, args @ ..]) => {
            node.journal.forward(node.sessions[call.client].db, &String::from_utf8_lossy(verb), args);
            call.reply.ok();
        }
        (b"error", [text]) => return Err(Error::new(*text)),
        (b"loadaof", []) => crate::persistence::debug_loadaof(node, call)?,
        (b"reload", _) => crate::persistence::debug_reload(node, call)?,
        (b"log", [message]) => {
            tracing::warn!("DEBUG LOG: {}", message.escape_ascii());
            call.reply.ok();
        }
        (b"object", [key]) => object(node, call, key)?,
        (b"populate", [count, rest @ ..]) if rest.len() <= 2 => populate(node, call, count.count()?, rest)?,
        (b"protocol", [kind]) => protocol(node, call, kind)?,
        (b"set-active-expire", [on]) => {
            node.cron.expiry_disabled = on.int()? == 0;
            call.reply.ok();
        }
        (b"pause-cron", [on]) => {
            node.cron.is_paused = on.int()? != 0;
            call.reply.ok();
        }
        (b"set-disable-deny-scripts", [on]) => {
            node.scripting.may_call_debug = on.int()? != 0;
            call.reply.ok();
        }
        (b"sleep", [seconds]) => {
            call.host.sleep(Duration::try_from_secs_f64(seconds.float()?).or(Err(Error::NOT_POSITIVE))?);
            call.reply.ok();
        }
        (b"stringmatch", [pattern, text]) => call.reply.flag(glob::matches(pattern, text)),
        _ => return Err(Error::subcommand_syntax(call.args)),
    }
    Ok(())
}

fn object(node: &mut Node, call: &mut Call, key: &[u8]) -> Result {
    let compress = node.settings.compress_payloads;
    let view = node.view(node.sessions[call.client].db);
    let entry = view.stored(key).ok_or(Error::NO_SUCH_KEY)?;
    let idle = Usage::idle_millis(entry.usage(), view.now()) / 1000;
    call.reply.simple(format!(
        "Value at:0x0 refcount:1 encoding:{} serializedlength:{} lru:{} lru_seconds_idle:{idle}",
        redoubt_commands::encoding(entry),
        redoubt_persist::rdb::payload::serialized_len(entry.value().freeze(), compress),
        (view.now() / 1000 - idle).rem_euclid(1 << 24),
    ));
    Ok(())
}

fn populate(node: &mut Node, call: &mut Call, count: usize, options: &[&[u8]]) -> Result {
    let prefix = options.first().copied().unwrap_or(b"key");
    let size = options
        .get(1)
        .map(|size| size.int_in(0..=node.settings.max_bulk_bytes as i64))
        .transpose()?
        .filter(|size| *size > 0);
    let room = node.memory.room;
    for number in (0..count).map(format_int) {
        // It has made keys already, so it is not to be run again when there is room.
        room.check(2 * (prefix.len() + size.unwrap_or(0) as usize) + ELEMENT_BYTES)
            .or(Err(Error::fixed("OOM there is no memory left for more keys")))?;
        let mut view = node.view(node.sessions[call.client].db);
        let (key, mut value) = ([prefix, b":", &number].concat(), [b"value:", &*number].concat());
        value.resize(size.map_or(value.len(), |size| size as usize), 0);
        if view.inspect(&key).is_none() {
            view.set_string(&key, &value, Deadline::Clear, Event::UNANNOUNCED);
        }
        node.deliver(Some(call.client));
    }
    call.ok()
}

fn protocol(node: &mut Node, call: &mut Call, kind: &[u8]) -> Result {
    let reply = &mut *call.reply;
    match kind.keyword().as_bytes() {
        b"string" => reply.bulk("Hello World"),
        b"integer" => reply.int(12345),
        b"double" => reply.double_text(b"3.141"),
        b"bignum" => reply.big_number(b"1234567999999999999999999999999999999"),
        b"null" => reply.null(),
        b"true" | b"false" => reply.boolean(kind.is("true")),
        b"verbatim" => reply.verbatim(b"txt", "This is a verbatim\nstring"),
        b"array" | b"set" => {
            if kind.is("set") {
                reply.set(3)
            } else {
                reply.array(3)
            }
            (0..3).for_each(|number| reply.int(number));
        }
        b"map" => {
            reply.map(3);
            for number in 0..3 {
                reply.int(number);
                reply.boolean(number == 1);
            }
        }
        b"attrib" => {
            if reply.is_resp3() {
                reply.attribute(1);
                reply.field("key-popularity").array(2);
                reply.field("key:123").int(90);
            }
            reply.bulk("Some real reply following the attribute");
        }
        b"push" if !reply.is_resp3() => return Err(Error::fixed("ERR RESP2 is not supported by this command")),
        b"push" => {
            reply.bulk("Some real reply following the push reply");
            node.sessions.push(call.client, |output| {
                output.push(2);
                output.field("server-cpu-usage").int(42);
            });
        }
        _ => {
            let kinds = "string|integer|double|bignum|null|array|set|map|attrib|push|verbatim|true|false";
            return Err(Error::new(format!("ERR Wrong protocol type name. Please use one of the following: {kinds}")));
        }
    }
    Ok(())
}
