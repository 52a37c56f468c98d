//! How well eviction keeps the keys that are asked for, as a cache under a Zipf load.
//!
//! Each server gets the memory that it needs for the same number of keys, so this compares the choice of victim and
//! not the bytes that a key takes.

use redoubt_harness::Launch;
use redoubt_resp::Frame;

use crate::{
    MILLION, Scenario, key,
    report::{Better, Measurement},
};

pub const SCENARIOS: &[Scenario] = &[Scenario {
    name: "eviction",
    is_timed: false,
    run: |launch| vec![measure(&launch, "lru"), measure(&launch, "lfu")],
}];

const CACHED_KEYS: usize = 100_000;
const EXPONENT: f64 = 0.99;
const BATCH: usize = 100;
/// The first half only warms the cache.
const REQUESTS: usize = 3 * MILLION;

fn measure(launch: &Launch, policy: &str) -> Measurement {
    let server = launch.start();
    let (mut client, set) = (server.client(), |number| format!("SET {} {number:0100}", key(number)));
    client.run(&format!("CONFIG SET maxmemory-policy allkeys-{policy}"));
    client.load((MILLION..MILLION + CACHED_KEYS).map(set));
    let limit = client.info("used_memory");
    client.run(&format!("CONFIG SET maxmemory {limit}"));

    let weights = (1..=MILLION).map(|rank| (rank as f64).powf(-EXPONENT));
    let cumulative: Vec<f64> =
        weights.scan(0.0, |sum, weight| Some(std::mem::replace(sum, *sum + weight) + weight)).collect();
    let (mut rng, mut misses) = (fastrand::Rng::with_seed(1), 0);
    for done in (0..REQUESTS).step_by(BATCH) {
        let draws = (0..BATCH).map(|_| rng.f64() * cumulative[MILLION - 1]);
        let numbers: Vec<_> = draws.map(|draw| cumulative.partition_point(|sum| *sum < draw)).collect();
        let replies = client.pipeline(numbers.iter().map(|number| vec!["GET".into(), key(*number)]));
        let missed: Vec<_> = numbers.into_iter().zip(replies).filter(|(_, reply)| *reply == Frame::Null).collect();
        misses += if done >= REQUESTS / 2 { missed.len() } else { 0 };
        client.load(missed.into_iter().map(|(number, _)| set(number)));
    }
    let value = 100.0 * (1.0 - misses as f64 / (REQUESTS / 2) as f64);
    Measurement { name: format!("Hit rate with {} (%)", policy.to_uppercase()), better: Better::Higher, value }
}
