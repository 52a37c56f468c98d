//! Scenarios for `decide`: an observed state goes in, and the steps and the standing that come out are checked.

mod storage;

use k8s_openapi::api::apps::v1::StatefulSetStatus;
use k8s_openapi::api::core::v1::PodStatus;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use serde_json::{Value, json};

use super::*;
use crate::api::WhenDeleted;
use crate::build;
use crate::fixtures::{identity, valid};
use crate::observed::Slot;
use crate::validate::validate;

const IMAGE: &str = "localhost/one";

struct Scene {
    spec: Value,
    default_image: &'static str,
    password: Password,
    seen: Observed,
}

impl Scene {
    fn empty() -> Self {
        Self {
            spec: json!({}),
            default_image: IMAGE,
            password: Password::generate().unwrap(),
            seen: Observed::default(),
        }
    }

    fn settled() -> Self {
        Self::settled_on(json!({}))
    }

    fn settled_on(spec: Value) -> Self {
        let (mut scene, id) = (Self { spec, ..Self::empty() }, identity());
        let fate = scene.storage().map_or(WhenDeleted::Delete, |storage| storage.when_deleted);
        scene.seen.service = Slot::Ours(build::service(&id));
        scene.seen.headless_service = Slot::Ours(build::headless_service(&id));
        scene.seen.auth_secret = Slot::Ours(build::auth_secret(&id, &scene.password, fate));
        scene.seen.app_secret = Slot::Ours(build::app_secret(&id, "cluster.local", &scene.password, fate));
        scene.accept_template(true);
        scene.seen.pod = running(build::admission_probe(&id, &scene.template().pod));
        scene
    }

    fn storage(&self) -> Option<Storage> {
        serde_json::from_value(self.spec["storage"].clone()).unwrap()
    }

    fn template(&self) -> Template {
        Template::new(&identity(), &valid(self.spec.clone()), self.default_image)
    }

    fn accept_template(&mut self, noticed: bool) {
        let claims = self.storage().map(|storage| vec![build::claim_template(&identity(), &storage)]);
        let mut set = build::stateful_set(&identity(), &self.template().pod, claims);
        set.metadata.generation = Some(2);
        let observed_generation = Some(if noticed { 2 } else { 1 });
        set.status = Some(StatefulSetStatus { observed_generation, ..StatefulSetStatus::default() });
        self.seen.stateful_set = Slot::Ours(set);
    }

    fn pass_preflight(&mut self) {
        self.seen.preflight = running(build::preflight_pod(&identity(), &self.template().pod));
    }

