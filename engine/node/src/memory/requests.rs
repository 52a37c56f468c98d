//! What running a large request will allocate, which is asked for before it runs.

use redoubt_base::Room;
use redoubt_commands::table::Flags;
use redoubt_resp::{MIN_LONG_BYTES, SharedBytes};

use crate::{prelude::*, table::Handler, transaction::Transaction};

/// A smaller request fits in the margin that the room keeps.
pub const LARGE_REQUEST_BYTES: usize = 64 * 1024;

/// About the most that each argument takes beside its own bytes: as an element or key that is stored, as news of a
/// change, as a name that a client subscribes to, watches or tracks, and in a handler's lists.
const STORED_ARG_BYTES: usize = 64;
const EFFECT_BYTES: usize = 96;
const NAME_BYTES: usize = 256;
const READ_ARG_BYTES: usize = 32;
/// The protocol's bytes around each.
const FRAME_BYTES: usize = 8;

#[derive(Clone, Copy, Default)]
pub struct RequestSize {
    pub args: usize,
    /// Of the arguments that the logs copy, and of those that they share.
    pub short_bytes: usize,
    pub long_bytes: usize,
    /// The most that it stores as one element of a collection.
    pub element_bytes: usize,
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
        Self { args: args.len(), short_bytes: bytes - long_bytes, long_bytes, element_bytes }
    }

    pub fn add(&mut self, other: Self) {
        self.args += other.args;
        self.short_bytes += other.short_bytes;
        self.long_bytes += other.long_bytes;
    }

    pub fn bytes(self) -> usize {
        self.short_bytes + self.long_bytes
    }
}

impl Node {
    pub(super) fn ask_for_request(&mut self, slot: Slot, command: &Command, flags: Flags) -> Result {
        let Some(size) = self.memory.large_request else { return Ok(()) };
        self.check_element(size)?;
        let session = &self.sessions[slot];
        let bytes = match &session.transaction {
            Some(_) if Transaction::queues(command) => size.short_bytes + (size.args + 1) * STORED_ARG_BYTES,
            Some(transaction) if flags.intersects(WRITE | MAY_REPLICATE) => {
                self.bytes_to_write(size, flags, !transaction.copies_long_args)
            }
            Some(_) => size.args * READ_ARG_BYTES,
            None if flags.intersects(WRITE | MAY_REPLICATE) => {
                self.bytes_to_write(size, flags, keeps_long_args(command))
            }
            None if matches!(command.handler, Handler::Data(_)) && session.tracker.is_none() => {
                size.args * READ_ARG_BYTES
            }
            None => 2 * size.bytes() + size.args * NAME_BYTES,
        };
        Ok(self.memory.room.check(bytes)?)
    }

    /// For a command of a transaction or a script, which cannot wait for room. `maxmemory` never stops one halfway, but
    /// the end of the container's memory does.
    #[inline]
    pub(crate) fn check_room_in_unit(&self, slot: Slot, command: &Command, args: &[&[u8]]) -> Result {
        let is_logged = command.has(WRITE | MAY_REPLICATE) && self.journal.is_enabled();
        let is_tracked = command.has(READONLY) && self.sessions[slot].tracker.is_some();
        if !(command.has(DENYOOM) || is_logged || is_tracked) || self.sessions[slot].is(State::MASTER) {
            return Ok(());
        }
        let size = RequestSize::of(Some(command), args, &self.keyspace.offered);
        self.check_element(size)?;
        // A replica or a replay of the AOF holds all of a unit before it runs any.
        let bytes =
            self.bytes_to_write(size, command.spec.flags, keeps_long_args(command)) + 2 * self.journal.open_bytes();
        // Admission lets small writes use the margin, and some way beyond it, so a short unit that it let in can finish.
        if bytes < LARGE_REQUEST_BYTES && self.memory.room.deficit() <= 2 * Room::MARGIN_BYTES {
            return Ok(());
        }
        Ok(self.memory.room.check(bytes)?)
    }

    /// A load has each element twice for a moment, and must fit the container even when the data is at `maxmemory`.
    fn check_element(&self, size: RequestSize) -> Result {
        let Some(limit) = self.memory.container_bytes else { return Ok(()) };
        let maxmemory = self.config.maxmemory.bytes;
        let most = (limit.saturating_sub(maxmemory) / 2).max(limit / 8).min(limit / 4);
        if size.element_bytes <= most {
            return Ok(());
        }
        let bytes = size.element_bytes;
        Err(Error::new(format!("OOM an element of {bytes} bytes is too long: this container has room to load {most}")))
    }

    /// It counts what a replica or a replay of the AOF will need too, since neither can refuse.
    fn bytes_to_write(&self, size: RequestSize, flags: Flags, keeps_long_args: bool) -> usize {
        let stored = match flags.intersects(DENYOOM | BLOCKING) {
            true if keeps_long_args => size.short_bytes + size.args * STORED_ARG_BYTES,
            true => size.bytes() + size.args * STORED_ARG_BYTES,
            false => size.args * READ_ARG_BYTES,
        };
        // A replica copies a request for its own replicas and for its AOF, and a handler may have rewritten it first.
        let copies = if self.replication.backlog.is_some() { 3 } else { 2 * usize::from(self.journal.is_enabled()) };
        let effects = if self.keyspace.listening { size.args * EFFECT_BYTES / 2 } else { 0 };
        stored + copies * (size.short_bytes + size.args * FRAME_BYTES) + effects
    }
}

/// Whether what a command stores of its long arguments is those very allocations. `APPEND` and `SETRANGE` ask for
/// themselves.
pub fn keeps_long_args(command: &Command) -> bool {
    command.spec.group == Group::String || !command.has(DENYOOM)
}
