//! A keyspace with every type and encoding, and the means to save, load and compare one.

use std::io::{BufRead, BufReader};

use redoubt_keyspace::{Deadline, Event, Keyspace};
use redoubt_persist::{
    Encoder, Format, Preface,
    rdb::{LoadError, LoadOptions, Loader, Step},
};
use redoubt_values::{
    Contents, End, Frozen, FrozenRef, Hash, Kind, Limits, List, Set, SortedSet, ValueRef, packed_encoding,
    stream::{ConsumerGroup, Delivery, NodeLimits, Stream, StreamData, StreamId},
};

pub const NOW: i64 = 1_800_000_000_000;
pub const RDB: Format = Format::Rdb { compress: true, checksum: true };

pub fn empty() -> Keyspace {
    Keyspace::new(16, [7; 16], 7)
}

pub fn options() -> LoadOptions {
    let (limits, stream_nodes) = Default::default();
    LoadOptions {
        limits,
        stream_nodes,
        now: NOW,
        drop_expired: true,
        verify_checksum: true,
        allow_duplicates: false,
        tries_later_versions: false,
    }
}

fn text(index: usize, padding: usize) -> Vec<u8> {
    let number = (index as i64 + 1).wrapping_mul(-7i64.pow(index as u32 % 16));
    if index.is_multiple_of(3) { format!("{number}").into() } else { format!("{index:x<padding$}!").into() }
}

pub fn stream(len: usize) -> Stream {
    let (mut stream, id) =
        (Stream::default(), |index: usize| StreamId::new(1 + index as u64 / 3, 9 + index as u64 % 3));
    for index in 0..len {
        let pairs: [&[u8]; _] = [b"name", &text(index, 5), b"7", b"more"];
        stream.entries.append(id(index), &pairs[..if index % 7 == 3 { 4 } else { 2 }], NodeLimits::default());
    }
    let mut group = ConsumerGroup::new(id(len / 2), Some(len as i64 / 2));
    group.enroll(b"idle", NOW - 9);
    for index in 0..len / 2 {
        let consumer = group.enroll(&text(index % 2, 3), NOW - 5).0;
        group.consumer_mut(&consumer).unwrap().active = Some(NOW - 7);
        group.assign(id(index), Delivery { consumer, time: NOW - index as i64, count: index as u64 });
    }
    stream.entries.delete(id(2));
    stream.groups.add(b"readers", group);
    stream.groups.add(b"new", ConsumerGroup::new(StreamId::MIN, None));
    stream
}

/// A collection of each type for each count of items and their length.
pub fn filled(shapes: &[(usize, usize)]) -> Keyspace {
    let (mut keyspace, limits) = (empty(), Limits::default());
    for (number, &(count, padding)) in shapes.iter().enumerate() {
        let mut db = keyspace.view(number % 3 * 7, NOW);
        let (mut list, mut set, mut integers) = (List::default(), Set::default(), Set::default());
        let (mut hash, mut sorted) = (Hash::default(), SortedSet::default());
        for index in 0..count {
            let name = text(index, padding);
            list.push(End::Back, [&name].iter(), &limits);
            set.insert(&name, &limits);
            integers.insert(&text(index * 3, 0), &limits);
            hash.insert(&name, &text(index + 1, padding), &limits);
            let scores = [index as f64, -0.1 * index as f64, 1e300, f64::NEG_INFINITY, 1e18];
            sorted.insert(&name, scores[index % scores.len()], &limits);
        }
        let key = |kind: &str| format!("{kind} {count} {padding}").into_bytes();
        db.store(&key("list"), list, Event::NEW);
        db.store(&key("set"), set, Event::NEW);
        db.store(&key("integers"), integers, Event::NEW);
        db.store(&key("hash"), hash, Event::NEW);
        db.store(&key("sorted"), sorted, Event::NEW);
        db.store(&key("stream"), stream(count - 1), Event::NEW);
        db.set_deadline(&key("hash"), Some(NOW + count as i64));
        let long: Vec<_> = (0..count).flat_map(|index| text(index, padding)).collect();
        db.set_string(&text(number, padding), &long, Deadline::Clear, Event::NEW);
    }
    keyspace
}

