//! Being a member of a shard: a role that only an authority, or a switchover, can change.
//!
//! `docs/failover-design.md` has the rules. Each change of epoch or promise is on disk before it takes effect.

mod beat;
mod commands;
mod elect;
mod fed;
pub mod identity;
mod roles;
mod switch;

pub use commands::rows;
use redoubt_base::Millis;
use redoubt_replication::{Epoch, Lease, LinkState, Record, Role, Status, split_name};
use redoubt_resp::Frame;

use self::{beat::Beat, elect::Running, switch::Switch};
use crate::{
    clock::Clock,
    journal::Journal,
    links::{LinkId, Owner, Target, outcome},
    pause::Holds,
    persistence::Hollow,
    prelude::*,
    pubsub::Reach,
    replication::Replication,
    subscriptions::Kind,
    views::{Delegate, Roles, Shard, Witness},
};

/// How long writes wait for a lease or an election before they are refused, in milliseconds.
const GRACE_MILLIS: Millis = 1000;
pub(crate) const CHANNEL: &[u8] = b"__redoubt__:member";

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Writes {
    #[default]
    Allowed,
    /// Until this time on the steady clock.
    Held(Millis),
    Refused,
}

#[derive(Default)]
pub struct Member {
    pub is_managed: bool,
    pub name: String,
    pub record: Record,
    pub is_warm: bool,
    /// The last epoch that this process was master of, and the offset at which that began.
    led: Option<(Epoch, u64)>,
    /// When that was, on the steady clock.
    led_since: Millis,
    /// Its clients may have come to it as the master.
    has_masters_clients: bool,
    lease: Lease,
    /// The end of the lease on the steady clock, and how far the stream had come when it was last in force.
    lease_until: Millis,
    leased_offset: u64,
    writes: Writes,
    beat: Beat,
    parted: Option<fed::Parted>,
    election: Option<Running>,
    switch: Option<Switch>,
    announced: Option<(Role, Epoch, bool, bool)>,
}

impl Member {
    pub fn write_refusal(&self) -> Option<Error> {
        (self.writes == Writes::Refused).then_some(Error::fixed(
            "READONLY You can't write against a member that its failover authority has not confirmed as the master.",
        ))
    }

    pub fn stale_refusal(&self) -> Option<Error> {
        (self.is_managed && !self.is_warm)
            .then_some(Error::fixed("MASTERDOWN This member has not been in sync with its shard since it started."))
    }

    pub fn refuse_if_managed(&self, what: &str) -> Result {
        if !self.is_managed {
            return Ok(());
        }
        Err(Error::new(format!("ERR {what} is not allowed while failover-managed is on; use FAILOVER to swap roles")))
    }

    /// Has those who watch it told to look again.
    pub fn announce_again(&mut self) {
        self.announced = None;
    }

    pub fn has_news(&self) -> bool {
        self.is_managed && self.announced.is_none()
    }

    pub fn is_switching(&self) -> bool {
        self.switch.is_some()
    }

    pub(crate) fn leads(&self, replication: &Replication, epoch: Epoch) -> bool {
        self.is_managed && replication.is_master() && self.record.epoch == epoch
    }

    /// Whether it is a master with a replica that is alive, even if that is not in sync at this moment.
    pub(crate) fn has_live_replica(&self, clock: &Clock, replication: &Replication) -> bool {
        let Member { lease, name, led_since, record, .. } = self;
        self.leads(replication, record.epoch) && lease.has_live_replica(name, *led_since, clock.steady_millis())
    }

    pub(crate) fn is_writable(&self, clock: &Clock, replication: &Replication) -> bool {
        replication.is_master() && (!self.is_managed || clock.steady_millis() < self.lease_until)
    }

    /// Whether the authority could promote that replica without asking this master.
    pub(crate) fn depends_on(&self, replica: &str) -> bool {
        self.lease.depends_on(replica)
    }

    fn link_state(&self, clock: &Clock, replication: &Replication) -> LinkState {
        match replication.upstream.as_ref().map(|upstream| upstream.link_state()) {
            Some(LinkState::Up) if self.beat.is_unanswered(clock.steady_millis()) => LinkState::Down,
            state => state.unwrap_or_default(),
        }
    }

    /// Whether it is a managed replica whose master is there, and so holds nothing that only it has.
    pub(crate) fn follows_live_master(&self, clock: &Clock, replication: &Replication) -> bool {
        self.is_managed && self.link_state(clock, replication) == LinkState::Up
    }

    /// How far the stream's writes may be acknowledged.
    #[inline]
    pub(crate) fn leased_offset(&mut self, clock: &Clock, journal: &Journal, replication: &Replication) -> u64 {
        if !self.is_managed {
            return u64::MAX;
        }
        if self.is_writable(clock, replication) {
            self.leased_offset = journal.replicas.offset();
        }
        self.leased_offset
    }

