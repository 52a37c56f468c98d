//! Streams against sorted maps, with snapshots that are rebuilt from their parts at the end.

use std::collections::BTreeMap;

use fastrand::Rng;
use redoubt_values::{
    DataType, Frozen, Value,
    stream::{
        ConsumerGroup, Delivery, GroupBuilder, Keep, NodeLimits, Stream, StreamBuilder, StreamCounters, StreamDamage,
        StreamData, StreamEntry, StreamId,
    },
};

use crate::{Bytes, Dice, with_value};

const GROUP: &[u8] = b"group";

#[derive(Clone, Default)]
struct Model {
    entries: BTreeMap<StreamId, Vec<Bytes>>,
    pending: BTreeMap<StreamId, Delivery>,
}

fn pairs_of(entry: StreamEntry) -> Vec<Bytes> {
    assert_eq!(entry.field_count(), entry.fields().count());
    entry.fields().flat_map(|(name, value)| [name.to_vec(), value.to_vec()]).collect()
}

fn borrowed(pairs: &[Bytes]) -> Vec<&[u8]> {
    pairs.iter().map(Vec::as_slice).collect()
}

impl Model {
    fn step(&mut self, stream: &mut StreamData, dice: &mut Dice, limits: NodeLimits) {
        let last = stream.entries.counters.last_id;
        let id = StreamId::new(dice.rng.u64(..=last.millis), dice.rng.u64(..2));
        let present = self.entries.range(id..).next().map_or(id, |(id, _)| *id);
        let (group, name) = (stream.groups.get_mut(GROUP).unwrap(), [dice.rng.u8(..5)]);
        match dice.rng.u16(..1000) {
            0..450 => {
                let leap = StreamId::new(last.millis + dice.rng.u64(1..300), dice.rng.u64(..) >> dice.rng.u32(..64));
                let id = if dice.rng.bool() { last.next().unwrap() } else { leap };
                let pairs = match dice.rng.usize(..4) {
                    count @ 1..3 => (0..count).flat_map(|_| [b"same".to_vec(), dice.text()]).collect::<Vec<_>>(),
                    _ => vec![dice.text(), dice.text()],
                };
                stream.entries.append(id, &borrowed(&pairs), limits);
                self.entries.insert(id, pairs);
            }
            450..550 => {
                let id = if dice.rng.bool() { id } else { present };
                assert_eq!(stream.entries.delete(id), self.entries.remove(&id).is_some());
            }
            550..850 => {
                let delivery = Delivery { consumer: group.enroll(&name, 0).0, time: dice.rng.i64(..), count: 1 };
                group.assign(present, delivery.clone());
                self.pending.insert(present, delivery);
            }
            850..980 => assert_eq!(group.acknowledge(present), self.pending.remove(&present)),
            980 => {
                let held = self.pending.extract_if(.., |_, delivery| *delivery.consumer == name).count();
                assert_eq!(group.remove_consumer(&name).unwrap_or(0), held);
            }
            _ => {
                let excess = dice.rng.usize(..20).min(self.entries.len());
                let by_id = self.entries.keys().nth(excess).filter(|_| dice.rng.bool());
                let keep = by_id.map_or(Keep::Newest(self.entries.len() - excess), |id| Keep::From(*id));
                let is_exact = dice.rng.bool();
                let removed = if is_exact { stream.entries.trim(keep) } else { stream.entries.trim_nodes(keep, 10) };
                assert!(if is_exact { removed == excess } else { removed <= excess.min(10) });
                (0..removed).for_each(|_| drop(self.entries.pop_first()));
            }
        }
    }

    fn compare(&self, stream: &StreamData, from: StreamId) {
        let (entries, group) = (&stream.entries, stream.groups.get(GROUP).unwrap());
        let found = |entry: StreamEntry| (entry.id, pairs_of(entry));
        let owned = |(id, pairs): (&StreamId, &Vec<Bytes>)| (*id, pairs.clone());
        assert_eq!(entries.len(), self.entries.len());
        assert!(entries.ascending(from).map(found).eq(self.entries.range(from..).map(owned)));
        assert!(entries.descending(from).map(found).eq(self.entries.range(..=from).rev().map(owned)));
        assert_eq!(entries.last().map(found), self.entries.last_key_value().map(owned));
        assert_eq!(group.pending_count(), self.pending.len());
        assert!(group.pending(from).eq(self.pending.range(from..).map(|(id, delivery)| (*id, delivery))));
        for (name, consumer) in group.consumers() {
            let held = self.pending.range(from..).filter(|(_, delivery)| *delivery.consumer == *name);
            assert!(consumer.pending(from).eq(held.map(|(id, _)| *id)));
        }
    }
}

