use crate::harness::check;

#[test]
fn fields_are_set_read_and_removed() {
    check(
        "
        hset h a 1 b 2 => 2
        events => new h; hset h
        hmset h a 3 c hello => +OK
        hset h a 1 b => -ERR wrong number of arguments for 'hset' command
        hsetnx h a 9 => 0
        log =>
        hmget h a x => ['3' nil]
        hstrlen h c => 5
        hexists h x => 0
        hkeys h => ['a' 'b' 'c']
        hvals h => ['3' '2' 'hello']
        hscan h 0 match [ab] => ['0' ['a' '3' 'b' '2']]
        hdel h a b x => 2
        resp 3
        hgetall h => {'c' 'hello'}
        hdel h c
        events => hdel h; del h
        hgetall h => {}
    ",
    );
}

#[test]
fn fields_count() {
    check(
        "
        hincrby h n 9223372036854775807 => 9223372036854775807
        hincrby h n 1 => -ERR increment or decrement would overflow
        hincrbyfloat h f 10.50 => '10.5'
        log => HSET h f 10.5
        hincrby h f 1 => -ERR hash value is not an integer
        hincrbyfloat new f inf => -ERR value is NaN or Infinity
        exists new => 0
    ",
    );
}

#[test]
fn random_fields_pair_up_in_resp3() {
    check(
        "
        hrandfield h => nil
        hrandfield h -9223372036854775807 => []
        hset h f v
        hrandfield h 5 => ['f']
        hrandfield h -2 withvalues => ['f' 'v' 'f' 'v']
        hrandfield h -9223372036854775807 withvalues => -ERR value is out of range
        resp 3
        hrandfield h 1 withvalues => [['f' 'v']]
    ",
    );
}
