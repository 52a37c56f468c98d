//! The metrics for Prometheus. Those named `redis_` are redis_exporter's, and are made from INFO as it makes them.

use std::{
    collections::BTreeMap,
    fmt::{Display, Write},
};

use super::info;
use crate::prelude::*;

/// Fields of INFO, each followed by its metric's name if that is another.
pub const GAUGES: &str = "uptime_in_seconds process_id io_threads_active connected_clients blocked_clients \
    tracking_clients clients_in_timeout_table maxclients=config_maxclients \
    client_recent_max_input_buffer=client_recent_max_input_buffer_bytes \
    client_recent_max_output_buffer=client_recent_max_output_buffer_bytes \
    used_memory=memory_used_bytes used_memory_rss=memory_used_rss_bytes used_memory_peak=memory_used_peak_bytes \
    used_memory_lua=memory_used_lua_bytes used_memory_overhead=memory_used_overhead_bytes \
    used_memory_startup=memory_used_startup_bytes used_memory_dataset=memory_used_dataset_bytes \
    used_memory_scripts=memory_used_scripts_bytes maxmemory=memory_max_bytes maxmemory=config_maxmemory \
    allocator_active=allocator_active_bytes allocator_allocated=allocator_allocated_bytes \
    allocator_resident=allocator_resident_bytes allocator_frag_ratio allocator_frag_bytes allocator_rss_ratio \
    allocator_rss_bytes mem_fragmentation_ratio mem_fragmentation_bytes mem_clients_slaves mem_clients_normal \
    mem_not_counted_for_evict=mem_not_counted_for_eviction_bytes number_of_cached_scripts lazyfree_pending_objects \
    active_defrag_running active_defrag_hits=defrag_hits active_defrag_misses=defrag_misses \
    active_defrag_key_hits=defrag_key_hits active_defrag_key_misses=defrag_key_misses \
    expired_stale_perc=expired_stale_percentage expired_time_cap_reached_count=expired_time_cap_reached_total \
    loading=loading_dump_file rdb_changes_since_last_save rdb_bgsave_in_progress \
    rdb_last_save_time=rdb_last_save_timestamp_seconds rdb_last_bgsave_status \
    rdb_last_bgsave_time_sec=rdb_last_bgsave_duration_sec rdb_current_bgsave_time_sec=rdb_current_bgsave_duration_sec \
    rdb_last_cow_size=rdb_last_cow_size_bytes aof_enabled aof_rewrite_in_progress aof_rewrite_scheduled \
    aof_last_rewrite_time_sec=aof_last_rewrite_duration_sec \
    aof_current_rewrite_time_sec=aof_current_rewrite_duration_sec aof_last_cow_size=aof_last_cow_size_bytes \
    aof_current_size=aof_current_size_bytes aof_base_size=aof_base_size_bytes aof_pending_rewrite aof_buffer_length \
    aof_pending_bio_fsync aof_delayed_fsync aof_last_bgrewrite_status aof_last_write_status module_fork_in_progress \
    module_fork_last_cow_size latest_fork_usec=latest_fork_seconds migrate_cached_sockets=migrate_cached_sockets_total \
    pubsub_channels pubsub_patterns pubsubshard_channels tracking_total_keys tracking_total_items \
    tracking_total_prefixes connected_slaves master_repl_offset second_repl_offset slave_priority \
    slave_expires_tracked_keys repl_backlog_size=replication_backlog_bytes repl_backlog_active=repl_backlog_is_active \
    repl_backlog_first_byte_offset repl_backlog_histlen=repl_backlog_history_bytes sync_full=replica_resyncs_full \
    sync_partial_ok=replica_partial_resync_accepted sync_partial_err=replica_partial_resync_denied cluster_enabled \
    cluster_connections sentinel_masters sentinel_tilt sentinel_running_scripts sentinel_scripts_queue_length \
    sentinel_simulate_failure_flags";

pub const COUNTERS: &str = "total_connections_received=connections_received_total \
    rejected_connections=rejected_connections_total total_commands_processed=commands_processed_total \
    total_net_input_bytes=net_input_bytes_total total_net_output_bytes=net_output_bytes_total \
    expired_keys=expired_keys_total evicted_keys=evicted_keys_total keyspace_hits=keyspace_hits_total \
    keyspace_misses=keyspace_misses_total used_cpu_sys=cpu_sys_seconds_total used_cpu_user=cpu_user_seconds_total \
    used_cpu_sys_children=cpu_sys_children_seconds_total used_cpu_user_children=cpu_user_children_seconds_total \
    used_cpu_sys_main_thread=cpu_sys_main_thread_seconds_total \
    used_cpu_user_main_thread=cpu_user_main_thread_seconds_total unexpected_error_replies total_error_replies \
    total_reads_processed total_writes_processed io_threaded_reads_processed io_threaded_writes_processed \
    dump_payload_sanitizations";

