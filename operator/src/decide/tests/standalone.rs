//! Scenarios of a lone pod.

use super::*;

#[test]
fn a_new_instance_gets_its_password_before_its_pod() {
    let steps = [
        "create cache-auth",
        "create cache-app",
        "create cache-superuser",
        "create cache",
        "create cache-pods",
        "create budget",
    ];
    Scene::empty().check("waiting Creating", &steps);

    let mut scene = Scene::settled();
    (scene.seen.shards[0].set, scene.seen.shards[0].seats[0].pod) = (Slot::Absent, Slot::Absent);
    scene.check("waiting Starting", &["create cache-shard-0"]);
}

#[test]
fn a_settled_instance_needs_nothing() {
    assert!(Scene::settled().check("steady Serving", &[]).service.is_ok());
}

#[test]
fn a_change_is_proven_then_recorded_then_rolled() {
    let mut scene = super::storage::stored();
    scene.spec["config"] = json!({"databases": 20});
    scene.check("waiting Preflight", &["start light preflight"]);
    scene.pass_preflight();
    scene.check("waiting Updating", &["update cache-shard-0"]);
    scene.accept_template(false);
    scene.check("waiting Updating", &["end preflight"]);
    scene.seen.preflight = Slot::Absent;
    scene.accept_template(true);
    scene.check("waiting Restarting", &["restart 0"]);
    scene.seen.shards[0].seats[0].pod = Slot::Leaving;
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
    assert!(scene.check("stalled ContainerFailed", &[]).service.is_ok());
    scene.seen.shards[0].seats[0].pod = Slot::Absent;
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
fn a_pod_that_a_script_keeps_busy_is_not_serving_and_is_left_alone() {
    let mut scene = Scene::settled();
    scene.seen.shards[0].seats[0].runs_long_script = true;
    assert_eq!(scene.check("waiting BusyScript", &[]).service.unwrap_err().reason, "NotServing");
}

#[test]
fn a_preflight_proves_only_its_own_template() {
    let mut scene = Scene::settled();
    scene.spec = json!({"config": {"databases": 20}});
    scene.pass_preflight();
    scene.spec = json!({"config": {"hz": "fast"}});
    scene.check("waiting Preflight", &["end preflight"]);
}

#[test]
fn reverting_before_the_restart_spares_the_pod() {
    let mut scene = Scene::settled();
    scene.spec = json!({"config": {"databases": 20}});
    scene.accept_template(true);
    scene.spec = json!({});
    scene.check("waiting Updating", &["update cache-shard-0"]);
}

#[test]
fn an_operator_upgrade_restarts_a_pod_without_a_volume_at_once_only_if_it_holds_nothing() {
    let mut scene = Scene::settled();
    scene.default_image = "localhost/two";
    scene.check("waiting Preflight", &["start light preflight"]);
    scene.pass_preflight();
    scene.check("waiting Updating", &["update cache-shard-0"]);
    scene.accept_template(true);
    scene.seen.preflight = Slot::Absent;
    scene.check("waiting Connecting", &["update cache", "mark 0", "update cache-shard-0"]);

    edit(&mut scene.seen.shards[0].seats[0].pod).status =
        status("False", json!({"waiting": {"reason": "ErrImagePull"}}));
    scene.check("waiting Restarting", &["restart 0"]);
}

#[test]
fn pinning_the_running_image_restarts_nothing() {
    let mut scene = Scene::settled();
    scene.spec = json!({"image": IMAGE});
    scene.check("steady Serving", &["mark 0", "update cache-shard-0"]);
}

#[test]
fn healing_goes_on_under_an_invalid_spec() {
    let mut scene = Scene::settled();
    scene.spec = json!({"config": {"port": 1}});
    scene.seen.service = Slot::Absent;
    edit(&mut scene.seen.shards[0].set).spec.replicas = Some(2);
    edit(&mut scene.seen.shards[0].seats[0].pod).metadata.labels.as_mut().unwrap().remove("redoubt.dev/role");
    scene.check("stalled InvalidSpec", &["create cache", "mark 0", "update cache-shard-0"]);
}

#[test]
fn a_clash_stalls_and_a_new_instance_takes_no_names() {
    let mut scene = Scene::empty();
    (scene.seen.service, scene.seen.headless_service) = (Slot::Leaving, Slot::Foreign);
    scene.check("stalled NameConflict", &[]);
    scene.seen.headless_service = Slot::Absent;
    scene.check("waiting Deleting", &[]);

    let mut scene = Scene::settled();
    scene.spec = json!({"config": {"databases": 20}});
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
    scene.seen.remembered = Some(scene.password.clone());
    assert_eq!(scene.check("steady Serving", &steps).password.as_ref(), Some(&scene.password));

    (scene.seen.remembered, scene.seen.shards[0].seats[0].pod) = (None, Slot::Absent);
    assert!(scene.check("waiting Starting", &steps).password.is_some_and(|new| new != scene.password));
}

#[test]
fn a_pod_that_admission_refuses_stalls() {
    let mut scene = Scene::settled();
    (scene.seen.shards[0].seats[0].pod, scene.seen.shards[0].refusal) = (Slot::Absent, Some("exceeded quota".into()));
    scene.check("stalled Rejected", &[]);
}

#[test]
fn fewer_databases_wait_until_the_data_and_its_log_need_no_more() {
    let mut scene = Scene::settled();
    scene.spec = json!({"config": {"databases": 4}});
    let mut check = |data, replay, standing, steps: &[&str]| {
        let contact = &mut scene.seen.shards[0].seats[0].contact;
        contact.answers = true;
        contact.memory.data_databases = data;
        contact.memory.replay_databases = replay;
        scene.check(standing, steps).progress.cause().message.clone()
    };
    let message = check(10, 10, "stalled DataDoesNotFit", &[]);
    assert!(message.contains("database 9 has keys, so 4 is too few; set at least 10"), "{message}");
    check(4, 5, "waiting Rewriting", &["tell 0 REWRITE"]);
    check(4, 4, "waiting Preflight", &["start light preflight"]);
}

#[test]
fn a_lower_limit_waits_until_the_data_and_its_log_fit() {
    let limited = |memory| json!({"resources": {"limits": {"memory": memory}}});
    let mut scene = Scene::settled_on(limited("1Gi"));
    scene.spec = limited("128Mi");
    let mut check = |data: u64, replay: u64, standing, steps: &[&str]| {
        let contact = &mut scene.seen.shards[0].seats[0].contact;
        contact.answers = true;
        contact.memory.data = data << 20;
        contact.memory.replay = replay << 20;
        scene.check(standing, steps).progress.cause().message.clone()
    };
    let message = check(200, 200, "stalled DataDoesNotFit", &[]);
    assert!(message.contains("128Mi has room for 80Mi of data, and there is more; 512Mi would hold it"), "{message}");
    check(10, 200, "waiting Rewriting", &["tell 0 REWRITE"]);
    check(82, 82, "waiting Preflight", &["start full preflight"]);
}
