//! Scenarios in mode Cluster: forming, the roster, moving slots, and removing shards.

use std::sync::Arc;
use std::time::Duration;

use super::replicated::*;
use super::*;
use crate::member::{Contact, Grant, MemberStatus, Memory, NodeStatus, Status};
use crate::names::{NODE_TIMEOUT, ROLE};
use crate::observed::Group;

const GENERATION: i64 = 7;
const THIRDS: [&str; 3] = ["0-5461", "5462-10922", "10923-16383"];
const HALVES_AND_NOTHING: [&str; 3] = ["0-8191", "8192-16383", ""];

impl Scene {
    /// Settled but for the slots, with a replica in each shard and its first pod as the master.
    fn cluster(holdings: &[&str]) -> Self {
        let spec = json!({"mode": "Cluster", "shards": holdings.len(), "storage": {"size": "1Gi"}});
        let mut scene = Self { spec, ..Self::empty() };
        scene.serve_mode();
        scene.seen.service = Slot::Ours(build::cluster_service(&identity()));
        scene.seen.shards = vec![Group::default(); holdings.len()];
        let authority = if holdings.len() < 3 { Authority::Operator } else { Authority::Cluster };
        scene.cluster = Some(ClusterStatus { authority, generation: GENERATION, slots_to_move: 0 });
        for (index, slots) in holdings.iter().enumerate() {
            scene.start_shard(index, slots);
        }
        scene
    }

    fn shard_template(&self, index: usize) -> PodTemplateSpec {
        let pod = build::as_member(&self.templates().members[index].pod, true, self.storage().as_ref());
        let pod = self.loading(&pod, build::AUTH_FILE);
        build::annotated(&pod, [(NODE_TIMEOUT, "3000")])
    }

    fn accept_in(&mut self, index: usize) {
        let (id, template) = (identity(), self.shard_template(index));
        let claims = Some(vec![build::claim_template(&id, &self.storage().unwrap())]);
        self.seen.shards[index].set = live(build::stateful_set(&id, &id.shard(index), 2, &template, claims), true);
    }

    fn start_shard(&mut self, index: usize, slots: &str) {
        self.accept_in(index);
        let (id, names, template, storage) =
            (identity(), identity().shard(index), self.shard_template(index), self.storage());
        let node = NodeStatus { generation: GENERATION, slots: slots.parse().unwrap(), ..NodeStatus::default() };
        let pods = [0, 1].map(|ordinal| self.member_pod(index, ordinal, &template));
        let group = &mut self.seen.shards[index];
        group.budget = Slot::Ours(build::budget(&id, &names, 1, false));
        for (ordinal, (role, status)) in
            [("master", master(0, EPOCH)), ("replica", replica_of(0, EPOCH))].into_iter().enumerate()
        {
            let mut pod = pods[ordinal].clone();
            pod.metadata.labels.get_or_insert_default().insert(ROLE.into(), role.into());
            let mut claim = build::claim(&id, names.claim(ordinal), storage.as_ref().unwrap(), true);
            claim.status = serde_json::from_value(json!({"phase": "Bound"})).unwrap();
            let seat = &mut group.seats[ordinal];
            (seat.pod, seat.claim) = (running(pod), Slot::Ours(claim));
            let status = MemberStatus { master: names.address(0), node: Some(node.clone()), ..status };
            seat.contact = answering(Status::Member(status));
        }
        group.told = Some(Grant { master: 0, epoch: EPOCH, promotable: [1].into(), down_after: DOWN_AFTER });
        let (master, epoch, term, slots) = (Some(0), EPOCH, EPOCH.term, node.slots.len());
        let record =
            Record { members: 2, enrolled: 2, lease: DOWN_AFTER, master, epoch, term, slots, ..Record::default() };
        self.cluster_records.truncate(index);
        self.cluster_records.push(Record { in_sync: [1].into(), promotable: [1].into(), ..record }.write(&names));
    }

