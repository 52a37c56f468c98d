//! Writes a snapshot as the commands that rebuild it.

use std::{
    collections::BTreeSet,
    io::{self, Write},
};

use redoubt_base::number::{format_f64, format_int};
use redoubt_keyspace::Record;
use redoubt_values::{
    Contents, Frozen, FrozenRef, Item, Kind,
    stream::{ConsumerGroup, StreamCounters, StreamData, StreamId},
};

use crate::{Gauge, sink::Sink};

/// The most items of a collection that one command adds.
const ITEMS_PER_COMMAND: usize = 64;

pub struct CommandFile<W> {
    sink: Sink<W>,
    db: Option<usize>,
}

impl<W: Write> CommandFile<W> {
    pub fn new(out: W, libraries: &[Vec<u8>]) -> Self {
        let mut file = Self { sink: Sink::new(out, false), db: None };
        libraries.iter().for_each(|source| file.command(&[b"FUNCTION", b"LOAD", source]));
        file
    }

    pub fn count_in(&mut self, gauge: &Gauge) {
        self.sink.count_in(gauge);
    }

    pub fn record(&mut self, Record { db, key, deadline, value, .. }: Record<FrozenRef>) -> io::Result<()> {
        if self.db.replace(db) != Some(db) {
            self.command(&[b"SELECT", &format_int(db)]);
        }
        match value {
            FrozenRef::Flat(Kind::String, bytes) => self.command(&[b"SET", key, bytes]),
            FrozenRef::Flat(kind, bytes) => self.collection(key, Contents::of_packed(kind, bytes.to_vec())),
            FrozenRef::Large(Frozen::Collection(contents)) => self.collection(key, contents),
            FrozenRef::Large(Frozen::Stream(stream)) => self.stream(key, *stream),
        }
        if let Some(deadline) = deadline {
            self.command(&[b"PEXPIREAT", key, &format_int(deadline)]);
        }
        self.sink.check()
    }

    pub fn finish(self) -> io::Result<W> {
        self.sink.finish()
    }

    fn collection(&mut self, key: &[u8], contents: Contents) {
        let (name, width): (&[u8], _) = match contents.kind() {
            Kind::List => (b"RPUSH", 1),
            Kind::Set => (b"SADD", 1),
            Kind::SortedSet => (b"ZADD", 2),
            _ => (b"HMSET", 2),
        };
        let (count, mut written) = (contents.count(), 0);
        contents.for_each(|item| {
            if written % ITEMS_PER_COMMAND == 0 {
                self.begin(&[name, key], (count - written).min(ITEMS_PER_COMMAND) * width);
            }
            written += 1;
            match item {
                Item::Element(element) => self.arguments(&[element]),
                Item::Field(field, value) => self.arguments(&[field, value]),
                Item::Scored(member, score) => self.arguments(&[&format_f64(score), member]),
            }
        });
    }

    /// XCLAIM only takes entries that exist. So a pending entry that is gone gets a stand-in, which is then removed in
    /// a way that leaves the counters right: trimmed if it is before every entry, and otherwise deleted.
    fn stream(&mut self, key: &[u8], StreamData { mut entries, groups }: StreamData) {
        let StreamCounters { last_id, max_deleted_id, added } = entries.counters;
        let (len, max_deleted_id) = (entries.len(), max_deleted_id.min(last_id));
        let first = entries.first().map(|entry| entry.id);
        let is_trimmed = |id: &StreamId| first.is_none_or(|first| *id < first);
        let mut gone: BTreeSet<_> = (groups.iter().flat_map(|(_, group)| group.pending(StreamId::new(0, 1))))
            .map(|(id, _)| id)
            .filter(|id| entries.get(*id).is_none() && (is_trimmed(id) || *id <= max_deleted_id))
            .collect();
        if len == 0 && gone.is_empty() {
            gone.insert(StreamId::new(0, 1));
        }

        let mut stand_ins = gone.iter().copied().peekable();
        let mut add_stand_ins = |file: &mut Self, through: StreamId| {
            while let Some(id) = stand_ins.next_if(|id| *id <= through) {
                file.command(&[b"XADD", key, &id.text(), b"x", b"y"]);
            }
        };
        while let Some(node) = entries.take_node() {
            for entry in node.entries() {
                add_stand_ins(self, entry.id);
                self.begin(&[b"XADD", key, &entry.id.text()], 2 * entry.field_count());
                entry.fields().for_each(|(name, value)| self.arguments(&[&name, &value]));
            }
        }
        add_stand_ins(self, StreamId::MAX);
        groups.iter().for_each(|(name, group)| self.group(key, name, group));

        gone.iter().filter(|id| !is_trimmed(id)).for_each(|id| self.command(&[b"XDEL", key, &id.text()]));
        if gone.first().is_some_and(is_trimmed) {
            self.command(&[b"XTRIM", key, b"MAXLEN", &format_int(len)]);
        }
        let (added, max_deleted) = (format_int(added.max(len as i64)), max_deleted_id.text());
        self.command(&[b"XSETID", key, &last_id.text(), b"ENTRIESADDED", &added, b"MAXDELETEDID", &max_deleted]);
    }

    fn group(&mut self, key: &[u8], name: &[u8], group: &ConsumerGroup) {
        let read = format_int(group.entries_read.unwrap_or(-1).max(-1));
        self.command(&[b"XGROUP", b"CREATE", key, name, &group.last_id.text(), b"ENTRIESREAD", &read]);
        for (holder, consumer) in group.consumers() {
            self.command(&[b"XGROUP", b"CREATECONSUMER", key, name, holder]);
            for (id, delivery) in group.pending_of(consumer, StreamId::MIN) {
                let (time, count) = (format_int(delivery.time), format_int(delivery.count.min(i64::MAX as u64)));
                let terms: [&[u8]; _] = [b"TIME", &time, b"RETRYCOUNT", &count, b"JUSTID", b"FORCE"];
                self.begin(&[b"XCLAIM", key, name, holder, b"0", &id.text()], terms.len());
                self.arguments(&terms);
            }
        }
    }

    fn command(&mut self, args: &[&[u8]]) {
        self.begin(args, 0);
    }

    /// Starts a command that has `more` arguments after these.
    fn begin(&mut self, args: &[&[u8]], more: usize) {
        self.header(b'*', args.len() + more);
        self.arguments(args);
    }

    fn arguments(&mut self, args: &[&[u8]]) {
        for arg in args {
            self.header(b'$', arg.len());
            self.sink.put(arg);
            self.sink.put(b"\r\n");
        }
    }

    fn header(&mut self, kind: u8, count: usize) {
        self.sink.byte(kind);
        self.sink.put(&format_int(count));
        self.sink.put(b"\r\n");
    }
}
