//! INFO's section on persistence.

use redoubt_base::Millis;

use super::{Persistence, dump::Dump};
use crate::{prelude::*, report::Fields};

pub fn info(node: &mut Node, _: &dyn Host, out: &mut Fields) {
    let Persistence { saves, aof, loading, last_load: [loaded, expired], .. } = &node.persistence;
    let status = |has_failed| if has_failed { "err" } else { "ok" };
    let seconds = |millis: Option<Millis>| millis.map_or(-1, |millis| millis / 1000);
    let age = |dump: Option<&Dump>| seconds(dump.map(|dump| node.clock.steady_millis() - dump.started));
    let (save, rewrite) =
        (saves.running.as_ref().map(|save| &save.dump), aof.rewrite.as_ref().map(|rewrite| &rewrite.dump));
    let (walked, keys) = save.or(rewrite).map_or((0, 0), |dump| (dump.keys_walked.get(), dump.keys));

    out.add("loading", u8::from(loading.is_some() || node.replication.is_loading()));
    out.add("async_loading", u8::from(node.replication.sync_load().is_some() && !node.replication.is_loading()));
    out.zeros("current_cow_peak");
    out.add("current_cow_size", node.dumps().map(|dump| dump.copied_bytes(&node.keyspace)).sum::<usize>());
    out.zeros("current_cow_size_age");
    out.decimal("current_fork_perc", 100.0 * walked as f64 / keys.max(1) as f64);
    out.add("current_save_keys_processed", walked);
    out.add("current_save_keys_total", keys);
    out.add("rdb_changes_since_last_save", node.keyspace.changes() - saves.saved_changes);
    out.add("rdb_bgsave_in_progress", u8::from(save.is_some()));
    out.add("rdb_last_save_time", saves.last_success / 1000);
    out.add("rdb_last_bgsave_status", status(saves.failure.is_some()));
    out.add("rdb_last_bgsave_time_sec", seconds(saves.last_duration));
    out.add("rdb_current_bgsave_time_sec", age(save));
    out.add("rdb_saves", saves.count);
    out.zeros("rdb_last_cow_size");
    out.add("rdb_last_load_keys_expired", expired);
    out.add("rdb_last_load_keys_loaded", loaded);
    out.add("aof_enabled", u8::from(node.config.appendonly));
    out.add("aof_rewrite_in_progress", u8::from(aof.is_rewriting()));
    out.add(
        "aof_rewrite_scheduled",
        u8::from(aof.is_scheduled || (node.config.appendonly && aof.appender.is_none() && loading.is_none())),
    );
    out.add("aof_last_rewrite_time_sec", seconds(aof.last_duration));
    out.add("aof_current_rewrite_time_sec", age(rewrite));
    out.add("aof_last_bgrewrite_status", status(aof.failures > 0));
    out.add("aof_rewrites", aof.rewrites);
    out.add("aof_rewrites_consecutive_failures", aof.failures);
    out.add(
        "aof_last_write_status",
        status(aof.appender.as_ref().is_some_and(|appender| appender.failure().is_some())),
    );
    out.zeros("aof_last_cow_size module_fork_in_progress module_fork_last_cow_size");
    if let Some(appender) = &aof.appender {
        out.add("aof_current_size", appender.total_bytes);
        out.add("aof_base_size", aof.base_bytes);
        out.add("aof_pending_rewrite", u8::from(aof.is_scheduled));
        out.add("aof_buffer_length", appender.unwritten_bytes());
        out.add("aof_pending_bio_fsync", u8::from(appender.is_syncing()));
        out.zeros("aof_delayed_fsync");
    }
    let from_disk = loading.as_ref().map(|load| (load.started, load.total_bytes, load.loaded_bytes));
    let from_master =
        node.replication.sync_load().map(|load| (load.load_started, load.received_bytes, load.loaded_bytes));
    if let Some((started, total_bytes, loaded_bytes)) = from_disk.or(from_master) {
        let (done, total) = (loaded_bytes as f64, total_bytes.max(1) as f64);
        let elapsed = (node.clock.micros() / 1000 - started) as f64 / 1000.0;
        out.add("loading_start_time", started / 1000);
        out.add("loading_total_bytes", total_bytes);
        out.zeros("loading_rdb_used_mem");
        out.add("loading_loaded_bytes", loaded_bytes);
        out.decimal("loading_loaded_perc", 100.0 * done / total);
        out.add("loading_eta_seconds", (elapsed * (total - done) / done.max(1.0)).ceil() as u64);
    }
}
