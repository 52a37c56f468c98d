use nix::sys::signal::Signal;
use redoubt_harness::{Client, Launch, Server, peer, wait_until};

use crate::{
    replication::{address, wait_for_sync},
    start,
};

/// A server that is stuck in a script, the script's caller, and another client.
fn busy_with(script: &str) -> (Server, Client, Client) {
    let server = start("--busy-reply-threshold 10");
    let [mut caller, mut other] = [(); 2].map(|()| server.client());
    caller.send(&format!("eval \"{script} while true do end\" 0"));
    wait_until("the server is busy", || other.call(&["PING"]).to_string().starts_with("-BUSY"));
    (server, caller, other)
}

#[test]
fn a_script_that_has_not_written_can_be_killed() {
    let (_server, mut caller, mut other) = busy_with("redis.call('get', 'k')");
    other.check("function kill => -BUSY... \n script kill => +OK");
    caller.check("=> -ERR Script killed by user with SCRIPT KILL... \n ping => +PONG");
}

#[test]
fn a_script_that_has_written_ends_only_with_the_server() {
    let (mut server, _caller, mut other) = busy_with("redis.call('set', 'k', 1)");
    other.check("script kill => -UNKILLABLE... \n shutdown => -BUSY...");
    other.send("shutdown nosave");
    assert_eq!(server.wait().code(), Some(0));
}

#[test]
fn a_script_that_has_not_written_does_not_hold_up_sigterm() {
    let (mut server, ..) = busy_with("");
    server.signal(Signal::SIGTERM);
    assert_eq!(server.wait().code(), Some(0));
}

#[test]
fn an_aborted_script_leaves_the_same_writes_in_memory_in_the_aof_and_on_a_replica() {
    let mut master = start("--script-abort-after 200 --appendonly yes --repl-diskless-sync-delay 0");
    let replica = start(&format!("--replicaof {}", address(&master)));
    wait_for_sync(&master, &replica);
    master.client().check(
        r##"
        set before 1
        eval "redis.call('set', 'a', 1) redis.call('set', 'b', 1) while true do end" 0 => -ERR Script aborted after 200 milliseconds by script-abort-after. Its writes so far stay.
        function load "#!lua name=l\nredis.register_function('f', function() redis.call('set', 'c', 1) while true do end end)"
        fcall f 0 => -ERR Script aborted...
        eval "return redis.call('set', 'after', 1)" 0 => +OK
        "##,
    );
    let has_all = |server: &Server| server.client().check("exists before a b c after => 5");
    has_all(&master);
    wait_for_sync(&master, &replica);
    has_all(&replica);
    master.signal(Signal::SIGKILL);
    master.wait();
    has_all(&master.launch.start());
}

#[test]
fn no_script_outlasts_its_bound() {
    start("--script-abort-after 50 --busy-reply-threshold 0").client().check(
        r#"
        eval "while true do pcall(function() while true do end end) end" 0 => -ERR Script aborted...It has written nothing.
        eval "string.find(('a'):rep(1e4), '.-.-.-.-.-b')" 0 => -ERR Script aborted...
        eval "while not redis.pcall('ping').err do end return 'caught'" 0 => -ERR Script aborted...
        setrange large 30000000 x
        eval "while true do redis.call('bitcount', 'large') end" 0 => -ERR Script aborted...
        multi
        eval "while true do end" 0
        incr n
        exec
        get n => '1'
        "#,
    );
}

#[test]
fn refusals_name_the_bound_and_sigterm_waits_no_longer() {
    let mut server = start("--busy-reply-threshold 10 --script-abort-after 2000 --superusers root --appendonly yes");
    let [mut caller, mut other] = [(); 2].map(|()| server.client());
    caller.send("eval \"redis.call('set', 'k', 1) while true do end\" 0");
    wait_until("the server is busy", || other.call(&["PING"]).to_string().starts_with("-BUSY"));
    other.check(
        "script kill => -UNKILLABLE...2000 milliseconds...
         shutdown nosave => -NOPERM...wait for script-abort-after to end the script",
    );
    server.signal(Signal::SIGTERM);
    assert_eq!(server.wait().code(), Some(0));
    server.launch.start().client().check("get k => '1'");
}

