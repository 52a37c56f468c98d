//! What backups and a bootstrap mean for the pass over an instance's pods.

use k8s_openapi::api::core::v1::Secret;
use k8s_openapi::jiff::Timestamp;

use super::schedule::Schedule;
use crate::api::{BootstrapPhase as Phase, Condition, Redoubt, RedoubtStatus};
use crate::build::{AUTH_FILE, AWAITING_DATA};
use crate::decide::Progress;

/// Whether the Secret makes a server start closed to clients.
pub fn closes_servers(auth_secret: &Secret) -> bool {
    let file = auth_secret.data.as_ref().and_then(|data| data.get(AUTH_FILE));
    file.is_some_and(|file| file.0.ends_with(AWAITING_DATA.as_bytes()))
}

/// Whether the servers are to start closed. `is_new` means that the instance has no StatefulSet, pod or claim. The
/// answer is recorded before any of those is made.
pub fn awaits_data(redoubt: &Redoubt, is_new: bool, auth_secret: Option<&Secret>) -> bool {
    let status = redoubt.status.as_ref();
    let phase = status.and_then(|status| Some(status.bootstrap.as_ref()?.phase));
    let has_begun = status.is_some_and(|status| status.awaits_data) || auth_secret.is_some_and(closes_servers);
    !matches!(phase, Some(Phase::Opening | Phase::Complete))
        && (has_begun || (is_new && redoubt.spec.bootstrap.is_some()))
}

/// An instance is not Ready before it has its data, or with a schedule that cannot be read.
pub fn progress(pods: Progress, redoubt: &Redoubt, status: &RedoubtStatus) -> Progress {
    if pods.is_stalled() {
        return pods;
    }
    if let Some(Err(mistake)) = redoubt.spec.backup.as_ref().map(Schedule::of) {
        return Progress::stalled("InvalidSpec", mistake);
    }
    let follows = redoubt.spec.bootstrap.as_ref().and_then(|it| it.import.as_ref()).is_some_and(|it| it.follow);
    let bootstrap = status.bootstrap.clone().unwrap_or_default();
    match (bootstrap.phase, pods) {
        (Phase::Failing, _) => Progress::stalled("BootstrapFailed", bootstrap.message),
        (Phase::Following, Progress::Steady(_)) if follows => {
            Progress::Steady(crate::decide::Cause::new("Following", "it serves reads, and follows its source"))
        }
        (Phase::Following, Progress::Steady(_)) => Progress::waiting("CuttingOver", "taking the source's last writes"),
        (phase, Progress::Steady(_)) if status.awaits_data || phase == Phase::Opening => {
            Progress::waiting("Bootstrapping", bootstrap.message)
        }
        (_, pods) => pods,
    }
}

/// `BackupSucceeded` once a backup has ended, and `RetentionSucceeded` once a scheduled one is stored.
pub fn conditions(previous: &RedoubtStatus, generation: i64, now: Timestamp) -> Vec<Condition> {
    let Some(summary) = &previous.backup else { return Vec::new() };
    let condition = |type_, holds, reason, message: &str| {
        Condition::new(type_, holds, reason, message, generation, &previous.conditions, now)
    };
    let backup = match (summary.failure.as_str(), summary.last_success.as_str()) {
        ("", "") => None,
        ("", name) => Some(condition("BackupSucceeded", true, "Stored", &format!("backup {name} is stored"))),
        (failure, _) => Some(condition("BackupSucceeded", false, "BackupFailed", failure)),
    };
    let retention = match (summary.retention_failure.as_str(), summary.oldest_kept.as_str()) {
        ("", "") => None,
        ("", _) => Some(condition("RetentionSucceeded", true, "Pruned", "expired backups have been removed")),
        (failure, _) => Some(condition("RetentionSucceeded", false, "RetentionFailed", failure)),
    };
    backup.into_iter().chain(retention).collect()
}
