//! The changes of a member's role, and its record of them on disk.

use std::{collections::BTreeSet, io};

use redoubt_replication::{Epoch, Lease, Position, Record, Role, split_name};

use super::Writes;
use crate::{
    config::Config,
    member::Member,
    persistence::about,
    prelude::*,
    replication::Replication,
    views::{Delegate, Registrar},
};

const FILE_NAME: &str = "member.state";

pub fn stale(term: u64) -> Error {
    Error::new(format!("STALE {term} is the latest term here"))
}

impl Member {
    /// Comes before the data is loaded, so that a member is never taken for a master meanwhile.
    pub(crate) fn read_record(
        &mut self,
        config: &Config,
        replication: &mut Replication,
        host: &mut dyn Host,
    ) -> Result<(), String> {
        let path = config.data_path(FILE_NAME);
        match host.read_file(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            text => self.record = Record::parse(&text.map_err(about(&path))?).map_err(about(&path))?,
        }
        replication.is_fenced = config.failover_managed;
        Ok(())
    }
}

impl Registrar<'_> {
    pub(super) fn store(&mut self, host: &mut dyn Host, record: Record) -> Result {
        if record != self.member.record {
            let path = self.config.data_path(FILE_NAME);
            host.replace_file(&path, record.to_string().as_bytes()).map_err(|error| {
                tracing::warn!("Cannot write {}: {error}", path.display());
                Error::new(format!("ERR cannot write {}: {error}", path.display()))
            })?;
            self.member.record = record;
            self.clock.read(host);
        }
        Ok(())
    }

    fn store_epoch(&mut self, host: &mut dyn Host, epoch: Epoch, master: &str) -> Result {
        let promised = self.member.record.promised.max(epoch.term);
        self.store(host, Record { epoch, master: Some(master.into()), promised, ..Record::default() })
    }

    fn store_alone(&mut self, host: &mut dyn Host) -> Result {
        let record = &self.member.record;
        let (epoch, master) = (record.epoch.max(Epoch::of_term(record.promised)).next_turn(), self.member.name.clone());
        self.store(
            host,
            Record { epoch, master: split_name(&master).map(|_| master.clone()), is_alone: true, ..record.clone() },
        )
    }

    /// Notes that the master which it follows has gone on to a later epoch.
    pub(super) fn advance_epoch(&mut self, host: &mut dyn Host, epoch: Epoch) -> Result {
        let master = self.member.record.master.clone().unwrap_or_default();
        self.store_epoch(host, epoch, &master)
    }
}

