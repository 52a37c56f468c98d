//! Moves each shard's master once for each new value of the annotation `SWITCHOVER`.

use super::authority::Lead;
use super::{Action, Progress, Shard, Turn, restart, standing};
use crate::api::{RedoubtStatus, ShardStatus, SwitchoverStatus};

/// What to record of the annotation. A shard's part is done once it has left the epoch that it was in.
pub fn note(request: Option<&str>, status: &RedoubtStatus) -> Option<SwitchoverStatus> {
    let request = request?;
    let epoch = |shard: &ShardStatus| if shard.members > 1 { shard.epoch.clone() } else { String::new() };
    let new =
        || SwitchoverStatus { request: request.into(), epochs: status.shard_statuses.iter().map(epoch).collect() };
    Some(status.switchover.clone().filter(|old| old.request == request).unwrap_or_else(new))
}

pub fn advance(shard: &Shard, lead: &Lead, turn: Turn, actions: &mut Vec<Action>) -> Option<Progress> {
    let asked_in = shard.pass.switchover?.epochs.get(shard.index)?;
    if shard.size < 2 || lead.record.as_ref()?.epoch.to_string() != *asked_in {
        return None;
    }
    let heir = (0..shard.size).find(|&ordinal| standing::can_take_over(shard, lead, ordinal));
    Some(match (lead.firm_master().filter(|_| turn.may_restart), heir) {
        (Some(master), _) if shard.seen.switchover.busy => restart::switching(shard, master),
        (Some(master), Some(heir)) => restart::switch(shard, master, heir, actions),
        _ => Progress::waiting(
            "SwitchingOver",
            format!("{} waits for its turn, and a replica in sync", shard.names.name),
        ),
    })
}