    /// On the steady clock.
    pub(crate) fn deadline(&self, replication: &Replication) -> Option<Millis> {
        let Member { writes, lease_until, beat, election, switch, is_managed, .. } = self;
        let lease = match writes {
            Writes::Allowed => Some(*lease_until).filter(|_| *is_managed && replication.is_master()),
            Writes::Held(until) => Some(*until),
            Writes::Refused => None,
        };
        let others =
            [beat.deadline(), election.as_ref().and_then(Running::deadline), switch.as_ref().map(Switch::deadline)];
        others.into_iter().flatten().chain(lease).min()
    }
}

impl Node {
    pub fn member_status(&self) -> Status {
        self.witness().status()
    }
}

impl Witness<'_> {
    fn status(&self) -> Status {
        let (member, position, now) =
            (&self.member, self.replication.position(self.journal).unwrap_or_default(), self.clock.steady_millis());
        let is_hollow = self.persistence.hollow == Some(Hollow::FilesHaveData);
        Status {
            name: member.name.clone(),
            run_id: self.run_id.clone(),
            is_managed: self.config.failover_managed,
            role: self.replication.role(),
            epoch: member.record.epoch,
            master: member.record.master.clone().unwrap_or_default(),
            promised: member.record.promised,
            is_writable: self.member.is_writable(self.clock, self.replication),
            link: self.member.link_state(self.clock, self.replication),
            is_synced: self.is_synced(),
            is_warm: member.is_warm,
            is_durable: self.persistence.is_logged(self.config) && self.config.appendonly,
            is_loading: self.persistence.loading.is_some() || is_hollow,
            is_hollow,
            is_stopping: self.stopping.is_some(),
            data_epoch: position.epoch,
            replid: position.replid,
            offset: position.offset,
            keys: self.keyspace.key_count() as u64,
            priority: if self.replication.has_half_a_transaction() { 0 } else { self.config.replica_priority },
            led: member.led.map(|(epoch, _)| epoch),
            quiet_millis: now - member.beat.renewed.unwrap_or(*self.started),
            fed: member.record.fed.iter().cloned().collect(),
        }
    }

    fn is_synced(&self) -> bool {
        let has_caught_up = self.replication.upstream.as_ref().is_some_and(|upstream| upstream.has_caught_up);
        self.replication.is_master()
            || (has_caught_up
                && self.member.link_state(self.clock, self.replication) == LinkState::Up
                && self.persistence.is_logged(self.config))
    }
}

impl Roles<'_> {
    /// Lets writes in, holds them or refuses them, as the lease says now.
    pub(crate) fn follow_lease(&mut self) {
        let (now, is_replica) = (self.clock.steady_millis(), self.replication.role() == Role::Replica);
        let writes = match self.member.writes {
            _ if is_replica || self.member.is_writable(self.clock, self.replication) => Writes::Allowed,
            Writes::Allowed if self.member.is_warm => Writes::Held(now + GRACE_MILLIS),
            Writes::Held(until) if now < until => Writes::Held(until),
            _ => Writes::Refused,
        };
        if writes == self.member.writes {
            return;
        }
        if writes == Writes::Refused && self.replication.is_master() {
            tracing::warn!(
                "Refusing writes: neither the failover authority nor all promotable replicas are heard from"
            );
        }
        self.member.writes = writes;
        self.pause.hold(self.sessions, Holds::LEASE, matches!(writes, Writes::Held(_)));
        self.refresh_role();
    }

    fn renew_lease(&mut self, change: impl FnOnce(&mut Lease, Millis)) {
        change(&mut self.member.lease, self.clock.steady_millis());
        self.member.lease_until = self.member.lease.until(&self.member.name);
        self.follow_lease();
    }
}

impl Delegate<'_> {
    #[inline]
    pub(crate) fn tend_member(&mut self, host: &mut dyn Host) {
        if !self.member.is_managed {
            return;
        }
        self.tend_beat(host);
        self.tend_election(host);
        self.tend_switch(host);
        self.roles().follow_lease();
        let state = (
            self.replication.role(),
            self.member.record.epoch,
            self.witness().is_synced(),
            self.member.is_writable(self.clock, self.replication),
        );
        if self.member.announced.replace(state) != Some(state) {
            let message = format!("{} {}", state.0.name(), state.1);
            self.pubsub.publish(self.sessions, Reach::ClientsOnly, Kind::Channel, CHANNEL, message.as_bytes());
        }
    }
}

impl Shard<'_> {
    fn dial_member(&mut self, owner: Owner, name: &str) -> LinkId {
        let ((host, port), login) = (split_name(name).unwrap_or((name, 0)), self.config.member_login());
        self.links.open(owner, Target { host: host.into(), port, login })
    }
}

fn status_of(reply: Frame) -> Result<Status, String> {
    let reply = outcome(reply)?;
    let words: Vec<_> = reply.items().iter().filter_map(Frame::text).collect();
    Status::parse(&words).ok_or_else(|| "the reply is not a member's status".into())
}
