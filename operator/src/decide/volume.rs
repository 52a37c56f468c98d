//! Keeps the members' claims: makes them, grows them, and ties them to the resource or frees them as `whenDeleted` says.
//!
//! Nothing here restarts a pod, or deletes a claim that has held data. `replacement` does both.

use k8s_openapi::api::core::v1::{PersistentVolumeClaim, PersistentVolumeClaimSpec};
use kube::ResourceExt;

use super::authority::Lead;
use super::plan::Object;
use super::{Action, Cause, Pass, Progress, Shard, children, claim_template, claims, health};
use crate::api::WhenDeleted;
use crate::build::{self, Kind};
use crate::member::Epoch;
use crate::names::{ASKED_CLASS, ASKED_SIZE, INSTANCE_UID, NEVER_FILLED, NEVER_MOUNTED, SHARDED, annotation, labels};
use crate::observed::{Group, Seat, Slot};
use crate::quantity;
use crate::volumes::Volumes;

fn all_claims<'a>(shard: &Shard<'a>) -> impl Iterator<Item = &'a PersistentVolumeClaim> + use<'a> {
    shard.seen.seats.iter().filter_map(|seat| seat.claim.ours())
}

/// The Secrets share the volumes' fate, even that of those which an earlier instance left and this one does not use.
pub fn fate_of_secrets(shard: &Shard) -> WhenDeleted {
    match (shard.pass.storage, all_claims(shard).next()) {
        (Some(storage), _) if wrong_claim(shard).is_none() => storage.when_deleted,
        (_, Some(_)) => WhenDeleted::Retain,
        (_, None) => WhenDeleted::Delete,
    }
}

pub fn obstacle(shard: &Shard) -> Option<Progress> {
    shard.pass.storage?;
    if let Some(message) = wrong_claim(shard) {
        return Some(Progress::stalled("StorageMismatch", message));
    }
    let seats = shard.seen.seats.iter().enumerate().take(shard.size.max(shard.pass.layout.members));
    // A deleted claim stays for as long as its pod does, which is replaced in its turn.
    let seats = seats.filter(|(_, seat)| seat.claim != Slot::Leaving || !claims::has_files(seat));
    Progress::worst(seats.map(|(ordinal, seat)| children::name_is_taken(&seat.claim, shard.names.claim(ordinal))))
}

fn wrong_claim(shard: &Shard) -> Option<String> {
    wrong_mode(shard).or_else(|| {
        let name = claim_with_other_data(shard.pass)?.name_any();
        Some(format!(
            "claim {name} holds older data than the pods that run without a volume, and is neither mounted nor erased; \
             delete it to go on, or set storage: {{enabled: false}}"
        ))
    })
}

/// A Cluster would delete the keys outside its first shard's slots, and another mode would serve one shard's as all.
fn wrong_mode(shard: &Shard) -> Option<String> {
    let (other, whose) = if shard.pass.layout.is_cluster() { ("false", "no Cluster") } else { ("true", "a Cluster") };
    let claim = all_claims(shard).find(|claim| annotation(&claim.metadata, SHARDED) == Some(other))?;
    Some(format!(
        "claim {} holds the data of an instance that was {whose}; delete this resource and apply it in that mode, \
         use another name, or delete the claims to start empty",
        claim.name_any()
    ))
}

/// A claim that keeps an instance without volumes from getting them. A pod that started on it could win an election
/// with its old data.
pub fn claim_with_other_data<'a>(pass: &Pass<'a>) -> Option<&'a PersistentVolumeClaim> {
    let groups = &pass.seen.shards;
    if !groups.iter().any(runs_without_volumes) {
        return None;
    }
    groups.iter().filter(|group| claims::template_of(group).is_none()).find_map(|group| {
        let idle = group.seats.iter().filter(|seat| !seat.any_pod().is_some_and(claims::is_used_by));
        idle.filter_map(|seat| Some((seat, seat.claim.ours()?))).find_map(|(seat, claim)| {
            let is_outrun = claims::has_pod_without_volume(seat) && !claims::is_blank(pass, seat, claim);
            (is_outrun || !claims::is_of_this_instance(pass, claim)).then_some(claim)
        })
    })
}

fn runs_without_volumes(group: &Group) -> bool {
    let has_pod = group.pods().any(|(_, pod)| !claims::is_used_by(pod));
    claims::template_of(group).is_none() && (group.set.ours().is_some() || has_pod)
}

