//! A managed cluster, with the test as its operator.

use nix::sys::signal::Signal;
use redoubt_harness::{Launch, Server, cluster::share, wait_until};

use super::{addresses, node};

pub struct Fleet {
    pub shards: Vec<Vec<Server>>,
    generation: u64,
    flags: String,
}

pub fn member(password: &str, flags: &str) -> Launch {
    let launch = node(flags);
    let config = format!(
        "failover-managed yes
         replica-announce-ip {}
         cluster-require-full-coverage no
         cluster-node-timeout 60000
         internal-users link
         user link on >{password} +psync +replconf +ping +member +cluster|bus +cluster|import
         masteruser link
         masterauth {password}",
        launch.address.ip()
    );
    launch.config(config)
}

/// A field of `MEMBER STATUS` or `CLUSTER STATUS`.
pub fn status(server: &Server, command: &str, field: &str) -> String {
    let reply = server.client().run(&format!("{command} status"));
    let pair = reply.items().chunks(2).find(|pair| pair[0].text() == Some(field.as_bytes())).unwrap();
    String::from_utf8_lossy(pair[1].text().unwrap()).into_owned()
}

pub fn kill(server: &mut Server) {
    server.signal(Signal::SIGKILL);
    server.wait();
}

impl Fleet {
    /// The slots are shared among the first `holders` shards.
    pub fn start(shards: usize, copies: usize, holders: usize, flags: &str) -> Self {
        let mut fleet = Self { shards: Vec::new(), generation: 0, flags: flags.into() };
        (0..shards).for_each(|_| fleet.add_shard(copies));
        fleet.send_roster("cluster");
        fleet.settle();
        (0..holders).for_each(|shard| {
            _ = fleet.master(shard).client().run(&format!("cluster addslotsrange {}", share(shard, holders)))
        });
        fleet.wait_for_agreement();
        fleet
    }

    pub fn add_shard(&mut self, copies: usize) {
        self.shards.push((0..copies).map(|_| member("internal", &self.flags).start()).collect());
    }

    pub fn all(&self) -> impl Iterator<Item = &Server> {
        self.shards.iter().flatten()
    }

    pub fn running(&self) -> impl Iterator<Item = &Server> {
        self.all().filter(|server| std::net::TcpStream::connect(server.launch.address).is_ok())
    }

    pub fn roster(&mut self, options: &str) -> String {
        self.generation += 1;
        let shard = |(index, members): (usize, &Vec<Server>)| {
            addresses(members)
                .iter()
                .fold(format!(" shard s{index} {}", members.len()), |text, name| format!("{text} {name}"))
        };
        format!(
            "cluster roster {} {options}{}",
            self.generation,
            self.shards.iter().enumerate().map(shard).collect::<String>()
        )
    }

    /// To one member only; the rest must hear of it from that one.
    pub fn send_roster(&mut self, options: &str) {
        let command = self.roster(options);
        self.running().next().unwrap().client().run(&command);
        for server in self.running() {
            wait_until("the roster has spread", || {
                status(server, "cluster", "generation") == self.generation.to_string()
            });
        }
    }

    /// Waits for one that can write.
    #[track_caller]
    pub fn master_index(&self, shard: usize) -> usize {
        let is_master = |server: &Server| {
            std::net::TcpStream::connect(server.launch.address).is_ok() && status(server, "member", "writable") == "1"
        };
        let mut found = None;
        wait_until("the shard has a master", || {
            found = self.shards[shard].iter().position(is_master);
            found.is_some()
        });
        found.unwrap()
    }

    #[track_caller]
    pub fn master(&self, shard: usize) -> &Server {
        &self.shards[shard][self.master_index(shard)]
    }

    pub fn masters(&self) -> Vec<&Server> {
        (0..self.shards.len()).map(|shard| self.master(shard)).collect()
    }

    /// Waits until every member has all that its master has, and knows every master.
    #[track_caller]
    pub fn settle(&self) {
        let masters = self.masters();
        for (members, master) in self.shards.iter().zip(&masters) {
            let offset = |server| status(server, "member", "offset").parse::<u64>().unwrap();
            let (goal, epoch) = (offset(master), status(master, "member", "epoch"));
            for server in members {
                wait_until("the member is in sync", || {
                    status(server, "member", "synced") == "1"
                        && status(server, "member", "epoch") == epoch
                        && offset(server) >= goal
                });
            }
        }
        for server in self.all() {
            wait_until("the member knows the masters", || {
                let nodes = server.client().text("cluster nodes");
                let masters = masters.iter().map(|master| format!(" {}@", master.launch.address));
                !nodes.contains("fail")
                    && masters
                        .into_iter()
                        .all(|at| nodes.lines().any(|line| line.contains(&at) && line.contains("master")))
            });
        }
    }

    /// Waits until no slot is moving or without an owner, no key is left behind, and all have the same map. Gives that.
    #[track_caller]
    pub fn wait_for_agreement(&self) -> String {
        let mut maps = Vec::new();
        wait_until("the members agree", || {
            let is_idle = |server| {
                ["unassigned", "migrating", "importing"].iter().all(|field| status(server, "cluster", field).is_empty())
            };
            let is_still =
                self.all().all(|server| is_idle(server) && status(server, "cluster", "leftover-keys") == "0");
            maps = self.all().map(|server| status(server, "cluster", "map")).collect();
            maps.dedup();
            is_still && maps.len() == 1
        });
        maps.remove(0)
    }

    /// Gives the error, if it fails.
    #[track_caller]
    pub fn migrate(&self, from: usize, ranges: &str, to: usize) -> String {
        let source = self.master(from);
        source.client().run(&format!("cluster migrateslots slotsrange {ranges} shard s{to}"));
        wait_until("the move ends", || status(source, "cluster", "migrating").is_empty());
        status(source, "cluster", "migration-error")
    }

    pub fn restart(&mut self, shard: usize, index: usize) {
        self.shards[shard][index] = self.shards[shard][index].launch.start();
    }

    /// It starts again with nothing on its disk.
    pub fn wipe(&mut self, shard: usize, index: usize) {
        let server = &mut self.shards[shard][index];
        kill(server);
        for file in ["nodes.conf", "member.state", "dump.rdb"] {
            let _ = std::fs::remove_file(server.launch.path(file));
        }
        self.restart(shard, index);
    }
}
