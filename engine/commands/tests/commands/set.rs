use crate::harness::{Harness, check};

#[test]
fn members_are_added_moved_and_removed() {
    check(
        "
        sadd s 3 1 2 1 => 3
        object encoding s => 'intset'
        smismember s 1 01 => [1 0]
        sadd s x
        object encoding s => 'listpack'
        smembers s => ['1' '2' '3' 'x']
        sscan s 0 match x => ['0' ['x']]
        smove s s x => 1
        log =>
        smove s t x => 1
        events => srem s; new t; sadd t
        smove s t x => 0
        srem s 1 2 3 4 => 3
        events => srem s; del s
    ",
    );
}

#[test]
fn a_pop_is_logged_as_what_it_removed() {
    check(
        "
        spop s => nil
        sadd s a
        spop s 0 => []
        spop s => 'a'
        log => SREM s a
        sadd s 1 2 3
        spop s 2
        log => SREM s ...
        sadd t a b
        resp 3
        spop t 2 => ~['a' 'b']
        log => DEL t
        events => spop t; del t
    ",
    );
}

#[test]
fn sets_combine() {
    check(
        "
        sadd a x 2 1
        sadd b 1 2 3 x
        set text v
        sinter b a => ['x' '2' '1']
        sinter missing text => -WRONGTYPE...
        sintercard 2 a b limit 2 => 2
        sintercard 3 a b => -ERR Number of keys can't be greater than number of args
        sdiff b missing a => ['3']
        sdiff b a a a a a a a a a => ['3']
        sunionstore text a b => 4
        events => sunionstore text
        sinterstore text a missing => 0
        events => keymiss missing; del text
    ",
    );
}

#[test]
fn repeated_picks_stop_at_the_bulk_limit() {
    let mut harness = Harness::default();
    harness.settings.max_bulk_bytes = 60;
    harness.check(
        "
        sadd s a-long-member
        srandmember s -2 => ['a-long-member' 'a-long-member']
        srandmember s -9 => -ERR value is out of range, the reply would exceed proto-max-bulk-len
        srandmember s -9223372036854775807 => -ERR value is out of range, the reply would exceed proto-max-bulk-len
    ",
    );
}
