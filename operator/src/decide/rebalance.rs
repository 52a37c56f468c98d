//! Gives a cluster's slots their first owners, and moves them until the shards that stay have even shares.
//!
//! Nothing is recorded. A batch moves whole or not at all, and each round is planned from what the masters then own.

use std::collections::BTreeSet;
use std::time::Duration;

use super::{Action, Pass, Progress, Run};
use crate::member::{Contact, Errand, Failure, NodeStatus, command};
use crate::slots::{self, Move, SLOTS, Slots};

/// Each batch costs the source's clients one short pause.
const BATCH_SLOTS: usize = 1024;
/// A drained shard stays this long, to redirect the clients that still take it for an owner.
const LINGER: Duration = Duration::from_secs(15);
/// The sizes of slots count for this long.
const WEIGHTS_LIFETIME: Duration = Duration::from_secs(30);
/// The share of a target's `maxmemory` that must stay free, for the move's own buffers and the writes meanwhile.
const HEADROOM_DIVISOR: u64 = 20;
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);
/// A batch that does not fit has been copied in vain, so it is not tried often.
const PAUSE_AFTER_OOM: Duration = Duration::from_secs(60);

pub struct Balance {
    pub to_move: usize,
    /// The shards that stay own every slot, none is on its way elsewhere, and clients have had time to notice.
    pub is_drained: bool,
    pub trouble: Option<Progress>,
}

/// A shard's master, which has answered in this pass.
struct Master<'a> {
    pod: String,
    contact: &'a Contact,
    node: &'a NodeStatus,
}

fn master<'a>(run: &Run<'a>) -> Option<Master<'a>> {
    let ordinal = run.lead.firm_master()?;
    let contact = run.shard.contact(ordinal);
    Some(Master { pod: run.shard.names.pod(ordinal), contact, node: contact.node()? })
}

pub fn is_moving(pass: &Pass) -> bool {
    let mut nodes = pass.seen.shards.iter().flat_map(|group| &group.seats).filter_map(|seat| seat.contact.node());
    nodes.any(|node| node.is_migrating)
}

/// The first `goal` shards stay.
pub fn advance(pass: &Pass, runs: &mut [Run], goal: usize, may_move: bool, actions: &mut Vec<Action>) -> Balance {
    let masters: Vec<_> = runs.iter().map(master).collect();
    let holdings: Vec<_> =
        masters.iter().map(|it| it.as_ref().map(|it| it.node.slots.clone()).unwrap_or_default()).collect();
    for (run, master) in runs.iter_mut().zip(&masters) {
        if let Some((record, master)) = run.lead.record.as_mut().zip(master.as_ref()) {
            record.slots = master.node.slots.len();
        }
    }
    if !slots::is_partition(&holdings) {
        let to_move = pass.cluster.map_or(0, |cluster| cluster.slots_to_move).try_into().unwrap_or(0);
        let trouble =
            Some(assign(pass, runs, &masters, &holdings, goal, actions).unwrap_or_else(|| moving(pass, to_move)));
        return Balance { to_move, is_drained: false, trouble };
    }

    let (moves, is_moving) = (slots::plan(&holdings, &Slots::default(), goal), is_moving(pass));
    let to_move = moves.iter().map(|step| step.slots.len()).sum();
    let trouble = if to_move == 0 && !is_moving {
        let cleaning = masters.iter().flatten().find(|master| master.node.has_leftovers);
        cleaning.map(|it| Progress::waiting("Rebalancing", format!("pod {} is deleting the keys that moved", it.pod)))
    } else if !is_moving && (pass.awaits_data || pass.is_backing_up) {
        let what = if pass.awaits_data { "restore" } else { "backup" };
        Some(Progress::waiting("Rebalancing", format!("{to_move} slots move once the {what} has ended")))
    } else if is_moving || !may_move {
        Some(moving(pass, to_move))
    } else {
        let hindrance = check_fit(runs, &masters, &moves, goal, actions).err();
        Some(hindrance.or_else(|| start(pass, &masters, &moves, actions)).unwrap_or_else(|| moving(pass, to_move)))
    };
    let has_lingered = masters[goal..].iter().flatten().all(|master| master.contact.unchanged >= LINGER);
    Balance { to_move, is_drained: !is_moving && has_lingered && holdings[goal..].iter().all(Slots::is_empty), trouble }
}

fn moving(pass: &Pass, to_move: usize) -> Progress {
    Progress::waiting("Rebalancing", format!("{to_move} slots are left to move, for {} shards", pass.layout.shards))
}

