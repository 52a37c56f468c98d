//! One pass over one `RedoubtBackup`.

use k8s_openapi::jiff::Timestamp;
use kube::runtime::controller::Action;
use kube::runtime::reflector::ObjectRef;
use kube::{Api, ResourceExt};

use super::{Context, POLL, jobs, read, write_status};
use crate::api::{BackupPhase, Redoubt, RedoubtBackup};
use crate::backup::one::{JobAction, Seen, decide, fail, job_name};
use crate::controller::events::Events;
use crate::controller::{Error, explain, is_refusal};
use crate::names::Identity;

pub async fn pass(context: &Context, cached: &RedoubtBackup) -> Result<Action, Error> {
    let (client, namespace, instance) =
        (&context.client, cached.namespace().unwrap_or_default(), &cached.spec.instance);
    _ = context.wake.unbounded_send(ObjectRef::new(instance).within(&namespace));
    let (api, instances) = (
        Api::<RedoubtBackup>::namespaced(client.clone(), &namespace),
        Api::<Redoubt>::namespaced(client.clone(), &namespace),
    );
    let job = jobs::observe(client, &namespace, &job_name(instance)).await?;
    if cached.is_over() && job.is_none() {
        return Ok(Action::await_change());
    }
    let Some(backup) = api.get_opt(&cached.name_any()).await? else { return Ok(Action::await_change()) };
    let redoubt = read(&instances, instance).await?;
    let id = redoubt.as_ref().and_then(|redoubt| Identity::of(redoubt, &context.settings.cluster_domain));
    let (image, now) = (&context.settings.default_image, Timestamp::now());
    let seen = Seen { backup: &backup, instance: id.as_ref().zip(redoubt.as_ref()), job: job.as_ref(), image, now };
    let (mut status, action) = decide(&seen);

    // All that a Job needs is in its own spec, so it is made first, and its refusal can be the outcome.
    let must_delete = matches!(action, Some(JobAction::Delete));
    if let (Some(JobAction::Create(job)), Some((id, redoubt))) = (action, seen.instance) {
        match jobs::create(client, id, redoubt, *job).await {
            Err(error) if is_refusal(&error) => fail(&mut status, &backup, &explain(&error), now),
            outcome => outcome?,
        }
    }
    write_status(&api, &backup, &backup.status.clone().unwrap_or_default(), &status).await?;
    if must_delete {
        jobs::delete(client, job.as_ref()).await?;
    }
    let ending = match status.phase {
        BackupPhase::Pending | BackupPhase::Running => return Ok(Action::requeue(POLL)),
        BackupPhase::Succeeded => ("Normal", "BackupSucceeded"),
        BackupPhase::Failed => ("Warning", "BackupFailed"),
    };
    if let Some((id, ready)) = id.as_ref().zip(status.conditions.first()).filter(|_| !backup.is_over()) {
        let name: String = backup.name_any().chars().take(100).collect();
        Events::new(client, id).publish(ending.0, ending.1, format!("{name}: {}", ready.message)).await;
        if !status.retention_failure.is_empty() {
            Events::new(client, id).publish("Warning", "RetentionFailed", status.retention_failure.clone()).await;
        }
    }
    Ok(Action::await_change())
}
