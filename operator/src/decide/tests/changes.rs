//! Scenarios in which the spec of a replicated instance changes: restarts, scaling and modes.

use super::replicated::*;
use super::*;
use crate::member::{Epoch, MemberStatus};

const NEXT_TURN: Epoch = Epoch { term: 4, turn: 1 };

fn reconfigured(mut scene: Scene) -> Scene {
    scene.spec["config"] = json!({"databases": 20});
    scene.accept_template(true);
    scene
}

/// Replaces a replica's pod, and brings the new one in sync.
fn renew(scene: &mut Scene, ordinal: usize) {
    scene.start_pod(ordinal);
    scene.label(ordinal, "replica");
}

#[test]
fn replicas_restart_one_at_a_time_and_the_master_after_one_switchover() {
    let mut scene = reconfigured(Scene::replicated(2));
    scene.check("waiting Restarting", &["restart 1"]);
    scene.seen.shards[0].seats[1].pod = Slot::Leaving;
    scene.check("waiting Restarting", &[]);
    scene.start_pod(1);
    scene.start_syncing(1, 0);
    scene.check("waiting Syncing", &[]);
    renew(&mut scene, 1);
    scene.crown(0, EPOCH);
    scene.check("waiting Restarting", &["restart 2"]);
    renew(&mut scene, 2);

    scene.seen.shards[0].seats[2].contact.resolves = false;
    scene.check("waiting Resolving", &[]);
    scene.seen.shards[0].seats[2].contact.resolves = true;
    scene.check("waiting SwitchingOver", &["switch 0 to 1"]);
    scene.seen.shards[0].switchover.busy = true;
    scene.check("waiting SwitchingOver", &[]);
    scene.seen.shards[0].switchover.busy = false;
    scene.crown(1, NEXT_TURN);
    scene.check("waiting Restarting", &["restart 0"]);
    renew(&mut scene, 0);
    scene.check("steady Serving", &[]);
}

#[test]
fn the_master_is_not_restarted_without_a_replica_in_sync() {
    let mut scene = reconfigured(Scene::replicated(1));
    scene.start_pod(1);
    scene.start_syncing(1, 0);
    let plan = scene.check("waiting NoReplicaInSync", &[]);
    assert!(plan.progress.cause().message.ends_with("pod cache-shard-0-1 is copying the master's data"));

    renew(&mut scene, 1);
    scene.says(1, MemberStatus { may_lead: false, ..replica_of(0, EPOCH) });
    scene.check("waiting NoReplicaInSync", &[]);
}

#[test]
fn nothing_restarts_on_the_word_of_a_master_that_has_not_just_answered() {
    let mut scene = reconfigured(Scene::replicated(1));
    scene.seen.shards[0].seats[0].contact.answers = false;
    scene.check("waiting Updating", &[]);
}

#[test]
fn a_replica_that_is_behind_goes_before_the_last_one_in_sync() {
    let mut scene = reconfigured(Scene::replicated(2));
    scene.start_syncing(2, 0);
    scene.check("waiting Restarting", &["restart 2"]);
}

#[test]
fn a_bad_template_stops_at_the_first_pod_and_reverting_mends_that() {
    let mut scene = reconfigured(Scene::replicated(2));
    scene.start_pod(1);
    scene.silence(1, DOWN_AFTER);
    scene.pod(1).status = status("False", json!({"terminated": {"exitCode": 1}}));
    scene.check("stalled ContainerFailed", &[]);

    scene.spec["config"] = json!({});
    scene.check("waiting Updating", &["update cache-shard-0"]);
    scene.accept_template(true);
    scene.check("waiting Restarting", &["restart 1"]);
}

#[test]
fn an_operator_upgrade_rolls_replicated_pods_without_a_volume() {
    let mut scene = Scene::replicated(1);
    scene.default_image = "localhost/two";
    scene.check("waiting Preflight", &["start light preflight"]);
    scene.accept_template(true);
    scene.check("waiting Restarting", &["restart 1"]);
}

#[test]
fn a_new_member_gets_its_claim_before_its_pod() {
    let mut scene = Scene::replicated_on(json!({"mode": "Replication", "storage": {"size": "1Gi"}}));
    scene.spec["replicasPerMaster"] = json!(2);
    scene.seen.shards[0].seats[2].claim = Slot::Foreign;
    assert_eq!(recorded(&scene.check("stalled NameConflict", &[])).members, 2);
    scene.seen.shards[0].seats[2].claim = Slot::Absent;
    let plan = scene.check("waiting Starting", &["create data-cache-shard-0-2"]);
    scene.remember(&plan);
    let claim = build::claim(&identity(), identity().shard(0).claim(2), &scene.storage().unwrap(), false);
    scene.seen.shards[0].seats[2].claim = Slot::Ours(claim);
    scene.check("waiting Starting", &["update cache-shard-0"]);
}

