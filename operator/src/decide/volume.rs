//! Keeps the members' claims: makes them, grows them, and ties them to the resource or frees them as `whenDeleted` says.
//!
//! Nothing here deletes a claim or restarts a pod. A claim grows by itself, and the StatefulSet, whose claim template
//! cannot change, keeps the size that it was made with.

use k8s_openapi::api::core::v1::{PersistentVolumeClaim, PersistentVolumeClaimSpec};
use kube::ResourceExt;

use super::plan::Object;
use super::{Action, Cause, Progress, Shard, children, health};
use crate::api::WhenDeleted;
use crate::names::{SHARDED, annotation};
use crate::observed::Slot;
use crate::volumes::Volumes;
use crate::{build, quantity};

fn claims<'a>(shard: &Shard<'a>) -> impl Iterator<Item = &'a PersistentVolumeClaim> + use<'a> {
    shard.seen.seats.iter().filter_map(|seat| seat.claim.ours())
}

/// The Secrets share the volumes' fate, even that of those which an earlier instance left and this one does not use.
pub fn fate_of_secrets(shard: &Shard) -> WhenDeleted {
    match (shard.pass.storage, claims(shard).next()) {
        (Some(storage), _) if wrong_claim(shard, storage).is_none() => storage.when_deleted,
        (_, Some(_)) => WhenDeleted::Retain,
        (_, None) => WhenDeleted::Delete,
    }
}

pub fn obstacle(shard: &Shard) -> Option<Progress> {
    Progress::worst((0..shard.size.max(shard.pass.layout.members)).map(|ordinal| obstacle_at(shard, ordinal)))
}

fn obstacle_at(shard: &Shard, ordinal: usize) -> Option<Progress> {
    if let Some(message) = wrong_stateful_set(shard) {
        return Some(Progress::stalled("StorageMismatch", message));
    }
    if let Some(message) = wrong_claim(shard, shard.pass.storage?) {
        return Some(Progress::stalled("StorageMismatch", message));
    }
    let (seat, claim, pod) = (&shard.seen.seats[ordinal], shard.names.claim(ordinal), shard.names.pod(ordinal));
    if seat.claim == Slot::Leaving && seat.pod.ours().is_some_and(health::engine_has_started) {
        let remedy = match shard.size {
            1 => "copy out the data that you need, then delete the pod to start empty",
            _ => "delete the pod while another is in sync, and it copies the data to a new volume",
        };
        let message = format!("claim {claim} has been deleted, and goes when pod {pod} does; {remedy}");
        return Some(Progress::stalled("VolumeDeleted", message));
    }
    children::name_is_taken(&seat.claim, claim)
}

/// The API refuses to add or remove storage, but an instance may inherit a StatefulSet through `--cascade=orphan`.
fn wrong_stateful_set(shard: &Shard) -> Option<String> {
    let set = shard.seen.set.ours()?;
    let has_storage = set.spec.volume_claim_templates.iter().flatten().next().is_some();
    (has_storage != shard.pass.storage.is_some()).then(|| {
        let (name, made) = (set.name_any(), if has_storage { "with" } else { "without" });
        format!("StatefulSet {name} was made {made} storage, which it cannot change; delete it, which ends its pods")
    })
}

fn wrong_claim(shard: &Shard, storage: &Volumes) -> Option<String> {
    wrong_mode(shard).or_else(|| wrong_class(shard, storage))
}

/// A Cluster would delete the keys outside its first shard's slots, and another mode would serve one shard's as all.
fn wrong_mode(shard: &Shard) -> Option<String> {
    let (other, whose) = if shard.pass.layout.is_cluster() { ("false", "no Cluster") } else { ("true", "a Cluster") };
    let claim = claims(shard).find(|claim| annotation(&claim.metadata, SHARDED) == Some(other))?;
    Some(format!(
        "claim {} holds the data of an instance that was {whose}; delete this resource and apply it in that mode, \
         use another name, or delete the claims to start empty",
        claim.name_any()
    ))
}

