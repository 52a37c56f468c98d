//! Chooses the next pod to restart onto a new template: the replicas one at a time, each in sync before the next, then
//! one switchover, which makes the master the last of them.

use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;

use super::authority::Lead;
use super::plan::Object;
use super::{Action, Progress, Shard, Turn, claims, health, replacement, rollout, standing, volume};
use crate::build::Template;
use crate::member::{Errand, Failure};
use crate::observed::Slot;

/// A pod that does not run cannot reload, and its old settings may be why it does not.
pub fn is_outdated(pod: &Pod, template: &Template) -> bool {
    !rollout::is_current(pod, template) || (!health::engine_is_running(pod) && !template.is_source_of(&pod.metadata))
}

/// For a shard of one pod that has no spare: its data outlives a restart, or it holds none, or it waits for its turn.
pub fn lone(
    shard: &Shard,
    template: &Template,
    acceptance: Result<(), Progress>,
    turn: Turn,
    actions: &mut Vec<Action>,
) -> Option<Progress> {
    let seat = &shard.seen.seats[0];
    let Some(pod) = seat.pod.ours().filter(|_| acceptance.is_ok() && replacement::is_due(shard, 0, template)) else {
        return acceptance.err();
    };
    let has_files = claims::has_files(seat);
    if health::engine_is_running(pod) && (!turn.may_restart || replacement::needs_spare(shard, template)) {
        return Some(waiting_for_turn(shard));
    }
    if !replacement::keeps_files(shard, 0) {
        return Some(match seat.claim {
            Slot::Leaving => Progress::Stalled(volume::deleted(shard, 0)),
            _ => Progress::waiting(
                "ChangingStorage",
                format!("pod {} keeps its volume until its server runs, and can hand over the data", pod.name_any()),
            ),
        });
    }
    (is_outdated(pod, template) || !has_files).then(|| restart(pod, has_files, actions))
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
    let outdated: Vec<_> = pods.filter(|(ordinal, _)| replacement::is_due(shard, *ordinal, template)).collect();
    // This is how a reverted spec reaches the pod that a bad one broke.
    let serves_nobody = |(ordinal, pod): &&(usize, &Pod)| match shard.contact(*ordinal).member() {
        None => !health::engine_is_running(pod),
        Some(status) => status.loading && claims::has_files(&shard.seen.seats[*ordinal]),
    };
    for &(ordinal, pod) in outdated.iter().filter(serves_nobody) {
        if lead.firm_master().is_some_and(|master| master != ordinal) {
            return Some(replacement::replace(shard, ordinal, pod, actions));
        }
        if is_outdated(pod, template) && replacement::keeps_files(shard, ordinal) {
            return Some(restart(pod, true, actions));
        }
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
    if shard.size < goal {
        return Some(Progress::waiting("Scaling", format!("going to {goal} pods before any is replaced")));
    }
    if let Some(progress) = replacement::await_spare(shard, lead, template).filter(|_| goal > shard.pass.layout.members)
    {
        return Some(progress);
    }

    let updated = (0..staying).filter(|it| *it != master && !outdated.iter().any(|(ordinal, _)| ordinal == it));
    let unwell = Progress::worst(updated.map(|ordinal| standing::member(shard, lead, ordinal)));
    let replica = outdated.iter().filter(|(it, _)| *it != master).min_by_key(|(ordinal, _)| lead.in_sync(*ordinal));
    let heir = (0..staying).find(|&ordinal| standing::can_take_over(shard, lead, ordinal));
    Some(match (unwell, replica, heir) {
        (None, Some((ordinal, pod)), _) => replacement::replace(shard, *ordinal, pod, actions),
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

pub fn waiting_for_turn(shard: &Shard) -> Progress {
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
