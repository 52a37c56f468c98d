//! OBJECT: how a value is stored, and how it has been used.

use redoubt_base::number::parse_i64;
use redoubt_keyspace::{Entry, Usage};
use redoubt_resp::Reply;
use redoubt_values::{Kind, ValueRef, packed_encoding};

use crate::prelude::*;

const SWITCHING_NOTE: &str =
    "Please note that when switching between policies at runtime LRU and LFU data will take some time to adjust.";

pub fn rows() -> Vec<Row> {
    let row = |name, handler| Row::new(name, 3, handler).flags(READONLY).key(2, RO).tips("nondeterministic_output");
    vec![
        Row::container("object").doc("2.2.3", "", "Describes how a key is stored and used."),
        row("object|encoding", object_encoding).doc(
            "2.2.3",
            "key",
            "Names the form in which Redis would store the value.",
        ),
        row("object|freq", freq).doc("4.0.0", "key", "Returns the key's logarithmic counter of use."),
        row("object|idletime", idletime).doc("2.2.3", "key", "Returns the seconds since the key was used."),
        row("object|refcount", refcount).doc("2.2.3", "key", "Returns 1, since keys share no values."),
    ]
}

/// Redis's name for the form in which it would hold this value.
pub fn encoding(entry: Entry) -> &'static str {
    const MAX_EMBEDDED_BYTES: usize = 44;
    match entry.value() {
        ValueRef::Flat(Kind::String, bytes) if entry.is_edited() || bytes.len() > MAX_EMBEDDED_BYTES => "raw",
        ValueRef::Flat(Kind::String, bytes) => parse_i64(bytes).map_or("embstr", |_| "int"),
        ValueRef::Flat(kind, bytes) => packed_encoding(kind, bytes),
        ValueRef::Large(large) => large.encoding(),
    }
}

fn describe(cx: &mut Context, write: impl FnOnce(Entry, &mut Reply) -> Result) -> Result {
    let Some(entry) = cx.db.peek_quietly(cx.args[2]) else {
        cx.reply.null();
        return Ok(());
    };
    write(entry, cx.reply)
}

fn object_encoding(cx: &mut Context) -> Result {
    describe(cx, |entry, reply| {
        reply.bulk(encoding(entry));
        Ok(())
    })
}

fn refcount(cx: &mut Context) -> Result {
    describe(cx, |_, reply| {
        reply.int(1);
        Ok(())
    })
}

fn freq(cx: &mut Context) -> Result {
    let (usage, now) = (cx.db.keyspace().options.usage, cx.db.now());
    describe(cx, |entry, reply| {
        if usage == Usage::Recency {
            let cause = "An LFU maxmemory policy is not selected, access frequency not tracked.";
            return Err(Error::new(format!("ERR {cause} {SWITCHING_NOTE}")));
        }
        reply.int(usage.frequency(entry.usage(), now).into());
        Ok(())
    })
}

fn idletime(cx: &mut Context) -> Result {
    let (usage, now) = (cx.db.keyspace().options.usage, cx.db.now());
    describe(cx, |entry, reply| {
        if usage != Usage::Recency {
            let cause = "An LFU maxmemory policy is selected, idle time not tracked.";
            return Err(Error::new(format!("ERR {cause} {SWITCHING_NOTE}")));
        }
        reply.int(Usage::idle_millis(entry.usage(), now) / 1000);
        Ok(())
    })
}
