//! Every setting that does something, once: its field, kind of value, default and description.

use std::{collections::BTreeMap, path::PathBuf, sync::LazyLock};

use super::{
    cluster::{ENDPOINTS, Endpoint, NodeName},
    codec::*,
    container::{BytesOrAuto, MemoryLimit},
    derived::{EvictionPolicies, EvictionPolicy},
    durability::*,
    log::*,
    process::*,
    proxy::Seeds,
    replication::*,
    tls::*,
};
use crate::{notify::Notifications, session::OutputLimit};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// CONFIG SET can change it.
    Live,
    /// Likewise, and it is never shown in a log.
    Secret,
    /// CONFIG SET can change it only if `enable-protected-configs` allows.
    Protected,
    AtStart,
}

pub struct Setting {
    pub name: String,
    /// An older name that still works, or Valkey's.
    pub alias: Option<&'static str>,
    pub access: Access,
    pub is_list: bool,
    pub form: Option<&'static str>,
    pub default: &'static str,
    pub doc: &'static str,
    pub get: fn(&Config) -> Vec<u8>,
    pub set: fn(&mut Config, &[u8]) -> Parsed<()>,
}

fn is_list<T, C: Codec<T>>(_: &C) -> bool {
    C::IS_LIST
}

fn form<T, C: Codec<T>>(_: &C) -> Option<&'static str> {
    C::FORM
}

