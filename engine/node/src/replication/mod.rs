//! Being a master or a replica, as Redis is: the role, the stream's history, and what follows from them.
//!
//! `feed` is the master's side of a link and `upstream` the replica's. What makes failover safe is in `member`.

mod acks;
mod apply;
mod commands;
mod failover;
mod feed;
mod intake;
mod psync;
mod report;
mod stop;
mod upstream;

use redoubt_keyspace::Keyspace;
use std::collections::BTreeSet;

pub use commands::rows;
pub use feed::Feed;
pub use psync::Offer;
use redoubt_base::Millis;
use redoubt_commands::table::Flags;
use redoubt_replication::{Backlog, History, Position, ReplId, Role};
pub use report::info;
pub use stop::FailedCommand;

use self::{acks::AckWaits, failover::Failover, stop::Stop, upstream::Upstream};
use crate::{journal::Journal, prelude::*, views::Roles};

pub const READ_ONLY: Error = Error::fixed("READONLY You can't write against a read only replica.");
pub const MASTER_DOWN: Error =
    Error::fixed("MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.");
const NO_REPLICAS: Error = Error::fixed("NOREPLICAS Not enough good replicas to write.");

#[derive(Default)]
pub struct Replication {
    pub history: History,
    /// Present from when there is first a replica or a master. Offsets mean nothing without it.
    pub backlog: Option<Backlog>,
    pub feeds: Vec<Feed>,
    pub upstream: Option<Upstream>,
    pub is_fenced: bool,
    failover: Option<Failover>,
    ack_waits: AckWaits,
    /// Replicas are to be asked for their offsets at the end of the turn.
    pub wants_acks: bool,
    /// On the steady clock.
    last_ping: Millis,
    last_feed: Millis,
    /// The keys that clients have written on a replica, which no master will expire.
    local_keys: BTreeSet<(usize, Vec<u8>)>,
    local_cursor: (usize, Vec<u8>),
    pub tracks_local_keys: bool,
    /// What the role refuses now: writes, and commands that are not flagged as fit for stale data.
    pub write_refusal: Option<Error>,
    pub stale_refusal: Option<Error>,
    /// It is not for this server to expire or evict keys.
    pub is_passive: bool,
    /// It has been in sync since it last needed a full sync.
    has_synced: bool,
    /// Present from a write that could not be applied until the next full sync, or a promotion.
    pub stop: Option<Stop>,
}

impl Replication {
    #[inline]
    pub fn role(&self) -> Role {
        match (&self.upstream, self.is_fenced) {
            (Some(_), _) => Role::Replica,
            (None, true) => Role::Fenced,
            (None, false) => Role::Master,
        }
    }

    #[inline]
    pub fn is_master(&self) -> bool {
        self.role() == Role::Master
    }

    /// Has any replicas asked for their offsets at the end of the turn.
    pub fn ask_for_acks(&mut self) {
        self.wants_acks |= !self.feeds.is_empty();
    }

    /// Whether a master's data is being loaded in place of data that has been dropped.
    #[inline]
    pub fn is_loading(&self) -> bool {
        self.upstream.as_ref().is_some_and(Upstream::has_dropped_data)
    }

    #[inline]
    pub fn refusal(&self, flags: Flags) -> Option<&Error> {
        self.write_refusal.as_ref().filter(|_| flags.contains(WRITE))
    }

    /// How far along the stream the data is, if it follows one.
    pub(crate) fn position(&self, journal: &Journal) -> Option<Position> {
        let (History { replid, epoch, .. }, track) = (self.history.clone(), &journal.replicas);
        self.backlog.as_ref().map(|_| Position { epoch, replid, offset: track.offset(), db: track.db })
    }

    /// Takes up the stream at `position`, with none of what came before.
    pub(crate) fn set_position(&mut self, journal: &mut Journal, keyspace: &Keyspace, position: Position) {
        self.history = History { replid: position.replid, earlier: None, epoch: position.epoch };
        self.backlog = Some(Backlog::starting_at(position.offset));
        journal.replicas.rewind(position.offset);
        journal.replicas.db = if position.db < keyspace.databases() { position.db } else { 0 };
    }

