//! Says how each pod stands, from what Kubernetes knows of it and what its server says.

use std::time::Duration;

use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;

use super::authority::Lead;
use super::{Cause, Pass, Progress, Run, Shard, health, volume};
use crate::member::Role;
use crate::names::Set;
use crate::observed::{Group, Slot};
use crate::slots::SLOTS;

/// How long the kubelet and the operator may disagree about a server.
const PATIENCE: Duration = Duration::from_secs(30);
/// By this age of a pod, no DNS cache still has an answer from before it, whatever the operator's resolver says.
const DNS_SECONDS: i64 = 60;

/// `None` for a master that serves, and for a replica that could take its place.
pub fn member(shard: &Shard, lead: &Lead, ordinal: usize) -> Option<Progress> {
    let (seat, name) = (&shard.seen.seats[ordinal], shard.names.pod(ordinal));
    let Some(pod) = seat.pod.ours() else { return Some(vacant(&shard.names, shard.seen, ordinal)) };
    if let Some(pending) = volume::pending(shard.pass, seat) {
        return Some(pending);
    }
    let diagnosis = || health::diagnose(pod, seat.warning.as_deref(), "Starting", shard.pass.now);
    let Some(record) = &lead.record else {
        return (!health::is_ready(pod)).then(|| health::load(pod).unwrap_or_else(diagnosis));
    };
    let Some(status) = seat.contact.member().filter(|status| !status.loading) else {
        return Some(unheard(shard.pass, &shard.names, shard.seen, ordinal));
    };
    let is_master = lead.master == Some(ordinal);
    if let Some(why) = seat.contact.problem.as_ref().filter(|_| shard.pass.layout.is_cluster()) {
        return Some(Progress::waiting("Joining", format!("pod {name}: {why}")));
    }
    if !is_master && !status.copy_error.is_empty() {
        let message = format!("pod {name} cannot keep a copy of the data: {}", status.copy_error);
        return Some(Progress::stalled("CopyFailed", message));
    }
    let (reason, state) = match () {
        () if !shard.managed => ("Scaling", "is going back to serving alone"),
        () if !status.managed && !shard.pass.layout.is_replicated() => ("Scaling", "is getting ready for an extra pod"),
        () if !status.managed => ("ChangingMode", "is changing its mode"),
        () if is_master && !status.writable => ("NoLease", "is the master, and waits for its lease"),
        () if !is_master && status.syncing => ("Syncing", "is copying the master's data"),
        () if !is_master && status.role == Role::Fenced => ("Joining", "waits to be given a master"),
        () if !is_master && !lead.in_sync(ordinal) => ("Syncing", "is not in sync with the master"),
        () if !health::is_ready(pod) && seat.contact.unchanged >= PATIENCE => return Some(diagnosis()),
        () if !health::is_ready(pod) => ("Starting", "is not ready yet"),
        () if !is_master && record.by_operator() && !was_promotable(shard, ordinal) => {
            ("Joining", "is being made known to the master")
        }
        () if !resolves(shard, ordinal) => ("Resolving", "waits for its DNS name to resolve"),
        () => return None,
    };
    Some(Progress::waiting(reason, format!("pod {name} {state}")))
}

fn was_promotable(shard: &Shard, ordinal: usize) -> bool {
    shard.recorded.as_ref().is_some_and(|record| record.promotable.contains(&ordinal))
}

/// Whether a client that is given the pod's name would reach it.
pub fn resolves(shard: &Shard, ordinal: usize) -> bool {
    let seat = &shard.seen.seats[ordinal];
    let started = seat.pod.ours().and_then(|pod| {
        pod.status
            .as_ref()?
            .container_statuses
            .as_ref()?
            .iter()
            .filter_map(|it| it.state.as_ref()?.running.as_ref()?.started_at.as_ref())
            .min()
    });
    seat.contact.resolves || started.is_some_and(|at| shard.pass.now.as_second() - at.0.as_second() >= DNS_SECONDS)
}

/// A replica that a switchover can go to with no client noticing more than a reconnection.
pub fn can_take_over(shard: &Shard, lead: &Lead, ordinal: usize) -> bool {
    let may_lead = shard.member(ordinal).is_some_and(|status| status.may_lead && !status.stopping);
    may_lead && lead.in_sync(ordinal) && shard.contact(ordinal).answers && member(shard, lead, ordinal).is_none()
}

/// How a member stands that has not answered, or is loading.
pub fn unheard(pass: &Pass, names: &Set, group: &Group, ordinal: usize) -> Progress {
    let seat = &group.seats[ordinal];
    let Some(pod) = seat.pod.ours() else { return vacant(names, group, ordinal) };
    if seat.contact.member().is_some_and(|status| status.loading) {
        return Progress::waiting("Loading", format!("pod {} is loading its data", pod.name_any()));
    }
    health::load(pod).filter(Progress::is_stalled).unwrap_or_else(|| silent(pass, group, ordinal, pod))
}

