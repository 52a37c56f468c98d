//! The cluster as those who run it learn it: its health, its links, and what an operator reads.

use redoubt_base::slots::SlotSet;
use redoubt_cluster::{Id, Link, Peer};

use super::{admin, bus::CLIENT_NAME, report::shown_epoch};
use crate::{cluster::Clustering, prelude::*};

fn state_name(node: &Node) -> &'static str {
    if node.cluster.state.is_ok() { "ok" } else { "fail" }
}

pub fn myid(node: &mut Node, call: &mut Call) -> Result {
    call.reply.bulk(node.cluster.state.me().id.to_string());
    Ok(())
}

pub fn myshardid(node: &mut Node, call: &mut Call) -> Result {
    call.reply.bulk(node.cluster.state.me().shard.to_string());
    Ok(())
}

pub fn count_failure_reports(node: &mut Node, call: &mut Call) -> Result {
    let (state, id) = (&node.cluster.state, admin::id(call.args[2], "Unknown node")?);
    state.card(id).ok_or_else(|| Error::new(format!("ERR Unknown node {id}")))?;
    call.reply.count(state.reports_of(id));
    Ok(())
}

pub fn info(node: &mut Node, call: &mut Call) -> Result {
    let state = &node.cluster.state;
    let served = state.holdings().iter().filter_map(|(shard, slots)| Some((state.master_of(*shard)?.id, slots.len())));
    let count = |holds: fn(Option<&Peer>) -> bool| -> u64 {
        served.clone().filter(|(master, _)| holds(state.peers().get(master))).map(|(_, slots)| slots as u64).sum()
    };
    let (assigned, failed) = (count(|_| true), count(|peer| peer.is_some_and(|peer| peer.is_failed)));
    let suspected = count(|peer| peer.is_some_and(|peer| peer.is_suspected && !peer.is_failed));
    let numbers = [
        ("cluster_slots_assigned", assigned),
        ("cluster_slots_ok", assigned - suspected - failed),
        ("cluster_slots_pfail", suspected),
        ("cluster_slots_fail", failed),
        ("cluster_known_nodes", state.peers().len() as u64 + 1),
        ("cluster_size", served.count() as u64),
        ("cluster_current_epoch", state.current_epoch()),
        ("cluster_my_epoch", shown_epoch(state, state.me())),
        ("cluster_stats_messages_sent", state.traffic.messages_sent),
        ("cluster_stats_messages_received", state.traffic.messages_received),
        ("cluster_stats_bytes_sent", state.traffic.bytes_sent),
        ("total_cluster_links_buffer_limit_exceeded", state.traffic.overflows),
    ];
    let lines: String = numbers.iter().map(|(name, number)| format!("{name}:{number}\r\n")).collect();
    call.reply.verbatim(b"txt", format!("cluster_state:{}\r\n{lines}", state_name(node)));
    Ok(())
}

pub fn links(node: &mut Node, call: &mut Call) -> Result {
    let outward = node.cluster.state.peers().iter().filter_map(|(id, peer)| match peer.link {
        Link::Up(since) => Some(("to", id.to_string(), since, peer.awaited_bytes(), peer.awaited_bytes())),
        _ => None,
    });
    let inward = node.sessions.iter().filter(|session| session.is(State::BUS)).filter_map(|session| {
        let id = session.name.strip_prefix(CLIENT_NAME)?;
        Some(("from", id.into(), session.created, session.output.capacity(), session.unsent_bytes()))
    });
    let links: Vec<_> = outward.chain(inward).collect();
    call.reply.array(links.len());
    for (direction, id, since, allocated, used) in links {
        call.reply.map(6);
        call.reply.field("direction").bulk(direction);
        call.reply.field("node").bulk(id);
        call.reply.field("create-time").int(node.clock.wall_time(since));
        call.reply.field("events").bulk(if used > 0 { "rw" } else { "r" });
        call.reply.field("send-buffer-allocated").count(allocated);
        call.reply.field("send-buffer-used").count(used);
    }
    Ok(())
}

pub fn status(node: &mut Node, call: &mut Call) -> Result {
    let used_memory = node.account(call.host).data;
    let (state, migrations) = (&node.cluster.state, &node.cluster.migrations);
    let shards =
        || state.roster().into_iter().flat_map(|roster| roster.shards.keys()).map(|name| (name, Id::of_shard(name)));
    let map: Vec<_> =
        shards().filter_map(|(name, id)| Some(format!("{name}={}", state.holdings().get(&id)?))).collect();
    let shard = shards().find(|(_, id)| *id == state.me().shard && state.name_of(state.me().id).is_some());
    let leftovers: SlotSet = state.foreign_slots().without(&migrations.imported());
    let fields = [
        ("id", state.me().id.to_string()),
        ("shard", shard.map(|(name, _)| name.clone()).unwrap_or_default()),
        ("generation", state.roster().map_or(0, |roster| roster.generation).to_string()),
        ("authority", state.roster().map_or("", |roster| roster.authority.name()).into()),
        ("state", state_name(node).into()),
        ("slots", state.own_slots().to_string()),
        ("map", map.join(" ")),
        ("unassigned", state.assigned_slots().complement().to_string()),
        ("migrating", migrations.exported().to_string()),
        ("importing", migrations.imported().to_string()),
        ("leftover-keys", node.keyspace.count_in_slots(&leftovers).to_string()),
        ("migration-error", migrations.last_error.clone()),
        ("waiting", state.waiting().join(" ")),
        ("used-memory", used_memory.to_string()),
        ("maxmemory", node.config.maxmemory.bytes.to_string()),
    ];
    call.reply.map(fields.len());
    fields.into_iter().for_each(|(field, value)| call.reply.field(field).bulk(value));
    Ok(())
}

impl Clustering {
    pub(crate) fn connections(&self, sessions: &Sessions) -> usize {
        self.links.len() + sessions.iter().filter(|session| session.is(State::BUS)).count()
    }
}
