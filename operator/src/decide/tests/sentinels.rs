//! Scenarios in which the sentinels are the authority, or are becoming it, or ceasing to be.

use super::replicated::*;
use super::*;
use crate::member::{Epoch, MemberStatus, SentinelStatus, Status};
use crate::names::ROSTER;

fn watched() -> Scene {
    let mut scene = Scene::replicated_on(json!({"mode": "Sentinel"}));
    scene.start_sentinels(3);
    scene
}

impl Scene {
    fn start_sentinels(&mut self, count: usize) {
        let (id, layout) = (identity(), self.layout());
        let (names, record) = (id.sentinels(), self.record.as_mut().unwrap());
        (record.sentinels, record.promotable, self.seen.shards[0].told) = (count, [].into(), None);
        let (members, epoch) = (record.members, record.epoch);
        let roster = build::Roster { id: &id, layout: &layout, shard: &id.shard(0), members, sentinels: count };
        let template = build::annotated(&self.templates().sentinel.pod, [(ROSTER, &roster.file())]);
        let template = self.loading(&template, build::SENTINEL_AUTH_FILE);
        self.seen.sentinels.set = live(build::stateful_set(&id, &names, count, &template, None), true);
        self.seen.sentinels.budget = Slot::Ours(build::budget(&id, &names, 1, false));
        for (ordinal, seat) in self.seen.sentinels.seats.iter_mut().enumerate().take(count) {
            seat.pod = running(build::admission_probe(&id, names.pod(ordinal), &template));
            seat.contact = answering(Status::Sentinel(SentinelStatus { epoch, granting: true, lacks_members: false }));
        }
    }
}

#[test]
fn sentinels_start_once_the_replicas_are_in_sync_and_rule_once_one_may_run() {
    let mut scene = Scene::replicated_on(json!({"mode": "Sentinel"}));
    let plan = scene.check("waiting Starting", &["create cache-sentinel", "create budget"]);
    assert_eq!((recorded(&plan).sentinels, granted(&plan)), (0, Some((0, vec![1]))));
    scene.start_syncing(1, 0);
    scene.check("waiting Syncing", &[]);

    let mut scene = watched();
    scene.record.as_mut().unwrap().sentinels = 0;
    scene.seen.sentinels.seats[1..].fill(Default::default());
    let plan = scene.check("waiting Starting", &[]);
    assert_eq!((recorded(&plan).sentinels, granted(&plan)), (3, None));
    assert!(watched().check("steady Serving", &[]).service.is_ok());
}

#[test]
fn the_operator_only_follows_their_choice() {
    let mut scene = watched();
    scene.says(0, blank());
    scene.check("waiting Electing", &["budget 0"]);
    scene.says(1, master(1, Epoch { term: 5, turn: 0 }));
    scene.says(0, MemberStatus { writable: false, ..master(0, EPOCH) });
    let plan = scene.check("waiting Syncing", &["route to 1", "label 1 master", "label 0 nothing", "budget 0"]);
    assert_eq!((recorded(&plan).master, granted(&plan)), (Some(1), None));
}

#[test]
fn even_when_they_have_lost_count_of_the_terms() {
    let (mut scene, first) = (watched(), Epoch { term: 1, turn: 0 });
    scene.says(0, replica_of(1, first));
    scene.says(1, MemberStatus { writable: false, ..master(1, first) });
    assert_eq!(recorded(&scene.plan()).epoch, EPOCH);
    scene.says(1, master(1, first));
    assert_eq!(recorded(&scene.plan()).epoch, first);
}

#[test]
fn an_override_goes_through_them() {
    let mut scene = watched();
    scene.silence(0, DOWN_AFTER);
    scene.pod(0).spec.as_mut().unwrap().node_name = Some("node".into());
    scene.says(1, MemberStatus { epoch: EPOCH, ..blank() });
    scene.seen.sentinels.seats[2].contact.status =
        Some(Status::Sentinel(SentinelStatus { lacks_members: true, ..SentinelStatus::default() }));
    scene.check("waiting WaitingForCopy", &["budget 0"]);
    scene.force_election = Some("4.0");
    scene.check("waiting Electing", &["force at cache-sentinel-0", "budget 0"]);
}

#[test]
fn the_operator_takes_over_once_no_majority_of_them_can_run() {
    let mut scene = watched();
    scene.spec["mode"] = json!("Replication");
    scene.serve_mode();
    assert_eq!(granted(&scene.check("waiting ChangingMode", &["delete cache-sentinel", "delete budget"])), None);
    (scene.seen.sentinels.set, scene.seen.sentinels.budget) = Default::default();
    for seat in &mut scene.seen.sentinels.seats[..3] {
        (seat.leaving, seat.pod) = (seat.pod.ours().cloned(), Slot::Leaving);
    }
    scene.seen.sentinels.seats[0] = Default::default();
    assert_eq!(granted(&scene.check("waiting ChangingMode", &[])), None);
    scene.seen.sentinels.seats[1] = Default::default();
    let plan = scene.check("waiting Joining", &[]);
    assert_eq!((recorded(&plan).sentinels, granted(&plan)), (0, Some((0, vec![1]))));
}

#[test]
fn their_number_changes_by_one_when_all_know_the_last_change() {
    let mut scene = watched();
    scene.spec["sentinel"] = json!({"replicas": 5});
    scene.seen.sentinels.seats[2].contact.briefed = false;
    assert_eq!(recorded(&scene.check("waiting Scaling", &[])).sentinels, 3);
    scene.seen.sentinels.seats[2].contact.briefed = true;
    let plan = scene.plan();
    assert_eq!(recorded(&plan).sentinels, 4);
    let roster = plan.sentinel_orders.briefing[1].join(" ");
    assert!(roster.contains("MEMBERS 2 ") && roster.contains("SENTINELS 4 "), "{roster}");

    scene.start_sentinels(5);
    scene.spec["sentinel"] = json!({});
    scene.seen.sentinels.seats[4].contact = Default::default();
    assert_eq!(recorded(&scene.plan()).sentinels, 4);
}

#[test]
fn they_restart_one_at_a_time() {
    let mut scene = watched();
    let old = scene.seen.sentinels.seats.clone();
    scene.spec["sentinel"] = json!({"resources": {"limits": {"memory": "64Mi"}}});
    scene.check("waiting Updating", &["update cache-sentinel"]);
    scene.start_sentinels(3);
    scene.seen.sentinels.seats[1..].clone_from_slice(&old[1..]);
    scene.check("waiting Restarting", &["restart cache-sentinel-1"]);
    scene.seen.sentinels.seats[0].contact = Default::default();
    scene.check("waiting Connecting", &[]);
}
