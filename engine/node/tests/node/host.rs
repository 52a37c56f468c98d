use std::{
    collections::{BTreeMap, VecDeque},
    io::{self, Read},
    path::Path,
    sync::Arc,
    time::Duration,
};

use redoubt_node::{
    Disk, Host, Job, Lane, Lookup, Node, Peer, Process, Slot,
    config::{Config, Startup},
};
use redoubt_resp::Frame;
use redoubt_sim::FakeDisk;

/// Its clock moves and its workers work only when told to.
#[derive(Default)]
pub struct FakeHost {
    nanos: u64,
    pub wall_offset: i64,
    pub heap_bytes: usize,
    pub disk: Arc<FakeDisk>,
    jobs: BTreeMap<Lane, VecDeque<Job>>,
}

impl FakeHost {
    /// Says whether there was one.
    pub fn run_job(&mut self, lane: Lane) -> bool {
        self.jobs.entry(lane).or_default().pop_front().map(|job| job()).is_some()
    }
}

impl Host for FakeHost {
    fn wall_clock(&self) -> i64 {
        self.wall_offset + self.nanos as i64 / 1000
    }

    fn nanos(&self) -> u64 {
        self.nanos
    }

    fn sleep(&mut self, duration: Duration) {
        self.nanos += duration.as_nanos() as u64;
    }

    fn random(&mut self, bytes: &mut [u8]) {
        bytes.fill(7);
    }

    fn allocated_bytes(&self) -> usize {
        self.heap_bytes
    }

    fn submit(&mut self, lane: Lane, job: Job) {
        self.jobs.entry(lane).or_default().push_back(job);
    }

    fn wait_for(&mut self, lane: Lane) {
        while self.run_job(lane) {}
    }

    fn resolve(&mut self, _: &str, answer: Lookup) {
        answer(Err(io::ErrorKind::NotFound.into()));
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

pub struct Bench {
    pub node: Node,
    pub host: FakeHost,
}

impl Bench {
    pub fn new(config: &str) -> Self {
        Self::on(FakeDisk::default(), config)
    }

    pub fn on(disk: FakeDisk, config: &str) -> Self {
        let (mut startup, mut host) = (Startup::default(), FakeHost { disk: disk.into(), ..FakeHost::default() });
        startup.read("test", config.as_bytes(), &mut |_| Ok(Vec::new())).unwrap();
        let mut node = Node::new(startup, &mut host).unwrap();
        node.load(&mut host).unwrap();
        Self { node, host }
    }

    pub fn connect(&mut self) -> Slot {
        self.node.connect(Peer { is_local: true, ..Peer::default() }).unwrap()
    }

    #[track_caller]
    pub fn check(&mut self, client: Slot, requests: &str, expected: &str) {
        assert_eq!(self.exchange(client, requests), expected, "{requests}");
    }

    /// Sends inline requests, and gives all that the client has to read.
    pub fn exchange(&mut self, client: Slot, requests: &str) -> String {
        let input = format!("{requests}\r\n");
        if !requests.is_empty() {
            self.node.sessions.input_space(client).unwrap()[..input.len()].copy_from_slice(input.as_bytes());
            self.node.sessions.received(client, input.len());
        }
        self.node.run(&mut self.host);
        let mut output = self.node.sessions.output(client);
        let count = output.len();
        let replies: Vec<_> =
            std::iter::from_fn(|| Frame::parse(&mut output).ok()).map(|frame| frame.to_string()).collect();
        self.node.sessions.sent(client, count);
        replies.join(" ")
    }

    /// Lets milliseconds go by, and gives the clients that were closed meanwhile.
    pub fn pass(&mut self, millis: u64) -> Vec<Slot> {
        for _ in 0..millis {
            self.host.sleep(Duration::from_millis(1));
            Lane::ALL.into_iter().for_each(|lane| self.host.wait_for(lane));
            self.node.run(&mut self.host);
        }
        std::iter::from_fn(|| self.node.sessions.poll_closed()).collect()
    }
}
