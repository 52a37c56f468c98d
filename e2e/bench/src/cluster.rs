//! What cluster mode costs, and how long a scale-out takes.

use std::time::Instant;

use redoubt_harness::{
    Launch, Server,
    cluster::{cluster_tool, form, share},
    wait_until,
};

use crate::{
    MILLION, Scenario, memory,
    report::{Better, Measurement},
    set_keys, speed,
};

pub const SCENARIOS: &[Scenario] = &[
    Scenario { name: "cluster-mode", is_timed: true, run: overhead },
    Scenario { name: "scale-out", is_timed: true, run: scale_out },
];

/// The same loads on a server that is in no cluster, and on one that has all the slots, by turns.
fn overhead(launch: Launch) -> Vec<Measurement> {
    let servers = [launch.start(), launch.sibling().in_cluster().start()];
    form(&servers[1..], 1);
    let compare = |what: &str, [plain, clustered]: [Measurement; 2]| Measurement {
        name: format!("In cluster mode: {what} (% of standalone)"),
        better: plain.better,
        value: 100.0 * clustered.value / plain.value,
    };
    let sizes = servers.each_ref().map(|server| memory::measure_on(server, "", set_keys("")));
    let speed = |(command, pipeline, requests): (&str, usize, usize)| {
        let speeds = servers.each_ref().map(|server| speed::measure(server, command, pipeline, requests));
        compare(&format!("speed of {}, pipeline {pipeline}", &command[..3]), speeds)
    };
    speed::STRING_RUNS
        .into_iter()
        .map(speed)
        .chain([compare("memory for a key of 16 bytes with a value of 32", sizes)])
        .collect()
}

/// It counts the keys that a source has yet to delete.
fn stored_keys(server: &Server) -> usize {
    let line = server.client().info("db0");
    line.strip_prefix("keys=").and_then(|rest| rest.split(',').next()?.parse().ok()).unwrap_or(0)
}

/// Ours moves the slots with CLUSTER MIGRATESLOTS, and a peer with `redis-cli --cluster rebalance`. All four servers
/// share one core. It is over when the new shard has a quarter of the slots and no key is in two places.
fn scale_out(launch: Launch) -> Vec<Measurement> {
    let servers: Vec<_> = (0..4).map(|_| launch.sibling().in_cluster().start()).collect();
    form(&servers, 3);
    for server in &servers[..3] {
        // Each refuses the keys of the others.
        server.client().pipeline(set_keys("").map(|line| line.split(' ').map(String::from).collect()));
    }
    assert_eq!(servers.iter().map(stored_keys).sum::<usize>(), MILLION);
    let (mut newcomer, started) = (servers[3].client(), Instant::now());
    let id = newcomer.text("cluster myid");
    if newcomer.info("redoubt_version").is_empty() {
        cluster_tool(&format!("rebalance {} --cluster-use-empty-masters", servers[0].launch.address));
    } else {
        for (index, server) in servers[..3].iter().enumerate() {
            server.client().run(&format!("cluster migrateslots slotsrange {} node {id}", share(4 * index, 12)));
        }
    }
    wait_until("the slots have moved", || {
        let nodes = newcomer.text("cluster nodes");
        let own = nodes.lines().find(|line| line.contains("myself")).unwrap_or_default().split(' ').skip(8);
        let width = |range: &str| {
            range
                .split_once('-')
                .map_or(Some(1), |(first, last)| Some(last.parse::<usize>().ok()? + 1 - first.parse::<usize>().ok()?))
        };
        own.filter_map(width).sum::<usize>() >= 4095 && servers.iter().map(stored_keys).sum::<usize>() == MILLION
    });
    let seconds = started.elapsed().as_secs_f64();
    assert!(stored_keys(&servers[3]).abs_diff(MILLION / 4) < MILLION / 100);
    vec![Measurement {
        name: "From 3 shards to 4, with a million keys (seconds)".into(),
        better: Better::Lower,
        value: seconds,
    }]
}
