//! The proxy, in front of each kind of server.

mod access;
mod changes;
mod commands;
mod limits;

use redoubt_harness::{Launch, Server, cluster::form};

use crate::{launch, start};

/// `flags` are between spaces.
fn launch_proxy(seed: &Server, flags: &str) -> Launch {
    launch().args(["--proxy", &seed.launch.address.to_string()]).args(flags.split_whitespace())
}

/// Servers, with a proxy that has been told of the first.
struct Site {
    proxy: Server,
    servers: Vec<Server>,
}

impl Site {
    fn standalone(flags: &str, proxy_flags: &str) -> Self {
        Self::of(vec![start(flags)], proxy_flags)
    }

    fn cluster(masters: usize, spares: usize) -> Self {
        let servers: Vec<_> = (0..masters + spares).map(|_| launch().in_cluster().start()).collect();
        form(&servers, masters);
        Self::of(servers, "")
    }

    fn of(servers: Vec<Server>, proxy_flags: &str) -> Self {
        Self { proxy: launch_proxy(&servers[0], proxy_flags).start(), servers }
    }

    fn each_kind() -> [Self; 2] {
        [Self::standalone("", ""), Self::cluster(3, 0)]
    }

    fn total(&self, field: &str) -> u64 {
        self.servers.iter().map(|server| server.client().info_number(field)).sum()
    }
}
