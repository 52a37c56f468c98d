//! The machines, their names and addresses, and the order in which things happen to them.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    net::{IpAddr, Ipv4Addr},
    sync::Arc,
};

use redoubt_base::Micros;
use redoubt_node::{Lane, Lookup, Node, Signal, config::Startup};
use redoubt_replication::Status;
use redoubt_resp::Frame;

use crate::{
    FakeDisk, MILLI, Referee, SECOND, Weather,
    client::encode,
    host::SimHost,
    network::{Network, Station},
    process::Process,
    story,
};

/// Every node listens on it.
pub const PORT: u16 = 6379;
/// The wall clocks start about here, and differ by up to a minute.
const WALL_CLOCK: Micros = 1_800_000_000 * SECOND;

/// What runs on a machine.
pub struct Plan {
    /// In DNS.
    pub name: String,
    pub config: String,
    pub is_sentinel: bool,
    /// For a member.
    pub shard: Option<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Crash {
    /// Its connections are closed, and its files keep all that it wrote.
    Kill,
    /// Nobody is told, and its files keep what was synced.
    PowerCut,
}

struct Machine {
    plan: Plan,
    ip: IpAddr,
    /// What DNS says in place of `ip`, and until when.
    stale_record: (Option<IpAddr>, Micros),
    wall_offset: Micros,
    disk: Arc<FakeDisk>,
    process: Option<Process>,
}

enum Chore {
    Job(Lane),
    Lookup(String, Lookup),
}

pub struct World {
    pub now: Micros,
    pub rng: fastrand::Rng,
    pub referee: Referee,
    /// The longest that a worker takes over a job.
    pub disk_delay: Micros,
    pub(crate) network: Network,
    machines: Vec<Machine>,
    spare_ips: Vec<IpAddr>,
    ips_made: u32,
    /// By when they are due: the processes' turns, and their workers' chores.
    turns: BTreeSet<(Micros, usize)>,
    chores: BTreeMap<(Micros, u64), (usize, Chore)>,
    chores_made: u64,
}

/// Building and running it.
impl World {
    pub fn new(seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (network, (referee, machines, spare_ips, turns, chores)) = (Network::new(rng.fork()), Default::default());
        let (now, disk_delay, ips_made, chores_made) = (0, 2 * MILLI, 0, 0);
        Self { now, rng, referee, disk_delay, network, machines, spare_ips, ips_made, turns, chores, chores_made }
    }

    /// Starts a machine, and gives its number.
    pub fn add(&mut self, plan: Plan) -> usize {
        let (ip, wall_offset, machine) =
            (self.new_ip(), WALL_CLOCK + self.rng.i64(0..60 * SECOND), self.machines.len());
        plan.shard.inspect(|shard| self.referee.add(machine, *shard));
        self.machines.push(Machine {
            plan,
            ip,
            stale_record: (None, 0),
            wall_offset,
            disk: Arc::default(),
            process: None,
        });
        self.start(machine);
        machine
    }

    fn new_ip(&mut self) -> IpAddr {
        self.ips_made += 1;
        Ipv4Addr::from(0x7f01_0000 + self.ips_made).into()
    }

    pub fn run_for(&mut self, period: Micros) {
        let end = self.now + period;
        loop {
            let (turn, chore) = (self.turns.first().copied(), self.chores.first_key_value().map(|((at, _), _)| *at));
            let times = [self.network.next_arrival(), chore, turn.map(|(at, _)| at)];
            let Some(now) = times.into_iter().flatten().min().filter(|at| *at <= end) else { break };
            self.now = now;
            if times[0] == Some(now) {
                if let Some((machine, socket)) = self.network.deliver(now) {
                    self.process(machine).ready.insert(socket);
                    self.wake(machine, now);
                }
            } else if let Some(first) = self.chores.first_entry().filter(|_| chore == Some(now)) {
                let (machine, chore) = first.remove();
                self.do_chore(machine, chore);
            } else if let Some((_, machine)) = turn {
                self.turn(machine);
            }
        }
        self.now = end;
        story::set_scene(end, "");
    }

    fn process(&mut self, machine: usize) -> &mut Process {
        self.machines[machine].process.as_mut().expect("the machine runs a process")
    }

