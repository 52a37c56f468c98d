//! Random histories, applied to a keyspace and to a plain model of it, while several snapshots run.

use std::collections::BTreeMap;

use proptest::{
    prelude::*,
    test_runner::{Config, RngSeed},
};
use redoubt_keyspace::{Deadline, Keyspace, MAX_SNAPSHOTS, Snapshot, TooManySnapshots};
use redoubt_values::{Kind, Text};

use crate::{
    SET, fill,
    held::{self, Held},
};

const DBS: usize = 3;

type Key = (usize, Vec<u8>);
type Model = BTreeMap<Key, (Held, Option<i64>)>;

#[derive(Clone, Debug)]
enum Step {
    Set(Key, usize, Option<i64>),
    Append(Key, usize),
    /// Removes some of a collection's oldest elements and adds new ones. A missing key gets this type.
    Turn(Key, Kind, usize, usize),
    Expire(Key, Option<i64>),
    Delete(Key),
    Read(Key),
    /// RENAME, MOVE, or both at once.
    Transfer(Key, Key),
    /// Enough writes or deletes to resize a table several times over.
    Flood(usize, usize, bool),
    Swap(usize, usize),
    Flush(Option<usize>),
    Pass(i64),
    Upkeep,
    Start,
    Advance(usize, usize),
    Abandon(usize),
}

fn name(n: usize) -> Vec<u8> {
    format!("{n:0width$}", width = if n.is_multiple_of(11) { 300 } else { n % 7 }).into_bytes()
}

fn step() -> impl Strategy<Value = Step> {
    let key = || (0..DBS, (0..24usize).prop_map(name));
    let size = || prop_oneof![8 => 0..80usize, 1 => 400..2200usize, 1 => 16_000..17_000usize];
    let ttl = || proptest::option::of(0..30i64);
    let kind = proptest::sample::select(&[Kind::List, Kind::Set, Kind::SortedSet, Kind::Hash]);
    let count = || prop_oneof![4 => 0..4usize, 1 => 20..200usize];
    prop_oneof![
        14 => (key(), kind, count(), count()).prop_map(|(key, kind, old, new)| Step::Turn(key, kind, old, new)),
        12 => (key(), size(), ttl()).prop_map(|(key, size, ttl)| Step::Set(key, size, ttl)),
        6 => (key(), size()).prop_map(|(key, size)| Step::Append(key, size)),
        4 => (key(), ttl()).prop_map(|(key, ttl)| Step::Expire(key, ttl)),
        4 => key().prop_map(Step::Delete),
        3 => key().prop_map(Step::Read),
        6 => (key(), key()).prop_map(|(from, to)| Step::Transfer(from, to)),
        3 => (0..DBS, 0..300usize, any::<bool>()).prop_map(|(db, count, add)| Step::Flood(db, count, add)),
        2 => (0..DBS, 0..DBS).prop_map(|(first, second)| Step::Swap(first, second)),
        1 => proptest::option::of(0..DBS).prop_map(Step::Flush),
        3 => (1..15i64).prop_map(Step::Pass),
        2 => Just(Step::Upkeep),
        4 => Just(Step::Start),
        8 => (0..MAX_SNAPSHOTS, 0..4000usize).prop_map(|(which, budget)| Step::Advance(which, budget)),
        1 => (0..MAX_SNAPSHOTS).prop_map(Step::Abandon),
    ]
}

struct Running {
    snapshot: Snapshot,
    started: i64,
    expected: Model,
    seen: Model,
}

struct World {
    keyspace: Keyspace,
    model: Model,
    running: Vec<Running>,
    now: i64,
    writes: u8,
}

