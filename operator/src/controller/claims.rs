//! Asks about claims what they do not say themselves. A settled instance causes none of these calls, and a pass can do
//! without their answers.

use futures::future::join_all;
use k8s_openapi::api::core::v1::{NodeSelector, PersistentVolume, PersistentVolumeClaim};
use kube::api::{Patch, PatchParams};
use kube::{Api, Client, ResourceExt};
use serde_json::json;

use super::observe::latest_warning;
use super::{explain, in_passing};
use crate::decide::{Templates, claims};
use crate::names::Identity;
use crate::observed::{Observed, Seat};
use crate::volumes::Volumes;

/// How the API server's refusal ends when a claim's class cannot grow volumes.
const NO_EXPANSION: &str = "must support resize";

pub async fn observe(
    client: &Client,
    id: &Identity,
    volumes: &Volumes,
    templates: Option<&Templates>,
    seen: &mut Observed,
) {
    let seats = seen.shards.iter_mut().flat_map(|group| &mut group.seats);
    join_all(seats.map(|seat| observe_claim(client, id, volumes, seat))).await;

    let first = &seen.shards[0];
    let recorded = first.set.ours().and_then(|set| set.spec.template.metadata.as_ref());
    let is_changing = templates.is_some_and(|it| !recorded.is_some_and(|meta| it.members[0].is_source_of(meta)));
    if let Some(claim) = first.seats[0].claim.ours().filter(|_| is_changing && first.replicas() == 1) {
        seen.nodes_of_volume = nodes_of_volume(client, claim).await;
    }
}

async fn observe_claim(client: &Client, id: &Identity, volumes: &Volumes, seat: &mut Seat) {
    let Some(claim) = seat.claim.ours() else { return };
    if claims::is_pending(claim) {
        seat.claim_warning = latest_warning(client, &id.namespace, &claim.uid().unwrap_or_default()).await;
    } else if !volumes.is_size_given && claims::requested(claim) < volumes.bytes() {
        let api = Api::<PersistentVolumeClaim>::namespaced(client.clone(), &id.namespace);
        let growth = Patch::Merge(json!({"spec": {"resources": {"requests": {"storage": volumes.size}}}}));
        let outcome = in_passing(api.patch(&claim.name_any(), &PatchParams::default().dry_run(), &growth)).await;
        seat.claim_cannot_grow = matches!(outcome, Some(Err(error)) if explain(&error).contains(NO_EXPANSION));
    }
}

async fn nodes_of_volume(client: &Client, claim: &PersistentVolumeClaim) -> Option<NodeSelector> {
    let name = claim.spec.as_ref()?.volume_name.as_ref()?;
    let volume = in_passing(Api::<PersistentVolume>::all(client.clone()).get(name)).await?.ok()?;
    volume.spec?.node_affinity?.required
}
