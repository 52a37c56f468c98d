//! One pass over one instance's schedule and bootstrap.

use std::time::Duration;

use k8s_openapi::jiff::Timestamp;
use kube::api::{DeleteParams, PostParams, Preconditions};
use kube::runtime::controller::Action;
use kube::{Api, ResourceExt};

use super::jobs::{self, tolerate_race};
use super::{Context, POLL, read, write_status};
use crate::api::{BackupSummary, BootstrapPhase as Phase, BootstrapStatus, Redoubt, RedoubtBackup, RedoubtStatus};
use crate::backup::one::JobAction;
use crate::backup::{bootstrap, schedule};
use crate::controller::events::Events;
use crate::controller::{Error, Watched, explain, is_refusal};
use crate::names::Identity;

/// The clock may be set meanwhile, so a schedule is looked at at least this often.
const LONGEST_SLEEP: Duration = Duration::from_secs(600);

pub async fn pass(context: &Context, watched: &Watched) -> Result<Action, Error> {
    let (client, namespace) = (&context.client, watched.namespace().unwrap_or_default());
    let api = Api::<Redoubt>::namespaced(client.clone(), &namespace);
    let redoubt = read(&api, &watched.name_any()).await?.filter(|it| it.metadata.deletion_timestamp.is_none());
    let id = redoubt.as_ref().and_then(|redoubt| Identity::of(redoubt, &context.settings.cluster_domain));
    let Some((id, redoubt)) = id.zip(redoubt) else { return Ok(Action::await_change()) };
    let old = redoubt.status.clone().unwrap_or_default();

    let Outlook { summary: backup, wake, owed } = keep_schedule(context, &id, &redoubt).await?;
    let (bootstrap, is_unfinished) = fill(context, &id, &redoubt).await?;
    let new = RedoubtStatus { backup, bootstrap, ..old.clone() };
    write_status(&api, &redoubt, &old, &new).await?;
    context.metrics.note_backups(&id, new.backup.as_ref(), owed);
    let has_ended = |status: &RedoubtStatus| status.bootstrap.clone().filter(|it| it.phase == Phase::Complete);
    if let (None, Some(ended)) = (has_ended(&old), has_ended(&new)) {
        Events::new(client, &id).publish("Normal", "Bootstrapped", ended.message).await;
    }
    let sleep =
        wake.map(|wake| Timestamp::now().duration_until(wake).try_into().unwrap_or(Duration::ZERO).min(LONGEST_SLEEP));
    Ok(is_unfinished.then_some(POLL).or(sleep).map_or_else(Action::await_change, Action::requeue))
}

/// What is left of a [`schedule::Plan`] once its writes are done.
struct Outlook {
    summary: Option<BackupSummary>,
    wake: Option<Timestamp>,
    owed: Option<Timestamp>,
}

async fn keep_schedule(context: &Context, id: &Identity, redoubt: &Redoubt) -> Result<Outlook, Error> {
    _ = context.backups.wait_until_ready().await;
    let all = context.backups.state();
    let is_its =
        |backup: &&RedoubtBackup| backup.spec.instance == id.name && backup.namespace().as_ref() == Some(&id.namespace);
    let backups: Vec<_> = all.iter().map(AsRef::as_ref).filter(is_its).collect();
    let mut plan = schedule::decide(id, redoubt, &backups, Timestamp::now());
    let api = Api::<RedoubtBackup>::namespaced(context.client.clone(), &id.namespace);
    if let Some(backup) = &plan.create {
        match tolerate_race(api.create(&PostParams::default(), backup).await.map(drop)) {
            Err(error) if is_refusal(&error) => {
                plan.summary.get_or_insert_default().failure =
                    format!("cannot create {}: {}", backup.name_any(), explain(&error));
            }
            outcome => outcome?,
        }
    }
    for backup in plan.delete {
        let params = DeleteParams::default().preconditions(Preconditions { uid: backup.uid(), resource_version: None });
        tolerate_race(api.delete(&backup.name_any(), &params).await.map(drop))?;
    }
    // A running backup may be deleted, which no watch here reports.
    let is_running = plan.summary.as_ref().is_some_and(|summary| !summary.running.is_empty());
    let wake = if is_running { Timestamp::now().checked_add(POLL).ok() } else { plan.wake };
    Ok(Outlook { summary: plan.summary, wake, owed: plan.owed })
}

/// Gives the status, and whether there is more to do.
async fn fill(context: &Context, id: &Identity, redoubt: &Redoubt) -> Result<(Option<BootstrapStatus>, bool), Error> {
    let (client, status) = (&context.client, redoubt.status.clone().unwrap_or_default());
    if redoubt.spec.bootstrap.is_none() && status.bootstrap.is_none() && !status.awaits_data {
        return Ok((None, false));
    }
    let job = jobs::observe(client, &id.namespace, &bootstrap::job_name(&id.name)).await?;
    let restore = redoubt.spec.bootstrap.as_ref().and_then(|bootstrap| bootstrap.backup.as_ref());
    let named = match restore.filter(|restore| !restore.name.is_empty() && status.awaits_data) {
        Some(restore) => Api::<RedoubtBackup>::namespaced(client.clone(), &id.namespace).get_opt(&restore.name).await?,
        None => None,
    };
    let import = redoubt.spec.bootstrap.as_ref().and_then(|bootstrap| bootstrap.import.as_ref());
    let (lag_bytes, is_open) = match (status.bootstrap.map(|it| it.phase), import) {
        (Some(Phase::Opening | Phase::Complete), _) => (None, context.doors.open(client, id).await?),
        (_, Some(import)) if job.is_some() => (context.doors.lag(client, id, import.follow).await?, false),
        _ => (None, false),
    };
    let (image, now) = (&context.settings.default_image, Timestamp::now());
    let seen =
        bootstrap::Seen { id, redoubt, job: job.as_ref(), named: named.as_ref(), lag_bytes, is_open, image, now };
    let (mut status, action) = bootstrap::decide(&seen);
    if let Some(action) = action {
        let outcome = match action {
            JobAction::Create(job) => jobs::create(client, id, redoubt, *job).await,
            JobAction::Delete => jobs::delete(client, job.as_ref()).await,
        };
        match outcome {
            Err(error) if is_refusal(&error) => {
                status = Some(BootstrapStatus { phase: Phase::Failing, message: explain(&error), lag_bytes: None });
            }
            outcome => outcome?,
        }
    }
    Ok((status, !is_open))
}
