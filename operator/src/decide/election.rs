//! Decides when a shard with no master has an election. The members decide who wins it.

use std::collections::BTreeSet;
use std::time::Duration;

use super::authority::Reign;
use super::{Action, Pass, Progress, Shard, claims, health, stand_in, standing};
use crate::member::{Election, Errand, Failure, Role, SETTLE};
use crate::names::{FORCE_ELECTION, Set};
use crate::observed::{Group, Seat, Slot};
use crate::record::Record;

/// How long an election may wait for a silent member before the instance is Stalled.
const PATIENCE: Duration = Duration::from_secs(30);

pub fn highest_term(shard: &Shard, record: &Record) -> u64 {
    shard.heard().map(|(_, status)| status.promised.max(status.epoch.term)).fold(record.term, u64::max)
}

/// Returns how the shard stands, unless no member has been heard: then its pods say more.
pub fn hold(shard: &Shard, record: &mut Record, reign: Reign, actions: &mut Vec<Action>) -> Option<Progress> {
    shard.heard().next()?;
    if !is_due(shard, record, reign) {
        let pod = shard.names.pod(reign.master?);
        return Some(Progress::waiting("MasterSilent", format!("pod {pod} does not answer as the master")));
    }
    let nodes = shard.seen.seats.iter().filter_map(|seat| seat.contact.node());
    let awaited: BTreeSet<_> = nodes.flat_map(|node| &node.awaited).collect();
    let missing = missing(shard, &awaited);
    let failure = shard.seen.election.failure.as_ref();
    let sentinels = &shard.pass.seen.sentinels;
    let lacks_members = match record.sentinels {
        0 if record.by_cluster => !awaited.is_empty(),
        0 => matches!(failure, Some(Failure::Waiting { term }) if *term == record.term),
        _ => sentinels.seats.iter().any(|seat| seat.contact.sentinel().is_some_and(|status| status.lacks_members)),
    };
    let stuck = lacks_members && !missing.is_empty();
    let allowed = shard.pass.force_election.is_some_and(|all| all.split(',').any(|it| it == permit(shard, record)));
    let force = stuck && (allowed || missing.iter().all(|pod| holds_nothing(shard.pass, pod)));

    let (names, deciders) =
        if record.sentinels > 0 { (shard.pass.id.sentinels(), sentinels) } else { (shard.names.clone(), shard.seen) };
    if record.by_operator() && !deciders.election.busy {
        elect(shard, record, reign, force, actions);
    } else if force && !deciders.election.busy {
        let pod = deciders.seats.iter().position(|seat| seat.contact.answers).map(|ordinal| names.pod(ordinal));
        actions.extend(pod.map(|pod| Action::Send { pod, errand: Errand::ForceFailover }));
    }
    Some(match failure {
        _ if stuck && !force => waiting_for(shard, record, &missing),
        _ if record.by_cluster => {
            Progress::waiting("Electing", format!("waiting for {} to elect a master", names.name))
        }
        _ if record.sentinels > 0 => Progress::waiting("Electing", "waiting for the sentinels to elect a master"),
        Some(Failure::Other(why)) => Progress::waiting("Electing", format!("the last election failed: {why}")),
        _ => Progress::waiting("Electing", "electing a master"),
    })
}

/// A pod that an election may be waiting for.
struct Missing<'a> {
    names: Set,
    group: &'a Group,
    ordinal: usize,
}

impl Missing<'_> {
    fn seat(&self) -> &Seat {
        &self.group.seats[self.ordinal]
    }
}

/// The shard's own silent members, and those of other shards that are `awaited`, which may have the newest slot map.
fn missing<'a>(shard: &Shard<'a>, awaited: &BTreeSet<&String>) -> Vec<Missing<'a>> {
    let others = shard.pass.seen.shards.iter().enumerate().filter(|(index, _)| *index != shard.index);
    let others = others.flat_map(|(index, group)| {
        (0..group.seats.len()).map(move |ordinal| Missing { names: shard.pass.id.shard(index), group, ordinal })
    });
    let own = (0..shard.size).map(|ordinal| Missing { names: shard.names.clone(), group: shard.seen, ordinal });
    let named =
        others.take_while(|_| !awaited.is_empty()).filter(|pod| awaited.contains(&pod.names.address(pod.ordinal)));
    own.chain(named).filter(|pod| pod.seat().contact.member().is_none_or(|it| it.loading)).collect()
}

/// What `FORCE_ELECTION` must say. It holds for one epoch of one shard.
fn permit(shard: &Shard, record: &Record) -> String {
    if shard.pass.layout.is_cluster() { format!("{}:{}", shard.index, record.epoch) } else { record.epoch.to_string() }
}

