//! What runs in a Job: moving data between an instance and a store, or from another Redis.
//!
//! A Job has no API token. It gets an [`Order`], and leaves a [`Report`] as its container's termination message.

mod fill;
mod import;
mod instant;
mod manifest;
mod members;
mod rdb_stream;
mod restore;
mod retention;
mod store;
mod upload;
pub mod wire;

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

/// The exit code for a failure that another try would repeat.
pub const HOPELESS_EXIT: i32 = 2;
/// Kubernetes keeps 4,096 bytes of a termination message, and JSON may take six for a character.
const MAX_MESSAGE_CHARS: usize = 600;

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
    Backup { store: Place, instance: String, id: String, retention: Option<Retention> },
    Restore { store: Place, choice: Choice },
    Import(Source),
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
    Backup { instance: String, id: String },
    Latest { instance: String, is_optional: bool },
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
    let (code, mut report) = match outcome {
        Ok(report) => (0, report),
        Err(failure) => {
            let code = if matches!(failure, Failure::Hopeless(_)) { HOPELESS_EXIT } else { 1 };
            (code, Report { message: failure.to_string(), ..Report::default() })
        }
    };
    tracing::info!(succeeded = code == 0, "{}", report.message);
    report.message = report.message.chars().take(MAX_MESSAGE_CHARS).collect();
    if let Err(error) = std::fs::write(report_file, serde_json::json!(report).to_string()) {
        tracing::warn!(%error, "cannot write {}", report_file.display());
    }
    code
}

async fn carry_out(order: &str) -> Result<Report> {
    let order: Order =
        serde_json::from_str(order).map_err(|error| Failure::Hopeless(format!("the order is malformed: {error}")))?;
    let roll = members::Roll::new(order.members)?;
    match &order.task {
        Task::Backup { store, instance, id, retention } => {
            upload::back_up(&roll, &store::Store::open(store)?, instance, id, retention.as_ref()).await
        }
        Task::Restore { store, choice } => restore::restore(&roll, &store::Store::open(store)?, choice).await,
        Task::Import(source) => import::import(&roll, source).await,
    }
}

fn read_secret(path: &Path) -> Result<String> {
    let text = std::fs::read_to_string(path)
        .map_err(|error| Failure::Hopeless(format!("cannot read {}: {error}", path.display())))?;
    Ok(crate::bare(&text).into())
}
