//! Runs `decide` against a small model of Kubernetes and of the members. A seed draws changes of the spec, a quota,
//! deletions of pods, the speed of everything else, and the write after which the operator dies. No write may be lost,
//! a pod with the data must come back within the quota, and the last spec must be reached.

use std::collections::HashMap;

use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use kube::{Resource, ResourceExt};
use serde::de::DeserializeOwned;

use super::replicated::*;
use super::*;
use crate::api::{RedoubtSpec, RedoubtStatus};
use crate::build::{Child, Kind};
use crate::layout::MAX_PODS;
use crate::member::{Contact, Epoch, Failure, MemberStatus, Role};
use crate::names::{LOADED, MANAGED, ROLE, annotation};
use crate::observed::Seat;
use crate::{quantity, volumes};

const SEEDS: std::ops::Range<u64> = 0..8;
const CHANGES: usize = 4;
const MOST_PASSES: usize = 600;
/// A storage class that gives no volumes.
const MISTYPED: &str = "fsat";

struct World {
    scene: Scene,
    spec: Value,
    has_volumes: Option<bool>,
    random: u64,
    uids: u64,
    /// How many writes have been acknowledged, and how many of them each pod and each claim has, by UID.
    written: u64,
    copies: HashMap<String, u64>,
    leaving_claims: HashMap<usize, String>,
    /// How many members' pods there may be.
    quota: usize,
    story: Vec<String>,
}

impl World {
    fn new(seed: u64) -> Self {
        Self {
            scene: Scene::empty(),
            spec: json!({}),
            has_volumes: None,
            random: seed,
            uids: 0,
            written: 0,
            copies: HashMap::new(),
            leaving_claims: HashMap::new(),
            quota: MAX_PODS,
            story: vec![format!("seed {seed}")],
        }
    }

    fn draw(&mut self, choices: usize) -> usize {
        self.random = self.random.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        (self.random >> 33) as usize % choices
    }

    fn draw_spec(&mut self, may_be_mistyped: bool) {
        let storages = [
            json!({"enabled": false}),
            json!({"enabled": false}),
            Value::Null,
            json!({"size": "2Gi"}),
            json!({"size": "1Gi"}),
            json!({"size": "2Gi", "storageClassName": "fast"}),
            json!({"size": "1Gi", "storageClassName": if may_be_mistyped { MISTYPED } else { "slow" }}),
        ];
        let replicas = [0, 0, 0, 1, 2][self.draw(5)];
        self.spec = json!({"config": {"databases": 1 + self.draw(2)}});
        if replicas > 0 {
            self.spec["mode"] = json!("Replication");
            self.spec["replicasPerMaster"] = json!(replicas);
        }
        let storage = &storages[self.draw(storages.len())];
        if !storage.is_null() {
            self.spec["storage"] = storage.clone();
        }
        self.story.push(self.spec.to_string());
    }

    #[track_caller]
    fn require(&self, holds: bool, what: &str) {
        assert!(holds, "{what}\n{}", self.story.join("\n"));
    }

    fn seat(&mut self, ordinal: usize) -> &mut Seat {
        &mut self.scene.seen.shards[0].seats[ordinal]
    }

    fn status_of(&self, ordinal: usize) -> Option<MemberStatus> {
        self.scene.seen.shards[0].seats[ordinal].contact.member().cloned()
    }

    fn master(&self) -> Option<(usize, MemberStatus)> {
        (0..MAX_PODS).find_map(|ordinal| Some((ordinal, self.status_of(ordinal).filter(|it| it.role == Role::Master)?)))
    }

    fn with_uid<K: Resource>(&mut self, mut object: K) -> K {
        self.uids += 1;
        object.meta_mut().uid = Some(self.uids.to_string());
        object
    }

