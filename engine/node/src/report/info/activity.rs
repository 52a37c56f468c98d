//! The sections of INFO about what the server has done.

use super::Fields;
use crate::{acl::Reason, prelude::*, subscriptions::Kind};

pub fn stats(node: &mut Node, _: &dyn Host, out: &mut Fields) {
    let (stats, traffic, keys) = (&node.stats, &node.sessions.traffic, &node.keyspace.stats);
    let [commands, input, output, stream_input, stream_output, turns, turn_nanos] = stats.rates();
    let over_limit = node.memory.over_limit_since.map_or(0, |since| node.clock.steady_millis() - since);
    out.add("total_connections_received", stats.connections);
    out.add("total_commands_processed", stats.total_calls());
    out.add("instantaneous_ops_per_sec", commands as u64);
    out.add("total_net_input_bytes", traffic.input_bytes);
    out.add("total_net_output_bytes", traffic.output_bytes);
    out.add("total_net_repl_input_bytes", stats.stream_input_bytes);
    out.add("total_net_repl_output_bytes", stats.stream_output_bytes);
    for (name, rate) in
        [("input", input), ("output", output), ("input_repl", stream_input), ("output_repl", stream_output)]
    {
        out.decimal(format_args!("instantaneous_{name}_kbps"), rate / 1024.0);
    }
    out.add("rejected_connections", stats.rejected_connections);
    out.add("sync_full", stats.full_syncs);
    out.add("sync_partial_ok", stats.partial_syncs);
    out.add("sync_partial_err", stats.refused_partial_syncs);
    out.add("expired_keys", keys.expired);
    out.decimal("expired_stale_perc", 0.0);
    out.add("expired_time_cap_reached_count", stats.expiry_slices_cut_short);
    out.add("expire_cycle_cpu_milliseconds", stats.expiry_nanos / 1_000_000);
    out.add("evicted_keys", keys.evicted);
    out.add("evicted_clients", traffic.evicted_clients);
    out.add("total_eviction_exceeded_time", node.memory.over_limit_millis + over_limit);
    out.add("current_eviction_exceeded_time", over_limit);
    out.add("keyspace_hits", keys.hits);
    out.add("keyspace_misses", keys.misses);
    for (name, kind) in ["pubsub_channels", "pubsub_patterns", "pubsubshard_channels"].into_iter().zip(Kind::ALL) {
        out.add(name, node.pubsub.count(kind));
    }
    out.zeros("latest_fork_usec total_forks");
    out.add("migrate_cached_sockets", node.migrator.kept_links());
    out.add("slave_expires_tracked_keys", node.replication.local_key_count());
    out.add("active_defrag_hits", keys.relocated);
    out.zeros("active_defrag_misses");
    out.add("active_defrag_key_hits", keys.relocated);
    out.zeros("active_defrag_key_misses total_active_defrag_time current_active_defrag_time");
    for (name, count) in ["keys", "items", "prefixes"].into_iter().zip(node.tracking.counts()) {
        out.add(format_args!("tracking_total_{name}"), count);
    }
    out.add("unexpected_error_replies", stats.failed_stream_commands);
    out.add("total_error_replies", stats.error_replies);
    out.zeros("dump_payload_sanitizations");
    out.add("total_reads_processed", traffic.reads);
    out.add("total_writes_processed", traffic.writes);
    out.zeros("io_threaded_reads_processed io_threaded_writes_processed reply_buffer_shrinks reply_buffer_expands");
    out.add("eventloop_cycles", stats.turns);
    out.add("eventloop_duration_sum", stats.turn_nanos / 1000);
    out.add("eventloop_duration_cmd_sum", stats.commands.iter().map(|command| command.nanos).sum::<u64>() / 1000);
    out.add("instantaneous_eventloop_cycles_per_sec", turns as u64);
    out.add("instantaneous_eventloop_duration_usec", (turn_nanos / turns.max(1.0) / 1000.0) as u64);
    for (name, reason) in
        [("auth", Reason::Auth), ("cmd", Reason::Command), ("key", Reason::Key), ("channel", Reason::Channel)]
    {
        out.add(format_args!("acl_access_denied_{name}"), stats.denials[reason as usize]);
    }
}

pub fn commands(node: &mut Node, _: &dyn Host, out: &mut Fields) {
    for (command, stats) in crate::table::all().iter().zip(&node.stats.commands) {
        let (calls, rejected, failed) = (stats.calls, stats.rejected, stats.failed);
        if calls + rejected + failed > 0 {
            let (usec, each) = (stats.nanos / 1000, stats.nanos as f64 / 1000.0 / calls.max(1) as f64);
            let value = format!(
                "calls={calls},usec={usec},usec_per_call={each:.2},rejected_calls={rejected},failed_calls={failed}"
            );
            out.add(format_args!("cmdstat_{}", command.spec.name), value);
        }
    }
}

pub fn errors(node: &mut Node, _: &dyn Host, out: &mut Fields) {
    node.stats
        .errors
        .iter()
        .for_each(|(code, count)| out.add(format_args!("errorstat_{code}"), format_args!("count={count}")));
}

pub fn latencies(node: &mut Node, _: &dyn Host, out: &mut Fields) {
    for (command, stats) in crate::table::all().iter().zip(&node.stats.commands) {
        if node.config.latency_tracking && stats.durations.total() > 0 {
            let part =
                |percent: &f64| format!("p{percent}={:.3}", stats.durations.percentile(*percent) as f64 / 1000.0);
            let parts: Vec<_> = node.config.latency_tracking_info_percentiles.iter().map(part).collect();
            out.add(format_args!("latency_percentiles_usec_{}", command.spec.name), parts.join(","));
        }
    }
}
