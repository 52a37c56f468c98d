//! The proxy beside Twemproxy, each in front of three of our servers. Those run on the load's core.

use redoubt_harness::{Client, Launch, Server, cluster::form, wait_until};

use crate::{
    MILLION, Scenario, cores,
    report::{Better, Measurement},
    set_keys,
    speed::{self, GET, SET},
};

pub const SCENARIOS: &[Scenario] = &[Scenario { name: "proxy", is_timed: true, run: compare }];

fn twemproxy(servers: &[Server]) -> Server {
    // The shell takes the flags that are meant for a Redis.
    let launch = Launch::new("/bin/sh").args(["-c", "exec /usr/sbin/nutcracker --conf-file pool.yml", "sh"]);
    let members: String = servers.iter().map(|server| format!("\n  - {}:1", server.launch.address)).collect();
    let pool =
        format!("pool:\n  listen: {}\n  redis: true\n  distribution: modula\n  servers:{members}\n", launch.address);
    let proxy = launch.under(&["taskset", "-c", &cores::chosen()[0].to_string()]).file("pool.yml", pool).spawn();
    wait_until("Twemproxy listens", || Client::connect(proxy.launch.address).is_ok());
    proxy
}

fn compare(launch: Launch) -> Vec<Measurement> {
    let behind = || Launch::new(launch.program()).args(["--save", ""]);
    let (nodes, plain) = ([(); 3].map(|()| behind().in_cluster().start()), [(); 3].map(|()| behind().start()));
    form(&nodes, 3);
    let ours = Launch::new(launch.program()).under(&["taskset", "-c", &cores::chosen()[0].to_string()]);
    let sites =
        [(ours.args(["--proxy", &nodes[0].launch.address.to_string()]).start(), nodes), (twemproxy(&plain), plain)];
    sites.iter().for_each(|(proxy, _)| proxy.client().load(set_keys("")));
    let run = |(command, pipeline, requests): (&str, usize, usize)| {
        let rate = |(proxy, servers): &(Server, [Server; 3])| {
            speed::rate(proxy, &servers.each_ref(), pipeline, requests, command)
        };
        let ([ours, theirs], what) = (sites.each_ref().map(rate), format!("{}, pipeline {pipeline}", &command[..3]));
        [
            speed::thousands(&format!("Our proxy: {what}"), ours),
            speed::thousands(&format!("Twemproxy: {what}"), theirs),
            Measurement {
                name: format!("Ours to Twemproxy: {what} (times)"),
                better: Better::Higher,
                value: ours / theirs,
            },
        ]
    };
    [(GET, 32, MILLION), (SET, 32, MILLION), (GET, 1, MILLION / 8)].into_iter().flat_map(run).collect()
}
