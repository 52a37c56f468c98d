use std::ops::Range;

use fastrand::Rng;
use redoubt_resp::Frame;

use crate::harness::{Harness, check};

/// How many of the numbered items get a yes.
fn count_yes(harness: &mut Harness, command: &str, items: Range<usize>) -> usize {
    let items: String = items.map(|item| format!(" {item}")).collect();
    harness.ask(&format!("{command}{items}")).items().iter().filter(|answer| **answer == Frame::Int(1)).count()
}

#[test]
fn commands_answer_as_on_redis_8() {
    check(
        "
        bf.exists f a => 0
        bf.card f => 0
        bf.info f => -ERR not found
        bf.insert f nocreate items a => -ERR not found
        bf.add f a => 1
        modified => true
        bf.add f a => 0
        log =>
        bf.madd f a b => [0 1]
        bf.mexists f b c => [1 0]
        bf.info f => [+Capacity 100 +Size 184 +Number of filters 1 +Number of items inserted 2 +Expansion rate 2]
        bf.info f items => [2]
        bf.info f colour => -Invalid information value
        bf.reserve f 0.1 10 => -ERR item exists
        bf.insert small capacity 2 nonscaling items a a b c d => [1 0 1 -ERR non scaling filter is full]
        bf.add small c => -ERR non scaling filter is full
        resp 3
        bf.madd f a c => [false true]
        bf.info small expansion => {+Expansion rate nil}
        set s text
        bf.add s a => -WRONGTYPE Operation against a key holding the wrong kind of value
    ",
    );
}

#[test]
fn bad_options_make_no_filter() {
    check(
        "
        bf.reserve f x 10 => -ERR bad error rate
        bf.reserve f 1 10 => -ERR error rate must be in the range (0.000000, 1.000000)
        bf.reserve f 0.1 0 => -ERR capacity must be in the range [1, 1073741824]
        bf.reserve f 0.1 10 expansion => -ERR no expansion
        bf.reserve f 0.1 10 expansion 2 nonscaling => -Nonscaling filters cannot expand
        bf.reserve f 1e-40 10 => -ERR could not create filter
        bf.reserve f 0.001 1073741824 => -ERR could not create filter
        bf.insert f error 2 items a => -Bad error rate
        bf.insert f capacity 5 items => -ERR wrong number of arguments for 'bf.insert' command
        bf.insert f soon items a => -Unknown argument received
        exists f => 0
    ",
    );
}

/// Stored filters depend on these bytes. They were worked out from the manual, by a separate program.
#[test]
fn the_format_and_the_hash_never_change() {
    let mut harness = Harness::default();
    harness.check("bf.insert f capacity 1 error 0.01 items apple pear => [1 1]");
    let bytes: String = harness.ask("get f").text().unwrap().iter().map(|byte| format!("{byte:02x}")).collect();
    assert_eq!(
        bytes,
        "424c4f4d01080002000000000000000100000000000000020200000100001000182000400000100000000000000000440100801012000100"
    );
}

#[test]
fn false_positives_stay_within_the_rate_and_nothing_is_lost() {
    const PROBES: usize = 40_000;
    // The first has no slack in its rate, so the bound allows three standard errors of the sample.
    for (rate, options, items) in [
        (1.0 / 64.0, "5000 nonscaling", 5000),
        (0.01, "50", 6000),
        (0.05, "100 expansion 1", 800),
        (0.001, "3000", 3000),
    ] {
        let mut harness = Harness::default();
        harness.check(&format!("bf.reserve f {rate} {options}"));
        let added = count_yes(&mut harness, "bf.madd f", 0..items);
        assert_eq!(harness.ask("bf.card f"), Frame::Int(added as i64));
        assert_eq!(count_yes(&mut harness, "bf.mexists f", 0..items), items);
        let (wrong, allowed) = (count_yes(&mut harness, "bf.mexists f", items..items + PROBES), rate * PROBES as f64);
        assert!(wrong as f64 <= allowed + 3.0 * allowed.sqrt(), "{wrong} false positives at {rate} with {options}");
    }
}

#[test]
fn the_log_rebuilds_the_same_bytes_and_keeps_the_deadline() {
    for capacity in [1, 100, 3000] {
        let (mut rng, mut master, mut next) = (Rng::with_seed(capacity), Harness::default(), 0);
        master.check(&format!("bf.insert f capacity {capacity} items first \n pexpireat f 9000000"));
        for _ in 0..12 {
            let count = 1 << rng.u32(..12);
            count_yes(&mut master, "bf.madd f", next..next + count);
            next += count;
            let mut replica = master.replica();
            assert!(replica.ask("get f") == master.ask("get f"));
            replica.check("pexpiretime f => 9000000");
        }
        assert!(!master.history.to_ascii_lowercase().windows(5).any(|text| text == b"\r\nbf."));
    }
}

#[test]
fn a_large_filter_costs_the_log_a_few_hundred_bytes_a_write() {
    let mut master = Harness::default();
    master.check("bf.reserve f 0.01 1000000 \n bf.add f a \n log => BITFIELD f SET i64 128 1 SET u1 ...");
    assert!(master.history.len() < 600);
    assert!(master.replica().ask("get f") == master.ask("get f"));
}

#[test]
fn growth_stops_at_the_longest_string() {
    let mut harness = Harness::default();
    harness.settings.max_bulk_bytes = 1000;
    harness.check(
        "
        bf.insert f capacity 1 expansion 32768 items a b => [1 -ERR problem inserting into filter...
        bf.mexists f a b => [1 0]
    ",
    );
}

#[test]
fn a_damaged_header_is_refused_or_is_that_of_a_filter_of_the_same_size() {
    check(
        r#"
        bf.add f a
        append f x
        bf.exists f a => -INVALIDOBJ Bloom filter has a damaged header, or a length that does not match it
        setrange f 4 "\x02"
        bf.add f a => -INVALIDOBJ Bloom filter has the unknown format version 2
    "#,
    );
    let (mut rng, mut harness, mut refusals) = (Rng::with_seed(1), Harness::default(), 0);
    count_yes(&mut harness, "bf.madd good", 0..250);
    let good = harness.ask("get good").text().unwrap().to_vec();
    for _ in 0..2000 {
        let (mut bytes, start) = (good.clone(), rng.usize(5..24));
        bytes[start..24.min(start + rng.usize(1..9))].fill([0, 1, 0xff, rng.u8(..)][rng.usize(..4)]);
        harness.run(&[b"set", b"f", &bytes]);
        refusals += usize::from(matches!(harness.ask("bf.info f"), Frame::Error(_)));
        harness.ask("bf.add f new");
        assert!(matches!(harness.ask("strlen f"), Frame::Int(..10_000)));
    }
    assert!(refusals > 1000);
}
