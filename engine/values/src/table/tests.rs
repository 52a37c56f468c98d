use std::collections::{BTreeSet, HashSet};

use super::*;

/// Hashes an item to itself times an odd number, keeping only the bits of a mask.
struct Hasher(u64);

impl Rehash for Hasher {
    fn hash(&self, item: Item) -> u64 {
        item.wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29).wrapping_mul(0xbf58_476d_1ce4_e5b9).rotate_left(32)
            & self.0
    }

    fn prefetch(&self, _: Item) {}
}

const GOOD: Hasher = Hasher(u64::MAX);

fn set(table: &mut Table, hasher: &Hasher, item: Item, present: bool) -> bool {
    let found = table.find(hasher.hash(item), |other| other == item);
    match found {
        None if present => table.insert(hasher.hash(item), item, hasher),
        Some((slot, _)) if !present => table.remove(slot),
        _ => {}
    }
    found.is_some()
}

fn filled(count: u64) -> Table {
    let mut table = Table::default();
    (0..count).for_each(|item| table.insert(GOOD.hash(item), item, &GOOD));
    table
}

#[test]
fn behaves_as_a_set_even_when_hashes_collide() {
    for (seed, hasher) in [(1, GOOD), (2, Hasher(0x0100_0000_0000_0015))] {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (mut table, mut model) = (Table::default(), BTreeSet::new());
        for insert_share in [0.9, 0.05, 0.6, 0.0] {
            for _ in 0..12_000 {
                let (item, present) = (rng.u64(..1500) << 37, rng.f64() < insert_share);
                let was_present = if present { !model.insert(item) } else { model.remove(&item) };
                assert_eq!(set(&mut table, &hasher, item, present), was_present);
            }
            assert_eq!(table.len(), model.len());
            assert_eq!(table.iter().count(), model.len());
            assert_eq!(table.iter().collect::<BTreeSet<_>>(), model);
        }
    }
}

#[test]
fn a_scan_of_a_still_table_meets_each_item_once() {
    for count in (0..100).chain([1000, 2561]) {
        let (table, mut seen, mut cursor) = (filled(count), Vec::new(), 0);
        while {
            cursor = table.scan(cursor, |item| seen.push(item));
            cursor != 0
        } {}
        seen.sort_unstable();
        assert_eq!(seen, (0..count).collect::<Vec<_>>());
    }
}

#[test]
fn a_scan_meets_every_lasting_item_while_the_table_resizes() {
    for seed in 0..40 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (mut table, mut seen, mut cursor) = (filled(50), HashSet::new(), 0);
        while {
            cursor = table.scan(cursor, |item| _ = seen.insert(item));
            cursor != 0
        } {
            let size = rng.u64(50..600);
            (50..600).for_each(|item| _ = set(&mut table, &GOOD, item, item < size));
        }
        assert!((0..50).all(|item| seen.contains(&item)), "seed {seed}");
    }
}

#[test]
fn memory_follows_the_count_up_and_down() {
    for count in [100_000, 130_000, 160_000] {
        let mut table = filled(count);
        assert!(table.allocated_bytes() < 16 * table.len(), "{} for {count}", table.allocated_bytes());
        (10..count).for_each(|item| _ = set(&mut table, &GOOD, item, false));
        assert!(table.allocated_bytes() < 8192);
    }
}

#[test]
fn random_items_are_evenly_spread() {
    let (table, mut rng, mut counts) = (filled(60), fastrand::Rng::with_seed(1), [0; 60]);
    (0..60_000).for_each(|_| counts[table.random(&mut rng).unwrap() as usize] += 1);
    assert!(counts.iter().all(|count| (850..1150).contains(count)), "{counts:?}");
}