    /// The data has changed in a way that the stream does not show, so no other copy can go on from it.
    pub(crate) fn forget_lineage(&mut self, keyspace: &mut Keyspace, sessions: &mut Sessions, host: &mut dyn Host) {
        self.drop_feeds(keyspace, sessions, host);
        (self.history.replid, self.history.earlier) = (random_replid(host), None);
    }

    /// When there is next something to do that nothing will wake the loop for, on the steady clock.
    pub(crate) fn deadline(&self, journal: &Journal, sessions: &Sessions) -> Option<Millis> {
        let Replication { upstream, failover, feeds, .. } = self;
        let end = journal.replicas.offset();
        let feeds = feeds.iter().filter_map(|feed| feed.deadline(sessions, end));
        feeds
            .chain(upstream.as_ref().and_then(Upstream::deadline))
            .chain(failover.as_ref().and_then(Failover::deadline))
            .min()
    }
}

pub fn random_replid(host: &mut dyn Host) -> ReplId {
    let mut bytes = [0; 40];
    host.random(&mut bytes);
    ReplId::from_random(bytes)
}

impl Node {
    /// Whether it has its data, and should be sent clients.
    pub fn is_ready(&self) -> bool {
        if let Some(watcher) = &self.sentinel {
            return watcher.machine.is_ready();
        }
        if self.config.cluster_enabled && !self.cluster.state.is_ready() {
            return false;
        }
        self.persistence.loading.is_none() && (self.replication.is_master() || self.replication.has_synced)
    }

    /// Takes the role that the settings give, once the data has been loaded with what it `stored` of its position.
    pub(crate) fn start_replication(&mut self, host: &mut dyn Host, stored: Option<Position>) -> Result<(), String> {
        match stored {
            Some(position) => self.replication.set_position(&mut self.journal, &self.keyspace, position),
            None => self.replication.history.replid = random_replid(host),
        }
        self.replication.last_feed = self.clock.steady_millis();
        if self.delegate().start_member(host)? {
            return Ok(());
        }
        match self.config.replicaof.clone().or(self.cluster.upstream()) {
            Some((name, port)) => self.roles().become_replica(host, name, port),
            None if stored.is_some() => self.roles().become_master(host),
            None => self.roles().refresh_role(),
        }
        Ok(())
    }

    /// Does the turn's work on both kinds of link.
    #[inline]
    pub(crate) fn replicate(&mut self, host: &mut dyn Host) {
        if self.replication.upstream.is_some() {
            self.tend_upstream(host);
        }
        if self.replication.failover.is_some() {
            self.roles().tend_failover(host);
        }
        if self.replication.backlog.is_some() {
            self.feeder().feed_replicas(host);
        }
        if !self.replication.ack_waits.is_empty() {
            self.waits().answer_ack_waits();
        }
    }

    /// Does the work that needs only the cron's precision.
    pub(crate) fn tick_replication(&mut self, host: &mut dyn Host) {
        if self.replication.backlog.is_some() {
            self.feeder().tick_feeds(host);
            self.registrar().prune_fed(host);
            self.roles().refresh_role();
        }
        self.expire_local_keys();
    }
}