    /// Returns whether the instance was settled.
    fn pass(&mut self, may_die: bool) -> bool {
        let mut spec: RedoubtSpec = serde_json::from_value(self.spec.clone()).unwrap();
        let status = RedoubtStatus { has_volumes: self.has_volumes, ..RedoubtStatus::default() };
        self.has_volumes = Some(volumes::fill_in(&mut spec, &identity().uid, &status, &self.scene.seen));
        self.scene.spec = json!(spec);
        let group = &self.scene.seen.shards[0];
        let lacks_pod = group.seats[..group.replicas()].iter().any(|seat| seat.pod == Slot::Absent);
        self.scene.seen.shards[0].refusal = (lacks_pod && self.pods() >= self.quota).then(|| "exceeded quota".into());
        let plan = self.scene.plan();
        self.scene.record = plan.records.first().map(|_| recorded(&plan));
        self.scene.seen.shards[0].told = plan.shard_orders.first().and_then(|orders| orders.grant.clone());
        self.scene.seen.remembered = plan.password.clone();
        let dies = may_die && self.draw(3) == 0;
        let done = if dies { self.draw(plan.actions.len() + 1) } else { plan.actions.len() };
        let steps: Vec<_> = plan.actions[..done].iter().map(step).collect();
        self.story.push(format!("  {steps:?} {}", plan.progress.cause().message));
        self.story.dedup();
        plan.actions[..done].iter().for_each(|action| self.apply(action));
        if plan.progress.is_steady() || plan.progress.cause().reason == "StorageMismatch" {
            self.delete_idle_claims();
        }
        self.run_kubernetes();
        self.run_members();
        plan.progress.is_steady() && plan.actions.is_empty()
    }

    /// The operator leaves to the user a claim that a pod may have mounted. It must leave none that one has written to.
    fn delete_idle_claims(&mut self) {
        for ordinal in 0..MAX_PODS {
            let seat = self.seat(ordinal);
            let Some(claim) = seat.claim.ours().filter(|_| claims::has_pod_without_volume(seat)) else { continue };
            let uid = claim.uid().unwrap();
            seat.claim = Slot::Absent;
            self.require(!self.copies.contains_key(&uid), "an old copy was left behind");
        }
    }

    fn apply(&mut self, action: &Action) {
        let ordinal = |name: &str| name.rsplit('-').next().unwrap().parse::<usize>().unwrap();
        match action {
            Action::Create(child) | Action::Update { child, .. } | Action::Route { child, .. } => self.write(child),
            Action::Delete(Kind::PersistentVolumeClaim, claim) => {
                self.seat(ordinal(&claim.name)).claim = Slot::Leaving;
                self.leaving_claims.insert(ordinal(&claim.name), claim.uid.clone());
            }
            Action::RetireSet(_) => {
                self.scene.seen.shards[0].set = Slot::Absent;
                let pods = self.scene.seen.shards[0].pods();
                let doomed = pods.filter(|(_, pod)| !identity().is_second_owner_of(&pod.metadata));
                self.require(doomed.count() == 0, "a pod went with its StatefulSet");
            }
            Action::Delete(Kind::PodDisruptionBudget, _) => self.scene.seen.shards[0].budget = Slot::Absent,
            Action::Delete(..) => self.scene.seen.read_service = Slot::Absent,
            Action::GrowClaim { claim, size } => {
                let claim = edit(&mut self.seat(ordinal(&claim.name)).claim);
                claim.spec.as_mut().unwrap().resources =
                    serde_json::from_value(json!({"requests": {"storage": size}})).ok();
            }
            Action::MarkClaim { claim, annotations } => {
                edit(&mut self.seat(ordinal(&claim.name)).claim).annotations_mut().extend(annotations.clone());
            }
            Action::OwnPod { pod, is_owned } => {
                let mut owner = identity().child(String::new()).owner_references.unwrap().remove(0);
                owner.controller = None;
                let Slot::Ours(pod) = &mut self.seat(ordinal(&pod.name)).pod else { return };
                let owners = pod.owner_references_mut();
                owners.retain(|it| it.uid != owner.uid);
                owners.extend(is_owned.then_some(owner));
            }
            Action::CreatePod(pod) => {
                self.create_pod(ordinal(&pod.name_any()), (**pod).clone());
            }
            Action::SetRole { pod, role } => {
                if let Slot::Ours(pod) = &mut self.seat(ordinal(&pod.name)).pod {
                    pod.labels_mut().remove(ROLE);
                    pod.labels_mut().extend(role.map(|role| (ROLE.into(), role.into())));
                }
            }
            Action::MarkPod { pod, labels, annotations } => {
                if let Slot::Ours(pod) = &mut self.seat(ordinal(&pod.name)).pod {
                    pod.labels_mut().extend(labels.clone());
                    pod.annotations_mut().extend(annotations.clone());
                }
            }
            Action::Reload { pod, digests } => {
                if let Slot::Ours(pod) = &mut self.seat(ordinal(&pod.name)).pod {
                    pod.annotations_mut().insert(LOADED.into(), digests.clone());
                }
            }
            Action::StartPreflight { .. } => self.scene.pass_preflight(),
            Action::EndPreflight(_) => self.scene.seen.preflight = Slot::Absent,
            Action::RestartPod { pod, .. } | Action::DeletePod(pod) => self.stop_pod(ordinal(&pod.name)),
            Action::Tell { pod, command } => self.tell(ordinal(pod), command),
            Action::Send { pod, errand: Errand::Switch { to } } => {
                let epoch = self.status_of(ordinal(pod)).unwrap().epoch;
                self.crown(*to, Epoch { turn: epoch.turn + 1, ..epoch });
            }
            Action::Send { errand: Errand::Elect(election), .. } => {
                if election.members.iter().all(|&member| self.status_of(member).is_some()) || election.force {
                    let running = election.members.iter().copied().filter(|&member| self.status_of(member).is_some());
                    let newest = running.max_by_key(|&member| self.copy_in(member)).unwrap();
                    self.crown(newest, Epoch { term: election.term, turn: 0 });
                    self.scene.seen.shards[0].election.failure = None;
                } else {
                    self.scene.seen.shards[0].election.failure = Some(Failure::Waiting { term: election.term });
                }
            }
            other => panic!("the model lacks {other:?}"),
        }
    }

