//! What the node knows of each connected client.

mod dialing;
mod gate;
mod holdings;
mod limits;
mod sessions;

use std::ops::Range;

pub use gate::{Clearance, Withholding};
pub use holdings::Holding;
pub use limits::{ClientClass, Limits, OutputLimit};
use redoubt_base::{Millis, NoRoom};
use redoubt_keyspace::KeyHint;
use redoubt_resp::{Inbox, ProtocolError, Reply, Request};
pub use sessions::{Sessions, Traffic};

use crate::{
    acl::SharedUser,
    blocking::Wait,
    replication::Offer,
    subscriptions::Subscriptions,
    table::Command,
    tracking::Tracker,
    transaction::{Transaction, Watched},
};

/// A client's place among the [`Sessions`]. It is reused once the host has been told to close the connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Slot(pub usize);

/// The two ends of a connection.
#[derive(Default)]
pub struct Peer {
    pub address: String,
    pub local_address: String,
    pub descriptor: i32,
    /// It comes over loopback or a Unix socket.
    pub is_local: bool,
    pub is_unix: bool,
}

impl Peer {
    /// The address without its port.
    pub fn ip(&self) -> &str {
        self.address.rsplit_once(':').map_or("", |(ip, _)| ip.trim_matches(['[', ']']))
    }
}

bitflags::bitflags! {
    #[derive(Clone, Copy, Default)]
    pub struct State: u64 {
        const AUTHENTICATED = 1;
        const NO_EVICT = 1 << 1;
        const NO_TOUCH = 1 << 2;
        const MONITOR = 1 << 3;
        const REPLY_OFF = 1 << 4;
        const SKIP_NEXT_REPLY = 1 << 5;
        const SKIP_THIS_REPLY = 1 << 6;
        /// A key that it watches has changed.
        const WATCH_TRIPPED = 1 << 7;
        /// CLIENT CACHING applies to its next command.
        const CACHING = 1 << 8;
        /// It is in a blocking command.
        const WAITING = 1 << 9;
        /// Its next request waits for a pause to end, or for room.
        const POSTPONED = 1 << 10;
        /// It is postponed until there is room, and nothing more is read from it meanwhile.
        const THROTTLED = 1 << 17;
        /// It will send nothing more.
        const INPUT_ENDED = 1 << 11;
        const CLOSE_AFTER_REPLY = 1 << 12;
        /// It is to be closed without another byte.
        const DOOMED = 1 << 13;
        /// One of its commands is executing, and has borrowed its input and output.
        const RUNNING = 1 << 14;
        const QUEUED_TO_RUN = 1 << 15;
        /// It has output that the gate has not seen.
        const AT_GATE = 1 << 16;
        /// The node opened it, and [`crate::links`] has it.
        const LINK = 1 << 18;
        /// What arrives on it is not requests.
        const RAW = 1 << 19;
        /// It is the link with this server's master, or with one of its replicas. Neither is sent replies.
        const MASTER = 1 << 20;
        const REPLICA = 1 << 21;
        /// It has logged in as one of `internal-users`.
        const INTERNAL = 1 << 22;
        /// `rename-command` does not apply to it.
        const ORIGINAL_NAMES = 1 << 23;
        /// It came in beyond `maxclients`, and may only log in as an internal user.
        const SPARE = 1 << 24;
        /// It is a proxy's: one that carries its clients' requests, or the one on which it follows this server.
        const PROXIED = 1 << 25;
        const LOOKOUT = 1 << 26;
        /// With `CLOSE_AFTER_REPLY`: it is closed only once its other end has been.
        const LINGERS = 1 << 30;
        /// ASKING applies to its next command; READONLY applies to all.
        const ASKING = 1 << 27;
        const READS_REPLICA = 1 << 28;
        /// It is another node of the cluster.
        const BUS = 1 << 29;
        /// Its next request, a read, waits until it has taken more of the replies that it has.
        const BACKED_UP = 1 << 31;
        /// Its next request has found no room, first at `room_lacked_since`.
        const LACKS_ROOM = 1 << 32;
        /// It has sent a SCRIPT DEBUG that did not say NO.
        const WANTS_DEBUGGER = 1 << 40;
        /// It is a master, and its next request goes ahead without room, since no more can be had.
        const OVERDRAWS = 1 << 33;
    }
}

impl State {
    /// Any of these keeps the client's next request from running.
    pub const HALTED: Self =
        Self::WAITING.union(Self::POSTPONED).union(Self::CLOSE_AFTER_REPLY).union(Self::DOOMED).union(Self::RAW);
    /// It is part of the service, so the limits that guard against clients do not apply.
    pub const TRUSTED: Self =
        Self::LINK.union(Self::MASTER).union(Self::REPLICA).union(Self::INTERNAL).union(Self::BUS);
    pub const MUTED: Self = Self::REPLY_OFF.union(Self::SKIP_THIS_REPLY).union(Self::SKIP_NEXT_REPLY);
}

/// A request that has been parsed ahead of its turn.
#[derive(Clone, Copy)]
pub struct Parsed {
    pub request: Request,
    pub command: Option<&'static Command>,
    /// For the argument at the command's `likely_key`.
    pub hint: Option<KeyHint>,
}

