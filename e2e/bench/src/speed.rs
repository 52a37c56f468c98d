//! Commands for each second of the server's processor time, under redis-benchmark with 50 clients.

use std::process::Command;

use redoubt_harness::{Launch, Server};

use crate::{
    MILLION, Scenario, key,
    report::{Better, Measurement},
    set_keys,
};

pub const SCENARIOS: &[Scenario] = &[
    Scenario { name: "strings", is_timed: true, run: strings },
    Scenario { name: "collections", is_timed: true, run: collections },
    Scenario { name: "scripts", is_timed: true, run: scripts },
];

pub const SET: &str = "SET key:__rand_int__ 0123456789abcdef0123456789abcdef";
pub const GET: &str = "GET key:__rand_int__";

/// Each with its pipeline and its number of requests.
pub const STRING_RUNS: [(&str, usize, usize); 4] =
    [(GET, 32, 3 * MILLION), (SET, 32, 3 * MILLION), (GET, 1, MILLION / 4), (SET, 1, MILLION / 4)];

const RATE_LIMITER: &str = "\
    local count = redis.call('INCR', KEYS[1]) \
    if count == 1 then redis.call('PEXPIRE', KEYS[1], ARGV[1]) end \
    return count <= tonumber(ARGV[2]) and 1 or 0";

/// `__rand_int__` in `command` stands for twelve digits, below a million.
pub fn measure(server: &Server, command: &str, pipeline: usize, requests: usize) -> Measurement {
    let (verb, value) =
        (command.split(' ').next().unwrap_or_default(), rate(server, &[server], pipeline, requests, command));
    thousands(&format!("{verb}, pipeline {pipeline}"), value)
}

pub fn thousands(what: &str, value: f64) -> Measurement {
    Measurement { name: format!("{what} (thousands per CPU second)"), better: Better::Higher, value: value / 1000.0 }
}

/// Requests for each second of `door`'s time. They must all succeed on `servers`. `command` may start with flags of
/// redis-benchmark, which win over the usual ones.
pub fn rate(door: &Server, servers: &[&Server], pipeline: usize, requests: usize, command: &str) -> f64 {
    let total = |field| servers.iter().map(|server| server.client().info_number(field)).sum::<u64>();
    let counters = || (total("total_commands_processed"), total("total_error_replies"));
    let (address, before, cpu_before) = (door.launch.address, counters(), door.cpu_time());
    let usual = format!("-h {} -p {} -q -c 50 -r {MILLION} -P {pipeline} -n {requests}", address.ip(), address.port());
    let mut benchmark = Command::new("redis-benchmark");
    let output =
        benchmark.args(usual.split(' ').chain(command.split(' '))).output().expect("redis-benchmark is installed");
    let (cpu, after) = (door.cpu_time() - cpu_before, counters());
    assert!(output.status.success(), "redis-benchmark failed: {}", String::from_utf8_lossy(&output.stderr));
    assert!(after.0 - before.0 >= requests as u64 && after.1 == before.1, "not every {command:.40} succeeded");
    requests as f64 / cpu.as_secs_f64()
}

fn strings(launch: Launch) -> Vec<Measurement> {
    let server = launch.start();
    server.client().load(set_keys(""));
    STRING_RUNS.into_iter().map(|(command, pipeline, requests)| measure(&server, command, pipeline, requests)).collect()
}

/// Each collection has a million members before it is measured.
fn collections(launch: Launch) -> Vec<Measurement> {
    let commands = [
        "HSET hash key:__rand_int__ 0123456789abcdef",
        "LPUSH list key:__rand_int__",
        "SADD set key:__rand_int__",
        "ZADD zset __rand_int__ key:__rand_int__",
    ];
    let run = |command: &str| {
        let (server, mut rng) = (launch.start(), fastrand::Rng::with_seed(1));
        let filled = |number| {
            command.replace("key:__rand_int__", &key(number)).replace("__rand_int__", &rng.usize(..MILLION).to_string())
        };
        server.client().load((0..MILLION).map(filled));
        measure(&server, command, 32, MILLION)
    };
    commands.into_iter().map(run).collect()
}

fn scripts(launch: Launch) -> Vec<Measurement> {
    let server = launch.start();
    let digest = server.client().text(&format!("SCRIPT LOAD \"{RATE_LIMITER}\""));
    vec![measure(&server, &format!("EVALSHA {digest} 1 key:__rand_int__ 600000 100"), 32, MILLION)]
}
