//! Runs seeded random edits on each collection and on a plain model of it.

mod encodings;
mod hash;
mod list;
mod members;
mod set;
mod sorted_set;
mod stream;

use fastrand::Rng;
use redoubt_values::{Contents, DataType, Frozen, Item, Limits, PackLimits, Value};

type Bytes = Vec<u8>;
/// An item of any collection: its name, then its value or score, if it has one.
type Row = (Bytes, Bytes);

trait Model: Default {
    type Subject: DataType;
    const IS_ORDERED: bool = false;

    /// Applies one random edit to both, and compares what they answer.
    fn step(&mut self, subject: &mut Self::Subject, dice: &mut Dice);

    fn rows(&self) -> Vec<Row>;

    /// Compares all that the read-only form shows.
    fn compare(&self, subject: &Self::Subject);
}

struct Dice {
    rng: Rng,
    limits: Limits,
    /// How many different names there are.
    names: u64,
    is_growing: bool,
}

impl Dice {
    /// Integers of every width, and strings on both sides of every length at which a layout changes.
    fn text(&mut self) -> Bytes {
        let number = self.rng.u64(..self.names);
        let mut rng = Rng::with_seed(number);
        let len = match rng.u8(..100) {
            _ if self.names % 2 == 1 => return (rng.i64(..) >> rng.u32(20..64)).to_string().into(),
            0..30 => return (rng.i64(..) >> rng.u32(..64)).to_string().into(),
            30 => return Vec::new(),
            31..90 => rng.usize(..20),
            90..99 => rng.usize(55..300),
            _ => [4095, 4096, 16_377, 16_378][rng.usize(..4)],
        };
        format!("{number:x<len$}").into()
    }

    fn wants_insert(&mut self) -> bool {
        self.rng.u8(..10) < if self.is_growing { 9 } else { 1 }
    }
}

/// Hands `subject` to `read` as the keyspace holds it.
fn with_value<T: DataType, R>(subject: &mut T, read: impl FnOnce(&Value) -> R) -> R {
    let value = std::mem::take(subject).into_value();
    let result = read(&value);
    *subject = T::from_value(value);
    result
}

fn frozen_rows(value: Value<Frozen>, is_ordered: bool) -> Vec<Row> {
    let contents = match value {
        Value::Flat(kind, bytes) => Contents::of_packed(kind, bytes),
        Value::Large(Frozen::Collection(contents)) => contents,
        _ => panic!("not a collection"),
    };
    let (count, mut rows) = (contents.count(), Vec::new());
    contents.for_each(|item| {
        rows.push(match item {
            Item::Element(element) => (element.to_vec(), Vec::new()),
            Item::Field(field, value) => (field.to_vec(), value.to_vec()),
            Item::Scored(member, score) => (member.to_vec(), score.to_string().into()),
        })
    });
    assert_eq!(rows.len(), count);
    if !is_ordered {
        rows.sort();
    }
    rows
}

/// Grows and drains a collection twice. Snapshots taken on the way are read last, on another thread.
fn check<M: Model>(seed: u64, names: u64, steps: usize, limits: Limits) {
    let mut dice = Dice { rng: Rng::with_seed(seed), limits, names, is_growing: true };
    let (mut model, mut subject, mut snapshots) = (M::default(), M::Subject::default(), Vec::new());
    for step in 0..steps {
        dice.is_growing = (step * 4 / steps).is_multiple_of(2);
        model.step(&mut subject, &mut dice);
        if dice.rng.usize(..steps) < 12 {
            let mut value = std::mem::take(&mut subject).into_value();
            (0..).map_while(|part| value.relocate(part)).for_each(drop);
            subject = DataType::from_value(value);
            model.compare(&subject);
            assert_eq!(subject.is_void(), model.rows().is_empty());
            snapshots.push((with_value(&mut subject, Value::freeze), model.rows()));
        }
    }
    model.compare(&subject);
    let read = move || {
        for (frozen, rows) in snapshots {
            assert!(frozen_rows(frozen, M::IS_ORDERED) == rows, "a snapshot changed, with seed {seed}");
        }
    };
    std::thread::spawn(read).join().unwrap();
}

/// An odd count of names makes them all integers.
fn check_at_all_sizes<M: Model>() {
    let tight = PackLimits { entries: 4, value_bytes: 8 };
    let tight = Limits { hash: tight, set: tight, sorted_set: tight, intset_entries: 6, list_size: 3 };
    for seed in 0..24 {
        check::<M>(seed, 10 + seed * 7, 600, if seed % 3 == 0 { tight } else { Limits::default() });
    }
    check::<M>(100, 1001, 4000, tight);
    check::<M>(101, 50_000, 28_000, Limits::default());
}
