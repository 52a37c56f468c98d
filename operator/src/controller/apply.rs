//! Carries out a plan. Every write names the object that was observed, so that it cannot land on another.

use futures::future::join_all;
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod, Secret, Service};
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use kube::api::{ApiResource, DeleteParams, DynamicObject, Patch, PatchParams, PostParams, Preconditions};
use kube::{Api, Client, Resource};
use serde_json::{Value, json};

use super::events::Events;
use super::links::Links;
use super::{explain, is_over_quota, is_refusal};
use crate::api::Redoubt;
use crate::build::{Child, Kind};
use crate::decide::{Action, Fallback, Object, Progress};
use crate::names::{Identity, LOADED, OWN_LABELS, ROLE};

pub struct Applier<'a> {
    pub client: &'a Client,
    pub id: &'a Identity,
    pub links: Option<&'a Links>,
}

enum Failure {
    Api(kube::Error),
    Server(String),
    /// A server will not take its new settings.
    Refused(String),
    /// Its files have yet to arrive.
    TooEarly,
}

impl Applier<'_> {
    /// Returns the worst failure, as the standing that it leaves the instance in.
    pub async fn all(&self, events: &Events<'_>, actions: &[Action]) -> Option<Progress> {
        let (mut setback, mut refused_growth, mut done) = (None, None, Vec::new());
        for action in actions {
            if setback.is_some() && action.risky() {
                continue;
            }
            let failure = match (self.one(action).await, action) {
                (Ok(()), _) => {
                    done.push(action);
                    continue;
                }
                (Err(Failure::Api(error)), Action::GrowClaim { claim, .. }) if is_refusal(&error) => {
                    let message = format!("claim {} keeps its size: {}", claim.name, explain(&error));
                    refused_growth = Some(Progress::stalled("GrowthRefused", message));
                    continue;
                }
                (Err(Failure::Api(error)), _) if is_refusal(&error) => Progress::stalled("Rejected", explain(&error)),
                (Err(Failure::Api(error)), _) => self.retrying(explain(&error)),
                (Err(Failure::TooEarly), _) => continue,
                (Err(Failure::Refused(why)), _) => Progress::stalled("SettingRefused", why),
                (Err(Failure::Server(error)), _) => self.retrying(error),
            };
            setback = Progress::worst([setback, Some(failure)]);
        }
        join_all(done.into_iter().map(|action| events.record(action))).await;
        setback.or(refused_growth)
    }

    fn retrying(&self, error: String) -> Progress {
        tracing::warn!(namespace = self.id.namespace, instance = self.id.name, error, "a step failed");
        Progress::waiting("Retrying", error)
    }

    async fn one(&self, action: &Action) -> Result<(), Failure> {
        let pods = || self.api(ApiResource::erase::<Pod>(&()));
        let link = |pod: &str| {
            self.links.and_then(|links| links.to(pod)).ok_or_else(|| Failure::Server(format!("no link to pod {pod}")))
        };
        let result = match action {
            Action::Create(child) => self.write(child, None).await,
            Action::Update { child, uid } | Action::Route { child, uid } => self.write(child, Some(uid)).await,
            Action::RetireSet(set) => delete(self.api_of(Kind::StatefulSet), set, None).await,
            Action::Delete(kind, object) => delete(self.api_of(*kind), object, None).await,
            Action::GrowClaim { claim, size } => {
                let patch = json!({"spec": {"resources": {"requests": {"storage": size}}}});
                merge(self.api_of(Kind::PersistentVolumeClaim), claim, patch).await
            }
            Action::MarkClaim { claim, annotations } => {
                let patch = json!({"metadata": {"annotations": annotations}});
                merge(self.api_of(Kind::PersistentVolumeClaim), claim, patch).await
            }
            Action::OwnPod { pod, is_owned } => self.own(pod, *is_owned).await,
            Action::CreatePod(pod) => self.create_member(pod).await,
            Action::SetRole { pod, role } => merge(pods(), pod, json!({"metadata": {"labels": {ROLE: role}}})).await,
            Action::MarkPod { pod, labels, annotations } => {
                merge(pods(), pod, json!({"metadata": {"labels": labels, "annotations": annotations}})).await
            }
            Action::AnnotatePod { pod, annotations } => {
                merge(pods(), pod, json!({"metadata": {"annotations": annotations}})).await
            }
            Action::Relabel { pod, labels, dropped } => {
                let names = labels.keys().cloned().collect::<Vec<_>>().join(" ");
                let mut patch = json!({"metadata": {"labels": labels, "annotations": {OWN_LABELS: names}}});
                dropped.iter().for_each(|name| patch["metadata"]["labels"][name] = Value::Null);
                merge(pods(), pod, patch).await
            }
            Action::StartPreflight { pod, fallback } => self.start_preflight(pod, fallback.as_ref()).await,
            // It holds nothing, and with no grace period a dead node cannot keep its name.
            Action::EndPreflight(pod) => delete(pods(), pod, Some(0)).await,
            Action::RestartPod { pod, .. } | Action::DeletePod(pod) => delete(pods(), pod, None).await,
            Action::Tell { pod, command } => {
                let (warden, ordinal) = link(pod)?;
                let failed = |error| Failure::Server(format!("{} failed on pod {pod}: {error}", command.join(" ")));
                return warden.tell(ordinal, command).await.map_err(failed);
            }
            Action::Reload { pod, digests } => {
                let (warden, ordinal) = link(&pod.name)?;
                warden.reload(ordinal, digests).await.map_err(|error| reload_failure(&pod.name, &error.to_string()))?;
                merge(pods(), pod, json!({"metadata": {"annotations": {LOADED: digests}}})).await
            }
            Action::Send { pod, errand } => {
                return link(pod).map(|(warden, ordinal)| warden.send(ordinal, errand.clone()));
            }
        };
        result.map_err(Failure::Api)
    }

    async fn own(&self, pod: &Object, is_owned: bool) -> kube::Result<()> {
        let id = self.id;
        let owner = if is_owned {
            json!({"apiVersion": Redoubt::api_version(&()), "kind": Redoubt::kind(&()), "name": id.name, "uid": id.uid})
        } else {
            json!({"$patch": "delete", "uid": id.uid})
        };
        let patch = Patch::Strategic(json!({"metadata": {"uid": pod.uid, "ownerReferences": [owner]}}));
        let pods = Api::<Pod>::namespaced(self.client.clone(), &id.namespace);
        unless_gone(pods.patch(&pod.name, &PatchParams::default(), &patch).await)
    }

    /// The StatefulSet may have been quicker.
    async fn create_member(&self, pod: &Pod) -> kube::Result<()> {
        let pods = Api::<Pod>::namespaced(self.client.clone(), &self.id.namespace);
        match pods.create(&PostParams::default(), pod).await {
            Err(kube::Error::Api(status)) if status.is_already_exists() => Ok(()),
            result => result.map(drop),
        }
    }

    fn api(&self, resource: ApiResource) -> Api<DynamicObject> {
        Api::namespaced_with(self.client.clone(), &self.id.namespace, &resource)
    }

    fn api_of(&self, kind: Kind) -> Api<DynamicObject> {
        self.api(match kind {
            Kind::Service => ApiResource::erase::<Service>(&()),
            Kind::Secret => ApiResource::erase::<Secret>(&()),
            Kind::StatefulSet => ApiResource::erase::<StatefulSet>(&()),
            Kind::PersistentVolumeClaim => ApiResource::erase::<PersistentVolumeClaim>(&()),
            Kind::PodDisruptionBudget => ApiResource::erase::<PodDisruptionBudget>(&()),
        })
    }

    /// Only an object known to be ours is applied by force. Without force, one that has appeared under the name since
    /// it was observed makes the apply conflict.
    async fn write(&self, child: &Child, uid: Option<&String>) -> kube::Result<()> {
        let mut object = child.object.clone();
        if let Some(uid) = uid {
            object["metadata"]["uid"] = json!(uid);
        }
        let params = PatchParams { force: uid.is_some(), ..PatchParams::apply(&self.id.field_manager()) };
        self.api_of(child.kind).patch(&child.name, &params, &Patch::Apply(object)).await.map(drop)
    }

    async fn start_preflight(&self, pod: &Pod, fallback: Option<&Fallback>) -> kube::Result<()> {
        let pods = Api::<Pod>::namespaced(self.client.clone(), &self.id.namespace);
        let params = PostParams { dry_run: false, field_manager: Some(self.id.field_manager()) };
        let Err(error) = pods.create(&params, pod).await else { return Ok(()) };
        let other = match fallback.filter(|_| is_refusal(&error)) {
            Some(Fallback::IfRefused(other)) => other,
            Some(Fallback::IfOverQuota(other)) if is_over_quota(&error) => other,
            _ => return Err(error),
        };
        pods.create(&params, other).await.map(drop)
    }
}

