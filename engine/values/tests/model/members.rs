//! Scanning and sampling, on the set that stands for all three types.

use std::collections::BTreeSet;

use fastrand::Rng;
use redoubt_values::{Limits, Members, Set};

fn name(number: usize) -> Vec<u8> {
    format!("m{number}").into()
}

fn set_of(len: usize) -> Set {
    let mut set = Set::default();
    (0..len).for_each(|number| _ = set.insert(&name(number), &Limits::default()));
    set
}

#[test]
fn a_scan_meets_every_member_that_stays() {
    for seed in 0..10 {
        let (mut rng, mut set, mut cursor) = (Rng::with_seed(seed), set_of(1000), 0);
        let mut unseen: BTreeSet<_> = (0..1000).map(name).collect();
        loop {
            let (next, members) = set.read().scan(cursor, 10);
            members.for_each(|member| _ = unseen.remove(&*member));
            cursor = next;
            if cursor == 0 {
                break;
            }
            for _ in 0..seed * 4 {
                let member = name(rng.usize(..1200));
                _ = if rng.u8(..4) == 0 { set.insert(&member, &Limits::default()) } else { set.remove(&member) };
                unseen.remove(&member);
            }
        }
        assert_eq!(unseen.len(), 0, "seed {seed}");
    }
}

#[test]
fn picks_are_even_after_mass_deletion() {
    for len in [10, 5000] {
        let (mut rng, mut set, mut hits) = (Rng::with_seed(1), set_of(len), [0; 10]);
        (10..len).for_each(|number| _ = set.remove(&name(number)));
        for _ in 0..1000 {
            let mut picks: Vec<_> = set.read().sample(4, &mut rng).collect();
            assert_eq!(picks.iter().map(|pick| pick.to_vec()).collect::<BTreeSet<_>>().len(), 4);
            picks.extend(set.read().sample_with_repeats(5, &mut rng));
            picks.extend(set.read().random(&mut rng));
            picks.iter().for_each(|pick| hits[usize::from(pick[1] - b'0')] += 1);
        }
        assert!(hits.iter().all(|hits| (900..1100).contains(hits)), "{hits:?}");
    }
}
