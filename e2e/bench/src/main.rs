//! Runs the same workloads on our server and on its peers, in turn, and prints how they compare.
//!
//! Each scenario gets a fresh server, alone on one core, while the load comes from another.

mod cluster;
mod cores;
mod growth;
mod hit_rate;
mod memory;
mod persistence;
mod proxy;
mod replication;
mod report;
mod shapes;
mod speed;
mod stalls;

use std::path::{Path, PathBuf};

use clap::Parser;
use redoubt_harness::Launch;

use crate::report::{Measurement, Report};

/// The keys of a keyspace under test, and the members of a collection.
const MILLION: usize = 1_000_000;

#[derive(Parser)]
#[command(about = "Compares redoubt-server with other servers")]
struct Options {
    /// The redoubt-server to measure.
    #[arg(long)]
    server: PathBuf,
    /// How many times each timed scenario runs on each server.
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// Run only the scenarios whose names contain one of these words.
    #[arg(long, value_delimiter = ',')]
    only: Vec<String>,
    /// The servers to compare with, which take redis-server's flags.
    peers: Vec<PathBuf>,
}

struct Scenario {
    name: &'static str,
    /// Whether its results vary from run to run, so that it takes several.
    is_timed: bool,
    run: fn(Launch) -> Vec<Measurement>,
}

fn main() -> Result<(), String> {
    let options = Options::parse();
    let servers: Vec<&Path> = [&options.server].into_iter().chain(&options.peers).map(PathBuf::as_path).collect();
    if let Some(missing) = servers.iter().find(|server| !server.is_file()) {
        return Err(format!("there is no server at {}", missing.display()));
    }
    let mut scenarios: Vec<_> = [
        speed::SCENARIOS,
        shapes::SCENARIOS,
        memory::SCENARIOS,
        growth::SCENARIOS,
        hit_rate::SCENARIOS,
        persistence::SCENARIOS,
        cluster::SCENARIOS,
        replication::SCENARIOS,
        proxy::SCENARIOS,
    ]
    .into_iter()
    .flatten()
    .collect();
    let names: Vec<_> = scenarios.iter().map(|scenario| scenario.name).collect();
    scenarios
        .retain(|scenario| options.only.is_empty() || options.only.iter().any(|word| scenario.name.contains(word)));
    if scenarios.is_empty() {
        return Err(format!("--only matches none of the scenarios: {}", names.join(", ")));
    }

    let server_core = cores::divide()?.to_string();
    let launch = |server: &Path| Launch::new(server).under(&["taskset", "-c", &server_core]).args(["--save", ""]);
    let mut report = Report::new(servers.iter().map(|server| name_of(&launch(server))).collect());
    for scenario in scenarios {
        for round in 1..=if scenario.is_timed { options.rounds } else { 1 } {
            eprintln!("{}, round {round}", scenario.name);
            // These bring what they compare with.
            let count = if matches!(scenario.name, "cluster-mode" | "proxy") { 1 } else { servers.len() };
            for (index, server) in servers.iter().enumerate().take(count) {
                (scenario.run)(launch(server)).into_iter().for_each(|measurement| report.add(index, measurement));
            }
        }
    }
    print!("{report}");
    Ok(())
}

fn name_of(launch: &Launch) -> String {
    let server = launch.start();
    let versions = ["Redoubt", "Valkey", "Redis"]
        .map(|name| (name, server.client().info(&format!("{}_version", name.to_lowercase()))));
    versions
        .into_iter()
        .find(|(_, version)| !version.is_empty())
        .map_or("unknown".into(), |(name, version)| format!("{name} {version}"))
}

/// A 16-byte key, as redis-benchmark makes from `key:__rand_int__`.
fn key(number: usize) -> String {
    format!("key:{number:012}")
}

/// Commands that set a million such keys to 32-byte values.
fn set_keys(options: &str) -> impl Iterator<Item = String> {
    (0..MILLION).map(move |number| format!("SET {} {number:032}{options}", key(number)))
}
