//! The owner of the parts: making them, configuring them, and letting clients in and out.

use redoubt_base::Millis;
use redoubt_commands::{Log, Settings};
use redoubt_keyspace::Keyspace;

use crate::{
    Peer, Signal,
    acl::Acl,
    admin::Stopping,
    blocking::Waiters,
    bootstrap::Bootstrap,
    clock::Clock,
    cluster::Clustering,
    config::{Config, Startup},
    cron::Cron,
    journal::Journal,
    links::Links,
    member::Member,
    memory::Memory,
    migrate::Migrator,
    pause::Pause,
    persistence::Persistence,
    prelude::*,
    proxied::Proxies,
    pubsub::PubSub,
    replication::Replication,
    report::{Latency, Monitors, Slowlog, Stats},
    scripting::Scripting,
    sentinel::Watcher,
    table::Names,
    tracking::Tracking,
    transaction::Watches,
    views::Clients,
};

pub const PROTECTED_MODE: &str = "-DENIED Redis is running in protected mode because protected mode is enabled and no \
    password is set for the default user. Only connections from the loopback interface are accepted. Set a password \
    with 'requirepass' or, if nobody untrusted can reach this server, set 'protected-mode no'.\r\n";

/// How many connections beyond `maxclients` may try to log in as internal users.
const SPARE_CONNECTIONS: usize = 32;
/// How many connections there may be however little memory is left, so that someone can come and free some.
pub const CONNECTIONS_WITHOUT_ROOM: usize = 256;
pub const NO_ROOM_FOR_CLIENT: &str = "-OOM there is no memory left for another client\r\n";

pub struct Node {
    pub sessions: Sessions,
    /// The node has finished, and its host should exit.
    pub stopped: bool,
    /// A signal that has not been acted on yet.
    pub(crate) signal: Option<Signal>,
    pub(crate) stopping: Option<Stopping>,
    pub(crate) config: Config,
    pub(crate) settings: Settings,
    /// For commands from a master or a log.
    pub(crate) replay_settings: Settings,
    pub(crate) names: Names,
    /// Before `rename-command`.
    pub(crate) original_names: Names,
    pub(crate) clock: Clock,
    pub(crate) keyspace: Keyspace,
    pub(crate) log: Log,
    pub(crate) journal: Journal,
    pub(crate) acl: Acl,
    pub(crate) waiters: Waiters,
    pub(crate) watches: Watches,
    pub(crate) pubsub: PubSub,
    pub(crate) tracking: Tracking,
    pub(crate) scripting: Scripting,
    pub(crate) persistence: Persistence,
    pub(crate) links: Links,
    pub(crate) replication: Replication,
    pub(crate) member: Member,
    pub(crate) sentinel: Option<Box<Watcher>>,
    pub(crate) cluster: Clustering,
    pub(crate) migrator: Migrator,
    pub(crate) bootstrap: Bootstrap,
    pub(crate) proxies: Proxies,
    pub(crate) pause: Pause,
    pub(crate) memory: Memory,
    pub(crate) cron: Cron,
    pub(crate) stats: Stats,
    pub(crate) slowlog: Slowlog,
    pub(crate) latency: Latency,
    pub(crate) monitors: Monitors,
    /// What the config file and the flags said when they were last read.
    pub(crate) startup: Box<Startup>,
    pub(crate) overrides: crate::config::Overrides,
    pub(crate) run_id: String,
    pub(crate) started: Millis,
}

