//! What running a large request will allocate, which is asked for before it runs.

use std::collections::BTreeMap;

use redoubt_base::Room;
use redoubt_commands::{room, table::Flags};
use redoubt_resp::{MIN_LONG_BYTES, SharedBytes};
use redoubt_values::Kind;

use super::WORKING_BYTES;
use crate::{
    prelude::*,
    table::Handler,
    transaction::{QueuedArg, Transaction},
};

/// A smaller request fits in the margin that the room keeps.
pub const LARGE_REQUEST_BYTES: usize = room::SMALL_BYTES;

/// About the most that each argument takes beside its own bytes: as an element that is stored, as a string or its
/// key, as news of a change, as a name that a client subscribes to, watches or tracks, and in a handler's lists.
const STORED_ARG_BYTES: usize = room::ELEMENT_BYTES;
const STORED_STRING_ARG_BYTES: usize = 24;
const EFFECT_BYTES: usize = 96;
const NAME_BYTES: usize = 256;
const READ_ARG_BYTES: usize = 32;
/// The protocol's bytes around each.
const FRAME_BYTES: usize = 8;
/// What a queued command of a few arguments takes beside its bytes.
const QUEUED_COMMAND_BYTES: usize = 160;
/// With less room than this, a transaction or script waits for the snapshots before each write.
const SNAPSHOT_WAIT_BYTES: usize = 4 * WORKING_BYTES;
/// How many copies of a key's name there can be at once: as an effect, in a channel's name, and for a waiter.
const KEY_COPIES: usize = 3;
/// A key is also copied when it expires or is evicted, which cannot ask for room. So a new one may take only this
/// fraction of a container.
const KEY_DIVISOR: usize = 128;

#[derive(Clone, Copy, Default)]
pub struct RequestSize {
    pub args: usize,
    /// Of the arguments that the logs copy, and of those that they share.
    pub short_bytes: usize,
    pub long_bytes: usize,
    /// The most that it stores as one element of a collection.
    pub element_bytes: usize,
    /// The length of its longest key, and of all its keys. They are left at zero if the request is not large.
    pub key_bytes: usize,
    pub all_key_bytes: usize,
    /// The memory of the value that it overwrites.
    pub replaced_bytes: usize,
}

impl RequestSize {
    pub fn of(command: Option<&Command>, args: &[&[u8]], long_args: &[SharedBytes]) -> Self {
        let lens = || args.iter().map(|arg| arg.len());
        let is_long =
            |arg: &&&[u8]| arg.len() >= MIN_LONG_BYTES && long_args.iter().any(|it| std::ptr::eq(&it[..], **arg));
        let (bytes, long_bytes): (usize, usize) =
            (lens().sum(), args.iter().filter(is_long).map(|arg| arg.len()).sum());
        let element_bytes = match command.filter(|command| command.has(DENYOOM)).map(|command| command.spec.group) {
            Some(Group::Stream) => bytes,
            Some(Group::List | Group::Set | Group::SortedSet | Group::Hash) => lens().max().unwrap_or(0),
            _ => 0,
        };
        let mut size =
            Self { args: args.len(), short_bytes: bytes - long_bytes, long_bytes, element_bytes, ..Self::default() };
        if let Some(command) = command.filter(|it| bytes >= LARGE_REQUEST_BYTES && it.spec.accepts(args.len())) {
            command.spec.for_each_key(args, |at, _| {
                size.key_bytes = size.key_bytes.max(args[at].len());
                size.all_key_bytes += args[at].len();
            });
        }
        size
    }

    pub fn add(&mut self, other: Self) {
        self.args += other.args;
        self.short_bytes += other.short_bytes;
        self.long_bytes += other.long_bytes;
    }

    pub fn bytes(self) -> usize {
        self.short_bytes + self.long_bytes
    }

    /// About what it adds to the data.
    pub fn growth(self) -> usize {
        self.bytes().saturating_sub(self.replaced_bytes)
    }
}

impl Node {
    /// `evictable` is what the eviction that is still to come may give it.
    pub(super) fn ask_for_request(&mut self, slot: Slot, command: &Command, flags: Flags, evictable: usize) -> Result {
        let Some(size) = self.memory.large_request else { return Ok(()) };
        self.check_lengths(command, size)?;
        Ok(self.memory.room.check(self.bytes_to_run(slot, command, flags, size).saturating_sub(evictable))?)
    }

