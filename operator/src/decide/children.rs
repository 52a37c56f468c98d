//! Keeps the Services in place, and finds what stands in the instance's way.

use k8s_openapi::api::core::v1::Service;
use kube::{Resource, ResourceExt};
use serde_json::json;

use super::authority::Lead;
use super::plan::Object;
use super::{Action, Pass, Progress, Shard, drift, exposure, health, secrets, volume};
use crate::build::{self, ChildKind};
use crate::names::{Set, controller_of};
use crate::observed::{Group, Slot};

pub fn obstacle(pass: &Pass, shards: &[Shard], password_is_known: bool) -> Option<Progress> {
    let (id, seen, layout) = (pass.id, pass.seen, pass.layout);
    let staying = || shards.iter().take(layout.shards);
    Progress::worst([
        name_is_taken(&seen.service, id.service()),
        name_is_taken(&seen.headless_service, id.headless_service()),
        name_is_taken(&seen.read_service, id.read_service()).filter(|_| layout.has_read_service()),
        name_is_taken(&seen.sentinel_service, id.sentinel_service()).filter(|_| layout.sentinels > 0),
        name_is_taken(&seen.proxy_service, id.proxy_service()).filter(|_| layout.proxies > 0),
        name_is_taken(&seen.app_secret, id.app_secret()),
        name_is_taken(&seen.auth_secret, id.auth_secret()),
        name_is_taken(&seen.superuser_secret, id.superuser_secret()),
        name_is_taken(&seen.ca_secret, id.ca_secret()),
        pass.wanted.err().map(|cause| unusable_secret(pass, cause)),
        Progress::worst(staying().map(|shard| names_are_taken(&shard.names, shard.seen, layout.members))),
        names_are_taken(&id.sentinels(), &seen.sentinels, layout.sentinels).filter(|_| layout.sentinels > 0),
        names_are_taken(&id.proxies(), &seen.proxies, layout.proxies).filter(|_| layout.proxies > 0),
        Progress::worst(staying().map(volume::obstacle)),
        (!password_is_known).then(|| secrets::lost(pass)),
    ])
}

/// Another controller, such as cert-manager, may be about to write a Secret that is absent.
fn unusable_secret(pass: &Pass, cause: &str) -> Progress {
    let waited = pass.seen.unready_since.map_or(0, |since| pass.now.as_second() - since.as_second());
    match pass.seen.absent_secrets.first() {
        Some(name) if waited < health::PATIENCE_SECONDS => {
            Progress::waiting("WaitingForSecret", format!("Secret {name} does not exist"))
        }
        _ => Progress::stalled("InvalidSecret", cause),
    }
}

fn names_are_taken(names: &Set, group: &Group, pods: usize) -> Option<Progress> {
    let set = name_is_taken(&group.set, names.name.clone());
    let budget = name_is_taken(&group.budget, names.name.clone()).filter(|_| pods > 1);
    // A pod that leaves is an ordinary part of a rollout.
    let pods = (0..pods).map(|it| name_is_taken(&group.seats[it].pod, names.pod(it)).filter(Progress::is_stalled));
    Progress::worst([set, budget].into_iter().chain(pods))
}

pub fn name_is_taken<K: Resource<DynamicType = ()>>(slot: &Slot<K>, name: String) -> Option<Progress> {
    let kind = K::kind(&());
    match slot {
        Slot::Absent | Slot::Ours(_) => None,
        Slot::Leaving => Some(Progress::waiting("Deleting", format!("waiting for {kind} {name} to go"))),
        Slot::Foreign => Some(Progress::stalled(
            "NameConflict",
            format!("{kind} {name} exists and does not belong to this instance; delete it, or use another name"),
        )),
    }
}

/// `shard` is the first.
pub fn heal(shard: &Shard, lead: &Lead, actions: &mut Vec<Action>) {
    let (id, seen, layout) = (shard.pass.id, shard.pass.seen, shard.pass.layout);
    let master =
        lead.record.as_ref().and_then(|record| record.master).filter(|_| shard.managed && !layout.is_cluster());
    let master = master.map(|ordinal| shard.names.pod(ordinal));
    let service = if layout.is_cluster() {
        build::cluster_service(id)
    } else {
        build::service(id, shard.managed, master.as_deref())
    };
    let selector = |service: &Service| service.spec.as_ref().and_then(|spec| spec.selector.clone());
    match seen.service.ours().filter(|live| master.is_some() && selector(live) != selector(&service)) {
        // A new type or annotation may be refused, which must not hold up a failover.
        Some(live) => {
            let (child, uid) = (build::as_exposed(service, live).to_child(), live.uid().unwrap_or_default());
            actions.insert(0, Action::Route { child, uid });
        }
        None => {
            let exposure = exposure::safe(shard.pass, &layout.service, &seen.service);
            actions.extend(keep(&seen.service, build::exposed(service, &exposure)));
        }
    }
    actions.extend(keep(&seen.headless_service, build::headless_service(id)));
    actions.extend(keep_if(layout.has_read_service(), &seen.read_service, build::read_service(id)));
    actions.extend(keep_if(layout.sentinels > 0, &seen.sentinel_service, build::sentinel_service(id)));
    let proxy_exposure = exposure::safe(shard.pass, &layout.proxy_service, &seen.proxy_service);
    let proxy_service = build::exposed(build::proxy_service(id), &proxy_exposure);
    actions.extend(keep_if(layout.proxies > 0, &seen.proxy_service, proxy_service));
}

/// The write, if any, that makes `slot` hold `desired`.
pub fn keep<K: ChildKind>(slot: &Slot<K>, desired: K) -> Option<Action> {
    // `differs` would not notice an owner that has to go.
    let has_owner = |object: &K| controller_of(object.meta()).is_some();
    match slot {
        Slot::Absent => Some(Action::Create(drift::marked(desired.to_child()))),
        Slot::Ours(live) if has_owner(live) != has_owner(&desired) || drift::differs(&json!(live), &json!(desired)) => {
            Some(overwrite(live, &desired))
        }
        Slot::Ours(_) | Slot::Leaving | Slot::Foreign => None,
    }
}

pub fn overwrite<K: ChildKind>(live: &K, desired: &K) -> Action {
    Action::Update { child: drift::marked(desired.to_child()), uid: live.uid().unwrap_or_default() }
}

pub fn keep_if<K: ChildKind>(wanted: bool, slot: &Slot<K>, desired: K) -> Option<Action> {
    if wanted { keep(slot, desired) } else { remove(slot) }
}

pub fn remove<K: ChildKind>(slot: &Slot<K>) -> Option<Action> {
    Some(Action::Delete(K::OF, Object::of(slot.ours()?)))
}
