//! The streams of writes that replay to the same data: one for the AOF, and one for replicas.
//!
//! They differ where a script asks for that, and in what only replicas need, such as PUBLISH. A replica records nothing
//! for its own replicas: it relays its master's bytes, so that offsets mean the same all along a chain.

use redoubt_base::number::format_int;
use redoubt_commands::Log;
use redoubt_resp::{Reply, Segment, SharedBytes};
use redoubt_script::Propagation;

use crate::call::Call;

/// A *unit* is the commands of one request, which replay all or not at all.
pub struct Track {
    has_consumer: bool,
    stream: Reply,
    /// How many bytes came before `stream`.
    drained: u64,
    /// The database that the stream has selected, and whether every consumer knows that.
    pub db: usize,
    is_db_known: bool,
    /// At least one more than the highest database that the stream has used. An AOF's rewrite counts afresh.
    pub databases_used: usize,
    /// Where the whole units end, and how many commands the one after them has so far.
    whole_bytes: usize,
    unit_commands: usize,
}

/// A part of a stream.
pub enum Piece<'a> {
    Bytes(&'a [u8]),
    Shared(SharedBytes),
}

impl Default for Track {
    fn default() -> Self {
        let stream = Reply::segmented();
        Self {
            has_consumer: false,
            stream,
            drained: 0,
            db: 0,
            is_db_known: false,
            databases_used: 0,
            whole_bytes: 0,
            unit_commands: 0,
        }
    }
}

impl Track {
    /// Makes what follows readable without what came before. Call it with the stream drained.
    pub fn restart(&mut self, has_consumer: bool) {
        (self.has_consumer, self.is_db_known) = (has_consumer, false);
    }

    /// Drops what has not been drained, and counts on from `offset`.
    pub fn rewind(&mut self, offset: u64) {
        self.stream.truncate(0);
        (self.drained, self.whole_bytes, self.unit_commands) = (offset, 0, 0);
    }

    /// How many bytes of whole units there have ever been.
    #[inline]
    pub fn offset(&self) -> u64 {
        self.drained + self.whole_bytes as u64
    }

    #[inline]
    pub fn has_units(&self) -> bool {
        self.whole_bytes > 0
    }

    /// The whole units that have not been drained, in parts that may end anywhere.
    pub fn units(&self) -> impl Iterator<Item = &[u8]> {
        self.stream.parts(0..self.whole_bytes)
    }

    /// Gives `consume` those, and lets go of each part in turn.
    #[inline]
    pub fn drain_units(&mut self, mut consume: impl FnMut(Piece)) {
        self.drained = self.offset();
        while let Some(segment) = self.stream.take_segment(self.whole_bytes) {
            self.whole_bytes -= segment.bytes().len();
            match segment {
                Segment::Own(bytes) => consume(Piece::Bytes(&bytes)),
                Segment::Shared(bytes) => consume(Piece::Shared(bytes)),
            }
        }
        if self.has_units() {
            consume(Piece::Bytes(&self.stream.since(0)[..self.whole_bytes]));
            self.stream.drop_front(std::mem::take(&mut self.whole_bytes));
        }
    }

    /// Adds bytes as a unit of their own, ahead of any that is open.
    pub fn insert_unit(&mut self, bytes: &[u8]) {
        self.stream.insert(self.whole_bytes, bytes);
        self.whole_bytes += bytes.len();
    }

    /// Has `write` add bytes of a master's stream, and counts them. If they end a unit, `db` is the database that is
    /// selected after it.
    #[inline]
    pub fn relay(&mut self, write: impl FnOnce(&mut Reply), db: Option<usize>) -> usize {
        let start = self.stream.len();
        write(&mut self.stream);
        if let Some(db) = db {
            (self.db, self.whole_bytes) = (db, self.stream.len());
        }
        self.stream.len() - start
    }

    pub fn use_databases(&mut self, count: usize) {
        self.databases_used = self.databases_used.max(count);
    }

    pub fn drop_open_unit(&mut self) {
        self.stream.truncate(self.whole_bytes);
        self.unit_commands = 0;
    }

    /// Returns the stream, ready for `commands` more in `db`.
    #[inline]
    fn begin(&mut self, db: usize, commands: usize) -> &mut Reply {
        self.unit_commands += commands;
        if !self.is_db_known || self.db != db {
            (self.db, self.is_db_known) = (db, true);
            self.use_databases(db + 1);
            self.stream.bulks([&b"SELECT"[..], &format_int(db)]);
        }
        &mut self.stream
    }