impl Roles<'_> {
    /// Goes on from its data under a new id, so that those who followed the old one that far can follow it.
    pub(crate) fn become_master(&mut self, host: &mut dyn Host) {
        self.replication.end_upstream(self.journal, self.links, self.sessions, host);
        self.replication.drop_feeds(self.keyspace, self.sessions, host);
        let (replication, offset) = (&mut self.replication, self.journal.replicas.offset());
        replication.history.branch(random_replid(host), offset);
        replication.history.earlier.take_if(|(replid, _)| *replid == ReplId::NONE || replication.backlog.is_none());
        (replication.is_fenced, replication.has_synced, replication.last_feed) =
            (false, true, self.clock.steady_millis());
        replication.local_keys.clear();
        if let Some(stop) = replication.stop.take() {
            tracing::warn!("Promoted without the writes since it stopped: {}", stop.reason);
        }
        self.journal.replicas.restart(replication.backlog.is_some());
        self.persistence.hollow = None;
        self.refresh_role();
    }

    /// Its own replicas stay, since they may have no need of a full sync.
    pub(crate) fn become_replica(&mut self, host: &mut dyn Host, name: String, port: u16) {
        tracing::info!("Connecting to MASTER {name}:{port}");
        self.stop_writing(host);
        self.replication.upstream = Some(Upstream::new(name, port));
        self.replication.is_fenced = false;
        self.sessions.forget_stream_offsets();
        for slot in self.sessions.slots() {
            let is_redirected =
                |wait: &crate::blocking::Wait| self.config.cluster_enabled && wait.first_key().is_some();
            if self.sessions[slot].wait.as_ref().is_some_and(|wait| !wait.is_administrative() && !is_redirected(wait)) {
                let cause =
                    "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)";
                self.waits().end_wait(slot, Some(Error::fixed(cause)));
                self.sessions[slot].state.insert(State::CLOSE_AFTER_REPLY);
            }
        }
        self.refresh_role();
    }

    pub(crate) fn become_fenced(&mut self, host: &mut dyn Host) {
        self.stop_writing(host);
        self.replication.drop_feeds(self.keyspace, self.sessions, host);
        self.replication.is_fenced = true;
        self.refresh_role();
    }

    /// From here on the stream grows only by what a master sends.
    fn stop_writing(&mut self, host: &mut dyn Host) {
        self.clients().send_proxies_away();
        self.replication.end_upstream(self.journal, self.links, self.sessions, host);
        self.journal.replicas.drop_open_unit();
        self.journal.replicas.restart(false);
    }

    /// Works out what the role allows. Call it after any change of role, link, lease, replicas or settings.
    pub(crate) fn refresh_role(&mut self) {
        let (config, role) = (&self.config, self.replication.role());
        let is_cut_off = self.replication.upstream.as_ref().is_some_and(|upstream| !upstream.is_streaming());
        let lacks_replicas = config.min_replicas_to_write > 0
            && config.min_replicas_max_lag > 0
            && self.replication.good_replicas(self.clock, self.config) < config.min_replicas_to_write;
        self.replication.write_refusal = match role {
            Role::Replica => config.replica_read_only.then_some(READ_ONLY),
            Role::Master if config.awaiting_data => Some(crate::bootstrap::IMPORTING),
            Role::Master if lacks_replicas => Some(NO_REPLICAS),
            Role::Master | Role::Fenced => self.member.write_refusal(),
        };
        let link_refusal = (is_cut_off && !config.replica_serve_stale_data).then_some(MASTER_DOWN);
        self.replication.stale_refusal =
            self.replication.stop_refusal(config).or(link_refusal).or(self.member.stale_refusal());
        self.replication.is_passive =
            role != Role::Master || self.member.write_refusal().is_some() || config.awaiting_data;
        self.pubsub.is_on_replica = role != Role::Master;
        self.replication.tracks_local_keys = role == Role::Replica && !config.replica_read_only;
        self.audience().refresh_listeners();
    }

    /// A client is leaving.
    pub(crate) fn release_link(&mut self, slot: Slot) {
        let session = &mut self.sessions[slot];
        if session.is(State::LINK) {
            self.links.released(session);
        } else if session.is(State::MASTER) {
            let cause = session.failure.take();
            self.lose_master(slot, cause.as_deref().unwrap_or("the connection was closed"));
        } else if let Some(feed) = self.replication.feeds.iter_mut().find(|feed| feed.slot == Some(slot)) {
            tracing::info!("Connection with replica {} lost", feed.name());
            feed.slot = None;
            self.refresh_role();
        }
    }
}
