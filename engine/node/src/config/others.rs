//! The settings of Redis 5 to 8 and Valkey that do nothing here.
//!
//! Most only tune machinery that this engine lacks, so they are accepted with a warning and a stock file starts it.
//! One that would promise something, such as a module, is accepted only with the values that promise nothing. A setting
//! that restricts access, hides data, changes what is stored or shapes the log does not belong here.

use redoubt_commands::args::Arg;

use super::codec::{self, Codec, Parsed};
use Values::{Bytes, Int, OneOf, Text, YesNo};

const INT: i64 = i32::MAX as i64;
const LONG: i64 = i64::MAX;

pub struct Other {
    pub name: &'static str,
    pub default: &'static str,
    pub values: Values,
    /// CONFIG GET gives it only by its full name, as Redis or Valkey does.
    pub is_hidden: bool,
}

/// What Redis takes. Other values are refused here too, since CONFIG REWRITE would pass them on to Redis.
pub enum Values {
    YesNo,
    Int(i64, i64),
    /// At least so many.
    Bytes(i64),
    /// A size, or -1.
    BytesOrNoLimit,
    OneOf(&'static [&'static str]),
    Text,
    TitleTemplate,
    /// Any of these words, with spaces between them.
    SomeOf(&'static [&'static str]),
    /// Any other value would need `feature`.
    Only {
        allowed: &'static [&'static str],
        feature: &'static str,
    },
}

/// Settings that are harmless for the same reason.
pub struct Group {
    /// For the manual.
    pub reason: &'static str,
    pub settings: &'static [Other],
}

const fn other(name: &'static str, default: &'static str, values: Values) -> Other {
    Other { name, default, values, is_hidden: false }
}

