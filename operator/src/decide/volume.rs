//! Keeps the pod's claim: makes it, grows it, and ties it to the resource or frees it as `whenDeleted` says.
//!
//! Nothing here deletes a claim or restarts a pod. The claim grows by itself, and the StatefulSet, whose claim
//! template cannot change, keeps the size that it was made with.

use k8s_openapi::api::core::v1::{PersistentVolumeClaim, PersistentVolumeClaimSpec};
use kube::ResourceExt;

use super::{Action, Cause, Pass, Progress, children, health};
use crate::api::{Storage, WhenDeleted};
use crate::observed::Slot;
use crate::{build, quantity};

/// The Secrets share the volume's fate, even that of one which an earlier instance left and this one does not use.
pub fn fate_of_secrets(pass: &Pass) -> WhenDeleted {
    match (pass.storage, pass.seen.claim.ours()) {
        (Some(storage), _) if wrong_class(pass, storage).is_none() => storage.when_deleted,
        (_, Some(_)) => WhenDeleted::Retain,
        (_, None) => WhenDeleted::Delete,
    }
}

pub fn obstacle(pass: &Pass) -> Option<Progress> {
    let mismatch = |message| Progress::Stalled(Cause::new("StorageMismatch", message));
    if let Some(message) = wrong_stateful_set(pass) {
        return Some(mismatch(message));
    }
    if let Some(message) = wrong_class(pass, pass.storage?) {
        return Some(mismatch(message));
    }
    let (claim, pod) = (pass.id.claim(), pass.id.pod());
    if pass.seen.claim == Slot::Leaving && pass.seen.pod.ours().is_some_and(health::engine_has_started) {
        let message = format!(
            "claim {claim} has been deleted, and goes when pod {pod} does; copy out the data that you need, then \
             delete the pod to start empty"
        );
        return Some(Progress::Stalled(Cause::new("VolumeDeleted", message)));
    }
    children::name_is_taken(&pass.seen.claim, claim)
}

/// The API refuses to add or remove storage, but an instance may inherit a StatefulSet through `--cascade=orphan`.
fn wrong_stateful_set(pass: &Pass) -> Option<String> {
    let set = pass.seen.stateful_set.ours()?;
    let has_storage = set.spec.volume_claim_templates.iter().flatten().next().is_some();
    (has_storage != pass.storage.is_some()).then(|| {
        let (name, made) = (set.name_any(), if has_storage { "with" } else { "without" });
        format!("StatefulSet {name} was made {made} storage, which it cannot change; delete it, which ends its pod")
    })
}

fn wrong_class(pass: &Pass, storage: &Storage) -> Option<String> {
    let (claim, wanted) = (pass.seen.claim.ours()?, storage.storage_class_name.as_ref()?);
    let class = claim.spec.as_ref()?.storage_class_name.as_deref().unwrap_or_default();
    (class != wanted).then(|| {
        format!(
            "claim {} is of class {class:?}, not {wanted:?}; delete this resource and apply it with the claim's class, \
             or delete the claim to start empty",
            claim.name_any()
        )
    })
}

pub fn heal(pass: &Pass, actions: &mut Vec<Action>) {
    let Some(storage) = pass.storage.filter(|storage| wrong_class(pass, storage).is_none()) else { return };
    let mut desired = build::claim(pass.id, storage);
    let live = pass.seen.claim.ours();
    // Growth is a write of its own, so that its refusal cannot hold back a change of `whenDeleted`.
    if let Some(spec) = live.and_then(|claim| claim.spec.clone()) {
        let PersistentVolumeClaimSpec { access_modes, storage_class_name, resources, .. } = spec;
        desired.spec =
            Some(PersistentVolumeClaimSpec { access_modes, storage_class_name, resources, ..Default::default() });
    }
    actions.extend(children::keep(&pass.seen.claim, desired));

    // Kubernetes lets only a bound claim grow.
    let small = live.filter(|claim| is_bound(claim) && requested(claim) < quantity::bytes(&storage.size));
    actions.extend(small.and_then(|claim| Some(Action::GrowClaim { uid: claim.uid()?, size: storage.size.clone() })));
}

/// How the instance stands while its volume is smaller than the spec says.
pub fn growth(pass: &Pass) -> Option<Progress> {
    let (size, status) = (&pass.storage?.size, pass.seen.claim.ours()?.status.as_ref()?);
    let capacity = status.capacity.as_ref()?.get("storage")?;
    if quantity::bytes(capacity) >= quantity::bytes(size) {
        return None;
    }
    let said = status.conditions.iter().flatten().filter(|condition| condition.type_.contains("Resiz"));
    let said: String = said.filter_map(|condition| Some(format!(": {}", condition.message.as_ref()?))).collect();
    let (claim, from, to) = (pass.id.claim(), &capacity.0, &size.0);
    let mut verdicts = status.allocated_resource_statuses.iter().flatten().map(|(_, verdict)| verdict);
    Some(match verdicts.any(|verdict| verdict.ends_with("Infeasible") || verdict.ends_with("Failed")) {
        true => Progress::Stalled(Cause::new("GrowthRefused", format!("claim {claim} cannot grow to {to}{said}"))),
        false => Progress::Waiting(Cause::new("Growing", format!("growing claim {claim} from {from} to {to}{said}"))),
    })
}

/// Why the data would outlive the pod, or why not.
pub fn durability(pass: &Pass) -> Result<Cause, Cause> {
    if pass.storage.is_none() {
        return Err(Cause::new("NoStorage", "there is no volume, so the data goes with the pod; see spec.storage"));
    }
    let claim = pass.id.claim();
    match obstacle(pass) {
        Some(Progress::Stalled(cause)) => Err(cause),
        _ if pass.seen.claim.ours().is_some_and(is_bound) => {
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
