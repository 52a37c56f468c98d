use fastrand::Rng;
use redoubt_resp::Frame;

use crate::harness::{Harness, check};

fn with_group() -> Harness {
    let mut harness = Harness::default();
    harness.check("xadd s 1 f a \n xadd s 2 f b \n xadd s 3 f c \n xgroup create s g 0");
    harness
}

#[test]
fn groups_need_their_stream() {
    check(
        "
        xgroup create s g $ => -ERR The XGROUP subcommand requires the key to exist...
        xgroup create s g bad mkstream => -ERR Invalid stream ID...
        exists s => 0
        xgroup create s g $ mkstream => +OK
        modified => true
        xgroup create s g $ => -BUSYGROUP Consumer Group name already exists
        xgroup create s h $ entriesread 0 => +OK
        modified => false
        xgroup setid s x 0 => -NOGROUP No such consumer group 'x' for key name 's'
        xreadgroup group x c streams s > => -NOGROUP No such key 's' or consumer group 'x' in XREADGROUP with GROUP option
        xgroup destroy s h => 1
        events => xgroup-destroy s
    ",
    );
}

#[test]
fn deliveries_stay_pending_until_acknowledged() {
    with_group().check(
        "
        xreadgroup group g ann count 1 streams s > => [['s' [['1-0' ['f' 'a']]]]]
        log => XCLAIM s g ann 0 1-0 TIME 1000000 RETRYCOUNT 1 FORCE JUSTID LASTID 1-0
        events => xgroup-createconsumer s
        modified => false
        xreadgroup group g bob count 1 noack streams s > => [['s' [['2-0' ['f' 'b']]]]]
        log => XGROUP SETID s g 2-0 ENTRIESREAD 2; XGROUP CREATECONSUMER s g bob
        xreadgroup group g ann streams s >
        wait 30
        xdel s 1
        xreadgroup group g ann streams s 0 => [['s' [['1-0' *nil] ['3-0' ['f' 'c']]]]]
        xpending s g => [2 '1-0' '3-0' [['ann' '2']]]
        xpending s g - + 9 ann => [['1-0' 'ann' 30 1] ['3-0' 'ann' 0 2]]
        xpending s g idle 1 - + 9 => [['1-0' 'ann' 30 1]]
        xack s g 1 2 => 1
        xgroup delconsumer s g ann => 1
        xpending s g => [0 nil nil *nil]
    ",
    );
}

#[test]
fn a_read_that_blocks_again_changes_nothing() {
    let mut harness = with_group();
    harness.check(
        "
        xgroup setid s g $
        xreadgroup group g ann block 0 streams s > => blocks
        log => XGROUP CREATECONSUMER s g ann
        xreadgroup group g ann block 0 streams s > => blocks
        log =>
    ",
    );
    assert!(harness.keyspace.effects.is_empty());
    assert!(harness.block.unwrap().wake_when_gone);
}

#[test]
fn claims_take_idle_entries_and_drop_deleted_ones() {
    with_group().check(
        "
        xreadgroup group g ann streams s >
        wait 100
        xclaim s g bob 101 1 => []
        xclaim s g bob 100 1 idle 7 => [['1-0' ['f' 'a']]]
        xpending s g - 1 9 => [['1-0' 'bob' 7 2]]
        xclaim s g bob 0 1 later => -ERR Unrecognized XCLAIM option 'later'
        xdel s 2
        xautoclaim s g cy 50 - count 1 => ['3-0' [] ['2-0']]
        xautoclaim s g cy 50 3-0 justid => ['0-0' ['3-0'] []]
        xinfo consumers s g => [['name' 'ann' 'pending' 0 'idle' 100 'inactive' 100] ['name' 'bob' 'pending' 1 ...
    ",
    );
}

#[test]
fn lag_counts_no_entry_that_was_trimmed() {
    with_group().check(
        "
        xreadgroup group g c count 1 streams s >
        xtrim s maxlen 1
        xinfo groups s => [['name' 'g' 'consumers' 1 'pending' 1 'last-delivered-id' '1-0' 'entries-read' 1 'lag' 1]]
        xtrim s maxlen 0
        xinfo groups s => [['name' 'g' 'consumers' 1 'pending' 1 'last-delivered-id' '1-0' 'entries-read' 1 'lag' 0]]
        xadd s 9 f v
        xreadgroup group g c streams s >
        xinfo groups s => [['name' 'g' 'consumers' 1 'pending' 2 'last-delivered-id' '9-0' 'entries-read' 4 'lag' 0]]
    ",
    );
}

#[test]
fn lag_is_unknown_across_a_deleted_entry() {
    with_group().check(
        "
        resp 3
        xinfo groups s => [{'name' 'g' 'consumers' 0 'pending' 0 'last-delivered-id' '0-0' 'entries-read' nil 'lag' 3}]
        xdel s 2
        xinfo groups s => [{'name' 'g' 'consumers' 0 'pending' 0 'last-delivered-id' '0-0' 'entries-read' nil 'lag' nil}]
        xreadgroup group g c streams s >
        xinfo groups s => [{'name' 'g' 'consumers' 1 'pending' 2 'last-delivered-id' '3-0' 'entries-read' 3 'lag' 0}]
    ",
    );
}

#[test]
fn replaying_the_log_rebuilds_entries_groups_and_deliveries() {
    let (mut rng, mut master) = (Rng::with_seed(1), with_group());
    for step in 4..1500 {
        master.now += rng.i64(0..5);
        let (id, count, who) = (step - rng.usize(..step.min(40)), rng.usize(1..4), rng.char('a'..='d'));
        let reply = master.ask(&match rng.u8(..16) {
            0..6 => format!("xadd s maxlen ~ 150 {step} f {step}"),
            6..9 => format!("xreadgroup group g {who} count {count} streams s >"),
            9 => format!("xreadgroup group g {who} count {count} noack streams s >"),
            10 => format!("xreadgroup group g {who} count {count} streams s {id}"),
            11 => format!("xclaim s g {who} 9 {id} force lastid {id}"),
            12 => format!("xautoclaim s g {who} 9 {id} count {count}"),
            13 => format!("xdel s {id}"),
            _ => format!("xack s g {id}"),
        });
        assert!(!matches!(reply, Frame::Error(_)), "{reply}");
        if step % 250 == 0 {
            let mut replica = master.replica();
            replica.now = master.now;
            for question in ["xrange s - +", "xinfo groups s", "xpending s g - + 9999"] {
                assert_eq!(replica.ask(question).to_string(), master.ask(question).to_string());
            }
        }
    }
}