    fn write(&mut self, child: &Child) {
        self.uids += 1;
        let (uid, seen) = (self.uids, &mut self.scene.seen);
        match (child.kind, child.name.as_str()) {
            (Kind::StatefulSet, _) => store(&mut seen.shards[0].set, child, uid),
            (Kind::PodDisruptionBudget, _) => store(&mut seen.shards[0].budget, child, uid),
            (Kind::PersistentVolumeClaim, name) => {
                let ordinal: usize = name.rsplit('-').next().unwrap().parse().unwrap();
                store(&mut seen.shards[0].seats[ordinal].claim, child, uid);
                admit(edit(&mut seen.shards[0].seats[ordinal].claim));
            }
            (Kind::Secret, "cache-app") => store(&mut seen.app_secret, child, uid),
            (Kind::Secret, "cache-superuser") => store(&mut seen.superuser_secret, child, uid),
            (Kind::Secret, _) => store(&mut seen.auth_secret, child, uid),
            (Kind::Service, "cache") => store(&mut seen.service, child, uid),
            (Kind::Service, "cache-ro") => store(&mut seen.read_service, child, uid),
            (Kind::Service, _) => store(&mut seen.headless_service, child, uid),
        }
    }

    fn pods(&self) -> usize {
        self.scene.seen.shards[0].seats.iter().filter(|seat| seat.any_pod().is_some()).count()
    }

    /// Returns whether the pod was admitted.
    fn create_pod(&mut self, ordinal: usize, pod: Pod) -> bool {
        let is_admitted = self.pods() < self.quota;
        if is_admitted {
            self.seat(ordinal).pod = Slot::Ours(self.with_uid(pod));
        }
        is_admitted
    }

    /// Deletes every pod, if a claim has every write, and waits for a master.
    fn delete_pods(&mut self) {
        let group = &self.scene.seen.shards[0];
        let mut uids = group.seats.iter().take(group.replicas().max(1)).filter_map(|seat| seat.claim.ours()?.uid());
        let is_stored = uids.any(|uid| self.copies.get(&uid) == Some(&self.written));
        let ordinals: Vec<_> = group.pods().map(|(ordinal, _)| ordinal).collect();
        if !is_stored || self.master().is_none() {
            return;
        }
        self.story.push("the pods are deleted".into());
        ordinals.into_iter().for_each(|ordinal| self.stop_pod(ordinal));
        let is_back = (0..MOST_PASSES).any(|_| {
            self.pass(true);
            self.master().is_some()
        });
        self.require(is_back, "no master came back");
    }

    fn stop_pod(&mut self, ordinal: usize) {
        let seat = self.seat(ordinal);
        seat.leaving = seat.any_pod().cloned();
        seat.pod = Slot::Leaving;
        seat.contact = Contact { silence: DOWN_AFTER, ..Contact::default() };
    }

    fn tell(&mut self, ordinal: usize, command: &[String]) {
        let Some(status) = self.status_of(ordinal) else { return };
        let next_turn = Epoch { turn: status.epoch.turn + 1, ..status.epoch };
        let status = match (command[1].as_str(), command[3].as_str()) {
            ("SET", "yes") => master(ordinal, next_turn),
            ("SET", _) => MemberStatus { managed: false, ..status },
            (_, address) => {
                let master = identity().shard(0).ordinal_of_address(address).unwrap();
                MemberStatus { synced: false, syncing: true, ..replica_of(master, command[2].parse().unwrap()) }
            }
        };
        self.scene.says(ordinal, status);
    }

