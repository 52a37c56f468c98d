//! The stream of writes that replays to the same data: what the AOF is given.

use redoubt_base::number::format_int;
use redoubt_commands::Log;
use redoubt_resp::Reply;

use crate::call::Call;

/// The most room that stays allocated once the stream is drained, in bytes.
const KEPT_BYTES: usize = 1 << 20;

/// A *unit* is the commands of one request, which replay all or not at all.
#[derive(Default)]
pub struct Journal {
    has_consumer: bool,
    /// The data is being loaded, which is no news.
    pub is_suspended: bool,
    /// A script has asked for its writes to be left out.
    pub is_muted: bool,
    stream: Reply,
    /// How many bytes came before `stream`.
    drained: u64,
    /// The database that the stream has selected.
    db: Option<usize>,
    /// Where the whole units end, and how many commands the one after them has so far.
    whole_bytes: usize,
    unit_commands: usize,
}

impl Journal {
    #[inline]
    pub fn is_enabled(&self) -> bool {
        self.has_consumer && !self.is_suspended
    }

    /// Makes what follows readable without what came before. Call it with the stream drained.
    pub fn restart(&mut self, has_consumer: bool) {
        (self.has_consumer, self.db) = (has_consumer, None);
    }

    /// How many bytes of whole units there have ever been.
    #[inline]
    pub fn offset(&self) -> u64 {
        self.drained + self.whole_bytes as u64
    }

    pub fn allocated_bytes(&self) -> usize {
        self.stream.capacity()
    }

    /// Gives `consume` the whole units that it has not had, if there are any, and the offset of their end.
    #[inline]
    pub fn drain_units(&mut self, consume: impl FnOnce(&[u8], u64)) {
        if self.whole_bytes > 0 {
            consume(&self.stream.bytes()[..self.whole_bytes], self.offset());
            self.drained = self.offset();
            self.stream.buffer().drain(..std::mem::take(&mut self.whole_bytes));
            self.stream.buffer().shrink_to(KEPT_BYTES);
        }
    }

    #[inline]
    pub fn record(&mut self, db: usize, verb: &str, args: &[&[u8]]) {
        if self.is_enabled() {
            self.begin(db, 1);
            self.stream.array(1 + args.len());
            self.stream.bulk(verb);
            args.iter().for_each(|arg| self.stream.bulk(arg));
        }
    }

    /// Records what a handler wrote to `log`, or failing that the call as it came if it `changed` something.
    #[inline]
    pub fn record_command(&mut self, db: usize, log: &mut Log, changed: Option<&Call>) {
        if self.is_muted {
            log.clear();
        } else if log.count() > 0 {
            self.begin(db, log.count());
            self.stream.raw(log.bytes());
            log.clear();
        } else if let Some(call) = changed {
            self.record(db, &call.command.verb, &call.args[1..]);
        }
    }

    /// Ends the unit, and says whether it has any command.
    #[inline]
    pub fn end_unit(&mut self) -> bool {
        let commands = self.unit_commands;
        if commands > 1 {
            self.stream.buffer().splice(self.whole_bytes..self.whole_bytes, *b"*1\r\n$5\r\nMULTI\r\n");
            self.stream.bulks(["EXEC"]);
        }
        self.end_loose_unit();
        commands > 0
    }

    /// Ends the unit, leaving its commands to replay one by one.
    #[inline]
    pub fn end_loose_unit(&mut self) {
        (self.unit_commands, self.whole_bytes) = (0, self.stream.len());
    }

    #[inline]
    fn begin(&mut self, db: usize, commands: usize) {
        self.unit_commands += commands;
        if self.db.replace(db) != Some(db) {
            self.stream.bulks([&b"SELECT"[..], &format_int(db)]);
        }
    }
}
