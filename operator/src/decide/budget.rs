//! Keeps a drain from taking a shard's last copy that is in sync. A lone pod with a volume has no budget. One without
//! cannot be evicted, and the operator moves it.

use super::authority::Lead;
use super::{Action, Shard, children, claims, health, standing};
use crate::build;
use crate::observed::Slot;

/// One pod may be unready, which works with the operator down. But a replica stays ready when its link breaks, and is
/// ready before its name resolves. Where that alone would let the master be evicted, no pod may be.
pub fn keep(shard: &Shard, lead: &Lead, size: usize, actions: &mut Vec<Action>) {
    let mut seats = shard.seen.seats.iter().take(size);
    let is_precious = shard.pass.storage.is_none()
        || seats.any(|seat| {
            claims::has_pod_without_volume(seat) || (seat.claim == Slot::Leaving && claims::has_files(seat))
        });
    // Kubernetes counts the pods that may be away from the size that the StatefulSet has now.
    let is_lone = shard.pass.layout.members == 1 || shard.seen.replicas() < 2;
    let looks_well =
        |ordinal: usize| lead.in_sync(ordinal) || shard.seen.seats[ordinal].pod.ours().is_some_and(health::is_ready);
    let has_heir = (0..size).any(|ordinal| lead.in_sync(ordinal) && standing::resolves(shard, ordinal));
    let is_closed = (is_precious && is_lone) || (!has_heir && (0..size).all(looks_well));
    let budget = build::budget(shard.pass.id, &shard.names, if is_closed { 0 } else { 1 }, is_precious);
    actions.extend(children::keep_if(size > 1 || is_precious, &shard.seen.budget, budget));
}