/// How a pod stands whose server does not answer the operator.
pub fn silent(pass: &Pass, group: &Group, ordinal: usize, pod: &Pod) -> Progress {
    let (seat, name) = (&group.seats[ordinal], pod.name_any());
    match seat.contact.problem.as_ref().filter(|_| seat.contact.unchanged >= PATIENCE) {
        Some(why) if why.starts_with("BUSY") => busy_with_script(pod),
        Some(why) if health::engine_is_running(pod) => {
            let is_in_mesh = pod.annotations().contains_key("sidecar.istio.io/status");
            let hint = if is_in_mesh { "; under Istio's STRICT mode the operator needs a sidecar too" } else { "" };
            Progress::stalled("Unreachable", format!("the operator cannot talk to pod {name}: {why}{hint}"))
        }
        _ if health::is_ready(pod) => Progress::waiting("Connecting", format!("pod {name} does not answer")),
        _ => health::diagnose(pod, seat.warning.as_deref(), "Starting", pass.now),
    }
}

/// How the first member stands that a script keeps from serving.
pub fn long_script(pass: &Pass) -> Option<Progress> {
    let mut seats = pass.seen.shards.iter().flat_map(|group| &group.seats);
    seats.find(|seat| seat.runs_long_script)?.pod.ours().map(busy_with_script)
}

fn busy_with_script(pod: &Pod) -> Progress {
    let message = format!("pod {} answers BUSY until a script ends, or script-abort-after ends it", pod.name_any());
    Progress::waiting("BusyScript", message)
}

pub fn vacant(names: &Set, group: &Group, ordinal: usize) -> Progress {
    let name = names.pod(ordinal);
    match (&group.seats[ordinal].pod, &group.refusal) {
        (Slot::Leaving, _) => Progress::waiting("Restarting", format!("waiting for pod {name} to stop")),
        (_, Some(refusal)) => Progress::stalled("Rejected", refusal),
        (_, None) => Progress::waiting("Starting", format!("waiting for pod {name}")),
    }
}

pub fn steady(shard: &Shard, lead: &Lead) -> Progress {
    let master = shard.names.pod(lead.master.unwrap_or(0));
    Progress::Steady(Cause::new(
        "Serving",
        match shard.size {
            _ if shard.pass.layout.is_cluster() => {
                "every shard serves the current spec and its share of the slots".into()
            }
            1 => format!("pod {master} serves the current spec"),
            _ => format!("pod {master} serves the current spec, with every replica in sync"),
        },
    ))
}

pub fn not_serving() -> Cause {
    Cause::new("NotServing", "no pod takes writes")
}

pub fn service(pass: &Pass, runs: &[Run]) -> Result<Cause, Cause> {
    let (serving, wanted) = (service_of_members(pass, runs)?, pass.layout.proxies);
    match pass.seen.proxies.pods().filter(|(_, pod)| health::is_ready(pod)).count() {
        ready if ready < wanted => Err(Cause::new("FewProxies", format!("{ready} of {wanted} proxies are ready"))),
        _ => Ok(serving),
    }
}

/// A cluster's shards count once they own slots.
fn service_of_members(pass: &Pass, runs: &[Run]) -> Result<Cause, Cause> {
    if !pass.layout.is_cluster() {
        return service_of(runs[0].shard, &runs[0].lead);
    }
    let slots = |run: &Run| run.lead.record.as_ref().map_or(0, |record| record.slots);
    let lacks = runs.iter().filter(|run| slots(run) > 0).filter_map(|run| {
        let cause = service_of(run.shard, &run.lead).err()?;
        Some(Cause::new(cause.reason, format!("in shard {}, {}", run.shard.index, cause.message)))
    });
    // Between two owners, a batch can be on record with neither.
    let is_unformed =
        runs.iter().map(slots).sum::<usize>() < SLOTS && pass.cluster.is_none_or(|it| it.slots_to_move == 0);
    let unformed = is_unformed.then(|| Cause::new("NotServing", "some slots have no owner"));
    lacks.chain(unformed).min_by_key(|cause| cause.reason != "NotServing").map_or_else(|| Ok(serving()), Err)
}

fn serving() -> Cause {
    Cause::new("Serving", "every pod answers clients")
}

fn service_of(shard: &Shard, lead: &Lead) -> Result<Cause, Cause> {
    let (layout, seat) = (shard.pass.layout, &shard.seen.seats[0]);
    if shard.size == 1 && seat.runs_long_script {
        return Err(not_serving());
    }
    // Until it is enlisted, and once it is released, the lone pod serves by itself.
    let by_itself = shard.size == 1 && shard.member(0).is_none() && seat.pod.ours().is_some_and(health::is_ready);
    let by_itself = by_itself && (lead.record.as_ref().is_none_or(|it| it.master.is_none()) || !shard.managed);
    if !by_itself && !lead.master.and_then(|master| shard.member(master)).is_some_and(|status| status.writable) {
        return Err(not_serving());
    }
    let replicas = lead.record.as_ref().map_or(0, |record| record.in_sync.len());
    if replicas + 1 < layout.members {
        return Err(Cause::new("FewReplicas", format!("{replicas} of {} replicas are in sync", layout.members - 1)));
    }
    let sentinels = shard.pass.seen.sentinels.seats.iter().filter(|seat| seat.contact.status.is_some()).count();
    if sentinels < layout.sentinels {
        return Err(Cause::new("FewSentinels", format!("{sentinels} of {} sentinels answer", layout.sentinels)));
    }
    Ok(serving())
}
