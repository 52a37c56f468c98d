//! One shard, with managed sentinels as its authority.

use redoubt_base::Micros;
use redoubt_resp::Frame;
use redoubt_sim::{Chaos, Crash, MILLI, PORT, Plan, SECOND, Weather, World, explore, tell};

use crate::{
    STEP, member_settings,
    writer::{Ledger, Writer},
};

const DOWN_AFTER: Micros = 2 * SECOND;
/// How long a shard may take to settle once nothing is wrong.
const PATIENCE: Micros = 30 * SECOND;

struct Shard<'a> {
    world: &'a mut World,
    members: Vec<usize>,
    sentinels: Vec<usize>,
    writers: Vec<Writer>,
    ledger: Ledger,
}

impl<'a> Shard<'a> {
    fn new(world: &'a mut World) -> Self {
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
        let writers = members.iter().map(|member| Writer::new(*member, members.len() - 1)).collect();
        Self { world, members, sentinels, writers, ledger: Ledger::default() }
    }

    fn step(&mut self) {
        self.world.run_for(STEP);
        self.writers.iter_mut().for_each(|writer| writer.step(self.world, &mut self.ledger));
    }

    fn run_for(&mut self, period: Micros) {
        (0..period / STEP).for_each(|_| self.step());
    }

    fn wait_until(&mut self, what: &str, mut holds: impl FnMut(&mut Self) -> bool) {
        let deadline = self.world.now + PATIENCE;
        while !holds(self) {
            assert!(self.world.now < deadline, "gave up waiting until {what}");
            self.run_for(10 * STEP);
        }
    }

    /// One master takes writes, the others are in sync with it, and every sentinel names it.
    fn is_settled(&mut self) -> bool {
        let Some(master) = self.world.referee.settled_master(0) else { return false };
        let address = format!("['{}' '{PORT}']", self.world.name(master));
        self.sentinels.iter().all(|&sentinel| {
            let reply = self.world.ask(sentinel, "sentinel get-master-addr-by-name m");
            self.world.is_ready(sentinel) && reply.is_some_and(|reply| reply.to_string() == address)
        })
    }

    fn settle(&mut self) {
        self.wait_until("the shard has settled", Self::is_settled);
    }

    fn wait_for_a_write(&mut self) {
        let now = self.world.now;
        self.wait_until("a write is taken", |shard| shard.ledger.writes.last().is_some_and(|write| write.sent > now));
    }

    /// Stops the writers, and gives the list once every member has the same.
    fn converge(&mut self) -> Vec<Frame> {
        self.wait_for_a_write();
        self.writers.clear();
        let mut lists = Vec::new();
        self.wait_until("the members hold the same", |shard| {
            lists = shard.members.iter().map(|member| shard.world.ask(*member, "lrange log 0 -1")).collect();
            lists.dedup();
            matches!(lists[..], [Some(Frame::Array(_))]) && shard.is_settled()
        });
        lists.remove(0).unwrap().items().into()
    }

    fn request_failover(&mut self) {
        let sentinel = self.sentinels[self.world.rng.usize(..self.sentinels.len())];
        let reply = self.world.ask(sentinel, "sentinel failover m");
        tell(format_args!("** is asked to fail over: {}", reply.unwrap_or(Frame::Null)));
    }
}

/// Returns the number of writes that were checked, and a fingerprint of the run.
fn suffer_chaos(world: &mut World) -> (usize, u64) {
    let mut chaos = Chaos::new(world, 1, DOWN_AFTER);
    let mut shard = Shard::new(world);
    if shard.world.rng.u8(..8) > 0 {
        shard.settle();
    }
    for _ in 0..40 * SECOND / STEP {
        chaos.step(shard.world);
        if shard.world.rng.i64(0..8 * SECOND / STEP) == 0 {
            shard.request_failover();
        }
        shard.step();
    }
    tell("** the faults end");
    shard.wait_until("the shard has settled", |shard| {
        chaos.heal(shard.world);
        shard.is_settled()
    });
    let (stored, held_since) = (shard.converge(), shard.world.referee.held_since(0));
    shard.ledger.check(&stored, |write| write.is_everywhere && write.sent > held_since);
    (stored.len(), shard.world.traffic())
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
        let mut shard = Shard::new(world);
        for _ in 0..10 {
            shard.settle();
            shard.wait_for_a_write();
            let (master, anyone) = (shard.world.referee.last_master(0), shard.world.rng.usize(shard.world.machines()));
            if shard.world.rng.u8(..3) == 0 {
                shard.request_failover();
                let pause = shard.world.rng.i64(0..SECOND);
                shard.run_for(pause);
                continue;
            }
            let machine = master.filter(|_| shard.world.rng.bool()).unwrap_or(anyone);
            shard.world.terminate(machine);
            shard.wait_until("it has stopped", |shard| !shard.world.is_up(machine));
            let [absence, dns_lag] = [(); 2].map(|()| shard.world.rng.i64(0..2 * DOWN_AFTER));
            shard.run_for(absence);
            if shard.world.rng.bool() {
                shard.world.wipe(machine);
            }
            shard.world.relocate(machine, dns_lag);
            shard.world.start(machine);
            // As the operator does, since DNS lags.
            let hint = format!("member locate {} {}", shard.world.name(machine), shard.world.ip(machine));
            shard.world.machines().for_each(|other| _ = shard.world.ask(other, &hint));
        }
        let stored = shard.converge();
        shard.ledger.check(&stored, |_| true);
        assert!(shard.world.referee.epochs(0).len() > 1, "the master never changed");
    });
}

#[test]
fn writes_resume_soon_after_the_master_fails() {
    let gaps = explore(0..16, |world| {
        let mut shard = Shard::new(world);
        shard.settle();
        let calm = shard.world.rng.i64(SECOND..2 * SECOND);
        shard.run_for(calm);
        let (master, failed) = (shard.world.referee.last_master(0).unwrap(), shard.world.now);
        match shard.world.rng.u8(..4) {
            0 => shard.world.set_frozen(master, true),
            1 => shard.world.crash(master, Crash::PowerCut),
            2 => shard.world.crash(master, Crash::Kill),
            _ => {
                shard.world.crash(master, Crash::Kill);
                shard.world.wipe(master);
                shard.world.start(master);
            }
        }
        shard.wait_for_a_write();
        let gap = shard.ledger.writes.last().unwrap().acknowledged - failed;
        assert!(gap < DOWN_AFTER + 2 * SECOND, "writes resumed after {} ms", gap / MILLI);
        gap / MILLI
    });
    println!("Writes resumed within {} ms", gaps.into_iter().max().unwrap());
}