/// The first allowed value is the default.
const fn only(name: &'static str, allowed: &'static [&'static str], feature: &'static str) -> Other {
    other(name, allowed[0], Values::Only { allowed, feature })
}

pub static REFUSED: &[Other] = &[
    only("loadmodule", &[""], "modules"),
    only("locale-collate", &["", "C", "POSIX", "C.UTF-8", "C.utf8"], "sorting by a locale"),
    only("hash-seed", &[""], "a fixed order for SCAN"),
    only("import-mode", &["no"], "suspending expiry and eviction for an import"),
    only("mptcp", &["no"], "multipath TCP"),
    only("repl-mptcp", &["no"], "multipath TCP"),
    only("rdma-port", &["0"], "RDMA"),
    only("cluster-databases", &["1"], "several databases in a cluster"),
    only("cluster-announce-client-ipv4", &[""], "separate addresses for clients and nodes"),
    only("cluster-announce-client-ipv6", &[""], "separate addresses for clients and nodes"),
    only("cluster-announce-client-port", &["0"], "separate ports for clients and nodes"),
    only("cluster-announce-client-tls-port", &["0"], "separate ports for clients and nodes"),
    only("cluster-blacklist-ttl", &["60"], "another period for CLUSTER FORGET"),
    only("cluster-manual-failover-timeout", &["5000"], "another timeout for CLUSTER FAILOVER"),
    only("gopher-enabled", &["no"], "the Gopher protocol"),
    only("aof-disable-auto-gc", &["no"], "keeping the AOF's old files after a rewrite").hidden(),
    only("lazyexpire-nested-arbitrary-keys", &["yes"], "suspending expiry for SCAN and RANDOMKEY in a transaction")
        .hidden(),
    only("lua-enable-deprecated-api", &["no"], "getfenv, setfenv and newproxy in scripts").hidden(),
    only("lua-enable-insecure-api", &["no"], "getfenv, setfenv and newproxy in scripts").hidden(),
    only("use-exit-on-panic", &["no"], "a plain exit after a crash").hidden(),
    only("watchdog-period", &["0"], "stack traces of slow commands").hidden(),
];

pub static WITHOUT_EFFECT: &[Group] = &[
    Group {
        reason: "They trade processor time for memory in Redis's allocator and tables. This engine always compacts its \
                 memory and grows its tables in small steps, and it does not compress lists.",
        settings: &[
            other("activedefrag", "no", YesNo),
            other("active-defrag-cycle-max", "25", Int(1, 99)),
            other("active-defrag-cycle-min", "1", Int(1, 99)),
            other("active-defrag-cycle-us", "500", Int(0, 100_000)),
            other("active-defrag-ignore-bytes", "104857600", Bytes(1)),
            other("active-defrag-max-scan-fields", "1000", Int(1, LONG)),
            other("active-defrag-threshold-lower", "10", Int(0, 1000)),
            other("active-defrag-threshold-upper", "100", Int(0, 1000)),
            other("activerehashing", "yes", YesNo),
            other("jemalloc-bg-thread", "yes", YesNo),
            other("list-compress-depth", "0", Int(0, INT)),
        ],
    },
    Group {
        reason: "They change only speed, by tuning Redis's threads, child processes and event loop. To keep the server \
                 on some processors, use `taskset` or a cpuset.",
        settings: &[
            other("aof-rewrite-cpulist", "", Text),
            other("aof_rewrite_cpulist", "", Text),
            other("bgsave-cpulist", "", Text),
            other("bgsave_cpulist", "", Text),
            other("bio-cpulist", "", Text),
            other("bio_cpulist", "", Text),
            other("server-cpulist", "", Text),
            other("server_cpulist", "", Text),
            other("dynamic-hz", "yes", YesNo),
            other("io-threads", "1", Int(1, 256)),
            other("io-threads-do-reads", "no", YesNo),
            other("io-threads-always-active", "no", YesNo).hidden(),
            other("events-per-io-thread", "2", Int(0, INT)).hidden(),
            other("loading-process-events-interval-bytes", "2097152", Int(1024, INT)).hidden(),
            other("lookahead", "16", Int(1, INT)),
            other("max-new-connections-per-cycle", "10", Int(1, 1000)),
            other("max-new-tls-connections-per-cycle", "1", Int(1, 1000)),
            other("min-io-threads-avoid-copy-reply", "7", Int(0, INT)).hidden(),
            other("min-string-size-avoid-copy-reply", "16384", Int(0, INT)).hidden(),
            other("min-string-size-avoid-copy-reply-threaded", "65536", Int(0, INT)).hidden(),
            other("prefetch-batch-max-size", "16", Int(0, 128)),
        ],
    },
    Group {
        reason: "They concern a logo, warnings, assertions and crash reports that this server never prints, and a process title \
                 that it does not set. Passwords in flags are always hidden from `ps` once it has started.",
        settings: &[
            other("always-show-logo", "no", YesNo),
            other("crash-log-enabled", "yes", YesNo),
            other("crash-memcheck-enabled", "yes", YesNo),
            other("debug-context", "", Text).hidden(),
            other("enable-debug-assert", "no", YesNo).hidden(),
            other("ignore-warnings", "", Text),
            other("proc-title-template", "{title} {listen-addr} {server-mode}", Values::TitleTemplate),
            other("set-proc-title", "yes", YesNo),
        ],
    },
    Group {
        reason: "They tune commands, statistics and transports that this server lacks. A client that uses one of those \
                 commands gets an error.",
        settings: &[
            other("array-slice-size", "4096", Int(256, 65536)),
            other("array-sparse-kmax", "10", Int(0, 256)),
            other("array-sparse-kmin", "5", Int(0, 256)),
            other("cluster-compatibility-sample-ratio", "0", Int(0, 100)),
            other("cluster-slot-stats-enabled", "no", Values::SomeOf(&["no", "yes", "cpu", "net", "mem"])),
            other("commandlog-large-reply-max-len", "128", Int(0, LONG)),
            other("commandlog-large-request-max-len", "128", Int(0, LONG)),
            other("commandlog-reply-larger-than", "1048576", Int(-1, LONG)),
            other("commandlog-request-larger-than", "1048576", Int(-1, LONG)),
            other("enable-module-command", "no", OneOf(&["no", "yes", "local"])),
            other("key-memory-histograms", "no", YesNo),
            other("rdma-bind", "", Text),
            other("rdma-completion-vector", "-1", Int(-1, INT)),
            other("rdma-rx-size", "1048576", Bytes(0)),
            other("stream-idmp-duration", "100", Int(1, 86400)),
            other("stream-idmp-maxsize", "100", Int(1, 10000)),
            other("vset-force-single-threaded-execution", "no", YesNo),
        ],
    },
    Group {
        reason: "Redis 7 ignores the first three too. The last makes Valkey call itself Redis, as this server always does.",
        settings: &[
            other("list-max-ziplist-entries", "", Text),
            other("list-max-ziplist-value", "", Text),
            other("lua-replicate-commands", "yes", YesNo),
            other("extended-redis-compatibility", "no", YesNo),
        ],
    },
    Group {
        reason: "They tune how Redis moves data to a replica, and [this engine has one way](replication.md#a-full-sync). The \
                 replica ends up with the same data. Whatever `repl-diskless-load` says, a sync passes through an unnamed \
                 file in the replica's `dir`, or through its memory if `dir` is full or read-only.",
        settings: &[
            other("dual-channel-replication-enabled", "no", YesNo),
            other("replica-lazy-flush", "no", YesNo),
            other("slave-lazy-flush", "no", YesNo),
            other("repl-disable-tcp-nodelay", "no", YesNo),
            other(
                "repl-diskless-load",
                "disabled",
                OneOf(&["disabled", "on-empty-db", "swapdb", "flushdb", "flush-before-load"]),
            ),
            other("repl-diskless-sync", "yes", YesNo),
            other("repl-diskless-sync-delay", "5", Int(0, INT)),
            other("repl-diskless-sync-max-replicas", "0", Int(0, INT)),
            other("repl-rdb-channel", "yes", YesNo).hidden(),
            other("replica-full-sync-buffer-limit", "0", Bytes(0)),
        ],
    },
    Group {
        reason: "The nodes of a cluster talk on the clients' port, and log in there, so there is no second port to open \
                 or to announce. Nodes gossip, slots move, and the node's file is saved by [this engine's own rules](cluster-design.md).",
        settings: &[
            other("cluster-announce-bus-port", "0", Int(0, 65535)),
            other("cluster-port", "0", Int(0, 65535)),
            other("cluster-config-save-behavior", "sync", OneOf(&["sync", "best-effort"])),
            other("cluster-message-gossip-perc", "10", Int(1, 100)).hidden(),
            other("cluster-ping-interval", "0", Int(0, LONG)).hidden(),
            other("cluster-slot-migration-handoff-max-lag-bytes", "1048576", Bytes(0)),
            other("cluster-slot-migration-log-max-len", "1000", Int(0, LONG)),
            other("cluster-slot-migration-max-archived-tasks", "32", Int(1, INT)).hidden(),
            other("cluster-slot-migration-sync-buffer-drain-timeout", "60000", Int(0, LONG)).hidden(),
            other("cluster-slot-migration-write-pause-timeout", "10000", Int(0, LONG)),
            other("slot-migration-max-failover-repl-bytes", "0", Values::BytesOrNoLimit),
        ],
    },
    Group {
        reason: "No cipher suite here uses Diffie-Hellman parameters, and [renewed certificates](tls.md) are always loaded.",
        settings: &[other("tls-dh-params-file", "", Text), other("tls-auto-reload-interval", "0", Int(0, INT))],
    },
];

impl Other {
    const fn hidden(self) -> Self {
        Self { is_hidden: true, ..self }
    }

    pub fn all() -> impl Iterator<Item = &'static Self> {
        WITHOUT_EFFECT.iter().flat_map(|group| group.settings).chain(REFUSED)
    }

    /// Checks a value, and gives it in the form that CONFIG GET shows.
    pub fn normalize(&self, text: &[u8]) -> Parsed<Vec<u8>> {
        let among = |words: &[&str]| words.iter().find(|word| text.is(word)).map(|word| Vec::from(*word));
        match self.values {
            YesNo => reformat::<bool>(codec::YesNo, text),
            Int(min, max) => reformat::<i64>(codec::Int(min, max), text),
            Bytes(min) => reformat::<usize>(codec::Bytes(min), text),
            OneOf(words) => among(words).ok_or_else(|| codec::not_one_of(words)),
            Values::BytesOrNoLimit if text == b"-1" => Ok(text.to_vec()),
            Values::BytesOrNoLimit => reformat::<usize>(codec::Bytes(0), text),
            Values::SomeOf(words) => {
                let is_known = |given: &[u8]| words.iter().any(|word| given.is(word));
                let are_known = text.split(|byte| *byte == b' ').all(is_known);
                are_known.then(|| text.to_ascii_lowercase()).ok_or_else(|| codec::not_one_of(words))
            }
            Values::TitleTemplate if !is_title_template(text) => {
                Err("template format is invalid or contains unknown variables".into())
            }
            Text | Values::TitleTemplate => Ok(text.to_vec()),
            Values::Only { allowed, feature } => among(allowed).ok_or_else(|| codec::unsupported(feature)),
        }
    }
}

fn is_title_template(text: &[u8]) -> bool {
    const VARIABLES: [&str; 7] =
        ["title", "listen-addr", "server-mode", "port", "tls-port", "unixsocket", "config-file"];
    let text = String::from_utf8_lossy(text).replace("{{", "_");
    let is_variable = |rest: &str| rest.split_once('}').is_some_and(|(name, _)| VARIABLES.contains(&name));
    !text.trim().is_empty() && text.split('{').skip(1).all(is_variable)
}

fn reformat<T: Default>(codec: impl Codec<T>, text: &[u8]) -> Parsed<Vec<u8>> {
    Ok(codec.show(&codec.parse(text, &T::default())?))
}