    fn crown(&mut self, winner: usize, epoch: Epoch) {
        for ordinal in 0..MAX_PODS {
            let Some(old) = self.status_of(ordinal) else { continue };
            let follower = MemberStatus { synced: old.synced, syncing: !old.synced, ..replica_of(winner, epoch) };
            self.scene.says(ordinal, if ordinal == winner { master(winner, epoch) } else { follower });
        }
    }

    fn run_kubernetes(&mut self) {
        for ordinal in 0..4 {
            if self.draw(2) == 0 {
                self.run_kubelet(ordinal);
            }
        }
        let is_idle = self.draw(3) == 0;
        let Slot::Ours(set) = &mut self.scene.seen.shards[0].set else { return };
        if is_idle {
            return;
        }
        set.status.get_or_insert_default().observed_generation = set.metadata.generation;
        let (set, names) = (set.clone(), identity().shard(0));
        let (replicas, template) =
            (self.scene.seen.shards[0].replicas(), claims::template_of(&self.scene.seen.shards[0]).cloned());
        for seat in &mut self.scene.seen.shards[0].seats {
            if let Slot::Ours(pod) = &mut seat.pod {
                pod.owner_references_mut().retain(|owner| owner.controller != Some(true));
                pod.owner_references_mut().extend(set.controller_owner_ref(&()));
            }
        }
        // The controller makes pods side by side, so any may be the first to reach the quota.
        let is_in_order =
            self.draw(2) == 0 || self.scene.seen.shards[0].seats.iter().any(claims::has_pod_without_volume);
        for ordinal in (0..replicas).map(|index| if is_in_order { index } else { replicas - 1 - index }) {
            let lacks_claim = self.seat(ordinal).pod.ours().is_none_or(|pod| !claims::is_used_by(pod));
            if let Some(mut claim) = template.clone().filter(|_| lacks_claim) {
                if self.seat(ordinal).claim == Slot::Absent {
                    claim.metadata.name = Some(names.claim(ordinal));
                    admit(&mut claim);
                    self.seat(ordinal).claim = Slot::Ours(self.with_uid(claim));
                }
                // The controller's pass ends at its first error.
                if self.seat(ordinal).claim == Slot::Leaving || self.seat(ordinal).pod.ours().is_some() {
                    return;
                }
            }
            if self.seat(ordinal).pod == Slot::Absent
                && (build::is_withheld(&set.spec.template)
                    || !self.create_pod(ordinal, build::member_pod(&names, &set, ordinal)))
            {
                return;
            }
        }
        for ordinal in replicas..MAX_PODS {
            if self.seat(ordinal).pod.ours().is_some() {
                self.stop_pod(ordinal);
            }
        }
    }

    fn run_kubelet(&mut self, ordinal: usize) {
        let seat = &mut self.scene.seen.shards[0].seats[ordinal];
        if seat.pod == Slot::Leaving {
            seat.pod = Slot::Absent;
            seat.leaving = None;
            return;
        }
        let is_mounted = seat.pod.ours().is_some_and(|pod| claims::is_used_by(pod) && pod.status.is_some());
        match &mut seat.claim {
            Slot::Leaving if !is_mounted => {
                seat.claim = Slot::Absent;
                self.copies.remove(&self.leaving_claims.remove(&ordinal).unwrap());
            }
            Slot::Ours(claim) if claims::class(claim) != Some(MISTYPED) => {
                let capacity = json!(claim.spec.as_ref().unwrap().resources)["requests"].take();
                claim.status = serde_json::from_value(json!({"phase": "Bound", "capacity": capacity})).unwrap();
            }
            _ => {}
        }
        let Slot::Ours(pod) = &mut seat.pod else { return };
        let volume = seat.claim.ours().filter(|claim| claims::is_bound(claim) && claims::is_used_by(pod));
        if pod.status.is_some() || (claims::is_used_by(pod) && volume.is_none()) {
            return;
        }
        pod.status = status("True", json!({"running": {}}));
        pod.spec.as_mut().unwrap().node_name = Some("node".into());
        let loaded = volume.and_then(|claim| self.copies.get(&claim.uid()?)).copied().unwrap_or(0);
        self.copies.insert(pod.uid().unwrap(), loaded);
        let is_managed = annotation(&pod.metadata, MANAGED) == Some("yes");
        let alone = MemberStatus { managed: false, ..master(ordinal, Epoch::default()) };
        self.scene.says(ordinal, if is_managed { blank() } else { alone });
    }

