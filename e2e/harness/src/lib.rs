//! Starts real servers, ours or a peer, and talks to them. Anything unexpected panics with the cause.

mod client;
pub mod cluster;
mod container;
mod server;

use std::{
    path::PathBuf,
    time::{Duration, Instant},
};

pub use client::Client;
pub use container::Container;
pub use server::{Launch, Server, StoppedThread};

/// How long anything may take before it counts as stuck.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Asks until the answer is yes.
#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}

/// A program that `e2e/bin/install-peers` installs, such as `redis7-server`.
pub fn peer(name: &str) -> PathBuf {
    let usual = || std::env::home_dir().unwrap_or_default().join(".cache/redoubt-peers/bin");
    let path = std::env::var_os("PEERS_BIN").map_or_else(usual, PathBuf::from).join(name);
    assert!(path.exists(), "{} is missing; `make test-quick` installs it", path.display());
    path
}
