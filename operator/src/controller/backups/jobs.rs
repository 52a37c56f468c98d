//! Reading and writing the Jobs.

use k8s_openapi::api::batch::v1::Job;
use k8s_openapi::api::core::v1::Pod;
use kube::api::{DeleteParams, ListParams, PostParams, Preconditions};
use kube::{Api, Client, ResourceExt};

use crate::api::Redoubt;
use crate::backup::job::{JobState, SeenJob, fit, has_failed};
use crate::controller::namespace;
use crate::controller::observe::latest_warning;
use crate::names::{Identity, OPERATOR};

pub async fn observe(client: &Client, namespace: &str, name: &str) -> kube::Result<Option<SeenJob>> {
    let Some(job) = Api::<Job>::namespaced(client.clone(), namespace).get_opt(name).await? else { return Ok(None) };
    let selector =
        ListParams::default().labels(&format!("batch.kubernetes.io/controller-uid={}", job.uid().unwrap_or_default()));
    let pods = Api::<Pod>::namespaced(client.clone(), namespace).list(&selector).await?.items;
    let mut seen = SeenJob { job, pods, warning: None };
    if matches!(seen.state(), JobState::Starting(..)) {
        let uid = seen.newest_pod().filter(|pod| !has_failed(pod)).map_or(seen.job.uid(), Pod::uid);
        seen.warning = latest_warning(client, namespace, &uid.unwrap_or_default()).await;
    }
    Ok(Some(seen))
}

pub async fn create(client: &Client, id: &Identity, redoubt: &Redoubt, mut job: Job) -> kube::Result<()> {
    let id = namespace::with_assigned_group(client, id.clone()).await?;
    fit(&mut job, &id, redoubt, &namespace::bounds(client, &id.namespace).await?);
    let params = PostParams { dry_run: false, field_manager: Some(OPERATOR.into()) };
    tolerate_race(Api::<Job>::namespaced(client.clone(), &id.namespace).create(&params, &job).await.map(drop))
}

/// A Job keeps its name until its pods have gone, so the next one cannot run beside them.
pub async fn delete(client: &Client, seen: Option<&SeenJob>) -> kube::Result<()> {
    let Some(SeenJob { job, .. }) = seen else { return Ok(()) };
    let api = Api::<Job>::namespaced(client.clone(), &job.namespace().unwrap_or_default());
    let params = DeleteParams::foreground().preconditions(Preconditions { uid: job.uid(), resource_version: None });
    tolerate_race(api.delete(&job.name_any(), &params).await.map(drop))
}

/// Another has created or deleted the object first, which the next pass sees.
pub fn tolerate_race(outcome: kube::Result<()>) -> kube::Result<()> {
    match outcome {
        Err(kube::Error::Api(refusal)) if [404, 409].contains(&refusal.code) => Ok(()),
        outcome => outcome,
    }
}