/// Only clients with pending input have one; the rest are pooled.
#[derive(Default)]
pub struct Input {
    pub inbox: Inbox,
    pub parsed: Vec<Parsed>,
    /// How many of `parsed` have run.
    pub done: usize,
    /// The inbox may hold a request that has not been parsed.
    pub unparsed: bool,
    pub error: Option<ProtocolError>,
    /// Why nothing more could be read, or why the request that is arriving is being skipped.
    pub shortage: Option<NoRoom>,
}

impl Input {
    #[inline]
    pub fn allocated_bytes(&self) -> usize {
        size_of::<Self>() + self.inbox.allocated_bytes() + self.parsed.capacity() * size_of::<Parsed>()
    }
}

pub struct Session {
    pub state: State,
    pub slot: Slot,
    /// What CLIENT ID gives. Never reused.
    pub id: u64,
    pub db: usize,
    pub user: SharedUser,
    pub input: Option<Box<Input>>,
    /// The size of its requests while they run, and so are not in `input`.
    pub lent_input_bytes: usize,
    /// The memory of its input and output meanwhile.
    pub lent_bytes: usize,
    /// While a command of its own runs this holds only pushes, which follow that command's reply.
    pub output: Reply,
    /// How much of the output the host has sent.
    pub sent: usize,
    /// Of all the output that it was ever given: how much has left the buffer, and how much the gate has let through.
    pub discarded: u64,
    pub cleared: u64,
    /// The offsets of the AOF and of the replication stream after its last write.
    pub write_offset: u64,
    pub stream_offset: u64,
    /// The most output held since the last look, which decides how much room to keep.
    pub output_peak: usize,
    pub over_soft_limit_since: Option<Millis>,
    /// What this client adds to the totals.
    pub held: Holding,
    pub last_command: Option<&'static Command>,
    /// Applies with [`State::WANTS_DEBUGGER`].
    pub debugger_guard: crate::scripting::debugger::DebuggerGuard,
    /// On the steady clock.
    pub created: Millis,
    pub last_active: Millis,
    pub last_heard: Millis,
    /// When it last took some output, or sent something or was answered with no output waiting.
    pub last_progress: Millis,
    pub room_lacked_since: Millis,
    pub offer: Option<Box<Offer>>,
    /// Why a connection that the node opened has ended.
    pub failure: Option<String>,
    pub transaction: Option<Transaction>,
    pub watched: Vec<Watched>,
    pub watched_bytes: usize,
    pub subscriptions: Subscriptions,
    pub tracker: Option<Box<Tracker>>,
    pub wait: Option<Box<Wait>>,
    pub peer: Peer,
    pub name: String,
    pub library_name: String,
    pub library_version: String,
}

impl Session {
    #[inline]
    pub fn is(&self, any: State) -> bool {
        self.state.intersects(any)
    }

    /// Whether it is to be closed as soon as its output has gone.
    #[inline]
    fn is_finished(&self) -> bool {
        self.is(State::CLOSE_AFTER_REPLY) && (!self.is(State::LINGERS) || self.is(State::INPUT_ENDED))
    }

    pub fn class(&self) -> ClientClass {
        match self.subscriptions.is_empty() {
            _ if self.is(State::MASTER) => ClientClass::Master,
            _ if self.is(State::REPLICA) => ClientClass::Replica,
            true => ClientClass::Normal,
            false => ClientClass::PubSub,
        }
    }

    /// Appends to the lent-out output whatever has been pushed meanwhile.
    #[inline]
    pub fn move_pushes(&mut self, reply: &mut Reply) {
        if !self.output.is_empty() {
            reply.append(&self.output, 0);
            self.output.truncate(0);
        }
    }

    #[inline]
    pub fn takes_pushes(&self) -> bool {
        !self.is(State::DOOMED | State::CLOSE_AFTER_REPLY)
    }

    pub fn unsent_bytes(&self) -> usize {
        let sent = if self.is(State::RUNNING) { 0 } else { self.sent };
        self.output.len() - sent
    }

    /// The span of its output that may go now.
    #[inline]
    fn sendable(&self) -> Range<usize> {
        if self.is(State::RUNNING | State::DOOMED) { 0..0 } else { self.sent..(self.cleared - self.discarded) as usize }
    }

    pub fn input_bytes(&self) -> usize {
        self.input.as_ref().map_or(self.lent_input_bytes, |input| input.inbox.pending_bytes())
    }

    pub fn transaction_bytes(&self) -> usize {
        self.transaction.as_ref().map_or(0, |transaction| transaction.bytes)
    }

    /// All the memory that the client holds on to.
    pub fn memory_bytes(&self) -> usize {
        self.own_bytes() + self.output.borrowed_bytes()
    }

    /// The same, without the strings that it shares with the keyspace.
    #[inline]
    fn own_bytes(&self) -> usize {
        let input = self.input.as_ref().map_or(0, |input| input.allocated_bytes());
        let prefixes = self.tracker.as_ref().map_or(0, |tracker| tracker.prefix_bytes);
        let waiting = self.wait.as_ref().map_or(0, |wait| wait.bytes());
        let held = self.transaction_bytes() + self.subscriptions.bytes() + self.watched_bytes + prefixes + waiting;
        let names = self.name.len() + self.library_name.len() + self.library_version.len();
        size_of::<Self>() + input + self.output.capacity() + self.lent_bytes + held + names
    }
}
