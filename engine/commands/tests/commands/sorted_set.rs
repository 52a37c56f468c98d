use crate::harness::check;

#[test]
fn zadd_obeys_its_conditions() {
    check(
        "
        zadd z xx 1 a => 0
        exists z => 0
        zadd z 1 a 2 b => 2
        zadd z 1 a => 0
        log =>
        zadd z gt ch 0 a 3 b 4 c => 2
        zadd z nx incr 1 a => nil
        zadd z lt incr -1 a => '0'
        events => zincr z
        zincrby z inf a => 'inf'
        zincrby z -inf a => -ERR resulting score is not a number (NaN)
        zadd z 1 d x e => -ERR value is not a valid float
        zadd z nx gt 1 a => -ERR GT, LT, and/or NX options at the same time are not compatible
        zmscore z b d => ['3' nil]
        zrevrank z b withscore => [2 '3']
        zrank z d withscore => *nil
    ",
    );
}

#[test]
fn ranges_go_by_rank_score_or_name() {
    check(
        "
        zadd z 1 a 2 b 2 c 3 d
        zrevrange z 1 -2 => ['c' 'b']
        zrangebyscore z (1 +inf limit 1 -1 => ['c' 'd']
        zrange z 3 (1 byscore rev limit 1 1 withscores => ['c' '2']
        zrangebyscore z 1 3 limit -1 1 => []
        zrangebyscore z 1 3 limit 9223372036854775807 9223372036854775807 => []
        zrange z 0 1 limit 0 1 => -ERR syntax error, LIMIT is only supported...
        zcount z 2 (2 => 0
        zcount z x 1 => -ERR min or max is not a float
        zrangestore copy z 2 2 byscore => 2
        zrevrangebylex copy + (b => ['c']
        zlexcount copy b c => -ERR min or max not valid string range item
        zremrangebyscore z -inf 2 => 3
        zremrangebyrank z 0 0
        events => zremrangebyrank z; del z
        resp 3
        zrange copy 0 0 withscores => [['b' ,2]]
    ",
    );
}

#[test]
fn pops_nest_only_with_a_count() {
    check(
        "
        bzpopmin z 0 => blocks
        zadd z 1 a 2 b 3 c 4 d 5 e 6 f
        zpopmax z 1 => ['f' '6']
        bzmpop 0 1 z max => ['z' [['e' '5']]]
        log => ZPOPMAX z 1
        resp 3
        zpopmin z => ['a' ,1]
        zpopmin z 1 => [['b' ,2]]
        bzpopmin missing z 0 => ['z' 'c' ,3]
        log => ZPOPMIN z
    ",
    );
}

#[test]
fn sorted_and_plain_sets_combine() {
    check(
        "
        zadd z 1 a 2 b inf c
        sadd s b c d
        zunion 2 z s weights 0 3 withscores => ['a' '0' 'b' '3' 'c' '3' 'd' '3']
        zinter 2 z s aggregate max withscores => ['b' '2' 'c' 'inf']
        zintercard 2 z s limit 1 => 1
        zdiffstore out 2 s z => 1
        events => new out; zdiffstore out
        zdiff 1 z weights 1 => -ERR syntax error
        zunion 1 z weights x => -ERR weight value is not a float
        zunionstore out 0 z => -ERR at least 1 input key is needed for 'zunionstore' command
    ",
    );
}

#[test]
fn a_scan_of_a_skiplist_gives_17_digits() {
    check(
        "
        zadd z 1.1 a
        zscan z 0 => ['0' ['a' '1.1']]
        zadd z 2 a-member-of-more-than-sixty-four-bytes-changes-the-name-of-the-encoding
        object encoding z => 'skiplist'
        zscan z 0 match a => ['0' ['a' '1.1000000000000001']]
    ",
    );
}
