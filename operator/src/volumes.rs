//! Whether an instance is to have volumes, and of what size, where its spec does not say.

use k8s_openapi::api::core::v1::{PersistentVolumeClaim, PodSpec};
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;

use crate::api::{RedoubtSpec, RedoubtStatus, Storage, WhenDeleted};
use crate::bounds::{Bounds, MEMORY};
use crate::decide::{claims, stand_in};
use crate::names::{ASKED_CLASS, ASKED_SIZE, DATA_VOLUME, INSTANCE_UID, annotation};
use crate::observed::{Group, Observed};
use crate::quantity;

const GIB: u64 = 1 << 30;
const GIB_WITHOUT_LIMIT: u64 = 8;
/// The data takes up to three quarters of the limit. An AOF of twice that, its rewrite and a dump come to three limits,
/// and the fourth is for what a syncing replica has yet to be sent.
const LIMITS_PER_VOLUME: u64 = 4;

/// The volume that each member is to have.
#[derive(Clone, Debug)]
pub struct Volumes {
    pub size: Quantity,
    /// False if `size` follows the memory limit. No volume shrinks to such a size.
    pub is_size_given: bool,
    pub class: Option<String>,
    pub when_deleted: WhenDeleted,
}

impl Volumes {
    /// `spec` has been through `fill_in`.
    pub fn of(spec: &RedoubtSpec) -> Option<Self> {
        Self::within(spec, &Bounds::default())
    }

    /// Counts the memory limit that a LimitRange gives, too.
    pub fn within(spec: &RedoubtSpec, bounds: &Bounds) -> Option<Self> {
        let storage = spec.storage.as_ref().filter(|storage| storage.enabled)?;
        Some(Self {
            size: storage.size.clone().unwrap_or_else(|| default_size(spec, bounds)),
            is_size_given: storage.size.is_some(),
            class: storage.storage_class_name.clone(),
            when_deleted: storage.when_deleted,
        })
    }

    pub fn bytes(&self) -> i64 {
        quantity::bytes(&self.size)
    }
}

fn default_size(spec: &RedoubtSpec, bounds: &Bounds) -> Quantity {
    let limit = spec.resources.as_ref().and_then(|resources| resources.limits.get(MEMORY));
    let limit = limit.map(quantity::bytes).or(bounds.default_limit(MEMORY).map(|bytes| bytes as i64));
    let gibibytes = match limit.unwrap_or(0).unsigned_abs() {
        0 => GIB_WITHOUT_LIMIT,
        limit => limit.saturating_mul(LIMITS_PER_VOLUME).div_ceil(GIB),
    };
    Quantity(format!("{gibibytes}Gi"))
}

/// Whether a member's pod keeps its data on a claim. In a template, the StatefulSet adds that volume.
pub fn uses_claim(pod: Option<&PodSpec>) -> bool {
    let mut volumes = pod.iter().flat_map(|pod| pod.volumes.iter().flatten());
    !volumes.any(|volume| volume.name == DATA_VOLUME && volume.empty_dir.is_some())
}

/// Gives a spec that omits `storage` the one that it stands for: volumes for a new instance, and for any other what it
/// has. Returns the next `status.hasVolumes`.
///
/// That record changes only when the last pod has, so taking `storage` out again undoes a change that is under way.
pub fn fill_in(spec: &mut RedoubtSpec, uid: &str, status: &RedoubtStatus, seen: &Observed) -> bool {
    let sets = seen.shards.iter().filter_map(|group| group.set.ours()).map(|set| set.spec.template.spec.as_ref());
    let pods = seen.shards.iter().flat_map(|group| group.pods()).map(|(_, pod)| pod.spec.as_ref());
    let mut present: Vec<bool> = sets.chain(pods).map(uses_claim).collect();
    // A pod that is lost during a removal comes back on its claim.
    let in_removal = seen.shards.iter().filter(|group| group.set.ours().is_none() || stand_in::is_held(group));
    present.extend(in_removal.flat_map(|group| claims_with_data(uid, group)).map(|_| true));
    let had_volumes = match status.has_volumes {
        Some(recorded) => recorded,
        None if present.is_empty() => !ran_without_volumes(status, seen),
        None => present.contains(&true),
    };
    let wanted = spec.storage.get_or_insert_with(|| Storage { enabled: had_volumes, ..as_claimed(uid, seen) }).enabled;
    if present.contains(&!wanted) { had_volumes } else { wanted }
}

fn claims_with_data<'a>(uid: &'a str, group: &'a Group) -> impl Iterator<Item = &'a PersistentVolumeClaim> + Clone {
    let claims = group.seats.iter().filter(|seat| claims::has_data(seat)).filter_map(|seat| seat.claim.ours());
    claims.filter(move |claim| annotation(&claim.metadata, INSTANCE_UID) == Some(uid))
}

