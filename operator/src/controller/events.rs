//! Tells what happened to an instance, in Events and in the log. An Event follows a write or a change of standing,
//! and never a pass that found nothing to do.

use k8s_openapi::api::core::v1::ObjectReference;
use k8s_openapi::api::events::v1::Event;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{MicroTime, ObjectMeta};
use k8s_openapi::jiff::Timestamp;
use kube::api::PostParams;
use kube::{Api, Client, Resource};

use crate::api::{Redoubt, RedoubtStatus};
use crate::decide::{Action, Progress};
use crate::names::{Identity, OPERATOR};

pub struct Events<'a> {
    api: Api<Event>,
    id: &'a Identity,
}

impl<'a> Events<'a> {
    pub fn new(client: &Client, id: &'a Identity) -> Self {
        Self { api: Api::namespaced(client.clone(), &id.namespace), id }
    }

    pub async fn record(&self, action: &Action) {
        let (pod, preflight) = (self.id.pod(), self.id.preflight_pod());
        let (reason, note) = match action {
            Action::Create(child) => ("Created", format!("created {} {}", child.kind(), child.name())),
            Action::Update { child, .. } => ("Updated", format!("updated {} {}", child.kind(), child.name())),
            Action::GrowClaim { size, .. } => ("Growing", format!("growing claim {} to {}", self.id.claim(), size.0)),
            Action::MarkPod { .. } => ("Updated", format!("updated the labels and annotations of pod {pod}")),
            Action::StartPreflight(_) => ("Preflight", format!("trying the new template on pod {preflight}")),
            Action::EndPreflight { .. } => return,
            Action::RestartPod { keeps_data: true, .. } => ("Restarting", format!("restarting pod {pod}")),
            Action::RestartPod { .. } => ("Restarting", format!("restarting pod {pod}; it comes back empty")),
        };
        self.publish("Normal", reason, note).await;
    }

    /// Reports reaching Ready or Stalled, once for each reason and generation.
    pub async fn announce(&self, progress: &Progress, generation: i64, previous: &RedoubtStatus) {
        let (type_, cause) = match progress {
            Progress::Steady(cause) => ("Normal", cause),
            Progress::Stalled(cause) => ("Warning", cause),
            Progress::Waiting(_) => return,
        };
        let told = previous.condition("Ready").is_some_and(|ready| ready.reason == cause.reason);
        if !told || previous.observed_generation != generation {
            self.publish(type_, cause.reason, cause.message.clone()).await;
        }
    }

    /// Events are a courtesy: failing to write one does not fail the pass.
    async fn publish(&self, type_: &str, reason: &str, note: String) {
        let id = self.id;
        tracing::info!(namespace = id.namespace, instance = id.name, reason, "{note}");
        let now = Timestamp::now();
        let event = Event {
            metadata: ObjectMeta { name: Some(format!("{}.{:x}", id.name, now.as_nanosecond())), ..Default::default() },
            event_time: Some(MicroTime(now)),
            type_: Some(type_.into()),
            reason: Some(reason.into()),
            note: Some(note),
            action: Some("Reconcile".into()),
            reporting_controller: Some(OPERATOR.into()),
            reporting_instance: Some(OPERATOR.into()),
            regarding: Some(ObjectReference {
                api_version: Some(Redoubt::api_version(&()).into()),
                kind: Some(Redoubt::kind(&()).into()),
                namespace: Some(id.namespace.clone()),
                name: Some(id.name.clone()),
                uid: Some(id.uid.clone()),
                ..ObjectReference::default()
            }),
            ..Event::default()
        };
        if let Err(error) = self.api.create(&PostParams::default(), &event).await {
            let error = super::explain(&error);
            tracing::warn!(namespace = id.namespace, instance = id.name, error, "cannot write an Event");
        }
    }
}