    fn copy_in(&self, ordinal: usize) -> u64 {
        self.copies[&self.scene.seen.shards[0].seats[ordinal].pod.ours().unwrap().uid().unwrap()]
    }

    /// The master takes a write, which reaches each replica that is in sync, and their volumes.
    fn run_members(&mut self) {
        let Some((leader, led)) = self.master() else { return };
        self.require(self.copy_in(leader) == self.written, "the master lacks acknowledged writes");
        self.written += 1;
        for ordinal in 0..MAX_PODS {
            let Some(status) = self.status_of(ordinal).filter(|it| it.epoch == led.epoch) else { continue };
            if ordinal != leader
                && (!led.managed || status.role != Role::Replica || (!status.synced && self.draw(3) > 0))
            {
                continue;
            }
            self.scene.says(ordinal, MemberStatus { synced: true, syncing: false, ..status });
            let seat = &self.scene.seen.shards[0].seats[ordinal];
            let pod = seat.pod.ours().unwrap();
            let claim = seat.claim.ours().and_then(|claim| claim.uid()).filter(|_| claims::is_used_by(pod));
            self.copies.extend(pod.uid().into_iter().chain(claim).map(|uid| (uid, self.written)));
        }
    }

    fn settle(&mut self) {
        let has_settled = (0..MOST_PASSES).any(|_| self.pass(true));
        self.require(has_settled && self.master().is_some(), "it did not settle");
        let (storage, members) = (self.scene.storage(), self.scene.layout().members);
        for (ordinal, seat) in self.scene.seen.shards[0].seats.iter().enumerate() {
            let storage = storage.as_ref().filter(|_| ordinal < members);
            self.require(seat.pod.ours().is_some() == (ordinal < members), "it has other pods than it should");
            self.require(
                seat.pod.ours().is_some_and(claims::is_used_by) == storage.is_some(),
                "a pod's volume is wrong",
            );
            self.require(seat.claim.ours().is_some() == storage.is_some(), "it has other claims than it should");
            if let Some((claim, storage)) = seat.claim.ours().zip(storage) {
                let has_class = storage.class.is_none() || claims::class(claim) == storage.class.as_deref();
                let has_size = !storage.is_size_given || claims::requested(claim) == quantity::bytes(&storage.size);
                self.require(has_class && has_size, "a claim is not the spec's");
            }
        }
    }
}

/// What an apply leaves in the API server.
fn store<K: Resource + DeserializeOwned + serde::Serialize>(slot: &mut Slot<K>, child: &Child, new_uid: u64) {
    let (mut object, live) = (child.object.clone(), json!(slot.ours()));
    object["metadata"]["uid"] = live["metadata"]["uid"].as_str().map_or(json!(new_uid.to_string()), |uid| json!(uid));
    object["metadata"]["generation"] = json!(live["metadata"]["generation"].as_i64().unwrap_or(0) + 1);
    object["status"] = live["status"].clone();
    *slot = Slot::Ours(serde_json::from_value(object).unwrap());
}

fn admit(claim: &mut PersistentVolumeClaim) {
    claim.spec.as_mut().unwrap().storage_class_name.get_or_insert("standard".into());
    claim.status.get_or_insert_default().phase.get_or_insert("Pending".into());
}

fn play(seed: u64) {
    let mut world = World::new(seed);
    world.draw_spec(false);
    world.settle();
    for _ in 0..CHANGES {
        let before = world.spec.clone();
        world.draw_spec(true);
        if world.draw(3) == 0 {
            world.quota = world.pods().max(world.scene.seen.shards[0].replicas());
            world.story.push(format!("a quota of {}", world.quota));
        }
        for _ in 0..world.draw(40) {
            world.pass(true);
        }
        if world.draw(2) == 0 {
            world.delete_pods();
        }
        world.quota = MAX_PODS;
        if world.draw(3) == 0 {
            world.story.push(format!("back to {before}"));
            world.spec = before;
        }
    }
    world.draw_spec(false);
    world.settle();
}

#[test]
fn no_order_of_changes_and_crashes_of_the_operator_loses_a_write() {
    let given = std::env::var("SEEDS").ok();
    let given = given.as_ref().and_then(|seeds| seeds.split_once(".."));
    given.map_or(SEEDS, |(first, end)| first.parse().unwrap()..end.parse().unwrap()).for_each(play);
}
