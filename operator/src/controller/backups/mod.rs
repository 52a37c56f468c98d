//! The two loops beside the one over pods: one over `RedoubtBackup`s, and one over each instance's schedule and
//! bootstrap. They wait on stores' Jobs and on servers, so they are kept out of the passes that fail over.

mod doors;
mod instance;
mod jobs;
mod one;

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::channel::mpsc::{UnboundedSender, unbounded};
use k8s_openapi::api::batch::v1::Job;
use kube::core::PartialObjectMeta;
use kube::runtime::controller::{self, Controller};
use kube::runtime::reflector::{ObjectRef, Store};
use kube::runtime::watcher;
use kube::{Api, Client, Resource, ResourceExt};
use serde::Serialize;
use serde_json::{Value, json};

use super::{DEBOUNCE, Error, Metrics, Scope, Watched, in_time, retry};
use crate::Settings;
use crate::api::{Redoubt, RedoubtBackup};
use crate::names::{MANAGED_BY, OPERATOR};

/// How often something unfinished is looked at.
const POLL: Duration = Duration::from_secs(2);
const CONCURRENT_PASSES: u16 = 8;

struct Context {
    client: Client,
    settings: Settings,
    backups: Store<RedoubtBackup>,
    /// An instance is sent here once `backups` has news of it.
    wake: UnboundedSender<ObjectRef<Watched>>,
    doors: doors::Doors,
    metrics: Metrics,
}

/// Gives the work, which runs until the operator is told to stop.
pub fn start(scope: &Scope) -> impl Future<Output = ()> + use<> {
    let Scope { client, settings, metrics, .. } = scope.clone();
    let config = controller::Config::default().concurrency(CONCURRENT_PASSES).debounce(DEBOUNCE);
    let jobs = || scope.api::<PartialObjectMeta<Job>>();
    let ours = || watcher::Config::default().labels(&format!("{MANAGED_BY}={OPERATOR}"));
    let (wake, woken) = unbounded();
    let backups = Controller::new(scope.api::<RedoubtBackup>(), watcher::Config::default()).owns(jobs(), ours());
    let instances = Controller::new(scope.api::<Watched>(), watcher::Config::default());
    let instances = instances.owns(jobs(), ours()).reconcile_on(woken);
    let (store, doors) = (backups.store(), doors::Doors::new(instances.store()));
    let context = Arc::new(Context { client, settings, backups: store, wake, doors, metrics });
    let backups = backups.with_config(config.clone()).graceful_shutdown_on(scope.stopping()).run(
        |backup, context| async move { in_time(one::pass(&context, &backup)).await },
        retry,
        context.clone(),
    );
    let instances = instances.with_config(config).graceful_shutdown_on(scope.stopping()).run(
        |instance, context| async move { in_time(instance::pass(&context, &instance)).await },
        retry,
        context,
    );
    let results = futures::stream::select(backups.map(|it| it.map(drop)), instances.map(|it| it.map(drop)));
    results.for_each(async |result| super::note_watch_failure(result))
}

/// The status subresource has the whole object. Reading that tells these passes from the others in an audit log.
async fn read(instances: &Api<Redoubt>, name: &str) -> kube::Result<Option<Redoubt>> {
    match instances.get_status(name).await {
        Err(kube::Error::Api(status)) if status.is_not_found() => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// Writes what differs between two statuses, unless the object has changed since it was read.
async fn write_status<K, S>(api: &Api<K>, object: &K, old: &S, new: &S) -> Result<(), Error>
where
    K: Resource + serde::de::DeserializeOwned,
    S: Serialize + PartialEq,
{
    if old == new {
        return Ok(());
    }
    let patch = json!({"metadata": {"resourceVersion": object.resource_version()}, "status": difference(&json!(old), json!(new))});
    let params = kube::api::PatchParams { field_manager: Some(OPERATOR.into()), ..Default::default() };
    match api.patch_status(&object.name_any(), &params, &kube::api::Patch::Merge(patch)).await {
        Err(kube::Error::Api(refusal)) if refusal.code == 409 => Err(Error::Overtaken),
        outcome => Ok(outcome.map(drop)?),
    }
}

/// The JSON merge patch from `old` to `new`.
fn difference(old: &Value, new: Value) -> Value {
    let (Value::Object(old), Value::Object(new)) = (old, &new) else { return new };
    let gone = old.keys().filter(|key| !new.contains_key(*key)).map(|key| (key.clone(), Value::Null));
    let changed = new.iter().filter(|(key, value)| old.get(*key) != Some(value));
    let patch = |(key, value): (&String, &Value)| {
        (key.clone(), difference(old.get(key).unwrap_or(&Value::Null), value.clone()))
    };
    Value::Object(changed.map(patch).chain(gone).collect())
}
