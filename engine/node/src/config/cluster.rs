//! The settings of cluster mode, in the form that its state machine takes.

use std::net::IpAddr;

use redoubt_base::Millis;
use redoubt_cluster::{Card, Settings};

use super::{
    Config,
    codec::{Codec, OneOf, Parsed},
    host_name,
};
use crate::links::Login;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Endpoint {
    #[default]
    Ip,
    Hostname,
    Unknown,
}

pub const ENDPOINTS: OneOf<Endpoint> =
    OneOf(&[("ip", Endpoint::Ip), ("hostname", Endpoint::Hostname), ("unknown-endpoint", Endpoint::Unknown)]);

/// A name that a node tells its cluster: letters, digits and the punctuation that Redis allows in it.
pub struct NodeName(pub &'static str);

impl Codec<String> for NodeName {
    fn parse(&self, text: &[u8], _: &String) -> Parsed<String> {
        if text.iter().all(|byte| byte.is_ascii_alphanumeric() || self.0.as_bytes().contains(byte)) {
            host_name(text)
        } else {
            Err(format!("it may have only letters, digits and these: {}", self.0))
        }
    }

    fn show(&self, value: &String) -> Vec<u8> {
        value.clone().into()
    }
}

impl Config {
    /// Nodes that share a `requirepass` need nothing more.
    pub(crate) fn cluster_login(&self) -> Login {
        match self.member_login() {
            Login::None if !self.requirepass.is_empty() => {
                Login::Auth { user: Vec::new(), password: self.requirepass.clone() }
            }
            login => login,
        }
    }

    /// Where clients are told to find a node.
    pub(crate) fn endpoint<'a>(&self, card: &'a Card) -> Option<&'a str> {
        match self.cluster_preferred_endpoint_type {
            Endpoint::Ip => Some(&card.ip),
            Endpoint::Hostname => Some(if card.hostname.is_empty() { "?" } else { &card.hostname }),
            Endpoint::Unknown => None,
        }
    }

    pub(crate) fn cluster_settings(&self) -> Settings {
        let (timeout, factor) = (self.cluster_node_timeout, self.cluster_replica_validity_factor);
        // The first timeout passes before the master is known to have failed.
        let data_age = Millis::from(self.repl_ping_replica_period) * 1000 + timeout * (factor + 1);
        Settings {
            name: self.failover_managed.then(|| format!("{}:{}", self.replica_announce_ip, self.announced_port())),
            timeout,
            requires_full_coverage: self.cluster_require_full_coverage,
            allows_reads_when_down: self.cluster_allow_reads_when_down,
            allows_channels_when_down: self.cluster_allow_pubsubshard_when_down,
            migration_barrier: self.cluster_allow_replica_migration.then_some(self.cluster_migration_barrier),
            max_data_age: (factor > 0).then_some(data_age),
            max_link_bytes: self.cluster_link_sendbuf_limit,
        }
    }

    /// The address that it listens on, if that is just one.
    pub(crate) fn only_address(&self) -> Option<IpAddr> {
        let [only] = self.bind.as_slice() else { return None };
        only.trim_start_matches('-').parse().ok().filter(|address: &IpAddr| !address.is_unspecified())
    }
}
