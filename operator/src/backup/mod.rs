//! The decisions about backups, restores and imports, as pure functions. `docs/backup-design.md` has the reasons.

pub mod bootstrap;
mod inherited;
pub mod job;
pub mod one;
mod resources;
pub mod schedule;
pub mod standing;
#[cfg(test)]
mod tests;

use k8s_openapi::jiff::{SignedDuration, Timestamp};

/// On a scheduled backup: the UID of the instance whose schedule started it.
pub const SCHEDULED_FOR: &str = "redoubt.dev/scheduled-for";

fn is_older(then: Option<Timestamp>, now: Timestamp, seconds: i64) -> bool {
    then.is_some_and(|then| now.duration_since(then) >= SignedDuration::from_secs(seconds))
}

fn short(uid: &str) -> &str {
    uid.get(..8).unwrap_or(uid)
}
