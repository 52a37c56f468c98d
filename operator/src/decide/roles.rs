//! Keeps the role label, which the read-only Service selects. While there is no master it stays where it is.

use kube::ResourceExt;

use super::plan::Object;
use super::{Action, Shard};
use crate::member::Role;
use crate::names::ROLE;

pub fn label(shard: &Shard, master: usize, actions: &mut Vec<Action>) {
    for ordinal in [master].into_iter().chain((0..shard.seen.seats.len()).filter(|&ordinal| ordinal != master)) {
        let Some(pod) = shard.seen.seats[ordinal].any_pod() else { continue };
        let has = pod.labels().get(ROLE).map(String::as_str);
        let silent = shard.contact(ordinal).silence >= shard.pass.layout.down_after;
        let role = match shard.member(ordinal) {
            _ if ordinal == master => Some("master"),
            Some(status) if status.role == Role::Replica => Some("replica"),
            // Its readiness takes it out of the Service, unless its node is gone.
            _ if has == Some("replica") && !silent => Some("replica"),
            _ => None,
        };
        if role != has {
            actions.push(Action::SetRole { pod: Object::of(pod), role });
        }
    }
}