#[test]
fn scaling_down_moves_the_master_first_and_deletes_the_claim_last() {
    let spec = json!({"mode": "Replication", "replicasPerMaster": 2, "storage": {"size": "1Gi"}});
    let mut scene = Scene::replicated_on(spec);
    scene.crown(2, EPOCH);
    scene.spec["replicasPerMaster"] = json!(1);
    assert_eq!(recorded(&scene.check("waiting SwitchingOver", &["switch 2 to 0"])).members, 3);

    scene.crown(0, NEXT_TURN);
    let plan = scene.check("waiting Scaling", &["update cache-shard-0"]);
    assert_eq!((recorded(&plan).members, granted(&plan)), (2, Some((0, vec![1]))));
    scene.remember(&plan);
    scene.accept_template(true);
    scene.check("waiting Scaling", &[]);
    scene.seen.shards[0].seats[2].pod = Slot::Absent;
    scene.silence(2, DOWN_AFTER);
    scene.check("waiting Scaling", &["delete data-cache-shard-0-2"]);
}

#[test]
fn scaling_down_keeps_the_only_replica_that_is_in_sync() {
    let mut scene = Scene::replicated(2);
    scene.spec["replicasPerMaster"] = json!(1);
    scene.start_syncing(1, 0);
    assert_eq!(recorded(&scene.check("waiting Syncing", &[])).members, 3);
}

#[test]
fn a_stateful_set_that_was_scaled_by_hand_is_put_back() {
    let mut scene = Scene::replicated(1);
    edit(&mut scene.seen.shards[0].set).spec.replicas = Some(0);
    scene.check("steady Serving", &["budget 0", "update cache-shard-0"]);
}

#[test]
fn every_retained_claim_takes_part_even_in_a_standalone() {
    let mut scene = Scene::replicated_on(json!({"mode": "Replication", "storage": {"size": "1Gi"}}));
    scene.spec["mode"] = json!("Standalone");
    scene.serve_mode();
    (scene.record, scene.seen.shards[0].set) = (None, Slot::Absent);
    scene.seen.service = Slot::Ours(build::service(&identity(), true, None));
    for seat in &mut scene.seen.shards[0].seats {
        (seat.pod, seat.contact) = Default::default();
    }
    let plan = scene.check("waiting Starting", &["create cache-shard-0"]);
    let Action::Create(set) = &plan.actions[0] else { panic!() };
    assert_eq!(set.object["spec"]["replicas"], 2);
    assert_eq!(set.object["spec"]["template"]["metadata"]["annotations"]["redoubt.dev/managed"], "yes");
}

#[test]
fn a_standalone_is_enlisted_where_it_runs_before_it_gets_replicas() {
    let mut scene = Scene::settled();
    scene.spec["mode"] = json!("Replication");
    scene.serve_mode();
    scene.says(0, MemberStatus { managed: false, ..master(0, Epoch::default()) });
    let plan = scene.check("waiting ChangingMode", &["mark 0", "update cache-shard-0"]);
    assert_eq!(plan.service.as_ref().unwrap_err().reason, "FewReplicas");
    scene.remember(&plan);
    scene.accept_template(true);
    scene.start_pod(0);
    scene.check("waiting ChangingMode", &["tell 0 SET failover-managed yes"]);
    scene.crown(0, Epoch { term: 0, turn: 1 });
    scene.check("waiting Starting", &["update cache-shard-0"]);
}

#[test]
fn the_last_replica_stays_until_the_pod_that_remains_is_restarted() {
    let mut scene = Scene::replicated(1);
    scene.spec["mode"] = json!("Standalone");
    scene.serve_mode();
    let mut scene = reconfigured(scene);
    scene.check("waiting Restarting", &["budget 0", "restart 1"]);
    scene.seen.shards[0].budget = Scene::settled().seen.shards[0].budget.clone();
    renew(&mut scene, 1);
    scene.check("waiting SwitchingOver", &["switch 0 to 1"]);
    scene.crown(1, NEXT_TURN);
    scene.check("waiting Restarting", &["restart 0"]);
    renew(&mut scene, 0);
    scene.check("waiting SwitchingOver", &["switch 1 to 0"]);
    scene.crown(0, Epoch { term: 4, turn: 2 });
    let plan = scene.check("waiting Scaling", &["update cache-shard-0"]);
    scene.remember(&plan);

    scene.accept_template(true);
    scene.seen.shards[0].seats[1] = Default::default();
    let plan = scene.check("waiting Scaling", &["update cache", "mark 0", "update cache-shard-0"]);
    scene.record = None;
    scene.serve_mode();
    scene.accept_template(true);
    scene.start_pod(0);
    scene.remember(&plan);
    scene.check("waiting Scaling", &["tell 0 SET failover-managed no"]);
    scene.says(0, MemberStatus { managed: false, ..master(0, EPOCH) });
    assert!(scene.check("steady Serving", &[]).records.is_empty());
}
