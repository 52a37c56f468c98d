//! What one pass saw in the cluster. A pass that cannot read everything ends there, so "absent" is always a fact.

use std::collections::BTreeMap;

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{NodeSelector, PersistentVolumeClaim, Pod, Secret, Service, Taint};
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use k8s_openapi::jiff::Timestamp;
use kube::Resource;

use crate::access::{Access, Generated, Seeds};
use crate::api::Redoubt;
use crate::bounds::Bounds;
use crate::layout::MAX_PODS;
use crate::member::{Attempt, Contact, Grant, Weights};
use crate::names::{Identity, Set, VOLUME_OF, annotation, controller_of};
use crate::password::{Password, Seed};

#[derive(Clone, Debug, Default)]
pub struct Observed {
    pub service: Slot<Service>,
    pub read_service: Slot<Service>,
    pub sentinel_service: Slot<Service>,
    pub proxy_service: Slot<Service>,
    pub headless_service: Slot<Service>,
    pub app_secret: Slot<Secret>,
    pub auth_secret: Slot<Secret>,
    pub superuser_secret: Slot<Secret>,
    /// Only while the spec asks for certificates of our own.
    pub ca_secret: Slot<Secret>,
    /// Those that the spec refers to, and that exist.
    pub user_secrets: BTreeMap<String, Secret>,
    /// The names of the others.
    pub absent_secrets: Vec<String>,
    pub bounds: Bounds,
    /// When the condition `Ready` last became false.
    pub unready_since: Option<Timestamp>,
    /// Every shard that the spec asks for, that is on record, or that has an object. So there is at least one.
    pub shards: Vec<Group>,
    pub sentinels: Group,
    pub proxies: Group,
    pub preflight: Slot<Pod>,
    /// Its latest warning Event, while it is not ready.
    pub preflight_warning: Option<String>,
    /// The nodes that can mount a lone pod's volume, while the pod has a new template to try.
    pub nodes_of_volume: Option<NodeSelector>,
    /// What this process last saw in the instance's Secrets.
    pub remembered: Option<Generated>,
}

impl Observed {
    /// The shards, then the sentinels, then the proxies. Whatever is kept for each group is in this order too.
    pub fn groups(&self) -> impl Iterator<Item = &Group> {
        self.shards.iter().chain([&self.sentinels, &self.proxies])
    }

    pub fn groups_mut(&mut self) -> impl Iterator<Item = &mut Group> {
        self.shards.iter_mut().chain([&mut self.sentinels, &mut self.proxies])
    }

    pub fn known_password(&self) -> Option<Password> {
        let stored = [&self.auth_secret, &self.app_secret].into_iter().find_map(|it| Password::stored_in(it.ours()?));
        stored.or_else(|| Some(self.remembered.as_ref()?.password.clone()))
    }

    /// The superuser's Secret comes last, since it has only the seed in use.
    pub fn known_seeds(&self) -> Option<Seeds> {
        let recorded =
            self.auth_secret.ours().and_then(Access::stored_in).and_then(|it| it.seeds(self.known_password()));
        let remembered = || Some(self.remembered.as_ref()?.seeds.clone());
        recorded.or_else(remembered).or_else(|| Seed::stored_in(self.superuser_secret.ours()?).map(Seeds::new))
    }
}

/// One StatefulSet, with all that belongs to it.
#[derive(Clone, Debug)]
pub struct Group {
    pub set: Slot<StatefulSet>,
    pub budget: Slot<PodDisruptionBudget>,
    /// One for each ordinal below `MAX_PODS`. A foreign object is seen only where the instance may need the name.
    pub seats: Vec<Seat>,
    /// Why the API server refuses the StatefulSet's pods, while one is absent.
    pub refusal: Option<String>,
    /// The lease that the operator renews, once the master has accepted it as it stands.
    pub told: Option<Grant>,
    pub election: Attempt,
    pub switchover: Attempt,
    pub weighing: Attempt,
    pub weights: Weights,
}

impl Default for Group {
    fn default() -> Self {
        Self {
            set: Slot::Absent,
            budget: Slot::Absent,
            seats: vec![Seat::default(); MAX_PODS],
            refusal: None,
            told: None,
            election: Attempt::default(),
            switchover: Attempt::default(),
            weighing: Attempt::default(),
            weights: Weights::default(),
        }
    }
}

