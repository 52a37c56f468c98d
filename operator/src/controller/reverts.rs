//! Has every member put back the settings that someone changed by hand, and reports that in an Event.
//!
//! It runs apart from the passes and keeps no connection, so a settled instance costs no API request and no open file.
//! It is the only regular call to a lone pod, so it also notes which members a script keeps busy.

use std::collections::{HashMap, HashSet};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use futures::channel::mpsc::UnboundedSender;
use futures::{StreamExt, stream};
use kube::runtime::reflector::{ObjectRef, Store};
use kube::{Client, ResourceExt};

use super::Watched;
use super::events::Events;
use super::links::{Connection, Credentials, Error, Target};
use crate::access::Dialer;
use crate::member::command;
use crate::names::Identity;
use crate::observed::Observed;
use crate::password::OPERATOR_USER;

const PERIOD: Duration = Duration::from_secs(10);
const PATIENCE: Duration = Duration::from_secs(3);
const CONCURRENT_CALLS: usize = 16;

#[derive(Default)]
pub struct Reverts {
    /// By the instance's UID.
    members: Mutex<HashMap<String, Vec<Member>>>,
    /// The UIDs of the pods whose last answer was BUSY.
    busy: Mutex<HashSet<String>>,
}

#[derive(Clone)]
struct Member {
    id: Identity,
    pod: String,
    target: Target,
    credentials: Credentials,
}

impl Reverts {
    /// Notes the members that a pass saw. A paused instance is left as it is.
    pub fn follow(&self, id: &Identity, seen: &Observed, is_paused: bool) {
        let mut members = Vec::new();
        if let Some((secret, seeds)) = seen.auth_secret.ours().zip(seen.known_seeds()).filter(|_| !is_paused) {
            let credentials =
                Credentials { dialer: Dialer::of(secret), passwords: seeds.passwords_of(id, OPERATOR_USER) };
            for (index, group) in seen.shards.iter().enumerate() {
                let names = id.shard(index);
                members.extend(group.pods().filter_map(|(ordinal, pod)| {
                    let target = Target::of(&names, ordinal, pod, OPERATOR_USER)?;
                    Some(Member { id: id.clone(), pod: pod.name_any(), target, credentials: credentials.clone() })
                }));
            }
        }
        self.lock().insert(id.uid.clone(), members);
    }

    /// Marks the members that a script keeps busy.
    pub fn observe(&self, seen: &mut Observed) {
        let busy = self.busy();
        for seat in seen.shards.iter_mut().flat_map(|group| &mut group.seats) {
            seat.runs_long_script = seat.pod.ours().and_then(|pod| pod.uid()).is_some_and(|uid| busy.contains(&uid));
        }
    }

    /// An instance is sent to `wake` when a member becomes busy, or free again.
    pub async fn run(&self, client: &Client, instances: &Store<Watched>, wake: &UnboundedSender<ObjectRef<Watched>>) {
        // The UIDs of pods whose engine lacks the command. Asking again would add to their counts of errors.
        let mut too_old = HashSet::new();
        loop {
            tokio::time::sleep(PERIOD).await;
            let mut members = self.members_of(instances);
            let pods: HashSet<_> = members.iter().map(|member| &member.target.pod_uid).collect();
            too_old.retain(|uid| pods.contains(uid));
            self.busy().retain(|uid| pods.contains(uid));
            members.retain(|member| !too_old.contains(&member.target.pod_uid));

            let calls = stream::iter(members).map(|member| async move { (member.revert().await, member) });
            for (outcome, member) in calls.buffer_unordered(CONCURRENT_CALLS).collect::<Vec<_>>().await {
                if self.note_busy(&member.target.pod_uid, &outcome) {
                    _ = wake.unbounded_send(ObjectRef::new(&member.id.name).within(&member.id.namespace));
                }
                match outcome {
                    Err(Error::Refused(reply)) if reply.starts_with("ERR unknown") => {
                        too_old.insert(member.target.pod_uid);
                    }
                    outcome => member.report(client, outcome).await,
                }
            }
        }
    }

    /// Returns whether that is a change. Silence is none: a server is silent for the first seconds of each script.
    fn note_busy(&self, pod_uid: &str, outcome: &Result<Vec<String>, Error>) -> bool {
        match outcome {
            Err(Error::Refused(reply)) if reply.starts_with("BUSY") => self.busy().insert(pod_uid.into()),
            Ok(_) | Err(Error::Refused(_)) => self.busy().remove(pod_uid),
            Err(_) => false,
        }
    }

    fn busy(&self) -> MutexGuard<'_, HashSet<String>> {
        self.busy.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Also forgets the instances that have been deleted.
    fn members_of(&self, instances: &Store<Watched>) -> Vec<Member> {
        let alive: HashSet<_> = instances.state().iter().filter_map(|instance| instance.uid()).collect();
        let mut members = self.lock();
        members.retain(|uid, _| alive.contains(uid));
        members.values().flatten().cloned().collect()
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<String, Vec<Member>>> {
        self.members.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Member {
    /// Returns the names of the settings that it has put back.
    async fn revert(&self) -> Result<Vec<String>, Error> {
        let mut connection = Connection::open(&self.target, &self.credentials).await?;
        connection.call(&command(["MEMBER", "REVERT"]), PATIENCE).await
    }

    async fn report(&self, client: &Client, outcome: Result<Vec<String>, Error>) {
        let Self { id, pod, .. } = self;
        match outcome {
            Ok(names) if !names.is_empty() => {
                let note = format!("put back {} on pod {pod}; change settings in the spec", names.join(", "));
                Events::new(client, id).publish("Warning", "SettingReverted", note).await;
            }
            Err(Error::Refused(error)) if error.starts_with("ERR") => {
                tracing::warn!(namespace = id.namespace, instance = id.name, pod, error, "cannot put settings back");
            }
            // A pod that is starting, loading or busy is asked again in the next round.
            _ => {}
        }
    }
}
