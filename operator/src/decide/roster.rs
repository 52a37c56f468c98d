//! Keeps a cluster's roster: which members it has, which of them vote, and whether they or the operator decide failover.
//!
//! The roster is a function of the records, so it is on record before any node hears of it.

use super::{Pass, Run, Shard, health};
use crate::api::{Authority, ClusterStatus};
use crate::member::{Command, command, push_list};
use crate::observed::{Seat, Slot};
use crate::record::Record;

/// With fewer shards, the loss of one could take half of the voters.
const FEWEST_TO_VOTE: usize = 3;

/// The highest generation that a node has just reported.
pub fn highest_generation(pass: &Pass) -> i64 {
    let nodes = pass.seen.shards.iter().flat_map(|group| &group.seats).filter_map(|seat| seat.contact.node());
    nodes.map(|node| node.generation).max().unwrap_or(0)
}

/// Who decides failover from this pass on.
pub fn authority(pass: &Pass, shards: &[Shard]) -> Authority {
    let records = || shards.iter().filter_map(|shard| Some((shard, shard.recorded.as_ref()?)));
    let owners = records().filter(|(_, record)| record.slots > 0).count();
    let wanted = pass.layout.shards.max(owners) >= FEWEST_TO_VOTE;
    let Some(cluster) = pass.cluster else {
        // The record may have been lost while the nodes vote.
        return if wanted { Authority::Cluster } else { Authority::Returning };
    };
    let enrolled = || records().filter(|(_, record)| record.enrolled > 0);
    let is_quiet = |(shard, record): (&Shard, &Record)| {
        let master = record.master.and_then(|master| shard.member(master));
        !shard.seen.election.busy && (record.slots == 0 || master.is_some_and(|master| master.writable))
    };
    match cluster.authority {
        Authority::Operator if wanted && enrolled().count() >= FEWEST_TO_VOTE && enrolled().all(is_quiet) => {
            Authority::Cluster
        }
        Authority::Operator => Authority::Operator,
        _ if wanted => Authority::Cluster,
        Authority::Cluster => Authority::Returning,
        Authority::Returning => {
            let voters = enrolled().flat_map(|(shard, record)| record.voters().map(|ordinal| shard.contact(ordinal)));
            let told = voters.map(|contact| contact.node().is_some_and(|node| node.generation == cluster.generation));
            let (told, untold): (Vec<_>, Vec<_>) = told.partition(|told| *told);
            if told.len() > untold.len() { Authority::Operator } else { Authority::Returning }
        }
    }
}

/// Brings the records up to date, and returns the cluster's own record and the command that tells its roster.
pub fn keep(pass: &Pass, runs: &mut [Run], authority: Authority) -> (ClusterStatus, Option<Command>) {
    runs.iter_mut().for_each(enrol);
    excuse(pass, runs, authority);

    let roster = words(pass, runs.iter().filter_map(|run| run.lead.record.clone()), authority);
    let recorded = pass.records.iter().enumerate().map(|(index, status)| Record::read(&pass.id.shard(index), status));
    let unchanged = pass.cluster.filter(|cluster| words(pass, recorded, cluster.authority) == roster);
    let highest = highest_generation(pass);
    let generation = match unchanged {
        Some(cluster) if cluster.generation >= highest => cluster.generation,
        // The clock keeps a generation from being used again after the record was lost.
        _ => {
            let used = pass.cluster.map_or(0, |cluster| cluster.generation).max(highest);
            used.saturating_add(1).max(pass.now.as_second())
        }
    };
    let roster = roster.map(|words| [command(["CLUSTER", "ROSTER", &generation.to_string()]), words].concat());
    (ClusterStatus { authority, generation, slots_to_move: 0 }, roster)
}

/// A new member joins once it has answered, so that a pod which never starts is no voter.
fn enrol(Run { shard, lead, course }: &mut Run) {
    let Some(record) = &mut lead.record else { return };
    let is_inherited = shard.recorded.is_none() && shard.seen.is_occupied(shard.pass.storage.is_some());
    let known = if is_inherited { shard.size } else { record.enrolled };
    let answering = (known..shard.size).take_while(|&ordinal| shard.member(ordinal).is_some()).count();
    record.enrolled = (known + answering).min(course.size);
    record.absent.retain(|&ordinal| ordinal < record.enrolled && shard.member(ordinal).is_none());
}

/// When half of the voters or more are down, takes the vote from those that are known not to run.
///
/// If it is exactly half and none is known to be gone, as when a node that holds that many freezes, one loses its vote
/// all the same. That is safe even if it runs: any majority without it shares a voter with any majority before.
fn excuse(pass: &Pass, runs: &mut [Run], authority: Authority) {
    let (mut up, mut down, mut has_absent) = (0, Vec::new(), false);
    for (index, run) in runs.iter_mut().enumerate() {
        let Some(record) = &mut run.lead.record else { continue };
        if authority == Authority::Operator {
            record.absent.clear();
        }
        has_absent |= !record.absent.is_empty();
        for ordinal in record.voters() {
            let seat = &run.shard.seen.seats[ordinal];
            match seat.contact.silence >= pass.layout.down_after {
                true => down.push((index, ordinal, is_gone(seat))),
                false => up += 1,
            }
        }
    }
    let is_heard = runs.iter().any(|run| run.shard.heard().next().is_some());
    if authority == Authority::Operator || !is_heard || down.len() < up {
        return;
    }
    let tie = down.last().copied().filter(|_| down.len() == up && !has_absent);
    down.retain(|(_, _, is_gone)| *is_gone);
    for (index, ordinal, _) in down.iter().copied().chain(tie.filter(|_| down.is_empty())) {
        runs[index].lead.record.iter_mut().for_each(|record| _ = record.absent.insert(ordinal));
    }
}

fn is_gone(seat: &Seat) -> bool {
    seat.pod == Slot::Absent || seat.any_pod().is_some_and(health::engine_is_down)
}

/// `None` while the roster would be empty.
fn words(pass: &Pass, records: impl Iterator<Item = Record>, authority: Authority) -> Option<Command> {
    let (mut absent, mut shards) = (Vec::new(), Vec::new());
    for (index, record) in records.enumerate().filter(|(_, record)| record.enrolled > 0) {
        let names = pass.id.shard(index);
        absent.extend(names.addresses(record.absent));
        shards.push("SHARD".into());
        push_list(&mut shards, &names.name, names.addresses(0..record.enrolled));
    }
    let mut words = command([if authority == Authority::Cluster { "CLUSTER" } else { "OPERATOR" }]);
    if !absent.is_empty() {
        push_list(&mut words, "ABSENT", absent);
    }
    (!shards.is_empty()).then(|| [words, shards].concat())
}
