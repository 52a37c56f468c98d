//! Holds back a lower memory limit until every member could load its data under it.

use kube::ResourceExt;

use super::{Action, Progress, Shard};
use crate::build::Template;
use crate::member::command;
use crate::names::{PLACEMENT_DIGEST, annotation};
use crate::validate::memory::{Capacity, LIMIT_PATH, exceeds, limit_to_hold, mebibytes};

/// A full server's data may be this fraction over its `maxmemory`.
const TOLERANCE_DIVISOR: u64 = 20;

pub fn obstacle(shards: &[Shard], template: &Template, actions: &mut Vec<Action>) -> Option<Progress> {
    let capacity = template.capacity?;
    let is_over = |bytes: u64| bytes - bytes / TOLERANCE_DIVISOR > capacity.data.unsigned_abs();
    let members = shards.iter().flat_map(|shard| shard.seen.pods().map(|(ordinal, pod)| (pod, shard.contact(ordinal))));
    let shrinking = members.filter(|(pod, _)| {
        annotation(&pod.metadata, PLACEMENT_DIGEST) != Some(&template.placement_digest) && exceeds(pod, capacity.limit)
    });
    let shrinking: Vec<_> = shrinking.collect();
    let most_data = shrinking.iter().map(|(_, contact)| contact.memory.data).max()?;
    if is_over(most_data) {
        return Some(does_not_fit(capacity, most_data));
    }

    // An AOF still has what was deleted, and its replay would need the room for that.
    let mut waiting = None;
    for (pod, contact) in shrinking.iter().filter(|(_, contact)| is_over(contact.memory.replay)) {
        let message = format!("pod {} rewrites its AOF, to load it under the lower memory limit", pod.name_any());
        waiting = Some(Progress::waiting("Rewriting", message));
        if contact.answers {
            actions.push(Action::Tell { pod: pod.name_any(), command: command(["MEMBER", "REWRITE"]) });
        }
    }
    waiting
}

/// Its figures are coarse, so that the status does not change with each write.
fn does_not_fit(capacity: Capacity, data: u64) -> Progress {
    let (limit, room) = (mebibytes(capacity.limit), capacity.data >> 20);
    let enough = limit_to_hold(i64::try_from(data).unwrap_or(i64::MAX));
    let message = format!(
        "{LIMIT_PATH}: {limit}Mi has room for {room}Mi of data, and there is more; {enough}Mi would hold it. To use \
         less, first shrink the data under the old limit: delete keys, or lower config.maxmemory with an eviction policy"
    );
    Progress::stalled("DataDoesNotFit", message)
}
