//! Keeps the instance's Secrets, a step nearer to the passwords and certificates that the spec asks for.

use super::{Action, Pass, Progress, Shard, children, health, reload, volume};
use crate::access::{self, Access, Generated, Moment};
use crate::build;
use crate::names::INSTANCE;
use crate::observed::Group;

#[derive(Default)]
pub struct Standing {
    pub trouble: Option<Progress>,
    /// The next step waits for time to pass.
    pub is_timed: bool,
}

/// The instance's generated secrets, or `None` if its pods have one that nobody knows any more.
pub fn generated(pass: &Pass) -> Option<Generated> {
    let seen = pass.seen;
    let in_use = seen.groups().flat_map(Group::pods).any(|(_, pod)| health::engine_has_started(pod));
    let fresh = (!in_use).then(|| Generated::from_random(pass.fresh_password));
    Some(Generated {
        password: seen.known_password().or_else(|| Some(fresh.clone()?.password))?,
        seeds: seen.known_seeds().or_else(|| Some(fresh?.seeds))?,
    })
}

/// A new password would need a restart, and a repair never erases data.
pub fn lost(pass: &Pass) -> Progress {
    let id = pass.id;
    let copy = if pass.seen.known_password().is_none() { id.app_secret() } else { id.superuser_secret() };
    let how = if pass.storage.is_some() { "from their volumes" } else { "empty" };
    let message = format!(
        "Secrets {copy} and {} no longer hold the password that the pods run with; restore one from a backup, or \
         delete all pods labelled {INSTANCE}={} to start {how} with a new password",
        id.auth_secret(),
        id.name
    );
    Progress::stalled("PasswordLost", message)
}

/// `shard` is the first. While the user's Secrets cannot be read, the terms stay as they are.
pub fn keep(shard: &Shard, generated: Option<&Generated>, actions: &mut Vec<Action>) -> Standing {
    let pass = shard.pass;
    let (id, seen) = (pass.id, pass.seen);
    let old = seen.auth_secret.ours().and_then(Access::stored_in);
    let Some((generated, access)) = generated.and_then(|generated| step(pass, generated, old.as_ref())) else {
        return Standing::default();
    };
    let fate = volume::fate_of_secrets(shard);
    if let Some(entries) = pass.wanted.ok().and_then(|wanted| wanted.authority.clone()) {
        actions.extend(children::keep(&seen.ca_secret, build::ca_secret(id, entries, fate)));
    }
    let given = access.password_to_give(seen.app_secret.ours().and_then(|secret| access::value(secret, "password")));
    let app = build::app_secret(id, pass.layout, &generated.password, given, access.terms.tls.as_ref(), fate);
    let auth = build::auth_secret(id, &generated, &access, fate, pass.awaits_data);
    actions.extend(children::keep(&seen.auth_secret, auth));
    actions.extend(children::keep(&seen.app_secret, app));
    actions.extend(children::keep(&seen.superuser_secret, build::superuser_secret(id, &generated.seeds.used, fate)));

    let stage = access.terms.tls.as_ref().map(|tls| tls.stage);
    let trouble = match () {
        () if pass.wanted.is_ok_and(|wanted| wanted.stage() != stage) => {
            Some(Progress::waiting("ChangingTls", "the pods take both plain connections and TLS, while clients follow"))
        }
        () if old.is_some_and(|old| old.terms != access.terms) => {
            Some(Progress::waiting("Reloading", "the pods have yet to load new passwords or certificates"))
        }
        () => None,
    };
    Standing { trouble, is_timed: access.loaded_at.is_some() }
}

/// What the auth Secret is to hold after this pass.
fn step(pass: &Pass, generated: &Generated, old: Option<&Access>) -> Option<(Generated, Access)> {
    let seen = pass.seen;
    let has_job = pass.is_backing_up || pass.awaits_data;
    let moment = Moment { is_loaded: reload::is_done(seen), has_job, now: pass.now.as_second() };
    // While the CA's Secret is refused each pass makes another CA, and running pods must not be given them all.
    let is_kept = |(key, text): &(&str, String)| {
        seen.ca_secret.ours().and_then(|it| access::value(it, key)) == Some(text.as_bytes())
    };
    let wanted = pass.wanted.ok().filter(|wanted| old.is_none() || wanted.authority.iter().flatten().all(is_kept));
    let Some(wanted) = wanted else { return Some((generated.clone(), old?.clone())) };
    let generated =
        old.map_or_else(|| generated.clone(), |old| generated.next(old, wanted, moment, pass.fresh_password));
    let access = Access::next(old, wanted, &generated, moment);
    Some((generated, access))
}
