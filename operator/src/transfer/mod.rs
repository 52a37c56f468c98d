//! What runs in a Job: moving data between an instance and a store, or from another Redis.
//!
//! A Job has no API token. It gets an [`Order`], and leaves a [`Report`] as its container's termination message.

mod bucket;
mod catalog;
mod choice;
mod fall;
mod fill;
mod import;
mod instant;
mod manifest;
mod members;
mod rdb_stream;
mod restore;
mod retention;
mod store;
#[cfg(test)]
mod tests;
mod upload;
pub mod wire;

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

/// The exit code for a failure that another try would repeat.
pub const HOPELESS_EXIT: i32 = 2;
/// Kubernetes keeps this much of a termination message.
const MAX_REPORT_BYTES: usize = 4096;
const MAX_MESSAGE_CHARS: usize = 600;
/// How many ids a report lists. This many leave room for its messages.
const MAX_REPORTED_IDS: usize = 32;

#[derive(Serialize, Deserialize, Clone, Debug, PartialEq)]
pub struct Order {
    pub members: Members,
    pub task: Task,
}

/// The instance's servers. A member's name is its pod's, and the suffix.
#[derive(Serialize, Deserialize, Clone, Debug, PartialEq)]
pub struct Members {
    pub shards: Vec<Vec<String>>,
    pub suffix: String,
    pub is_cluster: bool,
    pub password_file: PathBuf,
}

#[derive(Serialize, Deserialize, Clone, Debug, PartialEq)]
#[serde(rename_all = "lowercase")]
pub enum Task {
    Backup { store: Place, backup: Backup },
    Restore { store: Place, choice: Choice },
    Import(Source),
}

#[derive(Serialize, Deserialize, Clone, Debug, PartialEq)]
pub struct Backup {
    pub origin: Origin,
    pub id: String,
    pub retention: Option<Retention>,
    /// Its data is right, however few keys it has.
    pub accepts_fall: bool,
}

/// The instance that backups are of.
#[derive(Serialize, Deserialize, Clone, Debug, PartialEq)]
pub struct Origin {
    pub namespace: String,
    pub instance: String,
}

impl Origin {
    /// Relative to the destination.
    pub fn folder(&self, id: &str) -> String {
        format!("{}/{}/{id}", self.instance, self.namespace)
    }
}

#[derive(Serialize, Deserialize, Clone, Debug, PartialEq)]
#[serde(rename_all = "lowercase")]
pub enum Place {
    /// `credentials` is a folder with a file for each key of the Secret.
    Bucket {
        url: String,
        endpoint: String,
        region: String,
        credentials: Option<PathBuf>,
        /// The destination names a ServiceAccount, so that Secret may hold settings alone.
        has_identity: bool,
    },
    Folder(PathBuf),
}

/// Of the backups whose ids end in `suffix`, the newest `keep` stay.
#[derive(Serialize, Deserialize, Clone, Debug, PartialEq)]
pub struct Retention {
    pub suffix: String,
    pub keep: usize,
}

#[derive(Serialize, Deserialize, Clone, Debug, PartialEq)]
#[serde(rename_all = "lowercase")]
pub enum Choice {
    /// An id never repeats, so it is looked for in every namespace, and first in the origin's.
    Backup {
        origin: Origin,
        id: String,
    },
    Latest {
        origin: Origin,
        is_optional: bool,
        accepts_fall: bool,
    },
    File(String),
}

#[derive(Serialize, Deserialize, Clone, Debug, PartialEq)]
pub struct Source {
    pub host: String,
    pub port: u16,
    pub user: String,
    pub password_file: Option<PathBuf>,
}

#[derive(Serialize, Deserialize, Clone, Debug, Default, PartialEq)]
#[serde(default)]
pub struct Report {
    pub message: String,
    pub keys: u64,
    pub bytes: u64,
    /// Retention has removed the backups before this id.
    pub oldest_kept: String,
    /// The ids of those that it has left all the same, because the keys fell after them.
    pub kept_before_fall: Vec<String>,
    /// Why old backups could not be removed.
    pub retention_failure: String,
}

impl Report {
    /// As JSON that Kubernetes keeps whole.
    fn termination_message(mut self) -> String {
        self.kept_before_fall.truncate(MAX_REPORTED_IDS);
        let mut most_chars = MAX_MESSAGE_CHARS;
        loop {
            self.message = self.message.chars().take(most_chars).collect();
            self.retention_failure = self.retention_failure.chars().take(most_chars).collect();
            let text = serde_json::json!(self).to_string();
            if text.len() <= MAX_REPORT_BYTES || most_chars == 0 {
                return text;
            }
            most_chars /= 2;
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// The instance is changing, and may be fit in a moment.
    #[error("{0}")]
    Unsettled(String),
    #[error("{0}")]
    Passing(String),
    #[error("{0}")]
    Hopeless(String),
}

type Result<T = ()> = std::result::Result<T, Failure>;

/// Carries out an order given as JSON, writes the report to a file, and gives the exit code.
pub async fn run(order: &str, report_file: &Path) -> i32 {
    let mut terminated = tokio::signal::unix::signal(tokio::signal::unix::SignalKind::terminate()).ok();
    let outcome = tokio::select! {
        outcome = carry_out(order) => outcome,
        Some(()) = async { terminated.as_mut()?.recv().await } => Err(Failure::Passing("its pod was stopped".into())),
    };
    let (code, report) = match outcome {
        Ok(report) => (0, report),
        Err(failure) => {
            let code = if matches!(failure, Failure::Hopeless(_)) { HOPELESS_EXIT } else { 1 };
            (code, Report { message: failure.to_string(), ..Report::default() })
        }
    };
    tracing::info!(succeeded = code == 0, "{}", report.message);
    if let Err(error) = std::fs::write(report_file, report.termination_message()) {
        tracing::warn!(%error, "cannot write {}", report_file.display());
    }
    code
}

async fn carry_out(order: &str) -> Result<Report> {
    let order: Order =
        serde_json::from_str(order).map_err(|error| Failure::Hopeless(format!("the order is malformed: {error}")))?;
    let roll = members::Roll::new(order.members)?;
    match &order.task {
        Task::Backup { store, backup } => upload::back_up(&roll, store::Store::open(store)?, backup).await,
        Task::Restore { store, choice } => restore::restore(&roll, &store::Store::open(store)?, choice).await,
        Task::Import(source) => import::import(&roll, source).await,
    }
}

fn read_secret(path: &Path) -> Result<String> {
    let text = std::fs::read_to_string(path)
        .map_err(|error| Failure::Hopeless(format!("cannot read {}: {error}", path.display())))?;
    Ok(crate::bare(&text).into())
}
