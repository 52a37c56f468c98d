//! The values that requests are filled with. They are few, so that commands meet one another's keys and members.

use fastrand::Rng;

use super::request;

const TYPES: &str = "string list hash set sorted-set stream bitmap hyperloglog geo";
const SMALL: &str = "0 0 1 1 2 2 3 5 10 100 -1 -1 -2 -3 -100";
const MEMBERS: &str = r#"a a b b c d e 1 1 2 3 -7 10 1.5 007 "" "\xff\r\n" 70000 9223372036854775807 a-member-of-some-length
    a-member-that-is-too-long-to-be-packed-under-the-default-thresholds-of-redis"#;
const SCORES: &str = "0 1 1 2 3 -1 1.5 -2.25 0.1 1e3 1e17 3e-5 inf -inf";
const SCORE_BOUNDS: &str = "-inf -inf +inf +inf 0 1 (1 2 (3 1.5 -1 5";
const NAME_BOUNDS: &str = "- - + + [a (a [c (d [ [zz";
const IDS: &str = "0 0-0 0-1 1 1-1 2-0 2-1 3 3-0 4-0 5-5 7 9-0 18446744073709551615-18446744073709551615";
const SCRIPTS: &str = r##""return 1" "return {KEYS, ARGV}" "return {1.9, true, false, 'a', nil, 2}" "return nosuch" "("
    "return redis.call('incr', KEYS[1])" "return redis.pcall('lpop', KEYS[1])" "return redis.error_reply(ARGV[1])"
    "return {ok = ARGV[1]}" "return {double = tonumber(ARGV[1])}" "return {map = {a = 1}}" "return cjson.encode(ARGV)"
    "#!lua flags=no-writes\nreturn redis.call('del', KEYS[1])" "#!lua\nreturn redis.call('type', KEYS[1])""##;
const LIBRARIES: &str = r##""#!lua name=lib\nredis.register_function('f', function(keys, args) return {keys, args} end)"
    "#!lua name=lib\nredis.register_function{function_name = 'f', flags = {'no-writes'}, callback = function(keys) return redis.call('exists', keys[1]) end}"
    "#!lua name=lib\nreturn" "return 1""##;
/// What DUMP gives for a string and for a set, and something else.
const PAYLOADS: &str = r#""\x00\xc0\x0c\x0a\x00\x3c\x2a\xf8\x51\x5c\x04\xbc\xd5"
    "\x0b\x0c\x02\x00\x00\x00\x02\x00\x00\x00\x01\x00\x02\x00\x0a\x00\x6f\x79\x38\xb1\x34\xeb\x20\x2e" abc"#;
const RULES: &str = "on off nopass >secret <secret resetpass reset ~* ~list:* %R~set:* %W~string:? resetkeys &news
    allchannels resetchannels +@all -@all +@read -@write +get -set +xinfo|stream -object +select|0 clearselectors
    \"(+@list ~list:0)\"";

/// No number here is both large enough to make a command slow and small enough to be accepted as a size.
const AWKWARD: &str = r#"0 1 -1 2 -0 +1 01 " 1" "1 " 1.0 0.5 1e2 0x10 "" nan inf -inf 1e400 1e-400 abc ( (1 [a - + * $ > ~ =
    2147483647 2147483648 -2147483649 4294967296 9223372036854775807 -9223372036854775807 -9223372036854775808
    9223372036854775808 18446744073709551615 18446744073709551616 1-1 1-* 1- nx XX gt count LIMIT withscores store
    list:0 string:0 missing"#;

pub fn pick(rng: &mut Rng, choices: &str) -> Vec<u8> {
    let mut choices = request(choices);
    choices.swap_remove(rng.usize(..choices.len()))
}

pub fn awkward(rng: &mut Rng) -> Vec<u8> {
    pick(rng, AWKWARD)
}

/// Usually one that is meant for the group's type. Those that end in 2 do not exist at first.
pub fn key(rng: &mut Rng, group: &str) -> Vec<u8> {
    let is_typed = TYPES.split(' ').any(|known| known == group) && rng.u8(..10) > 0;
    [if is_typed { group.into() } else { pick(rng, TYPES) }, pick(rng, ":0 :0 :1 :1 :2")].concat()
}