fn rebuilt(mut frozen: StreamData) -> Result<Stream, StreamDamage> {
    let (mut builder, len) = (StreamBuilder::default(), frozen.entries.len() as u64);
    while let Some(node) = frozen.entries.take_node() {
        for (index, entry) in node.entries().enumerate() {
            builder.entry(entry.id, &borrowed(&pairs_of(entry)), index == 0)?;
        }
    }
    let mut stream = builder.finish(len, frozen.entries.counters)?;
    for (name, group) in frozen.groups.iter() {
        let mut builder = GroupBuilder::new(group.last_id, group.entries_read);
        group.pending(StreamId::MIN).try_for_each(|(id, held)| builder.pending(id, held.time, held.count))?;
        for (name, consumer) in group.consumers() {
            builder.consumer(name, consumer.seen, consumer.active, consumer.pending(StreamId::MIN))?;
        }
        builder.add_to(&mut stream, name)?;
    }
    Ok(stream)
}

#[test]
fn streams_and_their_snapshots_match_the_model() {
    for (seed, (entries, bytes)) in (0..).zip([(100, 4096), (1, 0), (3, 0), (0, 300)]) {
        let mut dice = Dice { rng: Rng::with_seed(seed), limits: Default::default(), names: 500, is_growing: true };
        let (mut model, mut stream, mut snapshots) = (Model::default(), Stream::default(), Vec::new());
        stream.groups.add(GROUP, ConsumerGroup::new(StreamId::MIN, None));
        for step in 1..=5000 {
            model.step(&mut stream, &mut dice, NodeLimits { entries, bytes });
            if step % 500 == 0 {
                model.compare(&stream, StreamId::new(dice.rng.u64(..=stream.entries.counters.last_id.millis), 0));
                snapshots.push((with_value(&mut stream, Value::freeze), model.clone()));
            }
        }
        for (frozen, model) in snapshots {
            let Value::Large(Frozen::Stream(frozen)) = frozen else { panic!("not a stream") };
            let nodes = frozen.entries.node_count();
            let copy = rebuilt(*frozen).unwrap();
            model.compare(&copy, StreamId::MIN);
            assert_eq!(copy.entries.node_count(), nodes);
        }
    }
}

#[test]
fn damaged_parts_are_refused() {
    let (id, pair): (_, [&[u8]; 2]) = (StreamId::new(5, 5), [b"name", b"value"]);
    let with_entry = || {
        let mut builder = StreamBuilder::default();
        builder.entry(id, &pair, false).unwrap();
        builder
    };
    let counters = StreamCounters { last_id: id, ..StreamCounters::default() };
    assert_eq!(with_entry().entry(id, &pair, true), Err(StreamDamage::OutOfOrder(id)));
    assert_eq!(with_entry().entry(StreamId::MAX, &pair[..1], true), Err(StreamDamage::BadFields(StreamId::MAX)));
    assert_eq!(with_entry().finish(2, counters).unwrap().entries.len(), 1);
    assert_eq!(StreamBuilder::default().finish(2, counters).err(), Some(StreamDamage::NoEntries(2)));
    assert_eq!(with_entry().finish(1, StreamCounters::default()).err(), Some(StreamDamage::LastIdTooLow(id)));

    let (mut stream, mut group) = (with_entry().finish(1, counters).unwrap(), GroupBuilder::new(id, None));
    group.pending(id, 0, 1).unwrap();
    assert_eq!(group.pending(id, 0, 1), Err(StreamDamage::RepeatedPending(id)));
    group.consumer(b"a", 0, None, [id]).unwrap();
    assert_eq!(group.consumer(b"a", 0, None, []), Err(StreamDamage::RepeatedConsumer));
    assert_eq!(group.consumer(b"b", 0, None, [id]), Err(StreamDamage::NotPending(id)));
    group.pending(StreamId::MAX, 0, 1).unwrap();
    assert_eq!(group.add_to(&mut stream, GROUP), Err(StreamDamage::Unowned(StreamId::MAX)));
    GroupBuilder::new(id, None).add_to(&mut stream, GROUP).unwrap();
    assert_eq!(GroupBuilder::new(id, None).add_to(&mut stream, GROUP), Err(StreamDamage::RepeatedGroup));
}

#[test]
fn an_entry_costs_little_more_than_its_values() {
    const ENTRIES: u64 = 20_000;
    let mut stream = Stream::default();
    for at in 0..ENTRIES {
        let pairs: [&[u8]; 4] = [b"sensor", b"north-gate", b"reading", b"1234"];
        stream.entries.append(StreamId::new(1_700_000_000_000 + at / 3, at % 3), &pairs, NodeLimits::default());
    }
    // The values take 13 bytes, and a listpack spends 10 more on each such entry. Here it is 5, and under 2 more
    // for the allocator's rounding of each node.
    assert!(stream.into_value().allocated_bytes() as u64 <= ENTRIES * 20);
}
