//! Scenarios in which the pod that has the data is deleted during a change of storage.

use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use kube::ResourceExt;

use super::replicated::*;
use super::storage::stored;
use super::*;
use crate::api::{RedoubtSpec, RedoubtStatus};
use crate::member::Failure;
use crate::names::{CONFIG, NEVER_FILLED, annotation};
use crate::volumes;

/// A Standalone on a claim whose StatefulSet has taken `storage`, and asks for a spare.
fn changing_to(storage: Value) -> Scene {
    let mut scene = stored();
    scene.spec["storage"] = storage;
    scene.record = Some(Record { members: 2, master: Some(0), epoch: EPOCH, term: EPOCH.term, ..Record::default() });
    scene.accept_template(true);
    scene.says(0, master(0, EPOCH));
    scene
}

fn steps(scene: &Scene) -> Vec<String> {
    scene.plan().actions.iter().map(step).collect()
}

/// Carries out the plan's update of the StatefulSet, and returns whether that is held.
fn update_set(scene: &mut Scene) -> bool {
    for action in scene.plan().actions {
        if let Action::Update { child, .. } = action
            && child.kind == build::Kind::StatefulSet
        {
            scene.seen.shards[0].set = live(serde_json::from_value(child.object).unwrap(), true);
        }
    }
    stand_in::is_held(&scene.seen.shards[0])
}

fn lose_first_pod(scene: &mut Scene) {
    scene.seen.shards[0].seats[0].pod = Slot::Absent;
    scene.seen.shards[0].seats[0].contact = Default::default();
    scene.silence(0, DOWN_AFTER);
}

/// The spare has taken the quota's room, and its election waits for the first pod.
fn start_spare(scene: &mut Scene) {
    scene.start_pod(1);
    scene.says(1, blank());
    scene.seen.shards[0].refusal = Some("exceeded quota".into());
    scene.record.as_mut().unwrap().term = 9;
    scene.seen.shards[0].election.failure = Some(Failure::Waiting { term: 9 });
}

fn spare_claim(scene: &Scene) -> Slot<PersistentVolumeClaim> {
    let mut claim = build::claim(&identity(), identity().shard(0).claim(1), &scene.storage().unwrap(), false);
    claim.annotations_mut().insert(NEVER_FILLED.into(), "true".into());
    claim.status = serde_json::from_value(json!({"phase": "Bound"})).unwrap();
    Slot::Ours(claim)
}

fn created_pods(scene: &Scene) -> Vec<Pod> {
    let pod = |action| if let Action::CreatePod(pod) = action { Some(*pod) } else { None };
    scene.plan().actions.into_iter().filter_map(pod).collect()
}

#[test]
fn during_a_removal_a_pod_comes_back_on_its_claim_before_the_spare_even_in_a_pause() {
    let mut scene = changing_to(json!({"enabled": false}));
    assert!(update_set(&mut scene));
    lose_first_pod(&mut scene);
    assert!(update_set(&mut scene));
    for is_paused in [false, true] {
        scene.is_paused = is_paused;
        let [pod] = &created_pods(&scene)[..] else { panic!("{:?}", steps(&scene)) };
        assert!(json!(pod.spec)["volumes"].to_string().contains("data-cache-shard-0-0") && claims::is_used_by(pod));
        assert!(annotation(&pod.metadata, CONFIG).unwrap().ends_with("\nappendonly yes\n"));
        assert_eq!(pod.spec.as_ref().unwrap().priority, None);
    }
}

#[test]
fn the_stateful_set_makes_pods_again_once_the_last_claim_is_deleted() {
    let mut scene = changing_to(json!({"enabled": false}));
    assert!(update_set(&mut scene));
    scene.seen.shards[0].seats[0].claim = Slot::Leaving;
    assert!(!update_set(&mut scene));
}

#[test]
fn no_election_goes_on_without_the_claim_and_nobody_is_told_to_delete_it() {
    let mut scene = changing_to(json!({"enabled": false}));
    update_set(&mut scene);
    lose_first_pod(&mut scene);
    start_spare(&mut scene);
    for storage in [json!({"enabled": false}), json!({})] {
        scene.spec["storage"] = storage;
        let steps = steps(&scene);
        assert!(!steps.iter().any(|step| step.starts_with("force") || step.starts_with("delete data-")), "{steps:?}");
        assert!(steps.contains(&"delete cache-shard-0-1".into()), "{steps:?}");
        assert_ne!(scene.plan().progress.cause().reason, "StorageMismatch");
    }
}