/// Each field with its metric's name, less the prefix.
pub fn pairs(list: &str) -> impl Iterator<Item = (&str, &str)> {
    list.split_whitespace().map(|entry| entry.split_once('=').unwrap_or((entry, entry)))
}

type Fields<'a> = BTreeMap<&'a str, &'a str>;
type Labels<'a> = &'a [(&'a str, &'a str)];

/// A field's value as a number, where being well is 1.
fn number(value: &str) -> Option<f64> {
    match value {
        "ok" | "up" => Some(1.0),
        "err" | "fail" | "down" => Some(0.0),
        _ => value.parse().ok(),
    }
}

/// The lines of each metric, which must stand together.
#[derive(Default)]
pub struct Page(BTreeMap<String, String>);

impl Page {
    fn add(&mut self, kind: &str, name: &str, suffix: &str, labels: Labels, value: impl Display) {
        let lines = self.0.entry(name.into()).or_insert_with(|| format!("# TYPE {name} {kind}\n"));
        let escape = |text: &str| text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
        let labels: Vec<_> = labels.iter().map(|(label, text)| format!("{label}=\"{}\"", escape(text))).collect();
        let labels = if labels.is_empty() { String::new() } else { format!("{{{}}}", labels.join(",")) };
        let _ = writeln!(lines, "{name}{suffix}{labels} {value}");
    }

    pub fn gauge(&mut self, name: &str, labels: Labels, value: impl Display) {
        self.add("gauge", name, "", labels, value);
    }

    pub fn counter(&mut self, name: &str, labels: Labels, value: impl Display) {
        self.add("counter", name, "", labels, value);
    }

    pub fn text(self) -> String {
        self.0.into_values().collect()
    }

    fn add_listed(&mut self, info: &Fields) {
        for (kind, list) in [("gauge", GAUGES), ("counter", COUNTERS)] {
            for (name, value) in pairs(list).filter_map(|(field, name)| Some((name, number(info.get(field)?)?))) {
                self.add(kind, &format!("redis_{name}"), "", &[], value);
            }
        }
    }

    fn add_identity(&mut self, info: &Fields) {
        let text = |field| info.get(field).copied().unwrap_or_default();
        let about = "maxmemory_policy os process_id redis_build_id redis_mode redis_version role run_id tcp_port";
        self.gauge("redis_instance_info", &about.split(' ').map(|field| (field, text(field))).collect::<Vec<_>>(), 1);
        self.gauge("redoubt_build_info", &[("version", text("redoubt_version"))], 1);
        if text("role") == "slave" {
            let master = ["master_host", "master_port"].map(|field| (field, text(field)));
            self.gauge("redis_slave_info", &[master[0], master[1], ("read_only", text("slave_read_only"))], 1);
            let link = "master_link_status=master_link_up master_last_io_seconds_ago master_sync_in_progress slave_repl_offset";
            for (field, name) in pairs(link) {
                self.gauge(&format!("redis_{name}"), &master, number(text(field)).unwrap_or(0.0));
            }
        }
    }

    /// For the fields whose value is `name=value,name=value`.
    fn add_compound(&mut self, field: &str, value: &str) {
        let parts: Fields = value.split(',').filter_map(|part| part.split_once('=')).collect();
        let text = |part| parts.get(part).copied().unwrap_or_default();
        let amount = |part| number(text(part)).unwrap_or(0.0);
        if let Some(command) = field.strip_prefix("cmdstat_") {
            let labels = [("cmd", command)];
            self.counter("redis_commands_total", &labels, amount("calls"));
            self.counter("redis_commands_duration_seconds_total", &labels, amount("usec") / 1e6);
            self.counter("redis_commands_rejected_calls_total", &labels, amount("rejected_calls"));
            self.counter("redis_commands_failed_calls_total", &labels, amount("failed_calls"));
        } else if parts.contains_key("offset") {
            let labels = [("slave_ip", text("ip")), ("slave_port", text("port")), ("slave_state", text("state"))];
            self.gauge("redis_connected_slave_offset_bytes", &labels, amount("offset"));
            self.gauge("redis_connected_slave_lag_seconds", &labels, amount("lag"));
        } else if parts.contains_key("sentinels") {
            let labels = [("master_address", text("address")), ("master_name", text("name"))];
            let status = [labels[0], labels[1], ("master_status", text("status"))];
            self.gauge("redis_sentinel_master_status", &status, u8::from(text("status") == "ok"));
            self.gauge("redis_sentinel_master_slaves", &labels, amount("slaves"));
            self.gauge("redis_sentinel_master_sentinels", &labels, amount("sentinels"));
        }
    }
}

