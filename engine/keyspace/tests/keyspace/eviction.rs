use redoubt_keyspace::{Deadline, Policy, Ranking, Usage};

use crate::{count_with_prefix, fill, keyspace};

/// Evicts 500 of 1000 cold and 1000 hot keys, and counts the hot ones that went.
fn hot_keys_lost(usage: Usage, volatile_only: bool, ranking: Ranking) -> usize {
    let mut keyspace = keyspace();
    keyspace.options.usage = usage;
    fill(&mut keyspace, "hot", 1000, 0, |_| Deadline::At(9000));
    fill(&mut keyspace, "cold", 1000, 1000, |_| Deadline::At(8000));
    for n in 0..1000 {
        keyspace.view(0, 2000).read(format!("hot{n}").as_bytes());
    }
    (0..500).for_each(|_| assert!(keyspace.evict_one(Policy { volatile_only, ranking, samples: 5 }, 3000)));
    assert_eq!(keyspace.summary(0, 0).keys, 1500);
    1000 - count_with_prefix(&mut keyspace, "hot")
}

#[test]
fn ranked_policies_spare_the_hot_keys_and_random_ones_do_not() {
    let frequency = Usage::Frequency { log_factor: 10, decay_minutes: 1 };
    for volatile_only in [false, true] {
        assert!(hot_keys_lost(Usage::Recency, volatile_only, Ranking::Usage) < 10);
        assert!(hot_keys_lost(frequency, volatile_only, Ranking::Usage) < 10);
        assert!((150..350).contains(&hot_keys_lost(Usage::Recency, volatile_only, Ranking::Random)));
    }
    assert!(hot_keys_lost(Usage::Recency, true, Ranking::NearestDeadline) < 10);
}

#[test]
fn volatile_policies_stop_at_keys_without_a_deadline() {
    for ranking in [Ranking::Usage, Ranking::NearestDeadline, Ranking::Random] {
        let mut keyspace = keyspace();
        fill(&mut keyspace, "k", 600, 0, |n| if n % 2 == 0 { Deadline::At(9000) } else { Deadline::Clear });
        while keyspace.evict_one(Policy { volatile_only: true, ranking, samples: 5 }, 1) {}
        let summary = keyspace.summary(0, 1);
        assert_eq!((summary.keys, summary.expiring), (300, 0));
    }
}

#[test]
fn frequency_decays_while_a_key_is_idle() {
    let usage = Usage::Frequency { log_factor: 10, decay_minutes: 2 };
    let stamp = Usage::with_frequency(20, 0);
    assert_eq!([0, 4, 100].map(|minutes| usage.frequency(stamp, minutes * 60_000)), [20, 18, 0]);
}

#[test]
fn of_keys_used_equally_often_the_older_go_first() {
    let mut keyspace = keyspace();
    keyspace.options.usage = Usage::Frequency { log_factor: 10, decay_minutes: 1 };
    fill(&mut keyspace, "old", 1000, 0, |_| Deadline::Clear);
    fill(&mut keyspace, "new", 1000, 2000, |_| Deadline::Clear);
    let policy = Policy { volatile_only: false, ranking: Ranking::Usage, samples: 5 };
    (0..500).for_each(|_| assert!(keyspace.evict_one(policy, 3000)));
    assert!(count_with_prefix(&mut keyspace, "new") > 990);
}

/// Of 500 large values and 3,000 small ones, some are evicted. Gives the share of each that went, in percent.
fn shares_evicted(usage: Usage, policy: Policy, large_bytes: usize, are_small_hot: bool) -> (usize, usize) {
    let mut keyspace = keyspace();
    keyspace.options.usage = usage;
    for number in 0..3500 {
        let (name, bytes) = if number % 7 == 0 { ("large", large_bytes) } else { ("small", 1500) };
        let time = number + if are_small_hot && name == "small" { 5000 } else { 0 };
        let key = format!("{name}{number}");
        keyspace.view(0, time * 10).set_string(
            key.as_bytes(),
            &vec![7; bytes],
            Deadline::At(900_000 + time),
            crate::SET,
        );
    }
    let limit = if are_small_hot { 300 } else { 1000 };
    (0..limit).for_each(|_| assert!(keyspace.evict_one(policy, 90_000)));
    (100 - count_with_prefix(&mut keyspace, "large") / 5, 100 - count_with_prefix(&mut keyspace, "small") / 30)
}

#[test]
fn every_policy_is_fair_by_key_whatever_the_sizes() {
    let frequency = Usage::Frequency { log_factor: 10, decay_minutes: 0 };
    let rankings = [(Usage::Recency, Ranking::Usage), (frequency, Ranking::Usage), (Usage::Recency, Ranking::Random)];
    let all_keys = rankings.map(|(usage, ranking)| (usage, ranking, false));
    let volatile = rankings.into_iter().chain([(Usage::Recency, Ranking::NearestDeadline)]);
    for (usage, ranking, volatile_only) in volatile.map(|(usage, ranking)| (usage, ranking, true)).chain(all_keys) {
        for large_bytes in [20, 50_000] {
            let policy = Policy { volatile_only, ranking, samples: 5 };
            let (large, small) = shares_evicted(usage, policy, large_bytes, false);
            assert!(large.abs_diff(small) <= 6, "{policy:?} took {large}% and {small}%");
            if ranking != Ranking::Random {
                let (large, small) = shares_evicted(usage, policy, large_bytes, true);
                assert!(large >= 20 && small <= 6, "{policy:?} took {large}% of the cold and {small}% of the hot");
            }
        }
    }
}
