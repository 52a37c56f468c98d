use fastrand::Rng;
use redoubt_commands::Digest;
use redoubt_resp::Frame;

use crate::harness::{Harness, check};

fn add_elements(harness: &mut Harness, key: &str, numbers: std::ops::Range<usize>) {
    let elements: Vec<_> = numbers.map(|number| format!("element {number}")).collect();
    harness.run(
        &["pfadd", key].into_iter().chain(elements.iter().map(String::as_str)).map(str::as_bytes).collect::<Vec<_>>(),
    );
}

#[test]
fn the_count_is_cached_until_a_register_changes() {
    check(
        r"
        pfadd h a b c => 1
        events => new h; pfadd h
        pfdebug decode h => 'Z:8436 v:1,1 Z:4274 v:2,1 Z:3068 v:1,1 Z:603'
        getrange h 8 15 => '\x00\x00\x00\x00\x00\x00\x00\x80'
        pfcount h => 3
        log => pfcount h
        pfadd h a => 0
        pfcount h => 3
        log =>
        getrange h 8 15 => '\x03\x00\x00\x00\x00\x00\x00\x00'
        pfselftest => +OK
    ",
    );
}

/// The counts and digests are a real server's.
#[test]
fn values_are_the_bytes_that_redis_makes() {
    for (elements, count, digest) in [
        (100, 100, "23a44717833a12057eef31973cb204a099d9252d"),
        (1600, 1600, "e3c4a602a2914c6f96d04f56620ec6fbaae111f9"),
        (5000, 4980, "6e736bb7ec4ba8dfff92af88d34528f13c3c779a"),
        (50_000, 49_179, "d36f4728455736c33f43e6d25f6c2e8ec4acf746"),
    ] {
        let mut harness = Harness::default();
        add_elements(&mut harness, "h", 0..elements);
        assert_eq!(harness.ask("pfcount h"), Frame::Int(count));
        assert_eq!(Digest::of_value(harness.keyspace.view(0, 0).stored(b"h").unwrap()).to_string(), digest);
    }
}

#[test]
fn a_union_is_the_same_in_either_encoding() {
    let mut harness = Harness::default();
    add_elements(&mut harness, "a", 0..700);
    add_elements(&mut harness, "b", 400..1000);
    harness.check(
        "
        pfcount a b none => 1003
        pfmerge sparse a b
        pfdebug encoding sparse => +sparse
        pfdebug todense b => 1
        pfmerge a b
        pfdebug encoding a => +dense
        pfcount a => 1003
        pfcount sparse => 1003
    ",
    );
    harness.settings.hll_sparse_max_bytes = 20;
    harness.check("pfadd small a b \n pfdebug encoding small => +dense");
}

#[test]
fn corrupt_values_are_refused_and_left_alone() {
    check(
        "
        set s HYLL
        pfadd s a => -WRONGTYPE Key is not a valid HyperLogLog string value.
        pfadd h a
        append h tail
        pfcount h => -INVALIDOBJ Corrupted HLL object detected
        pfmerge d h => -INVALIDOBJ...
        exists d => 0
    ",
    );
    let (mut rng, mut harness, mut refusals) = (Rng::with_seed(1), Harness::default(), 0);
    add_elements(&mut harness, "good", 0..400);
    let good = harness.ask("get good").text().unwrap().to_vec();
    for _ in 0..200 {
        let mut bytes = good[..good.len() - rng.usize(..2) * rng.usize(..200)].to_vec();
        let at = rng.usize(..bytes.len());
        bytes[at] = rng.u8(..);
        for command in ["pfadd h a b c d e f", "pfcount h", "pfmerge h good", "pfdebug todense h"] {
            harness.run(&[b"set", b"h", &bytes]);
            if let Frame::Error(_) = harness.ask(command) {
                assert_eq!(harness.ask("get h").text(), Some(&bytes[..]));
                refusals += 1;
            }
        }
    }
    assert!(refusals > 400);
}