#[test]
fn an_empty_spare_gives_its_room_to_the_pod_with_the_data() {
    let mut scene = changing_to(json!({"size": "1Gi", "storageClassName": "other"}));
    scene.seen.shards[0].seats[1].claim = spare_claim(&scene);
    assert!(!update_set(&mut scene));
    lose_first_pod(&mut scene);
    start_spare(&mut scene);
    let gives_way = |scene: &Scene| steps(scene).contains(&"delete cache-shard-0-1".into());
    assert!(!gives_way(&scene), "the StatefulSet would make it again");
    assert!(update_set(&mut scene) && gives_way(&scene));

    scene.says(1, replica_of(0, EPOCH));
    assert!(!gives_way(&scene), "it has a copy");

    scene.seen.shards[0].seats[1].pod = Slot::Absent;
    scene.seen.shards[0].seats[1].contact = Default::default();
    scene.seen.shards[0].refusal = None;
    assert!(update_set(&mut scene));
    assert_eq!(created_pods(&scene).iter().map(Pod::name_any).collect::<Vec<_>>(), ["cache-shard-0-0"]);

    scene.start_pod(0);
    scene.pod(0).spec.as_mut().unwrap().node_name = Some("node".into());
    scene.says(0, blank());
    scene.seen.shards[0].refusal = Some("exceeded quota".into());
    assert!(update_set(&mut scene) && created_pods(&scene).is_empty());
    assert!(steps(&scene).contains(&"force term 9 at 0".into()), "the spare's claim was never filled");
}

#[test]
fn a_spare_that_a_quota_refuses_is_made_only_when_there_is_room_beside_the_data() {
    let mut scene = changing_to(json!({"size": "1Gi", "storageClassName": "other"}));
    scene.seen.shards[0].seats[1].claim = spare_claim(&scene);
    scene.seen.shards[0].refusal = Some("exceeded quota".into());
    assert!(update_set(&mut scene) && created_pods(&scene).is_empty());
    scene.seen.shards[0].refusal = None;
    assert_eq!(created_pods(&scene).iter().map(Pod::name_any).collect::<Vec<_>>(), ["cache-shard-0-1"]);
    scene.seen.shards[0].seats[0].pod = Slot::Leaving;
    assert!(update_set(&mut scene) && created_pods(&scene).is_empty());
    lose_first_pod(&mut scene);
    assert!(update_set(&mut scene));
    assert_eq!(created_pods(&scene).iter().map(Pod::name_any).collect::<Vec<_>>(), ["cache-shard-0-0"]);
}

#[test]
fn a_preflight_pod_gives_its_room_to_the_pod_with_the_data() {
    let mut scene = stored();
    scene.spec["storage"] = json!({"enabled": false});
    lose_first_pod(&mut scene);
    assert!(!steps(&scene).iter().any(|step| step.ends_with("preflight")));
    scene.pass_preflight();
    scene.seen.shards[0].refusal = Some("exceeded quota".into());
    assert!(steps(&scene).contains(&"end preflight".into()));
}

#[test]
fn omitting_storage_keeps_the_size_and_the_class_of_the_claim() {
    let mut scene = changing_to(json!({"enabled": false}));
    let status = RedoubtStatus { has_volumes: Some(true), ..RedoubtStatus::default() };
    update_set(&mut scene);
    lose_first_pod(&mut scene);
    let mut removal = serde_json::from_value(scene.spec.clone()).unwrap();
    assert!(volumes::fill_in(&mut removal, &identity().uid, &status, &scene.seen), "the claim still counts");

    let mut spec: RedoubtSpec = serde_json::from_value(json!({})).unwrap();
    volumes::fill_in(&mut spec, &identity().uid, &status, &scene.seen);
    let volumes = Volumes::of(&spec).unwrap();
    assert_eq!((&*volumes.size.0, volumes.is_size_given, volumes.class.as_deref()), ("1Gi", true, Some("fast")));
}
