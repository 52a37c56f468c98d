//! Cluster mode: joining the cluster's state machine to the links, the role, the keys and the clients.
//!
//! `docs/cluster-design.md` has the rules.

mod admin;
mod bus;
mod census;
mod commands;
mod export;
mod heirs;
mod import;
mod leftovers;
mod migrations;
mod outbox;
mod report;
mod routing;
mod status;

use std::{collections::BTreeMap, io, net::IpAddr};

pub use commands::rows;
use redoubt_base::Millis;
use redoubt_cluster::{Cluster, Id, Role, Saving};
use redoubt_replication::Epoch;
pub use routing::{CROSS_SLOT, ScriptKeys, is_redirection, keys_of};

use self::{census::Census, leftovers::Leftovers, migrations::Migrations};
use crate::{
    clock::Clock, config::Config, links::LinkId, member::Member, pause::Holds, persistence::about, prelude::*,
};

/// The least time between two saves that can wait, in milliseconds.
const SAVE_MILLIS: Millis = 200;

pub struct Clustering {
    /// The handovers that this replica has heard of from its master, and in which epoch.
    unconfirmed: Option<(Epoch, redoubt_cluster::Claims)>,
    pub state: Cluster,
    pub migrations: Migrations,
    links: BTreeMap<Id, LinkId>,
    peers: BTreeMap<LinkId, Id>,
    /// The address that it listens on, or failing that has been reached at.
    found_ip: Option<IpAddr>,
    /// What its card was last told of the member: role, epoch, promise, and whether it is busy or switching.
    standing: Option<(redoubt_replication::Role, Epoch, u64, bool, bool)>,
    /// Whether its card was last told that replication has stopped at a write.
    is_replica_stopped: bool,
    /// The master that replication was last pointed at, if it is not managed.
    followed: Option<(String, u16)>,
    /// The state's revision when the keys, and when the clients, were last brought in line with it.
    applied: u64,
    redirected: u64,
    next_save: Millis,
    leftovers: Leftovers,
    censuses: Vec<Census>,
    announced: (u64, u64, bool, Vec<String>),
}

impl Clustering {
    pub fn new(config: &Config, host: &mut dyn Host, now: Millis) -> Self {
        let mut seed = [0; 8];
        host.random(&mut seed);
        let version = host.wall_clock().max(0) as u64 / 1000;
        Self {
            state: Cluster::new(config.cluster_settings(), u64::from_le_bytes(seed), version, now),
            migrations: Migrations::default(),
            links: BTreeMap::new(),
            peers: BTreeMap::new(),
            found_ip: config.only_address(),
            standing: None,
            is_replica_stopped: false,
            followed: None,
            applied: 0,
            redirected: 0,
            next_save: 0,
            leftovers: Leftovers::default(),
            censuses: Vec::new(),
            unconfirmed: None,
            announced: Default::default(),
        }
    }

    /// Whom to replicate, in a cluster that is not managed.
    pub fn upstream(&self) -> Option<(String, u16)> {
        let master = self.state.card(self.state.me().master.filter(|_| !self.state.is_managed())?)?;
        Some((master.ip.clone(), master.port))
    }

    /// Comes before the data is loaded, so that the others hear from the node meanwhile.
    pub(crate) fn start(&mut self, clock: &mut Clock, config: &Config, host: &mut dyn Host) -> Result<(), String> {
        if !config.cluster_enabled {
            return Ok(());
        }
        let path = config.data_path(&config.cluster_config_file);
        match host.read_file(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            text => self.state.restore(&text.map_err(about(&path))?).map_err(about(&path))?,
        }
        self.followed = self.upstream();
        self.configure(config);
        tracing::info!("Cluster mode: this node is {}", self.state.me().id);
        self.save(clock, config, host).map_err(|error| error.to_string().replacen("ERR ", "", 1))
    }

    pub(crate) fn configure(&mut self, config: &Config) {
        if !config.cluster_enabled {
            return;
        }
        let Self { state, found_ip, is_replica_stopped, .. } = self;
        state.configure(config.cluster_settings());
        state.edit_card(|me| {
            me.ip = config.cluster_announce_ip.clone();
            if let Some(found) = found_ip.filter(|_| me.ip.is_empty()) {
                me.ip = found.to_string();
            }
            me.port = config.announced_cluster_port();
            me.hostname.clone_from(&config.cluster_announce_hostname);
            me.nodename.clone_from(&config.cluster_announce_human_nodename);
            me.is_never_promoted = config.cluster_replica_no_failover || *is_replica_stopped;
        });
    }

    fn save(&mut self, clock: &mut Clock, config: &Config, host: &mut dyn Host) -> Result {
        let path = config.data_path(&config.cluster_config_file);
        let outcome = host.replace_file(&path, self.state.to_file().as_bytes());
        clock.read(host);
        self.next_save = clock.steady_millis() + SAVE_MILLIS * if outcome.is_ok() { 1 } else { 5 };
        self.state.saving = if outcome.is_ok() { Saving::Done } else { Saving::Soon };
        outcome.map_err(|error| {
            tracing::warn!("Cannot write {}: {error}", path.display());
            Error::new(format!("ERR cannot write {}: {error}", path.display()))
        })
    }