fn wrong_class(shard: &Shard, storage: &Volumes) -> Option<String> {
    let wanted = storage.class.as_ref()?;
    claims(shard).find_map(|claim| {
        let class = claim.spec.as_ref()?.storage_class_name.as_deref().unwrap_or_default();
        (class != wanted).then(|| {
            format!(
                "claim {} is of class {class:?}, not {wanted:?}; delete this resource and apply it with the claim's \
                 class, or delete the claim to start empty",
                claim.name_any()
            )
        })
    })
}

/// Keeps a claim for each of `size` members.
pub fn heal(shard: &Shard, size: usize, actions: &mut Vec<Action>) {
    let Some(storage) = shard.pass.storage.filter(|storage| wrong_claim(shard, storage).is_none()) else { return };
    for (ordinal, seat) in shard.seen.seats.iter().enumerate().take(size) {
        let mut desired =
            build::claim(shard.pass.id, shard.names.claim(ordinal), storage, shard.pass.layout.is_cluster());
        let live = seat.claim.ours();
        // Growth is a write of its own, so that its refusal cannot hold back a change of `whenDeleted`.
        if let Some(spec) = live.and_then(|claim| claim.spec.clone()) {
            let PersistentVolumeClaimSpec { access_modes, storage_class_name, resources, .. } = spec;
            desired.spec =
                Some(PersistentVolumeClaimSpec { access_modes, storage_class_name, resources, ..Default::default() });
        }
        actions.extend(children::keep(&seat.claim, desired));

        // Kubernetes lets only a bound claim grow.
        let small = live.filter(|claim| is_bound(claim) && requested(claim) < quantity::bytes(&storage.size));
        actions.extend(small.map(|claim| Action::GrowClaim { claim: Object::of(claim), size: storage.size.clone() }));
    }
}

/// How the instance stands while a volume is smaller than the spec says.
pub fn growth(shard: &Shard) -> Option<Progress> {
    let storage = shard.pass.storage?;
    Progress::worst(claims(shard).map(|claim| growth_of(claim, storage)))
}

fn growth_of(claim: &PersistentVolumeClaim, storage: &Volumes) -> Option<Progress> {
    let (size, status) = (&storage.size, claim.status.as_ref()?);
    let capacity = status.capacity.as_ref()?.get("storage")?;
    if quantity::bytes(capacity) >= quantity::bytes(size) {
        return None;
    }
    let said = status.conditions.iter().flatten().filter(|condition| condition.type_.contains("Resiz"));
    let said: String = said.filter_map(|condition| Some(format!(": {}", condition.message.as_ref()?))).collect();
    let (claim, from, to) = (claim.name_any(), &capacity.0, &size.0);
    let mut verdicts = status.allocated_resource_statuses.iter().flatten().map(|(_, verdict)| verdict);
    Some(match verdicts.any(|verdict| verdict.ends_with("Infeasible") || verdict.ends_with("Failed")) {
        true => Progress::stalled("GrowthRefused", format!("claim {claim} cannot grow to {to}{said}")),
        false => Progress::waiting("Growing", format!("growing claim {claim} from {from} to {to}{said}")),
    })
}

/// Why a member's data would outlive its pod, or why not.
pub fn durability(shard: &Shard, ordinal: usize) -> Result<Cause, Cause> {
    if shard.pass.storage.is_none() {
        return Err(Cause::new(
            "NoStorage",
            "there is no volume, so the data goes with the last pod; see spec.storage",
        ));
    }
    let claim = shard.names.claim(ordinal);
    match obstacle_at(shard, ordinal) {
        Some(Progress::Stalled(cause)) => Err(cause),
        _ if shard.seen.seats[ordinal].claim.ours().is_some_and(is_bound) => {
            Ok(Cause::new("Volume", format!("writes are logged to the volume of claim {claim}")))
        }
        _ => Err(Cause::new("NoVolume", format!("claim {claim} is not bound to a volume"))),
    }
}

fn is_bound(claim: &PersistentVolumeClaim) -> bool {
    claim.status.as_ref().is_some_and(|status| status.phase.as_deref() == Some("Bound"))
}

fn requested(claim: &PersistentVolumeClaim) -> i64 {
    let requests = claim.spec.as_ref().and_then(|spec| spec.resources.as_ref()?.requests.as_ref());
    requests.and_then(|requests| requests.get("storage")).map_or(0, quantity::bytes)
}
