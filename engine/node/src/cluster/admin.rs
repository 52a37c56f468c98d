//! The subcommands of CLUSTER that change it: reading their arguments, and what they need of the keys.

use std::{collections::BTreeSet, net::IpAddr};

use redoubt_base::{
    number::parse_i64,
    slots::{HashSlot, SLOTS, SlotSet},
};
use redoubt_cluster::{Authority, Failover, Id, Open, Role, Roster, SlotChange};

use crate::prelude::*;

const MAX_NUMBER: i64 = redoubt_cluster::MAX_GIVEN_NUMBER as i64;

pub fn slot(arg: &[u8]) -> Result<HashSlot> {
    arg.int_or(0..=SLOTS as i64 - 1, "ERR Invalid or out of range slot").map(|slot| slot as HashSlot)
}

/// Reads slots, or with a `width` of 2 ranges of them.
pub fn slots(args: &[&[u8]], width: usize) -> Result<SlotSet> {
    let mut slots = SlotSet::default();
    for range in args.chunks(width) {
        let (first, last) = (slot(range[0])?, slot(range[range.len() - 1])?);
        if first > last {
            return Err(Error::new(format!("ERR start slot number {first} is greater than end slot number {last}")));
        }
        if let Some(again) = (first..=last).find(|slot| !slots.insert(*slot)) {
            return Err(Error::new(format!("ERR Slot {again} specified multiple times")));
        }
    }
    Ok(slots)
}

pub fn text(arg: &[u8]) -> &str {
    str::from_utf8(arg).unwrap_or("\u{fffd}")
}

/// `unknown` starts the error for what is no id at all.
pub fn id(arg: &[u8], unknown: &str) -> Result<Id> {
    text(arg).parse().map_err(|()| Error::quoting(&format!("ERR {unknown} "), arg, ""))
}

fn refuse_if_moving(node: &Node, slots: &SlotSet) -> Result {
    let moving = node.cluster.migrations.exported().with(&node.cluster.migrations.imported());
    let busy = |slot| Error::new(format!("ERR Slot {slot} is being moved by CLUSTER MIGRATESLOTS"));
    slots.within(&moving).iter().next().map(busy).map_or(Ok(()), Err)
}

pub fn change_slots(node: &mut Node, call: &mut Call) -> Result {
    let name = call.command.spec.name;
    let width = if name.ends_with("range") { 2 } else { 1 };
    if !call.args.len().is_multiple_of(width) {
        return Err(Error::arity(name));
    }
    let slots = slots(&call.args[2..], width)?;
    refuse_if_moving(node, &slots)?;
    let state = &mut node.cluster.state;
    if name.contains("add") { state.add_slots(&slots) } else { state.delete_slots(&slots) }.map_err(Error::new)?;
    call.ok()
}

pub fn flushslots(node: &mut Node, call: &mut Call) -> Result {
    if node.keyspace.key_count() > 0 {
        return Err(Error::fixed("ERR DB must be empty to perform CLUSTER FLUSHSLOTS."));
    }
    let state = &mut node.cluster.state;
    if state.me().role == Role::Master {
        state.delete_slots(&state.own_slots().clone()).map_err(Error::new)?;
    }
    call.ok()
}

pub fn setslot(node: &mut Node, call: &mut Call) -> Result {
    const STRANGER: &str = "I don't know about node";
    if node.cluster.state.me().role != Role::Master {
        return Err(Error::fixed("ERR Please use SETSLOT only with masters."));
    }
    let slot = slot(call.args[2])?;
    let change = match (call.args[3].keyword().as_bytes(), &call.args[4..]) {
        (b"migrating", [other]) => SlotChange::Open(Open::Migrating(id(other, STRANGER)?)),
        (b"importing", [other]) => SlotChange::Open(Open::Importing(id(other, STRANGER)?)),
        (b"node", [other]) => SlotChange::Node(id(other, "Unknown node")?),
        (b"stable", []) => SlotChange::Stable,
        _ => return Err(Error::fixed("ERR Invalid CLUSTER SETSLOT action or number of arguments. Try CLUSTER HELP")),
    };
    let alone = [slot].into_iter().collect();
    refuse_if_moving(node, &alone)?;
    let is_foreign = node.cluster.state.foreign_slots().contains(slot);
    node.cluster.state.set_slot(slot, change, node.keyspace.count_in_slot(slot) > 0).map_err(Error::new)?;
    if is_foreign && matches!(change, SlotChange::Open(_)) {
        let mut cursor = Default::default();
        while !node.delete_some(&alone, &mut cursor) {}
    }
    call.ok()
}

