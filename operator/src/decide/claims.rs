//! Reads a claim: is it the one that the spec asks for, and can it hold data?

use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod};
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;

use super::{Pass, Shard, health, volume};
use crate::names::{ASKED_CLASS, ASKED_SIZE, INSTANCE_UID, NEVER_FILLED, NEVER_MOUNTED, annotation};
use crate::observed::{Group, Seat, Slot};
use crate::{quantity, volumes};

/// Whether the pod keeps its data on a claim.
pub fn is_used_by(pod: &Pod) -> bool {
    volumes::uses_claim(pod.spec.as_ref())
}

pub fn has_pod_without_volume(seat: &Seat) -> bool {
    seat.any_pod().is_some_and(|pod| !is_used_by(pod))
}

/// The StatefulSet's claim template, if it has one.
pub fn template_of(group: &Group) -> Option<&PersistentVolumeClaim> {
    group.set.ours()?.spec.volume_claim_templates.as_ref()?.first()
}

pub fn is_bound(claim: &PersistentVolumeClaim) -> bool {
    phase(claim) == Some("Bound")
}

pub fn is_pending(claim: &PersistentVolumeClaim) -> bool {
    phase(claim) == Some("Pending")
}

fn phase(claim: &PersistentVolumeClaim) -> Option<&str> {
    claim.status.as_ref()?.phase.as_deref()
}

/// True of a claim that has no volume, and names none that it is to get or to copy.
pub fn is_unprovisioned(claim: &PersistentVolumeClaim) -> bool {
    let has_source = claim
        .spec
        .as_ref()
        .is_some_and(|spec| spec.volume_name.is_some() || spec.data_source.is_some() || spec.data_source_ref.is_some());
    is_pending(claim) && !has_source
}

/// True of a claim that has no volume, or whose pod has never had a master to copy.
pub fn is_empty(claim: &PersistentVolumeClaim) -> bool {
    is_unprovisioned(claim) || annotation(&claim.metadata, NEVER_FILLED) == Some("true")
}

/// Whether the seat's claim may hold a copy of the data.
pub fn has_data(seat: &Seat) -> bool {
    let was_mounted = |claim: &PersistentVolumeClaim| annotation(&claim.metadata, NEVER_MOUNTED) != Some("true");
    !has_pod_without_volume(seat) && seat.claim.ours().is_some_and(|claim| !is_empty(claim) && was_mounted(claim))
}

/// Whether this resource, and not an earlier one of its name, has made the claim or taken it over.
pub fn is_of_this_instance(pass: &Pass, claim: &PersistentVolumeClaim) -> bool {
    annotation(&claim.metadata, INSTANCE_UID) == Some(&pass.id.uid)
}

/// Whether a former member's claim may be deleted. One that an earlier instance left to this one, which has never had
/// volumes, may not.
pub fn may_delete(pass: &Pass, claim: &PersistentVolumeClaim) -> bool {
    is_of_this_instance(pass, claim) || (pass.storage.is_some() && volume::claim_with_other_data(pass).is_none())
}

/// True of a claim that waits for a pod without a volume to be replaced.
pub fn is_blank(pass: &Pass, seat: &Seat, claim: &PersistentVolumeClaim) -> bool {
    annotation(&claim.metadata, NEVER_MOUNTED) == Some("true")
        && is_of_this_instance(pass, claim)
        && !seat.any_pod().is_some_and(is_used_by)
}

/// Whether the seat's pod has files on a volume.
pub fn has_files(seat: &Seat) -> bool {
    seat.pod.ours().filter(|pod| is_used_by(pod)).is_some_and(|pod| match &seat.claim {
        Slot::Ours(claim) => !is_unprovisioned(claim),
        _ => health::engine_has_started(pod),
    })
}

pub fn class(claim: &PersistentVolumeClaim) -> Option<&str> {
    claim.spec.as_ref()?.storage_class_name.as_deref()
}

pub fn request(claim: &PersistentVolumeClaim) -> Option<&Quantity> {
    claim.spec.as_ref()?.resources.as_ref()?.requests.as_ref()?.get("storage")
}

pub fn requested(claim: &PersistentVolumeClaim) -> i64 {
    request(claim).map_or(0, quantity::bytes)
}

/// Whether the spec asks for no claim in this one's place, or for one that it cannot become.
pub fn is_unwanted(shard: &Shard, seat: &Seat) -> bool {
    let Some(claim) = seat.claim.ours() else { return false };
    let Some(storage) = shard.pass.storage else { return true };
    let has_other_class = match &storage.class {
        Some(wanted) => class(claim).unwrap_or_default() != wanted,
        None => is_unprovisioned(claim) && annotation(&claim.metadata, ASKED_CLASS).is_some(),
    };
    has_other_class || must_shrink(shard, claim) || seat.claim_cannot_grow
}

/// A claim that was larger than `size` when the instance took it over stays as it is, until `size` is lowered.
pub fn must_shrink(shard: &Shard, claim: &PersistentVolumeClaim) -> bool {
    let Some(wanted) = shard.pass.storage.filter(|it| it.is_size_given).map(|it| it.bytes()) else { return false };
    let was_lowered = if is_of_this_instance(shard.pass, claim) {
        let asked = annotation(&claim.metadata, ASKED_SIZE).and_then(|bytes| bytes.parse::<i64>().ok());
        asked.is_none_or(|asked| asked > wanted)
    } else {
        template_of(shard.seen).is_some_and(|template| requested(template) > wanted)
    };
    requested(claim) > wanted && was_lowered
}
