use std::collections::{BTreeMap, BTreeSet};

use redoubt_base::slots::{SlotSet, slot_of};
use redoubt_keyspace::{Deadline, Keyspace, SlotCursor};

use crate::{SET, fill};

fn keyspace() -> Keyspace {
    Keyspace::with_slots([7; 16], 1)
}

#[test]
fn a_walk_meets_each_key_once_and_knows_which_it_has_passed_while_tables_grow_and_shrink() {
    let (mut keyspace, mut rng) = (keyspace(), fastrand::Rng::with_seed(1));
    let name = |number: usize| format!("{{{}}}{number}", number % 3).into_bytes();
    let slots: SlotSet = [b"0", b"1"].into_iter().map(|tag| slot_of(tag)).collect();
    let (mut stored, mut copy, mut cursor) = (BTreeSet::new(), BTreeSet::new(), SlotCursor::default());
    for step in 0.. {
        // It swings between nearly empty and nearly full.
        for key in (0..300).map(|_| name(rng.usize(..1500))) {
            let is_sent = slots.contains(slot_of(&key)) && cursor.has_passed(keyspace.hint(&key));
            if step / 12 % 2 == 0 {
                keyspace.view(0, 0).set_string(&key, b"v", Deadline::Clear, SET);
                copy.extend(is_sent.then(|| key.clone()));
                stored.insert(key);
            } else {
                keyspace.view(0, 0).delete(&key);
                assert_eq!(copy.remove(&key), stored.remove(&key) && is_sent);
            }
        }
        if keyspace.walk_slots(&slots, &mut cursor, 1, |entry, _| assert!(copy.insert(entry.key().to_vec()))) {
            assert!(step > 48, "the tables never shrank");
            break;
        }
    }
    stored.retain(|key| slots.contains(slot_of(key)));
    assert_eq!(copy, stored);
    assert_eq!(keyspace.count_in_slots(&slots), stored.len());
}

#[test]
fn a_slots_keys_can_be_taken_out_by_turns() {
    let mut keyspace = keyspace();
    fill(&mut keyspace, "{tag}", 500, 0, |_| Deadline::Clear);
    fill(&mut keyspace, "other", 20_000, 0, |_| Deadline::Clear);
    let slot = slot_of(b"tag");
    assert_eq!(keyspace.keys_in_slot(slot, usize::MAX).len(), keyspace.count_in_slot(slot));
    while keyspace.count_in_slot(slot) > 0 {
        let keys = keyspace.keys_in_slot(slot, 7);
        assert!((1..=7).contains(&keys.len()));
        assert!(keys.iter().all(|key| slot_of(key) == slot && keyspace.view(0, 0).delete(key)));
    }
}

#[test]
fn scan_and_its_kin_see_every_key_but_those_of_hidden_slots() {
    let mut keyspace = keyspace();
    fill(&mut keyspace, "key", 5000, 0, |_| Deadline::Clear);
    keyspace.hide_slots((0..8000).collect());
    let (mut view, mut seen, mut cursor) = (keyspace.view(0, 0), BTreeMap::<_, usize>::new(), 0);
    loop {
        let (next, entries) = view.scan(cursor, 10, |_| true);
        entries.iter().for_each(|entry| *seen.entry(entry.key().to_vec()).or_default() += 1);
        cursor = next;
        if cursor == 0 {
            break;
        }
    }
    let visible = (0..5000).map(|n| format!("key{n}").into_bytes()).filter(|key| slot_of(key) >= 8000);
    assert_eq!(seen, visible.map(|key| (key, 1)).collect());
    assert_eq!((view.count(), view.entries().count()), (seen.len(), seen.len()));
    assert!((0..200).all(|_| seen.contains_key(view.random_entry().unwrap().key())));
}