/// Keeps a claim for each of `size` members. `is_proven` means that the StatefulSet has the spec's template.
pub fn heal(shard: &Shard, lead: &Lead, size: usize, is_proven: bool, actions: &mut Vec<Action>) {
    let storage = shard.pass.storage;
    if storage.is_some() && wrong_claim(shard).is_some() {
        return;
    }
    // A spare's claim waits for a pass that has looked for a foreign holder of its name.
    let observed = shard.size.max(shard.pass.layout.members);
    for (ordinal, seat) in shard.seen.seats.iter().enumerate().take(size.min(observed)) {
        if let Some(claim) = seat.claim.ours().filter(|claim| is_empty_and_unwanted(shard, seat, claim)) {
            actions.push(Action::Delete(Kind::PersistentVolumeClaim, Object::of(claim)));
            continue;
        }
        if let Some(storage) = storage {
            actions.extend(children::keep(&seat.claim, desired(shard, ordinal, storage)));
            // A memory limit that has yet to be proven may be a mistake.
            actions.extend(grow(shard, seat, storage).filter(|_| storage.is_size_given || is_proven));
        }
        actions.extend(note_use(shard, seat));
        actions.extend(note_filling(lead, seat));
        actions.extend(note_owner(shard, seat).filter(|_| storage.is_none()));
    }
}

/// It goes once the StatefulSet would not make the same claim again.
fn is_empty_and_unwanted(shard: &Shard, seat: &Seat, claim: &PersistentVolumeClaim) -> bool {
    let is_empty = claims::is_blank(shard.pass, seat, claim) || claims::is_unprovisioned(claim);
    let is_free_to_go = shard.seen.set.ours().is_some() && claim_template::fits(shard);
    is_empty && is_free_to_go && claims::is_of_this_instance(shard.pass, claim) && claims::is_unwanted(shard, seat)
}

fn desired(shard: &Shard, ordinal: usize, storage: &Volumes) -> PersistentVolumeClaim {
    let mut desired = build::claim(shard.pass.id, shard.names.claim(ordinal), storage, shard.pass.layout.is_cluster());
    let annotations = desired.annotations_mut();
    let Some(live) = shard.seen.seats[ordinal].claim.ours() else {
        if runs_without_volumes(shard.seen) {
            annotations.insert(NEVER_MOUNTED.into(), "true".into());
        }
        if ordinal > 0 && shard.seen.seats[ordinal].any_pod().is_none() {
            annotations.insert(NEVER_FILLED.into(), "true".into());
        }
        return desired;
    };
    let size = claims::must_shrink(shard, live).then_some(ASKED_SIZE);
    for name in [ASKED_CLASS, NEVER_FILLED, NEVER_MOUNTED].into_iter().chain(size) {
        annotations.remove(name);
        annotations.extend(annotation(&live.metadata, name).map(|value| (name.into(), value.into())));
    }
    // Growth is a write of its own, so that its refusal cannot hold back a change of `whenDeleted`.
    if let Some(PersistentVolumeClaimSpec { access_modes, storage_class_name, resources, .. }) = live.spec.clone() {
        desired.spec =
            Some(PersistentVolumeClaimSpec { access_modes, storage_class_name, resources, ..Default::default() });
    }
    desired
}

fn grow(shard: &Shard, seat: &Seat, storage: &Volumes) -> Option<Action> {
    // Kubernetes lets only a bound claim grow.
    let claim = seat.claim.ours().filter(|claim| claims::is_bound(claim) && !claims::is_unwanted(shard, seat))?;
    (claims::requested(claim) < storage.bytes())
        .then(|| Action::GrowClaim { claim: Object::of(claim), size: storage.size.clone() })
}

/// Keeps `NEVER_MOUNTED` true only while a pod without a volume has the seat. A StatefulSet gets a claim template only
/// if each such pod's claim is blank, so one that is there now was made since.
fn note_use(shard: &Shard, seat: &Seat) -> Option<Action> {
    let claim = seat.claim.ours()?;
    let may_be_mounted = claims::template_of(shard.seen).is_some() || seat.any_pod().is_some_and(claims::is_used_by);
    let is_blank = claims::has_pod_without_volume(seat);
    let is_noted_blank = annotation(&claim.metadata, NEVER_MOUNTED) == Some("true");
    (may_be_mounted && is_blank != is_noted_blank).then(|| Action::MarkClaim {
        claim: Object::of(claim),
        annotations: labels([(NEVER_MOUNTED, &is_blank.to_string())]),
    })
}

