//! Tells what happened to an instance, in Events and in the log. An Event follows a write or a change of standing,
//! and never a pass that found nothing to do.

use k8s_openapi::api::core::v1::ObjectReference;
use k8s_openapi::api::events::v1::Event;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{MicroTime, ObjectMeta};
use k8s_openapi::jiff::Timestamp;
use kube::api::PostParams;
use kube::{Api, Client, Resource, ResourceExt};

use crate::api::{Redoubt, RedoubtStatus, ShardStatus, SwitchoverStatus, Truth};
use crate::decide::{Action, Progress};
use crate::member::{Election, Errand};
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
        let (reason, note) = match action {
            Action::Create(child) => ("Created", format!("created {:?} {}", child.kind, child.name)),
            Action::Update { child, .. } => ("Updated", format!("updated {:?} {}", child.kind, child.name)),
            Action::RetireSet(set) => ("Deleted", format!("deleted StatefulSet {}", set.name)),
            Action::Delete(kind, object) => ("Deleted", format!("deleted {kind:?} {}", object.name)),
            Action::CreatePod(pod) => ("Created", format!("created Pod {}", pod.name_any())),
            Action::DeletePod(pod) => ("Deleted", format!("deleted Pod {}", pod.name)),
            Action::GrowClaim { claim, size } => ("Growing", format!("growing claim {} to {}", claim.name, size.0)),
            Action::MarkPod { pod, .. } | Action::AnnotatePod { pod, .. } | Action::Relabel { pod, .. } => {
                ("Updated", format!("updated the labels and annotations of pod {}", pod.name))
            }
            Action::Reload { pod, .. } => ("Reloaded", format!("pod {} has loaded its new settings", pod.name)),
            Action::StartPreflight { .. } => {
                ("Preflight", format!("trying the new template on pod {}", self.id.preflight_pod()))
            }
            Action::RestartPod { pod, keeps_data: true } => ("Restarting", format!("restarting pod {}", pod.name)),
            Action::RestartPod { pod, .. } => {
                ("Restarting", format!("restarting pod {}; it comes back empty", pod.name))
            }
            Action::Send { pod, errand: Errand::Switch { .. } } => {
                ("SwitchingOver", format!("asked pod {pod} to hand over"))
            }
            Action::Send { errand: Errand::ForceFailover | Errand::Elect(Election { force: true, .. }), .. } => {
                let note = "electing a master without the copies that are missing".into();
                return self.publish("Warning", "ForcedElection", note).await;
            }
            Action::Route { .. }
            | Action::EndPreflight(_)
            | Action::MarkClaim { .. }
            | Action::OwnPod { .. }
            | Action::SetRole { .. }
            | Action::Tell { .. }
            | Action::Send { .. } => return,
        };
        self.publish("Normal", reason, note).await;
    }

    /// Reports each new master, whoever chose it.
    pub async fn follow(&self, before: &[ShardStatus], after: &[ShardStatus]) {
        for (index, shard) in after.iter().enumerate().filter(|(_, shard)| !shard.master.is_empty()) {
            if before.get(index).is_none_or(|old| old.epoch != shard.epoch) {
                let note = format!("pod {} is the master, in epoch {}", shard.master, shard.epoch);
                self.publish("Normal", "NewMaster", note).await;
            }
        }
    }

    /// Tells of a request for a switchover that no shard can follow.
    pub async fn note_switchover(&self, before: Option<&SwitchoverStatus>, after: Option<&SwitchoverStatus>) {
        if before != after && after.is_some_and(|request| request.epochs.iter().all(String::is_empty)) {
            self.publish("Warning", "NoSwitchover", "no master has a replica to hand over to".into()).await;
        }
    }

    /// Reports reaching Ready or Stalled, once for each reason and generation.
    pub async fn announce(&self, progress: &Progress, generation: i64, previous: &RedoubtStatus) {
        let (type_, condition, cause) = match progress {
            Progress::Steady(cause) => ("Normal", "Ready", cause),
            Progress::Stalled(cause) => ("Warning", "Stalled", cause),
            Progress::Waiting(_) => return,
        };
        let told =
            previous.condition(condition).is_some_and(|it| it.status == Truth::True && it.reason == cause.reason);
        if !told || previous.observed_generation != generation {
            self.publish(type_, cause.reason, cause.message.clone()).await;
        }
    }

    /// Events are a courtesy: failing to write one does not fail the pass.
    pub async fn publish(&self, type_: &str, reason: &str, note: String) {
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
        let outcome = super::in_passing(self.api.create(&PostParams::default(), &event)).await;
        if let Some(error) = outcome.map_or(Some("no answer".into()), |it| it.err().map(|error| super::explain(&error)))
        {
            tracing::warn!(namespace = id.namespace, instance = id.name, error, "cannot write an Event");
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use tokio::time::{Instant, timeout};

    use super::*;
    use crate::fixtures::identity;

    #[tokio::test(start_paused = true)]
    async fn an_api_server_that_never_answers_holds_a_pass_up_for_two_seconds() {
        let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", silent.local_addr().unwrap()).parse().unwrap();
        let (client, id, started) = (Client::try_from(kube::Config::new(url)).unwrap(), identity(), Instant::now());
        let events = Events::new(&client, &id);
        _ = timeout(crate::controller::PASS_TIMEOUT, events.publish("Normal", "NewMaster", String::new())).await;
        assert_eq!(started.elapsed(), Duration::from_secs(2));
    }
}
