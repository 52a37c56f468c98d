use fastrand::Rng;
use redoubt_resp::Frame;

use crate::harness::{Harness, check};

#[test]
fn a_bit_that_stays_as_it_was_is_no_write() {
    check(
        r"
        setbit b 9 0 => 0
        events => new b; setbit b
        setbit b 9 1 => 0
        setbit b 9 1 => 1
        log =>
        get b => '\x00@'
        getbit b 99 => 0
        setbit b 4294967296 1 => -ERR bit offset is not an integer or out of range
        setbit b 1 2 => -ERR bit is not an integer or out of range
        bitfield b set u8 #1 64 => [64]
        log =>
    ",
    );
}

#[test]
fn counts_and_positions_match_a_walk_over_the_bits() {
    let (mut rng, mut harness) = (Rng::with_seed(1), Harness::default());
    for _ in 0..400 {
        let mut bytes = vec![if rng.bool() { 0 } else { 0xff }; rng.usize(1..120)];
        for _ in 0..rng.u8(..3) {
            let at = rng.usize(..bytes.len());
            bytes[at] = rng.u8(..);
        }
        harness.run(&[b"set", b"b", &bytes]);
        let (start, end, wanted) = (rng.usize(..bytes.len() * 8), rng.usize(..bytes.len() * 9), rng.u8(..2));
        let matching = |wanted| {
            (start..=end)
                .filter(|at| bytes.get(at / 8).is_some_and(|byte| byte >> (7 - at % 8) & 1 == wanted))
                .collect::<Vec<_>>()
        };
        assert_eq!(harness.ask(&format!("bitcount b {start} {end} bit")), Frame::Int(matching(1).len() as i64));
        let first = matching(wanted).first().map_or(-1, |at| *at as i64);
        assert_eq!(harness.ask(&format!("bitpos b {wanted} {start} {end} bit")), Frame::Int(first));
    }
}

#[test]
fn a_clear_bit_follows_the_string_unless_an_end_is_given() {
    check(
        r#"
        bitpos b 0 => 0
        set b "\xff\xff"
        bitpos b 0 => 16
        bitpos b 0 0 -1 => -1
        bitpos b 1 2 => -1
        bitpos b 1 -5 -9 => 0
        bitcount b -5 -9 => 0
        bitcount b 0 => -ERR syntax error
    "#,
    );
}

#[test]
fn shorter_operands_are_padded_with_zeros() {
    check(
        r#"
        mset a "\x0f\xff\x01" b "\x3c"
        bitop and d a b a => 3
        get d => '\x0c\x00\x00'
        bitop xor d b none a
        get d => '3\xff\x01'
        bitop not d b
        get d => '\xc3'
        bitop not d a b => -ERR BITOP NOT must be called with a single source key.
        bitop or d none => 0
        events => keymiss none; del d
    "#,
    );
}

#[test]
fn fields_wrap_saturate_or_fail() {
    check(
        "
        bitfield f set i8 3 -100 get u8 3 incrby i8 3 -100 => [0 156 56]
        bitfield f overflow sat incrby i8 3 100 set u4 20 -1 get u4 20 => [127 0 15]
        bitfield f overflow fail incrby i8 3 1 get i8 3 => [nil 127]
        bitfield f set i64 37 9223372036854775807 incrby i64 37 1 => [0 -9223372036854775808]
        bitfield g overflow sat set i8 0 -999 set i8 0 -9223372036854775808 get i8 0 => [0 -128 127]
        bitfield_ro f get u63 9999 => [0]
        bitfield_ro f set u1 0 1 => -ERR BITFIELD_RO only supports the GET subcommand
        bitfield f get u64 0 => -ERR Invalid bitfield type...
        bitfield f get i64 #9223372036854775807 => -ERR bit offset is not an integer or out of range
        bitfield new overflow fail set u2 8 9 => [nil]
        strlen new => 2
    ",
    );
}
