//! Transactions. Their commands are kept until EXEC and leave together, so they can share a link and be sent again.

use redoubt_commands::{Error, table::Flags};
use redoubt_node::shared::{Command, Transaction};

use super::{
    Args, Halt, Step, Turn, data,
    plan::{self, Plan},
    unsupported,
};
use crate::{
    front::{Entry, Queue},
    parcel::{Label, Route},
};

/// Passes on an error, which spoils any transaction that the request was meant for.
pub fn spoil(turn: &mut Turn, halt: Halt) -> Halt {
    if let (Some(queue), Halt::Error(_)) = (&mut turn.client.queue, &halt) {
        queue.is_spoiled = true;
    }
    halt
}

pub fn multi(turn: &mut Turn, _: &Command, args: Args) -> Step {
    if turn.client.queue.is_some() {
        return Err(Error::fixed("ERR MULTI calls can not be nested").into());
    }
    let queue = turn.client.queue.insert(Box::default());
    queue.wire.bulks(args);
    queue.slot = turn.client.watch.map(|(_, slot)| slot);
    turn.reply(|reply| reply.ok())
}

pub fn enqueue(turn: &mut Turn, command: &Command, args: Args) -> Step {
    let slot = match plan::row(command).plan {
        _ if command.has(Flags::NO_MULTI) => Err(Error::fixed("ERR Command not allowed inside a transaction").into()),
        Plan::Span(_) | Plan::SpanAlone(_) if !turn.back.facts.is_cluster => Ok(None),
        Plan::Forward | Plan::Split(..) | Plan::Block | Plan::Control(_) => data::slot(turn, command, args),
        _ => Err(unsupported(command, "in a transaction")),
    };
    let slot = slot.and_then(|slot| data::join(slot, turn.client.queue.as_ref().and_then(|queue| queue.slot)));
    let slot = slot.map_err(|halt| spoil(turn, halt))?;
    let queue = turn.client.queue.get_or_insert_default();
    queue.wire.bulks(args);
    queue.bytes += Transaction::bytes_of(args);
    (queue.slot, queue.count) = (slot, queue.count + 1);
    turn.reply(|reply| reply.raw(b"+QUEUED\r\n"))
}

pub fn exec(turn: &mut Turn, _: &Command, args: Args) -> Step {
    if turn.client.queue.as_ref().ok_or(Error::fixed("ERR EXEC without MULTI"))?.is_spoiled {
        forget(turn);
        return Err(Transaction::SPOILED.into());
    }
    let send = |turn: &mut Turn, label, queue: &Queue| {
        turn.post(Label { skips: queue.count + 1, ..label }, |wire| {
            wire.raw(queue.wire.bytes());
            wire.bulks(args);
        });
    };
    let Some((link, _)) = turn.client.watch else {
        let queue = turn.client.queue.take().unwrap_or_default();
        let label = turn.seat(Entry::Awaited, queue.slot.map_or(Route::AnyMaster, Route::Slot), false);
        send(turn, label, &queue);
        return Ok(());
    };
    let ((), answers) = turn.inquire(|turn| {
        let (label, queue) = (turn.question(Route::Link(link), false), turn.client.queue.replace(Box::default()));
        send(turn, label, &queue.unwrap_or_default());
        Ok(())
    })?;
    (turn.client.queue, turn.client.watch) = (None, None);
    turn.back.release(link, true);
    // Without its link nobody has watched the keys, so they count as changed.
    turn.reply(|reply| if answers[0].is_empty() { reply.null_array() } else { reply.raw(&answers[0]) })
}

pub fn discard(turn: &mut Turn, _: &Command, _: Args) -> Step {
    turn.client.queue.as_ref().ok_or(Error::fixed("ERR DISCARD without MULTI"))?;
    forget(turn);
    turn.reply(|reply| reply.ok())
}

pub fn forget(turn: &mut Turn) {
    turn.client.queue = None;
    if let Some((link, _)) = turn.client.watch.take() {
        turn.back.release(link, false);
    }
}

pub fn watch(turn: &mut Turn, command: &Command, args: Args) -> Step {
    if turn.client.queue.is_some() {
        return Err(Error::fixed("ERR WATCH inside MULTI is not allowed").into());
    }
    let watch = turn.client.watch;
    let slot = data::join(data::slot(turn, command, args)?, watch.map(|(_, slot)| slot))?.unwrap_or(0);
    let answer = turn.consult(watch.map_or(Route::Alone(slot), |(link, _)| Route::Link(link)), true, args)?;
    if let Some((link, _)) = watch.filter(|_| answer.is_empty()) {
        // These keys are not watched there, so EXEC must fail.
        turn.back.release(link, false);
    }
    turn.client.watch = watch.or_else(|| Some((turn.client.flight.own_links.pop()?, slot)));
    turn.reply(|reply| reply.ok())
}

pub fn unwatch(turn: &mut Turn, command: &Command, args: Args) -> Step {
    if turn.client.queue.is_some() {
        return enqueue(turn, command, args);
    }
    if let Some((link, _)) = turn.client.watch {
        turn.consult(Route::Link(link), true, args)?;
        turn.client.watch = None;
        turn.back.release(link, true);
    }
    turn.reply(|reply| reply.ok())
}
