//! The condition `Spread`: whether the loss of a master's node would leave its replicas.

use k8s_openapi::jiff::Timestamp;

use crate::api::{Condition, RedoubtStatus};
use crate::layout::Layout;
use crate::names::Identity;
use crate::observed::Observed;

/// `None` for an instance without replicas.
pub fn condition(
    id: &Identity,
    layout: &Layout,
    seen: &Observed,
    status: &RedoubtStatus,
    generation: i64,
    now: Timestamp,
) -> Option<Condition> {
    if layout.members < 2 {
        return None;
    }
    let shared = seen.shards.iter().zip(&status.shard_statuses).enumerate().find_map(|(index, (group, shard))| {
        let names = id.shard(index);
        let node_of = |ordinal: usize| group.seats[ordinal].pod.ours()?.spec.as_ref()?.node_name.as_ref();
        let master = names.ordinal_of_pod(&shard.master)?;
        let node = node_of(master)?;
        let replica = (0..layout.members).find(|&ordinal| ordinal != master && node_of(ordinal) == Some(node))?;
        Some(format!(
            "the master {} and its replica {} are both on node {node}; delete the replica once another node has room",
            shard.master,
            names.pod(replica)
        ))
    });
    let reason = if shared.is_some() { "SameNode" } else { "DifferentNodes" };
    let message = shared.as_deref().unwrap_or("no master shares a node with one of its replicas");
    Some(Condition::new("Spread", shared.is_none(), reason, message, generation, &status.conditions, now))
}