fn is_due(shard: &Shard, record: &Record, reign: Reign) -> bool {
    let Some(master) = reign.master.filter(|_| reign.epoch.term >= highest_term(shard, record)) else { return true };
    match shard.member(master) {
        // It has restarted.
        Some(status) if status.role == Role::Fenced && !status.warm => true,
        // A switchover passes through such a state.
        Some(_) => record.master.into_iter().chain([master]).all(|it| shard.contact(it).unchanged >= SETTLE),
        None => {
            // Then only the operator is cut off from it, and could not give its successor a lease if it won again.
            let vouches = |&ordinal: &usize| {
                shard.contact(ordinal).answers && shard.member(ordinal).is_some_and(|it| it.hears_master)
            };
            let promotable = promotable(record, reign);
            let alive = !promotable.is_empty() && promotable.iter().all(vouches);
            shard.contact(master).silence >= shard.pass.layout.down_after && !alive
        }
    }
}

/// After a switchover that the operator missed, the former master is promotable in its successor's place.
fn promotable(record: &Record, reign: Reign) -> BTreeSet<usize> {
    let former = record.master.filter(|_| reign.epoch.term == record.epoch.term && record.by_operator());
    record.promotable.iter().copied().chain(former).filter(|&ordinal| Some(ordinal) != reign.master).collect()
}

fn elect(shard: &Shard, record: &mut Record, reign: Reign, force: bool, actions: &mut Vec<Action>) {
    let able = shard.heard().filter(|(ordinal, it)| shard.contact(*ordinal).answers && !it.loading && !it.stopping);
    let Some((runner, _)) = able.min_by_key(|(_, status)| !status.warm) else { return };
    let highest = highest_term(shard, record);
    let unpromised = shard.heard().all(|(_, status)| status.promised < record.term);
    // A term is used again only if it is known to have come to nothing, or an epoch could have two masters.
    record.term = match shard.seen.election.failure {
        Some(Failure::Waiting { term }) if term == record.term && unpromised => term,
        Some(Failure::Stale { term }) => highest.max(term).saturating_add(1),
        _ => highest.saturating_add(1),
    };
    let election = Election {
        term: record.term,
        down_after: record.lease.max(shard.pass.layout.down_after),
        master: reign.master,
        promotable: promotable(record, reign),
        members: (0..shard.size).chain(shard.heard().map(|(ordinal, _)| ordinal)).collect(),
        force,
    };
    actions.push(Action::Send { pod: shard.names.pod(runner), errand: Errand::Elect(election) });
}

/// A pod that has no node, or is kept from being made, has no data in memory, and whatever its predecessor had is out of
/// reach for good. It holds nothing unless it has files.
fn holds_nothing(pass: &Pass, missing: &Missing) -> bool {
    let (group, seat) = (missing.group, missing.seat());
    let has_no_volume = seat.claim == Slot::Absent || seat.claim.ours().is_some_and(claims::is_empty);
    match &seat.pod {
        Slot::Ours(pod) => !health::has_node(pod) && (has_no_volume || !claims::is_used_by(pod)),
        Slot::Absent if group.set.ours().is_some() => {
            let is_withheld = group.refusal.is_some() || missing.ordinal >= group.replicas();
            let gets_claim = claims::template_of(group).is_some() || stand_in::returns_to_claim(pass, group, seat);
            is_withheld && (has_no_volume || !gets_claim)
        }
        _ => false,
    }
}

fn waiting_for(shard: &Shard, record: &Record, missing: &[Missing]) -> Progress {
    let pods: Vec<_> = missing.iter().map(|pod| pod.names.pod(pod.ordinal)).collect();
    let unheard = |pod: &Missing| Some(standing::unheard(shard.pass, &pod.names, pod.group, pod.ordinal));
    let why = Progress::worst(missing.iter().map(unheard));
    let message = format!(
        "no master is elected while {} may hold the newest data; to go on without it, and lose what only it has, \
         annotate this resource with {FORCE_ELECTION}={}; {}",
        pods.join(" or "),
        permit(shard, record),
        why.as_ref().map_or("", |why| &why.cause().message),
    );
    let overdue = missing.iter().any(|pod| pod.seat().contact.silence >= PATIENCE);
    match overdue || why.is_some_and(|why| why.is_stalled()) {
        true => Progress::stalled("WaitingForCopy", message),
        false => Progress::waiting("WaitingForCopy", message),
    }
}
