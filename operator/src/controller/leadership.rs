//! Lets one of several operators act, by a Lease.
//!
//! A leader renews masters' leases to write, so it must stop before another starts, even while it cannot reach the API
//! server. It gives up `GIVE_UP` after its last renewal was sent, and a rival waits `TERM` after it saw that renewal.
//! Each measures on its own clock, and every write names the version that it replaces.

use std::time::Duration;

use k8s_openapi::api::coordination::v1::{Lease, LeaseSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{MicroTime, ObjectMeta};
use k8s_openapi::jiff::Timestamp;
use kube::api::PostParams;
use kube::{Api, Client};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::explain;
use crate::names::OPERATOR;

const TERM: Duration = Duration::from_secs(15);
const GIVE_UP: Duration = Duration::from_secs(10);
const RENEW_PAUSE: Duration = Duration::from_secs(2);
const RETRY_PAUSE: Duration = Duration::from_secs(1);
const CALL_TIMEOUT: Duration = Duration::from_secs(4);

pub struct Leadership {
    api: Api<Lease>,
    identity: String,
    sighting: Option<Sighting>,
}

/// The Lease as it was last seen, and since when it has been so.
struct Sighting {
    lease: Lease,
    since: Instant,
}

impl Sighting {
    fn holder(&self) -> Option<&str> {
        self.lease.spec.as_ref()?.holder_identity.as_deref().filter(|holder| !holder.is_empty())
    }

    /// A pod's name is its identity, so a container that restarts goes on at once.
    fn is_open_to(&self, identity: &str, now: Instant) -> bool {
        self.holder().is_none_or(|holder| holder == identity) || now >= self.since + TERM
    }

    /// A deleted Lease keeps its holder, who may not have noticed.
    fn after(earlier: Option<Self>, found: Option<Lease>, now: Instant) -> Self {
        let named = ObjectMeta { name: Some(OPERATOR.into()), ..ObjectMeta::default() };
        let spec = earlier.as_ref().and_then(|earlier| earlier.lease.spec.clone());
        let lease = found.unwrap_or(Lease { metadata: named, spec });
        earlier.filter(|earlier| earlier.lease == lease).unwrap_or(Self { lease, since: now })
    }
}

impl Leadership {
    /// The Lease is in the client's own namespace.
    pub fn new(client: Client, identity: String) -> Self {
        Self { api: Api::default_namespaced(client), identity, sighting: None }
    }

    /// Gives the moment from which it leads. `stands_by` is called while another does.
    pub async fn acquire(&mut self, stands_by: impl Fn()) -> Instant {
        let mut known_leader = None;
        loop {
            let sent = Instant::now();
            match self.attempt().await {
                Some(true) => return sent,
                Some(false) => stands_by(),
                None => {}
            }
            let leader = self.sighting.as_ref().and_then(Sighting::holder).map(String::from);
            if leader != known_leader {
                tracing::info!(leader, "standing by");
                known_leader = leader;
            }
            sleep(RETRY_PAUSE).await;
        }
    }

    /// Returns when it must stop acting.
    pub async fn keep(&mut self, mut renewed: Instant) {
        let mut pause = RENEW_PAUSE;
        loop {
            let renewal = async {
                sleep(pause).await;
                (Instant::now(), self.attempt().await)
            };
            match timeout_at(renewed + GIVE_UP, renewal).await {
                Ok((sent, Some(true))) => (renewed, pause) = (sent, RENEW_PAUSE),
                Ok((_, None)) => pause = RETRY_PAUSE,
                Ok((_, Some(false))) | Err(_) => return,
            }
        }
    }

    /// Spares the next leader its wait.
    pub async fn release(&mut self) {
        let release = async {
            let mut lease = self.api.get(OPERATOR).await?;
            if lease.spec.get_or_insert_default().holder_identity.take().as_ref() == Some(&self.identity) {
                self.api.replace(OPERATOR, &PostParams::default(), &lease).await?;
            }
            Ok(())
        };
        in_time(release).await;
    }

    /// Whether it has just written the Lease, or another holds it. `None` if that is unknown.
    async fn attempt(&mut self) -> Option<bool> {
        let found = in_time(self.api.get_opt(OPERATOR)).await?;
        let earlier = self.sighting.take();
        let sighting = &*self.sighting.insert(Sighting::after(earlier, found, Instant::now()));
        if !sighting.is_open_to(&self.identity, Instant::now()) {
            return Some(false);
        }
        let (now, old) = (Some(MicroTime(Timestamp::now())), sighting.lease.spec.clone().unwrap_or_default());
        let is_new = sighting.holder() != Some(&self.identity);
        let spec = LeaseSpec {
            holder_identity: Some(self.identity.clone()),
            lease_duration_seconds: Some(TERM.as_secs() as i32),
            acquire_time: if is_new { now.clone() } else { old.acquire_time },
            renew_time: now,
            lease_transitions: Some(old.lease_transitions.unwrap_or(0).saturating_add(is_new.into())),
            ..LeaseSpec::default()
        };
        let (lease, params) = (Lease { spec: Some(spec), ..sighting.lease.clone() }, PostParams::default());
        let written = match lease.metadata.resource_version {
            Some(_) => in_time(self.api.replace(OPERATOR, &params, &lease)).await,
            None => in_time(self.api.create(&params, &lease)).await,
        };
        written.map(|_| true)
    }
}

async fn in_time<T>(call: impl Future<Output = kube::Result<T>>) -> Option<T> {
    let error = match timeout(CALL_TIMEOUT, call).await {
        Ok(Ok(value)) => return Some(value),
        // Another operator was quicker.
        Ok(Err(kube::Error::Api(status))) if status.code == 409 => return None,
        Ok(Err(error)) => explain(&error),
        Err(_) => "the API server does not answer".into(),
    };
    tracing::warn!(error, "cannot use the Lease {OPERATOR}");
    None
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// Whether `me` may take the Lease after each sight of it, given as the second, the holder and the version.
    fn openings<const N: usize>(sights: [(u64, Option<(&str, &str)>); N]) -> [bool; N] {
        let (start, mut last) = (Instant::now(), None);
        sights.map(|(second, lease)| {
            let now = start + Duration::from_secs(second);
            let lease = lease.map(|(holder, version)| {
                let lease = json!({"metadata": {"resourceVersion": version}, "spec": {"holderIdentity": holder}});
                serde_json::from_value(lease).unwrap()
            });
            let earlier = last.take();
            last.insert(Sighting::after(earlier, lease, now)).is_open_to("me", now)
        })
    }

    #[test]
    fn a_rival_waits_a_term_from_the_last_change_that_it_saw() {
        let (first, second) = (Some(("other", "1")), Some(("other", "2")));
        assert_eq!(openings([(0, first), (14, second), (28, second), (29, second)]), [false, false, false, true]);
    }

    #[test]
    fn deleting_the_lease_does_not_unseat_its_holder() {
        assert_eq!(
            openings([(0, Some(("other", "1"))), (1, None), (15, None), (16, None)]),
            [false, false, false, true]
        );
    }

    #[test]
    fn a_new_a_released_and_ones_own_lease_are_taken_at_once() {
        assert_eq!(openings([(0, None), (0, Some(("", "1"))), (0, Some(("me", "2")))]), [true; 3]);
    }
}
