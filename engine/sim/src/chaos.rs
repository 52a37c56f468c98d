//! Faults at random, each of which ends in time. They overlap, and favour the masters.

use std::collections::{BTreeMap, BTreeSet};

use redoubt_base::Micros;

use crate::{Crash, MILLI, SECOND, Weather, World, story::tell};

/// What ends a fault.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Remedy {
    Start(usize),
    Thaw(usize),
    Reconnect,
    Clear,
}

pub struct Chaos {
    /// Whether a machine may come back without its disk.
    pub wipes: bool,
    shards: usize,
    /// The failure detectors' period, around which faults are most telling.
    down_after: Micros,
    /// The longest time between faults.
    pace: Micros,
    next_fault: Micros,
    remedies: BTreeMap<Remedy, Micros>,
}

impl Chaos {
    pub fn new(world: &mut World, shards: usize, down_after: Micros) -> Self {
        let pace = down_after * world.rng.i64(1..=4);
        Self { wipes: true, shards, down_after, pace, next_fault: world.now, remedies: BTreeMap::new() }
    }

    /// Call it every few milliseconds.
    pub fn step(&mut self, world: &mut World) {
        self.remedy(world, world.now);
        if world.now >= self.next_fault {
            // Some come in bursts, to hit a failover that is under way.
            let longest = if world.rng.u8(..3) == 0 { 30 * MILLI } else { self.pace };
            self.next_fault = world.now + world.rng.i64(0..longest);
            self.strike(world);
        }
    }

    /// Brings the next fault forward.
    pub fn strike_within(&mut self, world: &mut World, period: Micros) {
        self.next_fault = world.now + world.rng.i64(0..period);
    }

    /// Ends every fault. Go on calling it, since a process that was told to stop may yet do so.
    pub fn heal(&mut self, world: &mut World) {
        self.remedy(world, Micros::MAX);
    }

    fn duration(&self, world: &mut World) -> Micros {
        let longest = [self.down_after / 10, self.down_after * 3 / 2, self.down_after * 5][world.rng.usize(..3)];
        world.rng.i64(0..longest)
    }

    fn remedy(&mut self, world: &mut World, until: Micros) {
        for machine in world.machines() {
            if !world.is_up(machine) && !self.remedies.contains_key(&Remedy::Start(machine)) {
                self.remedies.insert(Remedy::Start(machine), world.now + self.duration(world));
            }
        }
        let due: Vec<_> = self.remedies.extract_if(.., |_, at| *at <= until).collect();
        for (remedy, _) in due {
            match remedy {
                Remedy::Start(machine) => self.restart(world, machine),
                Remedy::Thaw(machine) if world.is_up(machine) => world.set_frozen(machine, false),
                Remedy::Thaw(_) => {}
                Remedy::Reconnect => {
                    tell("** the partition heals");
                    world.partition(BTreeSet::new());
                }
                Remedy::Clear => {
                    world.set_weather(Weather::FAIR);
                    world.disk_delay = 2 * MILLI;
                }
            }
        }
    }

    fn restart(&self, world: &mut World, machine: usize) {
        if world.rng.u8(..3) == 0 && self.wipes {
            world.wipe(machine);
        }
        if world.rng.u8(..3) == 0 {
            let lag = self.duration(world);
            world.relocate(machine, lag);
        }
        world.start(machine);
    }

    fn strike(&mut self, world: &mut World) {
        let (shard, anyone) = (world.rng.usize(..self.shards), world.rng.usize(world.machines()));
        let victim = world.referee.last_master(shard).filter(|_| world.rng.u8(..5) < 2).unwrap_or(anyone);
        let end = world.now + self.duration(world);
        match world.rng.u8(..21) {
            0..6 => {
                partition(world, victim);
                self.remedies.insert(Remedy::Reconnect, end + self.down_after);
            }
            6..8 => {
                let (delay, loss) = (world.rng.i64(MILLI..self.down_after / 4), world.rng.f64() / 5.0);
                world.set_weather(Weather { delay, loss });
                world.disk_delay = world.rng.i64(MILLI..SECOND / 2);
                self.remedies.insert(Remedy::Clear, end);
            }
            8 if world.rng.bool() => {
                let doomed: Vec<_> = world.machines().filter(|machine| world.is_up(*machine)).collect();
                let how = if world.rng.bool() { Crash::Kill } else { Crash::PowerCut };
                doomed.into_iter().for_each(|machine| world.crash(machine, how));
            }
            _ if !world.is_up(victim) => {}
            8..12 => world.crash(victim, Crash::Kill),
            12..14 => world.crash(victim, Crash::PowerCut),
            14..17 => {
                world.set_frozen(victim, true);
                self.remedies.insert(Remedy::Thaw(victim), end);
            }
            17..20 => world.terminate(victim),
            _ => world.break_connections(victim),
        }
    }
}

/// Parts the victim, alone or with others, from the rest: wholly, in one direction, or from only some of them.
fn partition(world: &mut World, victim: usize) {
    let company = [0.0, 0.0, 0.3, 0.5][world.rng.usize(..4)];
    let (near, mut far): (Vec<_>, Vec<_>) = world.machines().partition(|it| *it == victim || world.rng.f64() < company);
    if world.rng.u8(..4) == 0 {
        far.retain(|_| world.rng.bool());
    }
    let (outward, inward) = [(true, true), (true, true), (true, false), (false, true)][world.rng.usize(..4)];
    let names = |side: &[usize]| side.iter().map(|machine| world.name(*machine)).collect::<Vec<_>>().join(" ");
    tell(format_args!("** [{}] is cut off from [{}]: outward {outward}, inward {inward}", names(&near), names(&far)));
    let pairs = near.iter().flat_map(|near| far.iter().map(move |far| (*near, *far)));
    let cuts = pairs.flat_map(|(near, far)| [outward.then_some((near, far)), inward.then_some((far, near))]);
    world.partition(cuts.flatten().collect());
}
