use redoubt_commands::Block;
use redoubt_values::Kind;

use crate::harness::{Harness, check};

#[test]
fn ids_only_go_up() {
    check(
        "
        xadd s nomkstream * f v => nil
        xadd s 0-0 f v => -ERR The ID specified in XADD must be greater than 0-0
        xadd s 0-* f v => '0-1'
        events => new s; xadd s
        xadd s * f v => '1000000-0'
        log => xadd s 1000000-0 f v
        xadd s * f v => '1000000-1'
        xadd s 5-* f v => -ERR The ID specified in XADD is equal or smaller than the target stream top item
        xadd s 2000000-18446744073709551615 f v
        xadd s 2000000-* f v => -ERR The ID specified in XADD is equal...
        xadd s * f v => '2000001-0'
        xadd s 1-x f v => -ERR Invalid stream ID specified as stream command argument
        xadd s * f v g => -ERR wrong number of arguments for 'xadd' command
        xsetid s 7 => -ERR The ID specified in XSETID is smaller than the target stream top item
        xsetid s 18446744073709551615-18446744073709551615 => +OK
        modified => false
        xadd s * f v => -ERR The stream has exhausted the last possible ID, unable to add more items
    ",
    );
}

#[test]
fn ranges_run_both_ways_and_an_emptied_stream_stays() {
    check(
        "
        xadd s 1-1 a 1
        xadd s 1-2 a 2 b 3
        xadd s 2-0 c 4
        xrange s 1 1 => [['1-1' ['a' '1']] ['1-2' ['a' '2' 'b' '3']]]
        xrange s (1-1 + count 1 => [['1-2' ['a' '2' 'b' '3']]]
        xrevrange s + (1-2 => [['2-0' ['c' '4']]]
        xrange s - + count 0 => *nil
        xrange s - (0-0 => -ERR invalid end ID for the interval
        xdel s 1-1 bad => -ERR Invalid stream ID...
        xdel s 1-1 1-1 1-2 2 9 => 3
        events => xdel s
        xlen s => 0
        type s => +stream
        xadd s 2 a 1 => -ERR The ID specified in XADD is equal...
    ",
    );
}

#[test]
fn approximate_trims_take_whole_nodes_and_are_logged_exactly() {
    let mut harness = Harness::default();
    harness.settings.stream_nodes.entries = 3;
    (1..=10).for_each(|id| drop(harness.ask(&format!("xadd s {id} f v"))));
    harness.check(
        "
        xtrim s maxlen ~ 8 => 0
        log =>
        xtrim s maxlen ~ 0 limit 5 => 3
        log => xtrim s MAXLEN = 7
        xadd s minid ~ 9 11 f v
        log => xadd s MAXLEN = 5 11-0 f v
        events => xadd s; xtrim s
        xtrim s minid 9 => 2
        xtrim s maxlen 1 limit 1 => -ERR syntax error, LIMIT cannot be used without the special ~ option
        xtrim s maxlen -1 => -ERR The MAXLEN argument must be >= 0.
    ",
    );
    let mut replica = harness.replica();
    assert_eq!(replica.ask("xrange s - +"), harness.ask("xrange s - +"));
    replica.check("xtrim s maxlen = 1 limit 1 => 2");
}

#[test]
fn a_read_waits_from_the_id_that_was_last_when_it_began() {
    let mut harness = Harness::default();
    harness.check(
        "
        xadd a 5 f v
        xread streams a b 0 0 => [['a' [['5-0' ['f' 'v']]]]]
        xread streams a $ => *nil
        xread streams a b 0 => -ERR Unbalanced 'xread' list of streams...
        resp 3
        xread count 1 streams b a 0 4 => {'a' [['5-0' ['f' 'v']]]}
        xread block 10 streams a b $ 7 => blocks
    ",
    );
    let block = Block { replacements: vec![(6, b"5-0".to_vec())], ..Block::on(4..6, Kind::Stream, Some(1_000_010)) };
    assert_eq!(harness.block, Some(block));
}
