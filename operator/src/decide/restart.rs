//! Chooses the next pod to restart onto a new template: the replicas one at a time, each in sync before the next, then
//! one switchover, which makes the master the last of them.

use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;

use super::authority::Lead;
use super::plan::Object;
use super::{Action, Cause, Progress, Shard, Turn, health, rollout, standing, volume};
use crate::build::Template;
use crate::member::{Errand, Failure};
use crate::names::{SPEC_DIGEST, annotation};

/// A pod that does not run cannot reload, and its old settings may be why it does not.
pub fn is_outdated(pod: &Pod, template: &Template) -> bool {
    !rollout::is_current(pod, template) || (!health::engine_is_running(pod) && !template.is_source_of(&pod.metadata))
}

/// For a shard of one pod. With no volume, that is restarted only if its owner changed the spec, or it holds nothing.
pub fn lone(
    shard: &Shard,
    lead: &Lead,
    template: &Template,
    acceptance: Result<(), Progress>,
    turn: Turn,
    actions: &mut Vec<Action>,
) -> Option<Progress> {
    let Some(pod) = shard.seen.seats[0].pod.ours().filter(|pod| is_outdated(pod, template)) else {
        return acceptance.err();
    };
    let (keeps_data, spared) = (volume::durability(shard, 0).is_ok(), is_spared(shard, pod, template));
    match acceptance {
        Ok(()) | Err(Progress::Waiting(_)) if spared && standing::member(shard, lead, 0).is_none() => {
            let message = format!(
                "pod {} serves the current spec as another version of the operator built it; it keeps running, \
                 because a restart would lose its data",
                pod.name_any()
            );
            Some(Progress::Steady(Cause::new("RestartPending", message)))
        }
        Err(progress) => Some(progress),
        Ok(()) if !spared && !turn.may_restart && health::engine_is_running(pod) => Some(waiting_for_turn(shard)),
        Ok(()) => (!spared).then(|| restart(pod, keeps_data, actions)),
    }
}

/// With the spec unchanged, a new template comes from a new operator. That is not worth a lone pod's data, and the
/// instance is as ready as it was.
pub fn is_spared(shard: &Shard, pod: &Pod, template: &Template) -> bool {
    let same_spec = annotation(&pod.metadata, SPEC_DIGEST) == Some(&template.spec_digest);
    shard.size == 1 && volume::durability(shard, 0).is_err() && same_spec && health::engine_is_running(pod)
}

/// Pods from the ordinal `goal` up are about to go, and are left alone.
pub fn next(
    shard: &Shard,
    lead: &Lead,
    template: &Template,
    goal: usize,
    turn: Turn,
    actions: &mut Vec<Action>,
) -> Option<Progress> {
    let staying = goal.min(shard.size);
    let pods = shard.seen.pods().filter(|(ordinal, _)| *ordinal < staying);
    let outdated: Vec<_> = pods.filter(|(_, pod)| is_outdated(pod, template)).collect();
    // This is how a reverted spec reaches the pod that a bad one broke.
    let costs_nothing = |(ordinal, pod): &&(usize, &Pod)| match shard.contact(*ordinal).member() {
        None => !health::engine_is_running(pod),
        Some(status) => status.loading && volume::durability(shard, *ordinal).is_ok(),
    };
    if let Some((_, pod)) = outdated.iter().find(costs_nothing) {
        return Some(restart(pod, true, actions));
    }
    outdated.first()?;
    if !turn.may_restart {
        return Some(waiting_for_turn(shard));
    }
    let Some(master) = lead.firm_master() else {
        let members = (0..staying).map(|ordinal| standing::member(shard, lead, ordinal));
        let why = Progress::worst([lead.trouble.clone()].into_iter().chain(members));
        return why.or(Some(Progress::waiting("Updating", "waiting for a steady master")));
    };
    if shard.seen.switchover.busy {
        return Some(switching(shard, master));
    }

    let updated = (0..staying).filter(|it| *it != master && !outdated.iter().any(|(ordinal, _)| ordinal == it));
    let unwell = Progress::worst(updated.map(|ordinal| standing::member(shard, lead, ordinal)));
    let replica = outdated.iter().filter(|(it, _)| *it != master).min_by_key(|(ordinal, _)| lead.in_sync(*ordinal));
    let heir = (0..staying).find(|&ordinal| standing::can_take_over(shard, lead, ordinal));
    Some(match (unwell, replica, heir) {
        (None, Some((_, pod)), _) => restart(pod, true, actions),
        (None, None, Some(heir)) => switch(shard, master, heir, actions),
        (Some(unwell), ..) if unwell.is_stalled() || (0..staying).any(|ordinal| lead.in_sync(ordinal)) => unwell,
        (unwell, ..) => {
            let why = unwell.as_ref().map_or("none may lead", |unwell| &unwell.cause().message);
            let pod = shard.names.pod(master);
            Progress::waiting(
                "NoReplicaInSync",
                format!("pod {pod} is not restarted until a replica can take over: {why}"),
            )
        }
    })
}

fn waiting_for_turn(shard: &Shard) -> Progress {
    Progress::waiting(
        "Updating",
        format!("{} restarts once the shards before it have, and no slot moves", shard.names.name),
    )
}

pub fn restart(pod: &Pod, keeps_data: bool, actions: &mut Vec<Action>) -> Progress {
    actions.push(Action::RestartPod { pod: Object::of(pod), keeps_data });
    Progress::waiting("Restarting", format!("restarting pod {}", pod.name_any()))
}

pub fn switch(shard: &Shard, master: usize, to: usize, actions: &mut Vec<Action>) -> Progress {
    actions.push(Action::Send { pod: shard.names.pod(master), errand: Errand::Switch { to } });
    switching(shard, master)
}

pub fn switching(shard: &Shard, master: usize) -> Progress {
    let failure = match &shard.seen.switchover.failure {
        Some(Failure::Other(why)) => format!("; the last attempt failed: {why}"),
        _ => String::new(),
    };
    Progress::waiting("SwitchingOver", format!("pod {} is handing over{failure}", shard.names.pod(master)))
}
