//! The names of the encodings, and the bytes that they take.

use fastrand::Rng;
use redoubt_values::{DataType, End, Hash, Limits, List, Set, SortedSet, Value, packed_encoding};

use crate::with_value;

fn encoding(subject: &mut impl DataType) -> &'static str {
    with_value(subject, |value| match value {
        Value::Flat(kind, bytes) => packed_encoding(*kind, bytes),
        Value::Large(large) => large.encoding(),
        Value::Shared(_) => panic!("not a collection"),
    })
}

/// Applies `edit` to 1, 2, 3 and so on, and expects the name to change at the edit numbered `at`.
fn check_change<T: DataType>(subject: &mut T, at: usize, names: [&str; 2], edit: impl Fn(&mut T, usize, &Limits)) {
    for number in 1..=at {
        edit(subject, number, &Limits::default());
        assert_eq!(encoding(subject), names[usize::from(number == at)], "after edit {number}");
    }
}

fn name(number: usize) -> Vec<u8> {
    format!("member:{number:09}").into()
}

#[test]
fn names_change_at_the_thresholds() {
    let (table, skiplist) = (["listpack", "hashtable"], ["listpack", "skiplist"]);
    check_change(&mut Hash::default(), 513, table, |hash, n, limits| _ = hash.insert(&name(n), b"", limits));
    check_change(&mut Hash::default(), 65, table, |hash, n, limits| _ = hash.insert(b"f", &vec![0; n], limits));
    check_change(&mut Set::default(), 129, table, |set, n, limits| _ = set.insert(&name(n), limits));
    check_change(&mut Set::default(), 65, table, |set, n, limits| _ = set.insert(&vec![0; n], limits));
    check_change(&mut Set::default(), 513, ["intset", "hashtable"], |set, n, limits| {
        set.insert(n.to_string().as_bytes(), limits);
    });
    check_change(&mut SortedSet::default(), 129, skiplist, |set, n, limits| _ = set.insert(&name(n), 0.5, limits));
    check_change(&mut SortedSet::default(), 65, skiplist, |set, n, limits| _ = set.insert(&vec![0; n], 1.0, limits));
}

#[test]
fn a_list_is_a_listpack_again_at_half_the_threshold() {
    let mut list = List::default();
    check_change(&mut list, 455, ["listpack", "quicklist"], |list, n, limits| {
        list.push(End::Back, [name(n)].iter(), limits);
    });
    check_change(&mut list, 228, ["quicklist", "listpack"], |list, _, limits| list.remove(End::Front, 1, limits));
}

#[test]
fn a_hash_of_ten_short_fields_packs_into_204_bytes() {
    let mut hash = Hash::default();
    (0..10).for_each(|n| _ = hash.insert(format!("field{n}").as_bytes(), b"twelve bytes", &Limits::default()));
    assert!(matches!(hash.into_value(), Value::Flat(_, bytes) if bytes.len() == 204));
}

/// Expects at most `bytes` for each of many 16-byte elements, and little once nearly all are gone.
fn check_footprint<T: DataType>(bytes: usize, mut add: impl FnMut(&mut T, usize), remove: impl Fn(&mut T, usize)) {
    const COUNT: usize = 40_000;
    let mut subject = T::default();
    (0..COUNT).for_each(|number| add(&mut subject, number));
    let full = with_value(&mut subject, Value::allocated_bytes);
    assert!(full <= bytes * COUNT, "{} bytes each", full as f64 / COUNT as f64);
    (0..COUNT).filter(|number| number % 200 != 0).for_each(|number| remove(&mut subject, number));
    let left = with_value(&mut subject, Value::allocated_bytes);
    assert!(left < full / 40, "{left} of {full} bytes are left");
}

#[test]
fn large_collections_are_dense_and_give_memory_back() {
    let (limits, mut rng) = (&Limits::default(), Rng::with_seed(1));
    check_footprint::<Set>(36, |set, n| _ = set.insert(&name(n), limits), |set, n| _ = set.remove(&name(n)));
    check_footprint::<List>(
        19,
        |list, n| list.push(End::Front, [name(n)].iter(), limits),
        |list, _| list.remove(End::Back, 1, limits),
    );
    let remove = |set: &mut SortedSet, n| _ = set.remove(&name(n));
    check_footprint(60, |set: &mut SortedSet, n| _ = set.insert(&name(n), rng.f64(), limits), remove);
    check_footprint(60, |set: &mut SortedSet, n| _ = set.insert(&name(n), n as f64, limits), remove);
}
