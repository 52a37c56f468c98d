//! Scripts that run too long, too deep or too large end in an error, and the interpreter goes on.

use redoubt_resp::Protocol;
use redoubt_script::ScriptCache;
use redoubt_script::limits::MAX_NESTING;

use crate::harness::{Server, cache, check, check_errors, check_values, eval, eval_on};

#[test]
fn a_kill_cannot_be_caught() {
    let mut cache = cache();
    for source in [
        "while true do end",
        "while true do pcall(function() while true do end end) end",
        "return pcall(function() while true do end end)",
        "local function spin() while true do end end while true do xpcall(spin, spin) end",
        "local function spin() while true do end end xpcall(error, spin) redis.call('late')",
        "local function spawn() for i = 1, 50 do coroutine.resume(coroutine.create(spawn)) end end spawn()",
        "load(math.random) redis.pcall('late')",
        "string.find(('a'):rep(1e4), '.-.-.-.-.-b')",
        "pcall(function() string.gsub(('a'):rep(1e4), '.*.*.*.*.*b', '') end) redis.pcall('late')",
    ] {
        let mut server = Server::killing();
        let reply = eval_on(&mut cache, &mut server, Protocol::Resp2, source);
        assert_eq!(
            reply, "-ERR Script killed by user with SCRIPT KILL... script: SHA, on @user_script:1.|",
            "{source}"
        );
        assert_eq!(server.events, [""; 0], "{source}");
        assert_eq!(eval(&mut cache, "for i = 1, 50000 do end return 1"), ":1|");
    }
}

#[test]
fn memory_is_capped_and_given_back() {
    let mut cache = ScriptCache::new(2 << 20);
    let wide = "local t = {} for i = 1, 15 do t = {t, t, t, t, t, t, t, t} end";
    for source in [
        "local s = 'x' while true do s = s .. s end",
        "local t = {} while true do t = {t} end",
        "string.rep('x', 1e9)",
        "while true do KEYS[#KEYS + 1] = redis.call('echo', #KEYS) end",
        "cjson.decode('[' .. ('[],'):rep(1e5) .. '1]')",
        "cmsgpack.unpack('\\221\\0\\2\\0\\0' .. ('\\144'):rep(2^17))",
        "local s, t = ('x'):rep(1e5), {} for i = 1, 50 do t[i] = s end struct.pack(('!c0'):rep(50), unpack(t))",
        "redis.call('RAW', '*100000|' .. ('*0|'):rep(1e5))",
        "local piece = ('-'):rep(1e4) error(select(2, load(function() return piece end)))",
        &format!("{wide} cjson.encode(t)"),
        &format!("{wide} cmsgpack.pack(t)"),
    ] {
        assert_eq!(eval(&mut cache, source), "-ERR Error running script SHA, not enough memory|", "{source}");
        assert!(cache.interpreter_memory() < 200 << 10, "{source} left {} bytes", cache.interpreter_memory());
    }
    let reply = eval(&mut cache, &format!("{wide} return t"));
    assert_eq!(reply, "-ERR the script's reply is larger than its memory limit allows|");
}

#[test]
fn errors_at_the_memory_limit_do_not_end_the_process() {
    let source = "local hoard
        local function dive() coroutine.wrap(dive)() end
        local function fail() xpcall(error, error) end
        pcall(function() while true do hoard = {hoard} end end)
        for i = 1, 100 do pcall(dive) pcall(fail) pcall(loadstring, 'return 1') hoard = hoard[1] end";
    let mut cache = ScriptCache::new(1 << 20);
    eval(&mut cache, source);
    assert_eq!(eval(&mut cache, "return 1"), ":1|");
}

#[test]
fn nesting_is_bounded() {
    check(&[("local t = {} t[1] = t return t", &("*1|".repeat(MAX_NESTING) + "-ERR reached lua stack limit|"))]);
    check_errors(&[
        ("local function f() return 1 + f() end f()", "stack overflow"),
        ("local function f() (''):gsub('', f) end f()", "C stack overflow"),
        (
            "cjson.encode_max_depth(1e9) local t = {} t[1] = t cjson.encode(t)",
            "Cannot serialise, excessive nesting (1001)",
        ),
        (
            "cjson.decode_max_depth(1e9) cjson.decode(('['):rep(1e5))",
            "Found too many nested data structures (1001) at character 1001",
        ),
        (
            "cmsgpack.unpack(('\\145'):rep(1e5))",
            "stack overflow (too many return values at once; use unpack_one or unpack_limit instead.)",
        ),
        ("struct.unpack(('b'):rep(1e4), ('x'):rep(1e4))", "stack overflow (too many results)"),
        ("('a'):rep(3e5):find(('a?'):rep(3e5))", "pattern too complex"),
        ("('a'):gsub(('.-'):rep(3e5), '')", "pattern too complex"),
        ("('a'):gmatch(('.*'):rep(3e5))()", "pattern too complex"),
    ]);
    check_values(&[
        ("#('a'):rep(2000):match(('a?'):rep(2000)), ('-'):rep(3000):find(('-'):rep(3000), 1, true)", "2000 1 3000"),
        ("loadstring('return ' .. ('('):rep(1e5), '=x')", "nil x:1: chunk has too many syntax levels"),
    ]);
}
