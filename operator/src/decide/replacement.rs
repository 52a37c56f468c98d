//! Says which pods must be replaced, and when that takes a spare: one member more than the spec asks for, which holds
//! the data meanwhile.

use k8s_openapi::api::core::v1::{Pod, Taint, Toleration};

use super::authority::Lead;
use super::plan::Object;
use super::{Action, Cause, Progress, Shard, claims, health, restart, standing};
use crate::build::{Kind, Template};
use crate::observed::Slot;

/// A larger shard still has two copies while it replaces a volume, and may have no node for one more pod.
const MOST_MEMBERS_WITH_SPARE: usize = 2;

/// The taints by which a cordon, the Cluster Autoscaler and Karpenter announce that they will empty a node.
const REMOVAL_TAINTS: [&str; 4] = [
    "node.kubernetes.io/unschedulable",
    "ToBeDeletedByClusterAutoscaler",
    "karpenter.sh/disrupted",
    "karpenter.sh/disruption",
];

pub fn is_due(shard: &Shard, ordinal: usize, template: &Template) -> bool {
    shard.seen.seats[ordinal].pod.ours().is_some_and(|pod| {
        restart::is_outdated(pod, template) || needs_other_volume(shard, ordinal) || must_leave_node(shard, ordinal)
    })
}

/// Whether the pod's successor is to have a volume where it has none, none where it has one, or a new one.
pub fn needs_other_volume(shard: &Shard, ordinal: usize) -> bool {
    let seat = &shard.seen.seats[ordinal];
    match seat.pod.ours() {
        Some(pod) if !claims::is_used_by(pod) => shard.pass.storage.is_some(),
        _ => claims::has_files(seat) && (seat.claim == Slot::Leaving || claims::is_unwanted(shard, seat)),
    }
}

/// The budget lets nobody evict a lone pod without a volume, so the operator moves it. One that could be put back on
/// the same node stays.
fn must_leave_node(shard: &Shard, ordinal: usize) -> bool {
    let seat = &shard.seen.seats[ordinal];
    let template = shard.seen.set.ours().and_then(|set| set.spec.template.spec.as_ref());
    let Some(next) = template.filter(|next| next.node_name.is_none()) else { return false };
    let tolerations = seat.pod.ours().and_then(|pod| pod.spec.as_ref()).into_iter().chain([next]);
    let tolerations: Vec<_> = tolerations.flat_map(|spec| spec.tolerations.iter().flatten()).collect();
    let mut removals = seat.node_taints.iter().filter(|taint| REMOVAL_TAINTS.contains(&taint.key.as_str()));
    removals.any(|taint| !tolerations.iter().any(|toleration| tolerates(toleration, taint)))
}

fn tolerates(toleration: &Toleration, taint: &Taint) -> bool {
    let covers = |given: &Option<String>, actual: &str| given.as_deref().is_none_or(|it| it.is_empty() || it == actual);
    let has_value = toleration.operator.as_deref() == Some("Exists") || toleration.value == taint.value;
    covers(&toleration.key, &taint.key) && covers(&toleration.effect, &taint.effect) && has_value
}

pub fn needs_spare(shard: &Shard, template: &Template) -> bool {
    let members = shard.pass.layout.members;
    let first = shard.seen.seats[0].pod.ours();
    let has_source = shard.size > 1 || first.is_some_and(health::engine_is_running);
    let would_be_emptied =
        members == 1 && first.is_some_and(|pod| !claims::is_used_by(pod)) && is_due(shard, 0, template);
    let changes_volume = (0..members.min(shard.size)).any(|ordinal| needs_other_volume(shard, ordinal));
    members <= MOST_MEMBERS_WITH_SPARE && has_source && (would_be_emptied || changes_volume)
}

/// Why the spare has no copy yet. No pod that holds one is replaced until it has.
pub fn await_spare(shard: &Shard, lead: &Lead, template: &Template) -> Option<Progress> {
    let spare = shard.pass.layout.members;
    if spare >= shard.size || lead.master == Some(spare) || is_due(shard, spare, template) {
        return None;
    }
    let standing = standing::member(shard, lead, spare)?;
    let message = format!(
        "no pod is replaced until the extra pod {} has the data: {}",
        shard.names.pod(spare),
        standing.cause().message
    );
    let cause = Cause::new(standing.cause().reason, message);
    Some(if standing.is_stalled() { Progress::Stalled(cause) } else { Progress::Waiting(cause) })
}

/// Whether the pod's successor would start on the same files, or it has none.
pub fn keeps_files(shard: &Shard, ordinal: usize) -> bool {
    let seat = &shard.seen.seats[ordinal];
    !claims::has_files(seat) || (shard.pass.storage.is_some() && seat.claim.ours().is_some())
}

/// Restarts a replica, and deletes its claim if that is unwanted. Another pod must be the firm master.
///
/// The claim is deleted first, and stays until the pod has gone. So no successor mounts it, and if the operator dies
/// in between, the deleted claim says that the pod is still due.
pub fn replace(shard: &Shard, ordinal: usize, pod: &Pod, actions: &mut Vec<Action>) -> Progress {
    let seat = &shard.seen.seats[ordinal];
    let claim = seat.claim.ours().filter(|_| claims::is_used_by(pod) && claims::is_unwanted(shard, seat));
    actions.extend(claim.map(|claim| Action::Delete(Kind::PersistentVolumeClaim, Object::of(claim))));
    restart::restart(pod, true, actions)
}