    /// On the steady clock.
    pub(crate) fn deadline(&self, config: &Config, member: &Member) -> Option<Millis> {
        let Clustering { state, migrations, leftovers, censuses, .. } = self;
        if !config.cluster_enabled {
            return None;
        }
        let is_working = leftovers.is_sweeping || !censuses.is_empty() || member.has_news();
        Some(if is_working {
            0
        } else {
            migrations.deadline().map_or(state.deadline(), |due| due.min(state.deadline()))
        })
    }
}

impl Node {
    /// Tells the state machine the time, and what has become of the server.
    fn brief_cluster(&mut self) {
        if self.cluster.is_replica_stopped != self.replication.stop.is_some() {
            self.cluster.is_replica_stopped = self.replication.stop.is_some();
            self.cluster.configure(&self.config);
        }
        let (now, is_writable, is_occupied) =
            (self.clock.steady_millis(), self.member.is_writable(&self.clock, &self.replication), self.is_occupied());
        let (is_busy, record) = (self.persistence.loading.is_some() || self.stopping.is_some(), &self.member.record);
        let standing = (self.replication.role(), record.epoch, record.promised, is_busy, self.member.is_switching());
        let state = &mut self.cluster.state;
        state.set_time(now);
        (state.facts.offset, state.facts.is_writable) = (self.journal.replicas.offset(), is_writable);
        state.facts.is_occupied = is_occupied;
        if self.replication.upstream.as_ref().is_some_and(|upstream| upstream.is_streaming()) {
            state.facts.last_streamed = Some(now);
        }
        if self.cluster.standing.replace(standing) == Some(standing) {
            return;
        }
        state.edit_card(|me| {
            me.is_busy = is_busy;
            if self.config.failover_managed {
                let (role, Epoch { term, turn }, promised, _, is_switching) = standing;
                me.role = match role {
                    redoubt_replication::Role::Master => Role::Master,
                    redoubt_replication::Role::Replica => Role::Replica,
                    redoubt_replication::Role::Fenced => Role::Fenced,
                };
                (me.epoch, me.promised, me.is_switching) =
                    (redoubt_cluster::Epoch { term, turn }, promised, is_switching);
                me.master = record.master.as_deref().map(Id::of_member);
            }
        });
    }

    /// Brings the file, the role and the keys in line with the state. It fails if the file is still behind.
    fn obey_cluster(&mut self, host: &mut dyn Host) -> Result {
        let is_due = match self.cluster.state.saving {
            Saving::Done => false,
            Saving::Soon => self.clock.steady_millis() >= self.cluster.next_save,
            Saving::Now => true,
        };
        let saved = if is_due { self.cluster.save(&mut self.clock, &self.config, host) } else { Ok(()) };
        if self.is_occupied() {
            return saved;
        }
        if std::mem::replace(&mut self.cluster.applied, self.cluster.state.revision()) != self.cluster.applied {
            self.take_cluster_role(host);
            self.cluster.survey_leftovers(&mut self.keyspace, &self.replication);
        }
        self.pause.hold(&mut self.sessions, Holds::YIELD, self.cluster.state.holds_writes());
        saved
    }

    fn take_cluster_role(&mut self, host: &mut dyn Host) {
        let upstream = self.cluster.upstream();
        if upstream != self.cluster.followed {
            self.cluster.followed.clone_from(&upstream);
            match upstream {
                Some((ip, port)) => self.roles().become_replica(host, ip, port),
                None => self.roles().become_master(host),
            }
        }
    }

    #[inline]
    pub(crate) fn tend_cluster(&mut self, host: &mut dyn Host) {
        if self.config.cluster_enabled && !self.stopped {
            self.step_cluster(host);
        }
    }

    fn step_cluster(&mut self, host: &mut dyn Host) {
        self.brief_cluster();
        self.bus().receive_bus();
        self.tend_imports();
        self.tend_exports(host);
        self.cluster.state.advance();
        // The failure is logged, and the save tried again.
        let _ = self.obey_cluster(host);
        self.act_for_cluster(host);
        if self.cluster.redirected != self.cluster.state.revision() && !self.pause.has(Holds::HANDOVER) {
            self.cluster.redirected = self.cluster.state.revision();
            self.follow_slots_for_proxies();
            self.redirect_waiters();
            self.cluster.end_foreign_subscriptions(&mut self.pubsub, &mut self.sessions);
        }
        self.sweep_leftovers(host);
        self.tend_censuses();
        let Clustering { state, migrations, leftovers, announced, .. } = &mut self.cluster;
        let news = (state.slots_revision(), migrations.ended, leftovers.is_empty());
        if (announced.0, announced.1, announced.2) != news || announced.3 != state.waiting() {
            *announced = (news.0, news.1, news.2, state.waiting().to_vec());
            self.member.announce_again();
        }
    }
}
