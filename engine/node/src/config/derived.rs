//! The settings in the forms that the parts of the engine take.

use std::path::{Path, PathBuf};

use redoubt_commands::{Settings, args::Arg};
use redoubt_keyspace::{LazyFree, Options, Policy, Ranking, Usage};
use redoubt_persist::Format;
use redoubt_values::{Limits, PackLimits, stream::NodeLimits};

use super::{
    Config,
    codec::{Codec, OneOf, Parsed, unsupported},
};
use crate::session;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    Lru,
    Lfu,
    Random,
    Ttl,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum EvictionPolicy {
    #[default]
    None,
    AllKeys(Order),
    Volatile(Order),
}

const EVICTION_POLICIES: OneOf<EvictionPolicy> = OneOf(&[
    ("volatile-lru", EvictionPolicy::Volatile(Order::Lru)),
    ("volatile-lfu", EvictionPolicy::Volatile(Order::Lfu)),
    ("volatile-random", EvictionPolicy::Volatile(Order::Random)),
    ("volatile-ttl", EvictionPolicy::Volatile(Order::Ttl)),
    ("allkeys-lru", EvictionPolicy::AllKeys(Order::Lru)),
    ("allkeys-lfu", EvictionPolicy::AllKeys(Order::Lfu)),
    ("allkeys-random", EvictionPolicy::AllKeys(Order::Random)),
    ("noeviction", EvictionPolicy::None),
]);

pub struct EvictionPolicies;

impl Codec<EvictionPolicy> for EvictionPolicies {
    fn parse(&self, text: &[u8], current: &EvictionPolicy) -> Parsed<EvictionPolicy> {
        if text.is("allkeys-lrm") || text.is("volatile-lrm") {
            return Err(unsupported("evicting the least recently modified keys"));
        }
        EVICTION_POLICIES.parse(text, current)
    }

    fn show(&self, value: &EvictionPolicy) -> Vec<u8> {
        EVICTION_POLICIES.show(value)
    }
}

impl Config {
    pub(crate) fn data_path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.dir.join(name)
    }

    /// A server in the background has one even if `pidfile` is empty.
    pub fn pid_file(&self) -> Option<&Path> {
        let named = Some(self.pidfile.as_path()).filter(|path| !path.as_os_str().is_empty());
        named.or(self.daemonize.then_some(Path::new("/var/run/redis.pid")))
    }

    /// Whether the data is written to files unasked.
    pub fn keeps_files(&self) -> bool {
        self.appendonly || !self.save.is_empty()
    }

    /// A write that was accepted once must not be lost to a lower `proto-max-bulk-len`.
    pub(crate) fn replay_settings(&self) -> Settings {
        const LEAST_BULK_BYTES: usize = 4 << 30;
        Settings { max_bulk_bytes: self.proto_max_bulk_len.max(LEAST_BULK_BYTES), ..self.command_settings() }
    }

    pub(crate) fn command_settings(&self) -> Settings {
        let packed = |entries, value_bytes| PackLimits { entries, value_bytes };
        Settings {
            max_bulk_bytes: self.proto_max_bulk_len,
            lazy_del: self.lazyfree_lazy_user_del,
            lazy_flush: self.lazyfree_lazy_user_flush,
            limits: Limits {
                hash: packed(self.hash_max_listpack_entries, self.hash_max_listpack_value),
                set: packed(self.set_max_listpack_entries, self.set_max_listpack_value),
                sorted_set: packed(self.zset_max_listpack_entries, self.zset_max_listpack_value),
                intset_entries: self.set_max_intset_entries,
                list_size: self.list_max_listpack_size,
            },
            stream_nodes: NodeLimits { entries: self.stream_node_max_entries, bytes: self.stream_node_max_bytes },
            hll_sparse_max_bytes: self.hll_sparse_max_bytes,
            compress_payloads: self.rdbcompression,
            tries_later_payloads: self.rdb_version_check,
            is_cluster: self.cluster_enabled,
        }
    }

    pub(crate) fn keyspace_options(&self) -> Options {
        let usage = match self.maxmemory_policy {
            EvictionPolicy::AllKeys(Order::Lfu) | EvictionPolicy::Volatile(Order::Lfu) => {
                Usage::Frequency { log_factor: self.lfu_log_factor, decay_minutes: self.lfu_decay_time }
            }
            _ => Usage::Recency,
        };
        let (expire, eviction, implicit) =
            (self.lazyfree_lazy_expire, self.lazyfree_lazy_eviction, self.lazyfree_lazy_server_del);
        Options { usage, lazy_free: LazyFree { expire, eviction, implicit } }
    }

    pub(crate) fn rdb_format(&self) -> Format {
        Format::Rdb { compress: self.rdbcompression, checksum: self.rdbchecksum }
    }

    /// How keys' use is measured, if eviction goes by it, which makes it worth saving.
    pub(crate) fn saved_usage(&self) -> Option<Usage> {
        self.eviction_policy().filter(|policy| policy.ranking == Ranking::Usage).map(|_| self.keyspace_options().usage)
    }

    pub(crate) fn eviction_policy(&self) -> Option<Policy> {
        let (volatile_only, order) = match self.maxmemory_policy {
            EvictionPolicy::None => return None,
            EvictionPolicy::AllKeys(order) => (false, order),
            EvictionPolicy::Volatile(order) => (true, order),
        };
        let ranking = match order {
            Order::Lru | Order::Lfu => Ranking::Usage,
            Order::Random => Ranking::Random,
            Order::Ttl => Ranking::NearestDeadline,
        };
        Some(Policy { volatile_only, ranking, samples: self.maxmemory_samples })
    }

    pub(crate) fn eviction_policy_name(&self) -> String {
        String::from_utf8_lossy(&EVICTION_POLICIES.show(&self.maxmemory_policy)).into_owned()
    }

    /// Half a millisecond at the default tenacity, and two minutes at 99.
    pub(crate) fn eviction_slice_nanos(&self) -> u64 {
        match self.maxmemory_eviction_tenacity {
            tenacity @ ..=10 => 50_000 * u64::from(tenacity),
            tenacity @ ..100 => (500_000.0 * 1.15f64.powi(i32::from(tenacity) - 10)) as u64,
            _ => u64::MAX,
        }
    }

    pub(crate) fn session_limits(&self) -> session::Limits {
        // A smaller total would close the very client that came to correct it.
        const MIN_TOTAL_BYTES: usize = 128 * 1024;
        let total = self.maxmemory_clients.of(self.maxmemory.bytes);
        let total = if total > 0 { total.max(MIN_TOTAL_BYTES) } else { 0 };
        session::Limits::new(self.client_output_buffer_limit, self.client_query_buffer_limit, total)
    }
}
