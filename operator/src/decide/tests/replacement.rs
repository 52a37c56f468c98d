//! Scenarios in which a pod's data must move: a change of storage, and the restart or the drain of a pod without any.
//! `simulation` plays whole changes; these are the cases that it does not draw.

use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use kube::ResourceExt;

use super::replicated::*;
use super::storage::stored;
use super::*;
use crate::api::{RedoubtStatus, Truth};
use crate::member::{Failure, MemberStatus};
use crate::names::INSTANCE_UID;

const CLAIM: &str = "data-cache-shard-0-0";
const ENLISTING: [&str; 3] = ["update cache", "mark 0", "update cache-shard-0"];

fn claim(scene: &Scene, ordinal: usize, phase: &str) -> Slot<PersistentVolumeClaim> {
    let mut claim = build::claim(&identity(), identity().shard(0).claim(ordinal), &scene.storage().unwrap(), false);
    claim.status = serde_json::from_value(json!({"phase": phase})).unwrap();
    Slot::Ours(claim)
}

/// A Standalone without a volume that is to restart, and whose spare is in sync.
fn with_spare() -> Scene {
    let mut scene = Scene::replicated(1);
    scene.spec = json!({"config": {"databases": 20}});
    scene.serve_mode();
    scene.accept_template(true);
    scene.start_pod(1);
    scene.crown(0, EPOCH);
    scene.seen.shards[0].budget = Scene::settled().seen.shards[0].budget.clone();
    scene
}

fn refuse_spare(scene: &mut Scene) {
    scene.seen.shards[0].seats[1] = Default::default();
    scene.seen.shards[0].refusal = Some("exceeded quota".into());
    scene.record.as_mut().unwrap().promotable.clear();
}

#[test]
fn a_quota_that_refuses_the_spare_costs_no_data() {
    let mut scene = with_spare();
    scene.check("waiting SwitchingOver", &["switch 0 to 1"]);
    refuse_spare(&mut scene);
    let plan = scene.check("stalled Rejected", &[]);
    assert!(plan.progress.cause().message.ends_with("extra pod cache-shard-0-1 has the data: exceeded quota"));
}

#[test]
fn a_spare_that_was_never_made_holds_up_no_election() {
    let mut scene = with_spare();
    refuse_spare(&mut scene);
    scene.says(0, MemberStatus { epoch: EPOCH, ..blank() });
    scene.record.as_mut().unwrap().term = 5;
    scene.seen.shards[0].election.failure = Some(Failure::Waiting { term: 5 });
    assert!(scene.plan().actions.iter().any(|action| step(action) == "force term 5 at 0"));
}

#[test]
fn a_spare_that_cannot_store_the_data_does_not_take_over() {
    let mut scene = with_spare();
    scene.says(1, MemberStatus { copy_error: "No space left on device".into(), ..replica_of(0, EPOCH) });
    assert!(scene.check("stalled CopyFailed", &[]).progress.cause().message.ends_with("No space left on device"));
}

#[test]
fn a_pod_without_a_volume_leaves_a_node_that_is_to_be_emptied_unless_it_could_come_back() {
    let check = |tolerations: Value, key: &str, moves: bool| {
        let mut scene = Scene::settled_on(json!({"podTemplate": {"spec": {"tolerations": tolerations}}}));
        scene.seen.shards[0].seats[0].node_taints =
            serde_json::from_value(json!([{"key": key, "effect": "NoSchedule"}])).unwrap();
        match moves {
            true => scene.check("waiting Connecting", &ENLISTING),
            false => scene.check("steady Serving", &[]),
        };
    };
    check(json!([]), "node.kubernetes.io/unschedulable", true);
    check(json!([{"key": "other", "operator": "Exists"}]), "ToBeDeletedByClusterAutoscaler", true);
    check(json!([{"operator": "Exists", "effect": "NoExecute"}]), "karpenter.sh/disrupted", true);
    check(json!([{"operator": "Exists"}]), "karpenter.sh/disrupted", false);
    check(json!([]), "dedicated", false);
}

#[test]
fn adding_storage_is_no_upgrade_and_is_not_held_back_as_one() {
    let mut scene = Scene { holds_upgrade_back: true, ..Scene::settled() };
    scene.spec["storage"] = json!({"whenDeleted": "Delete"});
    assert!(!scene.templates().bring_upgrade(&scene.seen));
    scene.check("waiting Preflight", &[&format!("create {CLAIM}"), "start light preflight"]);
}

