//! Finds a shard's master. Where the operator is the authority, it also has one elected and brings the others to
//! follow it; where the sentinels or the cluster are, it only takes note.

use std::collections::BTreeSet;

use super::{Action, Progress, Shard, election, health, lease, roles, sentinels};
use crate::member::{Epoch, Role, command};
use crate::names::{MANAGED, annotation};
use crate::record::Record;

pub struct Lead {
    /// The next record. A lone pod that nobody fails over has none.
    pub record: Option<Record>,
    pub master: Option<usize>,
    /// The master was on record before this pass, takes writes now, and is not about to change.
    pub firm: bool,
    /// Replicas to tell the master of, so that they can be recorded as promotable.
    pub candidates: BTreeSet<usize>,
    /// Why there is no master.
    pub trouble: Option<Progress>,
}

/// The latest epoch that anyone knows of.
#[derive(Clone, Copy, Default)]
pub struct Reign {
    pub epoch: Epoch,
    pub master: Option<usize>,
}

impl Lead {
    pub fn firm_master(&self) -> Option<usize> {
        self.master.filter(|_| self.firm)
    }

    pub fn in_sync(&self, ordinal: usize) -> bool {
        self.record.as_ref().is_some_and(|record| record.in_sync.contains(&ordinal))
    }

    /// Records the counts that this pass goes to.
    pub fn resize(&mut self, members: usize, sentinels: usize) {
        let Some(record) = &mut self.record else { return };
        record.members = members;
        if record.sentinels > 0 && sentinels > 0 {
            record.sentinels = sentinels;
        }
        for ordinals in [&mut record.promotable, &mut record.in_sync, &mut self.candidates] {
            ordinals.retain(|&ordinal| ordinal < members);
        }
    }
}

pub fn steer(shard: &Shard, actions: &mut Vec<Action>) -> Lead {
    let mut lead = Lead { record: None, master: None, firm: false, candidates: BTreeSet::new(), trouble: None };
    if is_free(shard) {
        lead.master = shard.seen.seats[0].pod.ours().filter(|pod| health::is_ready(pod)).map(|_| 0);
        return lead;
    }
    let mut record = shard.recorded.clone().unwrap_or_default();
    record.sentinels = sentinels::ruling(shard.pass, record.sentinels);
    record.by_cluster = shard.by_cluster;
    let reign = reign(shard, &record);
    lead.master = master(shard, &record, reign);
    match lead.master {
        Some(master) => {
            let known = (record.master, record.epoch) == (reign.master, reign.epoch);
            if !known {
                // Nobody has told this master of any replica yet.
                record.promotable.clear();
                (record.master, record.epoch, record.term) = (reign.master, reign.epoch, reign.epoch.term);
            }
            record.in_sync = (0..shard.size).filter(|&ordinal| follows(shard, ordinal, reign.epoch)).collect();
            let serves = shard.member(master).is_some_and(|status| status.writable && !status.stopping);
            let stays = shard.contact(master).answers && shard.seen.seats[master].pod.ours().is_some();
            lead.firm = known && serves && stays;
            lead.candidates = lease::review(shard, &mut record, serves && stays);
            roles::label(shard, master, actions);
            if record.by_operator() {
                gather(shard, master, reign.epoch, actions);
            }
        }
        None => {
            record.in_sync.clear();
            lead.trouble = election::hold(shard, &mut record, reign, actions);
        }
    }
    if !record.by_operator() {
        record.promotable.clear();
        lead.candidates.clear();
    }
    enlist(shard, actions);
    lead.record = Some(record);
    lead
}

/// Whether the shard is a lone pod that needs no authority: it never had one, or its server has been released.
fn is_free(shard: &Shard) -> bool {
    let (seat, down_after) = (&shard.seen.seats[0], shard.pass.layout.down_after);
    let released = |pod| match (&shard.recorded, seat.contact.member()) {
        (None, _) => true,
        (Some(_), Some(status)) => !status.managed,
        // A server that cannot be reached was never enlisted, or it would have been recorded as the master.
        (Some(record), None) => {
            !health::engine_is_running(pod) || (record.master.is_none() && seat.contact.silence >= down_after)
        }
    };
    let pod = seat.pod.ours();
    !shard.managed
        && !shard.makes_members
        && pod.is_none_or(|pod| annotation(&pod.metadata, MANAGED) != Some("yes") && released(pod))
}

/// Changes `failover-managed` on a running server, once its pod says the same for the container's next start.
fn enlist(shard: &Shard, actions: &mut Vec<Action>) {
    let value = if shard.managed { "yes" } else { "no" };
    for (ordinal, pod) in shard.seen.pods().filter(|(ordinal, _)| *ordinal < shard.size) {
        let contact = shard.contact(ordinal);
        let differs = contact.member().is_some_and(|it| it.managed != shard.managed && it.role == Role::Master);
        if differs && contact.answers && annotation(&pod.metadata, MANAGED) == Some(value) {
            let command = command(["CONFIG", "SET", "failover-managed", value]);
            actions.push(Action::Tell { pod: shard.names.pod(ordinal), command });
        }
    }
}

fn reign(shard: &Shard, record: &Record) -> Reign {
    let told = shard.heard().map(|(ordinal, status)| Reign {
        epoch: status.epoch,
        master: if status.role == Role::Master {
            Some(ordinal)
        } else {
            shard.names.ordinal_of_address(&status.master)
        },
    });
    let told = told.max_by_key(|reign| (reign.epoch, reign.master.is_some())).unwrap_or_default();
    // When every pod has lost its state, any other authority counts terms from the start again.
    let leased = told.master.and_then(|ordinal| shard.member(ordinal)).is_some_and(|status| status.writable);
    match told.epoch > record.epoch || (!record.by_operator() && leased && told.master.is_some()) {
        true => told,
        false => Reign { epoch: record.epoch, master: record.master },
    }
}

/// The reign's master, if it says so itself, and no election has been begun against it.
fn master(shard: &Shard, record: &Record, reign: Reign) -> Option<usize> {
    let status = shard.member(reign.master?)?;
    let unchallenged = !record.by_operator() || reign.epoch.term >= election::highest_term(shard, record);
    reign.master.filter(|_| status.role == Role::Master && status.epoch == reign.epoch && unchallenged)
}

fn follows(shard: &Shard, ordinal: usize, epoch: Epoch) -> bool {
    let synced = shard.member(ordinal).is_some_and(|it| it.role == Role::Replica && it.synced && it.epoch == epoch);
    synced && shard.seen.seats[ordinal].pod.ours().is_some()
}

fn gather(shard: &Shard, master: usize, epoch: Epoch, actions: &mut Vec<Action>) {
    for (ordinal, status) in shard.heard().filter(|(ordinal, _)| *ordinal != master && *ordinal < shard.size) {
        let astray = status.role == Role::Fenced || status.epoch < epoch;
        if astray && !status.stopping && shard.contact(ordinal).answers {
            let command = command(["MEMBER", "FOLLOW", &epoch.to_string(), &shard.names.address(master)]);
            actions.push(Action::Tell { pod: shard.names.pod(ordinal), command });
        }
    }
}
