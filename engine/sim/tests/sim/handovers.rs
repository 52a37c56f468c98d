//! Faults that are timed to the handover of slots, which chance would seldom hit.

use redoubt_base::{Micros, slots::slot_of};
use redoubt_sim::{Crash, MILLI, PORT, SECOND, World, explore, tell};

use crate::{
    DOWN_AFTER, MEMBER_SETTINGS,
    shards::{Cluster, slots, status},
    stage::Stage,
};

/// It is in the first shard at first.
const KEY: &str = "b";
/// Well under the time that a message takes.
const INSTANT: Micros = 20;

struct Scene<'a> {
    stage: Stage<'a>,
    cluster: Cluster,
    source: usize,
    heirs: Vec<usize>,
    target: usize,
}

impl<'a> Scene<'a> {
    fn new(world: &'a mut World, copies: usize) -> Self {
        let mut stage = Stage::new(world);
        let cluster = Cluster::shaped(&mut stage, 3, copies, &format!("{MEMBER_SETTINGS}appendonly yes\n"));
        stage.run_for(SECOND);
        let masters = cluster.masters(stage.world).unwrap();
        let heirs = cluster.shards[0].iter().copied().filter(|member| *member != masters[0]).collect();
        Self { stage, cluster, source: masters[0], heirs, target: masters[1] }
    }

    /// The test has granted the source a lease, with its replica as promotable.
    fn under_the_operator(world: &'a mut World) -> Self {
        let mut scene = Self::new(world, 2);
        scene.cluster.send_roster(scene.stage.world, "2 operator");
        // The replicas carry the leases, until the voters' last grant is forgotten.
        scene.stage.run_for(21 * DOWN_AFTER);
        scene.grant_leases(&scene.name(scene.heirs[0]));
        scene
    }

    fn grant_leases(&mut self, promotable: &str) {
        let mut token = "0".to_owned();
        for _ in 0..8 {
            let lease = format!("member lease operator 1 1.0 {token} {} {promotable}", DOWN_AFTER / MILLI);
            token = self.stage.world.ask(self.source, lease.trim()).unwrap().to_string();
            self.stage.run_for(DOWN_AFTER / 8);
        }
    }

    fn begin_move(&mut self) {
        let slot = slot_of(KEY.as_bytes());
        let reply =
            self.stage.world.ask(self.source, &format!("cluster migrateslots slotsrange {slot} {slot} shard s1"));
        assert_eq!(reply.unwrap().to_string(), "+OK");
    }

    fn has_slot(&mut self, member: usize) -> bool {
        slots(&status(self.stage.world, member).unwrap()).contains(slot_of(KEY.as_bytes()))
    }

    fn field(&mut self, member: usize, name: &str) -> String {
        status(self.stage.world, member).unwrap().remove(name).unwrap()
    }

    /// Stops at the very instant.
    fn creep_until(&mut self, what: &str, mut holds: impl FnMut(&mut Self) -> bool) {
        let start = self.stage.world.now;
        while !holds(self) {
            assert!(self.stage.world.now - start < SECOND, "gave up waiting until {what}");
            self.stage.world.run_for(INSTANT);
        }
    }

    fn part(&mut self, near: &[usize], far: &[usize]) {
        tell(format_args!("** {near:?} is cut off from {far:?}"));
        let pairs = near.iter().flat_map(|near| far.iter().flat_map(move |far| [(*near, *far), (*far, *near)]));
        self.stage.world.partition(pairs.collect());
    }

    fn isolate(&mut self, near: &[usize]) {
        let far: Vec<_> = self.stage.world.machines().filter(|machine| !near.contains(machine)).collect();
        self.part(near, &far);
    }

    fn heal_and_check(mut self) {
        self.isolate(&[]);
        self.cluster.settle(&mut self.stage);
        let stored = self.cluster.converge(&mut self.stage);
        // No fault here takes a write from one of the source's replicas once it leads.
        self.stage.ledger.check(&stored, |write| write.is_everywhere || self.heirs.contains(&write.member));
    }

    fn name(&self, member: usize) -> String {
        format!("{}:{PORT}", self.stage.world.name(member))
    }
}