#[test]
fn a_claim_with_older_data_is_neither_mounted_nor_erased() {
    for (ordinal, owner) in [(0, "of-an-earlier-instance"), (2, "of-an-earlier-instance"), (0, &*identity().uid)] {
        let mut scene = Scene::settled();
        scene.spec["storage"] = json!({"whenDeleted": "Delete"});
        scene.seen.shards[0].seats[ordinal].claim = claim(&scene, ordinal, "Bound");
        let older = edit(&mut scene.seen.shards[0].seats[ordinal].claim);
        older.annotations_mut().insert(INSTANCE_UID.into(), owner.into());
        let touches_data = |scene: &Scene| {
            scene.plan().actions.iter().map(step).any(|step| step.contains("data-") || step.starts_with("own"))
        };
        assert_eq!(scene.plan().progress.cause().reason, "StorageMismatch");
        assert!(!touches_data(&scene));
        scene.spec["storage"] = json!({"enabled": false});
        assert!(scene.plan().progress.is_steady() && !touches_data(&scene));
    }
}

#[test]
fn volumes_are_not_removed_from_a_pod_that_cannot_hand_over() {
    let mut scene = stored();
    scene.pod(0).status = status("False", json!({"terminated": {"exitCode": 1}}));
    scene.spec["storage"] = json!({"enabled": false});
    scene.pass_preflight();
    scene.seen.shards[0].budget = Scene::settled().seen.shards[0].budget.clone();
    let steps = ["mark 0", "update cache-shard-0"];
    assert!(scene.check("waiting ChangingStorage", &steps).progress.cause().message.contains("keeps its volumes"));

    scene.accept_template(true);
    assert!(
        scene
            .check("waiting ChangingStorage", &["mark 0", "update cache-shard-0", "end preflight"])
            .progress
            .cause()
            .message
            .contains("keeps its volume")
    );
}

#[test]
fn a_pod_that_the_stateful_set_cannot_get_to_is_made_even_after_storage_is_taken_back() {
    let mut scene = with_spare();
    scene.spec["storage"] = json!({});
    scene.accept_template(true);
    scene.seen.shards[0].seats[1] = Default::default();
    scene.seen.shards[0].seats[1].claim = claim(&scene, 1, "Bound");
    scene.silence(0, DOWN_AFTER);
    for enabled in [true, false] {
        scene.spec["storage"]["enabled"] = json!(enabled);
        assert!(scene.plan().actions.iter().any(|action| step(action) == "create pod 1"), "{enabled}");
    }
}

#[test]
fn a_claim_without_a_volume_says_why() {
    let mut scene = stored();
    scene.pod(0).status = None;
    scene.seen.shards[0].seats[0].claim = claim(&scene, 0, "Pending");
    scene.seen.shards[0].seats[0].claim_warning = Some("not found".into());
    assert!(scene.check("waiting WaitingForVolume", &[]).progress.cause().message.ends_with("\"fast\": not found"));

    let mut scene = Scene::settled_on(json!({"storage": {}}));
    scene.pod(0).status = None;
    scene.seen.shards[0].seats[0].claim = claim(&scene, 0, "Pending");
    let message = scene.check("waiting NoStorageClass", &[]).progress.cause().message.clone();
    assert!(message.contains("storageClassName") && message.contains("{enabled: false}"), "{message}");
    let created = Time(Timestamp::from_second(-600).unwrap());
    edit(&mut scene.seen.shards[0].seats[0].claim).metadata.creation_timestamp = Some(created);
    scene.check("stalled NoStorageClass", &[]);
}

#[test]
fn a_size_that_follows_the_limit_grows_once_the_limit_is_proven_and_never_shrinks() {
    let limited = |memory| json!({"storage": {}, "resources": {"limits": {"memory": memory}}});
    let touches_claim = |memory, is_proven| {
        let mut scene = Scene::settled_on(limited("1Gi"));
        scene.seen.shards[0].seats[0].claim = claim(&scene, 0, "Bound");
        scene.spec = limited(memory);
        if is_proven {
            scene.accept_template(true);
        }
        scene.plan().actions.iter().map(step).find(|step| step.starts_with("grow") || step.starts_with("own"))
    };
    assert_eq!(touches_claim("2Gi", false), None);
    assert_eq!(touches_claim("2Gi", true).as_deref(), Some("grow to 8Gi"));
    assert_eq!(touches_claim("256Mi", true), None);
}

#[test]
fn a_master_and_a_replica_on_one_node_are_reported() {
    let spread = |nodes: [&str; 3]| {
        let mut scene = Scene::replicated(2);
        for (ordinal, node) in nodes.into_iter().enumerate() {
            scene.pod(ordinal).spec.as_mut().unwrap().node_name = Some(node.into());
        }
        let status = RedoubtStatus { shard_statuses: scene.plan().records, ..RedoubtStatus::default() };
        spread::condition(&identity(), &scene.layout(), &scene.seen, &status, 1, Timestamp::UNIX_EPOCH).unwrap()
    };
    assert_eq!(spread(["a", "b", "b"]).status, Truth::True);
    let shared = spread(["a", "b", "a"]);
    assert_eq!(shared.status, Truth::False);
    assert!(shared.message.contains("cache-shard-0-2 are both on node a"), "{}", shared.message);
}
