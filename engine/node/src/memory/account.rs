//! Who owns each byte of the heap. Every owner but the data counts its own, and the data is what remains.

use crate::prelude::*;

/// About what a connection takes beside what its session counts: its addresses, and its places in tables.
const CONNECTION_BYTES: usize = 512;

/// In bytes.
#[derive(Clone, Copy)]
pub struct Account {
    /// The keys, the replication backlog and the server's own tables. It is `used_memory`, and what `maxmemory` bounds.
    pub data: usize,
    /// The part of that which is the backlog.
    backlog: usize,
    /// Their buffers and what they have set up, and deleted values that they have yet to be sent.
    pub clients: usize,
    pub scripts: usize,
    /// Entries that wait to be written, and old values and flushed databases that only a snapshot still needs.
    pub snapshots: usize,
    /// Evicted values that a worker has yet to free.
    pub frees: usize,
    /// Writes on their way to the AOF, to replicas, or to the target of a move of slots, and the snapshots' encoders.
    pub logs: usize,
    /// A worker has values to free whose size is not known, and which count as data until it has.
    pub is_freeing_data: bool,
    /// A snapshot, reply or log may share values with the keyspace.
    has_sharers: bool,
}

impl Account {
    /// What a restart would load.
    pub fn stored(&self) -> usize {
        self.data.saturating_sub(self.backlog)
    }

    pub fn beside_data(&self) -> usize {
        self.clients + self.scripts + self.snapshots + self.frees + self.logs
    }

    /// No worker frees anything and no value is shared, so removing a key changes only the data's count.
    pub fn is_steady(&self) -> bool {
        self.frees == 0 && !self.has_sharers
    }
}

impl Node {
    pub(crate) fn account(&mut self, host: &dyn Host) -> Account {
        // Workers free meanwhile. What they free before the heap is read makes the data look smaller, never larger.
        let frees = self.memory.frees.pending_bytes();
        let is_freeing_data = self.memory.frees.has_unmeasured() || !self.keyspace.garbage.is_empty();
        let queued: usize = self.dumps().map(|dump| dump.copied_bytes(&self.keyspace)).sum();
        let of_replication = self.replication.held_bytes(&self.config, &self.sessions);
        let logs = self.journal.allocated_bytes()
            + self.log.allocated_bytes()
            + self.persistence.unwritten_bytes()
            + of_replication.for_replicas
            + self.dumps().map(|dump| dump.encoder_bytes()).sum::<usize>()
            + self.cluster.migrations.queued_bytes();

        // A remnant does not say who reads it, so those who may be reading one are taken to be.
        let remnants = redoubt_values::remnant_bytes();
        let of_clients = remnants.min(self.sessions.held.borrowed_bytes);
        let of_logs = match self.keyspace.has_readers() {
            true => (remnants - of_clients).min(self.replication.borrowed_bytes()),
            false => remnants - of_clients,
        };
        let connections = self.sessions.len() * CONNECTION_BYTES + host.connection_bytes();
        let mut account = Account {
            data: 0,
            backlog: of_replication.backlog,
            clients: self.sessions.held.own_bytes + connections + self.tracking.allocated_bytes() + of_clients,
            scripts: self.scripting.held_bytes(),
            snapshots: queued + self.keyspace.flushed_bytes() + remnants - of_clients - of_logs,
            frees,
            logs: logs + of_logs,
            is_freeing_data,
            has_sharers: self.keyspace.has_readers()
                || remnants + self.sessions.held.borrowed_bytes + self.replication.borrowed_bytes() > 0,
        };
        account.data = self.data_beside(host, &account);
        self.memory.data_bytes = account.data;
        self.memory.peak_bytes = self.memory.peak_bytes.max(account.data);
        self.persistence.aof.note_data(account.stored());
        account
    }

    /// The data's bytes now, if the other owners still have what `account` says. Free cells in its pages are slack.
    #[inline]
    pub(super) fn data_beside(&self, host: &dyn Host, account: &Account) -> usize {
        host.allocated_bytes().saturating_sub(self.keyspace.spare_bytes() + account.beside_data())
    }

    /// The saves, rewrites and full syncs that are running.
    pub(crate) fn dumps(&self) -> impl Iterator<Item = &crate::persistence::Dump> {
        self.persistence.dumps().chain(self.replication.feeds.iter().filter_map(|feed| feed.dump()))
    }
}
