//! Reads an instance's objects by name from the API server, which also shows foreign holders of those names.

use std::fmt::Debug;

use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{Event, Pod};
use kube::api::{ListParams, PostParams};
use kube::{Api, Client, Resource};
use serde::de::DeserializeOwned;

use super::{explain, is_refusal};
use crate::build;
use crate::decide::{containers_ready, is_ready};
use crate::names::Identity;
use crate::observed::{Observed, Slot};

pub async fn instance(client: &Client, id: &Identity) -> kube::Result<Observed> {
    let (service, headless_service, app_secret, auth_secret, stateful_set, claim, preflight) = tokio::try_join!(
        get(client, id, id.service()),
        get(client, id, id.headless_service()),
        get(client, id, id.app_secret()),
        get(client, id, id.auth_secret()),
        get::<StatefulSet>(client, id, id.stateful_set()),
        get(client, id, id.claim()),
        get(client, id, id.preflight_pod()),
    )?;
    let stateful_set = Slot::of_child(id, stateful_set);
    let pod = Slot::of_pod(id, stateful_set.ours().map(|set| &set.metadata), get(client, id, id.pod()).await?);
    let preflight = Slot::of_child(id, preflight);
    Ok(Observed {
        pod_refusal: refusal(client, id, stateful_set.ours().filter(|_| pod == Slot::Absent)).await,
        pod_warning: warning(client, id, pod.ours().filter(|pod| !is_ready(pod))).await?,
        preflight_warning: warning(client, id, preflight.ours().filter(|pod| !containers_ready(pod))).await?,
        service: Slot::of_child(id, service),
        headless_service: Slot::of_child(id, headless_service),
        app_secret: Slot::of_child(id, app_secret),
        auth_secret: Slot::of_child(id, auth_secret),
        claim: Slot::of_claim(id, claim),
        stateful_set,
        pod,
        preflight,
        remembered_password: None,
    })
}

async fn get<K>(client: &Client, id: &Identity, name: String) -> kube::Result<Option<K>>
where
    K: Resource<DynamicType = (), Scope = NamespaceResourceScope> + Clone + Debug + DeserializeOwned,
{
    Api::namespaced(client.clone(), &id.namespace).get_opt(&name).await
}

/// A StatefulSet whose pod is refused says so only in Events, which outlast the refusal. A dry run is current.
async fn refusal(client: &Client, id: &Identity, set: Option<&StatefulSet>) -> Option<String> {
    let probe = build::admission_probe(id, &set?.spec.template);
    let pods = Api::<Pod>::namespaced(client.clone(), &id.namespace);
    let error = pods.create(&PostParams { dry_run: true, field_manager: None }, &probe).await.err()?;
    // The quota counts the real pod as soon as it is admitted, and may then refuse the probe.
    (is_refusal(&error) && pods.get_opt(&id.pod()).await.ok()?.is_none()).then(|| explain(&error))
}

/// Some causes, a volume that cannot be mounted among them, never appear in a pod's status.
async fn warning(client: &Client, id: &Identity, pod: Option<&Pod>) -> kube::Result<Option<String>> {
    let Some(uid) = pod.and_then(|pod| pod.metadata.uid.as_ref()) else { return Ok(None) };
    let warnings = ListParams::default().fields(&format!("involvedObject.uid={uid},type=Warning"));
    let events = Api::<Event>::namespaced(client.clone(), &id.namespace).list(&warnings).await?;
    let time =
        |event: &Event| event.last_timestamp.as_ref().map(|at| at.0).or(event.event_time.as_ref().map(|at| at.0));
    Ok(events.into_iter().max_by_key(time).and_then(|event| event.message))
}
