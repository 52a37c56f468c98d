//! Makes a shard's pods where its StatefulSet cannot, or would make the wrong ones.
//!
//! A StatefulSet is *held* while a pod that it made could cost data or a master: one without a volume in the place of
//! one that had its data on a claim, or an empty one in the room that another needs. Its pods are then refused.

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::Pod;

use super::plan::Object;
use super::{Action, Pass, Shard, claims, reload, room};
use crate::build::{self, AUTH_FILE};
use crate::observed::{Group, Seat, Slot};

pub fn is_held(group: &Group) -> bool {
    group.set.ours().is_some_and(|set| build::is_withheld(&set.spec.template))
}

/// `has_claim_template` is of the StatefulSet as it is to be written.
pub(super) fn must_hold(shard: &Shard, has_claim_template: bool) -> bool {
    let mut seats = shard.seen.seats.iter().take(shard.size);
    let would_lose_claim = !has_claim_template && seats.any(|seat| returns_to_claim(shard.pass, shard.seen, seat));
    let gives_way = room::has_rival_waiting(shard) || room::in_the_way(shard).next().is_some();
    let mut seats = shard.seen.seats.iter().take(shard.seen.replicas());
    let is_needed = room::is_reserved(shard) || seats.any(|seat| seat.pod == Slot::Absent && claims::has_data(seat));
    would_lose_claim || gives_way || (is_held(shard.seen) && is_needed)
}

/// Whether the seat's next pod gets its claim, though the StatefulSet has no claim template. A claim that a pod without
/// a volume has outrun stays out of use.
pub(super) fn returns_to_claim(pass: &Pass, group: &Group, seat: &Seat) -> bool {
    let Some(claim) = seat.claim.ours().filter(|claim| !claims::is_unprovisioned(claim)) else { return false };
    match seat.any_pod() {
        Some(pod) => claims::is_used_by(pod),
        None => {
            let was_in_use = is_held(group) || group.set.ours().is_none();
            was_in_use && claims::is_of_this_instance(pass, claim) && !claims::is_blank(pass, seat, claim)
        }
    }
}

pub(super) fn advance(shard: &Shard, size: usize, actions: &mut Vec<Action>) {
    let group = shard.seen;
    let Some(set) = group.set.ours() else { return };
    let is_noticed = set.status.as_ref().and_then(|status| status.observed_generation) >= set.metadata.generation;
    if is_held(group) && is_noticed {
        actions.extend(room::in_the_way(shard).map(Action::DeletePod));
    }
    // The controller removes no pod while it fails to make one, which may be for want of that pod's room.
    if group.refusal.is_some() {
        let surplus = group.pods().filter(|(ordinal, _)| *ordinal >= size.max(group.replicas()));
        actions.extend(surplus.map(|(_, pod)| Action::DeletePod(Object::of(pod))));
    }
    room::clear_preflight(shard, actions);

    let mut ordinals: Vec<_> = (0..size.min(group.replicas())).collect();
    ordinals.sort_by_key(|&ordinal| !claims::has_data(&group.seats[ordinal]));
    for ordinal in ordinals {
        match &group.seats[ordinal].pod {
            Slot::Absent if must_create(shard, ordinal) => {
                actions.push(Action::CreatePod(next_pod(shard, set, ordinal).into()));
            }
            Slot::Ours(pod) if has_ended(pod) && is_out_of_reach(group, ordinal) => {
                actions.push(Action::DeletePod(Object::of(pod)));
            }
            _ => {}
        }
    }
}

fn must_create(shard: &Shard, ordinal: usize) -> bool {
    let group = shard.seen;
    let seat = &group.seats[ordinal];
    if claims::template_of(group).is_some() && seat.claim.ours().is_none() {
        return false;
    }
    if !claims::has_data(seat) {
        let has_room = group.refusal.is_none() && !room::is_reserved(shard);
        return if is_held(group) { has_room } else { is_out_of_reach(group, ordinal) };
    }
    // After many refusals the controller tries only every few minutes, and an empty pod could be first.
    room::lacks_empty_pod(group) || shard.pass.seen.shards.iter().any(is_held) || is_out_of_reach(group, ordinal)
}

/// The StatefulSet's controller fails at a pod that lacks its claim, and never gets to the ordinals above it.
fn is_out_of_reach(group: &Group, ordinal: usize) -> bool {
    claims::template_of(group).is_some() && group.seats[..=ordinal].iter().any(claims::has_pod_without_volume)
}

fn next_pod(shard: &Shard, set: &StatefulSet, ordinal: usize) -> Pod {
    let pass = shard.pass;
    let mut set = set.clone();
    if claims::template_of(shard.seen).is_none() && returns_to_claim(pass, shard.seen, &shard.seen.seats[ordinal]) {
        let template = build::on_claim(pass.id, &set.spec.template);
        set.spec.template = build::loading(&template, reload::auth_file(pass.seen, AUTH_FILE));
    }
    build::member_pod(&shard.names, &set, ordinal)
}

fn has_ended(pod: &Pod) -> bool {
    matches!(pod.status.as_ref().and_then(|status| status.phase.as_deref()), Some("Failed" | "Succeeded"))
}
