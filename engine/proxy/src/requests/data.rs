//! Requests that the servers carry out: on one master, split by slot, or on all.

use std::collections::BTreeMap;

use redoubt_base::slots::{HashSlot, slot_of};
use redoubt_commands::{
    Error,
    args::Arg,
    table::{Categories, Flags},
};
use redoubt_node::shared::{CROSS_SLOT, Command, keys_of};

use super::{
    Args, Halt, Step, Turn,
    merge::{self, Merge},
    plan::{self, Plan},
};
use crate::{
    front::{Entry, Parts},
    parcel::{Label, Route, error},
};

/// The slot of a request's keys, if it has any. Outside a cluster that is 0.
#[inline]
pub fn slot(turn: &Turn, command: &Command, args: Args) -> Step<Option<HashSlot>> {
    match command.likely_key {
        _ if command.spec.keys.is_empty() => Ok(None),
        _ if !turn.back.facts.is_cluster => Ok(Some(0)),
        Some(at) if command.has_one_key => Ok(args.get(at).map(|key| slot_of(key))),
        _ => keys_of(command, args).into_iter().try_fold(None, |slot, key| join(slot, Some(slot_of(key)))),
    }
}

/// The slot that two things have in common.
pub fn join(one: Option<HashSlot>, other: Option<HashSlot>) -> Step<Option<HashSlot>> {
    if one.zip(other).is_some_and(|(one, other)| one != other) { Err(CROSS_SLOT.into()) } else { Ok(one.or(other)) }
}

#[inline]
pub fn forward(turn: &mut Turn, command: &Command, args: Args) -> Step {
    // A message often tells of the writes before it, which may be on other shards.
    if command.has(Flags::PUBSUB)
        && turn.back.facts.is_cluster
        && !turn.client.window.has_answered(turn.client.last_keyed_write)
    {
        return Err(Halt::Later);
    }
    let route = slot(turn, command, args)?.map_or(Route::AnyMaster, Route::Slot);
    let label = turn.seat(Entry::Awaited, route, plan::row(command).is_repeatable);
    turn.post(label, |wire| wire.bulks(args));
    Ok(())
}

pub fn split(turn: &mut Turn, command: &Command, args: Args, stride: usize, merge: Merge) -> Step {
    if !(args.len() - 1).is_multiple_of(stride) {
        return Err(Error::arity(command.spec.name).into());
    }
    let (mut parts, mut by_slot, mut order) = (Parts::default(), BTreeMap::new(), Vec::new());
    for group in args[1..].chunks(stride) {
        let (part, args) = by_slot.entry(slot_of(group[0])).or_insert_with(|| (parts.add(), vec![args[0]]));
        args.extend(group);
        order.push(*part);
    }
    let entry = match by_slot.len() {
        1 => Entry::Awaited,
        _ => {
            Entry::Split(Box::new((parts, Box::new(move |answers, reply| merge::write(merge, answers, &order, reply)))))
        }
    };
    let label = turn.seat(entry, Route::Slot(0), plan::row(command).is_repeatable);
    for (slot, (part, args)) in by_slot {
        turn.post(Label { part, route: Route::Slot(slot), ..label }, |wire| wire.bulks(args));
    }
    Ok(())
}

pub fn block(turn: &mut Turn, command: &Command, args: Args) -> Step {
    if command.verb.starts_with("XREAD") && !args.iter().any(|arg| arg.is("block")) {
        return forward(turn, command, args);
    }
    let route = Route::Alone(slot(turn, command, args)?.unwrap_or(0));
    let answer = turn.consult(route, false, args)?;
    turn.reply(|reply| reply.raw(&answer))
}

pub fn span(turn: &mut Turn, command: &Command, args: Args, merge: Merge) -> Step {
    let row = plan::row(command);
    let route = if matches!(row.plan, Plan::SpanAlone(_)) { Route::Alone } else { Route::Slot };
    let mut answers = loop {
        let (layout, answers) = turn.inquire(|turn| {
            turn.back.routes.gap().map(|slot| turn.await_master(slot)).transpose()?;
            turn.back
                .routes
                .representatives()
                .into_iter()
                .for_each(|slot| turn.ask(route(slot), row.is_repeatable, args));
            if matches!(row.plan, Plan::Span(_)) {
                turn.back
                    .newcomers(&turn.client.profile)
                    .into_iter()
                    .for_each(|link| turn.ask(Route::Link(link), true, args));
            }
            Ok(turn.back.servers.layout)
        })?;
        // Keys that moved meanwhile may have been met twice, or not at all.
        let is_stale = layout != turn.back.servers.layout && command.spec.categories.contains(Categories::KEYSPACE);
        if !is_stale || answers.iter().any(|answer| error(answer).is_some()) {
            break answers;
        }
    };
    if plan::may_block(command)
        && turn.client.flight.failovers.take().is_some_and(|then| then != turn.back.servers.failovers)
    {
        return Err(Error::fixed(
            "UNCERTAIN a master has failed since this connection wrote, so its writes may be lost",
        )
        .into());
    }
    answers.retain(|answer| !answer.is_empty());
    let mut luck = [0; 4];
    if matches!(merge, Merge::Random) {
        turn.host.random(&mut luck);
    }
    turn.reply(|reply| merge::write(merge, &answers, &[u32::from_le_bytes(luck)], reply))
}