    fn plan(&self) -> Plan {
        let id = identity();
        let spec = validate(&serde_json::from_value(self.spec.clone()).unwrap());
        let template = spec.map(|spec| Template::new(&id, &spec, self.default_image));
        decide(&Pass {
            id: &id,
            template: template.as_ref(),
            storage: self.storage().as_ref(),
            cluster_domain: "cluster.local",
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
        assert_eq!(plan.actions.iter().map(step).collect::<Vec<_>>(), steps);
        assert_eq!(format!("{word} {}", plan.progress.cause().reason), standing);
        plan
    }
}

fn step(action: &Action) -> String {
    match action {
        Action::Create(child) => format!("create {}", child.name()),
        Action::Update { child, .. } => format!("update {}", child.name()),
        Action::GrowClaim { size, .. } => format!("grow to {}", size.0),
        Action::MarkPod { .. } => "mark pod".into(),
        Action::StartPreflight(pods) if pods.len() == 1 => "start full preflight".into(),
        Action::StartPreflight(_) => "start light preflight".into(),
        Action::EndPreflight { .. } => "end preflight".into(),
        Action::RestartPod { .. } => "restart pod".into(),
    }
}

fn status(ready: &str, state: Value) -> Option<PodStatus> {
    let conditions = json!([{"type": "Ready", "status": ready}, {"type": "ContainersReady", "status": ready}]);
    let containers = json!([{"name": "redoubt", "ready": ready == "True", "state": state}]);
    Some(serde_json::from_value(json!({"conditions": conditions, "containerStatuses": containers})).unwrap())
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

#[test]
fn a_new_instance_gets_its_password_before_its_pod() {
    let steps = ["create cache-auth", "create cache-app", "create cache", "create cache-pods"];
    Scene::empty().check("waiting Creating", &steps);

    let mut scene = Scene::settled();
    (scene.seen.stateful_set, scene.seen.pod) = (Slot::Absent, Slot::Absent);
    scene.check("waiting Starting", &["create cache-shard-0"]);
}

#[test]
fn a_settled_instance_needs_nothing() {
    assert!(Scene::settled().check("steady Serving", &[]).serving);
}

#[test]
fn a_change_is_proven_then_recorded_then_rolled() {
    let mut scene = Scene::settled();
    scene.spec = json!({"config": {"hz": 20}});
    scene.check("waiting Preflight", &["start light preflight"]);
    scene.pass_preflight();
    scene.check("waiting Updating", &["update cache-shard-0"]);
    scene.accept_template(false);
    scene.check("waiting Updating", &["end preflight"]);
    scene.seen.preflight = Slot::Absent;
    scene.accept_template(true);
    scene.check("waiting Restarting", &["restart pod"]);
    scene.seen.pod = Slot::Leaving;
    scene.check("waiting Restarting", &[]);
}

#[test]
fn a_change_of_size_is_tried_at_full_size() {
    let mut scene = Scene::settled();
    scene.spec = json!({"resources": {"limits": {"memory": "1Gi"}}});
    scene.check("waiting Preflight", &["start full preflight"]);
}

#[test]
fn a_failed_preflight_changes_nothing_even_with_the_pod_gone() {
    let mut scene = Scene::settled();
    scene.spec = json!({"config": {"hz": "fast"}});
    scene.pass_preflight();
    edit(&mut scene.seen.preflight).status = status("False", json!({"terminated": {"exitCode": 1}}));
    assert!(scene.check("stalled ContainerFailed", &[]).serving);
    scene.seen.pod = Slot::Absent;
    scene.check("stalled ContainerFailed", &[]);
}

#[test]
fn a_preflight_that_its_node_refuses_is_reported_and_later_retried() {
    let mut scene = Scene::settled();
    scene.spec = json!({"podTemplate": {"spec": {"nodeName": "full"}}});
    scene.pass_preflight();
    let created = |second| Some(Time(Timestamp::from_second(second).unwrap()));
    edit(&mut scene.seen.preflight).status = Some(PodStatus { phase: Some("Failed".into()), ..PodStatus::default() });
    edit(&mut scene.seen.preflight).metadata.creation_timestamp = created(-119);
    scene.check("stalled Rejected", &[]);
    edit(&mut scene.seen.preflight).metadata.creation_timestamp = created(-120);
    scene.check("stalled Rejected", &["end preflight"]);
}

#[test]
fn a_preflight_proves_only_its_own_template() {
    let mut scene = Scene::settled();
    scene.spec = json!({"config": {"hz": 20}});
    scene.pass_preflight();
    scene.spec = json!({"config": {"hz": "fast"}});
    scene.check("waiting Preflight", &["end preflight"]);
}

#[test]
fn reverting_before_the_restart_spares_the_pod() {
    let mut scene = Scene::settled();
    scene.spec = json!({"config": {"hz": 20}});
    scene.accept_template(true);
    scene.spec = json!({});
    scene.check("waiting Updating", &["update cache-shard-0"]);
}

#[test]
fn an_operator_upgrade_prepares_the_next_pod_and_spares_this_one() {
    let mut scene = Scene::settled();
    scene.default_image = "localhost/two";
    scene.check("steady RestartPending", &["start light preflight"]);
    scene.pass_preflight();
    scene.check("steady RestartPending", &["update cache-shard-0"]);
    scene.accept_template(true);
    scene.seen.preflight = Slot::Absent;
    scene.check("steady RestartPending", &[]);

    edit(&mut scene.seen.pod).status = status("False", json!({"running": {}}));
    scene.check("waiting Starting", &[]);
    edit(&mut scene.seen.pod).status = status("False", json!({"waiting": {"reason": "ErrImagePull"}}));
    scene.check("waiting Restarting", &["restart pod"]);
}

#[test]
fn pinning_the_running_image_restarts_nothing() {
    let mut scene = Scene::settled();
    scene.spec = json!({"image": IMAGE});
    scene.check("steady Serving", &["mark pod", "update cache-shard-0"]);
}

#[test]
fn healing_goes_on_under_an_invalid_spec() {
    let mut scene = Scene::settled();
    scene.spec = json!({"config": {"port": 1}});
    scene.seen.service = Slot::Absent;
    edit(&mut scene.seen.stateful_set).spec.replicas = Some(2);
    edit(&mut scene.seen.pod).metadata.labels.as_mut().unwrap().remove("redoubt.dev/role");
    scene.check("stalled InvalidSpec", &["create cache", "mark pod", "update cache-shard-0"]);
}

#[test]
fn a_clash_stalls_and_a_new_instance_takes_no_names() {
    let mut scene = Scene::empty();
    (scene.seen.service, scene.seen.headless_service) = (Slot::Leaving, Slot::Foreign);
    scene.check("stalled NameConflict", &[]);
    scene.seen.headless_service = Slot::Absent;
    scene.check("waiting Deleting", &[]);

    let mut scene = Scene::settled();
    scene.spec = json!({"config": {"hz": 20}});
    (scene.seen.service, scene.seen.app_secret) = (Slot::Foreign, Slot::Absent);
    scene.check("stalled NameConflict", &["create cache-app"]);
}

#[test]
fn the_password_outlives_either_secret() {
    let mut scene = Scene::settled();
    scene.seen.auth_secret = Slot::Absent;
    assert_eq!(scene.check("steady Serving", &["create cache-auth"]).password, Some(scene.password));

    let mut scene = Scene::settled();
    edit(&mut scene.seen.auth_secret).data.as_mut().unwrap().get_mut("password").unwrap().0 = b"edited".into();
    assert_eq!(scene.check("steady Serving", &["update cache-auth"]).password, Some(scene.password));
}

#[test]
fn a_password_in_use_is_never_replaced() {
    let mut scene = Scene::settled();
    (scene.seen.auth_secret, scene.seen.app_secret) = (Slot::Absent, Slot::Absent);
    scene.check("stalled PasswordLost", &[]);

    let steps = ["create cache-auth", "create cache-app"];
    scene.seen.remembered_password = Some(scene.password.clone());
    assert_eq!(scene.check("steady Serving", &steps).password.as_ref(), Some(&scene.password));

    (scene.seen.remembered_password, scene.seen.pod) = (None, Slot::Absent);
    assert!(scene.check("waiting Starting", &steps).password.is_some_and(|new| new != scene.password));
}

#[test]
fn a_pod_that_admission_refuses_stalls() {
    let mut scene = Scene::settled();
    (scene.seen.pod, scene.seen.pod_refusal) = (Slot::Absent, Some("exceeded quota".into()));
    scene.check("stalled Rejected", &[]);
}