/// Shares out the slots that every member says have no owner. Returns `None` if some are only between two owners.
fn assign(
    pass: &Pass,
    runs: &[Run],
    masters: &[Option<Master>],
    holdings: &[Slots],
    goal: usize,
    actions: &mut Vec<Action>,
) -> Option<Progress> {
    let enrolled = |run: &Run| run.shard.recorded.as_ref().map_or(0, |record| record.enrolled);
    let is_needed = |index: usize| index < goal || enrolled(&runs[index]) > 0;
    if let Some(index) = (0..runs.len()).find(|&index| is_needed(index) && masters[index].is_none()) {
        let waiting = Progress::waiting("Electing", format!("shard {index} has no steady master"));
        return runs[index].lead.trouble.clone().or(Some(waiting));
    }
    masters.iter().flatten().find(|master| !master.node.unassigned.is_empty())?;

    let generation = pass.cluster.map(|cluster| cluster.generation);
    let (mut members, mut votes) = (0, vec![0; SLOTS]);
    for contact in runs.iter().flat_map(|run| (0..enrolled(run)).map(|ordinal| run.shard.contact(ordinal))) {
        members += 1;
        let node = contact.node().filter(|node| contact.answers && Some(node.generation) == generation);
        node.iter().flat_map(|node| node.unassigned.iter()).for_each(|slot| votes[usize::from(slot)] += 1);
    }
    let is_formed = runs[..goal].iter().all(|run| enrolled(run) > 0);
    let free = (0..SLOTS as u16).filter(|&slot| is_formed && votes[usize::from(slot)] == members).collect();
    for step in slots::plan(holdings, &free, goal).into_iter().filter(|step| step.from.is_none()) {
        let mut words = command(["CLUSTER", "ADDSLOTSRANGE"]);
        words.extend(Slots::from_iter(step.slots).words());
        actions.extend(masters[step.to].as_ref().map(|to| Action::Tell { pod: to.pod.clone(), command: words }));
    }
    Some(Progress::waiting("Forming", "giving the slots their owners, once every member has answered"))
}

/// Whether every target has room for all that it is to get from the shards that go.
fn check_fit(
    runs: &[Run],
    masters: &[Option<Master>],
    moves: &[Move],
    goal: usize,
    actions: &mut Vec<Action>,
) -> Result<(), Progress> {
    let limit = |to: usize| masters[to].as_ref().map_or(0, |master| master.contact.memory.max);
    let (mut incoming, mut weighing) = (vec![0_u64; goal], None);
    for (from, run) in runs.iter().enumerate().skip(goal) {
        let steps = || moves.iter().filter(|step| step.from == Some(from) && limit(step.to) > 0);
        let Some(master) = masters[from].as_ref().filter(|_| steps().next().is_some()) else { continue };
        let seen = run.shard.seen;
        let mut is_known = seen.weights.age < WEIGHTS_LIFETIME;
        for (to, slot) in steps().flat_map(|step| step.slots.iter().map(|slot| (step.to, slot))) {
            is_known &= seen.weights.bytes.contains_key(slot);
            incoming[to] = incoming[to].saturating_add(seen.weights.bytes.get(slot).copied().unwrap_or(0));
        }
        if !is_known {
            actions
                .extend((!seen.weighing.busy).then(|| Action::Send { pod: master.pod.clone(), errand: Errand::Weigh }));
            let failure =
                if let Some(Failure::Other(why)) = &seen.weighing.failure { format!(": {why}") } else { String::new() };
            weighing =
                Some(Progress::waiting("Rebalancing", format!("measuring the slots of pod {}{failure}", master.pod)));
        }
    }
    // Old sizes are good enough to go on refusing, so that the standing does not change with each measurement.
    for (master, incoming) in masters.iter().zip(incoming).filter_map(|(it, bytes)| Some((it.as_ref()?, bytes))) {
        let memory = master.contact.memory;
        let (needed, room) = (memory.used.saturating_add(incoming), memory.max - memory.max / HEADROOM_DIVISOR);
        if incoming > 0 && needed > room {
            let (pod, needed, room) = (&master.pod, needed.div_ceil(1 << 20), room >> 20);
            let message = format!(
                "no slot moves, because with {goal} shards pod {pod} would need {needed} MiB and may take {room} MiB; \
                 raise the memory limit, delete data, or keep more shards"
            );
            return Err(Progress::stalled("DataDoesNotFit", message));
        }
    }
    weighing.map_or(Ok(()), Err)
}

/// Starts a round in which each shard has one batch at most. Returns why a source must wait, if one must.
fn start(pass: &Pass, masters: &[Option<Master>], moves: &[Move], actions: &mut Vec<Action>) -> Option<Progress> {
    let (mut engaged, mut trouble) = (BTreeSet::new(), None);
    for step in moves {
        let Some((from, source)) = step.from.and_then(|from| Some((from, masters[from].as_ref()?))) else { continue };
        let (error, since) = (&source.node.migration_error, source.contact.unchanged);
        let message = || format!("pod {} could not move its slots: {error}", source.pod);
        if error.starts_with("OOM") && since < PAUSE_AFTER_OOM {
            trouble = Some(Progress::stalled("DataDoesNotFit", message()));
        } else if !error.is_empty() && since < PAUSE_AFTER_FAILURE {
            trouble = trouble.or(Some(Progress::waiting("Rebalancing", message())));
        } else if !engaged.contains(&from) && engaged.insert(step.to) {
            engaged.insert(from);
            let mut words = command(["CLUSTER", "MIGRATESLOTS", "SLOTSRANGE"]);
            // A client hears of a batch only by using one of its slots, so the last must not be tiny.
            let size = step.slots.len().div_ceil(step.slots.len().div_ceil(BATCH_SLOTS));
            words.extend(step.slots.iter().copied().take(size).collect::<Slots>().words());
            words.extend(["SHARD".into(), pass.id.shard(step.to).name]);
            actions.push(Action::Tell { pod: source.pod.clone(), command: words });
        }
    }
    trouble
}
