//! Filling a new instance: running the Job until it succeeds, and then opening the servers to clients.

use k8s_openapi::api::batch::v1::Job;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use serde_json::json;

use super::is_older;
use super::job::{JobState, Outside, SeenJob, has_same_errand, has_same_spec, job, place, source};
use super::one::{JobAction, START_SECONDS};
use crate::api::{BackupPhase, BootstrapPhase as Phase, BootstrapStatus, Redoubt, RedoubtBackup, Restore};
use crate::decide::Cause;
use crate::names::{Identity, annotation, controller_of};
use crate::transfer::{Choice, Origin, Task};

/// How long after a failure the Job starts again, in seconds. One that would repeat may cost a whole download.
const RETRY_SECONDS: i64 = 10;
const HOPELESS_RETRY_SECONDS: i64 = 600;

/// On the Job: a digest of the data that `spec.bootstrap` asked for, and the UID of the `RedoubtBackup` that it named.
const SOURCE_DIGEST: &str = "redoubt.dev/source-digest";
const SOURCE_UID: &str = "redoubt.dev/source-uid";
/// On the Job: a digest of all of `spec.bootstrap`. That has `follow`, which is no part of the Job itself.
const BOOTSTRAP_DIGEST: &str = "redoubt.dev/bootstrap-digest";

pub struct Seen<'a> {
    pub id: &'a Identity,
    pub redoubt: &'a Redoubt,
    pub job: Option<&'a SeenJob>,
    /// The one that `bootstrap.backup.name` names.
    pub named: Option<&'a RedoubtBackup>,
    /// The lag that a master reports, if it follows a source.
    pub lag_bytes: Option<i64>,
    /// The Secret no longer closes the servers, and every one that runs has been opened.
    pub is_open: bool,
    pub image: &'a str,
    pub now: Timestamp,
}

pub fn job_name(instance: &str) -> String {
    format!("{instance}-bootstrap")
}

fn status(phase: Phase, message: impl Into<String>) -> Option<BootstrapStatus> {
    Some(BootstrapStatus { phase, message: Cause::new("", message).message, lag_bytes: None })
}

pub fn decide(seen: &Seen) -> (Option<BootstrapStatus>, Option<JobAction>) {
    let current = seen.redoubt.status.clone().unwrap_or_default();
    let is_own = |job: &&SeenJob| controller_of(&job.job.metadata).is_some_and(|owner| owner.uid == seen.id.uid);
    let own = seen.job.filter(is_own).filter(|seen| seen.job.metadata.deletion_timestamp.is_none());
    let tidy = own.map(|_| JobAction::Delete);
    let is_asked = seen.redoubt.spec.bootstrap.is_some();
    match current.bootstrap.clone() {
        Some(done) if done.phase == Phase::Opening && seen.is_open => (status(Phase::Complete, done.message), tidy),
        Some(done) if matches!(done.phase, Phase::Opening | Phase::Complete) => (Some(done), tidy),
        _ if current.awaits_data && !is_asked => {
            (status(Phase::Opening, "spec.bootstrap was removed before it had finished"), tidy)
        }
        earlier if current.awaits_data => run(seen, own, earlier.unwrap_or_default()),
        None if is_asked && current.observed_generation == seen.redoubt.metadata.generation.unwrap_or_default() => {
            (status(Phase::Complete, "nothing was copied, because the instance had pods or volumes already"), None)
        }
        earlier => (earlier, None),
    }
}

fn run(seen: &Seen, own: Option<&SeenJob>, earlier: BootstrapStatus) -> (Option<BootstrapStatus>, Option<JobAction>) {
    let name = job_name(&seen.id.name);
    // A failure stays in view while the next try gets going.
    let copying = || match earlier.phase {
        Phase::Failing => Some(earlier.clone()),
        _ => status(Phase::Copying, format!("Job {name} is copying the data")),
    };
    if let Some(advice) = seen.job.and_then(|job| job.stuck_pod(seen.now)) {
        return (status(Phase::Failing, advice), None);
    }
    let wanted = wanted_job(seen);
    let Some(own) = own else {
        return match (wanted, seen.job) {
            (Err(waiting), _) => (waiting, None),
            (Ok(_), Some(other)) if other.job.metadata.deletion_timestamp.is_none() => {
                (status(Phase::Copying, format!("waiting for Job {name}, which is not this instance's, to go")), None)
            }
            (Ok(wanted), other) => (copying(), other.is_none().then(|| JobAction::Create(wanted.into()))),
        };
    };
    let (state, has_source) = (own.state(), has_wanted_source(seen, &own.job, wanted.as_ref().ok()));
    let is_current = match (&state, wanted) {
        (JobState::Failed { .. }, Err(waiting)) => return (waiting, None),
        (_, Err(waiting)) if !has_source => return (waiting, None),
        // A Job needs the RedoubtBackup only in order to be made.
        (JobState::Succeeded(_), _) | (_, Err(_)) => has_source,
        // Starting over drops what has been copied, so a new image is no reason to stop one that runs.
        (JobState::Running, Ok(wanted)) => has_same_errand(&own.job, &wanted),
        (_, Ok(wanted)) => {
            has_same_spec(&own.job, &wanted)
                && annotation(&own.job.metadata, BOOTSTRAP_DIGEST) == annotation(&wanted.metadata, BOOTSTRAP_DIGEST)
        }
    };
    match state {
        _ if !is_current => {
            (status(Phase::Copying, format!("starting Job {name} again for the new spec")), Some(JobAction::Delete))
        }
        JobState::Succeeded(report) => {
            (status(Phase::Opening, report.map_or("the data has been copied".into(), |it| it.message)), None)
        }
        JobState::Failed { cause, is_hopeless, at } => {
            let is_due = is_older(at, seen.now, if is_hopeless { HOPELESS_RETRY_SECONDS } else { RETRY_SECONDS });
            (status(Phase::Failing, cause), is_due.then_some(JobAction::Delete))
        }
        JobState::Starting(Some(cause), since) => {
            let is_late = is_older(since, seen.now, START_SECONDS);
            let phase = if is_late || earlier.phase == Phase::Failing { Phase::Failing } else { Phase::Copying };
            // Admission has refused its pod. A new Job is fitted to the namespace as that is now.
            let action = (is_late && own.pods.is_empty()).then_some(JobAction::Delete);
            (status(phase, format!("the pod of Job {name} has not started: {cause}")), action)
        }
        JobState::Running if seen.lag_bytes.is_some() => {
            let message = "it has the source's data, and applies its writes".into();
            (Some(BootstrapStatus { phase: Phase::Following, message, lag_bytes: seen.lag_bytes }), None)
        }
        JobState::Starting(None, _) | JobState::Running => (copying(), None),
    }
}

