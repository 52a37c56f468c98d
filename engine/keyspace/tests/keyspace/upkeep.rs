use std::collections::BTreeSet;

use redoubt_keyspace::{Deadline, Window};

use crate::{count_with_prefix, fill, keyspace};

#[test]
fn a_round_of_expiry_removes_exactly_the_due_keys() {
    let mut keyspace = keyspace();
    fill(&mut keyspace, "timed", 5000, 0, |n| Deadline::At(n as i64 * 7919 % 5000));
    fill(&mut keyspace, "lasting", 5000, 0, |_| Deadline::Clear);
    for now in [0, 1, 2500, 5000] {
        while !keyspace.expire_step(now) {}
        assert_eq!(keyspace.stats.expired, now as u64);
        assert_eq!(keyspace.summary(0, now).expiring, 5000 - now as usize);
    }
    assert_eq!(count_with_prefix(&mut keyspace, "lasting"), 5000);
}

#[test]
fn a_few_due_keys_among_many_take_one_step() {
    let mut keyspace = keyspace();
    fill(&mut keyspace, "lasting", 20_000, 0, |_| Deadline::Clear);
    fill(&mut keyspace, "later", 20_000, 0, |_| Deadline::At(1000));
    fill(&mut keyspace, "due", 10, 0, |_| Deadline::At(1000));
    for n in 0..10 {
        keyspace.view(0, 0).set_deadline(format!("due{n}").as_bytes(), Some(5));
    }
    assert!(keyspace.expire_step(6));
    assert_eq!(keyspace.stats.expired, 10);
}

#[test]
fn sparse_pages_are_given_back_without_disturbing_keys_deadlines_or_a_snapshot() {
    let mut keyspace = keyspace();
    fill(&mut keyspace, "k", 100_000, 0, |n| Deadline::At(if n % 10 == 0 { 100 } else { 1 }));
    while !keyspace.expire_step(2) {}
    assert!(keyspace.spare_bytes() > 10 << 20);

    let snapshot = keyspace.start_snapshot().unwrap();
    keyspace.advance_snapshot(&snapshot, 500_000);
    (0..2).for_each(|_| while !keyspace.tidy() {});
    assert!(keyspace.spare_bytes() <= 4 << 20, "{}", keyspace.spare_bytes());

    assert!(keyspace.advance_snapshot(&snapshot, usize::MAX));
    let batch = keyspace.take_snapshot_batch(&snapshot);
    let keys: BTreeSet<_> = batch.records().map(|record| record.key).collect();
    assert_eq!((batch.records().count(), keys.len()), (10_000, 10_000));
    assert!(keys.iter().all(|key| keyspace.view(0, 2).get_string(key) == Ok(Some(&[b'v'; 100]))));
    while !keyspace.expire_step(101) {}
    assert_eq!(keyspace.summary(0, 101).keys, 0);
}

#[test]
fn keys_that_differ_in_any_one_byte_are_told_apart_even_with_the_same_hash() {
    for len in 1..50 {
        let (mut keyspace, key) = (keyspace(), vec![0; len]);
        keyspace.view(0, 0).set_string(&key, b"v", Deadline::Clear, crate::SET);
        let hint = keyspace.hint(&key);
        for at in 0..=len {
            let other: Vec<_> = (0..len).map(|index| u8::from(index == at)).collect();
            let mut view = keyspace.view(0, 0);
            view.hint = Some((&other, hint));
            assert_eq!(view.read(&other).is_some(), at == len, "byte {at} of {len}");
        }
    }
}

#[test]
fn a_prefetched_key_is_found_wherever_it_has_gone_since() {
    let (mut keyspace, mut rng, mut model) = (keyspace(), fastrand::Rng::with_seed(1), [None; 40]);
    for _ in 0..2000 {
        let mut window = Window::default();
        window.add(&keyspace, 0, (0..40).map(|key| keyspace.hint(&[key])));
        window.prefetch();
        for _ in 0..6 {
            let (key, len) = (rng.u8(..40), rng.bool().then(|| rng.usize(..30)));
            let mut view = keyspace.view(0, 0);
            assert_eq!(view.get_string(&[key]).unwrap().map(<[u8]>::len), model[usize::from(key)]);
            match len {
                Some(len) => view.set_string(&[key], &vec![key; len], Deadline::Clear, crate::SET),
                None => drop(view.delete(&[key])),
            }
            model[usize::from(key)] = len;
        }
    }
}