impl Group {
    /// What the StatefulSet asks for, or 0 without one.
    pub fn replicas(&self) -> usize {
        let replicas = self.set.ours().and_then(|set| set.spec.replicas);
        usize::try_from(replicas.unwrap_or(0)).unwrap_or(0).min(MAX_PODS)
    }

    /// Whether it has an object that stays unless the operator deletes it.
    pub fn is_occupied(&self, counts_claims: bool) -> bool {
        let has_objects = self.set.ours().is_some() || self.budget.ours().is_some() || self.pods().next().is_some();
        has_objects || (counts_claims && self.seats.iter().any(|seat| seat.claim.ours().is_some()))
    }

    /// Whether it has an object that is being deleted.
    pub fn is_leaving(&self) -> bool {
        self.set == Slot::Leaving
            || self.seats.iter().any(|seat| seat.pod == Slot::Leaving || seat.claim == Slot::Leaving)
    }

    /// The pods that are not being deleted.
    pub fn pods(&self) -> impl Iterator<Item = (usize, &Pod)> {
        self.seats.iter().enumerate().filter_map(|(ordinal, seat)| Some((ordinal, seat.pod.ours()?)))
    }
}

/// One ordinal of a StatefulSet.
#[derive(Clone, Debug, Default)]
pub struct Seat {
    pub pod: Slot<Pod>,
    /// The pod, while its slot is `Leaving`. Its server may still run, and even lead.
    pub leaving: Option<Pod>,
    pub claim: Slot<PersistentVolumeClaim>,
    /// The claim's latest warning Event, while it has no volume.
    pub claim_warning: Option<String>,
    /// The claim is too small for the memory limit, and its class grows no volumes.
    pub claim_cannot_grow: bool,
    /// Read only for a lone pod without a volume.
    pub node_taints: Vec<Taint>,
    /// The pod's latest warning Event, while it is not ready.
    pub warning: Option<String>,
    /// Its server answered BUSY when it was last asked, some seconds ago. Only the status rests on this.
    pub runs_long_script: bool,
    pub contact: Contact,
}

impl Seat {
    pub fn any_pod(&self) -> Option<&Pod> {
        self.pod.ours().or(self.leaving.as_ref())
    }

    pub fn ip(&self) -> Option<&str> {
        self.any_pod()?.status.as_ref()?.pod_ip.as_deref()
    }
}

/// What holds one of the names that the instance needs.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Slot<K> {
    #[default]
    Absent,
    Ours(K),
    /// It is being deleted, or will be, now that its owner is gone.
    Leaving,
    Foreign,
}

impl<K> Slot<K> {
    pub fn ours(&self) -> Option<&K> {
        match self {
            Self::Ours(object) => Some(object),
            _ => None,
        }
    }
}

impl<K: Resource> Slot<K> {
    /// Places an object that the operator writes itself. One with no controller is ours only if the API server has
    /// a record of our writing it for this name, as after `--cascade=orphan` or a restore from a backup.
    pub fn of_child(id: &Identity, object: Option<K>) -> Self {
        let Some(object) = object else { return Self::Absent };
        let meta = object.meta();
        let written_by_us =
            || meta.managed_fields.iter().flatten().any(|entry| entry.manager == Some(id.field_manager()));
        match controller_of(meta) {
            Some(owner) if owner.uid == id.uid => Self::unless_deleted(object),
            Some(owner) if owner.kind == Redoubt::kind(&()) && owner.name == id.name => Self::Leaving,
            None if written_by_us() => Self::unless_deleted(object),
            _ => Self::Foreign,
        }
    }

    /// Places a claim. One that the StatefulSet made, or that a person hands over, is known by its annotation.
    pub fn of_claim(id: &Identity, claim: Option<K>) -> Self {
        let marked = |meta| controller_of(meta).is_none() && annotation(meta, VOLUME_OF) == Some(&id.name);
        match claim.as_ref().is_some_and(|claim| marked(claim.meta())) {
            true => claim.map_or(Self::Absent, Self::unless_deleted),
            false => Self::of_child(id, claim),
        }
    }