    /// Brings a process's next turn forward.
    fn wake(&mut self, machine: usize, at: Micros) {
        if let Some(process) = self.machines[machine].process.as_mut().filter(|it| !it.is_frozen && at < it.due) {
            self.turns.remove(&(std::mem::replace(&mut process.due, at), machine));
            self.turns.insert((at, machine));
        }
    }

    fn cancel_turn(&mut self, machine: usize) {
        let due = std::mem::replace(&mut self.process(machine).due, Micros::MAX);
        self.turns.remove(&(due, machine));
    }

    fn turn(&mut self, machine: usize) {
        self.cancel_turn(machine);
        let Machine { plan, ip, process: Some(process), .. } = &mut self.machines[machine] else { return };
        story::set_scene(self.now, &plan.name);
        process.host.now = self.now;
        let rest = process.turn(&mut self.network, (machine, *ip));
        if plan.shard.is_some() {
            self.referee.observe(machine, process.node.member_status(), self.now);
        }
        if process.node.stopped {
            return self.crash(machine, Crash::Kill);
        }
        let jobs = std::mem::take(&mut process.host.new_jobs).into_iter().map(Chore::Job);
        let lookups = std::mem::take(&mut process.host.new_lookups);
        for chore in jobs.chain(lookups.into_iter().map(|(name, answer)| Chore::Lookup(name, answer))) {
            let longest = if matches!(chore, Chore::Job(_)) { self.disk_delay } else { 4 * self.network.weather.delay };
            let delay = self.rng.i64(50..=longest);
            self.schedule(machine, chore, delay);
        }
        self.wake(machine, self.now + rest);
    }

    fn schedule(&mut self, machine: usize, chore: Chore, delay: Micros) {
        self.chores_made += 1;
        self.chores.insert((self.now + delay, self.chores_made), (machine, chore));
    }

    fn do_chore(&mut self, machine: usize, chore: Chore) {
        match chore {
            _ if self.process(machine).is_frozen => return self.schedule(machine, chore, 50 * MILLI),
            Chore::Job(lane) => _ = self.process(machine).host.run_job(lane),
            Chore::Lookup(name, answer) => {
                let known = self.machines.iter().find(|machine| machine.plan.name == name);
                let ip =
                    known.and_then(|it| if self.now < it.stale_record.1 { it.stale_record.0 } else { Some(it.ip) });
                answer(ip.map(|ip| vec![ip]).ok_or(io::ErrorKind::NotFound.into()));
            }
        }
        self.wake(machine, self.now);
    }
}

/// Looking at it.
impl World {
    pub fn machines(&self) -> std::ops::Range<usize> {
        0..self.machines.len()
    }

    pub fn name(&self, machine: usize) -> &str {
        &self.machines[machine].plan.name
    }

    pub fn ip(&self, machine: usize) -> IpAddr {
        self.machines[machine].ip
    }

    /// Whether it has a process, which may be frozen.
    pub fn is_up(&self, machine: usize) -> bool {
        self.machines[machine].process.is_some()
    }

    pub fn is_running(&self, machine: usize) -> bool {
        self.machines[machine].process.as_ref().is_some_and(|process| !process.is_frozen)
    }

    /// Whether its readiness probe would pass.
    pub fn is_ready(&self, machine: usize) -> bool {
        self.machines[machine].process.as_ref().is_some_and(|process| process.node.is_ready())
    }

    /// A member's, as of its last turn.
    pub fn status(&self, machine: usize) -> Option<&Status> {
        self.referee.status(machine)
    }

    /// The bytes that have been sent.
    pub fn traffic(&self) -> u64 {
        self.network.traffic
    }

    /// Runs a command at once, past the network. There is no reply if the node is not running, or makes it wait.
    pub fn ask(&mut self, machine: usize, command: &str) -> Option<Frame> {
        let slot = self.is_running(machine).then(|| self.process(machine).inject(encode(command).bytes()))?;
        self.turn(machine);
        self.wake(machine, self.now);
        self.machines[machine].process.as_mut()?.collect(slot)
    }
}

/// Harming it.
impl World {
    fn tell(&self, machine: usize, event: impl std::fmt::Display) {
        story::set_scene(self.now, self.name(machine));
        story::tell(format_args!("** {event}"));
    }

