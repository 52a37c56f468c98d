//! Gives a shard a StatefulSet with another claim template, which Kubernetes does not let change, while its pods run on.
//!
//! The pods first get the resource as a second owner, so the garbage collector keeps them whenever it hears that their
//! StatefulSet is gone. The next StatefulSet adopts them, and then they lose that owner again.

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;

use super::authority::Lead;
use super::plan::Object;
use super::{Action, Progress, Shard, Turn, claims, health, replacement, restart, room};
use crate::names::controller_of;
use crate::observed::Slot;

/// Whether the StatefulSet would make a claim that the spec wants. One that is too small only has to grow, so that alone
/// counts only while volumes are being replaced.
pub fn fits(shard: &Shard) -> bool {
    match (claims::template_of(shard.seen), shard.pass.storage) {
        (Some(template), Some(storage)) => {
            let size = claims::requested(template);
            let is_too_large = storage.is_size_given && size > storage.bytes();
            let is_in_use = (0..shard.size).any(|ordinal| replacement::needs_other_volume(shard, ordinal));
            let has_size = !is_too_large && (size == storage.bytes() || !is_in_use);
            claims::class(template) == storage.class.as_deref() && has_size
        }
        (template, storage) => template.is_none() && storage.is_none(),
    }
}

/// Why the StatefulSet must stay for now.
pub fn hindrance(shard: &Shard, lead: &Lead, turn: Turn) -> Option<Progress> {
    let seats = &shard.seen.seats;
    let is_running = shard.seen.pods().any(|(_, pod)| health::engine_is_running(pod));
    if !turn.may_restart && (is_running || room::lacks_pod(shard.seen)) {
        return Some(restart::waiting_for_turn(shard));
    }
    if let Some(ordinal) = seats.iter().position(|seat| seat.pod == Slot::Leaving) {
        return Some(Progress::waiting("Restarting", format!("waiting for pod {} to stop", shard.names.pod(ordinal))));
    }
    if room::is_about_to_be_taken(shard) {
        return Some(Progress::waiting("Starting", "waiting for a pod that has data to be replaced"));
    }
    let serves = if lead.record.is_some() { lead.firm } else { lead.master.is_some() };
    let mut claims = seats.iter().take(shard.size).filter_map(|seat| seat.claim.ours());
    let has_data = claims.any(claims::is_bound) && !seats.iter().take(shard.size).all(claims::has_pod_without_volume);
    (shard.pass.storage.is_none() && has_data && !serves).then(|| {
        let message = format!(
            "{} keeps its volumes until a pod serves their data; if none can, mend that first, with storage enabled",
            shard.names.name
        );
        Progress::waiting("ChangingStorage", message)
    })
}

/// Deletes the StatefulSet, once every pod would outlive it.
pub fn retire(shard: &Shard, set: &StatefulSet, actions: &mut Vec<Action>) -> Progress {
    let unprotected: Vec<_> = shard.seen.pods().filter(|(_, pod)| !outlives_set(shard, pod)).collect();
    if unprotected.is_empty() {
        actions.push(Action::RetireSet(Object::of(set)));
    }
    actions.extend(unprotected.into_iter().map(|(_, pod)| Action::OwnPod { pod: Object::of(pod), is_owned: true }));
    Progress::waiting("ChangingStorage", format!("replacing StatefulSet {}; its pods keep running", set.name_any()))
}

pub fn outlives_set(shard: &Shard, pod: &Pod) -> bool {
    shard.pass.id.is_second_owner_of(&pod.metadata)
}

/// Looks after the pods that a new StatefulSet has inherited.
pub fn follow_up(shard: &Shard, actions: &mut Vec<Action>) {
    let Some(set) = shard.seen.set.ours() else { return };
    for (_, pod) in shard.seen.pods().filter(|(_, pod)| outlives_set(shard, pod) && fits(shard)) {
        if controller_of(&pod.metadata).is_some_and(|owner| Some(&owner.uid) == set.metadata.uid.as_ref()) {
            actions.push(Action::OwnPod { pod: Object::of(pod), is_owned: false });
        }
    }
}