    fn contact(&mut self, shard: usize, ordinal: usize) -> &mut Contact {
        &mut self.seen.shards[shard].seats[ordinal].contact
    }

    fn node(&mut self, shard: usize, ordinal: usize) -> &mut NodeStatus {
        let Some(Status::Member(status)) = &mut self.contact(shard, ordinal).status else { panic!("it is silent") };
        status.node.as_mut().unwrap()
    }

    /// Records a plan, and has every node that answers take its roster.
    fn follow(&mut self, plan: &Plan) {
        (self.cluster, self.cluster_records) = (plan.cluster, plan.records.clone());
        for seat in self.seen.shards.iter_mut().flat_map(|group| &mut group.seats) {
            if let Some(Status::Member(MemberStatus { node: Some(node), .. })) = &mut seat.contact.status {
                node.generation = plan.cluster.unwrap().generation;
            }
        }
    }

    fn go_silent(&mut self, pods: &[(usize, usize)]) {
        for &(shard, ordinal) in pods {
            *self.contact(shard, ordinal) = Contact { silence: DOWN_AFTER, ..Contact::default() };
            edit(&mut self.seen.shards[shard].seats[ordinal].pod).spec.as_mut().unwrap().node_name =
                Some("node".into());
        }
    }
}

fn roster(plan: &Plan) -> String {
    let words = plan.shard_orders[0].briefing.last().unwrap()[2..].iter();
    words.map(|word| word.split('.').next().unwrap().replace("cache-shard-", "")).collect::<Vec<_>>().join(" ")
}

#[test]
fn a_settled_cluster_decides_failover_itself_from_three_shards_up() {
    let plan = Scene::cluster(&THIRDS).check("steady Serving", &[]);
    assert_eq!(roster(&plan), "7 CLUSTER SHARD 0 2 0-0 0-1 SHARD 1 2 1-0 1-1 SHARD 2 2 2-0 2-1");
    assert!(plan.service.is_ok() && granted(&plan).is_none());
    let plan = Scene::cluster(&HALVES_AND_NOTHING[..2]).check("steady Serving", &[]);
    assert!(roster(&plan).starts_with("7 OPERATOR") && plan.shard_orders.iter().all(|orders| orders.grant.is_some()));
}

#[test]
fn a_wait_for_another_shards_member_is_named_and_can_be_overridden() {
    let mut scene = Scene::cluster(&THIRDS);
    scene.go_silent(&[(2, 0), (2, 1)]);
    let awaited = vec![identity().shard(2).address(1)];
    let node = Some(NodeStatus { awaited, ..scene.node(1, 0).clone() });
    *scene.contact(1, 0) = answering(Status::Member(MemberStatus { node, ..blank() }));
    let is_forced = |plan: &Plan| plan.actions.iter().any(|action| step(action) == "force at cache-shard-1-0");
    let plan = scene.plan();
    assert!(!is_forced(&plan) && plan.progress.cause().message.contains("while cache-shard-2-1 may hold"));
    scene.force_election = Some("1:4.0");
    assert!(is_forced(&scene.plan()));
}

#[test]
fn slots_get_a_first_owner_only_when_every_member_says_that_they_have_none() {
    let mut scene = Scene::cluster(&["", ""]);
    for (shard, ordinal) in [(0, 0), (0, 1), (1, 0)] {
        scene.node(shard, ordinal).unassigned = "0-16383".parse().unwrap();
    }
    assert!(scene.check("waiting Forming", &[]).service.is_err());
    scene.node(1, 1).unassigned = "0-16383".parse().unwrap();
    scene.check("waiting Forming", &["tell 0 ADDSLOTSRANGE 0 8191", "tell cache-shard-1-0 ADDSLOTSRANGE 8192 16383"]);
    scene.contact(1, 1).answers = false;
    scene.check("waiting Forming", &[]);
}

