use crate::harness::check;

#[test]
fn elements_enter_and_leave_at_both_ends() {
    check(
        "
        lpushx l a => 0
        rpush l c d => 2
        events => new l; rpush l
        lpush l b a => 4
        lrange l 0 -1 => ['a' 'b' 'c' 'd']
        lpop l => 'a'
        lpop l 0 => []
        log =>
        rpop l 9 => ['d' 'c' 'b']
        events => rpop l; del l
        lpop l => nil
        lpop l 1 => *nil
        lpop l -1 => -ERR value is out of range, must be positive
        rpop l 1 2 => -ERR wrong number of arguments for 'rpop' command
    ",
    );
}

#[test]
fn indexes_count_from_either_end() {
    check(
        "
        lindex l x => nil
        rpush l a b c d
        lindex l x => -ERR value is not an integer or out of range
        lindex l -1 => 'd'
        lindex l -5 => nil
        lrange l -9223372036854775808 9223372036854775807 => ['a' 'b' 'c' 'd']
        lrange l 0 -5 => []
        lset l -2 C => +OK
        lset l 4 x => -ERR index out of range
        lset missing 0 x => -ERR no such key
        ltrim l 0 -1
        events => ltrim l
        log =>
        ltrim l 1 -2
        lrange l 0 -1 => ['b' 'C']
        ltrim l 1 0
        events => ltrim l; del l
    ",
    );
}

#[test]
fn elements_are_found_by_value() {
    check(
        "
        rpush l a 1 a 2 a
        lpos l a rank -2 => 2
        lpos l a count 0 maxlen 4 => [0 2]
        lpos l a rank 2 count 5 => [2 4]
        lpos l a rank 0 => -ERR RANK can't be zero...
        linsert l after 2 x => 6
        linsert l before y x => -1
        linsert missing before y x => 0
        lrem l -2 a => 2
        lrange l 0 -1 => ['a' '1' '2' 'x']
    ",
    );
}

#[test]
fn a_move_pushes_before_it_pops() {
    check(
        "
        rpush l a b
        set text x
        lmove l text left left => -WRONGTYPE...
        lmove missing text left left => nil
        rpoplpush l l => 'b'
        blmove l m left right 0 => 'b'
        log => LMOVE l m left right
        brpoplpush l m 0 => 'a'
        log => RPOPLPUSH l m
        events => lpush m; rpop l; del l
        lmove m m right right => 'b'
        lrange m 0 -1 => ['a' 'b']
        blmove l m left right 0 => blocks
    ",
    );
}

#[test]
fn blocking_pops_are_logged_as_plain_ones() {
    check(
        "
        blpop k l 0 => blocks
        blmpop 0 2 k l left => blocks
        lmpop 2 k l left => *nil
        rpush l a b c d
        brpop k l 0 => ['l' 'd']
        log => RPOP l
        blmpop 0 2 k l left count 9 => ['l' ['a' 'b' 'c']]
        log => LPOP l 3
        blpop l -1 => -ERR timeout is negative
        lmpop 9223372036854775807 l left => -ERR syntax error
        lmpop 1 l left count 0 => -ERR count should be greater than 0
    ",
    );
}
