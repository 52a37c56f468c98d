//! Stopping at a write of the master's that cannot be applied here.
//!
//! Going on would make a copy that is wrong and looks healthy. So the replica ends its link, acknowledges and relays
//! nothing from that write on, and gives up its place in the stream: only a full sync makes it a copy again.

use redoubt_base::Millis;
use redoubt_replication::ReplId;

use super::Replication;
use crate::{
    config::{Config, PropagationErrors},
    prelude::*,
    table::replayed::{changes_no_data, is_data_error, shown_error, shown_name},
};

pub struct Stop {
    pub reason: String,
    /// The data in memory has a part of a transaction. The files have none of it.
    pub is_mid_transaction: bool,
}

/// A command of the master's that got an error here.
pub struct FailedCommand<'a> {
    pub command: Option<&'static Command>,
    pub name: &'a [u8],
    pub error: &'a [u8],
    /// Earlier commands of its transaction have changed the data.
    pub is_mid_transaction: bool,
}

impl FailedCommand<'_> {
    fn stops_replica(&self, config: &Config) -> bool {
        let may_evict = config.maxmemory.bytes > 0 && !config.replica_ignore_maxmemory;
        let may_differ = !config.replica_read_only || may_evict;
        let is_harmless = self.command.is_some_and(changes_no_data) || (may_differ && is_data_error(self.error));
        config.propagation_error_behavior != PropagationErrors::Ignore && !is_harmless
    }
}

impl Replication {
    pub(crate) fn has_half_a_transaction(&self) -> bool {
        self.stop.as_ref().is_some_and(|stop| stop.is_mid_transaction)
    }

    /// A member serves only what is close behind its master, and nobody serves half a transaction.
    pub(super) fn stop_refusal(&self, config: &Config) -> Option<Error> {
        let stop = self.stop.as_ref().filter(|stop| stop.is_mid_transaction || config.failover_managed)?;
        Some(Error::new(format!("MASTERDOWN This replica has stopped: {}", stop.reason)))
    }
}

impl Node {
    /// Why it has stopped replicating, if it has.
    pub fn replication_stop_reason(&self) -> Option<&str> {
        self.replication.stop.as_ref().map(|stop| stop.reason.as_str())
    }

    /// Stops replicating, unless the failure is one to pass over. Says whether it has stopped.
    #[cold]
    pub(crate) fn handle_failed_command(&mut self, host: &mut dyn Host, failed: &FailedCommand) -> bool {
        let name = shown_name(failed.name);
        let error = shown_error(failed.error.strip_prefix(b"ERR ").unwrap_or(failed.error));
        self.stats.failed_stream_commands += 1;
        let count = self.stats.failed_stream_commands;
        if !failed.stops_replica(&self.config) {
            if count.is_power_of_two() {
                tracing::warn!("Skipping the master's command {name}, which failed here: {error} ({count} so far)");
            }
            return false;
        }
        let offset = self.journal.replicas.offset();
        let reason = format!("cannot apply the master's command {name} after offset {offset}: {error}");
        self.stop_replicating(host, Stop { reason, is_mid_transaction: failed.is_mid_transaction });
        true
    }

    fn stop_replicating(&mut self, host: &mut dyn Host, stop: Stop) {
        let reason = stop.reason.clone();
        self.replication.history.replid = ReplId::NONE;
        self.replication.history.earlier = None;
        self.replication.has_synced = false;
        self.member.is_warm = false;
        self.replication.drop_feeds(&mut self.keyspace, &mut self.sessions, host);
        self.journal.replicas.drop_open_unit();
        if stop.is_mid_transaction {
            self.journal.aof.drop_open_unit();
            self.scribe().leave_files(host);
        }
        self.replication.stop = Some(stop);
        self.roles().break_link(host, &reason);
        // These two refuse REPLICAOF, and their masters run Redoubt, whose snapshots always load.
        if self.config.failover_managed || self.config.cluster_enabled {
            let seconds = self.replication.delay_next_sync(&self.clock) / 1000;
            tracing::warn!("Replication has stopped, and starts again with a full sync in {seconds} seconds");
        } else if let Some(upstream) = &mut self.replication.upstream {
            upstream.retry_at = Millis::MAX;
            tracing::warn!("Replication has stopped. REPLICAOF or a restart starts it again, with a full sync");
        }
    }
}
