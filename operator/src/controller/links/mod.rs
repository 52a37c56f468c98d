//! The operator's connections to the servers. They outlive a pass and never call the API server, so leases are renewed
//! whatever that does. Each pod has a task of its own, and every call a deadline, so a hung pod delays no other.

mod board;
mod connection;
mod errand;
mod peer;
mod warden;

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use futures::channel::mpsc::UnboundedSender;
use futures::future::join_all;
use kube::ResourceExt;
use kube::runtime::reflector::{ObjectRef, Store};
use tokio::time::Instant;

use self::board::Board;
pub use self::connection::{Connection, Credentials, Error, Target};
use self::warden::{Peers, Warden};
use super::Watched;
use crate::access::Dialer;
use crate::layout::Layout;
use crate::names::{Identity, Set};
use crate::observed::Observed;

/// No pass follows the deletion of a resource, so its links are found by looking.
const SWEEP_PAUSE: Duration = Duration::from_secs(5);

/// The links of every instance that has a shard to fail over, a proxy, or a pod to reload.
pub struct Registry {
    by_uid: Mutex<HashMap<String, Links>>,
    wake: UnboundedSender<ObjectRef<Watched>>,
}

#[derive(Clone)]
pub struct Links {
    pub shards: Vec<Arc<Warden>>,
    pub sentinels: Arc<Warden>,
    pub proxies: Arc<Warden>,
}

impl Registry {
    /// An instance is sent to `wake` whenever its servers have news.
    pub fn new(wake: UnboundedSender<ObjectRef<Watched>>) -> Self {
        Self { by_uid: Mutex::default(), wake }
    }

    /// `lease` is the longest that an earlier operator may have granted.
    pub fn open(&self, id: &Identity, layout: &Layout, shards: usize, lease: Duration) -> Links {
        let warden = |names: Set, peers| {
            let (sender, instance) = (self.wake.clone(), ObjectRef::new(&id.name).within(&id.namespace));
            let board = Board::new(layout.down_after, lease, Instant::now());
            Arc::new(Warden::new(names, peers, board, move || _ = sender.unbounded_send(instance.clone())))
        };
        let new = || Links {
            shards: Vec::new(),
            sentinels: warden(id.sentinels(), Peers::Sentinels(id.name.clone())),
            proxies: warden(id.proxies(), Peers::Proxies),
        };
        let mut by_uid = self.lock();
        let links = by_uid.entry(id.uid.clone()).or_insert_with(new);
        let peers = if layout.is_cluster() { Peers::Nodes } else { Peers::Members };
        links.shards.truncate(shards);
        links.shards.extend((links.shards.len()..shards).map(|index| warden(id.shard(index), peers.clone())));
        links.clone()
    }

    pub fn close(&self, id: &Identity) {
        self.lock().remove(&id.uid);
    }

    pub async fn sweep(&self, instances: &Store<Watched>) {
        loop {
            tokio::time::sleep(SWEEP_PAUSE).await;
            let alive: HashSet<_> = instances.state().iter().filter_map(|instance| instance.uid()).collect();
            self.lock().retain(|uid, _| alive.contains(uid));
        }
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<String, Links>> {
        self.by_uid.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Links {
    fn wardens(&self) -> impl Iterator<Item = &Warden> {
        self.shards.iter().chain([&self.sentinels, &self.proxies]).map(Arc::as_ref)
    }

    /// Adds what the servers say to what Kubernetes said.
    pub async fn observe(&self, id: &Identity, layout: &Layout, seen: &mut Observed) {
        let Some(seeds) = seen.known_seeds() else { return };
        self.wardens().for_each(|warden| warden.log_in_with(id, &seeds));
        if let Some(dialer) = seen.auth_secret.ours().map(Dialer::of) {
            self.wardens().for_each(|warden| warden.dial_with(&dialer));
        }
        let groups = self.wardens().zip(seen.groups_mut());
        let asking: Vec<_> = groups.map(|(warden, group)| warden.observe(group, layout.down_after)).collect();
        join_all(asking).await;
    }

    /// The warden of a pod, and its ordinal there.
    pub fn to(&self, pod: &str) -> Option<(&Warden, usize)> {
        self.wardens().find_map(|warden| Some((warden, warden.ordinal_of(pod)?)))
    }
}
