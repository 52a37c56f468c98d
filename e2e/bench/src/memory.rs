//! The growth of the resident set for each thing stored.

use std::time::Duration;

use redoubt_harness::{Launch, Server};

use crate::{
    MILLION, Scenario, key,
    report::{Better, Measurement},
    set_keys,
};

pub const SCENARIOS: &[Scenario] = &[Scenario { name: "memory", is_timed: false, run }];

/// Time for a server to finish resizing its tables.
const SETTLING: Duration = Duration::from_secs(1);

fn measure(launch: &Launch, what: &str, commands: impl Iterator<Item = String>) -> Measurement {
    measure_on(&launch.start(), what, commands)
}

pub fn measure_on(server: &Server, what: &str, commands: impl Iterator<Item = String>) -> Measurement {
    let before = server.resident_bytes();
    server.client().load(commands);
    std::thread::sleep(SETTLING);
    Measurement {
        name: format!("{what} (bytes)"),
        better: Better::Lower,
        value: (server.resident_bytes() - before) as f64 / MILLION as f64,
    }
}

fn run(launch: Launch) -> Vec<Measurement> {
    let mut rng = fastrand::Rng::with_seed(1);
    let hash = |number| {
        (0..10).fold(format!("HSET {}", key(number)), |command, field| format!("{command} field{field} v{number:011}"))
    };
    let member = |number| format!("ZADD zset {} {}", rng.f64(), key(number));
    vec![
        measure(&launch, "Key of 16 bytes with a value of 32", set_keys("")),
        measure(&launch, "The same with a TTL", set_keys(" EX 86400")),
        measure(&launch, "Hash of ten 6-byte fields with 12-byte values", (0..MILLION).map(hash)),
        measure(&launch, "Member of 16 bytes in a large sorted set", (0..MILLION).map(member)),
    ]
}