/// The class and the size that were asked of the instance's oldest volume.
fn as_claimed(uid: &str, seen: &Observed) -> Storage {
    let own = seen.shards.iter().flat_map(|group| claims_with_data(uid, group));
    let Some(oldest) = own.clone().min_by_key(|claim| &claim.metadata.creation_timestamp) else {
        return Storage::default();
    };
    let class = claims::class(oldest);
    // Some may have grown already.
    let largest = own.filter(|claim| claims::class(claim) == class).max_by_key(|claim| claims::requested(claim));
    let was_size_given = annotation(&oldest.metadata, ASKED_SIZE).is_some_and(|size| size.parse::<i64>().is_ok());
    Storage {
        size: largest.and_then(claims::request).filter(|_| was_size_given).cloned(),
        storage_class_name: annotation(&oldest.metadata, ASKED_CLASS).and(class).map(String::from),
        ..Storage::default()
    }
}

/// What an operator from before `status.hasVolumes` left, if the StatefulSet and its pods are gone.
fn ran_without_volumes(status: &RedoubtStatus, seen: &Observed) -> bool {
    let was_created = seen.auth_secret.ours().is_some() || seen.headless_service.ours().is_some();
    was_created && status.condition("Durable").is_some_and(|durable| durable.reason == "NoStorage")
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::build::{self, Template};
    use crate::fixtures::{identity, valid};
    use crate::observed::Slot;

    fn nothing() -> Observed {
        Observed { shards: vec![Group::default()], ..Observed::default() }
    }

    /// A StatefulSet and a pod, each made with volumes or without.
    fn running(set_has_volumes: bool, pod_has_volume: bool) -> Observed {
        let id = identity();
        let template = |enabled| {
            let spec = valid(json!({"storage": {"enabled": enabled}}));
            Template::member(&id, &id.shard(0), &spec, "localhost/one").pod
        };
        let mut seen = nothing();
        seen.shards[0].set = Slot::Ours(build::stateful_set(&id, &id.shard(0), 1, &template(set_has_volumes), None));
        let mut pod = build::admission_probe(&id, id.shard(0).pod(0), &template(pod_has_volume));
        pod.spec = template(pod_has_volume).spec;
        seen.shards[0].seats[0].pod = Slot::Ours(pod);
        seen
    }

    /// `expected` is whether it is to have volumes, and what is recorded.
    #[track_caller]
    fn check(spec: Value, status: Value, seen: &Observed, expected: (bool, bool)) {
        let mut spec = serde_json::from_value(spec).unwrap();
        let recorded = fill_in(&mut spec, &identity().uid, &serde_json::from_value(status).unwrap(), seen);
        assert_eq!((Volumes::of(&spec).is_some(), recorded), expected);
    }

    #[test]
    fn a_new_instance_has_volumes_unless_it_says_otherwise() {
        for spec in [json!({}), json!({"storage": null}), json!({"storage": {}})] {
            check(spec, json!({}), &nothing(), (true, true));
        }
        check(json!({"storage": {"enabled": false}}), json!({}), &nothing(), (false, false));
    }

    #[test]
    fn an_instance_without_volumes_keeps_none_until_its_spec_asks() {
        check(json!({}), json!({}), &running(false, false), (false, false));
        check(json!({}), json!({"hasVolumes": false}), &nothing(), (false, false));
        check(json!({"storage": {}}), json!({}), &running(false, false), (true, false));
        check(json!({"storage": null}), json!({}), &running(false, false), (true, false));
    }

    #[test]
    fn an_earlier_operators_status_tells_once_the_stateful_set_is_gone() {
        let durable = json!({"type": "Durable", "status": "False", "reason": "NoStorage", "message": "",
            "observedGeneration": 1, "lastTransitionTime": "2026-01-01T00:00:00Z"});
        let status = json!({"conditions": [durable]});
        check(json!({}), status.clone(), &nothing(), (true, true));
        let mut seen = nothing();
        seen.headless_service = Slot::Ours(build::headless_service(&identity()));
        check(json!({}), status, &seen, (false, false));
    }

    #[test]
    fn omitting_storage_undoes_a_change_until_the_last_pod_has_it() {
        let without = json!({"hasVolumes": false});
        check(json!({"storage": {}}), without.clone(), &running(true, false), (true, false));
        check(json!({}), without.clone(), &running(true, false), (false, false));
        check(json!({"storage": {}}), without, &running(true, true), (true, true));
        check(json!({}), json!({"hasVolumes": true}), &running(false, true), (true, true));
    }

    #[test]
    fn the_size_follows_the_memory_limit() {
        let size = |limits: Value| {
            let spec = json!({"storage": {}, "resources": {"limits": limits}});
            Volumes::of(&serde_json::from_value(spec).unwrap()).unwrap().size.0
        };
        assert_eq!(size(json!({})), "8Gi");
        for (limit, expected) in [("0", "8Gi"), ("24Mi", "1Gi"), ("256Mi", "1Gi"), ("300Mi", "2Gi"), ("16Gi", "64Gi")] {
            assert_eq!(size(json!({"memory": limit})), expected, "{limit}");
        }
        let range = json!({"spec": {"limits": [{"type": "Container", "default": {"memory": "4Gi"}}]}});
        let bounds = Bounds { ranges: vec![serde_json::from_value(range).unwrap()], quotas: Vec::new() };
        let spec = serde_json::from_value(json!({"storage": {}})).unwrap();
        assert_eq!(Volumes::within(&spec, &bounds).unwrap().size.0, "16Gi");
    }
}