    #[inline]
    fn end_unit(&mut self, is_atomic: bool) {
        if self.unit_commands > 1 && is_atomic {
            self.stream.insert(self.whole_bytes, b"*1\r\n$5\r\nMULTI\r\n");
            self.stream.bulks(["EXEC"]);
        }
        if std::mem::take(&mut self.unit_commands) > 0 {
            self.whole_bytes = self.stream.len();
        }
    }
}

pub struct Journal {
    pub aof: Track,
    pub replicas: Track,
    /// The data is being loaded, which is no news.
    pub is_suspended: bool,
    /// Where the running script wants its writes to go.
    pub targets: Propagation,
}

impl Default for Journal {
    fn default() -> Self {
        Self { aof: Track::default(), replicas: Track::default(), is_suspended: false, targets: Propagation::all() }
    }
}

impl Journal {
    #[inline]
    pub fn is_enabled(&self) -> bool {
        (self.aof.has_consumer || self.replicas.has_consumer) && !self.is_suspended
    }

    /// How many streams take a copy of each write.
    pub fn stream_count(&self) -> usize {
        usize::from(self.aof.has_consumer) + usize::from(self.replicas.has_consumer)
    }

    pub fn allocated_bytes(&self) -> usize {
        self.aof.stream.capacity() + self.replicas.stream.capacity()
    }

    /// Of the whole units that the end of the turn will pass on.
    pub fn undrained_bytes(&self) -> usize {
        self.aof.whole_bytes + self.replicas.whole_bytes
    }

    /// The length of the unit that is open, without the strings that it shares.
    #[inline]
    pub fn open_bytes(&self) -> usize {
        let of = |track: &Track| (track.stream.len() - track.whole_bytes).min(track.stream.capacity());
        of(&self.aof).max(of(&self.replicas))
    }

    /// As [`redoubt_resp::Buffer::offer`].
    pub fn offer(&mut self, long_args: &[SharedBytes]) {
        self.aof.stream.offer(long_args);
        self.replicas.stream.offer(long_args);
    }

    /// Records a command whatever a script has asked for.
    #[inline]
    pub fn record(&mut self, db: usize, verb: &str, args: &[&[u8]]) {
        self.write(Propagation::all(), db, 1, |stream| encode(stream, verb, args));
    }

    /// Records a command that changes no data, and that replicas must run too.
    pub fn forward(&mut self, db: usize, verb: &str, args: &[&[u8]]) {
        let targets = self.targets & Propagation::REPLICAS;
        self.write(targets, db, 1, |stream| encode(stream, verb, args));
    }

    /// Records what a handler wrote to `log`, or failing that the call as it came if it `changed` something.
    #[inline]
    pub fn record_command(&mut self, db: usize, log: &mut Log, changed: Option<&Call>) {
        if log.count() > 0 {
            self.write(self.targets, db, log.count(), |stream| stream.append(log.commands(), 0));
            log.clear();
        } else if let Some(call) = changed {
            self.write(self.targets, db, 1, |stream| encode(stream, &call.command.verb, &call.args[1..]));
        }
    }

    /// How many commands the open unit has.
    #[inline]
    pub fn unit_commands(&self) -> usize {
        self.aof.unit_commands.max(self.replicas.unit_commands)
    }

    /// Unless it `is_atomic`, its commands are left to replay one by one.
    #[inline]
    pub fn end_unit(&mut self, is_atomic: bool) {
        self.aof.end_unit(is_atomic);
        self.replicas.end_unit(is_atomic);
    }

    #[inline]
    fn write(&mut self, targets: Propagation, db: usize, commands: usize, encode: impl FnOnce(&mut Reply)) {
        let is_wanted = |track: &Track, target| track.has_consumer && targets.contains(target) && !self.is_suspended;
        match (is_wanted(&self.aof, Propagation::AOF), is_wanted(&self.replicas, Propagation::REPLICAS)) {
            (false, false) => {}
            (false, true) => encode(self.replicas.begin(db, commands)),
            (true, is_replicated) => {
                let stream = self.aof.begin(db, commands);
                let start = stream.len();
                encode(stream);
                if is_replicated {
                    self.replicas.begin(db, commands).append(stream, start);
                }
            }
        }
    }
}

#[inline]
fn encode(stream: &mut Reply, verb: &str, args: &[&[u8]]) {
    stream.array(1 + args.len());
    stream.bulk(verb);
    args.iter().for_each(|arg| stream.bulk(arg));
}
