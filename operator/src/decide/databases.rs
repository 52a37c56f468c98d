//! Holds back a lower `databases` until every member could load its data with it.

use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;

use super::{Action, Progress, Shard};
use crate::api::RedoubtSpec;
use crate::build::Template;
use crate::member::command;
use crate::names::{CONFIG, annotation};
use crate::observed::{Group, Observed};
use crate::validate::render_config;

/// The engine's.
const DEFAULT_DATABASES: u64 = 16;

/// `config` is redis.conf as the operator writes it. `None` for a value that the preflight will refuse.
fn count_in(config: &str) -> Option<u64> {
    let Some(value) = config.lines().rev().find_map(|line| line.strip_prefix("databases ")) else {
        return Some(DEFAULT_DATABASES);
    };
    value.trim_matches('"').parse().ok().filter(|count| *count > 0)
}

fn has_more(pod: &Pod, wanted: u64) -> bool {
    annotation(&pod.metadata, CONFIG).and_then(count_in).is_some_and(|count| count > wanted)
}

/// Whether a member's next pod would have fewer databases, so that it must be asked which ones it uses.
pub fn are_fewer(spec: &RedoubtSpec, seen: &Observed) -> bool {
    let wanted = render_config(&spec.config).ok().and_then(|config| count_in(&config));
    wanted.is_some_and(|wanted| seen.shards.iter().flat_map(Group::pods).any(|(_, pod)| has_more(pod, wanted)))
}

pub(super) fn obstacle(shards: &[Shard], template: &Template, actions: &mut Vec<Action>) -> Option<Progress> {
    let wanted = count_in(&template.config)?;
    let members = shards.iter().flat_map(|shard| shard.seen.pods().map(|(ordinal, pod)| (pod, shard.contact(ordinal))));
    let shrinking: Vec<_> = members.filter(|(pod, _)| has_more(pod, wanted)).collect();
    let needed = shrinking.iter().map(|(_, contact)| contact.memory.data_databases).max()?;
    if needed > wanted {
        let message = format!(
            "spec.config.databases: database {} has keys, so {wanted} is too few; set at least {needed}, or first move \
             or delete the keys of the databases from {wanted} up",
            needed - 1
        );
        return Some(Progress::stalled("DataDoesNotFit", message));
    }

    // An AOF still has the writes to a database that has been emptied.
    let mut waiting = None;
    for (pod, contact) in shrinking.iter().filter(|(_, contact)| contact.memory.replay_databases > wanted) {
        let message = format!("pod {} rewrites its AOF, to load it with fewer databases", pod.name_any());
        waiting = Some(Progress::waiting("Rewriting", message));
        if contact.answers {
            actions.push(Action::Tell { pod: pod.name_any(), command: command(["MEMBER", "REWRITE"]) });
        }
    }
    waiting
}