    pub(crate) fn replaced_bytes(&mut self, slot: Slot, command: &Command, args: &[&[u8]]) -> usize {
        let session = &self.sessions[slot];
        let overwrites =
            matches!(command.spec.name, "set" | "setex" | "psetex" | "getset") && session.transaction.is_none();
        let view = self.keyspace.view(session.db, self.clock.now);
        let entry = args.get(1).filter(|_| overwrites).and_then(|key| view.glance(key));
        entry.filter(|entry| entry.kind() == Kind::String).map_or(0, |entry| entry.memory_bytes())
    }

    /// A master's write is never refused, but it waits for whatever room can be had.
    #[cold]
    pub(crate) fn ask_for_master(&mut self, slot: Slot, command: &Command, args: &[&[u8]]) -> Result {
        if self.sessions[slot].is(State::OVERDRAWS) {
            return Ok(());
        }
        if command.spec.name == "exec" {
            self.ask_for_copies(slot, command, args)?;
        }
        let Some(size) = self.memory.large_request else { return Ok(()) };
        Ok(self.memory.room.check(self.bytes_to_run(slot, command, command.spec.flags, size))?)
    }

    fn bytes_to_run(&self, slot: Slot, command: &Command, flags: Flags, size: RequestSize) -> usize {
        let session = &self.sessions[slot];
        let is_write = flags.intersects(WRITE | MAY_REPLICATE);
        let bytes = match &session.transaction {
            Some(_) if Transaction::queues(command) => size.short_bytes + (size.args + 1) * STORED_ARG_BYTES,
            Some(transaction) if is_write => {
                // The queue is freed as it runs. Half of it counts, since not every hole can be used at once.
                let bytes = self.bytes_to_write(command, size, flags, !transaction.copies_long_args);
                bytes.saturating_sub(size.short_bytes / 2) + WORKING_BYTES.min(size.short_bytes)
            }
            Some(_) => size.args * READ_ARG_BYTES,
            None if is_write => self.bytes_to_write(command, size, flags, keeps_long_args(command)),
            None if matches!(command.handler, Handler::Data(_)) && session.tracker.is_none() => {
                size.args * READ_ARG_BYTES
            }
            None if matches!(command.spec.name, "echo" | "ping") => size.bytes(),
            None => 2 * size.bytes() + size.args * NAME_BYTES,
        };
        bytes + KEY_COPIES * size.key_bytes
    }

    /// A write inside a long string copies it if a snapshot has it too. A transaction or script cannot wait for that
    /// room halfway, so it asks before it starts, for all the keys that it names.
    #[inline]
    pub(crate) fn ask_for_copies(&mut self, slot: Slot, command: &Command, args: &[&[u8]]) -> Result {
        let data_bytes = self.memory.peak_bytes;
        if !self.keyspace.has_readers() || self.memory.room.left(data_bytes) >= data_bytes {
            return Ok(());
        }
        let session = &self.sessions[slot];
        let mut db = session.db;
        let mut strings = BTreeMap::new();
        let mut note = |command: &Command, args: &[&[u8]]| {
            if command.spec.name == "select" {
                db = args[1].int_in(0..=self.keyspace.databases() as i64 - 1).map_or(db, |number| number as usize);
            }
            if !command.has(DENYOOM | NO_MANDATORY_KEYS) {
                return;
            }
            let view = self.keyspace.view(db, self.clock.now);
            command.spec.for_each_key(args, |at, flags| {
                let entry = view.glance(args[at]).filter(|entry| entry.kind() == Kind::String && !flags.contains(OW));
                if let Some(bytes) = entry.map(|entry| entry.memory_bytes()).filter(|it| *it >= MIN_LONG_BYTES) {
                    strings.insert((db, args[at].to_vec()), bytes);
                }
            });
        };
        match &session.transaction {
            Some(transaction) if command.spec.name == "exec" => {
                for (command, args) in transaction.queued.iter().filter(|_| !transaction.spoiled) {
                    note(command, &args.iter().map(QueuedArg::as_slice).collect::<Vec<_>>());
                }
            }
            Some(_) => {}
            None => note(command, args),
        }
        room::ask(self.memory.room, strings.values().sum())
    }

    /// For a command of a transaction or a script, which cannot wait for room. `maxmemory` never stops one halfway, but
    /// the end of the container's memory does.
    #[inline]
    pub(crate) fn check_room_in_unit(&mut self, call: &mut Call) -> Result {
        let Call { command, args, .. } = *call;
        if command.has(WRITE) && self.keyspace.has_readers() && self.memory.room.check(SNAPSHOT_WAIT_BYTES).is_err() {
            self.wait_for_snapshots(call.host);
        }
        if !(command.has(DENYOOM) || self.keyspace.listening) || self.sessions[call.client].is(State::MASTER) {
            return Ok(());
        }
        let is_small = args.iter().map(|arg| arg.len() + NAME_BYTES).sum::<usize>() < LARGE_REQUEST_BYTES;
        let ample = 2 * WORKING_BYTES + self.bytes_to_follow_unit();
        if is_small && self.memory.room.left(ample) >= ample {
            return Ok(());
        }
        self.check_scarce_room_in_unit(call)
    }

