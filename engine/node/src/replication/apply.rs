//! Running a master's stream, and looking after the keys that a writable replica's clients add to it.

use std::ops::Bound;

use redoubt_keyspace::Expiry;

use super::{FailedCommand, upstream::Upstream};
use crate::{
    admission::Admission,
    prelude::*,
    replication::Replication,
    table::replayed::{ReplayError, streamable},
    transaction::Transaction,
};

/// How many of the clients' keys one tick looks at.
const LOCAL_KEYS_PER_TICK: usize = 2000;

impl Node {
    /// Nothing that a master sends is refused for the state that this server is in, though it may have to wait.
    pub(crate) fn admit_from_master(
        &mut self,
        slot: Slot,
        command: Option<&'static Command>,
        args: &[&[u8]],
    ) -> Admission {
        if self.must_hold_stream() {
            self.sessions[slot].state.insert(State::POSTPONED | State::THROTTLED);
            return Admission::Postponed;
        }
        // A Redis master sends the names that its own clients used.
        let found = command.or_else(|| self.names.of_request(args));
        self.sessions[slot].last_command = found;
        let refusal = |error: ReplayError| Admission::Refused(Error::new(format!("ERR it {error}")));
        let command = match streamable(found, args) {
            Ok(command) => command,
            Err(error) => return refusal(error),
        };
        if (self.memory.large_request.is_some() || self.sessions[slot].transaction.is_some())
            && let Err(error) = self.ask_for_master(slot, command, args)
        {
            return Admission::Refused(error);
        }
        if self.sessions[slot].transaction.is_none() || !Transaction::queues(command) {
            return Admission::Run(command);
        }
        if let Err(error) = self.check_queued_payload(command, args) {
            return refusal(error);
        }
        if let Some(transaction) = &mut self.sessions[slot].transaction {
            transaction.push(command, command.spec.flags, args, &mut self.keyspace.offered);
        }
        Admission::Queued
    }

    #[inline]
    fn must_hold_stream(&self) -> bool {
        let is_disk_failing = self.persistence.is_aof_failing() && !self.config.replica_ignore_disk_write_errors;
        self.is_occupied() || self.pause.holds_stream() || is_disk_failing
    }

    pub(super) fn resume_stream(&mut self) {
        if let Some(Upstream { slot: Some(slot), .. }) = self.replication.upstream
            && self.sessions[slot].is(State::POSTPONED)
            && !self.must_hold_stream()
            && !self.memory.waits.has(self.sessions[slot].id)
        {
            self.sessions[slot].state.remove(State::POSTPONED);
            self.sessions.wake(slot);
        }
    }

    /// A master's request has run. It counts, and goes on to this server's replicas, once its transaction is over.
    #[inline]
    pub(crate) fn relay(
        &mut self,
        host: &mut dyn Host,
        slot: Slot,
        wire: impl FnOnce(&mut Reply),
        name: &[u8],
        reply: &[u8],
    ) {
        if let [b'-', error @ ..] = reply {
            let command = self.sessions[slot].last_command;
            self.handle_failed_command(host, &FailedCommand { command, name, error, is_mid_transaction: false });
        }
        if self.replication.stop.is_none() {
            let session = &self.sessions[slot];
            let len = self.journal.replicas.relay(wire, session.transaction.is_none().then_some(session.db));
            self.stats.stream_input_bytes += len as u64;
        }
    }

    pub(super) fn expire_local_keys(&mut self) {
        let replication = &mut self.replication;
        let after = (Bound::Excluded(std::mem::take(&mut replication.local_cursor)), Bound::Unbounded);
        let mut keys: Vec<_> = replication.local_keys.range(after).take(LOCAL_KEYS_PER_TICK).cloned().collect();
        for local in &keys {
            let mut view = self.keyspace.view(local.0, self.clock.now);
            view.expiry = Expiry::Remove;
            if view.inspect(&local.1).is_none_or(|entry| entry.deadline().is_none()) {
                replication.local_keys.remove(local);
            }
        }
        if keys.len() == LOCAL_KEYS_PER_TICK {
            replication.local_cursor = keys.pop().unwrap_or_default();
        }
        self.deliver(None);
        self.journal.end_unit(false);
    }
}

impl Replication {
    pub(crate) fn note_local_key(&mut self, sessions: &Sessions, actor: Option<Slot>, db: usize, key: &[u8]) {
        if actor.is_some_and(|slot| !sessions[slot].is(State::MASTER)) {
            self.local_keys.insert((db, key.to_vec()));
        }
    }

    pub(crate) fn local_key_count(&self) -> usize {
        self.local_keys.len()
    }
}