impl Node {
    /// In Prometheus's text format.
    pub fn metrics(&mut self, host: &dyn Host) -> String {
        let (text, mut page) = (info::text(self, host, |_, _| true), Page::default());
        let info: Fields = text.lines().filter_map(|line| line.split_once(':')).collect();
        page.add_listed(&info);
        page.add_identity(&info);
        info.iter().filter(|(_, value)| value.contains('=')).for_each(|(field, value)| page.add_compound(field, value));
        page.gauge("redis_up", &[], 1);
        page.gauge(
            "redis_start_time_seconds",
            &[],
            (self.clock.now - self.clock.steady_millis() + self.started) / 1000,
        );
        page.gauge("redoubt_ready", &[], u8::from(self.is_ready()));
        match &self.sentinel {
            Some(watcher) => watcher.machine.health().for_each(|health| add_watched(&mut page, &health)),
            None => self.add_server_metrics(&mut page),
        }
        page.text()
    }

    fn add_server_metrics(&self, page: &mut Page) {
        for db in 0..self.keyspace.databases() {
            let (name, summary) = (format!("db{db}"), self.keyspace.summary(db, self.clock.now));
            if db < ALWAYS_SHOWN_DATABASES || summary.keys > 0 {
                page.gauge("redis_db_keys", &[("db", &name)], summary.keys);
                page.gauge("redis_db_keys_expiring", &[("db", &name)], summary.expiring);
            }
            if summary.keys > 0 {
                page.gauge("redis_db_avg_ttl_seconds", &[("db", &name)], summary.mean_ttl as f64 / 1e3);
            }
        }
        self.stats.errors.iter().for_each(|(code, count)| page.counter("redis_errors_total", &[("err", code)], count));
        for (command, stats) in crate::table::all().iter().zip(&self.stats.commands) {
            if self.config.latency_tracking && stats.durations.total() > 0 {
                let (name, label) = ("redis_latency_percentiles_usec", ("cmd", command.spec.name));
                for percent in &self.config.latency_tracking_info_percentiles {
                    let micros = stats.durations.percentile(*percent) as f64 / 1e3;
                    page.add("summary", name, "", &[label, ("quantile", &percent.to_string())], micros);
                }
                page.add("summary", name, "_sum", &[label], stats.nanos / 1000);
                page.add("summary", name, "_count", &[label], stats.calls);
            }
        }
        let (length, last_id, last_micros) = self.slowlog.summary();
        page.gauge("redis_slowlog_length", &[], length);
        page.gauge("redis_slowlog_last_id", &[], last_id);
        page.gauge("redis_last_slow_execution_duration_seconds", &[], last_micros as f64 / 1e6);
        if self.member.is_managed {
            let status = self.member_status();
            page.gauge("redoubt_member_role", &[("role", status.role.name())], 1);
            page.gauge("redoubt_member_writable", &[], u8::from(status.is_writable));
            page.gauge("redoubt_member_synced", &[], u8::from(status.is_synced));
            page.gauge("redoubt_member_term", &[], status.epoch.term);
            page.gauge("redoubt_member_turn", &[], status.epoch.turn);
        }
    }
}

/// The others are shown while they have keys.
const ALWAYS_SHOWN_DATABASES: usize = 16;

fn add_watched(page: &mut Page, health: &redoubt_sentinel::Health) {
    let labels = [("master_address", health.address.as_str()), ("master_name", health.name)];
    page.gauge("redis_sentinel_master_ok_slaves", &labels, health.usable_replicas);
    page.gauge("redis_sentinel_master_ok_sentinels", &labels, health.usable_sentinels);
    page.gauge("redis_sentinel_master_ckquorum_status", &labels[1..], u8::from(health.can_fail_over));
}
