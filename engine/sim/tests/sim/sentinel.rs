//! One shard, with managed sentinels as its authority.

use redoubt_base::Micros;
use redoubt_resp::Frame;
use redoubt_sim::{Chaos, MILLI, PORT, Plan, SECOND, Weather, World, explore, tell};

use crate::{DOWN_AFTER, STEP, member_settings, stage::Stage, writer::Writer};

struct Shard {
    members: Vec<usize>,
    sentinels: Vec<usize>,
}

impl Shard {
    fn start(stage: &mut Stage) -> Self {
        let world = &mut *stage.world;
        let (members, sentinels) = (world.rng.usize(2..=3), [3, 3, 3, 5][world.rng.usize(..4)]);
        let (settings, quorum) = (member_settings(world), sentinels / 2 + 1);
        tell(settings.replace('\n', "; "));
        let known = |kind: &str, letter: char, count: usize| -> String {
            (0..count).map(|index| format!("sentinel known-{kind} m {letter}{index} {PORT}\n")).collect()
        };
        let watching = format!(
            "internal-users inner\nuser inner on >secret +@all &*\nsentinel state-file state\n\
             sentinel resolve-hostnames yes\nsentinel announce-hostnames yes\n\
             sentinel sentinel-user inner\nsentinel sentinel-pass secret\n\
             sentinel monitor m m0 {PORT} {quorum}\nsentinel managed m yes\nsentinel down-after-milliseconds m {}\n\
             sentinel auth-user m inner\nsentinel auth-pass m secret\n{}{}",
            DOWN_AFTER / MILLI,
            known("replica", 'm', members),
            known("sentinel", 's', sentinels),
        );
        let member = |name| Plan {
            config: format!("{settings}replica-announce-ip {name}"),
            name,
            is_sentinel: false,
            shard: Some(0),
        };
        let sentinel = |name| Plan {
            config: format!("{watching}sentinel announce-ip {name}"),
            name,
            is_sentinel: true,
            shard: None,
        };
        let members: Vec<_> = (0..members).map(|index| world.add(member(format!("m{index}")))).collect();
        let sentinels = (0..sentinels).map(|index| world.add(sentinel(format!("s{index}")))).collect();
        stage.writers = members.iter().map(|member| Writer::new(*member, members.len() - 1, &["log"])).collect();
        Self { members, sentinels }
    }

    /// One master takes writes, the others are in sync with it, and every sentinel names it.
    fn is_settled(&self, world: &mut World) -> bool {
        let Some(master) = world.referee.settled_master(0) else { return false };
        let address = format!("['{}' '{PORT}']", world.name(master));
        self.sentinels.iter().all(|&sentinel| {
            let reply = world.ask(sentinel, "sentinel get-master-addr-by-name m");
            world.is_ready(sentinel) && reply.is_some_and(|reply| reply.to_string() == address)
        })
    }

    fn settle(&self, stage: &mut Stage) {
        stage.wait_until("the shard has settled", |stage| self.is_settled(stage.world));
    }

    /// Stops the writers, and gives the list once every member has the same.
    fn converge(&self, stage: &mut Stage) -> Vec<Frame> {
        stage.wait_for_a_write(&self.members);
        stage.writers.clear();
        let mut lists = Vec::new();
        stage.wait_until("the members hold the same", |stage| {
            lists = self.members.iter().map(|member| stage.world.ask(*member, "lrange log 0 -1")).collect();
            lists.dedup();
            matches!(lists[..], [Some(Frame::Array(_))]) && self.is_settled(stage.world)
        });
        lists.remove(0).unwrap().items().into()
    }

    fn request_failover(&self, world: &mut World) {
        let sentinel = self.sentinels[world.rng.usize(..self.sentinels.len())];
        let reply = world.ask(sentinel, "sentinel failover m");
        tell(format_args!("** is asked to fail over: {}", reply.unwrap_or(Frame::Null)));
    }
}

