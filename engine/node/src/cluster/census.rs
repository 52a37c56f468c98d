//! What is in each slot: its keys, and their bytes, which take a walk to add up.

use redoubt_base::slots::{HashSlot, SLOTS, SlotSet, slot_of};
use redoubt_keyspace::{Keyspace, SlotCursor};

use super::admin;
use crate::prelude::*;

/// How many buckets of about five keys one turn looks at.
const STEP_BUCKETS: usize = 2048;

pub struct Census {
    client: u64,
    slots: SlotSet,
    cursor: SlotCursor,
    bytes: Vec<usize>,
}

impl Census {
    /// Says whether it is complete.
    fn step(&mut self, keyspace: &Keyspace) -> bool {
        keyspace.walk_slots(&self.slots, &mut self.cursor, STEP_BUCKETS, |entry, slot| {
            self.bytes[usize::from(slot)] += entry.memory_bytes();
        })
    }

    fn reply(&self, keyspace: &Keyspace, reply: &mut Reply) {
        reply.array(self.slots.len());
        for slot in self.slots.iter() {
            reply.array(2);
            reply.int(slot.into());
            reply.map(2);
            reply.field("key-count").count(keyspace.count_in_slot(slot));
            reply.field("memory-bytes").count(self.bytes[usize::from(slot)]);
        }
    }
}

pub fn keyslot(_: &mut Node, call: &mut Call) -> Result {
    call.reply.int(slot_of(call.args[2]).into());
    Ok(())
}

fn slot_number(number: i64) -> Option<HashSlot> {
    HashSlot::try_from(number).ok().filter(|slot| usize::from(*slot) < SLOTS)
}

pub fn countkeysinslot(node: &mut Node, call: &mut Call) -> Result {
    let slot = slot_number(call.args[2].int()?).ok_or(Error::fixed("ERR Invalid slot"))?;
    call.reply.count(if node.keyspace.is_slot_hidden(slot) { 0 } else { node.keyspace.count_in_slot(slot) });
    Ok(())
}

pub fn getkeysinslot(node: &mut Node, call: &mut Call) -> Result {
    let asked = slot_number(call.args[2].int()?).zip(usize::try_from(call.args[3].int()?).ok());
    let (slot, most) = asked.ok_or(Error::fixed("ERR Invalid slot or number of keys"))?;
    let most = if node.keyspace.is_slot_hidden(slot) { 0 } else { most };
    call.reply.bulks(node.keyspace.keys_in_slot(slot, most));
    Ok(())
}

pub fn slot_stats(node: &mut Node, call: &mut Call) -> Result {
    if !call.args[2].is("slotsrange") {
        return Err(Error::SYNTAX);
    }
    let (client, slots) =
        (node.sessions[call.client].id, admin::slots(&call.args[3..], 2)?.within(node.cluster.state.own_slots()));
    let mut census = Census { client, slots, cursor: SlotCursor::default(), bytes: vec![0; SLOTS] };
    while !census.step(&node.keyspace) {
        if call.origin.may_block() {
            node.cluster.censuses.retain(|earlier| earlier.client != client);
            node.cluster.censuses.push(census);
            node.clients().wait_until(call, None, |_, _, reply| reply.null_array());
            return Ok(());
        }
    }
    census.reply(&node.keyspace, call.reply);
    Ok(())
}

impl Node {
    pub(super) fn tend_censuses(&mut self) {
        let Some(mut census) = self.cluster.censuses.pop() else { return };
        let Some(client) = self.sessions.waiting_in(census.client, "cluster|slot-stats") else { return };
        if census.step(&self.keyspace) {
            let mut answer = Reply::new(self.sessions[client].output.protocol);
            census.reply(&self.keyspace, &mut answer);
            self.waits().answer_wait(client, Ok(|reply: &mut Reply| reply.raw(answer.bytes())));
        } else {
            self.cluster.censuses.push(census);
        }
    }
}
