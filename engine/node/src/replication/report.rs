//! ROLE, and INFO's section on replication. A fenced member shows as a replica with no link.

use redoubt_replication::{LinkState, ReplId};

use super::{
    failover::Failover,
    intake::Intake,
    upstream::{Stage, Upstream},
};
use crate::{prelude::*, replication::Replication, report::Fields};

impl Replication {
    pub(crate) fn role_name(&self) -> &'static str {
        if self.is_master() { "master" } else { "replica" }
    }

    /// The load of a full sync, if one is under way.
    pub(crate) fn sync_load(&self) -> Option<&Intake> {
        if let Some(Upstream { stage: Stage::Loading(intake), .. }) = &self.upstream { Some(intake) } else { None }
    }
}

pub fn role(node: &mut Node, call: &mut Call) -> Result {
    if node.sentinel.is_some() {
        return crate::sentinel::role(node, call);
    }
    let (reply, offset, idle) = (&mut *call.reply, node.journal.replicas.offset() as i64, Upstream::default());
    if node.replication.is_master() {
        let online: Vec<_> = node.replication.feeds.iter().filter(|feed| feed.is_online()).collect();
        reply.array(3);
        reply.field("master").int(offset);
        reply.array(online.len());
        online.iter().for_each(|feed| reply.bulks([&feed.host, &feed.offer.port.to_string(), &feed.acked.to_string()]));
        return Ok(());
    }
    let upstream = node.replication.upstream.as_ref().unwrap_or(&idle);
    reply.array(5);
    reply.field("slave").field(&upstream.host).int(upstream.port.into());
    reply.bulk(match upstream.stage {
        Stage::Resting => "connect",
        Stage::Greeting(..) => "connecting",
        Stage::Asking(_) => "handshake",
        Stage::Receiving(..) | Stage::Loading(_) => "sync",
        Stage::Streaming => "connected",
    });
    reply.int(if upstream.is_streaming() { offset } else { -1 });
    Ok(())
}

pub fn info(node: &mut Node, _: &dyn Host, out: &mut Fields) {
    let (replication, config, now) = (&node.replication, &node.config, node.clock.steady_millis());
    let offset = node.journal.replicas.offset();
    out.add("role", if replication.is_master() { "master" } else { "slave" });
    if !replication.is_master() {
        link_info(node, replication.upstream.as_ref().unwrap_or(&Upstream::default()), out);
    }
    let feeds = || replication.feeds.iter().filter(|feed| feed.slot.is_some());
    out.add("connected_slaves", feeds().count());
    if config.min_replicas_to_write > 0 && config.min_replicas_max_lag > 0 {
        out.add("min_slaves_good_slaves", node.replication.good_replicas(&node.clock, &node.config));
    }
    for (index, feed) in feeds().enumerate() {
        let (port, state, lag) =
            (feed.offer.port, feed.state(), if feed.is_online() { (now - feed.last_ack) / 1000 } else { 0 });
        let value = format!("ip={},port={port},state={state},offset={},lag={lag}", feed.host, feed.acked);
        out.add(format_args!("slave{index}"), value);
    }
    let resting = if node.member.is_switching() { "waiting-for-sync" } else { "no-failover" };
    out.add("master_failover_state", replication.failover.as_ref().map_or(resting, Failover::state));
    out.add("master_replid", replication.history.replid);
    out.add("master_replid2", replication.history.earlier.map_or(ReplId::NONE, |(replid, _)| replid));
    out.add("master_repl_offset", offset);
    out.add("second_repl_offset", replication.history.earlier.map_or(-1, |(_, last)| last as i64 + 1));
    let start = replication.backlog.as_ref().map(|backlog| backlog.start());
    out.add("repl_backlog_active", u8::from(start.is_some()));
    out.add("repl_backlog_size", config.repl_backlog_size);
    out.add("repl_backlog_first_byte_offset", start.map_or(0, |start| start + 1));
    out.add("repl_backlog_histlen", start.map_or(0, |start| offset - start));
}

fn link_info(node: &Node, upstream: &Upstream, out: &mut Fields) {
    let (offset, is_up) = (node.journal.replicas.offset(), upstream.is_streaming());
    let seconds_since = |then| (node.clock.steady_millis() - then) / 1000;
    let unapplied = upstream.slot.filter(|_| is_up).and_then(|slot| node.sessions[slot].input.as_ref());
    out.add("master_host", &upstream.host);
    out.add("master_port", upstream.port);
    out.add("master_link_status", if is_up { "up" } else { "down" });
    out.add("master_last_io_seconds_ago", if is_up { seconds_since(upstream.last_heard) } else { -1 });
    out.add("master_sync_in_progress", u8::from(upstream.link_state() == LinkState::Syncing));
    out.add("slave_read_repl_offset", offset + unapplied.map_or(0, |input| input.inbox.received_bytes() as u64));
    out.add("slave_repl_offset", offset);
    let progress = match &upstream.stage {
        Stage::Receiving(transfer, intake) => Some((transfer.total_bytes().unwrap_or(0), intake.received_bytes)),
        Stage::Loading(intake) => Some((intake.received_bytes, intake.received_bytes)),
        _ => None,
    };
    if let Some((total, read)) = progress {
        out.add("master_sync_total_bytes", total);
        out.add("master_sync_read_bytes", read);
        out.add("master_sync_left_bytes", total as i64 - read as i64);
        out.decimal("master_sync_perc", if total == 0 { 0.0 } else { 100.0 * read as f64 / total as f64 });
        out.add("master_sync_last_io_seconds_ago", seconds_since(upstream.last_heard));
    }
    if !is_up {
        out.add("master_link_down_since_seconds", upstream.down_since.map_or(-1, seconds_since));
    }
    if let Some(cause) = &upstream.load_failure {
        out.add("master_sync_error", cause);
    }
    let stop = node.replication.stop.as_ref();
    out.add("replication_stopped", u8::from(stop.is_some()));
    if let Some(stop) = stop {
        out.add("replication_stop_reason", &stop.reason);
    }
    // No sentinel promotes a replica of priority 0.
    out.add("slave_priority", if stop.is_some() { 0 } else { node.config.replica_priority });
    out.add("slave_read_only", u8::from(node.config.replica_read_only));
    out.add("replica_announced", u8::from(node.config.replica_announced));
}
