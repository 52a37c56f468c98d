//! The record of what was denied, for ACL LOG and INFO.

use std::collections::VecDeque;

use redoubt_base::Millis;

use super::Denial;
use crate::prelude::*;

/// A denial joins a like one among this many of the latest, if that is at most this old.
const GROUPED_ENTRIES: usize = 10;
const GROUPED_MILLIS: Millis = 60_000;
/// The most that is kept of a key, channel or user name, in bytes.
const MAX_NAME_BYTES: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Context {
    TopLevel,
    Multi,
    Lua,
}

struct Entry {
    id: u64,
    denial: Denial,
    context: Context,
    count: u64,
    client: String,
    created: Millis,
    updated: Millis,
}

#[derive(Default)]
pub struct DenialLog {
    /// The latest first.
    entries: VecDeque<Entry>,
    next_id: u64,
}

impl Node {
    #[cold]
    pub(crate) fn log_denial(&mut self, slot: Slot, denial: &Denial, context: Context) {
        self.stats.denials[denial.reason as usize] += 1;
        let clip = |name: &[u8]| name[..name.len().min(MAX_NAME_BYTES)].to_vec();
        let denial = Denial { reason: denial.reason, object: clip(&denial.object), user: clip(&denial.user) };
        let client = crate::client::describe(&self.sessions[slot], self.clock.steady_millis());
        let (log, now) = (&mut self.acl.log, self.clock.now);
        let is_alike =
            |entry: &Entry| entry.denial == denial && entry.context == context && now - entry.updated <= GROUPED_MILLIS;
        let alike =
            log.entries.iter().take(GROUPED_ENTRIES).position(is_alike).and_then(|index| log.entries.remove(index));
        let (id, count, created) =
            alike.as_ref().map_or((log.next_id, 0, now), |entry| (entry.id, entry.count, entry.created));
        log.next_id += u64::from(alike.is_none());
        log.entries.push_front(Entry { id, denial, context, count: count + 1, client, created, updated: now });
        log.entries.truncate(self.config.acllog_max_len);
    }
}

pub fn acl_log(node: &mut Node, call: &mut Call) -> Result {
    let count = match call.args[2..] {
        [] => 10,
        [word] if word.is("reset") => {
            node.acl.log.entries.clear();
            return call.ok();
        }
        [count] => count.int()?.max(0) as usize,
        _ => return Err(Error::subcommand_syntax(call.args)),
    };
    let reply = &mut *call.reply;
    reply.array(count.min(node.acl.log.entries.len()));
    for entry in node.acl.log.entries.iter().take(count) {
        let context = match entry.context {
            Context::TopLevel => "toplevel",
            Context::Multi => "multi",
            Context::Lua => "lua",
        };
        reply.map(10);
        reply.field("count").int(entry.count as i64);
        reply.field("reason").bulk(entry.denial.reason.name());
        reply.field("context").bulk(context);
        reply.field("object").bulk(&entry.denial.object);
        reply.field("username").bulk(&entry.denial.user);
        reply.field("age-seconds").double((node.clock.now - entry.updated) as f64 / 1000.0);
        reply.field("client-info").bulk(&entry.client);
        reply.field("entry-id").int(entry.id as i64);
        reply.field("timestamp-created").int(entry.created);
        reply.field("timestamp-last-updated").int(entry.updated);
    }
    Ok(())
}
