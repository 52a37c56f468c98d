//! Values and errors on their way between Lua and the protocol.

use redoubt_resp::{Protocol, Reply};
use redoubt_script::{Flags, Outcome};

use crate::harness::{INPUT, Server, cache, check, check_values, eval_on};

#[test]
fn lua_values_become_replies() {
    check(&[
        ("return", "$-1|"),
        ("return 1, 2", ":1|"),
        ("return -3.9", ":-3|"),
        ("return 1/0", ":-9223372036854775808|"),
        ("return 'a\\0b'", "$3|a\0b|"),
        ("return {true, false, type}", "*3|:1|$-1|$-1|"),
        ("return {1, {2, {}}, nil, 4}", "*2|:1|*2|:2|*0|"),
        ("return {KEYS, ARGV}", "*2|*2|$2|k1|$2|k2|*1|$2|a1|"),
        ("return {ok = 'a\\r\\nb'}", "+a  b|"),
        ("return {err = 'MINE a\\nb\\r\\n', ok = 'x'}", "-MINE a b|"),
        ("return {1, {err = 'E x'}}", "*2|:1|-E x|"),
        ("return {ok = 1, 5}", "*1|:5|"),
        ("return setmetatable({}, {__index = function() error('ran') end})", "*0|"),
    ]);
}

#[test]
fn resp3_types_fall_back_for_resp2_clients() {
    for (source, resp2, resp3) in [
        ("return {double = 1.5}", "$3|1.5|", ",1.5|"),
        ("return {big_number = '12\\r\\n3'}", "$5|12  3|", "(12  3|"),
        ("return {map = {a = 1}}", "*2|$1|a|:1|", "%1|$1|a|:1|"),
        ("return {set = {a = 1}}", "*1|$1|a|", "~1|$1|a|"),
        ("return {verbatim_string = {format = 'md', string = 'x'}}", "$1|x|", "=5|md :x|"),
        ("return {verbatim_string = {format = 'md'}}", "*0|", "*0|"),
        ("return {true, false}", "*2|:1|$-1|", "*2|:1|_|"),
        ("redis.setresp(3) return {true, false}", "*2|:1|:0|", "*2|#t|#f|"),
    ] {
        for (protocol, expected) in [(Protocol::Resp2, resp2), (Protocol::Resp3, resp3)] {
            assert_eq!(eval_on(&mut cache(), &mut Server::default(), protocol, source), expected, "{source}");
        }
    }
}

#[test]
fn command_replies_become_lua_values() {
    check_values(&[
        ("redis.call('RAW', ':-7|'), redis.call('RAW', '$0||'), redis.call('RAW', '+OK|').ok", "-7  OK"),
        ("redis.call('RAW', '$-1|'), redis.call('RAW', '*-1|'), redis.call('RAW', '_|')", "false false nil"),
        ("cjson.encode(redis.call('RAW', '*3|:1|*1|$2|ab|$-1|'))", r#"[1,["ab"],false]"#),
        ("cjson.encode(redis.call('RAW', '%1|$1|k|~1|$1|m|'))", r#"{"map":{"k":{"set":{"m":true}}}}"#),
        ("redis.call('RAW', ',-inf|').double, redis.call('RAW', '(12|').big_number", "-inf 12"),
        ("redis.call('RAW', '#t|'), redis.call('RAW', '#f|')", "true false"),
        ("redis.call('RAW', '=6|txt:hi|').verbatim_string.string", "hi"),
        ("redis.call('RAW', '=6|txt:hi|').verbatim_string.format", "txt"),
        ("redis.call('RAW', '*1|-E x|')[1].err, redis.pcall('RAW', '-WRONGTYPE no|').err", "E x WRONGTYPE no"),
    ]);
}

#[test]
fn errors_name_the_script_and_line() {
    check(&[
        ("\nerror('x')", "-ERR user_script:2: x script: SHA, on @user_script:2.|"),
        ("#!lua\nerror('x', 0)", "-ERR x script: SHA, on @user_script:2.|"),
        ("error({err = 'MINE x'})", "-MINE x script: SHA, on @user_script:1.|"),
        ("error({})", "-ERR unknown error script: SHA, on @user_script:1.|"),
        ("error()", "-ERR nil script: SHA, on @user_script:1.|"),
        ("\n\nredis.call('RAW', '-WRONGTYPE no|')", "-WRONGTYPE no script: SHA, on @user_script:3.|"),
        ("return {pcall(redis.call, 'RAW', '-WRONGTYPE no|')}", "*2|$-1|$12|WRONGTYPE no|"),
        ("return +", "-ERR Error compiling script (new function): user_script:1: unexpected symbol near '+'|"),
    ]);
}

#[test]
fn a_commands_error_is_told_apart_from_the_scripts_own() {
    for (source, expected) in [
        ("redis.call('RAW', '-E x|')", Outcome::Relayed),
        ("return redis.pcall('RAW', '-E x|')", Outcome::Relayed),
        ("return {redis.pcall('RAW', '-E x|')}", Outcome::Answered),
        ("return redis.error_reply('E x')", Outcome::Answered),
        ("redis.call()", Outcome::Answered),
    ] {
        let mut cache = cache();
        let script = cache.load(source.as_bytes()).unwrap();
        assert_eq!(cache.run(&script, INPUT, &mut Server::default(), &mut Reply::default()), expected, "{source}");
    }
}

#[test]
fn the_first_line_declares_flags() {
    for (source, expected) in [
        ("return 1", Ok(None)),
        ("#!lua\n", Ok(Some(Flags::empty()))),
        ("#!lua flags=\n", Ok(Some(Flags::empty()))),
        ("#!lua flags=no-writes,allow-oom\r\n", Ok(Some(Flags::NO_WRITES | Flags::ALLOW_OOM))),
        ("#!lua", Err("ERR Invalid script shebang")),
        ("#!lua \"\n", Err("ERR Invalid engine in script shebang")),
        ("#!LUA\n", Err("ERR Unexpected engine in script shebang: #!LUA")),
        ("#!lua name=x\n", Err("ERR Unknown lua shebang option: name=x")),
        ("#!lua flags=fast\n", Err("ERR Unexpected flag in script shebang: fast")),
    ] {
        let flags = Flags::declared_by(source.as_bytes()).map_err(|error| error.to_string());
        assert_eq!(flags, expected.map_err(str::to_owned), "{source}");
    }
}

#[test]
fn scripts_are_found_by_digest_until_a_flush() {
    let mut cache = cache();
    cache.load(b"return 1").unwrap();
    cache.load(b"return 1").unwrap();
    cache.load(b"return +").map(drop).unwrap_err();
    assert_eq!(cache.script_count(), 1);
    assert!(cache.find(b"E0E1F9FABFC9D4800C877A703B823AC0578FF8DB").is_some());
    assert!(cache.find(b"e0e1f9").is_none());
    cache.flush();
    assert!(cache.find(b"e0e1f9fabfc9d4800c877a703b823ac0578ff8db").is_none());
}
