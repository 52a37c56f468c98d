//! Scenarios with a volume.

use kube::ResourceExt;

use super::*;
use crate::names::INSTANCE_UID;

const CLAIM: &str = "data-cache-shard-0-0";

pub fn stored() -> Scene {
    let mut scene = Scene::settled_on(json!({"storage": {"size": "1Gi", "storageClassName": "fast"}}));
    let mut claim = build::claim(&identity(), CLAIM.into(), &scene.storage().unwrap(), false);
    claim.metadata.uid = Some("claim".into());
    claim.status = serde_json::from_value(json!({"phase": "Bound", "capacity": {"storage": "1Gi"}})).unwrap();
    scene.seen.shards[0].seats[0].claim = Slot::Ours(claim);
    scene
}

/// What deleting the resource leaves.
fn retained() -> Scene {
    let mut scene = stored();
    let Observed { shards, app_secret, auth_secret, superuser_secret, .. } = scene.seen;
    scene.seen = Observed { app_secret, auth_secret, superuser_secret, ..Scene::empty().seen };
    scene.seen.shards[0].seats[0].claim = shards[0].seats[0].claim.clone();
    scene
}

fn durable(plan: Plan) -> Result<(), &'static str> {
    plan.durability.map(drop).map_err(|cause| cause.reason)
}

#[test]
fn the_claim_comes_before_the_stateful_set() {
    let mut scene = stored();
    (scene.seen.shards[0].seats[0].claim, scene.seen.shards[0].set, scene.seen.shards[0].seats[0].pod) =
        (Slot::Absent, Slot::Absent, Slot::Absent);
    assert_eq!(durable(scene.check("waiting Creating", &[&format!("create {CLAIM}")])), Err("NoVolume"));
    scene.seen.shards[0].seats[0].claim = Slot::Foreign;
    scene.check("stalled NameConflict", &[]);
    assert_eq!(durable(stored().check("steady Serving", &[])), Ok(()));
}

#[test]
fn growth_restarts_nothing() {
    let mut scene = stored();
    scene.spec["storage"]["size"] = json!("1024Mi");
    scene.check("steady Serving", &[]);
    scene.spec["storage"]["size"] = json!("2Gi");
    scene.check("waiting Growing", &[&format!("update {CLAIM}"), "grow to 2Gi", "mark 0", "update cache-shard-0"]);
    scene.accept_template(true);
    scene.start_pod(0);
    let grown = build::claim(&identity(), CLAIM.into(), &scene.storage().unwrap(), false);
    let claim = edit(&mut scene.seen.shards[0].seats[0].claim);
    claim.spec = grown.spec;
    claim.metadata = grown.metadata;
    scene.check("waiting Growing", &[]);
    let verdict = [("storage".into(), "ControllerResizeInfeasible".into())];
    edit(&mut scene.seen.shards[0].seats[0].claim).status.as_mut().unwrap().allocated_resource_statuses =
        Some(verdict.into());
    scene.check("stalled GrowthRefused", &[]);
}

#[test]
fn a_larger_claim_that_is_taken_over_is_used_as_it_is_until_the_size_is_lowered() {
    let mut scene = stored();
    scene.spec["storage"]["size"] = json!("500Mi");
    scene.accept_template(true);
    scene.start_pod(0);
    let claim = edit(&mut scene.seen.shards[0].seats[0].claim);
    claim.annotations_mut().insert(INSTANCE_UID.into(), "of-an-earlier-instance".into());
    let plan = scene.check("steady Serving", &[&format!("update {CLAIM}")]);
    let Action::Update { child, .. } = &plan.actions[0] else { panic!() };
    edit(&mut scene.seen.shards[0].seats[0].claim).metadata =
        serde_json::from_value(child.object["metadata"].clone()).unwrap();
    scene.check("steady Serving", &[]);

    scene.spec["storage"]["size"] = json!("400Mi");
    scene.check("waiting ChangingStorage", &["mark 0", "own 0"]);
}

