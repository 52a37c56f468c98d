//! What must hold of a shard's members after each turn of any of them, and which writes they may lose.

use std::collections::BTreeMap;

use redoubt_base::Micros;
use redoubt_replication::{Epoch, Role, Status};

use crate::story::tell;

#[derive(Default)]
struct Member {
    shard: usize,
    status: Option<Status>,
    last_writable: Micros,
    /// What its disk has.
    epoch: Epoch,
    /// It has every write that was made since then and that reached all the members.
    holds_since: Micros,
}

/// An epoch in which writes could be taken.
struct Reign {
    master: usize,
    run_id: String,
    /// How far its stream had come when it could last take one.
    offset: u64,
}

#[derive(Default)]
struct Shard {
    members: Vec<usize>,
    reigns: BTreeMap<Epoch, Reign>,
    /// Before this, a write may have lost its last copy to a fault.
    held_since: Micros,
}

#[derive(Default)]
pub struct Referee {
    members: BTreeMap<usize, Member>,
    shards: BTreeMap<usize, Shard>,
}

impl Referee {
    pub(crate) fn add(&mut self, machine: usize, shard: usize) {
        self.members.insert(machine, Member { shard, ..Member::default() });
        self.shards.entry(shard).or_default().members.push(machine);
    }

    pub(crate) fn status(&self, machine: usize) -> Option<&Status> {
        self.members.get(&machine)?.status.as_ref()
    }

    pub(crate) fn observe(&mut self, machine: usize, status: Status, now: Micros) {
        let member = &self.members[&machine];
        let shard = self.shards.entry(member.shard).or_default();
        let state = |status: &Status| (status.role, status.epoch, status.is_writable, status.is_synced);
        if member.status.as_ref().map(state) != Some(state(&status)) {
            let Status { role, epoch, is_writable, is_synced, data_epoch, offset, .. } = &status;
            tell(format_args!(
                "== {role:?} {epoch}, writable {is_writable}, synced {is_synced}, at {data_epoch}/{offset}"
            ));
        }
        if status.is_writable {
            shard.check_master(machine, &status);
        }
        let source = shard.reigns.get(&status.epoch).filter(|_| status.is_synced && status.role == Role::Replica);
        let source = source.map(|reign| &self.members[&reign.master]);
        let copied = source.filter(|master| master.status.as_ref().is_some_and(|it| it.replid == status.replid));
        let holds_since = copied.map_or(member.holds_since, |master| master.holds_since.min(member.holds_since));
        let last_writable = if status.is_writable { now } else { member.last_writable };
        self.members.insert(
            machine,
            Member { shard: member.shard, epoch: status.epoch, status: Some(status), last_writable, holds_since },
        );
    }

    pub(crate) fn note_exit(&mut self, machine: usize, keeps_files: bool, now: Micros) {
        let Some(member) = self.members.get_mut(&machine) else { return };
        if !member.status.take().is_some_and(|status| status.is_durable && keeps_files) {
            member.holds_since = now;
        }
        let shard = self.shards.entry(member.shard).or_default();
        let oldest = shard.members.iter().map(|member| self.members[member].holds_since).min();
        shard.held_since = shard.held_since.max(oldest.unwrap_or(now));
    }

    /// An epoch that no member remembers has left nothing to protect, and its number may come again.
    pub(crate) fn note_wipe(&mut self, machine: usize, now: Micros) {
        self.note_exit(machine, false, now);
        let Some(member) = self.members.get_mut(&machine) else { return };
        member.epoch = Epoch::default();
        let shard = self.shards.entry(member.shard).or_default();
        let remembered = shard.members.iter().map(|member| self.members[member].epoch).max();
        shard.reigns.retain(|epoch, _| Some(*epoch) <= remembered);
    }

    /// Checks a write that was sent at `sent`, and that `machine` has acknowledged.
    pub fn check_acknowledgement(&self, machine: usize, sent: Micros) {
        let last = self.members[&machine].last_writable;
        assert!(
            last >= sent,
            "machine {machine} acknowledged a write sent at {sent}, and has had no lease since {last}"
        );
    }

    /// A write that reached all the members must survive if it was sent after this, since some copy always has.
    pub fn held_since(&self, shard: usize) -> Micros {
        self.shards[&shard].held_since
    }

    /// The epochs in which writes could be taken.
    pub fn epochs(&self, shard: usize) -> Vec<Epoch> {
        self.shards[&shard].reigns.keys().copied().collect()
    }

    /// The last member that could take writes.
    pub fn last_master(&self, shard: usize) -> Option<usize> {
        self.shards.get(&shard)?.reigns.last_key_value().map(|(_, reign)| reign.master)
    }

    /// The shard's master, if it takes writes and all the other members are in sync with it.
    pub fn settled_master(&self, shard: usize) -> Option<usize> {
        let members = &self.shards[&shard].members;
        let master = members.iter().copied().find(|it| self.status(*it).is_some_and(|status| status.is_writable))?;
        let epoch = self.status(master)?.epoch;
        let is_in_step = |status: &Status| status.is_synced && status.epoch == epoch && !status.is_stopping;
        members.iter().all(|member| self.status(*member).is_some_and(is_in_step)).then_some(master)
    }
}

impl Shard {
    /// Writes are taken only in turns. So if no epoch takes one after a later epoch could, no two do at once.
    fn check_master(&mut self, machine: usize, status: &Status) {
        let Status { name, epoch, run_id, offset, .. } = status;
        if let Some((latest, reign)) = self.reigns.last_key_value() {
            assert!(epoch >= latest, "{name} takes writes in epoch {epoch}, after {latest} began to");
            assert!(epoch > latest || *run_id == reign.run_id, "{name} is the second master of epoch {epoch}");
            let lacks = reign.offset.saturating_sub(*offset);
            assert!(epoch.term > latest.term || lacks == 0, "the switchover to {name} lost {lacks} bytes of writes");
        }
        self.reigns.insert(*epoch, Reign { master: machine, run_id: run_id.clone(), offset: *offset });
    }
}