#[test]
fn a_new_member_votes_once_it_has_answered_and_gets_slots_once_it_is_in_sync() {
    let mut scene = Scene::cluster(&[THIRDS[0], THIRDS[1], THIRDS[2], ""]);
    scene.cluster_records[3].enrolled = 0;
    let replica = std::mem::take(scene.contact(3, 1));
    let plan = scene.plan();
    assert!(roster(&plan).starts_with("8 CLUSTER") && roster(&plan).ends_with("SHARD 3 1 3-0"), "{}", roster(&plan));
    assert!(plan.service.is_ok() && !plan.actions.iter().any(|action| matches!(action, Action::Tell { .. })));
    scene.follow(&plan);

    *scene.contact(3, 1) = replica;
    scene.follow(&scene.plan());
    let plan = scene.check("waiting Rebalancing", &["tell 0 MIGRATESLOTS SLOTSRANGE 4096 4778 SHARD cache-shard-3"]);
    assert_eq!(plan.cluster.unwrap().slots_to_move, 4096);
    scene.node(0, 0).is_migrating = true;
    scene.check("waiting Rebalancing", &[]);
    *scene.node(0, 0) = NodeStatus { is_migrating: false, migration_error: "OOM".into(), ..scene.node(0, 0).clone() };
    scene.check(
        "stalled DataDoesNotFit",
        &["tell cache-shard-1-0 MIGRATESLOTS SLOTSRANGE 9558 10240 SHARD cache-shard-3"],
    );
}

#[test]
fn no_slot_moves_during_a_backup() {
    let mut scene = Scene::cluster(&[THIRDS[0], THIRDS[1], THIRDS[2], ""]);
    scene.is_backing_up = true;
    scene.check("waiting Rebalancing", &[]);
    scene.is_backing_up = false;
    scene.check("waiting Rebalancing", &["tell 0 MIGRATESLOTS SLOTSRANGE 4096 4778 SHARD cache-shard-3"]);
}

#[test]
fn nothing_is_drained_until_it_is_known_to_fit() {
    let mut scene = Scene::cluster(&HALVES_AND_NOTHING[..2]);
    scene.spec["shards"] = json!(1);
    scene.contact(0, 0).memory = Memory { used: 10 << 20, max: 20 << 20, ..Memory::default() };
    scene.check("waiting Rebalancing", &["weigh cache-shard-1-0"]);
    let weigh = |scene: &mut Scene, bytes| {
        scene.seen.shards[1].weights.bytes = Arc::new((8192..16384).map(|it| (it, bytes)).collect())
    };
    weigh(&mut scene, 1200);
    scene.check("stalled DataDoesNotFit", &[]);
    weigh(&mut scene, 1100);
    scene.check("waiting Rebalancing", &["tell cache-shard-1-0 MIGRATESLOTS SLOTSRANGE 8192 9215 SHARD cache-shard-0"]);
    scene.seen.shards[1].weights.age = Duration::from_secs(30);
    scene.check("waiting Rebalancing", &["weigh cache-shard-1-0"]);
}

#[test]
fn a_drained_shard_leaves_the_roster_then_loses_its_pods_then_its_claims() {
    let mut scene = Scene::cluster(&HALVES_AND_NOTHING);
    scene.spec["shards"] = json!(2);
    scene.node(0, 0).is_migrating = true;
    assert_eq!(scene.plan().records.len(), 3);
    scene.node(0, 0).is_migrating = false;
    scene.contact(2, 0).unchanged = Duration::from_secs(14);
    assert_eq!(scene.check("waiting Scaling", &[]).records.len(), 3);
    scene.contact(2, 0).unchanged = Duration::from_secs(15);
    let plan = scene.check("waiting Scaling", &[]);
    assert_eq!((roster(&plan).as_str(), granted(&plan)), ("8 OPERATOR SHARD 0 2 0-0 0-1 SHARD 1 2 1-0 1-1", None));
    scene.follow(&plan);
    assert!(granted(&scene.plan()).is_some());
    scene.follow(&scene.plan());
    let deletions = |scene: &Scene| scene.plan().actions.iter().map(step).collect::<Vec<_>>();
    assert_eq!(deletions(&scene), ["delete cache-shard-2", "delete budget"]);

    // A change of mind now must not start the shard on what is left of it.
    scene.spec["shards"] = json!(3);
    let group = &mut scene.seen.shards[2];
    (group.set, group.budget, group.seats[0].pod, group.seats[1].pod) =
        (Slot::Absent, Slot::Absent, Slot::Absent, Slot::Leaving);
    assert_eq!(deletions(&scene), ["delete data-cache-shard-2-0"]);
    scene.seen.shards[2] = Group::default();
    assert_eq!(deletions(&scene), ["create data-cache-shard-2-0"]);
}

