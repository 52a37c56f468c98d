//! Commands that were first run elsewhere: those of a master's stream, an AOF or an import.
//!
//! Newer servers log some of Redis 7.2's writes under newer names. Those forms are understood here, and are unknown to
//! clients, since the rest of each command is missing.

use std::sync::LazyLock;

use redoubt_base::privacy::UserData;
use redoubt_commands::{Context, table::Spec};
use redoubt_keyspace::{Class, Event};
use redoubt_values::Hash;

use super::{Handler, by_name};
use crate::prelude::*;

/// How the errors start that a well-formed write gets from data which it was not meant for.
const DATA_ERRORS: [&str; 18] = [
    "WRONGTYPE",
    "NOGROUP",
    "BUSYGROUP",
    "BUSYKEY",
    "INVALIDOBJ",
    "ERR no such key",
    "ERR index out of range",
    "ERR value is not",
    "ERR hash value is not",
    "ERR increment or decrement would overflow",
    "ERR increment would produce",
    "ERR resulting score is not",
    "ERR One or more scores",
    "ERR could not decode requested zset member",
    "ERR The ID specified in X",
    "ERR The entries_added specified in XSETID",
    "ERR The XGROUP subcommand requires the key",
    "ERR Library ",
];

/// Why a command cannot be replayed, as far as that shows without running it.
#[derive(Debug, thiserror::Error)]
pub enum ReplayError {
    #[error("is unknown")]
    Unknown,
    #[error("has the wrong number of arguments")]
    Arity,
    #[error("has options for the TTLs of hash fields, which this server lacks")]
    FieldTtl,
    #[error("does not belong in a replication stream")]
    NotData,
    #[error("has a value that cannot be loaded: {0}")]
    Payload(redoubt_persist::rdb::Cause),
}

/// Redis 8 logs HINCRBYFLOAT as `HSETEX key KEEPTTL FIELDS 1 field value`. INFO counts it as HSET.
static HSETEX: LazyLock<Command> = LazyLock::new(|| {
    let hset = by_name(b"hset").expect("the table has HSET");
    Command {
        id: hset.id,
        spec: Spec { name: "hsetex", arity: -6, lookup: None, ..hset.spec.clone() },
        verb: "HSETEX".into(),
        handler: Handler::Data(hsetex),
        likely_key: hset.likely_key,
        has_one_key: true,
        channels: None,
        children: 0..0,
    }
});

/// The fields and values of an HSETEX that sets no TTL.
fn hsetex_pairs<'a>(args: &'a [&'a [u8]]) -> Result<&'a [[&'a [u8]; 2]], ReplayError> {
    let rest = match args {
        [_, _, option, rest @ ..] if option.is("keepttl") => rest,
        [_, _, rest @ ..] => rest,
        _ => return Err(ReplayError::Arity),
    };
    let [word, count, rest @ ..] = rest else { return Err(ReplayError::Arity) };
    if !word.is("fields") {
        return Err(ReplayError::FieldTtl);
    }
    match rest.as_chunks() {
        (pairs @ [_, ..], []) if count.count().is_ok_and(|count| count == pairs.len()) => Ok(pairs),
        _ => Err(ReplayError::Arity),
    }
}

/// It is logged as HSET, so that Redis 7.2 can read this server's AOF.
fn hsetex(cx: &mut Context) -> Result {
    let key = cx.args[1];
    let pairs = hsetex_pairs(cx.args).map_err(|_| Error::SYNTAX)?;
    let mut hash = cx.db.edit::<Hash>(key)?;
    for [field, value] in pairs {
        hash.insert(field, value, &cx.settings.limits);
    }
    hash.changed_times(Event::new(Class::HASH, "hset"), pairs.len());
    cx.log.write(&[&[b"HSET", key], pairs.as_flattened()].concat());
    cx.reply.flag(true);
    Ok(())
}

/// The command to run for `args`, of which the table made `found`.
#[inline]
pub fn replayable(found: Option<&'static Command>, args: &[&[u8]]) -> Result<&'static Command, ReplayError> {
    match found {
        Some(command) if command.spec.accepts(args.len()) => Ok(command),
        Some(_) => Err(ReplayError::Arity),
        None if args[0].is("hsetex") => hsetex_pairs(args).map(|_| &*HSETEX),
        None => Err(ReplayError::Unknown),
    }
}

/// As [`replayable`], for a master's stream, which may change the data and nothing else of this server.
#[inline]
pub fn streamable(found: Option<&'static Command>, args: &[&[u8]]) -> Result<&'static Command, ReplayError> {
    let command = replayable(found, args)?;
    let belongs = command.has(WRITE | READONLY | MAY_REPLICATE)
        || matches!(command.spec.name, "select" | "multi" | "exec" | "discard")
        || changes_no_data(command);
    if belongs { Ok(command) } else { Err(ReplayError::NotData) }
}

/// Whether a command of a master's stream leaves the data right even if it fails.
pub fn changes_no_data(command: &Command) -> bool {
    matches!(
        command.spec.name,
        "ping" | "replconf" | "publish" | "spublish" | "script|load" | "script|flush" | "cluster|import"
    )
}

/// Whether an error blames the data, and not the form of the command.
pub fn is_data_error(error: &[u8]) -> bool {
    DATA_ERRORS.iter().any(|start| error.starts_with(start.as_bytes()))
}

/// A command's name, for a message.
pub fn shown_name(name: &[u8]) -> String {
    const MAX_BYTES: usize = 64;
    name[..name.len().min(MAX_BYTES)].escape_ascii().to_string()
}

/// An error's text for a log, without what it quotes: that may be a key or a value.
pub fn shown_error(error: &[u8]) -> String {
    let text = String::from_utf8_lossy(error.trim_ascii_end());
    let unquoted = match text.find('\'').zip(text.rfind('\'')) {
        Some((first, last)) if first < last => format!("{}'...{}", &text[..first], &text[last..]),
        _ => text.into_owned(),
    };
    // Some errors repeat an argument without quotes.
    UserData(unquoted).to_string()
}

impl Node {
    /// Finds what would make a command fail halfway through its transaction, before any of that has run.
    pub(crate) fn check_queued_payload(&self, command: &Command, args: &[&[u8]]) -> Result<(), ReplayError> {
        if !matches!(command.spec.name, "restore" | "restore-asking") {
            return Ok(());
        }
        crate::payload::check_loadable(args[3], &self.replay_settings).map_err(ReplayError::Payload)
    }
}
