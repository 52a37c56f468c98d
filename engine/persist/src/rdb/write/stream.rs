//! Writes a stream: its nodes as listpacks, its counters, and its groups.

use std::io::Write;

use redoubt_values::{
    listpack::{self, Entries, Streamer},
    stream::{ConsumerGroup, StreamData, StreamEntry, StreamId, StreamNode},
};

use super::Output;
use crate::rdb::codes::ENTRY_SHARES_NAMES;

/// A longer node is written with no copy, and so without compression.
const MAX_COPIED_BYTES: usize = 64 * 1024;

pub fn write<W: Write>(out: &mut Output<W>, listpack: &mut listpack::Writer, data: StreamData) {
    let StreamData { mut entries, groups } = data;
    let (len, first_id, counters) = (entries.len(), entries.first_id(), entries.counters);
    out.count(entries.node_count());
    while let Some(node) = entries.take_node() {
        let first = node.entries().next().expect("a stream's node has an entry");
        out.string(&raw(first.id));
        if node.stored_bytes() <= MAX_COPIED_BYTES {
            listpack.start();
            pack(listpack, &node, first);
            out.string(listpack.finish());
        } else {
            write_long_node(out, &node, first);
        }
    }
    out.count(len);
    [counters.last_id, first_id, counters.max_deleted_id].into_iter().for_each(|id| write_id(out, id));
    out.length(counters.added as u64);
    out.count(groups.count());
    for (name, group) in groups.iter() {
        out.string(name);
        write_group(out, group);
    }
}

fn write_long_node<W: Write>(out: &mut Output<W>, node: &StreamNode, first: StreamEntry) {
    let mut measure = Streamer::new(|_: &[u8]| {}, None);
    pack(&mut measure, node, first);
    let size = measure.finish();
    out.count(size.len);
    let mut listpack = Streamer::new(|piece: &[u8]| out.sink.put(piece), Some(size));
    pack(&mut listpack, node, first);
    listpack.finish();
}

/// A node starts with its counts of live and deleted entries and the first entry's names. Each entry has its flags,
/// its id as differences from the first's, its fields, and how many items all that took.
fn pack(listpack: &mut impl Entries, node: &StreamNode, first: StreamEntry) {
    let names: Vec<_> = first.fields().map(|(name, _)| name).collect();
    [node.count(), 0, names.len()].into_iter().for_each(|count| listpack.push_int(count as i64));
    names.iter().for_each(|name| listpack.push(name));
    listpack.push_int(0);
    for entry in node.entries() {
        let shares_names = entry.fields().map(|(name, _)| name).eq(names.iter().copied());
        let fields = if shares_names { names.len() } else { entry.field_count() } as i64;
        listpack.push_int(if shares_names { ENTRY_SHARES_NAMES } else { 0 });
        listpack.push_int(entry.id.millis.wrapping_sub(first.id.millis) as i64);
        listpack.push_int(entry.id.sequence.wrapping_sub(first.id.sequence) as i64);
        if shares_names {
            entry.fields().for_each(|(_, value)| listpack.push(&value));
            listpack.push_int(3 + fields);
        } else {
            listpack.push_int(fields);
            entry.fields().flat_map(<[_; 2]>::from).for_each(|text| listpack.push(&text));
            listpack.push_int(4 + 2 * fields);
        }
    }
}

fn write_group<W: Write>(out: &mut Output<W>, group: &ConsumerGroup) {
    write_id(out, group.last_id);
    out.length(group.entries_read.unwrap_or(-1) as u64);
    out.count(group.pending_count());
    for (id, delivery) in group.pending(StreamId::MIN) {
        out.sink.put(&raw(id));
        out.sink.put(&delivery.time.to_le_bytes());
        out.length(delivery.count);
    }
    out.count(group.consumer_count());
    for (name, consumer) in group.consumers() {
        out.string(name);
        out.sink.put(&consumer.seen.to_le_bytes());
        out.sink.put(&consumer.active.unwrap_or(-1).to_le_bytes());
        out.count(consumer.pending_count());
        consumer.pending(StreamId::MIN).for_each(|id| out.sink.put(&raw(id)));
    }
}

fn write_id<W: Write>(out: &mut Output<W>, id: StreamId) {
    out.length(id.millis);
    out.length(id.sequence);
}

fn raw(id: StreamId) -> [u8; 16] {
    u128::from(id).to_be_bytes()
}
