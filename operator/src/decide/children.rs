//! Keeps the Services and Secrets in place, and finds what stands in the instance's way.

use kube::{Resource, ResourceExt};
use serde::Serialize;
use serde_json::json;

use super::{Action, Cause, Pass, Progress, drift, health, volume};
use crate::build::{self, Child};
use crate::names::controller_of;
use crate::observed::Slot;
use crate::password::Password;

/// The instance's password, or `None` if its pod has one that nobody knows any more.
pub fn password(pass: &Pass) -> Option<Password> {
    let seen = pass.seen;
    let stored = [&seen.auth_secret, &seen.app_secret].into_iter().find_map(|slot| Password::stored_in(slot.ours()?));
    let in_use = seen.pod.ours().is_some_and(health::engine_has_started);
    stored.or_else(|| seen.remembered_password.clone()).or_else(|| (!in_use).then(|| pass.fresh_password.clone()))
}

pub fn obstacle(pass: &Pass, password_is_known: bool) -> Option<Progress> {
    let (id, seen) = (pass.id, pass.seen);
    let mut obstacles: Vec<_> = [
        name_is_taken(&seen.service, id.service()),
        name_is_taken(&seen.headless_service, id.headless_service()),
        name_is_taken(&seen.app_secret, id.app_secret()),
        name_is_taken(&seen.auth_secret, id.auth_secret()),
        name_is_taken(&seen.stateful_set, id.stateful_set()),
        // A pod that leaves is an ordinary part of a rollout.
        name_is_taken(&seen.pod, id.pod()).filter(|_| seen.pod == Slot::Foreign),
        volume::obstacle(pass),
        (!password_is_known).then(|| password_lost(pass)),
    ]
    .into_iter()
    .flatten()
    .collect();
    obstacles.sort_by_key(|obstacle| !matches!(obstacle, Progress::Stalled(_)));
    obstacles.into_iter().next()
}

pub fn name_is_taken<K: Resource<DynamicType = ()>>(slot: &Slot<K>, name: String) -> Option<Progress> {
    let kind = K::kind(&());
    match slot {
        Slot::Absent | Slot::Ours(_) => None,
        Slot::Leaving => Some(Progress::Waiting(Cause::new("Deleting", format!("waiting for {kind} {name} to go")))),
        Slot::Foreign => Some(Progress::Stalled(Cause::new(
            "NameConflict",
            format!("{kind} {name} exists and does not belong to this instance; delete it, or use another name"),
        ))),
    }
}

/// A new password would need a restart, and a repair never erases data.
fn password_lost(pass: &Pass) -> Progress {
    let (app, auth, pod) = (pass.id.app_secret(), pass.id.auth_secret(), pass.id.pod());
    let how = if pass.storage.is_some() { "from its volume" } else { "empty" };
    let message = format!(
        "Secrets {app} and {auth} no longer hold the password that pod {pod} runs with; restore one from a backup, \
         or delete the pod to start {how} with a new password"
    );
    Progress::Stalled(Cause::new("PasswordLost", message))
}

pub fn heal(pass: &Pass, password: Option<&Password>, actions: &mut Vec<Action>) {
    let (id, seen) = (pass.id, pass.seen);
    if let Some(password) = password {
        let fate = volume::fate_of_secrets(pass);
        actions.extend(keep(&seen.auth_secret, build::auth_secret(id, password, fate)));
        actions.extend(keep(&seen.app_secret, build::app_secret(id, pass.cluster_domain, password, fate)));
    }
    actions.extend(keep(&seen.service, build::service(id)));
    actions.extend(keep(&seen.headless_service, build::headless_service(id)));
}

/// The write, if any, that makes `slot` hold `desired`.
pub fn keep<K: Resource + Serialize + Into<Child>>(slot: &Slot<K>, desired: K) -> Option<Action> {
    // `covers` would not notice an owner that has to go.
    let has_owner = |object: &K| controller_of(object.meta()).is_some();
    match slot {
        Slot::Absent => Some(Action::Create(desired.into())),
        Slot::Ours(live) if has_owner(live) != has_owner(&desired) || !drift::covers(&json!(live), &json!(desired)) => {
            Some(Action::Update { child: desired.into(), uid: live.uid().unwrap_or_default() })
        }
        Slot::Ours(_) | Slot::Leaving | Slot::Foreign => None,
    }
}
