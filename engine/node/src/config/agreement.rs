//! How settings must agree with one another.

use redoubt_cluster::is_word;

use super::Config;

impl Config {
    /// Fails with the name of a setting that the others rule out, and the cause.
    pub(crate) fn check_agreement(&self) -> Result<(), (&'static str, &'static str)> {
        let of_data = [
            ("appendonly", self.appendonly),
            ("replicaof", self.replicaof.is_some()),
            ("failover-managed", self.failover_managed),
            ("cluster-enabled", self.cluster_enabled),
        ];
        if let Some((name, _)) = of_data.into_iter().find(|(_, is_on)| *is_on && self.is_sentinel) {
            return Err((name, "a sentinel holds no data"));
        }
        if !self.proxy.is_empty() {
            return Err(("proxy", "a server cannot become a proxy"));
        }
        self.check_cluster()?;
        let conflicts = [
            (
                self.replica_announce_ip.is_empty(),
                "failover-managed",
                "it needs replica-announce-ip, which is the member's name",
            ),
            (self.replicaof.is_some(), "replicaof", "with failover-managed, the failover authority chooses the master"),
            (!self.replica_read_only, "replica-read-only", "with failover-managed, a write to a replica would be lost"),
            (
                !self.replica_ignore_maxmemory,
                "replica-ignore-maxmemory",
                "with failover-managed, a replica must keep all its master's keys",
            ),
        ];
        let found = conflicts.into_iter().find(|(is_so, ..)| *is_so && self.failover_managed);
        found.map_or(Ok(()), |(_, name, cause)| Err((name, cause)))
    }

    /// Fails with the name of a setting, and the cause.
    fn check_cluster(&self) -> Result<(), (&'static str, &'static str)> {
        const NOT_A_WORD: &str = "it may have no space, comma or equals sign";
        let conflicts = [
            (self.replicaof.is_some(), "replicaof", "replicaof directive not allowed in cluster mode"),
            (self.tls_cluster != self.tls_replication, "tls-replication", "in a cluster it must be as tls-cluster is"),
            (
                self.cluster_port() == 0,
                if self.tls_cluster { "tls-port" } else { "port" },
                "the nodes of a cluster talk to each other on it",
            ),
            (!is_word(&self.cluster_announce_ip), "cluster-announce-ip", NOT_A_WORD),
        ];
        let found = conflicts.into_iter().find(|(is_so, ..)| *is_so && self.cluster_enabled);
        found.map_or(Ok(()), |(_, name, cause)| Err((name, cause)))
    }
}
