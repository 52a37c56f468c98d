//! What the tests are written in: a throwaway namespace, an instance in it, and waiting with a deadline.

pub mod admission;
mod audit;
mod backup;
pub mod http;
mod instance;
mod load;
mod member;
mod namespace;
pub mod operator;
mod shards;

use std::collections::HashSet;
use std::fmt::Debug;
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

pub use backup::{Bucket, on_control_host};
pub use instance::Instance;
pub use load::Load;
pub use member::Member;
pub use namespace::Namespace;
pub use shards::ClusterLoad;

pub const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");

/// Several times what the slowest step takes on two busy cores; only a failing test reaches it.
const DEADLINE: Duration = Duration::from_secs(180);
const MOST_STEPS: usize = 100;
const POLL: Duration = Duration::from_millis(250);

/// Polls until `attempt` succeeds. At the deadline it panics with the last failure.
#[track_caller]
pub fn eventually<T, E: Debug>(what: &str, mut attempt: impl FnMut() -> Result<T, E>) -> T {
    let start = Instant::now();
    loop {
        match attempt() {
            Ok(value) => return value,
            Err(last) => assert!(start.elapsed() < DEADLINE, "gave up waiting for {what}; last seen: {last:?}"),
        }
        sleep(POLL);
    }
}

/// Waits for a change of many steps, such as a rolling update, with a deadline for each.
/// A failure names the step. One seen before is no progress, so going in circles ends too.
#[track_caller]
pub fn step_by_step<T>(what: &str, mut attempt: impl FnMut() -> Result<T, String>) -> T {
    let mut seen = HashSet::new();
    loop {
        let outcome = eventually(what, || match attempt() {
            Err(step) if seen.len() < MOST_STEPS && seen.insert(step.clone()) => Ok(None),
            other => other.map(Some),
        });
        if let Some(value) = outcome {
            return value;
        }
    }
}

/// The items of a JSON list, which may be absent.
pub fn items(list: &serde_json::Value) -> impl Iterator<Item = &serde_json::Value> {
    list.as_array().into_iter().flatten()
}

/// Makes a module of two tests from a function that takes a mode.
macro_rules! in_both_modes {
    ($check:ident) => {
        mod $check {
            #[test]
            fn replication() {
                super::$check("Replication");
            }

            #[test]
            fn sentinel() {
                super::$check("Sentinel");
            }
        }
    };
}
pub(crate) use in_both_modes;

/// Runs a command when it is dropped, to undo what a test did to the cluster even if it fails.
pub struct Undo(pub String);

impl Drop for Undo {
    fn drop(&mut self) {
        if let Err(error) = run(&self.0) {
            eprintln!("cannot undo: {error}");
        }
    }
}

/// Runs a program in the project's root, and returns its output, or its complaint. No argument may hold a space.
pub fn run(line: &str) -> Result<String, String> {
    let words: Vec<_> = line.split_whitespace().collect();
    let output = Command::new(words[0]).args(&words[1..]).current_dir(ROOT).output();
    let output = output.map_err(|error| format!("{line}: {error}"))?;
    match output.status.success() {
        true => Ok(String::from_utf8_lossy(&output.stdout).into()),
        false => Err(format!("{line}: {}", String::from_utf8_lossy(&output.stderr))),
    }
}