/// A setting's name is its field's, with dashes.
macro_rules! settings {
    ($($(#[doc = $doc:literal])+ $field:ident $(or $alias:literal)?: $type:ty = $default:literal, $codec:expr, $access:ident;)*) => {
        #[derive(Clone)]
        pub struct Config {
            $($(#[doc = $doc])+ pub $field: $type,)*
            /// The absolute path of the file that the server started with.
            pub file: Option<PathBuf>,
            pub is_sentinel: bool,
            /// It rises whenever the host must read the certificates again, and fail if they are wrong.
            pub tls_edits: u64,
            /// The values given to the settings of [`super::others`].
            pub(super) others: BTreeMap<&'static str, Vec<u8>>,
        }

        impl Default for Config {
            fn default() -> Self {
                let mut config = Self { $($field: Default::default(),)* file: None, is_sentinel: false, tls_edits: 0, others: BTreeMap::new() };
                for setting in SETTINGS.iter() {
                    (setting.set)(&mut config, setting.default.as_bytes()).expect("every default is valid");
                }
                config
            }
        }

        pub static SETTINGS: LazyLock<Vec<Setting>> = LazyLock::new(|| vec![$(Setting {
            name: stringify!($field).replace('_', "-"),
            alias: None$(.or(Some($alias)))?,
            access: Access::$access,
            is_list: is_list::<$type, _>(&$codec),
            form: form::<$type, _>(&$codec),
            default: $default,
            doc: concat!($($doc),+),
            get: |config| $codec.show(&config.$field),
            set: |config, text| $codec.parse(text, &config.$field).map(|value| config.$field = value),
        }),*]);
    };
}

const INT: i64 = i32::MAX as i64;
const LONG: i64 = i64::MAX;

settings! {
    /// The addresses to listen on. `*` and `::*` mean all of IPv4 and IPv6; a leading `-` makes one optional.
    bind: Vec<String> = "* -::*", Addresses, Live;
    /// The local address that connections to other servers come from, or if empty the one that the system chooses.
    bind_source_addr: String = "", HostName, Live;
    /// The TCP port for clients, or 0 for none.
    port: u16 = "6379", Int(0, 65535), Live;
    /// The port for `GET /livez`, `/readyz` and `/metrics` on the addresses that `bind` has at the start, or 0 for none. Not in Redis.
    http_port: u16 = "0", Int(0, 65535), AtStart;
    /// The path of a Unix socket to listen on too.
    unixsocket: PathBuf = "", Text, AtStart;
    /// The socket's permissions, or 0 to follow the umask.
    unixsocketperm: u32 = "0", Octal, AtStart;
    /// The socket's group, by number or by its name in `/etc/group`, if not the server's own.
    unixsocketgroup: Vec<u8> = "", Text, AtStart;
    /// The firewall mark of the listening TCP sockets and their connections, or 0 for none. It needs `CAP_NET_ADMIN`.
    socket_mark_id: u32 = "0", Int(0, u32::MAX.into()), AtStart;
    /// How many connections may wait to be accepted.
    tcp_backlog: i32 = "511", Int(0, INT), AtStart;
    /// The seconds of silence before a connection is probed, or 0 for never.
    tcp_keepalive: u32 = "300", Int(0, INT), Live;
    /// The most microseconds that requests may gather before a turn when many clients are busy, which saves processor
    /// time; 0 for none. Not in Redis.
    batch_wait_micros: u64 = "100", Int(0, 1000), Live;
    /// Refuse connections from other machines while the default user has no password.
    protected_mode: bool = "yes", YesNo, Live;
    /// The default user's password.
    requirepass: Vec<u8> = "", Text, Secret;
    /// A file of `user` lines, for ACL LOAD and ACL SAVE.
    aclfile: PathBuf = "", Text, AtStart;
    /// The channels that a new user may use.
    acl_pubsub_default: bool = "resetchannels", OneOf(&[("allchannels", true), ("resetchannels", false)]), Live;
    /// How many entries ACL LOG keeps.
    acllog_max_len: usize = "128", Int(0, LONG), Live;
    /// Who may use DEBUG: `no`, `yes` or `local`.
    enable_debug_command: Exposure = "no", EXPOSURES, AtStart;
    /// Who may change the settings that choose where files are written: `no`, `yes` or `local`.
    enable_protected_configs: Exposure = "no", EXPOSURES, AtStart;

    /// The TCP port for clients with TLS, or 0 for none. If it is also `port`, it takes both kinds, unlike in Redis.
    tls_port: u16 = "0", Int(0, 65535), Live;
    /// This server's certificate, followed by any intermediate ones, in PEM form.
    tls_cert_file: PathBuf = "", Text, Live;
    /// Its private key.
    tls_key_file: PathBuf = "", Text, Live;
    /// That key's passphrase, if it is encrypted.
    tls_key_file_pass: Vec<u8> = "", Text, Secret;
    /// Another certificate for the connections that this server opens.
    tls_client_cert_file: PathBuf = "", Text, Live;
    /// That certificate's key.
    tls_client_key_file: PathBuf = "", Text, Live;
    /// That key's passphrase, if it is encrypted.
    tls_client_key_file_pass: Vec<u8> = "", Text, Secret;
    /// The certificates of the CAs that clients' and other servers' certificates must come from.
    tls_ca_cert_file: PathBuf = "", Text, Live;
    /// A folder of more such files.
    tls_ca_cert_dir: PathBuf = "", Text, Live;
    /// Whether a client needs a certificate: `yes`, `no` or `optional`.
    tls_auth_clients: ClientCertificates = "yes", CLIENT_CERTIFICATES, Live;
    /// Log a client in as [the user that its certificate names](tls.md#logging-in-by-certificate): `CN`, `URI` or `off`.
    tls_auth_clients_user: Option<CertificateField> = "off", CertificateFields, Live;
    /// Open connections to other servers and sentinels with TLS, and announce `tls-port` to them.
    tls_replication: bool = "no", YesNo, Live;
    /// The same for a cluster, where the two settings must agree.
    tls_cluster: bool = "no", YesNo, Live;
    /// `TLSv1.2`, `TLSv1.3`, or if empty both.
    tls_protocols: Vec<String> = "", Protocols, Live;
    /// The cipher suites of TLS 1.2, as an OpenSSL cipher list, or if empty all six.
    tls_ciphers: Vec<u8> = "", Text, Live;
    /// The cipher suites of TLS 1.3, between colons, or if empty all three.
    tls_ciphersuites: Vec<u8> = "", Text, Live;
    /// Choose the cipher suite by this server's order, and not the client's.
    tls_prefer_server_ciphers: bool = "no", YesNo, Live;
    /// Let clients resume a session, which makes their next handshake cheaper.
    tls_session_caching: bool = "yes", YesNo, Live;
    /// How many sessions are kept for that. 0, and more than 262,144, count as that many.
    tls_session_cache_size: usize = "20480", Int(0, INT), Live;
    /// The seconds for which a session can be resumed. 0 means two hours.
    tls_session_cache_timeout: u64 = "300", Int(0, INT), Live;

    /// Go into the background after starting.
    daemonize: bool = "no", YesNo, AtStart;
    /// With `systemd` or `auto`, tell systemd when the server is ready, if it asks, and then do not daemonize. `upstart` does the same for an Upstart job.
    supervised: Supervision = "no", SUPERVISIONS, AtStart;
    /// A file to hold the process id while the server runs.
    pidfile: PathBuf = "", Text, AtStart;
    /// The working directory, where the data is kept.
    dir: PathBuf = "./", Text, Protected;
    /// A file to append the log to, in place of standard output.
    logfile: PathBuf = "", Text, AtStart;
    /// `debug`, `verbose`, `notice`, `warning` or `nothing`.
    loglevel: LogLevel = "notice", LOG_LEVELS, Live;
    /// `legacy`, which is Redis's line format; `logfmt`; or `json`.
    log_format: LogFormat = "legacy", LOG_FORMATS, Live;
    /// `legacy`, `iso8601`, or `milliseconds` since 1970.
    log_timestamp_format: TimestampFormat = "legacy", TIMESTAMP_FORMATS, Live;
    /// Write `*redacted*` where the log would show a key, or an error that may quote a command's arguments.
    hide_user_data_from_log: bool = "no", YesNo, Live;
    /// Send the log to `/dev/log` too.
    syslog_enabled: bool = "no", YesNo, Live;
    /// The name that it has there.
    syslog_ident: Vec<u8> = "redis", Text, Live;
    /// `user`, or one of `local0` to `local7`.
    syslog_facility: u8 = "local0", SYSLOG_FACILITIES, Live;
    /// Tell the kernel how readily to kill the server when memory runs out: `no`; `yes` or `relative`, which adds to the
    /// score that it started with; or `absolute`.
    oom_score_adj: OomAdjustment = "no", OOM_ADJUSTMENTS, Live;
    /// The scores of a master and of a replica. The third is for child processes, and this server has none.
    oom_score_adj_values: OomScores = "0 200 800", OomScoreValues, Live;
    /// The zone that INFO and HELLO report, for clients that prefer to read nearby.
    availability_zone: Vec<u8> = "", Text, Live;
    /// How many databases there are, up to 65,536.
    databases: usize = "16", Int(1, 65536), AtStart;
    /// How many times a second background work starts, from 1 to 500.
    hz: u16 = "10", Clamped(1, 500), Live;

    /// Pairs of seconds and changes: the RDB file is saved when both of a pair have passed, and at shutdown. `""` for never.
    save: Vec<SaveRule> = "3600 1 300 100 60 10000", SaveRules, Live;
    /// The RDB file's name. With `""` none is loaded and every save fails, so set `save ""` too.
    dbfilename: String = "dump.rdb", FileNameOrNone, Protected;
    /// Refuse writes while there are `save` rules and the last save has failed.
    stop_writes_on_bgsave_error: bool = "yes", YesNo, Live;
    /// Compress strings in RDB files, unless writers are outrunning the save.
    rdbcompression: bool = "yes", YesNo, Live;
    /// Write and verify the checksum of RDB files.
    rdbchecksum: bool = "yes", YesNo, AtStart;
    /// `relaxed` also tries files and payloads of unknown, later versions. They load if all that they hold is known.
    rdb_version_check: bool = "strict", VERSION_CHECKS, Live;
    /// Every file and payload is checked in full, as `yes` asks, whatever this says.
    sanitize_dump_payload: Sanitize = "no", SANITIZE, Live;
    /// A full sync leaves no file behind, as `yes` asks, whatever this says.
    rdb_del_sync_files: bool = "no", YesNo, Live;
    /// Send the RDB file to the disk as it is written, 1 MiB at a time.
    rdb_save_incremental_fsync: bool = "yes", YesNo, Live;
    /// Log every write to the AOF, and load that at start.
    appendonly: bool = "no", YesNo, Live;
    /// When the AOF is synced: `always`, before a write is answered; `everysec`; or `no`, when the system chooses.
    appendfsync: Fsync = "everysec", FSYNCS, Live;
    /// The AOF's folder.
    appenddirname: String = "appendonlydir", FileName, AtStart;
    /// What the names of the AOF's files start with.
    appendfilename: String = "appendonly.aof", FileName, AtStart;
    /// Do not sync the AOF during a save or a rewrite.
    no_appendfsync_on_rewrite: bool = "no", YesNo, Live;
    /// How far the AOF grows beyond its size after the last rewrite before it is rewritten, or 0 for never.
    auto_aof_rewrite_percentage: u32 = "100", Int(0, INT), Live;
    /// The size below which it is not rewritten unasked.
    auto_aof_rewrite_min_size: usize = "64mb", Bytes(0), Live;
    /// Write the AOF's base as an RDB, and not as commands.
    aof_use_rdb_preamble: bool = "yes", YesNo, Live;
    /// Send the AOF's base to the disk as it is written, 1 MiB at a time.
    aof_rewrite_incremental_fsync: bool = "yes", YesNo, Live;
    /// Cut a torn end off the AOF at start, and do not refuse to start.
    aof_load_truncated: bool = "yes", YesNo, Live;
    /// Cut a damaged end off the AOF at start, if that removes fewer bytes than this.
    aof_load_corrupt_tail_max_size: usize = "0", Int(0, LONG), Live;
    /// Note the time in the AOF, each second that has a write.
    aof_timestamp_enabled: bool = "no", YesNo, Live;
    /// The options of SHUTDOWN with which SIGINT stops the server.
    shutdown_on_sigint: Shutdown = "default", ShutdownOptions, Live;
    /// The same for SIGTERM.
    shutdown_on_sigterm: Shutdown = "default", ShutdownOptions, Live;
    /// The most seconds that a stop waits for replicas to catch up or take over.
    shutdown_timeout: u32 = "10", Int(0, INT), Live;
    /// For tests: about how many microseconds a background save, a sync or a move of slots waits for each key.
    rdb_key_save_delay: u32 = "0", Int(0, INT), Live;
    /// For tests: the microseconds that a load waits for each key or command.
    key_load_delay: u32 = "0", Int(0, INT), Live;

    /// Be a [proxy](proxy.md) for the servers at these `host:port`s, and for those that they know. Not in Redis.
    proxy: Vec<String> = "", Seeds, Live;
    /// The most seconds that a proxy holds a request for want of a master.
    proxy_timeout: u32 = "30", Int(1, 3600), Live;
    /// The most that a proxy holds for all its clients together. `auto` is half the container's limit, or 1 GiB outside one.
    proxy_buffer_limit: MemoryLimit = "auto", BytesOrAuto(8 << 20), Live;

    /// The host and port of the master to replicate. REPLICAOF changes it.
    replicaof or "slaveof": Option<(String, u16)> = "", Master, AtStart;
    /// The user to log in to the master as, if not the default one.
    masteruser or "primaryuser": Vec<u8> = "", Text, Secret;
    /// That user's password.
    masterauth or "primaryauth": Vec<u8> = "", Text, Secret;
    /// Refuse clients' writes on a replica.
    replica_read_only or "slave-read-only": bool = "yes", YesNo, Live;
    /// Serve reads while the link with the master is down.
    replica_serve_stale_data or "slave-serve-stale-data": bool = "yes", YesNo, Live;
    /// Leave eviction to the master.
    replica_ignore_maxmemory or "slave-ignore-maxmemory": bool = "yes", YesNo, Live;
    /// Go on applying the master's writes while the AOF fails. Otherwise they wait.
    replica_ignore_disk_write_errors: bool = "no", YesNo, Live;
    /// `panic-on-replicas` stops replication at a write that fails; `panic` also refuses an AOF with any; `ignore` skips them. None crashes.
    propagation_error_behavior: PropagationErrors = "panic-on-replicas", PROPAGATION_ERRORS, Live;
    /// Lower is promoted first, and 0 never.
    replica_priority or "slave-priority": u32 = "100", Int(0, INT), Live;
    /// Let sentinels tell clients of this replica. Managed ones always do.
    replica_announced: bool = "yes", YesNo, Live;
    /// The name or address at which others reach this server, if not the one that it connects from.
    replica_announce_ip or "slave-announce-ip": String = "", HostName, Live;
    /// The port at which others reach this server, or 0 for `port`.
    replica_announce_port or "slave-announce-port": u16 = "0", Int(0, 65535), Live;
    /// How much of the stream is kept, so that a replica that comes back needs no full sync.
    repl_backlog_size: usize = "1mb", Bytes(1), Live;
    /// The seconds without a replica after which a master frees that, or 0 for never. A member never does.
    repl_backlog_ttl: i64 = "3600", Int(0, INT), Live;
    /// The most disk that what waits for one replica may take on the master, or 0 for no limit. Not in Redis.
    repl_spill_limit: usize = "2gb", Bytes(0), Live;
    /// The seconds of silence after which either side ends a link.
    repl_timeout: u32 = "60", Int(1, INT), Live;
    /// The seconds between a master's pings.
    repl_ping_replica_period or "repl-ping-slave-period": u32 = "10", Int(1, INT), Live;
    /// Refuse writes with fewer good replicas than this.
    min_replicas_to_write or "min-slaves-to-write": usize = "0", Int(0, INT), Live;
    /// The most seconds since a good replica last acknowledged, or 0 to refuse nothing.
    min_replicas_max_lag or "min-slaves-max-lag": i64 = "10", Int(0, INT), Live;
    /// Be a member of a shard, whose role a failover authority decides. Not in Redis.
    failover_managed: bool = "no", YesNo, Live;
    /// Keep clients out until a restore or an import has filled the server. It cannot be turned on again. Not in Redis.
    awaiting_data: bool = "no", YesNo, Live;
    /// The users that members, sentinels and the operator log in as. Not in Redis.
    internal_users: Vec<Vec<u8>> = "", UserNames, AtStart;
    /// If any are named, only they and the internal users may [administer the server](#superusers), whatever the others' rules say. Not in Redis.
    superusers: Vec<Vec<u8>> = "", UserNames, Live;

    /// Be a node of a cluster, with one database.
    cluster_enabled: bool = "no", YesNo, AtStart;
    /// The file, in `dir`, where the node keeps what it knows of its cluster.
    cluster_config_file: PathBuf = "nodes.conf", Text, AtStart;
    /// The milliseconds of silence after which a node is suspected. In a managed cluster it is also the lease.
    cluster_node_timeout: i64 = "15000", Int(1, 24 * 3600 * 1000), Live;
    /// Refuse all keys while any slot has no working master.
    cluster_require_full_coverage: bool = "yes", YesNo, Live;
    /// Serve reads of this shard's keys while the cluster is down.
    cluster_allow_reads_when_down: bool = "no", YesNo, Live;
    /// Serve this shard's channels while the cluster is down.
    cluster_allow_pubsubshard_when_down: bool = "yes", YesNo, Live;
    /// The address that clients and nodes are given for this one, if not the one that it is reached at.
    cluster_announce_ip: String = "", HostName, Live;
    /// The port that they are given, or 0 for `port`.
    cluster_announce_port: u16 = "0", Int(0, 65535), Live;
    /// The same with `tls-cluster`, or 0 for the setting above and else `tls-port`.
    cluster_announce_tls_port: u16 = "0", Int(0, 65535), Live;
    /// The host name that clients are given for this node.
    cluster_announce_hostname: String = "", NodeName("-."), Live;
    /// A name for this node in the others' logs.
    cluster_announce_human_nodename: String = "", NodeName("-._/"), Live;
    /// What redirections and CLUSTER SLOTS name a node by: `ip`, `hostname` or `unknown-endpoint`.
    cluster_preferred_endpoint_type: Endpoint = "ip", ENDPOINTS, Live;
    /// Never take a failed master's place unasked. A managed cluster goes by `replica-priority`.
    cluster_replica_no_failover or "cluster-slave-no-failover": bool = "no", YesNo, Live;
    /// For how many timeouts a replica may have been without its master and still take its place, or 0 for any. Not if managed.
    cluster_replica_validity_factor or "cluster-slave-validity-factor": i64 = "10", Int(0, INT), Live;
    /// Move to a master that has lost its replicas, and follow the shard that takes this one's last slot. Not if managed.
    cluster_allow_replica_migration: bool = "yes", YesNo, Live;
    /// How many working replicas a master keeps when one moves.
    cluster_migration_barrier: usize = "1", Int(0, INT), Live;
    /// The most bytes that may await another node's answer before its link is replaced, or 0 for no limit.
    cluster_link_sendbuf_limit: usize = "0", Bytes(0), Live;

    /// The most clients at once.
    maxclients: usize = "10000", Int(1, u32::MAX.into()), Live;
    /// The seconds after which an idle client is closed, or 0 for never.
    timeout: u32 = "0", Int(0, INT), Live;
    /// The longest argument, and the longest string that a command builds.
    proto_max_bulk_len: usize = "512mb", Bytes(1 << 20), Live;
    /// The most input that one client may have waiting, queued commands included.
    client_query_buffer_limit: usize = "1gb", Bytes(1 << 20), Live;
    /// For each class of client: the unsent bytes that close it at once, and those that do after some seconds.
    client_output_buffer_limit: [OutputLimit; 3] = "normal 0 0 0 replica 256mb 64mb 60 pubsub 32mb 8mb 60", OutputLimits, Live;
    /// The most memory for all clients together, in bytes or as a percentage of `maxmemory`; 0 for [whatever room is left](memory.md#clients).
    maxmemory_clients: Share = "0", BytesOrPercent, Live;

    /// The data above which keys are evicted or writes refused, or 0 for no limit. `auto` [follows the container's limit](memory.md#in-a-container), and is 0 outside one.
    maxmemory: MemoryLimit = "auto", BytesOrAuto(0), Live;
    /// Which keys are evicted: `allkeys-` or `volatile-` with `lru`, `lfu` or `random`; `volatile-ttl`; `noeviction`.
    maxmemory_policy: EvictionPolicy = "noeviction", EvictionPolicies, Live;
    /// How many keys are compared for each eviction. More than 64 count as 64.
    maxmemory_samples: usize = "5", Capped(64), Live;
    /// From 0 to 100: how long eviction may delay a command before it goes on in the background.
    maxmemory_eviction_tenacity: u8 = "10", Int(0, 100), Live;
    /// How slowly a key's counter of use rises.
    lfu_log_factor: u32 = "10", Int(0, INT), Live;
    /// The idle minutes that take one from that counter, or 0 for never.
    lfu_decay_time: u32 = "1", Int(0, INT), Live;
    /// From 1 to 10: the share of time that removing expired keys may take, from a quarter to a half. After a second
    /// of falling behind it takes half in any case.
    active_expire_effort: u8 = "1", Int(1, 10), Live;
    /// Use no transparent huge pages. Redis defaults to `yes` because it forks; here they make lookups faster.
    disable_thp: bool = "no", YesNo, AtStart;
    /// Free large evicted values in the background.
    lazyfree_lazy_eviction: bool = "no", YesNo, Live;
    /// Free large expired values in the background.
    lazyfree_lazy_expire: bool = "no", YesNo, Live;
    /// Free large values in the background when a command replaces them.
    lazyfree_lazy_server_del: bool = "no", YesNo, Live;
    /// Make DEL act as UNLINK.
    lazyfree_lazy_user_del: bool = "no", YesNo, Live;
    /// Make ASYNC the default of FLUSHDB and FLUSHALL.
    lazyfree_lazy_user_flush: bool = "no", YesNo, Live;

    /// The most fields in a packed hash.
    hash_max_listpack_entries or "hash-max-ziplist-entries": usize = "512", Int(0, LONG), Live;
    /// The longest field or value in a packed hash.
    hash_max_listpack_value or "hash-max-ziplist-value": usize = "64", Bytes(0), Live;
    /// The size of a packed list, and of each node of a long one: a count, or -1 to -5 for 4 to 64 KiB.
    list_max_listpack_size or "list-max-ziplist-size": i64 = "-2", Int(-INT - 1, INT), Live;
    /// The most members in a packed set of integers.
    set_max_intset_entries: usize = "512", Int(0, LONG), Live;
    /// The most members in any other packed set.
    set_max_listpack_entries: usize = "128", Int(0, LONG), Live;
    /// The longest member in a packed set.
    set_max_listpack_value: usize = "64", Int(0, LONG), Live;
    /// The most members in a packed sorted set.
    zset_max_listpack_entries or "zset-max-ziplist-entries": usize = "128", Int(0, LONG), Live;
    /// The longest member in a packed sorted set.
    zset_max_listpack_value or "zset-max-ziplist-value": usize = "64", Bytes(0), Live;
    /// The most entries in a node of a stream, or 0 for no limit.
    stream_node_max_entries: usize = "100", Int(0, LONG), Live;
    /// The size at which a node of a stream takes no more entries, or 0 for no limit.
    stream_node_max_bytes: usize = "4096", Bytes(0), Live;
    /// The size past which a HyperLogLog turns from sparse to dense.
    hll_sparse_max_bytes: usize = "3000", Bytes(0), Live;

    /// The milliseconds after which a script can be killed and other clients get BUSY, or 0 for never.
    busy_reply_threshold or "lua-time-limit": u64 = "5000", Int(0, LONG), Live;
    /// The milliseconds after which a script or function is aborted, even if it has written, or 0 for never. Its writes so far stay. Not in Redis.
    script_abort_after: u64 = "0", Int(0, LONG), Live;
    /// The most memory for all scripts, and again for all functions. Over 2 GiB counts as that. `auto` is a quarter of the container's limit, and at most 1 GiB. Not in Redis.
    lua_memory_limit: MemoryLimit = "auto", BytesOrAuto(1 << 20), Live;

    /// Which changes to keys are published, in Redis's letters.
    notify_keyspace_events: Notifications = "", EventClasses, Live;
    /// The most keys remembered for client-side caching, or 0 for no limit.
    tracking_table_max_keys: usize = "1000000", Int(0, LONG), Live;
    /// The microseconds from which a command enters the slow log, or -1 for never.
    slowlog_log_slower_than or "commandlog-execution-slower-than": i64 = "10000", Int(-1, LONG), Live;
    /// How many entries the slow log keeps.
    slowlog_max_len or "commandlog-slow-execution-max-len": usize = "128", Int(0, LONG), Live;
    /// How many arguments of a command it keeps.
    slowlog_entry_max_argc: usize = "32", Int(2, INT), Live;
    /// How many bytes of an argument it keeps.
    slowlog_entry_max_string_len: usize = "128", Int(1, LONG), Live;
    /// The milliseconds from which a delay is kept for LATENCY, or 0 for never.
    latency_monitor_threshold: u64 = "0", Int(0, LONG), Live;
    /// Keep a histogram of each command's duration.
    latency_tracking: bool = "yes", YesNo, Live;
    /// The percentiles of those histograms that INFO shows.
    latency_tracking_info_percentiles: Vec<f64> = "50 99 99.9", Percentiles, Live;
}