    pub fn start(&mut self, machine: usize) {
        self.tell(machine, "starts");
        let Machine { plan, ip, wall_offset, disk, process, .. } = &mut self.machines[machine];
        assert!(process.is_none(), "{} is running already", plan.name);
        let mut startup = if plan.is_sentinel { Startup::for_sentinel() } else { Startup::default() };
        let config = format!("port {PORT}\nprotected-mode no\ndatabases 1\nsave \"\"\n{}", plan.config);
        startup.read(&plan.name, config.as_bytes(), &mut |_| Ok(Vec::new())).expect("the config is valid");
        let mut host = SimHost::new(self.now, *wall_offset, self.rng.fork(), disk.clone());
        let mut node = Node::new(startup, &mut host).expect("the node starts");
        node.load(&mut host).expect("the node loads its files");
        *process = Some(Process::new(node, host));
        self.network.stations.insert(*ip, Station { place: machine, is_listening: true });
        self.turn(machine);
    }

    pub fn crash(&mut self, machine: usize, how: Crash) {
        self.cancel_turn(machine);
        let Some(process) = self.machines[machine].process.take() else { return };
        self.tell(machine, if process.node.stopped { "exits".into() } else { format!("crashes: {how:?}") });
        self.chores.retain(|_, (owner, _)| *owner != machine);
        let Machine { ip, disk, .. } = &mut self.machines[machine];
        if how == Crash::Kill {
            process.all_sockets().into_iter().for_each(|socket| self.network.close(self.now, socket));
            self.network.stations.insert(*ip, Station { place: machine, is_listening: false });
        } else {
            process.all_sockets().into_iter().for_each(|socket| self.network.vanish(socket));
            self.network.stations.remove(ip);
            *disk = Arc::new(disk.after_power_cut());
        }
        self.referee.note_exit(machine, how == Crash::Kill, self.now);
    }

    pub fn terminate(&mut self, machine: usize) {
        self.tell(machine, "gets SIGTERM");
        self.process(machine).node.signal(Signal::Terminate);
        self.wake(machine, self.now);
    }

    pub fn set_frozen(&mut self, machine: usize, is_frozen: bool) {
        self.tell(machine, if is_frozen { "freezes" } else { "thaws" });
        self.process(machine).is_frozen = is_frozen;
        self.cancel_turn(machine);
        self.wake(machine, self.now);
    }

    /// For a machine that is down.
    pub fn wipe(&mut self, machine: usize) {
        self.tell(machine, "loses its disk");
        self.machines[machine].disk = Arc::default();
        self.referee.note_wipe(machine, self.now);
    }

    /// Gives a machine that is down another IP, perhaps one that a different machine had. DNS lags for a while.
    pub fn relocate(&mut self, machine: usize, dns_lag: Micros) {
        let reused = self.rng.bool().then(|| self.spare_ips.pop()).flatten();
        let new = reused.unwrap_or_else(|| self.new_ip());
        let old = std::mem::replace(&mut self.machines[machine].ip, new);
        self.tell(machine, format_args!("moves from {old} to {new}"));
        self.network.stations.remove(&old);
        self.spare_ips.push(old);
        self.machines[machine].stale_record = (self.rng.bool().then_some(old), self.now + dns_lag);
    }

    /// Resets about half of a process's connections.
    pub fn break_connections(&mut self, machine: usize) {
        self.tell(machine, "has connections reset");
        for socket in self.process(machine).all_sockets() {
            if self.rng.bool() {
                self.network.reset(self.now, socket);
            }
        }
    }

    /// Breaks all of a process's connections, and tells the other ends only when they next send.
    pub fn forget_connections(&mut self, machine: usize) {
        self.tell(machine, "loses its connections");
        for socket in self.process(machine).all_sockets() {
            self.network.break_quietly(socket);
            self.process(machine).ready.insert(socket);
        }
        self.wake(machine, self.now);
    }

    /// From now on nothing passes from the first of each pair to the second, and all else does.
    pub fn partition(&mut self, cuts: BTreeSet<(usize, usize)>) {
        self.network.cuts = cuts;
    }

    pub fn set_weather(&mut self, weather: Weather) {
        story::tell(format_args!("** {weather:?}"));
        self.network.weather = weather;
    }
}