    /// Places a pod that the StatefulSet makes. One with no controller is ours if the StatefulSet would take it.
    pub fn of_pod(id: &Identity, names: &Set, stateful_set: Option<&ObjectMeta>, pod: Option<K>) -> Self {
        let Some(pod) = pod else { return Self::Absent };
        let labels = pod.meta().labels.clone().unwrap_or_default();
        let selected = names.selector.iter().all(|(name, value)| labels.get(name) == Some(value));
        match controller_of(pod.meta()) {
            Some(owner) if stateful_set.is_some_and(|set| set.uid.as_ref() == Some(&owner.uid)) => {
                Self::unless_deleted(pod)
            }
            _ if id.is_second_owner_of(pod.meta()) => Self::unless_deleted(pod),
            Some(owner) if selected && owner.name == names.name => Self::Leaving,
            None if selected => Self::unless_deleted(pod),
            _ => Self::Foreign,
        }
    }

    fn unless_deleted(object: K) -> Self {
        if object.meta().deletion_timestamp.is_some() { Self::Leaving } else { Self::Ours(object) }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::fixtures::identity;

    fn owned_by(kind: &str, name: &str, uid: &str) -> Value {
        json!([{"apiVersion": "x/v1", "kind": kind, "name": name, "uid": uid, "controller": true}])
    }

    fn pod(metadata: Value) -> Option<Pod> {
        Some(serde_json::from_value(json!({"metadata": metadata})).unwrap())
    }

    fn word(slot: Slot<Pod>) -> &'static str {
        match slot {
            Slot::Absent => "absent",
            Slot::Ours(_) => "ours",
            Slot::Leaving => "leaving",
            Slot::Foreign => "foreign",
        }
    }

    #[test]
    fn a_child_is_ours_by_its_owner_or_its_history_and_never_by_its_labels() {
        let id = identity();
        let ours = owned_by("Redoubt", "cache", &id.uid);
        let written = json!([{"manager": "redoubt-operator/cache"}]);
        for (metadata, expected) in [
            (json!({"ownerReferences": ours}), "ours"),
            (json!({"managedFields": written}), "ours"),
            (json!({"ownerReferences": ours, "deletionTimestamp": "2026-01-01T00:00:00Z"}), "leaving"),
            (json!({"ownerReferences": owned_by("Redoubt", "cache", "earlier")}), "leaving"),
            (json!({"ownerReferences": owned_by("Redoubt", "cache-pods", "other")}), "foreign"),
            (json!({"ownerReferences": owned_by("Other", "cache", "other"), "managedFields": written}), "foreign"),
            (json!({"managedFields": [{"manager": "redoubt-operator/cache-pods"}]}), "foreign"),
            (json!({"labels": id.labels()}), "foreign"),
        ] {
            assert_eq!(word(Slot::of_child(&id, pod(metadata.clone()))), expected, "{metadata}");
        }
    }

    #[test]
    fn a_claim_is_also_ours_by_its_mark_unless_it_has_another_owner() {
        let id = identity();
        let mark = |name| json!({VOLUME_OF: name});
        for (metadata, expected) in [
            (json!({"annotations": mark("cache")}), "ours"),
            (json!({"annotations": mark("other")}), "foreign"),
            (json!({"annotations": mark("cache"), "ownerReferences": owned_by("Other", "cache", "other")}), "foreign"),
            (json!({"annotations": mark("cache"), "ownerReferences": owned_by("Redoubt", "cache", "old")}), "leaving"),
            (json!({"labels": id.shard(0).selector}), "foreign"),
        ] {
            assert_eq!(word(Slot::of_claim(&id, pod(metadata.clone()))), expected, "{metadata}");
        }
    }

    #[test]
    fn a_pod_is_ours_through_the_current_stateful_set() {
        let id = identity();
        let set = ObjectMeta { uid: Some("set".into()), ..ObjectMeta::default() };
        let of = |uid| owned_by("StatefulSet", "cache-shard-0", uid);
        let second = json!({"apiVersion": "x/v1", "kind": "Redoubt", "name": "cache", "uid": id.uid});
        for (metadata, expected) in [
            (json!({"ownerReferences": [of("earlier")[0], second]}), "ours"),
            (json!({"ownerReferences": of("set")}), "ours"),
            (json!({"labels": id.shard(0).selector}), "ours"),
            (json!({"ownerReferences": of("earlier"), "labels": id.shard(0).selector}), "leaving"),
            (json!({"ownerReferences": of("other")}), "foreign"),
            (json!({}), "foreign"),
        ] {
            assert_eq!(
                word(Slot::of_pod(&id, &id.shard(0), Some(&set), pod(metadata.clone()))),
                expected,
                "{metadata}"
            );
        }
    }
}
