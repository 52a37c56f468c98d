use crate::harness::check;

#[test]
fn a_key_lives_through_its_last_millisecond() {
    check(
        "
        set k v px 1500
        ttl k => 2
        wait 1500
        get k => 'v'
        wait 1
        get k => nil
        events => expired k; keymiss k
        ttl k => -2
    ",
    );
}

#[test]
fn expire_treats_no_deadline_as_the_latest() {
    check(
        "
        set k v
        expire k 10 gt => 0
        expire k 10 lt => 1
        expire k 20 nx => 0
        expire k 20 xx gt => 1
        expiretime k => 1020
        expire k 1 gt lt => -ERR GT and LT options at the same time are not compatible
        expire k -1 => 1
        events => del k
    ",
    );
}

#[test]
fn deadlines_travel_with_renamed_moved_and_copied_keys() {
    check(
        "
        set a v px 9
        rename a b => +OK
        events => new b; rename_from a; rename_to b
        rename a b => -ERR no such key
        renamenx b b => 0
        copy b c db 1 => 1
        copy b c db 1 => 0
        move b 1 => 1
        move b 16 => -ERR DB index is out of range
        dbsize => 0
        swapdb 0 1
        pttl b => 9
        pttl c => 9
    ",
    );
}

#[test]
fn listings_leave_out_expired_keys() {
    check(
        "
        set kept v
        set due v px 1
        wait 2
        keys * => ['kept']
        scan 0 type list => ['0' []]
        scan 0 match k* count 100 => ['0' ['kept']]
        randomkey => 'kept'
        scan x => -ERR invalid cursor
    ",
    );
}

#[test]
fn strings_report_the_encoding_that_redis_would_use() {
    check(
        "
        mset n 12 s text
        object encoding n => 'int'
        object encoding s => 'embstr'
        append n 3
        object encoding n => 'raw'
        wait 3000
        object idletime n => 3
        object freq n => -ERR An LFU maxmemory policy is not selected...
    ",
    );
}
