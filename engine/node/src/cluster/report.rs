//! The cluster as clients learn it: CLUSTER NODES, SLOTS and SHARDS.

use std::fmt::Write;

use redoubt_cluster::{Card, Cluster, Link, Open, Role};

use super::admin;
use crate::{
    clock::Clock,
    cluster::Clustering,
    config::{Config, Endpoint},
    prelude::*,
};

/// The master that a node is shown to follow. A member that is fenced is shown as what it is about to be.
fn shown_master<'a>(state: &'a Cluster, card: &Card) -> Option<&'a Card> {
    let master = match card.role {
        _ if state.is_managed() => state.master_of(card.shard),
        Role::Replica => state.card(card.master?),
        _ => None,
    };
    master.filter(|master| master.id != card.id)
}

pub(super) fn shown_epoch(state: &Cluster, card: &Card) -> u64 {
    shown_master(state, card).unwrap_or(card).epoch.term
}

fn is_replica(state: &Cluster, card: &Card) -> bool {
    shown_master(state, card).is_some() || card.role == Role::Replica
}

fn write_place(config: &Config, reply: &mut Reply, card: &Card) {
    let preferred = config.cluster_preferred_endpoint_type;
    reply.array(4);
    reply.bulk_or_null(config.endpoint(card));
    reply.int(card.port.into());
    reply.bulk(card.id.to_string());
    let others = [
        (preferred != Endpoint::Ip, "ip", &card.ip),
        (preferred != Endpoint::Hostname && !card.hostname.is_empty(), "hostname", &card.hostname),
    ];
    reply.map(others.iter().filter(|(is_shown, ..)| *is_shown).count());
    others.into_iter().filter(|(is_shown, ..)| *is_shown).for_each(|(_, name, value)| reply.field(name).bulk(value));
}

impl Clustering {
    fn describe(&self, clock: &Clock, card: &Card) -> String {
        let state = &self.state;
        let (peer, Card { id, ip, port, hostname, .. }) = (state.peers().get(&card.id), card);
        let is_in_handshake = peer.is_some_and(|peer| peer.is_in_handshake());
        let flags = [
            (peer.is_none(), "myself"),
            (!is_in_handshake, if is_replica(state, card) { "slave" } else { "master" }),
            (peer.is_some_and(|peer| peer.is_suspected && !peer.is_failed), "fail?"),
            (state.is_failed(*id), "fail"),
            (is_in_handshake, "handshake"),
            (peer.is_some() && ip.is_empty(), "noaddr"),
            (card.is_never_promoted, "nofailover"),
        ];
        let flags: Vec<_> = flags.into_iter().filter_map(|(is_set, flag)| is_set.then_some(flag)).collect();
        let master = shown_master(state, card).map_or("-".into(), |master| master.id.to_string());
        let [pinged, heard] = [peer.and_then(|peer| peer.awaited_since()), peer.and_then(|peer| peer.heard)]
            .map(|time| time.map_or(0, |time| clock.wall_time(time)));
        let link = if peer.is_none_or(|peer| matches!(peer.link, Link::Up(_))) { "connected" } else { "disconnected" };
        let (comma, flags, epoch) =
            (if hostname.is_empty() { "" } else { "," }, flags.join(","), shown_epoch(state, card));
        let mut line =
            format!("{id} {ip}:{port}@{port}{comma}{hostname} {flags} {master} {pinged} {heard} {epoch} {link}");
        let slots = state
            .holdings()
            .get(&card.shard)
            .filter(|_| state.master_of(card.shard).is_some_and(|master| master.id == *id));
        for (first, last) in slots.iter().flat_map(|slots| slots.ranges()).map(|range| range.into_inner()) {
            let _ = if first == last { write!(line, " {first}") } else { write!(line, " {first}-{last}") };
        }
        for (slot, open) in state.open_slots().iter().filter(|_| peer.is_none()) {
            let _ = match open {
                Open::Migrating(to) => write!(line, " [{slot}->-{to}]"),
                Open::Importing(from) => write!(line, " [{slot}-<-{from}]"),
            };
        }
        line
    }

