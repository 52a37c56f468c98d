//! MONITOR: showing every command to the clients that asked.

use redoubt_base::{Micros, words};

use crate::prelude::*;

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
        let args: Vec<_> = call.public_args().iter().map(|arg| words::quote(arg)).collect();
        let line = format!("{}.{:06} [{db} {source}] {}", now / 1_000_000, now % 1_000_000, args.join(" "));
        self.0.iter().for_each(|slot| sessions.push(*slot, |output| output.simple(&line)));
    }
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