    /// A replica, or a replay of the AOF, queues all of a unit before it runs any. This is what that takes beyond what
    /// the unit's log takes here.
    #[inline]
    fn bytes_to_follow_unit(&self) -> usize {
        let relayed = if self.replication.backlog.is_some() { self.journal.open_bytes() } else { 0 };
        relayed + self.journal.unit_commands() * QUEUED_COMMAND_BYTES
    }

    #[cold]
    fn check_scarce_room_in_unit(&self, call: &Call) -> Result {
        let Call { command, args, ref host, .. } = *call;
        let size = RequestSize::of(Some(command), args, &self.keyspace.offered);
        self.check_lengths(command, size)?;
        let mut bytes = KEY_COPIES * size.key_bytes;
        if command.has(WRITE | MAY_REPLICATE) {
            bytes += self.bytes_to_write(command, size, command.spec.flags, keeps_long_args(command));
            // A transaction was queued here too.
            if call.origin == Origin::Script {
                bytes += self.bytes_to_follow_unit();
            }
        }
        // One that has taken much itself is stopped while there is still room for its reply.
        if command.has(DENYOOM) && host.allocated_bytes() > self.memory.heap_before_unit + WORKING_BYTES {
            return Ok(self.memory.room.check(bytes + WORKING_BYTES)?);
        }
        // Admission lets small writes use the margin, and some way beyond it, so a short unit that it let in can finish.
        if bytes < LARGE_REQUEST_BYTES && self.memory.room.deficit() <= 2 * Room::MARGIN_BYTES {
            return Ok(());
        }
        Ok(self.memory.room.check(bytes)?)
    }

    fn check_lengths(&self, command: &Command, size: RequestSize) -> Result {
        let Some(limit) = self.memory.container_bytes else { return Ok(()) };
        let (bytes, most) = (size.key_bytes, limit / KEY_DIVISOR);
        if bytes > most && command.has(WRITE) && !matches!(command.spec.name, "del" | "unlink") {
            return Err(Error::new(format!("OOM a key of {bytes} bytes is too long: this container allows {most}")));
        }
        // A load has each element twice for a moment, and must fit the container even when the data is at `maxmemory`.
        let maxmemory = self.config.maxmemory.bytes;
        let most = (limit.saturating_sub(maxmemory) / 2).max(limit / 8).min(limit / 4);
        if size.element_bytes <= most {
            return Ok(());
        }
        let bytes = size.element_bytes;
        Err(Error::new(format!("OOM an element of {bytes} bytes is too long: this container has room to load {most}")))
    }

    /// A replica needs no more, if its AOF is on only where its master's is.
    fn bytes_to_write(&self, command: &Command, size: RequestSize, flags: Flags, keeps_long_args: bool) -> usize {
        let arg_bytes = if command.spec.group == Group::String { STORED_STRING_ARG_BYTES } else { STORED_ARG_BYTES };
        let stored = match flags.intersects(DENYOOM | BLOCKING) {
            true if keeps_long_args => size.short_bytes + size.args * arg_bytes,
            true => size.bytes() + size.args * arg_bytes,
            false => size.args * READ_ARG_BYTES,
        };
        let copies = self.journal.stream_count() + usize::from(self.journal.is_enabled() && may_be_reworded(command));
        let effects = if self.keyspace.listening { size.all_key_bytes + size.args * EFFECT_BYTES / 2 } else { 0 };
        stored + copies * (size.short_bytes + size.args * FRAME_BYTES) + effects
    }
}

/// Whether what a command stores of its long arguments is those very allocations. `APPEND` and `SETRANGE` ask for
/// themselves.
pub fn keeps_long_args(command: &Command) -> bool {
    command.spec.group == Group::String || !command.has(DENYOOM)
}

/// Whether its handler may log it in other words, which makes one more copy.
fn may_be_reworded(command: &Command) -> bool {
    let is_plain = matches!(command.spec.group, Group::List | Group::Set | Group::SortedSet | Group::Hash);
    !is_plain && !matches!(command.spec.name, "exec" | "mset" | "msetnx" | "del" | "unlink")
}
