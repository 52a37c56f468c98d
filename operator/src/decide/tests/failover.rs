//! Scenarios in which the operator is the authority, and members fail.

use std::time::Duration;

use super::replicated::*;
use super::*;
use crate::member::{Election, Epoch, Failure, MemberStatus, Role, SETTLE};

const NEXT_TERM: Epoch = Epoch { term: 5, turn: 0 };
const NEXT_TURN: Epoch = Epoch { term: 4, turn: 1 };

fn election(plan: &Plan) -> &Election {
    let found = plan.actions.iter().find_map(|action| match action {
        Action::Send { errand: Errand::Elect(election), .. } => Some(election),
        _ => None,
    });
    found.unwrap()
}

fn orphan_of(master: usize, epoch: Epoch) -> MemberStatus {
    MemberStatus { synced: false, hears_master: false, ..replica_of(master, epoch) }
}

/// Pod 0 has been silent for `downAfter`, and the budget has noticed.
fn bereft(spec: Value) -> Scene {
    let mut scene = Scene::replicated_on(spec);
    scene.silence(0, DOWN_AFTER);
    scene.says(1, orphan_of(0, EPOCH));
    scene.pod(0).status = status("False", json!({"running": {}}));
    scene
}

#[test]
fn a_settled_shard_needs_nothing_and_keeps_its_lease() {
    let scene = Scene::replicated(2);
    let plan = scene.check("steady Serving", &[]);
    assert_eq!((Some(recorded(&plan)), granted(&plan)), (scene.record, Some((0, vec![1, 2]))));
    assert!(plan.service.is_ok());
}

#[test]
fn a_new_shard_elects_its_one_member_and_then_grows() {
    let mut scene = Scene::settled_on(json!({"mode": "Replication"}));
    scene.says(0, blank());
    let plan = scene.check("waiting Electing", &["elect term 1 at 0"]);
    assert_eq!((recorded(&plan).term, granted(&plan)), (1, None));
    scene.remember(&plan);

    let first = Epoch { term: 1, turn: 0 };
    scene.says(0, MemberStatus { writable: false, ..master(0, first) });
    let plan = scene.check("waiting NoLease", &["route to 0", "label 0 master"]);
    assert_eq!((recorded(&plan).master, granted(&plan)), (Some(0), Some((0, vec![]))));
    scene.crown(0, first);
    assert_eq!(recorded(&scene.check("waiting Starting", &["update cache-shard-0"])).members, 2);
}

#[test]
fn a_silent_master_is_replaced_at_down_after_and_granted_nothing_from_then() {
    let mut scene = bereft(json!({"mode": "Replication"}));
    scene.silence(0, DOWN_AFTER - Duration::from_millis(1));
    assert_eq!(granted(&scene.check("waiting MasterSilent", &[])), Some((0, vec![1])));

    scene.silence(0, DOWN_AFTER);
    let plan = scene.check("waiting Electing", &["elect term 5 at 1"]);
    assert_eq!((election(&plan).master, &election(&plan).promotable), (Some(0), &[1].into()));
    assert_eq!((recorded(&plan).term, granted(&plan)), (5, None));
    scene.remember(&plan);
    scene.seen.shards[0].election.busy = true;
    assert_eq!(granted(&scene.check("waiting Electing", &[])), None);

    scene.says(1, master(1, NEXT_TERM));
    let plan = scene.check("waiting Starting", &["route to 1", "label 1 master", "label 0 nothing"]);
    assert_eq!((recorded(&plan).epoch, granted(&plan)), (NEXT_TERM, Some((1, vec![]))));
}

#[test]
fn a_master_that_its_replicas_still_hear_is_left_alone() {
    let mut scene = bereft(json!({"mode": "Replication"}));
    scene.says(1, replica_of(0, EPOCH));
    scene.check("waiting MasterSilent", &[]);
}

#[test]
fn a_master_that_comes_back_empty_is_replaced_at_once_and_then_follows() {
    let mut scene = bereft(json!({"mode": "Replication"}));
    scene.says(0, blank());
    let plan = scene.check("waiting Electing", &["elect term 5 at 1"]);
    scene.remember(&plan);
    scene.says(1, master(1, NEXT_TERM));
    scene.check("waiting Joining", &["route to 1", "label 1 master", "label 0 nothing", "tell 0 FOLLOW 5.0 1"]);
}

#[test]
fn a_master_whose_term_was_challenged_must_win_again() {
    let mut scene = Scene::replicated(1);
    scene.record.as_mut().unwrap().term = 5;
    assert_eq!(granted(&scene.check("waiting Electing", &["elect term 6 at 0", "budget 0"])), None);
}

#[test]
fn a_term_is_used_again_only_if_it_came_to_nothing() {
    for (failure, step) in [
        (Some(Failure::Waiting { term: 5 }), "elect term 5 at 1"),
        (Some(Failure::Other("it does not answer".into())), "elect term 6 at 1"),
        (Some(Failure::Stale { term: 9 }), "elect term 10 at 1"),
        (None, "elect term 6 at 1"),
    ] {
        let mut scene = bereft(json!({"mode": "Replication"}));
        scene.pod(0).spec.as_mut().unwrap().node_name = Some("node".into());
        scene.record.as_mut().unwrap().term = 5;
        scene.seen.shards[0].election.failure = failure;
        assert_eq!(scene.plan().actions.iter().map(super::step).collect::<Vec<_>>(), [step]);
    }
}

