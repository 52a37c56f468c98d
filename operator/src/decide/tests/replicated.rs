//! Builds scenes of a master and its replicas.

use std::time::Duration;

use super::*;
use crate::member::{Contact, Epoch, Grant, MemberStatus, Role, Status};
use crate::names::ROLE;

pub const EPOCH: Epoch = Epoch { term: 4, turn: 0 };
pub const DOWN_AFTER: Duration = Duration::from_secs(3);

pub fn master(ordinal: usize, epoch: Epoch) -> MemberStatus {
    MemberStatus { role: Role::Master, writable: true, hears_master: false, ..replica_of(ordinal, epoch) }
}

pub fn replica_of(master: usize, epoch: Epoch) -> MemberStatus {
    MemberStatus {
        role: Role::Replica,
        epoch,
        master: identity().shard(0).address(master),
        promised: epoch.term,
        synced: true,
        warm: true,
        hears_master: true,
        ..blank()
    }
}

/// A member that has started with no state.
pub fn blank() -> MemberStatus {
    MemberStatus { managed: true, may_lead: true, ..MemberStatus::default() }
}

pub fn answering(status: Status) -> Contact {
    Contact { status: Some(status), answers: true, resolves: true, briefed: true, ..Contact::default() }
}

pub fn recorded(plan: &Plan) -> Record {
    Record::read(&identity().shard(0), &plan.records[0])
}

pub fn granted(plan: &Plan) -> Option<(usize, Vec<usize>)> {
    plan.shard_orders[0].grant.as_ref().map(|grant| (grant.master, grant.promotable.iter().copied().collect()))
}

impl Scene {
    pub fn replicated(replicas: usize) -> Self {
        Self::replicated_on(json!({"mode": "Replication", "replicasPerMaster": replicas}))
    }

    /// Settled, with pod 0 as the master.
    pub fn replicated_on(spec: Value) -> Self {
        let mut scene = Self::settled_on(spec);
        let (id, members) = (identity(), scene.layout().members);
        scene.record = Some(Record { members, lease: DOWN_AFTER, ..Record::default() });
        scene.accept_template(true);
        for ordinal in 0..members {
            scene.start_pod(ordinal);
            scene.seen.shards[0].seats[ordinal].claim = scene.storage().map_or(Slot::Absent, |storage| {
                let mut claim = build::claim(&id, id.shard(0).claim(ordinal), &storage, false);
                claim.status = serde_json::from_value(json!({"phase": "Bound"})).unwrap();
                Slot::Ours(claim)
            });
        }
        if members > 1 {
            scene.seen.shards[0].budget = Slot::Ours(build::budget(&id, &id.shard(0), 1, scene.storage().is_none()));
        }
        scene.crown(0, EPOCH);
        scene
    }

    /// Everyone agrees on this master, and is in sync with it.
    pub fn crown(&mut self, ordinal: usize, epoch: Epoch) {
        let record = self.record.as_mut().unwrap();
        (record.master, record.epoch, record.term) = (Some(ordinal), epoch, epoch.term);
        record.in_sync = (0..record.members).filter(|it| *it != ordinal).collect();
        record.promotable = record.in_sync.clone();
        let promotable = record.promotable.clone();
        self.seen.shards[0].told = Some(Grant { master: ordinal, epoch, promotable, down_after: DOWN_AFTER });
        for it in 0..record.members {
            self.says(it, if it == ordinal { master(it, epoch) } else { replica_of(ordinal, epoch) });
            self.label(it, if it == ordinal { "master" } else { "replica" });
        }
        self.route();
    }

    pub fn says(&mut self, ordinal: usize, status: MemberStatus) {
        self.seen.shards[0].seats[ordinal].contact = answering(Status::Member(status));
    }

    pub fn silence(&mut self, ordinal: usize, silence: Duration) {
        self.seen.shards[0].seats[ordinal].contact = Contact { silence, ..Contact::default() };
    }

    pub fn label(&mut self, ordinal: usize, role: &str) {
        self.pod(ordinal).metadata.labels.get_or_insert_default().insert(ROLE.into(), role.into());
    }

    pub fn pod(&mut self, ordinal: usize) -> &mut Pod {
        edit(&mut self.seen.shards[0].seats[ordinal].pod)
    }

    /// The replica is there, and copying the data.
    pub fn start_syncing(&mut self, ordinal: usize, of: usize) {
        self.says(ordinal, MemberStatus { synced: false, syncing: true, warm: false, ..replica_of(of, EPOCH) });
        self.label(ordinal, "replica");
        self.pod(ordinal).status = status("False", json!({"running": {}}));
    }

    /// Carries out the part of a plan that the next one reads back.
    pub fn remember(&mut self, plan: &Plan) {
        self.record = plan.records.first().map(|_| recorded(plan));
        self.seen.shards[0].told = plan.shard_orders[0].grant.clone();
        if matches!(plan.actions.first(), Some(Action::Route { .. })) {
            self.route();
        }
    }
}
