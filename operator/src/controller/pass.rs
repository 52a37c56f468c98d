//! One pass over one instance: observe, validate, build, decide, apply, write status.

use std::time::Duration;

use k8s_openapi::jiff::Timestamp;
use kube::api::{ApiResource, DynamicObject, Patch, PatchParams};
use kube::runtime::controller::Action as Next;
use kube::{Api, Resource, ResourceExt};
use serde_json::json;

use super::apply::Applier;
use super::events::Events;
use super::turn::{self, Upgrade};
use super::{Context, Error, claims, observe};
use crate::access::Wanted;
use crate::api::{Redoubt, RedoubtStatus, Truth};
use crate::backup;
use crate::decide::{Action, Cause, Pass, Progress, databases, decide, reload, spread, status, switchover};
use crate::domain::ClusterDomain;
use crate::layout::{Layout, MAX_SHARDS};
use crate::names::{FORCE_ELECTION, Identity, OPERATOR, annotation};
use crate::password::Password;
use crate::record::Record;
use crate::validate::{Blanks, Requests, memory};
use crate::volumes::{self, Volumes};

/// Deadlines pass, and foreign objects go, without an event on our watches.
const POLL_WAITING: Duration = Duration::from_secs(5);
const POLL_STALLED: Duration = Duration::from_secs(15);
const POLL_RELOADING: Duration = Duration::from_millis(500);
/// A user's Secrets lack our label, and are not watched.
const POLL_SECRETS: Duration = Duration::from_secs(15);
const POLL_STEADY: Duration = Duration::from_secs(300);

pub async fn run(context: &Context, namespace: &str, name: &str) -> Result<Next, Error> {
    let api = Api::<Redoubt>::namespaced(context.client.clone(), namespace);
    let Some((mut redoubt, blanks)) = read(context, namespace, name).await? else { return Ok(Next::await_change()) };
    let Some(id) = Identity::of(&redoubt, &context.settings.cluster_domain) else { return Ok(Next::await_change()) };
    let id = super::namespace::with_assigned_group(&context.client, id).await?;
    let (layout, previous) = (Layout::of(&redoubt.spec), redoubt.status.clone().unwrap_or_default());
    let records = previous.shard_statuses.iter().take(MAX_SHARDS).enumerate();
    let records: Vec<_> = records.map(|(index, status)| Record::read(&id.shard(index), status)).collect();

    let mut seen = observe::instance(&context.client, &id, &redoubt.spec, &records).await?;
    let has_volumes = volumes::fill_in(&mut redoubt.spec, &id.uid, &previous, &seen);
    seen.remembered = context.passwords.recall(&id);
    let unready = previous.condition("Ready").filter(|ready| ready.status != Truth::True);
    seen.unready_since = unready.map(|unready| unready.last_transition_time.0);
    let lease = records.iter().map(|record| record.lease).max();
    let has_question = reload::is_awaited(&seen)
        || memory::is_shrinking(&redoubt.spec, &seen)
        || databases::are_fewer(&redoubt.spec, &seen);
    let links = (layout.is_replicated() || layout.proxies > 0 || lease.is_some() || has_question)
        .then(|| context.links.open(&id, &layout, seen.shards.len(), lease.unwrap_or_default()));
    match &links {
        Some(links) => links.observe(&id, &layout, &mut seen).await,
        None => context.links.close(&id),
    }

    let (templates, requests) = (turn::templates(context, &id, &redoubt, &seen), Requests::of(&redoubt.metadata));
    let volumes = Volumes::within(&redoubt.spec, &seen.bounds);
    if let Some(volumes) = &volumes {
        claims::observe(&context.client, &id, volumes, templates.as_ref().ok().map(|(it, _)| it), &mut seen).await;
    }
    context.nodes.observe(&id, &layout, &mut seen).await;
    let is_paused = Requests::is_paused(&redoubt.metadata);
    context.reverts.follow(&id, &seen, is_paused);
    context.reverts.observe(&mut seen);
    let rotation = requests.as_ref().ok().and_then(|requests| requests.rotation);
    let switchover = requests.map_or(previous.switchover.clone(), |it| switchover::note(it.switchover, &previous));
    let (now, is_new) = (Timestamp::now(), !seen.shards.iter().any(|group| group.is_occupied(true)));
    let awaits_data = backup::standing::awaits_data(&redoubt, is_new, seen.auth_secret.ours());
    let templates = blanks.check(is_new).and(templates);
    let wanted = match blanks.has_tls() {
        true => Err("spec.tls is blank, so passwords and certificates stay as they are".into()),
        false => Wanted::of(&id, &redoubt.spec, &seen, now.as_second()).map(|it| it.with_rotation(rotation)),
    };
    let plan = decide(&Pass {
        id: &id,
        templates: templates.as_ref().map(|(templates, _)| templates),
        wanted: wanted.as_ref(),
        storage: volumes.as_ref(),
        layout: &layout,
        records: &previous.shard_statuses,
        cluster: previous.cluster.as_ref(),
        force_election: annotation(&redoubt.metadata, FORCE_ELECTION),
        is_paused,
        switchover: switchover.as_ref(),
        awaits_data,
        is_backing_up: previous.backup.as_ref().is_some_and(|summary| !summary.running.is_empty()),
        seen: &seen,
        fresh_password: &Password::generate().ok_or(Error::NoRandomness)?,
        now,
    });
    if let Some(password) = plan.password {
        context.passwords.remember(&id, password);
    }

    let mut writer = StatusWriter { api, id: &id, version: redoubt.resource_version(), current: previous.clone() };
    let shards = if layout.is_cluster() { plan.records.len() as i32 } else { 0 };
    writer
        .write(RedoubtStatus {
            shard_statuses: plan.records,
            shards,
            cluster: plan.cluster,
            has_volumes: Some(has_volumes),
            switchover,
            awaits_data,
            cluster_domain: ClusterDomain::record(&id.cluster_domain),
            ..previous.clone()
        })
        .await?;
    if let Some(links) = &links {
        links.shards.iter().zip(plan.shard_orders).for_each(|(warden, orders)| warden.give(orders));
        links.sentinels.give(plan.sentinel_orders);
        links.proxies.give(plan.proxy_orders);
    }
    let events = Events::new(&context.client, &id);
    let setback = Applier { client: &context.client, id: &id, links: links.as_ref() }.all(&events, &plan.actions).await;
    events.follow(&previous.shard_statuses, &writer.current.shard_statuses).await;
    events.note_switchover(previous.switchover.as_ref(), writer.current.switchover.as_ref()).await;
    context.metrics.note_masters(&id, &previous.shard_statuses, &writer.current.shard_statuses);
    let upgrade = templates.map_or(Upgrade::None, |(_, upgrade)| upgrade);
    if upgrade == Upgrade::None && (plan.service.is_ok() || is_paused) {
        context.upgrades.finish(&id.uid);
    }
    let progress = match (plan.progress, setback) {
        (Progress::Steady(_), None) if upgrade == Upgrade::Waiting => Progress::Steady(Cause::new(
            "UpgradePending",
            "it serves the current spec, and waits for its turn to take the operator's new version",
        )),
        (stalled @ Progress::Stalled(_), _) => stalled,
        (planned, setback) => setback.unwrap_or(planned),
    };

    let progress = match context.settings.cluster_domain.problem_with(&id.cluster_domain) {
        Some(problem) if progress.is_steady() => Progress::stalled("WrongClusterDomain", problem),
        _ => progress,
    };
    let progress = backup::standing::progress(progress, &redoubt, &writer.current);
    let generation = redoubt.metadata.generation.unwrap_or_default();
    let mut status = status::describe(&progress, &plan.service, &plan.durability, generation, &writer.current, now);
    status.conditions.extend(spread::condition(&id, &layout, &seen, &writer.current, generation, now));
    if writer.write(status).await? {
        events.announce(&progress, generation, &previous).await;
    }
    context.metrics.note_status(&id, &writer.current);
    let is_reloading = plan.actions.iter().any(|action| matches!(action, Action::Reload { .. }));
    Ok(Next::requeue(match progress {
        Progress::Stalled(_) => POLL_STALLED,
        _ if is_reloading => POLL_RELOADING,
        Progress::Steady(_) if plan.is_timed || seen.preflight.ours().is_some() => POLL_WAITING,
        Progress::Steady(_) if !seen.user_secrets.is_empty() => POLL_SECRETS,
        Progress::Steady(_) => POLL_STEADY,
        Progress::Waiting(_) => POLL_WAITING,
    }))
}