fn reload_failure(pod: &str, error: &str) -> Failure {
    match error.split_once(' ') {
        Some(("STALE", _)) => Failure::TooEarly,
        Some(("ERR", why)) => Failure::Refused(format!("pod {pod} keeps its settings: {why}")),
        _ => Failure::Server(format!("pod {pod} cannot reload: {error}")),
    }
}

async fn merge(api: Api<DynamicObject>, object: &Object, mut patch: Value) -> kube::Result<()> {
    patch["metadata"]["uid"] = json!(object.uid);
    unless_gone(api.patch(&object.name, &PatchParams::default(), &Patch::Merge(patch)).await)
}

async fn delete(api: Api<DynamicObject>, object: &Object, grace_period_seconds: Option<u32>) -> kube::Result<()> {
    let preconditions = Some(Preconditions { uid: Some(object.uid.clone()), resource_version: None });
    let params = DeleteParams { preconditions, grace_period_seconds, ..DeleteParams::default() };
    unless_gone(api.delete(&object.name, &params).await)
}

/// A write to an object that has gone, or has been replaced, has nothing left to do.
fn unless_gone<T>(result: kube::Result<T>) -> kube::Result<()> {
    match result {
        Err(kube::Error::Api(status)) if status.is_not_found() || status.message.contains("metadata.uid") => Ok(()),
        result => result.map(drop),
    }
}