pub fn save(keyspace: &mut Keyspace, format: Format, mut preface: Preface) -> Vec<u8> {
    preface.sizes = (0..keyspace.databases()).map(|db| (db, keyspace.summary(db, NOW).keys, 0)).collect();
    let (mut encoder, snapshot) = (Encoder::new(Vec::new(), format, preface), keyspace.start_snapshot().unwrap());
    let mut is_done = false;
    while !is_done {
        is_done = keyspace.advance_snapshot(&snapshot, 10_000);
        encoder.write(keyspace.take_snapshot_batch(&snapshot), false).unwrap();
    }
    keyspace.end_snapshot(snapshot);
    encoder.finish().unwrap()
}

pub fn load_into(keyspace: &mut Keyspace, input: impl BufRead, options: LoadOptions) -> Result<Vec<Step>, LoadError> {
    let (mut loader, mut steps) = (Loader::new(input, options), Vec::new());
    while steps.last() != Some(&Step::End) {
        steps.push(loader.step(keyspace, 100)?);
    }
    Ok(steps)
}

/// Through a buffer so small that every kind of field straddles two of its fills somewhere.
pub fn load(file: &[u8]) -> Result<Keyspace, LoadError> {
    let mut keyspace = empty();
    load_into(&mut keyspace, BufReader::with_capacity(61, file), options()).map(|_| keyspace)
}

/// A line for each key, with its database, deadline, encoding and contents, in order.
pub fn describe(keyspace: &mut Keyspace) -> Vec<String> {
    let mut lines = Vec::new();
    for db in 0..keyspace.databases() {
        for entry in keyspace.view(db, 0).entries() {
            let (key, deadline) = (entry.key().escape_ascii(), entry.deadline());
            lines.push(format!("{db} {key} {deadline:?} {}", describe_value(entry.value())));
        }
    }
    lines.sort();
    lines
}

pub fn describe_value(value: ValueRef) -> String {
    let encoding = match value {
        ValueRef::Flat(Kind::String, bytes) => return bytes.escape_ascii().to_string(),
        ValueRef::Flat(kind, bytes) => packed_encoding(kind, bytes),
        ValueRef::Large(large) => large.encoding(),
    };
    let contents = match value.freeze() {
        FrozenRef::Flat(kind, bytes) => Contents::of_packed(kind, bytes.to_vec()),
        FrozenRef::Large(Frozen::Collection(contents)) => contents,
        FrozenRef::Large(Frozen::Stream(stream)) => return describe_stream(&stream),
    };
    let mut items = Vec::new();
    contents.for_each(|item| {
        items.push(match item {
            redoubt_values::Item::Element(element) => element.escape_ascii().to_string(),
            redoubt_values::Item::Field(field, value) => format!("{}={}", field.escape_ascii(), value.escape_ascii()),
            redoubt_values::Item::Scored(member, score) => format!("{}={:?}", member.escape_ascii(), score + 0.0),
        })
    });
    if matches!(encoding, "hashtable" | "skiplist") {
        items.sort();
    }
    format!("{} {encoding} {}", value.kind().name(), items.join(" "))
}

fn describe_stream(StreamData { entries, groups }: &StreamData) -> String {
    let mut parts = vec![format!("{:?}", entries.counters)];
    for entry in entries.ascending(StreamId::MIN) {
        parts.push(entry.id.to_string());
        parts.extend(entry.fields().map(|(name, value)| format!("{}={}", name.escape_ascii(), value.escape_ascii())));
    }
    for (name, group) in groups.iter() {
        parts.push(format!("{name:?} {} {:?}", group.last_id, group.entries_read));
        parts.extend(group.pending(StreamId::MIN).map(|pending| format!("{pending:?}")));
        parts.extend(group.consumers().map(|(name, consumer)| {
            format!("{name:?} {} {:?} {}", consumer.seen, consumer.active, consumer.pending_count())
        }));
    }
    parts.join(" ")
}
