//! Speed under loads of other shapes than many small strings.

use std::process::Command;

use redoubt_harness::{Launch, Server};

use crate::{
    MILLION, Scenario, key,
    report::Measurement,
    set_keys,
    speed::{GET, SET, rate, thousands},
};

pub const SCENARIOS: &[Scenario] = &[
    Scenario { name: "guarded", is_timed: true, run: guarded },
    Scenario { name: "values", is_timed: true, run: values },
    Scenario { name: "clients", is_timed: true, run: clients },
    Scenario { name: "ranges", is_timed: true, run: ranges },
    Scenario { name: "at-limit", is_timed: true, run: full },
];

fn measure(server: &Server, what: &str, pipeline: usize, requests: usize, command: &str) -> Measurement {
    thousands(&format!("{what}, pipeline {pipeline}"), rate(server, &[server], pipeline, requests, command))
}

/// As an application has it under the operator: a user with rules to check, and a memory limit.
fn guarded(launch: Launch) -> Vec<Measurement> {
    let server = launch.args("--maxmemory 1gb --user app on >pw ~other:* ~key:* +@all -flushall".split(' ')).start();
    server.client().load(set_keys(""));
    let run = |command: &str| {
        let what = format!("{} under ACL rules and maxmemory", &command[..3]);
        measure(&server, &what, 32, 3 * MILLION, &format!("--user app -a pw {command}"))
    };
    [GET, SET].map(run).into()
}

/// Each size fills 100 MB.
fn values(launch: Launch) -> Vec<Measurement> {
    let run = |(kilobytes, pipeline, requests): (usize, usize, usize)| {
        let (server, keys, value) = (launch.start(), 100_000 / kilobytes, "x".repeat(kilobytes * 1000));
        server.client().load((0..keys).map(|number| format!("SET {} {value}", key(number))));
        [("GET", GET.into()), ("SET", format!("SET key:__rand_int__ {value}"))].map(|(verb, command): (_, String)| {
            measure(&server, &format!("{verb} of {kilobytes} KB"), pipeline, requests, &format!("-r {keys} {command}"))
        })
    };
    [(1, 32, MILLION / 2), (100, 1, 20_000)].into_iter().flat_map(run).collect()
}

fn clients(launch: Launch) -> Vec<Measurement> {
    let certificate = "req -x509 -newkey ed25519 -nodes -subj /CN=bench -keyout own.key -out own.crt";
    let made = Command::new("openssl").args(certificate.split(' ')).current_dir(launch.path("")).output();
    assert!(made.expect("openssl is installed").status.success());
    let port = Launch::unused_address().port();
    let tls = format!("--tls-port {port} --tls-cert-file own.crt --tls-key-file own.key --tls-auth-clients no");
    let server = launch.args(tls.split(' ')).start();
    server.client().load(set_keys(""));
    let over_tls = format!("--tls --insecure -p {port} {GET}");
    vec![
        measure(&server, "GET from 1,000 clients", 1, MILLION / 5, &format!("-c 1000 {GET}")),
        measure(&server, "GET over TLS", 32, MILLION, &over_tls),
        measure(&server, "GET over TLS", 1, MILLION / 10, &over_tls),
    ]
}

/// The first 100 of 1,000 members, in one of 1,000 collections.
fn ranges(launch: Launch) -> Vec<Measurement> {
    let run = |(verb, add): (&str, fn(usize) -> String)| {
        let server = launch.start();
        server.client().load((0..MILLION).map(add));
        measure(&server, &format!("{verb} of 100"), 8, MILLION / 10, &format!("-r 1000 {verb} key:__rand_int__ 0 99"))
    };
    vec![
        run(("LRANGE", |number| format!("RPUSH {} {}", key(number % 1000), key(number)))),
        run(("ZRANGE", |number| format!("ZADD {} {} {}", key(number % 1000), number * 7919 % 1009, key(number)))),
    ]
}

/// Nearly every write is of a new key, and evicts another.
fn full(launch: Launch) -> Vec<Measurement> {
    let server = launch.args(["--maxmemory", "50mb", "--maxmemory-policy", "allkeys-lru"]).start();
    let mut client = server.client();
    client.load(set_keys(""));
    assert!(client.info_number("evicted_keys") > 0);
    vec![measure(&server, "SET at maxmemory", 32, MILLION, &format!("-r {} {SET}", 1000 * MILLION))]
}
