//! The life of one `RedoubtBackup`. An instance has one name for its backup Job, so its backups cannot overlap.

use k8s_openapi::api::batch::v1::Job;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{ObjectMeta, Time};
use k8s_openapi::jiff::Timestamp;
use kube::{Resource, ResourceExt};

use super::job::{JobState, Outside, SeenJob, job, place};
use super::{SCHEDULED_FOR, is_older, short};
use crate::api::{BackupPhase, Condition, Destination, Redoubt, RedoubtBackup, RedoubtBackupStatus};
use crate::decide::Cause;
use crate::names::{Identity, controller_of};
use crate::transfer::{Backup, Origin, Retention, Task};

/// How long a backup waits for its instance to exist, or for a pod to start or to go, in seconds.
pub const START_SECONDS: i64 = 300;
const DEFAULT_KEEP: usize = 7;

pub struct Seen<'a> {
    pub backup: &'a RedoubtBackup,
    pub instance: Option<(&'a Identity, &'a Redoubt)>,
    pub job: Option<&'a SeenJob>,
    pub image: &'a str,
    pub now: Timestamp,
}

#[derive(Debug)]
pub enum JobAction {
    Create(Box<Job>),
    Delete,
}

pub fn job_name(instance: &str) -> String {
    format!("{instance}-backup")
}

/// Ids sort by time. One ends in its instance's UID if scheduled, which is how retention knows its own.
fn id_of(backup: &RedoubtBackup) -> String {
    let time = backup.creation_timestamp().map_or(Timestamp::UNIX_EPOCH, |time| time.0).strftime("%Y%m%dT%H%M%SZ");
    let own = backup.uid().unwrap_or_default();
    format!("{time}-{}{}", short(&own), retention_suffix(backup).unwrap_or_default())
}

fn retention_suffix(backup: &RedoubtBackup) -> Option<String> {
    Some(format!("-auto-{}", short(backup.labels().get(SCHEDULED_FOR)?)))
}

pub fn decide(seen: &Seen) -> (RedoubtBackupStatus, Option<JobAction>) {
    let Seen { backup, now, .. } = *seen;
    let mut status = backup.status.clone().unwrap_or_default();
    let is_own =
        |seen: &&SeenJob| controller_of(&seen.job.metadata).map(|owner| &owner.uid) == backup.meta().uid.as_ref();
    let own = seen.job.filter(is_own).filter(|seen| seen.job.metadata.deletion_timestamp.is_none());
    if backup.is_over() {
        return (status, own.map(|_| JobAction::Delete));
    }
    let (phase, cause, action) = match own {
        Some(own) if !status.id.is_empty() => follow(own, &mut status, now),
        // The operator died before it could record where that Job writes.
        Some(_) => (status.phase, Cause::new("Waiting", "starting again"), Some(JobAction::Delete)),
        None => start(seen, &mut status),
    };
    describe(&mut status, backup, phase, &cause, now);
    (status, action)
}

/// The API server has refused the Job.
pub fn fail(status: &mut RedoubtBackupStatus, backup: &RedoubtBackup, cause: &str, now: Timestamp) {
    describe(status, backup, BackupPhase::Failed, &Cause::new("Refused", cause), now);
}

fn describe(
    status: &mut RedoubtBackupStatus,
    backup: &RedoubtBackup,
    phase: BackupPhase,
    cause: &Cause,
    now: Timestamp,
) {
    let (generation, has_succeeded, has_failed) =
        (backup.meta().generation.unwrap_or_default(), phase == BackupPhase::Succeeded, phase == BackupPhase::Failed);
    let condition = |(type_, holds)| {
        let message = if holds || type_ == "Ready" { &cause.message } else { "" };
        Condition::new(type_, holds, cause.reason, message, generation, &status.conditions, now)
    };
    let is_over = has_succeeded || has_failed;
    status.conditions =
        [("Ready", has_succeeded), ("Reconciling", !is_over), ("Stalled", has_failed)].map(condition).into();
    (status.phase, status.observed_generation, status.completion_time) =
        (phase, generation, is_over.then_some(Time(now)));
}

type Step = (BackupPhase, Cause, Option<JobAction>);

pub fn is_stuck(meta: &ObjectMeta, now: Timestamp) -> bool {
    meta.deletion_timestamp.as_ref().is_some_and(|time| is_older(Some(time.0), now, START_SECONDS))
}

