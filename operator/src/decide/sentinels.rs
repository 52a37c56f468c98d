//! Runs the sentinels, and passes a shard's failover between them and the operator.
//!
//! Every instance starts with the operator as its authority. The sentinels are started once the members are in sync,
//! so the master has its replicas' lease while one authority gives way to the other.

use k8s_openapi::api::core::v1::PodTemplateSpec;

use super::authority::Lead;
use super::helpers::Helpers;
use super::shard::Course;
use super::{Action, Pass, Progress, Shard, health, lease, reload, rollout, standing};
use crate::build::{self, Roster, SENTINEL_AUTH_FILE, Template};
use crate::member::Orders;
use crate::names::ROSTER;

pub struct Watch {
    /// How many sentinels there are after this pass.
    pub count: usize,
    pub orders: Orders,
    pub trouble: Option<Progress>,
}

/// How many sentinels are the authority. They are from when the first may run until no majority can.
pub fn ruling(pass: &Pass, recorded: usize) -> usize {
    let seen = &pass.seen.sentinels;
    let may_run = seen.seats.iter().filter(|seat| seat.ip().is_some());
    let (all, staying) = (may_run.clone().count(), may_run.filter(|seat| seat.pod.ours().is_some()).count());
    let wanted = seen.set.ours().is_some() || pass.layout.sentinels > 0;
    match staying > 0 || (recorded > 0 && (wanted || all * 2 > recorded)) {
        true => seen.replicas().max(recorded).max(staying),
        false => 0,
    }
}

/// `template` is `None` while something holds the instance as it is.
pub fn advance(
    shard: &Shard,
    lead: &Lead,
    course: &Course,
    template: Option<&Template>,
    actions: &mut Vec<Action>,
) -> Watch {
    let (pass, id) = (shard.pass, shard.pass.id);
    let (names, seen) = (id.sentinels(), &pass.seen.sentinels);
    let ruling = lead.record.as_ref().map_or(0, |record| record.sentinels);
    let helpers = Helpers { kind: "sentinels", id, names: names.clone(), seen, bounds: &pass.seen.bounds };
    if pass.layout.sentinels == 0 {
        let remain = helpers.dismiss(actions) || ruling > 0;
        let trouble = remain.then(|| Progress::waiting("ChangingMode", "waiting for the sentinels to stop"));
        return Watch { count: ruling, orders: Orders::default(), trouble };
    }
    let members_settled =
        lead.firm && course.rollout.is_none() && course.trouble.as_ref().is_none_or(Progress::is_stalled);
    let present = seen.replicas().max(ruling);
    let count = if present == 0 { pass.layout.sentinels } else { next_count(shard, lead, present) };

    // The members' preflight has proven the image, and with it most of this template.
    let proven = template.filter(|_| course.accepted);
    let pod = match seen.set.ours() {
        Some(set) => Some(proven.map_or(&set.spec.template, |template| &template.pod)),
        None => template.filter(|_| ruling > 0 || members_settled).map(|template| &template.pod),
    };
    let roster = Roster { id, layout: pass.layout, shard: &shard.names, members: course.size, sentinels: count };
    let briefing = lease::locate(&[(&shard.names, shard.seen), (&names, seen)]).into_iter().chain(roster.commands());
    let orders = Orders { briefing: briefing.collect(), ..Orders::default() };
    let Some(pod) = pod else {
        let trouble = Some(Progress::waiting("Starting", "the sentinels start once the replicas are in sync"));
        return Watch { count: present, orders, trouble };
    };

    let file = roster.file();
    let auth = reload::auth_file(pass.seen, SENTINEL_AUTH_FILE);
    let with_roster = |pod: &PodTemplateSpec| build::loading(&build::annotated(pod, [(ROSTER, &file)]), auth);
    helpers.keep(count, &with_roster(pod), actions);
    actions.extend(seen.pods().filter_map(|(_, pod)| rollout::restore(pod, with_roster(&PodTemplateSpec::default()))));

    proven.inspect(|template| rollout::relabel(seen, template, actions));

    let standing = |ordinal| sentinel(shard, lead, ordinal);
    let rolling =
        proven.filter(|_| count == present).and_then(|it| helpers.roll(it, count, members_settled, standing, actions));
    let scaling = helpers.scaling(if present == 0 { count } else { present }, pass.layout.sentinels);
    let trouble = rolling.or_else(|| Progress::worst((0..count).map(standing).chain([scaling])));
    Watch { count, orders, trouble }
}

/// One more or one fewer, once all that remain know the last change. Any two majorities then share a sentinel.
fn next_count(shard: &Shard, lead: &Lead, present: usize) -> usize {
    let (goal, seen) = (shard.pass.layout.sentinels, &shard.pass.seen.sentinels);
    let knows = |ordinal: usize| seen.seats[ordinal].contact.briefed && sentinel(shard, lead, ordinal).is_none();
    match (0..present.min(goal)).all(knows) {
        true => goal.clamp(present - 1, present + 1),
        false => present,
    }
}

/// `None` for a sentinel that knows the master and renews its lease.
fn sentinel(shard: &Shard, lead: &Lead, ordinal: usize) -> Option<Progress> {
    let (names, seen) = (shard.pass.id.sentinels(), &shard.pass.seen.sentinels);
    let (seat, name) = (&seen.seats[ordinal], names.pod(ordinal));
    let Some(pod) = seat.pod.ours() else { return Some(standing::vacant(&names, seen, ordinal)) };
    let Some(status) = seat.contact.sentinel() else { return Some(standing::silent(shard.pass, seen, ordinal, pod)) };
    let watches = status.granting && lead.record.as_ref().is_some_and(|record| record.epoch == status.epoch);
    match &seat.contact.problem {
        Some(why) if !seat.contact.briefed => Some(Progress::waiting("Joining", format!("pod {name}: {why}"))),
        _ if !watches => Some(Progress::waiting("Joining", format!("pod {name} does not watch the master yet"))),
        _ => (!health::is_ready(pod)).then(|| Progress::waiting("Starting", format!("pod {name} is not ready yet"))),
    }
}
