//! Scenarios that restart nothing: live settings, passwords, a pause, a switchover, and an upgrade that is held back.

use super::replicated::*;
use super::*;
use crate::api::RedoubtStatus;
use crate::member::Epoch;
use crate::names::LOADED;

/// Gives the pods the annotations that carrying out the plan would.
fn carry_out(scene: &mut Scene, plan: Plan) {
    for action in plan.actions {
        let (pod, annotations) = match action {
            Action::MarkPod { pod, annotations, .. } => (pod, annotations),
            Action::Reload { pod, digests } => (pod, [(LOADED.into(), digests)].into()),
            _ => continue,
        };
        let ordinal = identity().shard(0).ordinal_of_pod(&pod.name).unwrap();
        scene.pod(ordinal).metadata.annotations.get_or_insert_default().extend(annotations);
    }
}

#[track_caller]
fn advance(scene: &mut Scene, steps: &[&str]) {
    let plan = scene.check("waiting Reloading", steps);
    carry_out(scene, plan);
}

#[test]
fn a_live_setting_is_proven_then_tried_on_one_replica_then_given_to_all() {
    let mut scene = Scene::replicated(2);
    scene.spec["config"] = json!({"hz": 20});
    scene.check("waiting Preflight", &["start light preflight"]);
    scene.accept_template(true);
    for steps in [&["mark 1"][..], &["reload 1"], &["mark 2", "mark 0"], &["reload 2", "reload 0"]] {
        advance(&mut scene, steps);
    }
    scene.check("steady Serving", &[]);
}

#[test]
fn a_setting_that_the_first_pod_refuses_reaches_no_other_and_can_be_taken_back() {
    let mut scene = Scene::replicated(1);
    scene.spec["config"] = json!({"replica-read-only": false});
    scene.accept_template(true);
    advance(&mut scene, &["mark 1"]);
    scene.check("waiting Reloading", &["reload 1"]);
    scene.spec["config"] = json!({});
    scene.accept_template(true);
    advance(&mut scene, &["mark 1"]);
    advance(&mut scene, &["reload 1"]);
    scene.check("steady Serving", &[]);
}

#[test]
fn a_missing_secret_changes_no_password() {
    let mut scene = Scene::replicated(1);
    scene.spec["auth"] = json!({"passwordSecret": {"name": "absent"}});
    scene.check("stalled InvalidSecret", &[]);
    Scene { spec: scene.spec, ..Scene::empty() }.check("stalled InvalidSecret", &[]);
}

#[test]
fn a_pause_stops_changes_and_repairs_but_not_a_failover() {
    let mut scene = Scene { is_paused: true, ..Scene::replicated(1) };
    (scene.spec["config"], scene.spec["replicasPerMaster"]) = (json!({"databases": 2}), json!(2));
    scene.seen.service = Slot::Absent;
    scene.check("waiting Paused", &[]);
    scene.silence(0, DOWN_AFTER);
    scene.says(1, crate::member::MemberStatus { hears_master: false, ..replica_of(0, EPOCH) });
    assert!(scene.plan().actions.iter().any(|action| step(action) == "elect term 5 at 1"));
}

#[test]
fn each_request_brings_one_switchover() {
    let mut scene = Scene::replicated(1);
    let ask = |scene: &mut Scene, request| {
        let (shard_statuses, switchover) = (scene.plan().records, scene.switchover.take());
        scene.switchover =
            switchover::note(Some(request), &RedoubtStatus { shard_statuses, switchover, ..Default::default() });
    };
    ask(&mut scene, "first");
    scene.check("waiting SwitchingOver", &["switch 0 to 1"]);
    scene.crown(1, Epoch { turn: 1, ..EPOCH });
    ask(&mut scene, "first");
    scene.check("steady Serving", &[]);
    ask(&mut scene, "second");
    scene.check("waiting SwitchingOver", &["switch 1 to 0"]);
}

#[test]
fn an_upgrade_that_is_held_back_blocks_neither_scaling_nor_the_users_changes() {
    let mut scene = Scene { default_image: "localhost/two", holds_upgrade_back: true, ..Scene::replicated(1) };
    assert!(scene.templates().bring_upgrade(&scene.seen) && !scene.templates().have_begun(&scene.seen));
    scene.check("steady Serving", &[]);

    let image = |plan: Plan| match &plan.actions[0] {
        Action::Update { child, .. } => child.object["spec"]["template"]["spec"]["containers"][0]["image"].clone(),
        Action::StartPreflight { pod, .. } => json!(pod)["spec"]["containers"][0]["image"].clone(),
        other => panic!("{other:?}"),
    };
    scene.spec["replicasPerMaster"] = json!(2);
    assert_eq!(image(scene.plan()), IMAGE);
    for (config, expected) in [(json!({"hz": 20}), IMAGE), (json!({"databases": 2}), "localhost/two")] {
        scene.spec = json!({"mode": "Replication", "config": config});
        assert_eq!(image(scene.plan()), expected);
    }
}

#[test]
fn pods_are_given_a_ca_of_our_own_only_once_it_is_stored() {
    let mut scene = Scene::replicated(1);
    scene.spec["tls"] = json!({});
    let changes_terms = |scene: &Scene| scene.plan().actions.iter().any(|action| step(action).contains("cache-auth"));
    assert!(!changes_terms(&scene));
    let entries = scene.wanted().unwrap().authority.unwrap();
    let data = entries.into_iter().map(|(key, text)| (key.into(), k8s_openapi::ByteString(text.into())));
    scene.seen.ca_secret =
        Slot::Ours(k8s_openapi::api::core::v1::Secret { data: Some(data.collect()), ..Default::default() });
    assert!(changes_terms(&scene));
}