pub fn meet(node: &mut Node, call: &mut Call) -> Result {
    let [ip, port, bus_port @ ..] = &call.args[2..] else { return Err(Error::SYNTAX) };
    let number = parse_i64(port).ok_or_else(|| Error::quoting("ERR Invalid base port specified: ", port, ""))?;
    match bus_port {
        [bad] if parse_i64(bad).is_none() => return Err(Error::quoting("ERR Invalid bus port specified: ", bad, "")),
        [] | [_] => {}
        _ => return Err(Error::subcommand_syntax(call.args)),
    }
    let address = text(ip).parse::<IpAddr>().ok().zip(u16::try_from(number).ok().filter(|port| *port > 0));
    let (ip, port) =
        address.ok_or_else(|| Error::quoting("ERR Invalid node address specified: ", ip, &format!(":{number}")))?;
    node.cluster.state.meet(ip.to_string(), port).map_err(Error::new)?;
    call.ok()
}

pub fn forget(node: &mut Node, call: &mut Call) -> Result {
    node.cluster.state.forget(id(call.args[2], "Unknown node")?).map_err(Error::new)?;
    call.ok()
}

pub fn replicate(node: &mut Node, call: &mut Call) -> Result {
    let has_keys = node.keyspace.key_count() > 0;
    node.cluster.state.replicate(id(call.args[2], "Unknown node")?, has_keys).map_err(Error::new)?;
    call.ok()
}

pub fn failover(node: &mut Node, call: &mut Call) -> Result {
    let how = match call.args[2..] {
        [] => Failover::Agreed,
        [word] if word.is("force") => Failover::Force,
        [word] if word.is("takeover") => Failover::Takeover,
        [_] => return Err(Error::SYNTAX),
        _ => return Err(Error::subcommand_syntax(call.args)),
    };
    node.cluster.state.fail_over(how).map_err(Error::new)?;
    call.ok()
}

pub fn reset(node: &mut Node, call: &mut Call) -> Result {
    let is_hard = match call.args[2..] {
        [] => false,
        [word] if word.is("hard") || word.is("soft") => word.is("hard"),
        [_] => return Err(Error::SYNTAX),
        _ => return Err(Error::subcommand_syntax(call.args)),
    };
    let has_keys = node.keyspace.key_count() > 0;
    node.cluster.state.reset(is_hard, has_keys).map_err(Error::new)?;
    if has_keys {
        node.take_cluster_role(call.host);
        node.keyspace.flush(None, true);
        node.deliver(None);
        node.journal.record(0, "FLUSHALL", &[]);
    }
    call.ok()
}

pub fn bumpepoch(node: &mut Node, call: &mut Call) -> Result {
    let word = if node.cluster.state.bump_epoch().map_err(Error::new)? { "BUMPED" } else { "STILL" };
    call.reply.simple(format!("{word} {}", node.cluster.state.me().epoch.term));
    Ok(())
}

pub fn set_config_epoch(node: &mut Node, call: &mut Call) -> Result {
    let epoch = call.args[2].int()?;
    if !(0..=MAX_NUMBER).contains(&epoch) {
        return Err(Error::new(format!("ERR Invalid config epoch specified: {epoch}")));
    }
    node.cluster.state.set_config_epoch(epoch as u64).map_err(Error::new)?;
    call.ok()
}

pub fn saveconfig(node: &mut Node, call: &mut Call) -> Result {
    node.cluster.save(&mut node.clock, &node.config, call.host)?;
    call.ok()
}

/// Reads `count name...`, and gives the names and what follows.
fn counted<'a>(args: &'a [&'a [u8]]) -> Result<(BTreeSet<String>, &'a [&'a [u8]])> {
    let [count, rest @ ..] = args else { return Err(Error::SYNTAX) };
    let (names, rest) = rest.split_at_checked(count.count()?).ok_or(Error::SYNTAX)?;
    Ok((names.iter().map(|name| text(name).into()).collect(), rest))
}

pub fn roster(node: &mut Node, call: &mut Call) -> Result {
    let (generation, mut rest) = (call.args[2].int_in(1..=MAX_NUMBER)? as u64, &call.args[4..]);
    let authority = Authority::named(text(call.args[3])).ok_or(Error::SYNTAX)?;
    let mut roster = Roster { generation, authority, absent: BTreeSet::new(), shards: Default::default() };
    while !rest.is_empty() {
        match rest {
            [word, more @ ..] if word.is("absent") => (roster.absent, rest) = counted(more)?,
            [word, shard, more @ ..] if word.is("shard") && !roster.shards.contains_key(text(shard)) => {
                let (names, after) = counted(more)?;
                if names.len() > redoubt_replication::MAX_MEMBERS {
                    return Err(Error::new(format!(
                        "ERR a shard has at most {} members",
                        redoubt_replication::MAX_MEMBERS
                    )));
                }
                roster.shards.insert(text(shard).into(), names);
                rest = after;
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    call.reply.int(node.cluster.state.set_roster(roster).map_err(Error::new)? as i64);
    Ok(())
}