#[test]
fn a_switchover_gets_time_to_finish() {
    let mut scene = Scene::replicated(1);
    scene.says(0, MemberStatus { role: Role::Fenced, writable: false, ..master(0, EPOCH) });
    scene.check("waiting MasterSilent", &["budget 0"]);
    scene.seen.shards[0].seats[0].contact.unchanged = SETTLE;
    scene.check("waiting Electing", &["elect term 5 at 0", "budget 0"]);
}

#[test]
fn a_master_chosen_while_the_operator_was_away_stays_the_master() {
    let mut scene = Scene::replicated(1);
    scene.says(0, replica_of(1, NEXT_TURN));
    scene.says(1, master(1, NEXT_TURN));
    let plan = scene.check("waiting Joining", &["route to 1", "label 1 master", "label 0 replica"]);
    assert_eq!((recorded(&plan).promotable, granted(&plan)), ([].into(), Some((1, vec![0]))));
}

#[test]
fn if_that_one_is_dead_it_is_its_lease_that_is_waited_out() {
    let mut scene = Scene::replicated(1);
    scene.says(0, orphan_of(1, NEXT_TURN));
    scene.silence(1, DOWN_AFTER);
    let plan = scene.plan();
    assert_eq!((election(&plan).master, &election(&plan).promotable), (Some(1), &[0].into()));
}

#[test]
fn a_master_of_an_old_epoch_loses_its_label_and_follows() {
    let mut scene = Scene::replicated(1);
    scene.crown(1, NEXT_TERM);
    scene.says(0, MemberStatus { writable: false, ..master(0, EPOCH) });
    scene.label(0, "master");
    scene.check("waiting Syncing", &["label 0 nothing", "tell 0 FOLLOW 5.0 1", "budget 0"]);
}

#[test]
fn a_replica_joins_the_lease_before_the_record_and_leaves_the_record_first() {
    let mut scene = Scene::replicated(2);
    scene.silence(2, DOWN_AFTER);
    let plan = scene.check("waiting Connecting", &["label 2 nothing"]);
    assert_eq!((recorded(&plan).promotable, granted(&plan)), ([1].into(), Some((0, vec![1]))));
    assert_eq!(plan.service.as_ref().unwrap_err().reason, "FewReplicas");
    scene.remember(&plan);

    scene.says(2, replica_of(0, EPOCH));
    let plan = scene.check("waiting Joining", &[]);
    assert_eq!((recorded(&plan).promotable, granted(&plan)), ([1].into(), Some((0, vec![1, 2]))));
    scene.remember(&plan);
    assert_eq!(recorded(&scene.plan()).promotable, [1, 2].into());
}

#[test]
fn a_longer_lease_is_recorded_before_it_is_granted_and_a_shorter_one_after() {
    let leases = |scene: &mut Scene| {
        let plan = scene.plan();
        scene.remember(&plan);
        (recorded(&plan).lease.as_secs(), plan.shard_orders[0].grant.as_ref().unwrap().down_after.as_secs())
    };
    let mut scene = Scene::replicated(1);
    scene.spec["failover"] = json!({"downAfter": "10s"});
    assert_eq!(leases(&mut scene), (10, 10));
    scene.spec["failover"] = json!({"downAfter": "1s"});
    assert_eq!([leases(&mut scene), leases(&mut scene)], [(10, 1), (1, 1)]);
}

#[test]
fn an_election_waits_for_a_copy_that_may_be_newer_until_that_epoch_is_given_up() {
    let mut scene = bereft(json!({"mode": "Replication", "storage": {"size": "1Gi"}}));
    scene.record.as_mut().unwrap().term = 5;
    scene.seen.shards[0].election.failure = Some(Failure::Waiting { term: 5 });
    scene.check("waiting WaitingForCopy", &["elect term 5 at 1"]);
    scene.silence(0, Duration::from_secs(30));
    scene.force_election = Some("3.0");
    let plan = scene.check("stalled WaitingForCopy", &["elect term 5 at 1"]);
    let message = &plan.progress.cause().message;
    assert!(message.contains("cache-shard-0-0 may hold") && message.contains("force-election=4.0"), "{message}");
    scene.force_election = Some("4.0");
    scene.check("waiting Electing", &["force term 5 at 1"]);
}

#[test]
fn but_not_for_a_pod_that_has_neither_volume_nor_node() {
    let mut scene = bereft(json!({"mode": "Replication"}));
    scene.record.as_mut().unwrap().term = 5;
    scene.seen.shards[0].election.failure = Some(Failure::Waiting { term: 5 });
    scene.check("waiting Electing", &["force term 5 at 1"]);
    scene.pod(0).spec.as_mut().unwrap().node_name = Some("node".into());
    scene.check("waiting WaitingForCopy", &["elect term 5 at 1"]);
}

#[test]
fn failover_goes_on_under_an_invalid_spec() {
    let mut scene = bereft(json!({"mode": "Replication"}));
    scene.spec["config"] = json!({"port": 1});
    scene.check("stalled InvalidSpec", &["elect term 5 at 1"]);
}

#[test]
fn the_budget_closes_while_readiness_hides_that_no_replica_could_take_over() {
    let mut scene = Scene::replicated(1);
    scene.says(1, orphan_of(0, EPOCH));
    scene.check("waiting Syncing", &["budget 0"]);
    scene.says(1, replica_of(0, EPOCH));
    scene.seen.shards[0].seats[1].contact.resolves = false;
    scene.check("waiting Resolving", &["budget 0"]);
    scene.start_syncing(1, 0);
    scene.check("waiting Syncing", &[]);
}