impl World {
    fn apply(&mut self, step: Step) {
        let Self { keyspace, model, now, .. } = self;
        self.writes = self.writes.wrapping_add(1);
        match step {
            Step::Set(key, size, ttl) => {
                let (value, deadline) = (vec![self.writes; size], ttl.map(|ttl| *now + ttl));
                keyspace.view(key.0, *now).set_string(
                    &key.1,
                    &value,
                    deadline.map_or(Deadline::Clear, Deadline::At),
                    SET,
                );
                model.insert(key, (Held::text(value), deadline));
            }
            Step::Append(key, size) => {
                let mut view = keyspace.view(key.0, *now);
                let held = &mut model.entry(key.clone()).or_insert((Held::text(Vec::new()), None)).0;
                let Ok(mut text) = view.edit::<Text>(&key.1) else { return assert_ne!(held.kind, Kind::String) };
                text.bytes_mut(0).extend(vec![self.writes; size]);
                text.changed(SET);
                held.items[0].extend(vec![self.writes; size]);
            }
            Step::Turn(key, kind, old, new) => {
                let held = &mut model.entry(key.clone()).or_insert((Held { kind, items: Vec::new() }, None)).0;
                held.turn(&mut keyspace.view(key.0, *now), &key.1, old, new);
                if held.items.is_empty() {
                    model.remove(&key);
                }
            }
            Step::Expire(key, ttl) => {
                let deadline = ttl.map(|ttl| *now + ttl);
                let existed = keyspace.view(key.0, *now).set_deadline(&key.1, deadline);
                assert_eq!(existed, model.get_mut(&key).map(|entry| entry.1 = deadline).is_some());
            }
            Step::Delete(key) => assert_eq!(keyspace.view(key.0, *now).delete(&key.1), model.remove(&key).is_some()),
            Step::Read(key) => {
                let found = keyspace.view(key.0, *now).read(&key.1).map(|entry| held::read(entry.freeze().view()));
                assert_eq!(found.as_ref(), model.get(&key).map(|entry| &entry.0));
            }
            Step::Transfer(from, to) => {
                let existed = keyspace.view(from.0, *now).transfer(&from.1, to.0, &to.1, [SET; 2]);
                assert_eq!(existed, model.remove(&from).map(|entry| model.insert(to, entry)).is_some());
            }
            Step::Flood(db, count, add) => {
                for key in (0..count).map(|n| (db, name(n))) {
                    self.apply(if add { Step::Set(key, 300, None) } else { Step::Delete(key) });
                }
            }
            Step::Swap(first, second) => {
                keyspace.swap(first, second);
                let swapped = |db| {
                    if db == first {
                        second
                    } else if db == second {
                        first
                    } else {
                        db
                    }
                };
                *model =
                    std::mem::take(model).into_iter().map(|((db, key), entry)| ((swapped(db), key), entry)).collect();
            }
            Step::Flush(which) => {
                keyspace.flush(which, self.writes.is_multiple_of(2));
                model.retain(|key, _| which.is_some_and(|db| db != key.0));
            }
            Step::Pass(millis) => {
                *now += millis;
                model.retain(|_, entry| entry.1.is_none_or(|deadline| deadline >= *now));
            }
            Step::Upkeep => {
                keyspace.expire_step(*now);
                keyspace.tidy();
            }
            Step::Start => {
                if let Ok(snapshot) = keyspace.start_snapshot() {
                    self.running.push(Running { snapshot, started: *now, expected: model.clone(), seen: Model::new() });
                }
            }
            Step::Advance(which, budget) if !self.running.is_empty() => {
                self.advance(which % self.running.len(), budget)
            }
            Step::Abandon(which) if which < self.running.len() => {
                keyspace.end_snapshot(self.running.remove(which).snapshot)
            }
            Step::Advance(..) | Step::Abandon(_) => {}
        }
    }

    fn advance(&mut self, which: usize, budget: usize) {
        let running = &mut self.running[which];
        let finished = self.keyspace.advance_snapshot(&running.snapshot, budget);
        for record in self.keyspace.take_snapshot_batch(&running.snapshot).records() {
            let earlier =
                running.seen.insert((record.db, record.key.to_vec()), (held::read(record.value), record.deadline));
            assert!(earlier.is_none(), "a key came twice");
        }
        if finished {
            let Running { snapshot, started, expected, mut seen } = self.running.remove(which);
            seen.retain(|_, entry| entry.1.is_none_or(|deadline| deadline >= started));
            assert!(seen == expected, "saw {:?}, expected {:?}", seen.keys(), expected.keys());
            self.keyspace.end_snapshot(snapshot);
        }
    }
}

proptest! {
    #![proptest_config(Config { cases: 150, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn overlapping_snapshots_each_yield_their_starting_state(steps in proptest::collection::vec(step(), 0..200)) {
        let keyspace = Keyspace::new(DBS, [3; 16], 1);
        let mut world = World { keyspace, model: Model::new(), running: Vec::new(), now: 0, writes: 0 };
        steps.into_iter().chain([Step::Start]).for_each(|step| world.apply(step));
        while !world.running.is_empty() {
            world.advance(0, usize::MAX);
        }
    }
}

#[test]
fn an_abandoned_snapshot_gives_its_place_back() {
    let mut keyspace = crate::keyspace();
    fill(&mut keyspace, "k", 100, 0, |_| Deadline::Clear);
    let mut snapshots: Vec<_> = (0..MAX_SNAPSHOTS).map(|_| keyspace.start_snapshot().unwrap()).collect();
    assert_eq!(keyspace.start_snapshot().unwrap_err(), TooManySnapshots);
    keyspace.end_snapshot(snapshots.pop().unwrap());
    while !keyspace.tidy() {}
    let snapshot = keyspace.start_snapshot().unwrap();
    assert!(keyspace.advance_snapshot(&snapshot, usize::MAX));
    assert_eq!(keyspace.take_snapshot_batch(&snapshot).records().count(), 100);
}
