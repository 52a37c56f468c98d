//! A managed cluster under faults and planned changes that the seed picks.

use redoubt_base::slots::SLOTS;
use redoubt_resp::Frame;
use redoubt_sim::{Chaos, Crash, MILLI, SECOND, Weather, explore, tell};

use crate::{
    DOWN_AFTER, MEMBER_SETTINGS, STEP,
    shards::{Cluster, status},
    stage::Stage,
};

#[test]
fn after_chaos_each_slot_has_one_owner_and_each_key_one_home() {
    let moves = explore(0..12, |world| {
        let stage = &mut Stage::new(world);
        let cluster = Cluster::with_writers(stage);
        let (mut chaos, mut moves) = (Chaos::new(stage.world, cluster.shards.len(), DOWN_AFTER), 0);
        for _ in 0..30 * SECOND / STEP {
            chaos.step(stage.world);
            if stage.world.rng.i64(0..SECOND / 2 / STEP) == 0 && cluster.request_move(stage.world) {
                moves += 1;
                // A move takes milliseconds, so faults that came only by chance would miss it.
                if stage.world.rng.u8(..4) == 0 {
                    chaos.strike_within(stage.world, 20 * MILLI);
                }
            }
            stage.step();
        }
        tell("** the faults end");
        stage.recover(&mut chaos, |world| {
            if world.now % (10 * SECOND) < 10 * STEP {
                world.machines().for_each(|machine| tell(format_args!("{:?}", status(world, machine))));
            }
            cluster.form_again_if_forgotten(world);
            cluster.is_settled(world)
        });
        let stored = cluster.converge(stage);
        let held_since = (0..cluster.shards.len()).map(|shard| stage.world.referee.held_since(shard)).max().unwrap();
        stage.ledger.check(&stored, |write| write.is_everywhere && write.sent > held_since);
        moves
    });
    assert!(moves.iter().sum::<usize>() > 0, "no move began");
}

#[test]
fn moves_switchovers_and_rolling_restarts_lose_no_write() {
    explore(0..6, |world| {
        let delay = world.rng.i64(MILLI..15 * MILLI);
        world.set_weather(Weather { delay, loss: 0.002 });
        let stage = &mut Stage::new(world);
        let cluster = Cluster::with_writers(stage);
        let first_map = status(stage.world, 0).unwrap().remove("map");
        for _ in 0..12 {
            assert!(cluster.request_move(stage.world), "a settled cluster refused a move");
            stage.run_for_up_to(20 * delay);
            let anyone = stage.world.rng.usize(stage.world.machines());
            match stage.world.rng.u8(..3) {
                0 => stage.replace(anyone, DOWN_AFTER),
                1 if stage.world.ask(anyone, "cluster failover").is_some_and(|reply| reply.to_string() == "+OK") => {
                    let leads = |stage: &mut Stage| stage.world.status(anyone).is_some_and(|it| it.is_writable);
                    stage.wait_until("the replica has taken over", leads);
                }
                _ => {}
            }
            stage.run_for(SECOND / 2);
            cluster.settle(stage);
        }
        let stored = cluster.converge(stage);
        stage.ledger.check(&stored, |_| true);
        assert_ne!(status(stage.world, 0).unwrap().remove("map"), first_map, "no slot moved");
    });
}

#[test]
fn writes_resume_soon_after_a_master_fails() {
    explore(0..8, |world| {
        let stage = &mut Stage::new(world);
        let cluster = Cluster::with_writers(stage);
        stage.run_for_up_to(2 * SECOND);
        let gap = stage.fail_master(0, &cluster.shards[0]);
        assert!(gap < DOWN_AFTER + 2 * SECOND, "writes resumed after {} ms", gap / MILLI);
    });
}

/// It prints the figures that the manual gives for `NODES=200`, which needs an optimised build.
#[test]
fn a_large_cluster_forms_and_replaces_a_tenth_of_its_masters() {
    let nodes: usize = std::env::var("NODES").map_or(20, |count| count.parse().expect("NODES is a number"));
    let (down_after, settings) = (3 * SECOND, MEMBER_SETTINGS);
    explore(0..1, |world| {
        let cluster = Cluster::start(world, nodes / 2, 2, settings, down_after);
        let stage = &mut Stage::new(world);
        let forming = cluster.form(stage, nodes / 2);
        stage.run_for(down_after);
        let before = stage.world.traffic();
        stage.run_for(down_after);
        let rate = (stage.world.traffic() - before) * SECOND as u64 / down_after as u64 / nodes as u64;
        assert!(rate < 1000 * nodes as u64, "an idle node sends {rate} bytes a second");

        assert!(cluster.request_move(stage.world));
        let moving = cluster.settle(stage);
        let doomed: Vec<_> = cluster.masters(stage.world).unwrap().into_iter().step_by(10).collect();
        doomed.iter().for_each(|master| stage.world.crash(*master, Crash::PowerCut));
        let heirs: Vec<_> = doomed.iter().map(|master| master ^ 1).collect();
        let healing = stage.wait_until("every node knows the new masters", |stage| {
            let world = &mut *stage.world;
            heirs.iter().all(|heir| world.status(*heir).is_some_and(|status| status.is_writable))
                && world.machines().filter(|machine| !doomed.contains(machine)).all(|machine| {
                    let info = world.ask(machine, "cluster info").unwrap_or(Frame::Null);
                    info.to_string().contains(&format!("cluster_slots_ok:{SLOTS}"))
                })
        });
        assert!(healing < down_after + 2 * SECOND, "healing took {} ms", healing / MILLI);
        let [forming, moving, healing] = [forming, moving, healing].map(|time| time / MILLI);
        tell(format_args!(
            "{nodes} nodes form in {forming} ms, agree on a move in {moving} ms, and heal in {healing} ms. \
             An idle one sends {rate} bytes a second."
        ));
    });
}
