//! Reading and writing the Jobs.

use k8s_openapi::api::batch::v1::Job;
use k8s_openapi::api::core::v1::Pod;
use kube::api::{DeleteParams, ListParams, PostParams, Preconditions};
use kube::{Api, Client, ResourceExt};

use crate::backup::job::{JobState, SeenJob, has_failed};
use crate::backup::one::JobAction;
use crate::controller::observe::latest_warning;
use crate::names::OPERATOR;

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

/// A Job keeps its name until its pods have gone, so the next one cannot run beside them.
pub async fn apply(client: &Client, namespace: &str, seen: Option<&SeenJob>, action: JobAction) -> kube::Result<()> {
    let api = Api::<Job>::namespaced(client.clone(), namespace);
    let outcome = match (action, seen) {
        (JobAction::Create(job), _) => {
            api.create(&PostParams { dry_run: false, field_manager: Some(OPERATOR.into()) }, &job).await.map(drop)
        }
        (JobAction::Delete, Some(SeenJob { job, .. })) => {
            let params =
                DeleteParams::foreground().preconditions(Preconditions { uid: job.uid(), resource_version: None });
            api.delete(&job.name_any(), &params).await.map(drop)
        }
        (JobAction::Delete, None) => Ok(()),
    };
    tolerate_race(outcome)
}

/// Another has created or deleted the object first, which the next pass sees.
pub fn tolerate_race(outcome: kube::Result<()>) -> kube::Result<()> {
    match outcome {
        Err(kube::Error::Api(refusal)) if [404, 409].contains(&refusal.code) => Ok(()),
        outcome => outcome,
    }
}