impl Delegate<'_> {
    /// Takes up the recorded role once the data is loaded. Says whether this server is a member.
    pub(crate) fn start_member(&mut self, host: &mut dyn Host) -> Result<bool, String> {
        let record = self.member.record.clone();
        if !self.config.failover_managed {
            if record != Record::default() && !record.is_alone {
                self.registrar().store_alone(host).map_err(|error| error.to_string())?;
            }
            return Ok(false);
        }
        let stored = self.replication.position(self.journal).unwrap_or_default();
        // What it wrote alone is newer than any other copy, whatever became of its position.
        let is_unplaced = record.is_alone && self.keyspace.key_count() > 0;
        let position = if is_unplaced { Position { epoch: record.epoch, ..Position::default() } } else { stored };
        self.replication.set_position(self.journal, self.keyspace, position);
        (self.member.is_managed, self.member.writes) = (true, Writes::Refused);
        let master = record.master.as_deref().filter(|name| *name != self.member.name);
        match master.filter(|_| record.promised <= record.epoch.term).and_then(split_name) {
            Some((name, port)) => self.roles().become_replica(host, name.into(), port),
            None => {
                tracing::info!("Fenced until the failover authority has compared the copies");
                self.roles().become_fenced(host);
            }
        }
        self.roles().follow_lease();
        Ok(true)
    }

    pub(crate) fn fence(&mut self, host: &mut dyn Host, term: u64) -> Result {
        let record = self.member.record.clone();
        if term <= record.promised {
            return Err(stale(record.promised));
        }
        self.registrar().store(host, Record { promised: term, ..record })?;
        tracing::info!("Fenced for the election of term {term}");
        self.cancel_switch("an election has begun");
        self.step_aside(host);
        Ok(())
    }

    /// Records that the next turn is another's, which cannot be taken back.
    pub(super) fn yield_turn(&mut self, host: &mut dyn Host, successor: &str) -> Result {
        let epoch = self.member.record.epoch.next_turn();
        self.registrar().store_epoch(host, epoch, successor)?;
        self.step_aside(host);
        Ok(())
    }

    pub(super) fn step_aside(&mut self, host: &mut dyn Host) {
        self.member.leased_offset(self.clock, self.journal, self.replication);
        self.shard().stop_beating();
        self.roles().become_fenced(host);
        self.roles().follow_lease();
    }

    /// For the winner of an election.
    pub(crate) fn take_office(&mut self, host: &mut dyn Host, epoch: Epoch) -> Result {
        let record = &self.member.record;
        if self.replication.role() != Role::Fenced || epoch != Epoch::of_term(record.promised) || epoch <= record.epoch
        {
            return Err(stale(record.promised));
        }
        self.lead(host, epoch, Lease::default())
    }

    pub(crate) fn lead_next_turn(&mut self, host: &mut dyn Host) -> Result {
        let lease = Lease::inherited(self.member.lease.promotable().cloned(), self.member.lease.down_after());
        self.lead(host, self.member.record.epoch.next_turn(), lease)
    }

    pub(super) fn lead(&mut self, host: &mut dyn Host, epoch: Epoch, lease: Lease) -> Result {
        let (name, earlier) = (self.member.name.clone(), self.member.record.epoch);
        self.registrar().store_epoch(host, epoch, &name)?;
        self.cluster.inherit_claims(earlier);
        tracing::info!("MASTER MODE enabled, for epoch {epoch}");
        self.shard().stop_beating();
        if self.replication.backlog.is_none() {
            self.roles().start_backlog(host);
        }
        let member = &mut self.member;
        (member.is_managed, member.is_warm, member.has_masters_clients) = (true, true, true);
        (member.led, member.writes) = (Some((epoch, self.journal.replicas.offset())), Writes::Allowed);
        member.led_since = self.clock.steady_millis();
        self.replication.history.epoch = epoch;
        self.roles().become_master(host);
        self.pause.hold(self.sessions, crate::pause::Holds::LEASE, false);
        self.roles().renew_lease(|old, _| *old = lease);
        Ok(())
    }

    pub(crate) fn follow(&mut self, host: &mut dyn Host, epoch: Epoch, master: &str) -> Result {
        let record = &self.member.record;
        let (name, port) = split_name(master)
            .filter(|_| master != self.member.name)
            .ok_or(Error::fixed("ERR the master must be another member, as host:port"))?;
        let is_same = epoch == record.epoch && record.master.as_deref() == Some(master);
        if epoch.term < record.promised
            || epoch < record.epoch
            || (epoch == record.epoch && record.master.is_some() && !is_same)
        {
            return Err(stale(record.promised));
        }
        if is_same && self.replication.role() == Role::Replica {
            return Ok(());
        }
        self.registrar().store_epoch(host, epoch, master)?;
        if !is_same {
            self.cancel_switch("another master has taken over");
        }
        let leased_offset = self.member.leased_offset(self.clock, self.journal, self.replication);
        if std::mem::take(&mut self.member.has_masters_clients) {
            dismiss_clients(self.sessions, self.config, leased_offset);
        }
        self.shard().stop_beating();
        self.replication.drop_feeds(self.keyspace, self.sessions, host);
        self.roles().become_replica(host, name.into(), port);
        self.member.leased_offset = 0;
        self.roles().follow_lease();
        Ok(())
    }
}

impl Node {
    /// Starts or stops being a member, as the setting now says.
    pub(crate) fn follow_failover_managed(&mut self, host: &mut dyn Host) -> Result {
        if self.config.failover_managed == self.member.is_managed {
            return Ok(());
        }
        if !self.replication.is_master() || self.is_occupied() || self.member.is_switching() {
            return Err(Error::fixed("it can change only on a master that is serving"));
        }
        if self.member.is_managed {
            self.registrar().store_alone(host)?;
            self.member.is_managed = false;
            self.delegate().end_election();
            self.replication.drop_feeds(&mut self.keyspace, &mut self.sessions, host);
            self.roles().follow_lease();
            return Ok(());
        }
        let record = &self.member.record;
        let epoch = record.epoch.max(self.replication.history.epoch).max(Epoch::of_term(record.promised)).next_turn();
        self.delegate().lead(host, epoch, Lease::inherited(Some(BTreeSet::new()), 0))
    }
}

/// Each is answered what it has sent, unless that would acknowledge a write made without a lease.
fn dismiss_clients(sessions: &mut Sessions, config: &Config, leased_offset: u64) {
    for slot in sessions.slots() {
        let session = &sessions[slot];
        if session.stream_offset > leased_offset {
            sessions.doom(slot);
        } else if config.cluster_enabled || session.is(State::PROXIED | State::LOOKOUT) {
            // It is sent on by MOVED, or by a notice.
        } else if !session.is(State::INTERNAL) && session.wait.as_ref().is_none_or(|wait| !wait.is_administrative()) {
            sessions.input_ended(slot);
        }
    }
}
