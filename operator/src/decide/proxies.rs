//! Runs the proxies. They find the masters by themselves, so no failover waits for this.

use super::helpers::Helpers;
use super::{Action, Pass, Progress, health, reload, rollout, standing};
use crate::build::{self, PROXY_AUTH_FILE, Template};
use crate::member::Status;

/// `proven` is the template once the members have accepted theirs, which has the same image and settings. Proxies are
/// restarted only when the members `are_settled`.
pub fn advance(
    pass: &Pass,
    proven: Option<&Template>,
    are_settled: bool,
    actions: &mut Vec<Action>,
) -> Option<Progress> {
    let (seen, count) = (&pass.seen.proxies, pass.layout.proxies);
    let helpers = Helpers { kind: "proxies", id: pass.id, names: pass.id.proxies(), seen, bounds: &pass.seen.bounds };
    if count == 0 {
        return helpers.dismiss(actions).then(|| Progress::waiting("Scaling", "waiting for the proxies to stop"));
    }
    let recorded = seen.set.ours().map(|set| &set.spec.template);
    let Some(pod) = proven.map(|template| &template.pod).or(recorded) else {
        return Some(Progress::waiting("Starting", "the proxies start after the members"));
    };
    helpers.keep(count, &build::loading(pod, reload::auth_file(pass.seen, PROXY_AUTH_FILE)), actions);
    proven.inspect(|template| rollout::relabel(seen, template, actions));

    let standing = |ordinal| proxy(pass, &helpers, ordinal);
    let rolling = proven.and_then(|template| helpers.roll(template, count, are_settled, standing, actions));
    rolling.or_else(|| Progress::worst((0..count).map(standing).chain([helpers.scaling(count, count)])))
}

/// `None` for a proxy that serves.
fn proxy(pass: &Pass, helpers: &Helpers, ordinal: usize) -> Option<Progress> {
    let (seat, name) = (&helpers.seen.seats[ordinal], helpers.names.pod(ordinal));
    let Some(pod) = seat.pod.ours() else { return Some(standing::vacant(&helpers.names, helpers.seen, ordinal)) };
    match seat.contact.status {
        Some(Status::Proxy { has_master: false }) => {
            Some(Progress::waiting("Joining", format!("pod {name} reaches no master")))
        }
        Some(_) => {
            (!health::is_ready(pod)).then(|| Progress::waiting("Starting", format!("pod {name} is not ready yet")))
        }
        None => Some(standing::silent(pass, helpers.seen, ordinal, pod)),
    }
}
