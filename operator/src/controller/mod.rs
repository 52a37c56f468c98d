//! The watches, and the loop that runs a pass over each instance that they point at.
//!
//! Watches carry metadata only, and only of objects with our label: they say when to look, and a pass then reads
//! from the API server. No resource can break a watch by its content, and no Secret is cached.

mod apply;
mod backups;
mod events;
mod http;
mod links;
mod observe;
mod pass;
mod passwords;

use std::fmt::Debug;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod, Secret, Service};
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use kube::core::PartialObjectMeta;
use kube::runtime::controller::{self, Action, Controller};
use kube::runtime::reflector::{ObjectRef, Store};
use kube::runtime::watcher;
use kube::{Api, Client, Resource, ResourceExt};
use tokio::net::TcpListener;

use crate::Settings;
use crate::api::Redoubt;
use crate::names::{INSTANCE, MANAGED_BY, OPERATOR, controller_of};

const CONCURRENT_PASSES: u16 = 16;
/// Gathers the burst of changes that one step causes into one pass.
const DEBOUNCE: Duration = Duration::from_millis(20);
const PASS_TIMEOUT: Duration = Duration::from_secs(30);
const RETRY_AFTER_ERROR: Duration = Duration::from_secs(2);

type Watched = PartialObjectMeta<Redoubt>;

struct Context {
    client: Client,
    settings: Settings,
    passwords: passwords::Passwords,
    links: links::Registry,
}

#[derive(Debug, thiserror::Error)]
enum Error {
    #[error("{}", explain(.0))]
    Kube(#[from] kube::Error),
    #[error("the pass took more than {PASS_TIMEOUT:?}")]
    Timeout,
    #[error("the system gave no random bytes for a password")]
    NoRandomness,
    #[error("the resource changed during the pass")]
    Overtaken,
}

/// Runs until SIGTERM or SIGINT, and then finishes the passes that have begun.
pub async fn run(client: Client, settings: Settings, listener: Option<TcpListener>) {
    let config = controller::Config::default().concurrency(CONCURRENT_PASSES).debounce(DEBOUNCE);
    let controller = Controller::new(Api::<Watched>::all(client.clone()), watcher::Config::default());
    let controller = watch::<StatefulSet>(controller, &client);
    let controller = watch::<Pod>(controller, &client);
    let controller = watch::<Service>(controller, &client);
    let controller = watch::<Secret>(controller, &client);
    let controller = watch::<PersistentVolumeClaim>(controller, &client);
    let controller = watch::<PodDisruptionBudget>(controller, &client);
    let (wake, woken) = futures::channel::mpsc::unbounded();
    let controller = controller.reconcile_on(woken);
    let instances: Store<Watched> = controller.store();
    let (metrics, backups) = backups::start(client.clone(), settings.clone());
    if let Some(listener) = listener {
        tokio::spawn(http::serve(listener, instances.clone(), metrics));
    }
    let (passwords, links) = (passwords::Passwords::new(instances.clone()), links::Registry::new(wake));
    let context = Arc::new(Context { client, settings, passwords, links });
    let swept = context.clone();
    tokio::spawn(async move { swept.links.sweep(&instances).await });
    let results = controller.with_config(config).shutdown_on_signal().run(reconcile, retry, context);
    tokio::join!(results.for_each(async |result| note_watch_failure(result)), backups);
}

fn note_watch_failure<T>(result: Result<T, controller::Error<Error, watcher::Error>>) {
    if let Err(controller::Error::QueueError(error)) = result {
        tracing::warn!(%error, "a watch failed, and will be retried");
    }
}

fn watch<K>(controller: Controller<Watched>, client: &Client) -> Controller<Watched>
where
    K: Resource<DynamicType = ()> + Clone + Debug + Send + 'static,
{
    let ours = watcher::Config::default().labels(&format!("{MANAGED_BY}={OPERATOR}"));
    controller.watches(Api::<PartialObjectMeta<K>>::all(client.clone()), ours, |child| {
        let owner = controller_of(&child.metadata).filter(|owner| owner.kind == Redoubt::kind(&()));
        let name = owner.map(|owner| &owner.name).or_else(|| child.labels().get(INSTANCE))?;
        Some(ObjectRef::new(name).within(child.metadata.namespace.as_ref()?))
    })
}

async fn reconcile(watched: Arc<Watched>, context: Arc<Context>) -> Result<Action, Error> {
    let (namespace, name) = (watched.namespace().unwrap_or_default(), watched.name_any());
    tokio::time::timeout(PASS_TIMEOUT, pass::run(&context, &namespace, &name)).await.map_err(|_| Error::Timeout)?
}

fn retry(watched: Arc<Watched>, error: &Error, _: Arc<Context>) -> Action {
    if matches!(error, Error::Overtaken) {
        return Action::requeue(Duration::ZERO);
    }
    let (namespace, instance) = (watched.namespace(), watched.name_any());
    tracing::warn!(namespace, instance, %error, "a pass failed, and will be retried");
    Action::requeue(RETRY_AFTER_ERROR)
}

fn explain(error: &kube::Error) -> String {
    match error {
        kube::Error::Api(status) => status.message.clone(),
        other => other.to_string(),
    }
}

/// Whether the API server judged the request and said no, so that sending it again will not help.
fn is_refusal(error: &kube::Error) -> bool {
    let kube::Error::Api(status) = error else { return false };
    // Server-side apply reports a patch that does not fit the schema, such as a repeated port, as its own failure.
    [400, 403, 413, 422].contains(&status.code) || status.message.starts_with("failed to create typed patch object")
}