/// The source hands over behind its replica's back, and is then cut off before it can tell anybody.
fn strand_a_handover(world: &mut World) -> Scene<'_> {
    let mut scene = Scene::new(world, 2);
    let (source, heir) = (scene.source, scene.heirs[0]);
    scene.part(&[source], &[heir]);
    scene.begin_move();
    scene.creep_until("the source has let go", |scene| !scene.has_slot(source));
    scene.isolate(&[source]);
    scene.stage.run_for(4 * DOWN_AFTER);
    scene
}

/// The source has decided, and waits for a replica that the operator could promote.
fn stall_a_handover(world: &mut World) -> Scene<'_> {
    let mut scene = Scene::under_the_operator(world);
    let (source, heir) = (scene.source, scene.heirs[0]);
    scene.part(&[source], &[heir]);
    scene.begin_move();
    scene.grant_leases(&scene.name(heir));
    assert!(scene.has_slot(source) && !scene.has_slot(scene.target));
    scene
}

#[test]
fn a_replica_that_missed_a_handover_waits_for_the_source() {
    explore(0..3, |world| {
        let mut scene = strand_a_handover(world);
        let waiting = scene.field(scene.heirs[0], "waiting");
        let source = scene.name(scene.source);
        scene.heal_and_check();
        assert_eq!(waiting, source);
    });
}

#[test]
fn a_takeover_ends_the_wait_for_the_source() {
    explore(0..1, |world| {
        let mut scene = strand_a_handover(world);
        assert_eq!(scene.stage.world.ask(scene.heirs[0], "cluster failover takeover").unwrap().to_string(), "+OK");
        scene.stage.wait_for_a_write(&scene.heirs);
    });
}

#[test]
fn a_partition_at_any_instant_of_a_move_loses_no_replicated_write() {
    explore(0..24, |world| {
        let copies = world.rng.usize(2..=3);
        let mut scene = Scene::new(world, copies);
        let (source, heir, target) = (scene.source, scene.heirs[0], scene.target);
        if scene.stage.world.rng.bool() {
            scene.part(&[source], &[heir]);
        }
        scene.begin_move();
        let longest = [15 * MILLI, 100 * MILLI][scene.stage.world.rng.usize(..2)];
        let delay = scene.stage.world.rng.i64(0..longest);
        scene.stage.world.run_for(delay);
        let sides = [vec![source], vec![source, target], vec![source, scene.heirs[copies - 2]], vec![target]];
        let side = &sides[scene.stage.world.rng.usize(..sides.len())];
        scene.isolate(side);
        scene.stage.run_for(3 * DOWN_AFTER);
        scene.heal_and_check();
    });
}

#[test]
fn one_replica_of_two_keeps_an_unconfirmed_handover_to_itself() {
    explore(0..3, |world| {
        let mut scene = Scene::new(world, 3);
        let (source, told, untold) = (scene.source, scene.heirs[0], scene.heirs[1]);
        scene.part(&[source], &[untold]);
        scene.begin_move();
        scene.creep_until("the source has decided", |scene| {
            scene.stage.world.ask(source, "cluster getslotmigrations").unwrap().to_string().contains("failover-granted")
        });
        scene.isolate(&[source, told]);
        scene.stage.run_for(3 * DOWN_AFTER);
        assert!(scene.stage.world.status(untold).unwrap().is_writable && scene.has_slot(told));
        scene.heal_and_check();
    });
}

#[test]
fn under_the_operator_a_handover_waits_for_the_promotable_replica_only() {
    explore(0..1, |world| {
        let mut scene = stall_a_handover(world);
        scene.grant_leases("");
        assert!(!scene.has_slot(scene.source) && scene.has_slot(scene.target));
    });
}

#[test]
fn a_replica_that_is_copied_whole_during_a_handover_is_told_of_it_again() {
    explore(0..2, |world| {
        let mut scene = stall_a_handover(world);
        let (source, heir) = (scene.source, scene.heirs[0]);
        scene.stage.world.crash(heir, Crash::Kill);
        scene.stage.world.wipe(heir);
        scene.stage.world.start(heir);
        scene.cluster.send_roster(scene.stage.world, "2 operator");
        scene.isolate(&[]);
        let follow = format!("member follow 1.0 {}", scene.name(source));
        scene.stage.world.ask(heir, &follow);
        scene.creep_until("the source has let go", |scene| !scene.has_slot(source));
        assert!(!scene.has_slot(heir) && !scene.field(heir, "slots").is_empty());
    });
}

