//! SCAN, with a cursor that any proxy can take up, and that stays sound across failovers and moves of slots.
//!
//! A server's own cursor means nothing to another, so it comes with a tag of the server that it is for. Under another
//! tag the walk starts over: in a cluster, only that of one table, since the slots are walked in order.

use std::{
    hash::{DefaultHasher, Hash, Hasher},
    ops::Range,
};

use redoubt_base::{
    number::parse_u64,
    slots::{HashSlot, SLOTS, SLOTS_PER_TABLE, slot_of},
};
use redoubt_commands::scan::{parse_cursor, write_cursor};
use redoubt_node::shared::Command;
use redoubt_resp::items;

use super::{Args, Step, Turn};
use crate::parcel::{Route, text};

/// The tag ends at bit 53, so that a cursor survives being a JavaScript number.
const TAG_AT: u32 = 40;
const TAGS: u64 = 1 << 13;
const TABLES: u64 = (SLOTS / SLOTS_PER_TABLE) as u64;

/// One call to one server.
struct Leg {
    run_id: String,
    /// In a cluster: those from the cursor's on that the server has without a break.
    slots: Option<Range<usize>>,
}

impl Leg {
    /// It covers how far into the slot's table the run goes, since keys beyond that were passed over.
    fn tag(&self, slot: usize) -> u64 {
        let end = self.slots.as_ref().map(|slots| slots.end.min((slot + 1).next_multiple_of(SLOTS_PER_TABLE)));
        let mut hasher = DefaultHasher::new();
        (&self.run_id, end).hash(&mut hasher);
        1 + hasher.finish() % (TAGS - 1)
    }

    fn servers_cursor(&self, ours: u64) -> u64 {
        let slot = self.slots.as_ref().map_or(0, |slots| slots.start);
        let place = if ours >> TAG_AT == self.tag(slot) { ours % (1 << TAG_AT) } else { 0 };
        if self.slots.is_some() { place / SLOTS as u64 * TABLES + (slot / SLOTS_PER_TABLE) as u64 } else { place }
    }

    fn our_cursor(&self, theirs: u64) -> u64 {
        let Some(slots) = &self.slots else { return if theirs == 0 { 0 } else { self.tag(0) << TAG_AT | theirs } };
        match ((theirs % TABLES) as usize * SLOTS_PER_TABLE).max(slots.start) {
            slot if theirs != 0 && slot < slots.end => {
                self.tag(slot) << TAG_AT | (theirs / TABLES * SLOTS as u64) | slot as u64
            }
            _ => (slots.end % SLOTS) as u64,
        }
    }
}

pub fn scan(turn: &mut Turn, _: &Command, args: Args) -> Step {
    let cursor = parse_cursor(args[1])?;
    let (leg, answer) = loop {
        let ((leg, before), mut answers) = turn.inquire(|turn| {
            let is_cluster = turn.back.facts.is_cluster;
            let slot = if is_cluster { (cursor % SLOTS as u64) as HashSlot } else { 0 };
            let server = turn.await_master(slot)?;
            let run_id =
                turn.back.servers[server].report.as_ref().map(|report| report.run_id.clone()).unwrap_or_default();
            let leg = Leg { run_id, slots: is_cluster.then(|| slot.into()..turn.back.routes.end_of_run(slot)) };
            let theirs = leg.servers_cursor(cursor).to_string();
            turn.ask(Route::Slot(slot), true, &[&[args[0], theirs.as_bytes()], &args[2..]].concat());
            Ok((leg, turn.back.routes.generation))
        })?;
        // Otherwise another server may have answered.
        if before == turn.back.routes.generation {
            break (leg, answers.pop().unwrap_or_default());
        }
    };
    let [theirs, keys] = items(&answer).collect::<Vec<_>>()[..] else { return turn.reply(|reply| reply.raw(&answer)) };
    let is_due = |key: &&[u8]| leg.slots.as_ref().is_none_or(|slots| slots.contains(&slot_of(key).into()));
    turn.reply(|reply| {
        write_cursor(reply, leg.our_cursor(parse_u64(text(theirs)).unwrap_or(0) % (1 << TAG_AT)));
        reply.bulks(items(keys).map(text).filter(is_due).collect::<Vec<_>>());
    })
}
