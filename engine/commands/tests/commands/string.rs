use crate::harness::check;

#[test]
fn set_obeys_its_conditions() {
    check(
        "
        set k a xx => nil
        set k a nx => +OK
        set k b nx get => 'a'
        log =>
        set k c ifeq b => nil
        set k c ifeq a get => 'a'
        log => SET k c
        set k d nx xx => -ERR syntax error
        set k d ifeq c nx => -ERR syntax error
        delifeq k a => 0
        delifeq k c => 1
        log => DEL k
        set k d ifeq c => nil
    ",
    );
}

#[test]
fn deadlines_are_logged_as_instants() {
    check(
        "
        set k v ex 10
        log => SET k v PXAT 1010000
        events => new k; set k; expire k
        set k w keepttl
        pttl k => 10000
        getex k px 5 => 'w'
        log => PEXPIREAT k 1000005
        getex k persist
        log => PERSIST k
        getex k exat 1 => 'w'
        log => DEL k
        set k v ex 0 => -ERR invalid expire time in 'set' command
        setex k 9223372036854775807 v => -ERR invalid expire time in 'setex' command
        set k v ex 1 px 1 => -ERR syntax error
    ",
    );
}

#[test]
fn counters_keep_their_deadline_and_refuse_overflow() {
    check(
        "
        set n 9223372036854775806 px 7
        incr n => 9223372036854775807
        incr n => -ERR increment or decrement would overflow
        pttl n => 7
        decrby m -9223372036854775808 => -ERR decrement would overflow
        incrbyfloat m 0.1
        incrbyfloat m 0.2 => '0.3'
        log => SET m 0.3 KEEPTTL
        incr m => -ERR value is not an integer or out of range
    ",
    );
}

#[test]
fn parts_of_a_string_are_read_and_written() {
    check(
        r"
        setrange k 5 '' => 0
        exists k => 0
        setrange k 2 ab => 4
        append k c => 5
        getrange k 1 -1 => '\x00abc'
        getrange k -1 -3 => ''
        getrange k 3 99 => 'bc'
        setrange k 536870912 x => -ERR string exceeds maximum allowed size (proto-max-bulk-len)
        setrange k 70000 x => 70001
        getrange k 2 4 => 'abc'
    ",
    );
}

#[test]
fn msetnx_stores_all_or_nothing() {
    check(
        "
        mset a 1 b 2 a 3 => +OK
        msetnx c 1 b 1 => 0
        mget a b c => ['3' '2' nil]
        mset a 1 b => -ERR wrong number of arguments for 'mset' command
    ",
    );
}

#[test]
fn lcs_reports_runs_from_the_end() {
    check(
        "
        mset a ohmytext b mynewtext
        lcs a b => 'mytext'
        lcs a b idx => ['matches' [[[4 7] [5 8]] [[2 3] [0 1]]] 'len' 6]
        lcs a b idx minmatchlen 4 withmatchlen => ['matches' [[[4 7] [5 8] 4]] 'len' 6]
        lcs a none len => 0
    ",
    );
}