fn follow(own: &SeenJob, status: &mut RedoubtBackupStatus, now: Timestamp) -> Step {
    let running = |message: String| (BackupPhase::Running, Cause::new("Running", message), None);
    let failed = |reason, message| (BackupPhase::Failed, Cause::new(reason, message), Some(JobAction::Delete));
    let name = own.job.name_any();
    match own.state() {
        JobState::Starting(cause, since) if is_older(since, now, START_SECONDS) => failed(
            "NotStarted",
            format!("the pod of Job {name} did not start: {}", cause.as_deref().unwrap_or("no cause was given")),
        ),
        JobState::Running if let Some(advice) = own.stuck_pod(now) => failed("Lost", advice),
        JobState::Starting(Some(cause), _) => running(format!("the pod of Job {name} has not started: {cause}")),
        JobState::Starting(None, _) | JobState::Running => running(format!("Job {name} is taking it")),
        JobState::Failed { cause, .. } => failed("Failed", cause),
        // Another Job finds the manifest, and reports it.
        JobState::Succeeded(None) => {
            (BackupPhase::Running, Cause::new("Running", "checking the store"), Some(JobAction::Delete))
        }
        JobState::Succeeded(Some(report)) => {
            (status.keys, status.bytes) = (report.keys.try_into().ok(), report.bytes.try_into().ok());
            status.oldest_kept = report.oldest_kept;
            status.kept_before_fall = report.kept_before_fall;
            status.retention_failure = report.retention_failure;
            (BackupPhase::Succeeded, Cause::new("Stored", report.message), Some(JobAction::Delete))
        }
    }
}

fn start(seen: &Seen, status: &mut RedoubtBackupStatus) -> Step {
    let Seen { backup, now, .. } = *seen;
    let (name, phase) = (&backup.spec.instance, status.phase);
    let is_late = is_older(backup.creation_timestamp().map(|time| time.0), now, START_SECONDS);
    let lacking = |reason, message: String| {
        (if is_late { BackupPhase::Failed } else { phase }, Cause::new(reason, message), None)
    };
    let Some((id, redoubt)) = seen.instance else {
        return lacking("NoInstance", format!("there is no Redoubt {name}"));
    };
    // Its successor's data must not push its own backups out.
    if backup.labels().get(SCHEDULED_FOR).is_some_and(|uid| *uid != id.uid) {
        return (BackupPhase::Failed, Cause::new("NoInstance", format!("Redoubt {name} has been replaced")), None);
    }
    let policy = redoubt.spec.backup.as_ref();
    let given = status.destination.as_ref().or(backup.spec.destination.as_ref());
    let Some(destination) = given.or(policy.map(|policy| &policy.destination)).cloned() else {
        return lacking(
            "NoDestination",
            format!("set spec.backup.destination of Redoubt {name}, or create a backup that has its own"),
        );
    };
    if redoubt.status.as_ref().is_none_or(|it| it.awaits_data || it.observed_generation < 0) {
        return (phase, Cause::new("Waiting", format!("waiting for Redoubt {name} to have its data")), None);
    }
    if let Some(other @ SeenJob { job, .. }) = seen.job {
        let is_a_backups = controller_of(&job.metadata).is_some_and(|owner| owner.kind == RedoubtBackup::kind(&()));
        return match is_a_backups && !is_stuck(&job.metadata, now) {
            true => (phase, Cause::new("Waiting", format!("waiting for Job {} to go", job.name_any())), None),
            false => {
                let advice = || format!("Job {} is no backup's, or does not go; delete it", job.name_any());
                lacking("NameConflict", other.stuck_pod(now).unwrap_or_else(advice))
            }
        };
    }
    status.id = id_of(backup);
    let origin = Origin { namespace: id.namespace.clone(), instance: name.clone() };
    status.location = location(&destination, &origin.folder(&status.id));
    status.start_time.get_or_insert(Time(now));
    let keep = policy.and_then(|policy| policy.keep?.try_into().ok()).unwrap_or(DEFAULT_KEEP);
    let retention = retention_suffix(backup).map(|suffix| Retention { suffix, keep });
    let order = Backup { origin, id: status.id.clone(), retention, accepts_fall: backup.spec.accept_fall };
    let task = Task::Backup { store: place(&destination), backup: order };
    let owner = backup.controller_owner_ref(&()).map(|owner| vec![owner]);
    let metadata = ObjectMeta { owner_references: owner, ..id.child(job_name(name)) };
    let job = job(metadata, id, redoubt, seen.image, task, Outside::Store(&destination));
    status.destination = Some(destination);
    let cause = Cause::new("Running", format!("Job {} is taking it", job_name(name)));
    (BackupPhase::Running, cause, Some(JobAction::Create(job.into())))
}

fn location(destination: &Destination, folder: &str) -> String {
    match destination.claim_name.as_str() {
        "" => format!("{}/{folder}", destination.url.trim_end_matches('/')),
        claim => format!("claim://{claim}/{folder}"),
    }
}
