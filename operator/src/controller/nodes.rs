//! Reads the node of each lone pod without a volume, and starts a pass when that node changes.
//!
//! The operator may lack permission to read nodes. It then starts no watch, and such a pod only blocks a drain.

use std::collections::{HashMap, HashSet};
use std::sync::{Mutex, MutexGuard, PoisonError};

use futures::StreamExt;
use futures::channel::mpsc::UnboundedSender;
use k8s_openapi::api::core::v1::{Node, Taint};
use kube::core::PartialObjectMeta;
use kube::runtime::reflector::ObjectRef;
use kube::runtime::{WatchStreamExt, watcher};
use kube::{Api, Client, ResourceExt};
use tokio::sync::Notify;

use super::{Watched, in_passing};
use crate::layout::Layout;
use crate::names::Identity;
use crate::observed::Observed;
use crate::volumes::uses_claim;

type Instances = HashSet<ObjectRef<Watched>>;

pub struct Nodes {
    client: Client,
    wake: UnboundedSender<ObjectRef<Watched>>,
    /// For each node, the instances that have read it since its last change.
    readers: Mutex<HashMap<String, Instances>>,
    first_read: Notify,
}

impl Nodes {
    pub fn new(client: Client, wake: UnboundedSender<ObjectRef<Watched>>) -> Self {
        Self { client, wake, readers: Mutex::default(), first_read: Notify::new() }
    }

    pub async fn observe(&self, id: &Identity, layout: &Layout, seen: &mut Observed) {
        if layout.members > 1 {
            return;
        }
        let seats = seen.shards.iter_mut().flat_map(|group| &mut group.seats);
        let reads = seats.filter_map(|seat| {
            let spec = seat.pod.ours()?.spec.as_ref().filter(|spec| !uses_claim(Some(spec)))?;
            let node = spec.node_name.clone()?;
            Some(async move { seat.node_taints = self.taints(id, node).await.unwrap_or_default() })
        });
        futures::future::join_all(reads).await;
    }

    async fn taints(&self, id: &Identity, node: String) -> Option<Vec<Taint>> {
        self.lock().entry(node.clone()).or_default().insert(ObjectRef::new(&id.name).within(&id.namespace));
        let node = in_passing(Api::<Node>::all(self.client.clone()).get(&node)).await?.ok()?;
        self.first_read.notify_one();
        node.spec?.taints
    }

    pub async fn watch(&self) {
        self.first_read.notified().await;
        let api = Api::<PartialObjectMeta<Node>>::all(self.client.clone());
        let changes = watcher(api, watcher::Config::default()).default_backoff().touched_objects();
        let notify = async |change: watcher::Result<PartialObjectMeta<Node>>| match change {
            Ok(node) => {
                for instance in self.lock().remove(&node.name_any()).unwrap_or_default() {
                    _ = self.wake.unbounded_send(instance);
                }
            }
            Err(error) => tracing::warn!(%error, "the watch of nodes failed, and will be retried"),
        };
        changes.for_each(notify).await;
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<String, Instances>> {
        self.readers.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
