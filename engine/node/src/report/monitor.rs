//! MONITOR: showing every command to the clients that asked.

use redoubt_base::{Micros, words};

use crate::prelude::*;

const PIECE_BYTES: usize = 8 * 1024;

pub fn rows() -> Vec<Row> {
    vec![Row::new("monitor", 1, monitor).flags(ADMIN | NOSCRIPT | LOADING | STALE).doc(
        "1.0.0",
        "",
        "Shows every command as it runs.",
    )]
}

#[derive(Default)]
pub struct Monitors(Vec<Slot>);

impl Monitors {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn remove(&mut self, session: &mut Session) {
        if session.is(State::MONITOR) {
            session.state.remove(State::MONITOR);
            self.0.retain(|slot| *slot != session.slot);
        }
    }

    pub fn feed(&self, sessions: &mut Sessions, call: &Call, now: Micros) {
        let Session { db, peer, .. } = &sessions[call.client];
        let source = match peer.address.strip_suffix(":0").filter(|_| peer.is_unix) {
            _ if call.origin == Origin::Script => "lua".into(),
            Some(path) => format!("unix:{path}"),
            None => peer.address.clone(),
        };
        let lead = format!("+{}.{:06} [{db} {source}]", now / 1_000_000, now % 1_000_000).replace(['\r', '\n'], " ");
        let args = call.public_args();
        self.0.iter().for_each(|slot| sessions.push(*slot, |output| write_line(output, &lead, &args)));
    }
}

/// Escaping makes an argument up to four times as long, so it is done a piece at a time, in room that the output asks for.
fn write_line(output: &mut Reply, lead: &str, args: &[&[u8]]) {
    output.raw(lead.as_bytes());
    for arg in args {
        output.raw(b" \"");
        for piece in arg.chunks(PIECE_BYTES) {
            if output.shortage().is_some() {
                return;
            }
            output.raw(words::escape(piece).as_bytes());
        }
        output.raw(b"\"");
    }
    output.raw(b"\r\n");
}

fn monitor(node: &mut Node, call: &mut Call) -> Result {
    if !call.origin.may_block() {
        return Err(Error::fixed("ERR MONITOR isn't allowed for DENY BLOCKING client"));
    }
    if !node.sessions[call.client].is(State::MONITOR) {
        node.sessions[call.client].state.insert(State::MONITOR);
        node.monitors.0.push(call.client);
        call.reply.ok();
    }
    Ok(())
}
