//! WAIT and WAITAOF: holding a client until its writes are on enough replicas, or disks.

use std::collections::BTreeMap;

use super::feed::Feed;
use crate::{
    blocking::Answer,
    prelude::*,
    replication::Replication,
    views::{Acks, Waits},
};

#[derive(Default)]
pub struct AckWaits {
    /// By client id.
    waits: BTreeMap<u64, AckWait>,
    /// All that could end one of them, as it was when they were last looked at.
    seen: Progress,
}

impl AckWaits {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.waits.is_empty()
    }
}

#[derive(Default, PartialEq, Eq)]
struct Progress {
    appendonly: bool,
    synced_aof_offset: Option<u64>,
    /// What each online replica has applied, and has synced.
    replicas: Vec<(u64, u64)>,
}

struct AckWait {
    replicas: usize,
    /// For WAITAOF: whether the server's own AOF must have the writes.
    local: Option<bool>,
}

impl Replication {
    fn replicas_with(&self, sessions: &Sessions, slot: Slot, has: fn(&Feed) -> u64) -> usize {
        let offset = sessions[slot].stream_offset;
        self.feeds.iter().filter(|feed| feed.is_streaming() && has(feed) >= offset).count()
    }

    fn has_applied(&self, sessions: &Sessions, slot: Slot) -> usize {
        self.replicas_with(sessions, slot, |feed| feed.acked)
    }
}

impl Acks<'_> {
    /// Whether this server's AOF has a client's writes, and how many replicas' do.
    fn has_synced(&self, slot: Slot) -> (bool, usize) {
        let is_local = self
            .persistence
            .synced_aof_offset(self.config)
            .is_some_and(|synced| synced >= self.sessions[slot].write_offset);
        let offset = self.sessions[slot].stream_offset.max(1);
        (
            is_local,
            self.replication.feeds.iter().filter(|feed| feed.is_streaming() && feed.acked_synced >= offset).count(),
        )
    }

    fn is_met(&self, slot: Slot, wait: &AckWait) -> bool {
        match (wait.local, self.has_synced(slot)) {
            (None, _) => self.replication.has_applied(self.sessions, slot) >= wait.replicas,
            (Some(needs_local), (is_local, replicas)) => (is_local || !needs_local) && replicas >= wait.replicas,
        }
    }
}

impl Waits<'_> {
    pub(super) fn answer_ack_waits(&mut self) {
        self.persistence.collect_aof_sync();
        let streaming = self.replication.feeds.iter().filter(|feed| feed.is_streaming());
        let progress = Progress {
            appendonly: self.config.appendonly,
            synced_aof_offset: self.persistence.synced_aof_offset(self.config),
            replicas: streaming.map(|feed| (feed.acked, feed.acked_synced)).collect(),
        };
        // Waits that have timed out are dropped only here, so they must not be left to outnumber the clients.
        let has_stale = self.replication.ack_waits.waits.len() > 2 * self.sessions.len();
        if self.replication.ack_waits.seen == progress && !has_stale {
            return;
        }
        let mut waits = std::mem::take(&mut self.replication.ack_waits.waits);
        waits.retain(|client, wait| {
            let Some(slot) = self.sessions.by_id(*client) else { return false };
            let is_waiting = self.sessions[slot].wait.as_ref().is_some_and(|held| held.name().starts_with("wait"));
            if is_waiting && wait.local == Some(true) && !self.config.appendonly {
                self.end_wait(slot, Some(NO_AOF));
            } else if is_waiting && self.acks().is_met(slot, wait) {
                self.end_wait(slot, None);
            } else {
                return is_waiting;
            }
            false
        });
        self.replication.ack_waits = AckWaits { waits, seen: progress };
    }

    fn wait_for_acks(&mut self, call: &mut Call, local: Option<bool>, args: [&[u8]; 2], answer: Answer) -> Result {
        let (replicas, deadline) = (args[0].int()?.max(0) as usize, args[1].timeout_in_millis(self.clock.now)?);
        // A proxy's client has made its writes on another link.
        let session = &mut self.sessions[call.client];
        if session.is(State::PROXIED) {
            (session.stream_offset, session.write_offset) = (self.journal.replicas.offset(), self.journal.aof.offset());
        }
        let wait = AckWait { replicas, local };
        if self.acks().is_met(call.client, &wait) || !call.origin.may_block() {
            answer(&self.acks(), call.client, call.reply);
        } else {
            self.clients().wait_until(call, deadline, answer);
            // With no wait left, nobody has been looking.
            if self.replication.ack_waits.is_empty() {
                self.replication.ack_waits.seen = Progress::default();
            }
            self.replication.ack_waits.waits.insert(self.sessions[call.client].id, wait);
            self.replication.ask_for_acks();
        }
        Ok(())
    }
}

const NO_AOF: Error = Error::fixed("ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.");

pub fn wait(node: &mut Node, call: &mut Call) -> Result {
    if !node.replication.is_master() {
        return Err(Error::fixed(
            "ERR WAIT cannot be used with replica instances. Please also note that since Redis 4.0 if a replica is \
             configured to be writable (which is not the default) writes to replicas are just local and are not propagated.",
        ));
    }
    let args = [call.args[1], call.args[2]];
    node.waits().wait_for_acks(call, None, args, |acks, slot, reply| {
        reply.count(acks.replication.has_applied(acks.sessions, slot))
    })
}

pub fn waitaof(node: &mut Node, call: &mut Call) -> Result {
    let needs_local = call.args[1].int_in(0..=1)? == 1;
    call.args[2].count()?;
    call.args[3].timeout_in_millis(node.clock.now)?;
    if !node.replication.is_master() {
        return Err(Error::fixed(
            "ERR WAITAOF cannot be used with replica instances. Please also note that writes to replicas are just local \
             and are not propagated.",
        ));
    }
    if needs_local && !node.config.appendonly {
        return Err(NO_AOF);
    }
    let args = [call.args[2], call.args[3]];
    node.waits().wait_for_acks(call, Some(needs_local), args, |acks, slot, reply| {
        let (is_local, replicas) = acks.has_synced(slot);
        reply.array(2);
        reply.flag(is_local);
        reply.count(replicas);
    })
}