#[test]
fn a_claim_that_is_not_mounted_does_not_hold_up_scaling() {
    let mut scene = Scene::cluster(&HALVES_AND_NOTHING);
    let claim = scene.seen.shards[2].seats[0].claim.clone();
    scene.seen.shards[2] = Group::default();
    scene.seen.shards[2].seats[0].claim = claim;
    scene.cluster_records.truncate(2);
    assert_eq!(scene.plan().records.len(), 2);
    scene.spec.as_object_mut().unwrap().remove("storage");
    assert_eq!(scene.plan().records.len(), 3);
}

#[test]
fn a_shard_that_is_not_on_record_is_kept_while_it_may_own_slots() {
    let mut scene = Scene::cluster(&THIRDS);
    scene.spec["shards"] = json!(2);
    scene.cluster_records.truncate(2);
    assert!(scene.plan().actions.is_empty());
    scene.cluster = None;
    let plan = scene.plan();
    assert!(roster(&plan).starts_with("8 ") && roster(&plan).ends_with("SHARD 2 2 2-0 2-1"), "{}", roster(&plan));
}

#[test]
fn voters_are_excused_only_when_the_majority_is_lost() {
    let absent = |scene: &Scene| scene.plan().records.iter().flat_map(|it| it.absent.clone()).collect::<Vec<_>>();
    let mut scene = Scene::cluster(&THIRDS);
    scene.go_silent(&[(0, 0), (1, 0)]);
    scene.seen.shards[0].seats[0].pod = Slot::Absent;
    assert_eq!(absent(&scene), [""; 0]);
    scene.go_silent(&[(2, 0)]);
    assert_eq!(absent(&scene), ["cache-shard-0-0"]);
    scene.follow(&scene.plan());
    assert!(roster(&scene.plan()).starts_with("8 CLUSTER ABSENT 1 0-0 SHARD"));

    // Silence alone breaks a tie, and does no more.
    let mut scene = Scene::cluster(&THIRDS);
    scene.go_silent(&[(0, 0), (1, 0), (2, 0)]);
    assert_eq!(absent(&scene), ["cache-shard-2-0"]);
    let tied = scene.plan();
    scene.go_silent(&[(2, 1)]);
    assert_eq!(absent(&scene), [""; 0]);

    let mut scene = Scene::cluster(&THIRDS);
    scene.follow(&tied);
    assert_eq!(absent(&scene), [""; 0]);
}

#[test]
fn one_preflight_serves_all_shards_and_they_restart_in_turn() {
    let mut scene = Scene::cluster(&THIRDS);
    scene.spec["config"] = json!({"databases": 20});
    scene.check("waiting Preflight", &["start light preflight"]);
    scene.accept_in(0);
    scene.check("waiting Restarting", &["restart 1", "update cache-shard-1", "update cache-shard-2"]);
    (1..3).for_each(|index| scene.accept_in(index));
    scene.node(2, 0).is_migrating = true;
    scene.check("waiting Updating", &[]);
    scene.node(2, 0).is_migrating = false;

    let records = scene.cluster_records.clone();
    scene.start_shard(0, THIRDS[0]);
    scene.cluster_records = records;
    scene.check("waiting Restarting", &["restart cache-shard-1-1"]);
    scene.contact(0, 1).resolves = false;
    scene.check("waiting Resolving", &["budget 0"]);
}
