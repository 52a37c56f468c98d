//! Runs the sentinels, and passes a shard's failover between them and the operator.
//!
//! Every instance starts with the operator as its authority. The sentinels are started once the members are in sync,
//! so the master has its replicas' lease while one authority gives way to the other.

use k8s_openapi::api::core::v1::PodTemplateSpec;

use super::authority::Lead;
use super::plan::Object;
use super::shard::Course;
use super::{Action, Pass, Progress, Shard, children, health, lease, reload, restart, rollout, standing};
use crate::build::{self, Roster, SENTINEL_AUTH_FILE, Template};
use crate::member::Orders;
use crate::names::ROSTER;
use crate::observed::Slot;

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
    if pass.layout.sentinels == 0 {
        return dismiss(pass, ruling, actions);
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
    actions.extend(children::keep(&seen.set, build::stateful_set(id, &names, count, &with_roster(pod), None)));
    actions.extend(children::keep_if(count > 1, &seen.budget, build::budget(id, &names, 1, false)));
    actions.extend(seen.pods().filter_map(|(_, pod)| rollout::restore(pod, with_roster(&PodTemplateSpec::default()))));

    proven.inspect(|template| rollout::relabel(seen, template, actions));

    let rolling =
        proven.filter(|_| count == present).and_then(|it| roll(shard, lead, it, count, members_settled, actions));
    let scaling = count != pass.layout.sentinels
        || count != present
        || seen.seats[count..].iter().any(|seat| seat.any_pod().is_some());
    let scaling =
        scaling.then(|| Progress::waiting("Scaling", format!("going to {} sentinels", pass.layout.sentinels)));
    let trouble =
        rolling.or_else(|| Progress::worst((0..count).map(|ordinal| sentinel(shard, lead, ordinal)).chain([scaling])));
    Watch { count, orders, trouble }
}

fn dismiss(pass: &Pass, ruling: usize, actions: &mut Vec<Action>) -> Watch {
    let seen = &pass.seen.sentinels;
    actions.extend(children::remove(&seen.set));
    actions.extend(children::remove(&seen.budget));
    if seen.set == Slot::Absent {
        actions.extend(seen.pods().map(|(_, pod)| Action::DeletePod(Object::of(pod))));
    }
    let remain = ruling > 0 || seen.set.ours().is_some() || seen.pods().next().is_some();
    let trouble = remain.then(|| Progress::waiting("ChangingMode", "waiting for the sentinels to stop"));
    Watch { count: ruling, orders: Orders::default(), trouble }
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

/// One at a time, and after the members. One that does not run is replaced at once.
fn roll(
    shard: &Shard,
    lead: &Lead,
    template: &Template,
    count: usize,
    may_start: bool,
    actions: &mut Vec<Action>,
) -> Option<Progress> {
    let seen = &shard.pass.seen.sentinels;
    let outdated = seen.pods().filter(|(ordinal, pod)| *ordinal < count && !rollout::is_current(pod, template));
    let (next, pod) = outdated
        .min_by_key(|(ordinal, pod)| (health::engine_is_running(pod), sentinel(shard, lead, *ordinal).is_none()))?;
    let others = Progress::worst((0..count).filter(|it| *it != next).map(|ordinal| sentinel(shard, lead, ordinal)));
    let accepted = seen.set.ours().is_some_and(|set| rollout::makes_pods_from(set, template));
    // Taking one that is of no use leaves the majority as it is.
    let useless = !health::engine_is_running(pod) || (may_start && !health::is_ready(pod));
    match accepted && (useless || (may_start && others.is_none())) {
        true => Some(restart::restart(pod, true, actions)),
        false => others.or(Some(Progress::waiting("Updating", "updating the sentinels"))),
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