/// The resource, unless it is gone or being deleted. Its typed form cannot tell a null block from an absent one.
async fn read(context: &Context, namespace: &str, name: &str) -> Result<Option<(Redoubt, Blanks)>, Error> {
    let api =
        Api::<DynamicObject>::namespaced_with(context.client.clone(), namespace, &ApiResource::erase::<Redoubt>(&()));
    let Some(object) = api.get_opt(name).await?.filter(|object| object.metadata.deletion_timestamp.is_none()) else {
        return Ok(None);
    };
    let blanks = Blanks::of(&object.metadata, &object.data["spec"]);
    Ok(Some((object.try_parse()?, blanks)))
}

/// Each write holds only if the resource is as this pass last saw it. So no record is replaced by an older one, even
/// by a request that was thought lost, or by a second operator.
struct StatusWriter<'a> {
    api: Api<Redoubt>,
    id: &'a Identity,
    version: Option<String>,
    current: RedoubtStatus,
}

impl StatusWriter<'_> {
    /// Returns whether there was anything to write.
    async fn write(&mut self, status: RedoubtStatus) -> Result<bool, Error> {
        if status == self.current {
            return Ok(false);
        }
        let patch = json!({
            "apiVersion": Redoubt::api_version(&()),
            "kind": Redoubt::kind(&()),
            "metadata": {"uid": self.id.uid, "resourceVersion": self.version},
            "status": status,
        });
        match self.api.patch_status(&self.id.name, &PatchParams::apply(OPERATOR).force(), &Patch::Apply(patch)).await {
            Ok(written) => (self.version, self.current) = (written.resource_version(), status),
            Err(kube::Error::Api(refusal)) if refusal.code == 409 => return Err(Error::Overtaken),
            Err(error) => return Err(error.into()),
        }
        Ok(true)
    }
}
