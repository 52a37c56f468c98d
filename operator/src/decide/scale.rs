//! Changes the number of a shard's members. A StatefulSet loses its highest ordinals, so the master moves below them
//! first.

use super::authority::Lead;
use super::plan::Object;
use super::{Action, Progress, Shard, Turn, claims, replacement, restart, rollout, standing};
use crate::build::{Kind, Template};
use crate::observed::Slot;

/// The size to go to for now. A shard takes a spare in its turn. The last replica stays until the pod that remains has
/// been restarted, if it must be.
pub fn goal(shard: &Shard, lead: &Lead, template: &Template, turn: Turn) -> usize {
    let members = shard.pass.layout.members;
    if (turn.may_restart || shard.size > members) && replacement::needs_spare(shard, template) {
        return members + 1;
    }
    let restart_due = shard.seen.seats[0].pod.ours().is_some_and(|pod| !rollout::is_current(pod, template));
    let can_help = shard.size > 1 && !standing::member(shard, lead, 1).is_some_and(|it| it.is_stalled());
    members.max(if restart_due && can_help { 2 } else { 1 })
}

/// Returns the next size, and what is left to do.
pub fn resize(
    shard: &Shard,
    lead: &Lead,
    template: &Template,
    goal: usize,
    actions: &mut Vec<Action>,
) -> (usize, Option<Progress>) {
    let stay = |message: String| (shard.size, Some(Progress::waiting("Scaling", message)));
    if goal == shard.size {
        return (goal, clear_away(shard, lead, actions));
    }
    let Some(master) = lead.firm_master().filter(|_| !shard.seen.switchover.busy) else {
        return stay(format!("waiting for a steady master before going from {} pods to {goal}", shard.size));
    };
    let moving = Some(Progress::waiting("Scaling", format!("going from {} pods to {goal}", shard.size)));
    if goal > shard.size {
        if let Some(clearing) = clear_away(shard, lead, actions).filter(|_| shard.seen.set.ours().is_some()) {
            return (shard.size, Some(clearing));
        }
        // Otherwise the new pods would be made from an old template, or be masters of their own.
        let may_grow = shard.makes_members && rollout::is_accepted(shard, template);
        return (if may_grow { goal } else { shard.size }, moving);
    }
    if master >= goal {
        let stays = |ordinal: &usize| !replacement::is_due(shard, *ordinal, template);
        let heir = (0..goal).filter(stays).find(|&ordinal| standing::can_take_over(shard, lead, ordinal));
        return match heir {
            Some(heir) => (shard.size, Some(restart::switch(shard, master, heir, actions))),
            None => {
                stay(format!("pod {} stays the master until a pod that remains is in sync", shard.names.pod(master)))
            }
        };
    }
    let leaving_copy = (goal..shard.size).find(|&ordinal| lead.in_sync(ordinal));
    match leaving_copy.filter(|_| goal > 1 && !(0..goal).any(|ordinal| lead.in_sync(ordinal))) {
        Some(last) => stay(format!("pod {} stays until a replica that remains is in sync", shard.names.pod(last))),
        None => (goal, moving),
    }
}

/// A former member's claim holds an old copy, which could only mislead a later election.
fn clear_away(shard: &Shard, lead: &Lead, actions: &mut Vec<Action>) -> Option<Progress> {
    let master_is_well = if lead.record.is_some() { lead.firm } else { lead.master.is_some() };
    let is_out = shard.seen.set.ours().is_some() && shard.seen.replicas() == shard.size;
    let mut left = None;
    for (ordinal, seat) in shard.seen.seats.iter().enumerate().skip(shard.size) {
        let claim = seat.claim.ours().filter(|claim| claims::may_delete(shard.pass, claim));
        if let Some(claim) = claim.filter(|_| master_is_well && is_out && seat.pod == Slot::Absent) {
            actions.push(Action::Delete(Kind::PersistentVolumeClaim, Object::of(claim)));
        }
        left = left.or((claim.is_some() || seat.any_pod().is_some()).then_some(ordinal));
    }
    left.map(|ordinal| Progress::waiting("Scaling", format!("removing pod {}", shard.names.pod(ordinal))))
}
