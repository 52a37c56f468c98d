//! All of the operator's I/O: it waits to lead, runs the loops of each namespace, and stops when it is told to.

mod apply;
mod backups;
mod claims;
mod events;
mod http;
mod instances;
mod leadership;
mod links;
mod metrics;
mod namespace;
mod nodes;
mod observe;
mod pass;
mod passwords;
mod reverts;
mod scope;
mod turn;
mod upgrades;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::bail;
use futures::channel::mpsc::UnboundedSender;
use futures::future::join_all;
use kube::core::PartialObjectMeta;
use kube::runtime::controller::{self, Action};
use kube::runtime::reflector::ObjectRef;
use kube::runtime::watcher;
use kube::{Client, Resource, ResourceExt};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;

use self::instances::Instances;
use self::leadership::Leadership;
use self::metrics::Metrics;
use self::scope::Scope;
use self::upgrades::Upgrades;
use crate::Settings;
use crate::api::Redoubt;

/// Gathers the burst of changes that one step causes into one pass.
const DEBOUNCE: Duration = Duration::from_millis(20);
const PASS_TIMEOUT: Duration = Duration::from_secs(30);
const RETRY_AFTER_ERROR: Duration = Duration::from_secs(2);
/// How long passes may go on after a signal. Nobody fails over meanwhile, and any step may be cut short.
const STOP_TIMEOUT: Duration = Duration::from_secs(2);

type Watched = PartialObjectMeta<Redoubt>;

struct Context {
    client: Client,
    settings: Settings,
    passwords: passwords::Passwords,
    links: links::Registry,
    reverts: reverts::Reverts,
    nodes: nodes::Nodes,
    metrics: Metrics,
    upgrades: Upgrades,
    wake: UnboundedSender<ObjectRef<Watched>>,
}

#[derive(Debug, thiserror::Error)]
enum Error {
    #[error("{}", explain(.0))]
    Kube(#[from] kube::Error),
    #[error("cannot read the resource: {0}")]
    Unreadable(#[from] kube::core::dynamic::ParseDynamicObjectError),
    #[error("the pass took more than {PASS_TIMEOUT:?}")]
    Timeout,
    #[error("the system gave no random bytes for a password")]
    NoRandomness,
    #[error("the resource changed during the pass")]
    Overtaken,
}

/// Runs until SIGTERM or SIGINT. After an error the process must end, since only that closes every link.
pub async fn run(client: Client, settings: Settings, listener: Option<TcpListener>) -> anyhow::Result<()> {
    let instances = Instances::default();
    let (metrics, upgrades) = (Metrics::new(instances.clone()), Upgrades::new(instances.clone()));
    let stands_by = Arc::new(AtomicBool::new(false));
    if let Some(listener) = listener {
        let (stands_by, instances) = (stands_by.clone(), instances.clone());
        let is_ready = move || stands_by.load(Ordering::Relaxed) || instances.are_listed();
        tokio::spawn(http::serve(listener, is_ready, metrics.clone()));
    }
    let all = Scope { client, settings, namespace: None, instances, metrics, upgrades, is_stopping: on_signal()? };
    let Some(identity) = all.settings.leader_elect.clone() else {
        lead(&all).await;
        return Ok(());
    };

    let mut leadership = Leadership::new(all.client.clone(), identity);
    let since = tokio::select! {
        since = leadership.acquire(|| stands_by.store(true, Ordering::Relaxed)) => since,
        () = all.stopping() => return Ok(()),
    };
    tokio::select! {
        () = lead(&all) => {}
        () = leadership.keep(since) => bail!("cannot keep the Lease, so another operator may be leading"),
    }
    leadership.release().await;
    Ok(())
}

async fn lead(all: &Scope) {
    tracing::info!("leading");
    all.metrics.note_leading();
    let named: BTreeSet<_> = all.settings.namespaces.iter().cloned().map(Some).collect();
    let namespaces = if named.is_empty() { [None].into() } else { named };
    let work = join_all(namespaces.into_iter().map(|namespace| Scope { namespace, ..all.clone() }.start()));
    let deadline = async {
        all.stopping().await;
        tokio::time::sleep(STOP_TIMEOUT).await;
    };
    tokio::select! {
        _ = work => {}
        () = deadline => {}
    }
}

fn on_signal() -> std::io::Result<watch::Receiver<bool>> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let (sender, receiver) = watch::channel(false);
    tokio::spawn(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        sender.send_replace(true);
    });
    Ok(receiver)
}

fn note_watch_failure<T>(result: Result<T, controller::Error<Error, watcher::Error>>) {
    if let Err(controller::Error::QueueError(error)) = result {
        tracing::warn!(%error, "a watch failed, and will be retried");
    }
}

/// For a call that a pass can do without. Events and admission webhooks can be down when the rest of the API is not, and
/// must not hold up a failover.
async fn in_passing<T>(call: impl Future<Output = T>) -> Option<T> {
    tokio::time::timeout(Duration::from_secs(2), call).await.ok()
}

async fn in_time(pass: impl Future<Output = Result<Action, Error>>) -> Result<Action, Error> {
    tokio::time::timeout(PASS_TIMEOUT, pass).await.map_err(|_| Error::Timeout)?
}

fn retry<K: Resource, C>(object: Arc<K>, error: &Error, _: Arc<C>) -> Action {
    if matches!(error, Error::Overtaken) {
        return Action::requeue(Duration::ZERO);
    }
    tracing::warn!(namespace = object.namespace(), name = object.name_any(), %error, "a pass failed, and will be retried");
    Action::requeue(RETRY_AFTER_ERROR)
}

fn explain(error: &kube::Error) -> String {
    match error {
        kube::Error::Api(status) if is_over_quota(error) => {
            format!("{}; raise that ResourceQuota, or ask for less in the spec", status.message)
        }
        kube::Error::Api(status) => status.message.clone(),
        other => other.to_string(),
    }
}

fn is_over_quota(error: &kube::Error) -> bool {
    matches!(error, kube::Error::Api(status) if status.message.contains("exceeded quota"))
}

/// Whether the API server judged the request and said no, so that sending it again will not help.
fn is_refusal(error: &kube::Error) -> bool {
    let kube::Error::Api(status) = error else { return false };
    // Server-side apply reports a patch that does not fit the schema, such as a repeated port, as its own failure.
    [400, 403, 413, 422].contains(&status.code) || status.message.starts_with("failed to create typed patch object")
}