/// Or else the status that says why none can be made.
fn wanted_job(seen: &Seen) -> Result<Job, Option<BootstrapStatus>> {
    let (task, outside) = task(seen)?;
    let mut job = job(seen.id.child(job_name(&seen.id.name)), seen.id, seen.redoubt, seen.image, task, outside);
    job.annotations_mut().insert(SOURCE_DIGEST.into(), source_digest(seen));
    let bootstrap = json!(seen.redoubt.spec.bootstrap).to_string();
    job.annotations_mut().insert(BOOTSTRAP_DIGEST.into(), crate::digest(bootstrap.as_bytes()));
    job.annotations_mut().extend(seen.named.and_then(ResourceExt::uid).map(|uid| (SOURCE_UID.into(), uid)));
    Ok(job)
}

/// Whether `job` copies the data that the spec now asks for. One that does not record its source is taken to, as long
/// as the spec's source is known.
fn has_wanted_source(seen: &Seen, job: &Job, wanted: Option<&Job>) -> bool {
    let Some(recorded) = annotation(&job.metadata, SOURCE_DIGEST) else { return wanted.is_some() };
    let is_namesake = seen.named.is_some_and(|it| it.metadata.uid.as_deref() != annotation(&job.metadata, SOURCE_UID));
    (recorded == source_digest(seen) && !is_namesake) || wanted.is_some_and(|wanted| has_same_errand(job, wanted))
}

/// Covers which data is meant, without the credentials or `follow`. It rests on the spec alone, so it is known after a
/// named `RedoubtBackup` has gone.
fn source_digest(seen: &Seen) -> String {
    let bootstrap = seen.redoubt.spec.bootstrap.as_ref();
    let import = bootstrap.and_then(|it| it.import.as_ref()).map(source).map(|it| (it.host, it.port));
    let restore = bootstrap.and_then(|it| it.backup.as_ref()).map(|restore| {
        let store = restore.destination.as_ref().map(|it| (&it.url, &it.endpoint, &it.claim_name));
        (&restore.name, store, choice(restore, seen.id))
    });
    crate::digest(json!([import, restore]).to_string().as_bytes())
}

fn task<'a>(seen: &Seen<'a>) -> Result<(Task, Outside<'a>), Option<BootstrapStatus>> {
    let bootstrap = seen.redoubt.spec.bootstrap.as_ref().ok_or(None)?;
    if let Some(import) = &bootstrap.import {
        return Ok((Task::Import(source(import)), Outside::Redis(import)));
    }
    let restore = bootstrap.backup.as_ref().ok_or(None)?;
    let (destination, choice) = match (&restore.destination, seen.named) {
        (Some(destination), _) => (destination, choice(restore, seen.id)),
        (None, None) => return Err(status(Phase::Failing, format!("there is no RedoubtBackup {}", restore.name))),
        (None, Some(backup)) => {
            let stored = backup.status.as_ref().filter(|status| status.phase == BackupPhase::Succeeded);
            let Some((stored, destination)) = stored.and_then(|it| Some((it, it.destination.as_ref()?))) else {
                let (phase, how) = if backup.is_over() {
                    (Phase::Failing, "has failed")
                } else {
                    (Phase::Copying, "is not stored yet")
                };
                return Err(status(phase, format!("RedoubtBackup {} {how}", backup.name_any())));
            };
            let origin = Origin { namespace: seen.id.namespace.clone(), instance: backup.spec.instance.clone() };
            (destination, Choice::Backup { origin, id: stored.id.clone() })
        }
    };
    Ok((Task::Restore { store: place(destination), choice }, Outside::Store(destination)))
}

fn choice(restore: &Restore, own: &Identity) -> Choice {
    let given_or = |given: &String, own: &String| if given.is_empty() { own.clone() } else { given.clone() };
    let origin = Origin {
        namespace: given_or(&restore.namespace, &own.namespace),
        instance: given_or(&restore.instance, &own.name),
    };
    match restore.id.as_str() {
        _ if !restore.file.is_empty() => Choice::File(restore.file.clone()),
        "" | "latest" => Choice::Latest { origin, is_optional: restore.optional, accepts_fall: restore.accept_fall },
        id => Choice::Backup { origin, id: id.into() },
    }
}
