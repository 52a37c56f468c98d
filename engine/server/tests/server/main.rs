//! The server as its users meet it: a real process, over real sockets.

mod access;
mod bootstrap;
mod certificates;
mod cluster;
mod config;
mod crashes;
mod differential;
mod disk_faults;
mod formats;
mod lifecycle;
mod manual;
mod memory;
mod messaging;
mod metrics;
mod persistence;
mod portability;
mod prompt;
mod protocol;
mod proxy;
mod replication;
mod scripts;
mod sentinel;
mod settings;
mod superusers;
mod tls;
mod tools;

use std::ops::Range;

use redoubt_harness::{Launch, Server};

const PROGRAM: &str = env!("CARGO_BIN_EXE_redoubt-server");

fn launch() -> Launch {
    Launch::new(PROGRAM)
}

/// `flags` are between spaces.
#[track_caller]
fn start(flags: &str) -> Server {
    launch().args(flags.split_whitespace()).start()
}

/// The range in an environment variable, or else the usual one.
fn seeds_from(variable: &str, usual: Range<u64>) -> Range<u64> {
    let Ok(given) = std::env::var(variable) else { return usual };
    let bounds = given.split_once("..").and_then(|(start, end)| Some(start.parse().ok()?..end.parse().ok()?));
    bounds.expect("the seeds are a range such as 100..200")
}
