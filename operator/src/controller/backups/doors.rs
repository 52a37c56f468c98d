//! The operator's calls to servers that await their data: reading an import's lag, ending it, and letting clients in.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use futures::future::join_all;
use k8s_openapi::api::core::v1::{Pod, Secret};
use kube::api::ListParams;
use kube::runtime::reflector::Store;
use kube::{Api, Client, ResourceExt};
use tokio::time::Instant;

use crate::access::{Access, Dialer};
use crate::backup::standing::closes_servers;
use crate::controller::Watched;
use crate::names::{CONTAINER, INSTANCE, Identity, PORT, SHARD};
use crate::password::{OPERATOR_USER, Password};
use crate::transfer::wire::{Error, Wire, within};

const PATIENCE: Duration = Duration::from_secs(3);

pub struct Doors {
    instances: Store<Watched>,
    /// By instance UID, the containers that have been opened. One that restarts soon after may have read the Secret
    /// as it was, so each is told once.
    opened: Mutex<HashMap<String, HashSet<String>>>,
    lags: Lags,
}

/// By instance UID, the lags that were read a moment ago. Writing a lag to the status starts another pass, which must
/// not find a new one to write.
#[derive(Default)]
struct Lags(Mutex<HashMap<String, (Instant, i64)>>);

impl Lags {
    async fn recent_or(
        &self,
        uid: &str,
        read: impl Future<Output = kube::Result<Option<i64>>>,
    ) -> kube::Result<Option<i64>> {
        let lags = || self.0.lock().unwrap_or_else(PoisonError::into_inner);
        lags().retain(|_, (read, _)| read.elapsed() < super::POLL / 2);
        if let Some((_, lag)) = lags().get(uid) {
            return Ok(Some(*lag));
        }
        let lag = read.await?;
        lags().extend(lag.map(|lag| (uid.into(), (Instant::now(), lag))));
        Ok(lag)
    }
}

struct Server {
    container: String,
    name: String,
    address: IpAddr,
    dialer: Dialer,
}

/// The servers that run, how to log in to them, and whether they start closed.
async fn find(client: &Client, id: &Identity) -> kube::Result<Option<(Vec<Server>, Password, bool)>> {
    let secret = Api::<Secret>::namespaced(client.clone(), &id.namespace).get_opt(&id.auth_secret()).await?;
    let seeds = |secret| Access::stored_in(secret)?.seeds(Password::stored_in(secret));
    let Some((seeds, secret)) = secret.as_ref().and_then(seeds).zip(secret.as_ref()) else {
        return Ok(None);
    };
    let selector = ListParams::default().labels(&format!("{INSTANCE}={},{SHARD}", id.name));
    let server = |pod: Pod| {
        let status = pod.status.as_ref()?;
        let engine = status.container_statuses.as_ref()?.iter().find(|container| container.name == CONTAINER)?;
        engine.state.as_ref()?.running.as_ref()?;
        let name = format!("{}.{}:{PORT}", pod.name_any(), id.host(&id.headless_service()));
        let (container, address) = (engine.container_id.clone()?, status.pod_ip.as_ref()?.parse().ok()?);
        Some(Server { container, name, address, dialer: Dialer::of(secret) })
    };
    let pods = Api::<Pod>::namespaced(client.clone(), &id.namespace).list(&selector).await?;
    Ok(Some((
        pods.into_iter().filter_map(server).collect(),
        seeds.used.password_of(id, OPERATOR_USER),
        closes_servers(secret),
    )))
}

impl Server {
    async fn reach(&self, password: &Password) -> Result<Wire, Error> {
        Wire::dial((self.address, PORT), &self.dialer).await?.log_in(&self.name, OPERATOR_USER, password).await
    }
}

impl Doors {
    pub fn new(instances: Store<Watched>) -> Self {
        Self { instances, opened: Mutex::default(), lags: Lags::default() }
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<String, HashSet<String>>> {
        self.opened.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Lets clients in, once no server can start closed. Says whether all that run are open.
    pub async fn open(&self, client: &Client, id: &Identity) -> kube::Result<bool> {
        let Some((servers, password, false)) = find(client, id).await? else { return Ok(false) };
        let earlier = self.lock().get(&id.uid).cloned().unwrap_or_default();
        let open = async |server: &Server| {
            let tell = async { server.reach(&password).await?.call(&["CONFIG", "SET", "awaiting-data", "no"]).await };
            (earlier.contains(&server.container) || within(PATIENCE, tell).await.is_ok())
                .then(|| server.container.clone())
        };
        let opened: HashSet<_> = join_all(servers.iter().map(open)).await.into_iter().flatten().collect();
        let (is_open, alive) = (opened.len() == servers.len(), self.instances.state());
        let mut all = self.lock();
        all.retain(|uid, _| alive.iter().any(|instance| instance.metadata.uid.as_ref() == Some(uid)));
        all.insert(id.uid.clone(), opened);
        Ok(is_open)
    }

    /// The lag in bytes, if a server follows a source. Unless it is to `follow`, it is asked to finish.
    pub async fn lag(&self, client: &Client, id: &Identity, follow: bool) -> kube::Result<Option<i64>> {
        self.lags.recent_or(&id.uid, Self::read_lag(client, id, follow)).await
    }

    async fn read_lag(client: &Client, id: &Identity, follow: bool) -> kube::Result<Option<i64>> {
        let Some((servers, password, _)) = find(client, id).await? else { return Ok(None) };
        let ask = async |server: &Server| {
            let mut wire = server.reach(&password).await?;
            if !follow {
                wire.call(&["BOOTSTRAP", "STOP"]).await?;
            }
            wire.fields(&["BOOTSTRAP", "STATUS"]).await
        };
        let answers = join_all(servers.iter().map(|server| within(PATIENCE, ask(server)))).await.into_iter().flatten();
        let mut following = answers.filter(|status| status.get("stage").is_some_and(|stage| stage == "following"));
        Ok(following.find_map(|status| status.get("lag")?.parse().ok()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn an_instances_lag_changes_at_most_once_a_second() {
        let lags = Lags::default();
        for (millis_later, uid, real, reported) in [
            (0, "a", None, None),
            (0, "a", Some(1), Some(1)),
            (0, "a", Some(2), Some(1)),
            (999, "a", Some(3), Some(1)),
            (0, "b", Some(4), Some(4)),
            (1, "a", Some(5), Some(5)),
            (1000, "a", None, None),
        ] {
            tokio::time::advance(Duration::from_millis(millis_later)).await;
            assert_eq!(lags.recent_or(uid, async { Ok(real) }).await.unwrap(), reported, "{uid} lags by {real:?}");
        }
    }
}
