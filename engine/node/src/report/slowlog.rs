//! The latest commands that took long.

use std::collections::VecDeque;

use redoubt_base::Millis;

use crate::{config::Config, prelude::*};

pub fn rows() -> Vec<Row> {
    let row = |name, arity, handler| Row::new(name, arity, handler).flags(ADMIN | LOADING | STALE);
    vec![
        Row::container("slowlog").doc("2.2.12", "", "Shows the commands that took long."),
        row("slowlog|get", -2, get).tips("request_policy:all_nodes nondeterministic_output").doc(
            "2.2.12",
            "[count]",
            "Lists the latest entries.",
        ),
        row("slowlog|len", 2, len)
            .tips("request_policy:all_nodes response_policy:agg_sum nondeterministic_output")
            .doc("2.2.12", "", "Counts the entries."),
        row("slowlog|reset", 2, reset).tips("request_policy:all_nodes response_policy:all_succeeded").doc(
            "2.2.12",
            "",
            "Forgets the entries.",
        ),
    ]
}

struct Entry {
    id: i64,
    time: Millis,
    micros: u64,
    args: Vec<Vec<u8>>,
    address: String,
    client_name: String,
}

#[derive(Default)]
pub struct Slowlog {
    /// The latest first.
    entries: VecDeque<Entry>,
    next_id: i64,
}

impl Slowlog {
    /// How many entries there are, and the latest one's id and microseconds.
    pub fn summary(&self) -> (usize, i64, u64) {
        self.entries.front().map_or((0, 0, 0), |latest| (self.entries.len(), latest.id, latest.micros))
    }

    #[cold]
    pub fn record(&mut self, session: &Session, args: &[&[u8]], time: Millis, micros: u64, config: &Config) {
        let max_args = config.slowlog_entry_max_argc;
        let shorten = |arg: &&[u8]| match arg.split_at_checked(config.slowlog_entry_max_string_len) {
            Some((kept, rest @ [_, ..])) => [kept, format!("... ({} more bytes)", rest.len()).as_bytes()].concat(),
            _ => arg.to_vec(),
        };
        let mut kept: Vec<_> = args.iter().take(max_args).map(shorten).collect();
        if args.len() > max_args {
            kept[max_args - 1] = format!("... ({} more arguments)", args.len() - max_args + 1).into();
        }
        let (address, client_name) = (session.peer.address.clone(), session.name.clone());
        self.entries.push_front(Entry { id: self.next_id, time, micros, args: kept, address, client_name });
        self.entries.truncate(config.slowlog_max_len);
        self.next_id += 1;
    }
}

fn get(node: &mut Node, call: &mut Call) -> Result {
    let count = match call.args[2..] {
        [] => 10,
        [count] => count.int_or(-1..=i64::MAX, "ERR count should be greater than or equal to -1")? as usize,
        _ => return Err(Error::subcommand_syntax(call.args)),
    };
    let reply = &mut *call.reply;
    reply.array(count.min(node.slowlog.entries.len()));
    for entry in node.slowlog.entries.iter().take(count) {
        reply.array(6);
        [entry.id, entry.time / 1000, entry.micros as i64].into_iter().for_each(|number| reply.int(number));
        reply.bulks(&entry.args);
        reply.bulk(&entry.address);
        reply.bulk(&entry.client_name);
    }
    Ok(())
}

fn len(node: &mut Node, call: &mut Call) -> Result {
    call.reply.count(node.slowlog.entries.len());
    Ok(())
}

fn reset(node: &mut Node, call: &mut Call) -> Result {
    node.slowlog.entries.clear();
    call.ok()
}