impl Node {
    /// Fails with the cause if the users or the renamed commands are wrong.
    pub fn new(startup: Startup, host: &mut dyn Host) -> std::result::Result<Self, String> {
        let (mut hash_key, mut seed, mut clock) = ([0; 16], [0; 8], Clock::default());
        host.random(&mut hash_key);
        host.random(&mut seed);
        clock.sync(host);
        startup.config.check_agreement().map_err(|(name, cause)| format!("{name}: {cause}"))?;
        let mut node = Self {
            sessions: Sessions::default(),
            stopped: false,
            signal: None,
            stopping: None,
            settings: Settings::default(),
            replay_settings: Settings::default(),
            names: Names::new(&startup.renames, startup.config.is_sentinel)?,
            original_names: Names::new(&[], startup.config.is_sentinel)?,
            keyspace: match startup.config.cluster_enabled {
                true => Keyspace::with_slots(hash_key, u64::from_le_bytes(seed)),
                false => Keyspace::new(startup.config.databases, hash_key, u64::from_le_bytes(seed)),
            },
            log: Log::default(),
            journal: Journal::default(),
            acl: Acl::at_startup(&startup, host)?,
            waiters: Waiters::default(),
            watches: Watches::default(),
            pubsub: PubSub::default(),
            tracking: Tracking::default(),
            scripting: Scripting::default(),
            persistence: Persistence::default(),
            links: Links::default(),
            replication: Replication::default(),
            member: Member::default(),
            sentinel: Watcher::at_startup(&startup, host, clock.steady_millis())?,
            cluster: Clustering::new(&startup.config, host, clock.steady_millis()),
            migrator: Migrator::default(),
            bootstrap: Bootstrap::default(),
            proxies: Proxies::default(),
            pause: Pause::default(),
            memory: Memory::default(),
            cron: Cron::default(),
            stats: Stats::default(),
            slowlog: Slowlog::default(),
            latency: Latency::default(),
            monitors: Monitors::default(),
            run_id: crate::acl::random_hex(host, 40),
            started: clock.steady_millis(),
            config: startup.config.clone(),
            startup: startup.into(),
            overrides: Default::default(),
            clock,
        };
        node.config.maxclients = node.startup.room_for_clients.unwrap_or(node.config.maxclients);
        node.memory.room = host.room();
        node.sessions.room = host.room();
        node.scripting.room = host.room();
        node.memory.container_bytes = host.container_bytes();
        node.apply_config();
        node.log_memory_limits();
        node.memory.startup_bytes = host.allocated_bytes();
        Ok(node)
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    pub fn is_replica(&self) -> bool {
        !self.replication.is_master()
    }

    /// Lets a new connection in, or gives the error to send before closing it.
    pub fn connect(&mut self, peer: Peer) -> std::result::Result<Slot, &'static str> {
        let spares = if self.config.internal_users.is_empty() { 0 } else { SPARE_CONNECTIONS };
        let lacks_room = self.sessions.len() >= CONNECTIONS_WITHOUT_ROOM
            && !self.sessions.has_room(1)
            && !self.take_room_from_others(None, 1, crate::memory::STALLED_MILLIS);
        let is_spare = self.sessions.len() >= self.config.maxclients || lacks_room;
        if self.sessions.len() >= self.config.maxclients + spares {
            self.stats.rejected_connections += 1;
            return Err("-ERR max number of clients reached\r\n");
        }
        if lacks_room && self.sessions.iter().filter(|session| session.is(State::SPARE)).count() >= spares {
            self.stats.rejected_connections += 1;
            return Err(NO_ROOM_FOR_CLIENT);
        }
        let user = self.acl.default_user();
        if self.config.protected_mode && user.borrow().no_password && !peer.is_local {
            self.stats.rejected_connections += 1;
            return Err(PROTECTED_MODE);
        }
        self.stats.connections += 1;
        let slot = self.sessions.open(peer, user, self.acl.is_open(), self.clock.steady_millis());
        self.sessions[slot].state.set(State::SPARE, is_spare);
        Ok(slot)
    }

    /// Passes the settings on to the parts that keep their own copy.
    pub(crate) fn apply_config(&mut self) {
        self.config.follow_container(self.memory.container_bytes);
        (self.settings, self.replay_settings) = (self.config.command_settings(), self.config.replay_settings());
        self.keyspace.options = self.config.keyspace_options();
        self.sessions.limits = self.config.session_limits();
        self.scripting.set_memory_limit(self.config.lua_memory_limit.bytes);
        self.apply_maxmemory();
        self.member.name = format!("{}:{}", self.config.replica_announce_ip, self.config.announced_port());
        self.persistence.refresh_refusal(&self.config);
        self.roles().refresh_role();
    }

    /// Releases the doomed clients, and hands them to the host to close.
    pub(crate) fn reap(&mut self) {
        while let Some(slot) = self.sessions.next_doomed() {
            self.clients().release(slot);
            self.proxies.forget(self.sessions[slot].id);
            if self.sessions[slot].is(State::LINK | State::MASTER | State::REPLICA) {
                self.roles().release_link(slot);
            }
        }
    }
}

impl Clients<'_> {
    /// Undoes everything that a client has set up in the other parts.
    pub(crate) fn release(&mut self, slot: Slot) {
        self.waiters.remove(&mut self.sessions[slot]);
        self.watches.forget(&mut self.sessions[slot]);
        self.pubsub.forget(&mut self.sessions[slot]);
        self.tracking.disable(&mut self.sessions[slot]);
        self.monitors.remove(&mut self.sessions[slot]);
        self.sessions[slot].transaction = None;
        self.sessions.recount(slot);
    }
}