#[test]
fn when_deleted_is_followed_both_ways_even_under_an_invalid_spec() {
    let steps = ["update cache-auth", "update cache-app", "update cache-superuser", &format!("update {CLAIM}")];
    let mut scene = stored();
    scene.spec["storage"]["whenDeleted"] = json!("Delete");
    scene.check("steady Serving", &steps);

    let mut scene = Scene::settled_on(scene.spec);
    scene.seen.shards[0].seats[0].claim =
        Slot::Ours(build::claim(&identity(), CLAIM.into(), &scene.storage().unwrap(), false));
    scene.spec["storage"]["whenDeleted"] = json!("Retain");
    scene.spec["config"] = json!({"port": 1});
    scene.check("stalled InvalidSpec", &steps);
}

#[test]
fn a_retained_claim_of_another_class_is_started_on_and_not_erased() {
    let mut scene = retained();
    scene.spec["storage"]["storageClassName"] = json!("slow");
    scene.check("waiting Starting", &["create cache", "create cache-pods", "create cache-shard-0"]);
}

#[test]
fn retained_claims_serve_neither_a_cluster_after_another_mode_nor_the_reverse() {
    let mut scene = retained();
    scene.spec = json!({"mode": "Cluster", "shards": 1, "storage": {"size": "1Gi", "whenDeleted": "Delete"}});
    assert_eq!(durable(scene.check("stalled StorageMismatch", &[])), Err("StorageMismatch"));

    let mut scene = retained();
    scene.seen.shards[0].seats[0].claim =
        Slot::Ours(build::claim(&identity(), CLAIM.into(), &scene.storage().unwrap(), true));
    scene.check("stalled StorageMismatch", &[]);
}

#[test]
fn an_instance_without_storage_leaves_a_retained_claim_its_password() {
    let mut scene = retained();
    scene.spec = json!({});
    scene.check("waiting Starting", &["create cache", "create cache-pods", "create budget", "create cache-shard-0"]);
}

#[test]
fn an_operator_upgrade_rolls_the_pod_unless_its_claim_is_doomed() {
    let mut scene = stored();
    scene.default_image = "localhost/two";
    scene.check("waiting Preflight", &["start light preflight"]);
    scene.accept_template(true);
    scene.check("waiting Restarting", &["restart 0"]);
    scene.seen.shards[0].seats[0].claim = Slot::Leaving;
    let enlisting = ["update cache", "create budget", "mark 0", "update cache-shard-0"];
    assert_eq!(durable(scene.check("waiting Connecting", &enlisting)), Err("VolumeDeleted"));
    scene.pod(0).status = status("False", json!({"terminated": {"exitCode": 1}}));
    scene.check("stalled VolumeDeleted", &["create budget"]);
}

#[test]
fn a_load_has_no_deadline_and_its_failure_is_told_however_late() {
    let mut scene = stored();
    scene.seen.shards[0].seats[0].warning = Some("Readiness probe failed".into());
    let pod = edit(&mut scene.seen.shards[0].seats[0].pod);
    pod.metadata.creation_timestamp = Some(Time(Timestamp::from_second(-86400).unwrap()));
    pod.status = status("False", json!({"running": {}}));
    scene.check("stalled PodNotReady", &[]);

    let set_engine = |scene: &mut Scene, engine: Value| {
        let status = edit(&mut scene.seen.shards[0].seats[0].pod).status.as_mut().unwrap();
        status.container_statuses = serde_json::from_value(json!([engine])).unwrap();
    };
    let mut engine = json!({"name": "redoubt", "started": true, "state": {"running": {}}});
    set_engine(&mut scene, engine.clone());
    scene.check("waiting Loading", &[]);

    let log = "starting\nredoubt-server: cannot load the data: a.aof, offset 7\n";
    let (started, finished) = ("1969-12-31T01:00:00Z", "1969-12-31T02:00:00Z");
    engine["lastState"]["terminated"] =
        json!({"exitCode": 1, "startedAt": started, "finishedAt": finished, "message": log});
    set_engine(&mut scene, engine);
    assert!(scene.check("stalled LoadFailed", &[]).progress.cause().message.ends_with("data: a.aof, offset 7"));
}
