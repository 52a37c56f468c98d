//! Changes the number of a cluster's shards. One is added before any slot moves to it. It goes in the opposite order:
//! its slots, its place in the roster, its pods, its claims.

use super::plan::Object;
use super::{Action, Pass, Progress, Run, children, claims, rebalance, roster};
use crate::api::{Authority, ClusterStatus};
use crate::build::Kind;
use crate::member::{Command, command};
use crate::observed::{Group, Slot};

pub struct Outcome {
    pub record: ClusterStatus,
    /// For every node.
    pub briefing: Vec<Command>,
    pub trouble: Option<Progress>,
}

/// How many shards there are in this pass.
pub fn count(pass: &Pass) -> usize {
    let groups = &pass.seen.shards;
    let is_on_record = pass.cluster.is_some_and(|cluster| cluster.generation >= roster::highest_generation(pass));
    // Without a record that can be trusted, whatever is there may own slots.
    let found = groups.iter().rposition(|group| group.is_occupied(pass.storage.is_some())).filter(|_| !is_on_record);
    let known = pass.records.len().max(found.map_or(1, |last| last + 1)).min(groups.len());
    // What a removed shard left must go first, or its successor would start on old data.
    let wanted = groups.iter().take(pass.layout.shards).skip(known);
    known + wanted.take_while(|group| !has_remains(pass, group)).count()
}

/// Without storage, a claim that an earlier instance left is neither mounted nor deleted, and so is in nobody's way.
fn has_remains(pass: &Pass, group: &Group) -> bool {
    group.is_occupied(pass.storage.is_some()) || group.is_leaving()
}

/// Leaves in `runs` the shards that stay on record. No slot moves unless the shards that stay `are_settled`.
pub fn advance(
    pass: &Pass,
    runs: &mut Vec<Run>,
    authority: Authority,
    are_settled: bool,
    actions: &mut Vec<Action>,
) -> Outcome {
    let (present, goal) = (runs.len(), pass.layout.shards.min(runs.len()));
    let balance = rebalance::advance(pass, runs, goal, are_settled && goal == pass.layout.shards, actions);
    if balance.is_drained {
        runs.truncate(goal);
    }
    let (record, roster) = roster::keep(pass, runs, authority);

    let knows = |run: &Run| {
        let mut nodes = run.shard.seen.seats.iter().filter_map(|seat| seat.contact.node());
        nodes.all(|node| node.generation == record.generation)
    };
    if balance.is_drained && runs.iter().all(knows) {
        clear_away(pass, present, actions);
    }
    let last = pass.seen.shards.iter().rposition(|group| has_remains(pass, group));
    let removing = last.filter(|last| *last >= goal).or((present > goal).then_some(goal));
    let removing = removing.map(|index| Progress::waiting("Scaling", format!("removing shard {index}")));
    let is_changing =
        authority == Authority::Returning || pass.cluster.is_none_or(|it| it.generation != record.generation);
    let spreading = (is_changing || !runs.iter().all(knows))
        .then(|| Progress::waiting("Joining", "telling the nodes who the members are"));

    let timeout = command(["CONFIG", "SET", "cluster-node-timeout", &pass.layout.down_after.as_millis().to_string()]);
    Outcome {
        record: ClusterStatus { slots_to_move: balance.to_move as i32, ..record },
        briefing: [timeout].into_iter().chain(roster).collect(),
        trouble: balance.trouble.or(removing).or(spreading),
    }
}

/// For the shards from `first` up, which are in no roster and own no slot.
fn clear_away(pass: &Pass, first: usize, actions: &mut Vec<Action>) {
    for group in pass.seen.shards.iter().skip(first) {
        actions.extend(children::remove(&group.set));
        actions.extend(children::remove(&group.budget));
        if group.set != Slot::Absent {
            continue;
        }
        for seat in &group.seats {
            actions.extend(seat.pod.ours().map(|pod| Action::DeletePod(Object::of(pod))));
            let claim = seat.claim.ours().filter(|claim| seat.pod == Slot::Absent && claims::may_delete(pass, claim));
            actions.extend(claim.map(|claim| Action::Delete(Kind::PersistentVolumeClaim, Object::of(claim))));
        }
    }
}