/// Returns the number of writes that were checked, and a fingerprint of the run.
fn suffer_chaos(world: &mut World) -> (usize, u64) {
    let mut chaos = Chaos::new(world, 1, DOWN_AFTER);
    let stage = &mut Stage::new(world);
    let shard = Shard::start(stage);
    if stage.world.rng.u8(..8) > 0 {
        shard.settle(stage);
    }
    for _ in 0..40 * SECOND / STEP {
        chaos.step(stage.world);
        if stage.world.rng.i64(0..8 * SECOND / STEP) == 0 {
            shard.request_failover(stage.world);
        }
        stage.step();
    }
    tell("** the faults end");
    stage.recover(&mut chaos, |world| shard.is_settled(world));
    let (stored, held_since) = (shard.converge(stage), stage.world.referee.held_since(0));
    stage.ledger.check(&stored, |write| write.is_everywhere && write.sent > held_since);
    (stored.len(), stage.world.traffic())
}

#[test]
fn chaos_never_gives_two_masters_nor_wipes_what_a_copy_holds() {
    explore(0..24, suffer_chaos);
}

#[test]
fn a_seed_always_gives_the_same_run() {
    assert_eq!(suffer_chaos(&mut World::new(1)), suffer_chaos(&mut World::new(1)));
}

#[test]
fn switchovers_and_rolling_restarts_lose_no_write() {
    explore(0..8, |world| {
        let delay = world.rng.i64(MILLI..30 * MILLI);
        world.set_weather(Weather { delay, loss: 0.002 });
        let stage = &mut Stage::new(world);
        let shard = Shard::start(stage);
        for _ in 0..10 {
            shard.settle(stage);
            stage.wait_for_a_write(&shard.members);
            let (master, anyone) = (stage.world.referee.last_master(0), stage.world.rng.usize(stage.world.machines()));
            if stage.world.rng.u8(..3) == 0 {
                shard.request_failover(stage.world);
                stage.run_for_up_to(SECOND);
            } else {
                let machine = master.filter(|_| stage.world.rng.bool()).unwrap_or(anyone);
                stage.replace(machine, 2 * DOWN_AFTER);
            }
        }
        let stored = shard.converge(stage);
        stage.ledger.check(&stored, |_| true);
        assert!(stage.world.referee.epochs(0).len() > 1, "the master never changed");
    });
}

/// The master knows a second address for its heir, which answers nothing. It stalls just after it has dialled.
fn check_switchover(tries_silent_first: bool, stall: Micros) {
    explore(0..2, |world| {
        let stage = &mut Stage::new(world);
        let shard = Shard::start(stage);
        shard.settle(stage);
        let master = stage.world.referee.last_master(0).unwrap();
        let heir = *shard.members.iter().find(|member| **member != master).unwrap();
        let (name, ip) = (stage.world.name(heir).to_owned(), stage.world.ip(heir));
        stage.world.ask(master, &format!("member locate {name} 192.0.2.1"));
        if !tries_silent_first {
            stage.world.ask(master, &format!("member locate {name} {ip}"));
        }
        stage.world.ask(master, &format!("member switch to {name}:{PORT}"));
        stage.world.set_frozen(master, true);
        stage.run_for(stall);
        stage.world.set_frozen(master, false);
        stage.wait_for_a_write(&[heir]);
    });
}

#[test]
fn a_switchover_gets_past_an_address_that_answers_nothing() {
    check_switchover(true, 0);
}

#[test]
fn a_stall_does_not_count_against_the_address_that_was_dialled() {
    check_switchover(false, 1600 * MILLI);
}

#[test]
fn writes_resume_soon_after_the_master_fails() {
    explore(0..16, |world| {
        let stage = &mut Stage::new(world);
        let shard = Shard::start(stage);
        shard.settle(stage);
        stage.run_for(SECOND);
        stage.run_for_up_to(SECOND);
        let gap = stage.fail_master(0, &shard.members);
        assert!(gap < DOWN_AFTER + 2 * SECOND, "writes resumed after {} ms", gap / MILLI);
    });
}
