//! Gives a pod that has data the room to come back in. A quota or a node may have room for only one more pod, and a
//! pod that holds nothing may have taken it.

use super::plan::Object;
use super::{Action, Shard, claims, health};
use crate::member::{Epoch, Role};
use crate::observed::{Group, Seat, Slot};

/// The seats that have data on a claim, in a shard that has no master.
fn awaited(group: &Group) -> impl Iterator<Item = &Seat> {
    let leads = |seat: &Seat| {
        let is_master = seat.contact.member().is_some_and(|status| status.role == Role::Master);
        is_master && seat.contact.answers && seat.pod.ours().is_some()
    };
    let has_master = group.seats.iter().any(leads);
    group.seats.iter().take(group.replicas()).filter(move |seat| !has_master && claims::has_data(seat))
}

pub fn lacks_pod(group: &Group) -> bool {
    awaited(group).any(|seat| seat.pod == Slot::Absent)
}

fn is_over_quota(group: &Group) -> bool {
    group.refusal.as_ref().is_some_and(|refusal| refusal.contains("exceeded quota"))
}

fn is_starved(group: &Group) -> bool {
    lacks_pod(group) && is_over_quota(group)
}

/// Whether a quota keeps an empty pod of the shard waiting, which would get the room of the next pod that is lost.
pub fn has_rival_waiting(shard: &Shard) -> bool {
    let mut all_seats = shard.pass.seen.shards.iter().flat_map(|group| &group.seats);
    is_over_quota(shard.seen) && lacks_empty_pod(shard.seen) && all_seats.any(claims::has_data)
}

pub fn lacks_empty_pod(group: &Group) -> bool {
    group.seats.iter().take(group.replicas()).any(|seat| seat.pod == Slot::Absent && !claims::has_data(seat))
}

/// Whether a pod that some shard's data needs has yet to be made, or one of this shard's to get a node.
pub fn is_reserved(shard: &Shard) -> bool {
    let lacks_node = |seat: &Seat| seat.pod.ours().is_some_and(|pod| !health::has_node(pod));
    // One that was still stopping when it was read may be gone by now, and its room look free.
    let mut all_awaited = shard.pass.seen.shards.iter().flat_map(awaited);
    all_awaited.any(|seat| matches!(seat.pod, Slot::Absent | Slot::Leaving)) || awaited(shard.seen).any(lacks_node)
}

/// The shard's pods that hold nothing, while such a pod finds no room.
pub fn in_the_way<'a>(shard: &Shard<'a>) -> impl Iterator<Item = Object> + use<'a> {
    let is_short_of_quota = shard.pass.seen.shards.iter().any(is_starved);
    let is_short_of_nodes =
        awaited(shard.seen).any(|seat| seat.pod.ours().and_then(health::scheduling_failure).is_some());
    let empty = shard.seen.seats.iter().filter(|seat| is_empty(seat)).filter_map(|seat| seat.pod.ours());
    empty.filter(move |pod| is_short_of_quota || (is_short_of_nodes && health::has_node(pod))).map(Object::of)
}

fn is_empty(seat: &Seat) -> bool {
    let Some(pod) = seat.pod.ours() else { return false };
    let status = seat.contact.member();
    if status.is_some_and(|status| status.warm || status.loading || status.role == Role::Master) {
        return false;
    }
    if claims::is_used_by(pod) {
        return seat.claim.ours().is_some_and(claims::is_empty);
    }
    !health::engine_has_started(pod) || status.is_some_and(|status| status.epoch == Epoch::default())
}

/// Whether a pod that some shard's data needs is absent, and nothing refuses it.
pub fn is_about_to_be_taken(shard: &Shard) -> bool {
    shard.pass.seen.shards.iter().any(|group| lacks_pod(group) && group.refusal.is_none())
}

/// Ends the preflight pod, if a member's pod would then fit. Otherwise the new template may be the remedy.
pub fn clear_preflight(shard: &Shard, actions: &mut Vec<Action>) {
    let seen = shard.pass.seen;
    let Some(preflight) = seen.preflight.ours() else { return };
    let would_fit = |group: &Group| {
        let member = group.set.ours().and_then(|set| set.spec.template.spec.as_ref());
        preflight.spec.as_ref().zip(member).is_some_and(|(old, new)| seen.bounds.has_room_to_replace(old, new))
    };
    let is_ended = actions.iter().any(|action| matches!(action, Action::EndPreflight(_)));
    if !is_ended && is_starved(shard.seen) && would_fit(shard.seen) {
        actions.push(Action::EndPreflight(Object::of(preflight)));
    }
}
