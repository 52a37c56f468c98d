//! Scenarios for `decide`: an observed state goes in, and the steps and the standing that come out are checked.

mod access;
mod changes;
mod cluster;
mod failover;
mod live;
mod replacement;
mod replicated;
mod return_of_data;
mod sentinels;
mod simulation;
mod standalone;
mod storage;

use k8s_openapi::api::apps::v1::{StatefulSet, StatefulSetStatus};
use k8s_openapi::api::core::v1::{Pod, PodStatus, PodTemplateSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use serde_json::{Value, json};

use super::*;
use crate::access::{Access, Generated, Moment};
use crate::api::WhenDeleted;
use crate::build;
use crate::fixtures::{identity, layout, valid};
use crate::member::Errand;
use crate::observed::Slot;
use crate::record::Record;
use crate::validate::validate;

const IMAGE: &str = "localhost/one";

struct Scene {
    spec: Value,
    default_image: &'static str,
    password: Generated,
    record: Option<Record>,
    cluster: Option<ClusterStatus>,
    cluster_records: Vec<ShardStatus>,
    force_election: Option<&'static str>,
    is_paused: bool,
    switchover: Option<SwitchoverStatus>,
    holds_upgrade_back: bool,
    is_backing_up: bool,
    seen: Observed,
}

impl Scene {
    fn empty() -> Self {
        Self {
            spec: json!({}),
            default_image: IMAGE,
            password: Generated::from_random(&Password::generate().unwrap()),
            record: None,
            cluster: None,
            cluster_records: Vec::new(),
            force_election: None,
            is_paused: false,
            switchover: None,
            holds_upgrade_back: false,
            is_backing_up: false,
            seen: Observed { shards: vec![Default::default()], ..Observed::default() },
        }
    }

    fn settled() -> Self {
        Self::settled_on(json!({}))
    }

    /// The Kubernetes objects of a settled instance with one pod.
    fn settled_on(spec: Value) -> Self {
        let mut scene = Self { spec, ..Self::empty() };
        scene.serve_mode();
        scene.accept_template(true);
        scene.start_pod(0);
        if scene.storage().is_none() {
            scene.seen.shards[0].budget = Slot::Ours(build::budget(&identity(), &identity().shard(0), 0, true));
        }
        scene
    }

    /// Gives it the Services and Secrets of the spec's mode.
    fn serve_mode(&mut self) {
        let (id, layout) = (identity(), self.layout());
        let fate = self.storage().map_or(WhenDeleted::Delete, |storage| storage.when_deleted);
        let only_if = |wanted, service| if wanted { Slot::Ours(service) } else { Slot::Absent };
        self.route();
        self.seen.read_service = only_if(layout.has_read_service(), build::read_service(&id));
        self.seen.sentinel_service = only_if(layout.sentinels > 0, build::sentinel_service(&id));
        self.seen.headless_service = Slot::Ours(build::headless_service(&id));
        let Generated { password, seeds } = &self.password;
        let moment = Moment { is_loaded: true, has_job: false, now: 0 };
        let access = Access::next(None, &self.wanted().unwrap(), &self.password, moment);
        self.seen.auth_secret = Slot::Ours(build::auth_secret(&id, &self.password, &access, fate, false));
        self.seen.superuser_secret = Slot::Ours(build::superuser_secret(&id, &seeds.used, fate));
        self.seen.app_secret =
            Slot::Ours(build::app_secret(&id, &layout, password, access.password_to_give(None), None, fate));
    }

    fn route(&mut self) {
        let master = self.record.as_ref().and_then(|record| Some(identity().shard(0).pod(record.master?)));
        self.seen.service = Slot::Ours(build::service(&identity(), self.is_managed(), master.as_deref()));
    }

    fn wanted(&self) -> Result<Wanted, String> {
        Wanted::of(&identity(), &serde_json::from_value(self.spec.clone()).unwrap(), &self.seen, 0)
    }

    fn loading(&self, template: &PodTemplateSpec, file: &str) -> PodTemplateSpec {
        build::loading(template, reload::auth_file(&self.seen, file))
    }

    fn is_managed(&self) -> bool {
        self.layout().is_replicated() || self.record.is_some()
    }

    fn layout(&self) -> Layout {
        layout(self.spec.clone())
    }

    fn storage(&self) -> Option<Volumes> {
        Volumes::of(&serde_json::from_value(self.spec.clone()).unwrap())
    }

    fn templates(&self) -> Templates {
        Templates::new(&identity(), &valid(self.spec.clone()), self.seen.shards.len(), self.default_image)
    }

    fn template(&self) -> PodTemplateSpec {
        let pod = build::as_member(&self.templates().members[0].pod, self.is_managed(), self.storage().as_ref());
        self.loading(&pod, build::AUTH_FILE)
    }

    fn accept_template(&mut self, noticed: bool) {
        let (id, size) = (identity(), self.record.as_ref().map_or(1, |record| record.members));
        let claims = self.storage().map(|storage| vec![build::claim_template(&id, &storage)]);
        self.seen.shards[0].set = live(build::stateful_set(&id, &id.shard(0), size, &self.template(), claims), noticed);
    }

    fn start_pod(&mut self, ordinal: usize) {
        self.seen.shards[0].seats[ordinal].pod = running(self.member_pod(0, ordinal, &self.template()));
    }

    fn member_pod(&self, shard: usize, ordinal: usize, template: &PodTemplateSpec) -> Pod {
        let (id, names) = (identity(), identity().shard(shard));
        let claims = self.storage().map(|storage| vec![build::claim_template(&id, &storage)]);
        build::member_pod(&names, &build::stateful_set(&id, &names, 1, template, claims), ordinal)
    }

    fn pass_preflight(&mut self) {
        self.seen.preflight = running(build::preflight_pod(&identity(), &self.template()));
    }

    fn plan(&self) -> Plan {
        let id = identity();
        let spec = validate(&serde_json::from_value(self.spec.clone()).unwrap());
        let mut templates = spec.map(|spec| Templates::new(&id, &spec, self.seen.shards.len(), self.default_image));
        templates.iter_mut().filter(|_| self.holds_upgrade_back).for_each(|it| it.hold_back(&self.seen));
        let records: Vec<_> =
            self.record.iter().map(|record| record.write(&id.shard(0))).chain(self.cluster_records.clone()).collect();
        decide(&Pass {
            id: &id,
            templates: templates.as_ref(),
            wanted: self.wanted().as_ref(),
            is_paused: self.is_paused,
            switchover: self.switchover.as_ref(),
            storage: self.storage().as_ref(),
            layout: &self.layout(),
            records: &records,
            cluster: self.cluster.as_ref(),
            force_election: self.force_election,
            awaits_data: false,
            is_backing_up: self.is_backing_up,
            seen: &self.seen,
            fresh_password: &Password::generate().unwrap(),
            now: Timestamp::UNIX_EPOCH,
        })
    }

    #[track_caller]
    fn check(&self, standing: &str, steps: &[&str]) -> Plan {
        let plan = self.plan();
        let word = match &plan.progress {
            Progress::Steady(_) => "steady",
            Progress::Waiting(_) => "waiting",
            Progress::Stalled(_) => "stalled",
        };
        let found = format!("{word} {}", plan.progress.cause().reason);
        let found_steps: Vec<_> = plan.actions.iter().map(step).collect();
        assert!(found == standing && found_steps == steps, "{found_steps:?} {:?}", plan.progress);
        plan
    }
}

/// A member is known by its ordinal.
fn step(action: &Action) -> String {
    let short = |pod: &str| pod.replace("cache-shard-0-", "");
    match action {
        Action::Create(child) if child.kind == build::Kind::PodDisruptionBudget => "create budget".into(),
        Action::Update { child, .. } if child.kind == build::Kind::PodDisruptionBudget => {
            format!("budget {}", child.object["spec"]["maxUnavailable"])
        }
        Action::Delete(build::Kind::PodDisruptionBudget, _) => "delete budget".into(),
        Action::Create(child) => format!("create {}", child.name),
        Action::Update { child, .. } => format!("update {}", child.name),
        Action::Route { child, .. } => {
            format!(
                "route to {}",
                short(child.object["spec"]["selector"]["statefulset.kubernetes.io/pod-name"].as_str().unwrap())
            )
        }
        Action::Delete(_, object) | Action::RetireSet(object) => format!("delete {}", object.name),
        Action::GrowClaim { size, .. } => format!("grow to {}", size.0),
        Action::MarkClaim { claim, .. } => format!("mark {}", claim.name),
        Action::OwnPod { pod, is_owned } => {
            format!("{} {}", if *is_owned { "own" } else { "disown" }, short(&pod.name))
        }
        Action::CreatePod(pod) => format!("create pod {}", short(pod.metadata.name.as_ref().unwrap())),
        Action::SetRole { pod, role } => format!("label {} {}", short(&pod.name), role.unwrap_or("nothing")),
        Action::MarkPod { pod, .. } | Action::AnnotatePod { pod, .. } | Action::Relabel { pod, .. } => {
            format!("mark {}", short(&pod.name))
        }
        Action::Reload { pod, .. } => format!("reload {}", short(&pod.name)),
        Action::StartPreflight { fallback: Some(Fallback::IfRefused(_)), .. } => "start light preflight".into(),
        Action::StartPreflight { .. } => "start full preflight".into(),
        Action::EndPreflight(_) => "end preflight".into(),
        Action::RestartPod { pod, .. } => format!("restart {}", short(&pod.name)),
        Action::DeletePod(pod) => format!("delete {}", pod.name),
        Action::Tell { pod, command } => {
            format!("tell {} {}", short(pod), short(command[1..].join(" ").split(".cache-pods").next().unwrap()))
        }
        Action::Send { pod, errand: Errand::Elect(election) } => {
            format!("{} term {} at {}", if election.force { "force" } else { "elect" }, election.term, short(pod))
        }
        Action::Send { pod, errand: Errand::ForceFailover } => format!("force at {pod}"),
        Action::Send { pod, errand: Errand::Weigh } => format!("weigh {pod}"),
        Action::Send { pod, errand: Errand::Switch { to } } => format!("switch {} to {to}", short(pod)),
    }
}

fn live(mut set: StatefulSet, noticed: bool) -> Slot<StatefulSet> {
    set.metadata.generation = Some(2);
    let observed_generation = Some(if noticed { 2 } else { 1 });
    set.status = Some(StatefulSetStatus { observed_generation, ..StatefulSetStatus::default() });
    Slot::Ours(set)
}

fn status(ready: &str, state: Value) -> Option<PodStatus> {
    let conditions = json!([{"type": "Ready", "status": ready}, {"type": "ContainersReady", "status": ready}]);
    let containers = json!([{"name": "redoubt", "ready": ready == "True", "state": state}]);
    let status = json!({"conditions": conditions, "containerStatuses": containers, "podIP": "192.0.2.1"});
    Some(serde_json::from_value(status).unwrap())
}

fn running(mut pod: Pod) -> Slot<Pod> {
    pod.metadata.uid = Some("pod".into());
    pod.status = status("True", json!({"running": {}}));
    Slot::Ours(pod)
}

fn edit<K>(slot: &mut Slot<K>) -> &mut K {
    let Slot::Ours(object) = slot else { panic!("the slot is not ours") };
    object
}