#[test]
fn a_replica_that_stops_is_excused_even_after_its_stream_was_broken() {
    explore(0..1, |world| {
        let mut scene = Scene::under_the_operator(world);
        scene.stage.world.ask(scene.source, "client kill type replica");
        scene.stage.run_for(SECOND);
        scene.stage.world.terminate(scene.heirs[0]);
        scene.stage.run_for(2 * DOWN_AFTER);
        assert!(scene.stage.world.status(scene.source).unwrap().is_writable);
    });
}

#[test]
fn a_master_that_was_cut_off_during_a_move_does_not_vouch_for_its_map() {
    explore(0..1, |world| {
        let mut scene = Scene::new(world, 2);
        let [sources, targets, stale] = [0, 1, 2].map(|shard| scene.cluster.shards[shard].clone());
        scene.isolate(&stale);
        scene.begin_move();
        scene.stage.run_for(SECOND);
        assert!(scene.has_slot(scene.target));
        scene.isolate(&targets);
        sources.iter().for_each(|machine| scene.stage.world.crash(*machine, Crash::Kill));
        for machine in &sources {
            scene.stage.world.wipe(*machine);
            scene.stage.world.start(*machine);
        }
        scene.stage.run_for(6 * DOWN_AFTER);
        assert!(sources.iter().all(|member| !scene.stage.world.status(*member).unwrap().is_writable));
        assert_eq!(scene.field(scene.source, "waiting").split(' ').count(), 2);
    });
}

#[test]
fn a_move_ends_soon_after_either_end_loses_power() {
    explore(0..4, |world| {
        let mut scene = Scene::new(world, 2);
        let (source, target) = (scene.source, scene.target);
        scene.begin_move();
        scene.creep_until("the target has begun", |scene| !scene.field(target, "importing").is_empty());
        let (lost, left, field) =
            [(source, target, "importing"), (target, source, "migrating")][scene.stage.world.rng.usize(..2)];
        scene.stage.world.crash(lost, Crash::PowerCut);
        // At its old address it would answer with a reset.
        scene.stage.world.relocate(lost, 0);
        scene.stage.world.start(lost);
        scene.stage.run_for(3 * DOWN_AFTER);
        assert_eq!(scene.field(left, field), "");
    });
}

#[test]
fn nodes_that_lost_their_disks_elect_nobody_around_an_old_map() {
    explore(0..3, |world| {
        let mut scene = Scene::new(world, 2);
        let (target, stale) = (scene.target, scene.cluster.shards[2][0]);
        scene.stage.replace(stale, MILLI);
        scene.cluster.settle(&mut scene.stage);
        scene.stage.world.crash(stale, Crash::Kill);
        scene.begin_move();
        scene.creep_until("the target has the slot", |scene| scene.has_slot(target));
        scene.stage.run_for(SECOND);

        let world = &mut *scene.stage.world;
        let others: Vec<_> = world.machines().filter(|machine| *machine != stale).collect();
        others.iter().for_each(|machine| world.crash(*machine, Crash::Kill));
        for machine in others.into_iter().filter(|machine| *machine != target) {
            world.wipe(machine);
            world.start(machine);
        }
        world.start(stale);
        scene.stage.ledger.writes.clear();
        scene.stage.run_for(4 * DOWN_AFTER);
        let (waiting, awaited) = (scene.field(scene.source, "waiting"), scene.name(target));
        scene.stage.world.start(target);
        scene.heal_and_check();
        assert_eq!(waiting, awaited);
    });
}

#[test]
fn a_full_sync_starts_again_soon_when_only_the_master_has_lost_the_connection() {
    explore(0..3, |world| {
        let mut scene = Scene::new(world, 2);
        let (master, replica) = (scene.source, scene.heirs[0]);
        let world = &mut *scene.stage.world;
        world.ask(master, "config set rdb-key-save-delay 200000");
        world.crash(replica, Crash::Kill);
        world.wipe(replica);
        world.start(replica);
        scene.creep_until("the sync has begun", |scene| {
            scene.stage.world.ask(replica, "info replication").unwrap().to_string().contains("sync_in_progress:1")
        });
        scene.stage.world.forget_connections(master);
        let took = scene.cluster.settle(&mut scene.stage);
        assert!(took < 3 * DOWN_AFTER, "it took {} ms", took / MILLI);
    });
}
