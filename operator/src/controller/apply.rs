//! Carries out a plan. Every write names the object that was observed, so that it cannot land on another.

use std::fmt::Debug;

use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod};
use kube::api::{DeleteParams, Patch, PatchParams, PostParams, Preconditions};
use kube::{Api, Client, Resource, ResourceExt};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;

use super::events::Events;
use super::{explain, is_refusal};
use crate::build::Child;
use crate::decide::{Action, Cause, Progress};
use crate::names::Identity;

/// Returns the worst failure, as the standing that it leaves the instance in.
pub async fn all(client: &Client, id: &Identity, events: &Events<'_>, actions: &[Action]) -> Option<Progress> {
    let (mut setback, mut refused_growth) = (None, None);
    for action in actions {
        // The next pod may need what could not be written.
        if setback.is_some() && matches!(action, Action::RestartPod { .. }) {
            continue;
        }
        match one(client, id, action).await {
            Ok(()) => events.record(action).await,
            Err(error) if is_refusal(&error) && matches!(action, Action::GrowClaim { .. }) => {
                let message = format!("claim {} keeps its size: {}", id.claim(), explain(&error));
                refused_growth = Some(Progress::Stalled(Cause::new("GrowthRefused", message)));
            }
            Err(_) if matches!(setback, Some(Progress::Stalled(_))) => {}
            Err(error) if is_refusal(&error) => {
                setback = Some(Progress::Stalled(Cause::new("Rejected", explain(&error))));
            }
            Err(error) => {
                let error = explain(&error);
                tracing::warn!(namespace = id.namespace, instance = id.name, error, "a write failed");
                setback = Some(Progress::Waiting(Cause::new("Retrying", error)));
            }
        }
    }
    setback.or(refused_growth)
}

async fn one(client: &Client, id: &Identity, action: &Action) -> kube::Result<()> {
    let pods = Api::<Pod>::namespaced(client.clone(), &id.namespace);
    match action {
        Action::Create(child) => write_child(client, id, child, None).await,
        Action::Update { child, uid } => write_child(client, id, child, Some(uid)).await,
        Action::GrowClaim { uid, size } => {
            let patch = json!({"metadata": {"uid": uid}, "spec": {"resources": {"requests": {"storage": size}}}});
            let claims = Api::<PersistentVolumeClaim>::namespaced(client.clone(), &id.namespace);
            claims.patch(&id.claim(), &PatchParams::default(), &Patch::Merge(patch)).await.map(drop)
        }
        Action::MarkPod { uid, labels, annotations } => {
            let patch = json!({"metadata": {"uid": uid, "labels": labels, "annotations": annotations}});
            pods.patch(&id.pod(), &PatchParams::default(), &Patch::Merge(patch)).await.map(drop)
        }
        Action::StartPreflight(candidates) => {
            let params = PostParams { dry_run: false, field_manager: Some(id.field_manager()) };
            let mut result = Ok(());
            for pod in candidates {
                result = pods.create(&params, pod).await.map(drop);
                if !result.as_ref().is_err_and(is_refusal) {
                    break;
                }
            }
            result
        }
        // It holds nothing, and with no grace period a dead node cannot keep its name.
        Action::EndPreflight { uid } => delete(&pods, &id.preflight_pod(), uid, Some(0)).await,
        Action::RestartPod { uid, .. } => delete(&pods, &id.pod(), uid, None).await,
    }
}

async fn write_child(client: &Client, id: &Identity, child: &Child, uid: Option<&String>) -> kube::Result<()> {
    match child {
        Child::Service(object) => write(client, id, &**object, uid).await,
        Child::Secret(object) => write(client, id, &**object, uid).await,
        Child::StatefulSet(object) => write(client, id, &**object, uid).await,
        Child::Claim(object) => write(client, id, &**object, uid).await,
    }
}

/// Only an object known to be ours is applied by force. Without force, one that has appeared under the name since
/// it was observed makes the apply conflict.
async fn write<K>(client: &Client, id: &Identity, object: &K, uid: Option<&String>) -> kube::Result<()>
where
    K: Resource<DynamicType = (), Scope = NamespaceResourceScope> + Clone + Debug + DeserializeOwned + Serialize,
{
    let mut object = object.clone();
    object.meta_mut().uid = uid.cloned();
    let params = PatchParams { force: uid.is_some(), ..PatchParams::apply(&id.field_manager()) };
    let api = Api::<K>::namespaced(client.clone(), &id.namespace);
    api.patch(&object.name_any(), &params, &Patch::Apply(&object)).await.map(drop)
}

async fn delete(pods: &Api<Pod>, name: &str, uid: &str, grace_period_seconds: Option<u32>) -> kube::Result<()> {
    let preconditions = Some(Preconditions { uid: Some(uid.into()), resource_version: None });
    match pods.delete(name, &DeleteParams { preconditions, grace_period_seconds, ..DeleteParams::default() }).await {
        Err(kube::Error::Api(status)) if status.is_not_found() => Ok(()),
        result => result.map(drop),
    }
}
