//! The sections of INFO about what the server holds.

use super::Fields;
use crate::{prelude::*, report::memory::Breakdown};

pub fn clients(node: &mut Node, _: &dyn Host, out: &mut Fields) {
    let [with_deadline, keys, keys_for_removal] = node.waiters.counts();
    let most = |bytes: fn(&Session) -> usize| node.sessions.iter().map(bytes).max().unwrap_or(0);
    out.add(
        "connected_clients",
        node.sessions.iter().filter(|session| !session.is(State::REPLICA | State::BUS)).count(),
    );
    out.add("cluster_connections", node.cluster.connections(&node.sessions));
    out.add("maxclients", node.config.maxclients);
    out.add("client_recent_max_input_buffer", most(Session::input_bytes));
    out.add("client_recent_max_output_buffer", most(|session| session.output_peak.max(session.unsent_bytes())));
    out.add(
        "blocked_clients",
        node.sessions.iter().filter(|session| session.is(State::WAITING | State::POSTPONED)).count(),
    );
    out.add("tracking_clients", node.tracking.clients);
    out.add("clients_in_timeout_table", with_deadline);
    out.add("total_blocking_keys", keys);
    out.add("total_blocking_keys_on_nokey", keys_for_removal);
}

pub fn memory(node: &mut Node, host: &dyn Host, out: &mut Fields) {
    let memory = Breakdown::of(node, host);
    out.size("used_memory", memory.used);
    out.size("used_memory_rss", memory.process.resident_bytes);
    out.size("used_memory_peak", memory.peak);
    out.add("used_memory_peak_perc", format_args!("{:.2}%", memory.peak_percent()));
    out.add("used_memory_overhead", memory.overhead);
    out.add("used_memory_startup", memory.startup);
    out.add("used_memory_dataset", memory.dataset);
    out.add("used_memory_dataset_perc", format_args!("{:.2}%", memory.dataset_percent()));
    out.add("allocator_allocated", memory.allocated);
    out.add("allocator_active", memory.process.heap.active_bytes);
    out.add("allocator_resident", memory.process.heap.resident_bytes);
    out.size("total_system_memory", memory.process.system_memory_bytes);
    let ([scripts, functions], [script_count, library_count, function_count]) =
        (node.scripting.footprints(), node.scripting.counts());
    out.add("used_memory_lua", scripts.lua_bytes);
    out.add("used_memory_vm_eval", scripts.lua_bytes);
    out.human("used_memory_lua", scripts.lua_bytes);
    out.add("used_memory_scripts_eval", scripts.overhead_bytes);
    out.add("number_of_cached_scripts", script_count);
    out.add("number_of_functions", function_count);
    out.add("number_of_libraries", library_count);
    out.add("used_memory_vm_functions", functions.lua_bytes);
    out.size("used_memory_vm_total", scripts.lua_bytes + functions.lua_bytes);
    out.add("used_memory_functions", functions.overhead_bytes);
    out.size("used_memory_scripts", scripts.overhead_bytes + functions.overhead_bytes);
    out.size("maxmemory", node.config.maxmemory.bytes);
    out.add("maxmemory_policy", node.config.eviction_policy_name());
    for (name, (ratio, bytes)) in
        ["allocator_frag", "allocator_rss", "rss_overhead", "mem_fragmentation"].into_iter().zip(memory.waste())
    {
        out.decimal(format_args!("{name}_ratio"), ratio);
        out.add(format_args!("{name}_bytes"), bytes);
    }
    out.add("mem_not_counted_for_evict", memory.account.beside_data());
    let held = node.replication.held_bytes(&node.config, &node.sessions);
    out.add("mem_replication_backlog", held.backlog);
    out.add("mem_total_replication_buffers", held.backlog + held.for_replicas);
    out.add("mem_clients_slaves", held.for_replicas);
    out.add("mem_clients_normal", memory.clients);
    out.zeros("mem_cluster_links mem_aof_buffer");
    out.add("mem_allocator", &memory.process.allocator);
    out.add("active_defrag_running", u8::from(node.memory.resident.is_relocating()));
    let frees = &node.memory.frees;
    out.add("lazyfree_pending_objects", frees.pending_values());
    out.add("lazyfreed_objects", frees.submitted_values.saturating_sub(frees.pending_values()));
    out.add("mem_scripts", memory.account.scripts);
    out.add("mem_snapshots", memory.account.snapshots);
    out.add("mem_pending_frees", memory.account.frees);
    out.add("mem_logs", memory.account.logs);
    out.add("mem_slack", memory.process.heap.resident_bytes.saturating_sub(memory.used + memory.account.beside_data()));
    out.add("mem_container_limit", node.memory.container_bytes.unwrap_or(0));
}

pub fn cpu(_: &mut Node, host: &dyn Host, out: &mut Fields) {
    let process = host.process();
    for (suffix, times) in
        [("", process.cpu), ("_children", Default::default()), ("_main_thread", process.command_thread_cpu)]
    {
        for (mode, time) in ["sys", "user"].into_iter().zip(times) {
            out.add(format_args!("used_cpu_{mode}{suffix}"), format_args!("{:.6}", time.as_secs_f64()));
        }
    }
}

pub fn keyspace(node: &mut Node, _: &dyn Host, out: &mut Fields) {
    for db in 0..node.keyspace.databases() {
        let summary = node.keyspace.summary(db, node.clock.now);
        if summary.keys > 0 {
            out.add(
                format_args!("db{db}"),
                format_args!("keys={},expires={},avg_ttl={}", summary.keys, summary.expiring, summary.mean_ttl),
            );
        }
    }
}
