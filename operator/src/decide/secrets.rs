//! Keeps the instance's Secrets, a step nearer to the passwords and certificates that the spec asks for.

use super::{Action, Progress, Shard, children, reload, volume};
use crate::access::{self, Access, Moment};
use crate::build;
use crate::password::Password;

#[derive(Default)]
pub struct Standing {
    pub trouble: Option<Progress>,
    /// The next step waits for time to pass.
    pub is_timed: bool,
}

/// `shard` is the first. While the user's Secrets cannot be read, the terms stay as they are.
pub fn keep(shard: &Shard, password: Option<&Password>, actions: &mut Vec<Action>) -> Standing {
    let (pass, seen, fate) = (shard.pass, shard.pass.seen, volume::fate_of_secrets(shard));
    let (Some(password), old) = (password, seen.auth_secret.ours().and_then(Access::stored_in)) else {
        return Standing::default();
    };
    let moment = Moment { is_loaded: reload::is_done(seen), now: pass.now.as_second() };
    // While the CA's Secret is refused each pass makes another CA, and running pods must not be given them all.
    let is_kept = |(key, text): &(&str, String)| {
        seen.ca_secret.ours().and_then(|it| access::value(it, key)) == Some(text.as_bytes())
    };
    let wanted = pass.wanted.ok().filter(|wanted| old.is_none() || wanted.authority.iter().flatten().all(is_kept));
    let next = wanted.map(|wanted| Access::next(old.as_ref(), wanted, password, moment));
    let Some(access) = next.or_else(|| old.clone()) else { return Standing::default() };
    if let Some(entries) = pass.wanted.ok().and_then(|wanted| wanted.authority.clone()) {
        actions.extend(children::keep(&seen.ca_secret, build::ca_secret(pass.id, entries, fate)));
    }
    let given = access.password_to_give(seen.app_secret.ours().and_then(|secret| access::value(secret, "password")));
    let app = build::app_secret(pass.id, pass.layout, password, given, access.terms.tls.as_ref(), fate);
    actions.extend(children::keep(
        &seen.auth_secret,
        build::auth_secret(pass.id, password, &access, fate, pass.awaits_data),
    ));
    actions.extend(children::keep(&seen.app_secret, app));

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
