//! A world with writers in it, and the waiting that every scenario does.

use redoubt_base::Micros;
use redoubt_sim::{Chaos, Crash, SECOND, World};

use crate::{
    STEP,
    writer::{Ledger, Writer},
};

/// How long the machines may take to settle once nothing is wrong.
const PATIENCE: Micros = 30 * SECOND;

pub struct Stage<'a> {
    pub world: &'a mut World,
    pub writers: Vec<Writer>,
    pub ledger: Ledger,
}

impl<'a> Stage<'a> {
    pub fn new(world: &'a mut World) -> Self {
        Self { world, writers: Vec::new(), ledger: Ledger::default() }
    }

    pub fn step(&mut self) {
        self.world.run_for(STEP);
        self.writers.iter_mut().for_each(|writer| writer.step(self.world, &mut self.ledger));
    }

    pub fn run_for(&mut self, period: Micros) {
        (0..period / STEP).for_each(|_| self.step());
    }

    pub fn run_for_up_to(&mut self, longest: Micros) {
        let period = self.world.rng.i64(0..longest);
        self.run_for(period);
    }

    /// Gives how long it took.
    pub fn wait_until(&mut self, what: &str, mut holds: impl FnMut(&mut Self) -> bool) -> Micros {
        let start = self.world.now;
        while !holds(self) {
            assert!(self.world.now - start < PATIENCE, "gave up waiting until {what}");
            self.run_for(10 * STEP);
        }
        self.world.now - start
    }

    /// Ends the faults, and waits. A process that has just thawed may have a signal to act on, so not at once.
    pub fn recover(&mut self, chaos: &mut Chaos, is_settled: impl Fn(&mut World) -> bool) {
        let ended = self.world.now;
        self.wait_until("all has settled", |stage| {
            chaos.heal(stage.world);
            stage.world.now > ended && is_settled(stage.world)
        });
    }

    /// Gives when it was acknowledged.
    pub fn wait_for_a_write(&mut self, to: &[usize]) -> Micros {
        let now = self.world.now;
        let first = |stage: &Self| {
            let recent = stage.ledger.writes.iter().rev().take_while(|write| write.acknowledged > now);
            recent.filter(|write| write.sent > now && to.contains(&write.member)).map(|write| write.acknowledged).min()
        };
        self.wait_until("a write is taken", |stage| first(stage).is_some());
        first(self).unwrap()
    }

    /// Replaces a machine's process in good order, as Kubernetes replaces a pod.
    pub fn replace(&mut self, machine: usize, longest_absence: Micros) {
        self.world.terminate(machine);
        self.wait_until("it has stopped", |stage| !stage.world.is_up(machine));
        self.run_for_up_to(longest_absence);
        let world = &mut *self.world;
        if world.rng.bool() {
            world.wipe(machine);
        }
        let dns_lag = world.rng.i64(0..longest_absence);
        world.relocate(machine, dns_lag);
        world.start(machine);
        // As the operator does, since DNS lags.
        let hint = format!("member locate {} {}", world.name(machine), world.ip(machine));
        world.machines().for_each(|other| _ = world.ask(other, &hint));
    }

    /// Fails a master in one of the ways that it can, and gives how long its shard then took no write.
    pub fn fail_master(&mut self, shard: usize, members: &[usize]) -> Micros {
        let world = &mut *self.world;
        let (master, failed) = (world.referee.last_master(shard).unwrap(), world.now);
        match world.rng.u8(..4) {
            0 => world.set_frozen(master, true),
            1 => world.crash(master, Crash::PowerCut),
            2 => world.crash(master, Crash::Kill),
            _ => {
                world.crash(master, Crash::Kill);
                world.wipe(master);
                world.start(master);
            }
        }
        self.wait_for_a_write(members) - failed
    }
}