    fn write_member(&self, config: &Config, reply: &mut Reply, card: &Card) {
        let state = &self.state;
        let offset = state.peers().get(&card.id).map_or(state.facts.offset, |peer| peer.offset);
        reply.map(7 + usize::from(!card.hostname.is_empty()));
        reply.field("id").bulk(card.id.to_string());
        reply.field(if config.tls_cluster { "tls-port" } else { "port" }).int(card.port.into());
        reply.field("ip").bulk(&card.ip);
        reply.field("endpoint").bulk(config.endpoint(card).unwrap_or_default());
        if !card.hostname.is_empty() {
            reply.field("hostname").bulk(&card.hostname);
        }
        reply.field("role").bulk(if is_replica(state, card) { "replica" } else { "master" });
        reply.field("replication-offset").int(offset as i64);
        reply.field("health").bulk(match card.role {
            _ if state.is_failed(card.id) => "fail",
            Role::Fenced => "loading",
            _ if card.is_busy => "loading",
            _ => "online",
        });
    }
}

pub fn nodes(node: &mut Node, call: &mut Call) -> Result {
    let state = &node.cluster.state;
    let cards = [state.me()].into_iter().chain(state.peers().values().map(|peer| &peer.card));
    call.reply.verbatim(b"txt", cards.map(|card| node.cluster.describe(&node.clock, card) + "\n").collect::<String>());
    Ok(())
}

pub fn replicas(node: &mut Node, call: &mut Call) -> Result {
    let (state, id) = (&node.cluster.state, admin::id(call.args[2], "Unknown node")?);
    if is_replica(state, state.card(id).ok_or_else(|| Error::new(format!("ERR Unknown node {id}")))?) {
        return Err(Error::fixed("ERR The specified node is not a master"));
    }
    let replicas = state.cards().filter(|card| shown_master(state, card).is_some_and(|master| master.id == id));
    call.reply.bulks(replicas.map(|card| node.cluster.describe(&node.clock, card)).collect::<Vec<_>>());
    Ok(())
}

pub fn slots(node: &mut Node, call: &mut Call) -> Result {
    let state = &node.cluster.state;
    let served = state.holdings().iter().filter_map(|(shard, slots)| Some((state.master_of(*shard)?, slots)));
    let served = served.filter(|(master, _)| master.version > 0);
    let mut ranges: Vec<_> =
        served.flat_map(|(master, slots)| slots.ranges().map(move |range| (range, master))).collect();
    ranges.sort_by_key(|(range, _)| *range.start());
    call.reply.array(ranges.len());
    for (range, master) in ranges {
        let serves = |card: &&Card| {
            card.id != master.id && card.role == Role::Replica && !card.is_busy && !state.is_failed(card.id)
        };
        let replicas = state.members_of(master.shard).filter(serves);
        call.reply.array(3 + replicas.clone().count());
        [range.start(), range.end()].into_iter().for_each(|slot| call.reply.int((*slot).into()));
        [master].into_iter().chain(replicas).for_each(|card| write_place(&node.config, call.reply, card));
    }
    Ok(())
}

pub fn shards(node: &mut Node, call: &mut Call) -> Result {
    let state = &node.cluster.state;
    call.reply.array(state.shards().len());
    for shard in state.shards().keys() {
        let ranges: Vec<_> = state.holdings().get(shard).iter().flat_map(|slots| slots.ranges()).collect();
        call.reply.map(2);
        call.reply.field("slots").array(2 * ranges.len());
        ranges.iter().flat_map(|range| [range.start(), range.end()]).for_each(|slot| call.reply.int((*slot).into()));
        let mut members: Vec<_> = state.members_of(*shard).filter(|card| card.version > 0).collect();
        members.sort_by_key(|card| is_replica(state, card));
        call.reply.field("nodes").array(members.len());
        members.into_iter().for_each(|card| node.cluster.write_member(&node.config, call.reply, card));
    }
    Ok(())
}
