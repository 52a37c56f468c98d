//! INFO, with Redis 7.2's sections and field names. A field about machinery that this engine lacks reads zero.

mod activity;
mod resources;

use std::fmt::{Display, Write};

use redoubt_base::{REDIS_VERSION, REDOUBT_VERSION, number::format_memory};

use crate::prelude::*;

pub fn rows() -> Vec<Row> {
    vec![
        Row::new("info", -1, info)
            .flags(LOADING | STALE)
            .acl(Categories::DANGEROUS)
            .tips("nondeterministic_output request_policy:all_shards response_policy:special")
            .doc("1.0.0", "[section [section ...]]", "Reports the server's state and counters."),
    ]
}

type Section = fn(&mut Node, &dyn Host, &mut Fields);

/// Each with whether it is shown when none is named.
const SECTIONS: [(&str, bool, Section); 13] = [
    ("Server", true, server),
    ("Clients", true, resources::clients),
    ("Memory", true, resources::memory),
    ("Persistence", true, crate::persistence::info),
    ("Stats", true, activity::stats),
    ("Replication", true, crate::replication::info),
    ("CPU", true, resources::cpu),
    ("Modules", true, |_, _, _| {}),
    ("Commandstats", false, activity::commands),
    ("Errorstats", true, activity::errors),
    ("Latencystats", false, activity::latencies),
    ("Cluster", true, |node, _, out| out.add("cluster_enabled", u8::from(node.config.cluster_enabled))),
    ("Keyspace", true, resources::keyspace),
];

const SENTINEL_SECTIONS: [(&str, bool, Section); 5] =
    [SECTIONS[0], SECTIONS[1], SECTIONS[4], SECTIONS[6], ("Sentinel", true, crate::sentinel::info)];

#[derive(Default)]
pub struct Fields(String);

impl Fields {
    pub fn add(&mut self, name: impl Display, value: impl Display) {
        let _ = write!(self.0, "{name}:{}\r\n", value.to_string().replace(['\r', '\n'], " "));
    }

    /// `names` are between spaces.
    pub fn zeros(&mut self, names: &str) {
        names.split_whitespace().for_each(|name| self.add(name, 0));
    }

    pub fn decimal(&mut self, name: impl Display, value: f64) {
        self.add(name, format_args!("{value:.2}"));
    }

    /// A size, then the same under `name_human`.
    pub fn size(&mut self, name: &str, bytes: usize) {
        self.add(name, bytes);
        self.human(name, bytes);
    }

    pub fn human(&mut self, name: &str, bytes: usize) {
        self.add(format_args!("{name}_human"), format_memory(bytes));
    }
}

fn info(node: &mut Node, call: &mut Call) -> Result {
    let names = |name| call.args[1..].iter().any(|arg| arg.is(name));
    let (all, usual) = (names("all") || names("everything"), names("default") || call.args.len() == 1);
    let text = text(node, call.host, |name, is_usual| all || (usual && is_usual) || names(name));
    call.reply.verbatim(b"txt", text);
    Ok(())
}

/// `is_wanted` takes a section's name, and whether it is shown when none is named.
pub fn text(node: &mut Node, host: &dyn Host, is_wanted: impl Fn(&'static str, bool) -> bool) -> String {
    let mut out = Fields::default();
    let sections = if node.sentinel.is_some() { &SENTINEL_SECTIONS[..] } else { &SECTIONS };
    for (name, _, write) in sections.iter().filter(|(name, is_usual, _)| is_wanted(name, *is_usual)) {
        let gap = if out.0.is_empty() { "" } else { "\r\n" };
        let _ = write!(out.0, "{gap}# {name}\r\n");
        write(node, host, &mut out);
    }
    out.0
}

fn server(node: &mut Node, host: &dyn Host, out: &mut Fields) {
    let (process, config, uptime) = (host.process(), &node.config, (node.clock.steady_millis() - node.started) / 1000);
    out.add("redis_version", REDIS_VERSION);
    out.add("redoubt_version", REDOUBT_VERSION);
    out.add("redis_git_sha1", "00000000");
    out.zeros("redis_git_dirty redis_build_id");
    out.add("redis_mode", node.mode());
    out.add("os", process.os);
    out.add("arch_bits", usize::BITS);
    out.add("monotonic_clock", "POSIX clock_gettime");
    out.add("multiplexing_api", if cfg!(target_os = "linux") { "epoll" } else { "kqueue" });
    out.add("atomicvar_api", "c11-builtin");
    out.add("gcc_version", "0.0.0");
    out.add("process_id", host.process_id());
    out.add("process_supervised", "no");
    out.add("run_id", &node.run_id);
    out.add("tcp_port", if config.port == 0 { config.tls_port } else { config.port });
    out.add("server_time_usec", node.clock.micros());
    out.add("uptime_in_seconds", uptime);
    out.add("uptime_in_days", uptime / 86_400);
    out.add("hz", config.hz);
    out.add("configured_hz", config.hz);
    out.add("lru_clock", node.clock.now / 1000 % (1 << 24));
    out.add("executable", process.executable);
    out.add("config_file", config.file.clone().unwrap_or_default().display());
    out.zeros("io_threads_active");
    if !config.availability_zone.is_empty() {
        out.add("availability_zone", String::from_utf8_lossy(&config.availability_zone));
    }
    if let Some(stopping) = &node.stopping {
        out.add("shutdown_in_milliseconds", (stopping.deadline - node.clock.steady_millis()).max(0));
    }
    let addresses: String = config.bind.iter().map(|address| format!("bind={address},")).collect();
    if config.port != 0 {
        out.add("listener0", format_args!("name=tcp,{addresses}port={}", config.port));
    }
    if !config.unixsocket.as_os_str().is_empty() {
        out.add("listener1", format_args!("name=unix,bind={}", config.unixsocket.display()));
    }
    if config.tls_port != 0 {
        out.add("listener2", format_args!("name=tls,{addresses}port={}", config.tls_port));
    }
}