/// Ends `NEVER_FILLED` as soon as the claim's pod could be copying a master.
fn note_filling(lead: &Lead, seat: &Seat) -> Option<Action> {
    let claim = seat.claim.ours().filter(|claim| annotation(&claim.metadata, NEVER_FILLED) == Some("true"))?;
    let pod = seat.any_pod().filter(|pod| claims::is_used_by(pod))?;
    let has_followed = seat.contact.member().is_some_and(|it| it.warm || it.epoch != Epoch::default());
    (has_followed || (lead.firm && health::has_node(pod)))
        .then(|| Action::MarkClaim { claim: Object::of(claim), annotations: labels([(NEVER_FILLED, "false")]) })
}

/// A claim in use is this instance's, even if storage was disabled before the operator had written that on it.
fn note_owner(shard: &Shard, seat: &Seat) -> Option<Action> {
    let claim = seat.claim.ours().filter(|claim| !claims::is_of_this_instance(shard.pass, claim))?;
    let annotations = labels([(INSTANCE_UID, &shard.pass.id.uid)]);
    seat.any_pod().is_some_and(claims::is_used_by).then(|| Action::MarkClaim { claim: Object::of(claim), annotations })
}

/// How the instance stands while a volume is smaller than the spec says.
pub fn growth(shard: &Shard) -> Option<Progress> {
    let storage = shard.pass.storage?;
    Progress::worst(all_claims(shard).map(|claim| growth_of(claim, storage)))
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

/// How a pod stands that cannot start for want of a volume.
pub fn pending(pass: &Pass, seat: &Seat) -> Option<Progress> {
    let pod = seat.pod.ours().filter(|pod| claims::is_used_by(pod))?;
    let claim = seat.claim.ours().filter(|claim| claims::is_pending(claim))?;
    let name = claim.name_any();
    let cause = match claims::class(claim) {
        None => Cause::new(
            "NoStorageClass",
            format!(
                "claim {name} gets no volume, because the cluster has no default storage class; name a class in \
                 spec.storage.storageClassName, or run without a volume with storage: {{enabled: false}}"
            ),
        ),
        Some(class) => {
            // Some classes make a volume only once the pod has a node, which it may lack for other reasons.
            let of_scheduler = health::scheduling_failure(pod).filter(|why| why.to_lowercase().contains("volume"));
            let why = seat.claim_warning.as_deref().or(of_scheduler)?;
            Cause::new("WaitingForVolume", format!("claim {name} has no volume of storage class {class:?}: {why}"))
        }
    };
    let age = claim.creation_timestamp().map_or(0, |created| pass.now.as_second() - created.0.as_second());
    Some(if age < health::PATIENCE_SECONDS { Progress::Waiting(cause) } else { Progress::Stalled(cause) })
}

/// Why a member's data would outlive its pod, or why not.
pub fn durability(shard: &Shard, ordinal: usize) -> Result<Cause, Cause> {
    let seat = &shard.seen.seats[ordinal];
    let claim = shard.names.claim(ordinal);
    if shard.pass.storage.is_none() {
        let message = "there is no volume, so the data goes with the last pod; see spec.storage";
        return Err(Cause::new("NoStorage", message));
    }
    if let Some(Progress::Stalled(cause)) = obstacle(shard) {
        return Err(cause);
    }
    match &seat.claim {
        _ if claims::has_pod_without_volume(seat) => {
            Err(Cause::new("NoVolume", format!("pod {} has no volume yet", shard.names.pod(ordinal))))
        }
        Slot::Leaving if claims::has_files(seat) => Err(deleted(shard, ordinal)),
        Slot::Ours(live) if claims::is_bound(live) => {
            Ok(Cause::new("Volume", format!("writes are logged to the volume of claim {claim}")))
        }
        _ => Err(Cause::new("NoVolume", format!("claim {claim} is not bound to a volume"))),
    }
}

pub fn deleted(shard: &Shard, ordinal: usize) -> Cause {
    let message = format!(
        "claim {} has been deleted, and goes when pod {} does; the data moves to a new volume while that pod serves it",
        shard.names.claim(ordinal),
        shard.names.pod(ordinal)
    );
    Cause::new("VolumeDeleted", message)
}
