//! The watches of one namespace, or of all, and the loop that runs a pass over each instance that they point at.
//!
//! Watches carry metadata only, and only of objects with our label: they say when to look, and a pass then reads
//! from the API server. No resource can break a watch by its content, and no Secret is cached.

use std::fmt::Debug;
use std::sync::Arc;
use std::time::Instant;

use futures::StreamExt;
use futures::channel::mpsc::unbounded;
use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod, Secret, Service};
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use kube::core::PartialObjectMeta;
use kube::runtime::controller::{self, Action, Controller};
use kube::runtime::reflector::ObjectRef;
use kube::runtime::watcher;
use kube::{Api, Client, Resource, ResourceExt};
use tokio::sync::watch;

use super::instances::Instances;
use super::metrics::Metrics;
use super::nodes::Nodes;
use super::reverts::Reverts;
use super::upgrades::Upgrades;
use super::{Context, DEBOUNCE, Error, Watched, backups, in_time, links, note_watch_failure, pass, passwords, retry};
use crate::Settings;
use crate::api::Redoubt;
use crate::names::{INSTANCE, MANAGED_BY, OPERATOR, controller_of};

const CONCURRENT_PASSES: u16 = 16;

#[derive(Clone)]
pub struct Scope {
    pub client: Client,
    pub settings: Settings,
    /// `None` stands for all.
    pub namespace: Option<String>,
    pub instances: Instances,
    pub metrics: Metrics,
    pub upgrades: Upgrades,
    pub is_stopping: watch::Receiver<bool>,
}

impl Scope {
    pub fn api<K: Resource<DynamicType = (), Scope = NamespaceResourceScope>>(&self) -> Api<K> {
        match &self.namespace {
            Some(namespace) => Api::namespaced(self.client.clone(), namespace),
            None => Api::all(self.client.clone()),
        }
    }

    pub fn stopping(&self) -> impl Future<Output = ()> + Send + Sync + use<> {
        let mut is_stopping = self.is_stopping.clone();
        async move { _ = is_stopping.wait_for(|it| *it).await.is_ok() }
    }

    /// Gives the work, which ends with the passes that had begun when the operator was told to stop. Dropping it
    /// closes the links.
    pub fn start(self) -> impl Future<Output = ()> {
        let config = controller::Config::default().concurrency(CONCURRENT_PASSES).debounce(DEBOUNCE);
        let controller = Controller::new(self.api::<Watched>(), watcher::Config::default());
        let controller = self.watch::<StatefulSet>(controller);
        let controller = self.watch::<Pod>(controller);
        let controller = self.watch::<Service>(controller);
        let controller = self.watch::<Secret>(controller);
        let controller = self.watch::<PersistentVolumeClaim>(controller);
        let controller = self.watch::<PodDisruptionBudget>(controller);
        let (wake, woken) = unbounded();
        let controller = controller.reconcile_on(woken).with_config(config).graceful_shutdown_on(self.stopping());
        let (store, backups) = (controller.store(), backups::start(&self));
        self.instances.add(store.clone());
        let (passwords, links) = (passwords::Passwords::new(store.clone()), links::Registry::new(wake.clone()));
        let Self { client, settings, metrics, upgrades, .. } = self;
        let nodes = Nodes::new(client.clone(), wake.clone());
        let reverts = Reverts::default();
        let context = Arc::new(Context { client, settings, passwords, links, nodes, reverts, metrics, upgrades, wake });
        let swept = context.clone();
        let passes = controller.run(reconcile, retry, context).for_each(async |result| note_watch_failure(result));
        async move {
            tokio::select! {
                _ = async { tokio::join!(passes, backups) } => {}
                () = swept.links.sweep(&store) => {}
                () = swept.reverts.run(&swept.client, &store, &swept.wake) => {}
                () = swept.nodes.watch() => {}
            }
        }
    }

    fn watch<K>(&self, controller: Controller<Watched>) -> Controller<Watched>
    where
        K: Resource<DynamicType = (), Scope = NamespaceResourceScope> + Clone + Debug + Send + 'static,
    {
        let ours = watcher::Config::default().labels(&format!("{MANAGED_BY}={OPERATOR}"));
        controller.watches(self.api::<PartialObjectMeta<K>>(), ours, |child| {
            let owner = controller_of(&child.metadata).filter(|owner| owner.kind == Redoubt::kind(&()));
            let name = owner.map(|owner| &owner.name).or_else(|| child.labels().get(INSTANCE))?;
            Some(ObjectRef::new(name).within(child.metadata.namespace.as_ref()?))
        })
    }
}

async fn reconcile(watched: Arc<Watched>, context: Arc<Context>) -> Result<Action, Error> {
    let (namespace, name, start) = (watched.namespace().unwrap_or_default(), watched.name_any(), Instant::now());
    let outcome = in_time(pass::run(&context, &namespace, &name)).await;
    context.metrics.note_pass(!matches!(outcome, Ok(_) | Err(Error::Overtaken)), start.elapsed());
    context.upgrades.note_pass(watched.uid().unwrap_or_default());
    outcome
}
