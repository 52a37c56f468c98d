use crate::harness::check;

#[test]
fn elements_sort_as_numbers_or_text() {
    check(
        "
        rpush l 10 9 1.5
        sort l => ['1.5' '9' '10']
        sort_ro l alpha desc limit 1 5 => ['10' '1.5']
        sort l by nosort desc limit 0 2 => ['1.5' '9']
        sort_ro l store out => -ERR syntax error
        rpush l x
        sort l => -ERR One or more scores can't be converted into double
    ",
    );
}

#[test]
fn patterns_name_keys_and_fields() {
    check(
        "
        sadd s b c a
        mset w_a 3 w_b 1
        hset h_a f A
        sort s by w_* get # get h_*->f => ['c' nil 'b' nil 'a' 'A']
        sort s by nosort store out => 3
        events => new out; sortstore out
        lrange out 0 -1 => ['a' 'b' 'c']
        sort s alpha limit 9 1 store out => 0
        exists out => 0
    ",
    );
}
