use std::{io, path::Path, time::Duration};

use redoubt_keyspace::Garbage;
use redoubt_node::{
    Host, Node, Peer, Process, Slot,
    config::{Config, Startup},
};
use redoubt_resp::Frame;

/// Its clock moves only when told to, and it has no files.
#[derive(Default)]
pub struct FakeHost {
    nanos: u64,
    pub wall_offset: i64,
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
        0
    }

    fn purge_memory(&mut self) {}

    fn free(&mut self, _: Garbage) {}

    fn pending_frees(&self) -> usize {
        0
    }

    fn process(&self) -> Process {
        Process::default()
    }

    fn exchange(&mut self, _: &mut Node) {}

    fn reconfigure(&mut self, _: &Config, _: &mut Config) -> Result<(), (&'static str, String)> {
        Ok(())
    }

    fn read_file(&mut self, _: &Path) -> io::Result<Vec<u8>> {
        Err(io::ErrorKind::NotFound.into())
    }

    fn replace_file(&mut self, _: &Path, _: &[u8]) -> io::Result<()> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }
}

pub struct Bench {
    pub node: Node,
    pub host: FakeHost,
}

impl Bench {
    pub fn new(config: &str) -> Self {
        let (mut startup, mut host) = (Startup::default(), FakeHost::default());
        startup.read("test", config.as_bytes(), &mut |_| Ok(Vec::new())).unwrap();
        Self { node: Node::new(startup, &mut host).unwrap(), host }
    }

    pub fn connect(&mut self) -> Slot {
        self.node.connect(Peer { is_local: true, ..Peer::default() }).unwrap()
    }

    /// Sends inline requests, and compares all that the client has to read.
    #[track_caller]
    pub fn check(&mut self, client: Slot, requests: &str, expected: &str) {
        let input = format!("{requests}\r\n");
        self.node.sessions.input_space(client).unwrap()[..input.len()].copy_from_slice(input.as_bytes());
        self.node.sessions.received(client, input.len());
        self.node.run(&mut self.host);
        let mut output = self.node.sessions.output(client);
        let count = output.len();
        let replies: Vec<_> =
            std::iter::from_fn(|| Frame::parse(&mut output).ok()).map(|frame| frame.to_string()).collect();
        self.node.sessions.sent(client, count);
        assert_eq!(replies.join(" "), expected, "{requests}");
    }

    /// Lets milliseconds go by, and gives the clients that were closed meanwhile.
    pub fn pass(&mut self, millis: u64) -> Vec<Slot> {
        for _ in 0..millis {
            self.host.sleep(Duration::from_millis(1));
            self.node.run(&mut self.host);
        }
        std::iter::from_fn(|| self.node.sessions.poll_closed()).collect()
    }
}
