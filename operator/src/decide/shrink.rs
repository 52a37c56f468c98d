//! Holds back a lower memory limit until every member could load its data under it.

use kube::ResourceExt;

use super::{Action, Progress, Shard};
use crate::build::Template;
use crate::member::command;
use crate::validate::memory::{Capacity, LIMIT_PATH, Source, limit_to_hold, mebibytes};

/// A full server's data may be this fraction over its `maxmemory`.
const TOLERANCE_DIVISOR: u64 = 20;

pub fn obstacle(shards: &[Shard], template: &Template, actions: &mut Vec<Action>) -> Option<Progress> {
    let capacity = template.capacity.as_ref()?;
    let is_over = |bytes: u64| bytes - bytes / TOLERANCE_DIVISOR > capacity.data.unsigned_abs();
    let members = shards.iter().flat_map(|shard| shard.seen.pods().map(|(ordinal, pod)| (pod, shard.contact(ordinal))));
    let shrinking: Vec<_> = members.filter(|(pod, _)| capacity.is_less_than_that_of(pod)).collect();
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
fn does_not_fit(capacity: &Capacity, data: u64) -> Progress {
    let (memory, room) = (mebibytes(capacity.memory), capacity.data >> 20);
    let enough = limit_to_hold(i64::try_from(data).unwrap_or(i64::MAX));
    let bound = match capacity.source {
        Source::Limit => format!("{LIMIT_PATH}: {memory}Mi"),
        Source::Request => format!("spec.resources.requests.memory: {memory}Mi"),
        Source::LimitRange => format!("{LIMIT_PATH} is not set, and the LimitRange's {memory}Mi for the next pod"),
    };
    let message = format!(
        "{bound} has room for {room}Mi of data, and there is more; {enough}Mi would hold it. To use less, first shrink \
         the data under a limit that holds it: delete keys, or lower config.maxmemory with an eviction policy"
    );
    Progress::stalled("DataDoesNotFit", message)
}
