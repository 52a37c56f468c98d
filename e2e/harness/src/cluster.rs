//! Forming a cluster by hand, of our servers or a peer's, and a client that follows its redirections.

use std::{
    collections::{BTreeMap, btree_map::Entry},
    io,
    net::SocketAddr,
    process::Command,
};

use redoubt_base::slots::{SLOTS, slot_of};
use redoubt_resp::Frame;

use crate::{Client, Launch, Server, wait_until};

impl Launch {
    pub fn in_cluster(self) -> Self {
        let ip = self.address.ip().to_string();
        self.args(["--cluster-enabled", "yes", "--cluster-announce-ip", &ip])
    }
}

impl Client {
    /// A field of CLUSTER INFO.
    #[track_caller]
    pub fn cluster_info(&mut self, field: &str) -> String {
        let value = |line: &str| Some(line.strip_prefix(field)?.strip_prefix(':')?.to_owned());
        self.text("cluster info").lines().find_map(value).unwrap_or_default()
    }
}

/// The slots of one of `count` even shares, as ADDSLOTSRANGE takes them.
pub fn share(index: usize, count: usize) -> String {
    format!("{} {}", index * SLOTS / count, (index + 1) * SLOTS / count - 1)
}

/// Joins the servers, shares the slots among the first `masters`, and waits until all agree.
#[track_caller]
pub fn form(servers: &[Server], masters: usize) {
    for (index, server) in servers.iter().enumerate() {
        let mut client = server.client();
        client.run(&format!("cluster set-config-epoch {}", index + 1));
        if index < masters {
            client.run(&format!("cluster addslotsrange {}", share(index, masters)));
        }
    }
    let first = servers[0].launch.address;
    servers[1..]
        .iter()
        .for_each(|server| _ = server.client().run(&format!("cluster meet {} {}", first.ip(), first.port())));
    for mut client in servers.iter().map(Server::client) {
        wait_until("the node knows its cluster", || {
            let nodes = client.text("cluster nodes");
            nodes.lines().count() == servers.len()
                && !nodes.contains("handshake")
                && client.cluster_info("cluster_state") == "ok"
        });
    }
}

/// Runs the real `redis-cli --cluster`, which must succeed, and gives its output. `args` are between spaces.
#[track_caller]
pub fn cluster_tool(args: &str) -> String {
    let mut command = Command::new("redis-cli");
    let output =
        command.arg("--cluster").args(args.split(' ')).arg("--cluster-yes").output().expect("redis-cli is installed");
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(
        output.status.success(),
        "redis-cli --cluster {args} failed:\n{}",
        &text[text.floor_char_boundary(text.len().saturating_sub(3000))..]
    );
    text
}

/// It learns each slot's node from MOVED alone.
pub struct ClusterClient {
    seeds: Vec<SocketAddr>,
    owners: BTreeMap<u16, SocketAddr>,
    connections: BTreeMap<SocketAddr, Client>,
    /// The longest chain of redirections that one command has met, and how many have been ASK.
    pub most_hops: usize,
    pub asks: usize,
}

impl ClusterClient {
    pub fn new(seeds: Vec<SocketAddr>) -> Self {
        Self { seeds, owners: BTreeMap::new(), connections: BTreeMap::new(), most_hops: 0, asks: 0 }
    }

    /// After a broken connection it starts from another seed.
    pub fn call(&mut self, key: &str, args: &[impl AsRef<[u8]>]) -> io::Result<Frame> {
        const MAX_HOPS: usize = 16;
        let slot = slot_of(key.as_bytes());
        let (mut address, mut is_asking, mut hops) = (*self.owners.get(&slot).unwrap_or(&self.seeds[0]), false, 0);
        loop {
            let reply = self.call_at(address, is_asking, args).inspect_err(|_| {
                self.connections.remove(&address);
                self.owners.retain(|_, owner| *owner != address);
                self.seeds.rotate_left(1);
            })?;
            let Frame::Error(error) = &reply else { return Ok(reply) };
            let error = String::from_utf8_lossy(error);
            let [code @ ("MOVED" | "ASK"), _, to] = error.split(' ').collect::<Vec<_>>()[..] else { return Ok(reply) };
            if hops == MAX_HOPS {
                return Ok(reply);
            }
            (address, is_asking, hops) = (to.parse().expect("a redirection has an address"), code == "ASK", hops + 1);
            (self.most_hops, self.asks) = (self.most_hops.max(hops), self.asks + usize::from(is_asking));
            if !is_asking {
                self.owners.insert(slot, address);
            }
        }
    }

    fn call_at(&mut self, address: SocketAddr, is_asking: bool, args: &[impl AsRef<[u8]>]) -> io::Result<Frame> {
        let client = match self.connections.entry(address) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(place) => place.insert(Client::connect(address)?),
        };
        if is_asking {
            client.try_call(&["asking"])?;
        }
        client.try_call(args)
    }
}