/// A value for the argument that the command's syntax calls `name`.
pub fn value(rng: &mut Rng, command: &str, group: &str, name: &str) -> Vec<u8> {
    let choices = match (name, group) {
        ("key", _) if command.starts_with("sort") => {
            "list:0 list:1 set:0 set:1 sorted-set:0 sorted-set:1 hash:0 list:2"
        }
        ("key", _)
            if command.starts_with("zunion") || command.starts_with("zinter") || command.starts_with("zdiff") =>
        {
            "sorted-set:0 sorted-set:0 sorted-set:1 sorted-set:1 sorted-set:2 set:0 set:1 list:0"
        }
        ("key" | "key1" | "key2" | "newkey" | "source" | "destination" | "src" | "dst", _)
        | ("destkey" | "sourcekey", _) => return key(rng, group),
        ("db" | "destination-db" | "index1" | "index2", _) | ("index", "connection") => "0 0 0 0 1",
        ("pattern", _) if command.starts_with("sort") => "# weight:* weight:* hash:*->a string:* nosort",
        ("pattern" | "library-name-pattern", _) => r"* * a* ?:1 *:[01] [^a]* l* n?ws \\a",
        ("type", _) => "string list hash set zset stream LIST",
        ("cursor", _) => "0",
        ("seconds" | "milliseconds" | "timeout", _) => "1 1 1 1 0 -1",
        ("unix-time-seconds", _) => "1 9000000000 9000000001 9900000000",
        ("unix-time-milliseconds", _) => "1 9000000000000 9000000000499 9000000000500",
        ("min" | "max", _) if command.contains("lex") => NAME_BOUNDS,
        ("min" | "max" | "start" | "stop", _) if matches!(command, "zrange" | "zrangestore") => {
            [SMALL, SMALL, SCORE_BOUNDS, NAME_BOUNDS][rng.usize(..4)]
        }
        ("min" | "max", _) => SCORE_BOUNDS,
        ("score" | "weight", _) | ("increment", "sorted-set") => SCORES,
        ("increment", _) if command.ends_with("float") => SCORES,
        ("increment" | "decrement", _) | ("value", "bitmap") if command != "setbit" => {
            "1 -1 5 100 -200 65536 9223372036854775807 -9223372036854775808"
        }
        ("bit" | "value", "bitmap") => "0 1",
        ("encoding", _) => "u1 u4 u8 i5 i8 i16 u63 i64",
        ("offset", "bitmap") => "0 1 7 8 13 100 #0 #2",
        ("group", _) => "readers readers readers others",
        ("consumer", _) => "ann bob",
        ("min-idle-time" | "ms", _) => "0 0 0 1",
        ("id", _) if command == "xreadgroup" => "> > > 0 2-0",
        ("id", _) if command == "xadd" => "0-1 5-5 6 7-* 8-1 9-* 10-0 11-*",
        ("start", "stream") => "- - 0 2 (2-0 3-0 +",
        ("end", "stream") => "+ + 9 3 (4-0 2-0 -",
        ("threshold", _) => "0 1 2 3 5 100 3-0",
        ("id" | "last-id" | "lastid" | "max-deleted-id", _) => IDS,
        ("longitude", _) => "13.361389 15.087269 12.5 14 -179.9 180",
        ("latitude", _) => "38.115556 37.502669 41.9 38 -85 0",
        ("radius" | "width" | "height", _) => "0 1 150 400 5000 300000",
        ("member" | "member1" | "member2", "geo") => "a b c d e",
        ("channel" | "shardchannel", _) => "news sport",
        ("serialized-value", _) => PAYLOADS,
        ("script", _) => SCRIPTS,
        // That of `return 1`, and of nothing known.
        ("sha1", _) => "e0e1f9fabfc9d4800c877a703b823ac0578ff8db ffffffffffffffffffffffffffffffffffffffff",
        ("function-code", _) => LIBRARIES,
        ("function", _) => "f f F g",
        ("library-name", _) => "lib other",
        ("username", _) => "ann ann bob",
        ("rule", _) => RULES,
        ("command", _) => "get set lpush llen publish select nosuch",
        ("arg", "server") => "list:0 string:0 news 0",
        ("element" | "pivot" | "member" | "field" | "value" | "item" | "message" | "arg", _) => MEMBERS,
        _ => SMALL,
    };
    pick(rng, choices)
}
