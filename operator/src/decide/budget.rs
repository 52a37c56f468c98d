//! Keeps a drain from taking a shard's last copy that is in sync. A lone pod has no budget, and blocks no drain.

use super::authority::Lead;
use super::{Action, Shard, children, health, standing};
use crate::build;

/// One pod may be unready, which works with the operator down. But a replica stays ready when its link breaks, and is
/// ready before its name resolves. Where that alone would let the master be evicted, no pod may be.
pub fn keep(shard: &Shard, lead: &Lead, size: usize, actions: &mut Vec<Action>) {
    let looks_well =
        |ordinal: usize| lead.in_sync(ordinal) || shard.seen.seats[ordinal].pod.ours().is_some_and(health::is_ready);
    let has_heir = (0..size).any(|ordinal| lead.in_sync(ordinal) && standing::resolves(shard, ordinal));
    let allowed = if !has_heir && (0..size).all(looks_well) { 0 } else { 1 };
    let budget = build::budget(shard.pass.id, &shard.names, allowed, shard.pass.storage.is_none());
    actions.extend(children::keep_if(size > 1, &shard.seen.budget, budget));
}