#[test]
fn scripts_use_undeclared_keys_publish_and_run_in_transactions() {
    start("").client().check(
        r#"
        multi
        eval "redis.call('select', 1) redis.call('set', 'k', 1) return redis.call('publish', 'c', 'm')" 0
        eval "return redis.call('blpop', 'none', 0)" 0
        get k
        exec => [0 nil nil]
        eval_ro "return redis.call('del', 'k')" 0 => -ERR Write commands are not allowed from read-only scripts...
    "#,
    );
}

#[test]
fn a_script_cannot_take_more_than_its_memory() {
    start("--lua-memory-limit 4mb").client().check(
        r#"
        eval "return #string.rep('x', 8e6)" 0 => -ERR ...not enough memory...
        eval "return #string.rep('x', 8e4)" 0 => 80000
    "#,
    );
}

#[test]
fn time_stands_still_in_a_script() {
    start("").client().check(
        r#"eval "local before = redis.call('time')[2] for i = 1, 1e5 do end return before == redis.call('time')[2]" 0 => 1"#,
    );
}

#[test]
fn eval_evicts_its_oldest_scripts_and_script_load_keeps_its_own() {
    let server = start("");
    let mut client = server.client();
    let loaded = client.text("script load \"return 'loaded'\"");
    let evaluated = client.text("eval \"return redis.sha1hex(ARGV[1])\" 0 \"return redis.sha1hex(ARGV[1])\"");
    client.check(&format!("script exists {loaded} {evaluated} => [1 1]"));
    client.load((0..500).map(|number| format!("eval return({number}) 0")));
    client.check(&format!("script exists {loaded} {evaluated} => [1 0]"));
    assert_eq!(client.info_number("number_of_cached_scripts"), 501);
}

#[test]
fn long_keys_of_a_table_come_in_the_order_that_redis_gives() {
    let script = "local t = {} for i = 1, 128 do t[('k'):rep(i)] = i end return cjson.encode(t)";
    let redis = Launch::new(peer("redis72-server")).start();
    assert_eq!(start("").client().call(&["EVAL", script, "0"]), redis.client().call(&["EVAL", script, "0"]));
}

#[test]
fn a_connection_that_asks_for_the_debugger_runs_no_script() {
    let server = start("");
    let proxy = start(&format!("--proxy {}", server.launch.address));
    for door in [&server, &proxy] {
        door.client().check(
            r#"
            script debug yes => -ERR This server has no Lua debugger...
            eval "return 1" 0 => -ERR This server has no Lua debugger...
            fcall f 0 => -ERR This server has no Lua debugger...
            set k v => -ERR This server has no Lua debugger...
            multi => -ERR This server has no Lua debugger...
            script debug no => +OK
            script debug yes => -ERR This server has no Lua debugger...
            exists k => 0
            multi
            eval "return 1" 0 => -ERR This server has no Lua debugger...
            exec => -EXECABORT...
            script debug no => +OK
            eval "return 1" 0 => 1
            script debug sync => -ERR This server has no Lua debugger...
            reset => +RESET
            eval "return 1" 0 => 1
        "#,
        );
    }
}

#[test]
fn any_script_debug_that_does_not_say_no_arms_the_guard() {
    let server = start("");
    let proxy = start(&format!("--proxy {}", server.launch.address));
    let renamed = crate::launch().config("rename-command script ''\nrename-command eval ''").start();
    for door in [&server, &proxy, &renamed] {
        for request in ["script debug yes lua", "SCRIPT DEBUG sync lua", "script debug", "script debug maybe"] {
            door.client().check(&format!(
                "{request} => -ERR...
                 eval 'return 1' 0 => -ERR This server has no Lua debugger...
                 set k v => -ERR This server has no Lua debugger..."
            ));
        }
        let mut client = door.client();
        client.run("multi");
        client.try_call(&["script", "debug", "yes"]).unwrap();
        client.check("eval 'return 1' 0 => -ERR This server has no Lua debugger... \n exec => -EXECABORT...");
    }
}
