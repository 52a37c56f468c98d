//! What one process has of its machine.

use std::{
    collections::{BTreeMap, VecDeque},
    io::{self, Read},
    path::Path,
    sync::Arc,
    time::Duration,
};

use redoubt_base::Micros;
use redoubt_node::{Disk, Host, Job, Lane, Lookup, Node, Process, config::Config};

use crate::FakeDisk;

pub struct SimHost {
    /// The world's time, and what it was when the process started.
    pub now: Micros,
    started: Micros,
    wall_offset: Micros,
    rng: fastrand::Rng,
    disk: Arc<FakeDisk>,
    jobs: BTreeMap<Lane, VecDeque<Job>>,
    /// What the world has yet to schedule: a lane for each new job, and the new lookups.
    pub new_jobs: Vec<Lane>,
    pub new_lookups: Vec<(String, Lookup)>,
}

impl SimHost {
    pub fn new(now: Micros, wall_offset: Micros, rng: fastrand::Rng, disk: Arc<FakeDisk>) -> Self {
        let (jobs, new_jobs, new_lookups) = Default::default();
        Self { now, started: now, wall_offset, rng, disk, jobs, new_jobs, new_lookups }
    }

    /// Says whether there was one.
    pub fn run_job(&mut self, lane: Lane) -> bool {
        self.jobs.entry(lane).or_default().pop_front().map(|job| job()).is_some()
    }
}

impl Host for SimHost {
    fn wall_clock(&self) -> Micros {
        self.wall_offset + self.now
    }

    fn nanos(&self) -> u64 {
        (self.now - self.started) as u64 * 1000
    }

    fn sleep(&mut self, _: Duration) {
        unreachable!("only DEBUG SLEEP and the settings that slow a test down sleep");
    }

    fn random(&mut self, bytes: &mut [u8]) {
        self.rng.fill(bytes);
    }

    fn allocated_bytes(&self) -> usize {
        0
    }

    fn submit(&mut self, lane: Lane, job: Job) {
        self.jobs.entry(lane).or_default().push_back(job);
        self.new_jobs.push(lane);
    }

    fn wait_for(&mut self, lane: Lane) {
        while self.run_job(lane) {}
    }

    fn resolve(&mut self, name: &str, answer: Lookup) {
        self.new_lookups.push((name.into(), answer));
    }

    fn disk(&self) -> Arc<dyn Disk> {
        self.disk.clone()
    }

    fn process_id(&self) -> u32 {
        1
    }

    fn process(&self) -> Process {
        Process::default()
    }

    fn exchange(&mut self, _: &mut Node) {}

    fn reconfigure(&mut self, _: &Config, _: &mut Config) -> Result<(), (&'static str, String)> {
        Ok(())
    }

    fn read_file(&mut self, path: &Path) -> io::Result<Vec<u8>> {
        let mut contents = Vec::new();
        self.disk.open(path)?.0.read_to_end(&mut contents).map(|_| contents)
    }

    fn replace_file(&mut self, path: &Path, contents: &[u8]) -> io::Result<()> {
        self.disk.replace(path, contents)
    }
}
