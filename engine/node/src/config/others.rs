//! The settings of Redis 5 to 8 and Valkey that do nothing here, and finding any setting by name.
//!
//! Most only tune machinery that this engine lacks, so they are accepted with a warning and a stock file starts it.
//! One that would promise something, such as a module, is accepted only with the value that promises nothing.

use std::sync::LazyLock;

use redoubt_commands::args::Arg;

use super::{Access, Config, SETTINGS, Setting, codec::Parsed};

pub struct Other {
    pub name: &'static str,
    pub default: &'static str,
    /// The feature that any other value would need.
    pub needs: Option<&'static str>,
}

/// Each is `name=default`, with commas for the spaces in a default.
const WITHOUT_EFFECT: &str = "
    activedefrag=no active-defrag-cycle-max=25 active-defrag-cycle-min=1 active-defrag-cycle-us=500
    active-defrag-ignore-bytes=104857600 active-defrag-max-scan-fields=1000 active-defrag-threshold-lower=10
    active-defrag-threshold-upper=100 activerehashing=yes always-show-logo=no availability-zone=
    aof-rewrite-cpulist= aof_rewrite_cpulist= bgsave-cpulist= bgsave_cpulist= bio-cpulist= bio_cpulist=
    server-cpulist= server_cpulist= crash-log-enabled=yes crash-memcheck-enabled=yes dynamic-hz=yes
    enable-module-command=no extended-redis-compatibility=no hide-user-data-from-log=no ignore-warnings= io-threads=1
    io-threads-do-reads=no jemalloc-bg-thread=yes key-memory-histograms=no list-compress-depth=0
    list-max-ziplist-entries= list-max-ziplist-value= locale-collate= log-format=legacy log-timestamp-format=legacy
    lookahead=16 lua-replicate-commands=yes max-new-connections-per-cycle=10 max-new-tls-connections-per-cycle=1
    oom-score-adj=no oom-score-adj-values=0,200,800 prefetch-batch-max-size=16
    proc-title-template={title},{listen-addr},{server-mode} set-proc-title=yes socket-mark-id=0
    stream-idmp-duration=100 stream-idmp-maxsize=100 syslog-enabled=no syslog-facility=local0
    syslog-ident=redis vset-force-single-threaded-execution=no

    bind-source-addr= dual-channel-replication-enabled=no repl-disable-tcp-nodelay=no
    repl-diskless-load=disabled repl-diskless-sync=yes repl-diskless-sync-delay=5 repl-diskless-sync-max-replicas=0
    replica-full-sync-buffer-limit=0 replica-lazy-flush=no slave-lazy-flush=no

    cluster-announce-bus-port=0 cluster-compatibility-sample-ratio=0 cluster-port=0
    cluster-slot-migration-handoff-max-lag-bytes=1048576 cluster-slot-migration-write-pause-timeout=10000
    cluster-slot-stats-enabled=no

    tls-auth-clients-user=off tls-ciphers= tls-client-key-file-pass= tls-dh-params-file= tls-key-file-pass=
    tls-session-cache-timeout=300
";

/// The name, the only value accepted, and the feature that others need.
const UNSUPPORTED: [(&str, &str, &str); 1] = [("loadmodule", "", "modules")];

pub static OTHERS: LazyLock<Vec<Other>> = LazyLock::new(|| {
    let harmless = WITHOUT_EFFECT.split_whitespace().filter_map(|pair| pair.split_once('='));
    let harmless =
        harmless.map(|(name, default)| Other { name, default: default.replace(',', " ").leak(), needs: None });
    harmless.chain(UNSUPPORTED.map(|(name, default, feature)| Other { name, default, needs: Some(feature) })).collect()
});

/// A setting of either sort.
#[derive(Clone, Copy)]
pub enum Known {
    Effective(&'static Setting),
    Other(&'static Other),
}

impl Known {
    pub fn all() -> impl Iterator<Item = Self> {
        SETTINGS.iter().map(Self::Effective).chain(OTHERS.iter().map(Self::Other))
    }

    pub fn find(name: &[u8]) -> Option<Self> {
        Self::all().find(|known| known.names().any(|known| name.is(known)))
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Effective(setting) => &setting.name,
            Self::Other(other) => other.name,
        }
    }

    pub fn names(self) -> impl Iterator<Item = &'static str> {
        let alias = if let Self::Effective(setting) = self { setting.alias } else { None };
        [self.name()].into_iter().chain(alias)
    }

    pub fn access(self) -> Access {
        match self {
            Self::Effective(setting) => setting.access,
            Self::Other(other) if other.name.ends_with("-pass") => Access::Secret,
            Self::Other(_) => Access::Live,
        }
    }

    /// Whether its value may be several words.
    pub fn is_list(self) -> bool {
        !matches!(self, Self::Effective(Setting { is_list: false, .. }))
    }

    /// What to add to a refusal of its value.
    pub fn advice(self) -> String {
        let Self::Effective(Setting { form: Some(form), .. }) = self else { return String::new() };
        format!("; write {form}")
    }

    pub fn is_without_effect(self) -> bool {
        matches!(self, Self::Other(Other { needs: None, .. }))
    }

    pub fn get(self, config: &Config) -> Vec<u8> {
        match self {
            Self::Effective(setting) => (setting.get)(config),
            Self::Other(other) => config.others.get(other.name).map_or_else(|| other.default.into(), Vec::clone),
        }
    }

    pub fn set(self, config: &mut Config, text: &[u8]) -> Parsed<()> {
        match self {
            Self::Effective(setting) => return (setting.set)(config, text),
            Self::Other(Other { needs: Some(feature), default, .. }) if !text.is(default) => {
                return Err(format!("this server does not support {feature}"));
            }
            Self::Other(other) => config.others.insert(other.name, text.to_vec()),
        };
        Ok(())
    }
}
