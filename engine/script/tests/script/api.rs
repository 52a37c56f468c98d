//! The `redis` table.

use redoubt_resp::Protocol;

use crate::harness::{Server, cache, check, check_errors, check_values, eval_on};

#[test]
fn numbers_reach_commands_without_loss() {
    check_values(&[
        ("unpack(redis.call(200000000, 2^53 - 1, -0.1, 1e100, 1/0))", "200000000 9007199254740991 -0.1 1e+100 inf"),
        ("#redis.call(string.byte(string.rep('x', 500), 1, -1))", "500"),
    ]);
}

#[test]
fn helpers_build_replies() {
    check(&[
        ("return redis.status_reply('FINE x')", "+FINE x|"),
        ("return redis.error_reply('MINE x')", "-MINE x|"),
        ("return redis.error_reply('-MINE x')", "-MINE x|"),
        ("return redis.error_reply('oops')", "-ERR oops|"),
        ("return redis.error_reply(1)", "-ERR wrong number or type of arguments|"),
        ("return redis.status_reply()", "-ERR wrong number or type of arguments|"),
        ("return redis.pcall({})", "-ERR Lua redis lib command arguments must be strings or integers|"),
    ]);
    check_values(&[
        ("redis.sha1hex('')", "da39a3ee5e6b4b0d3255bfef95601890afd80709"),
        ("redis.acl_check_cmd('get', 'k'), redis.acl_check_cmd('set', 'k', 1)", "true false"),
        ("redis.replicate_commands(), redis.breakpoint(), server == redis", "true false true"),
        ("redis.REDIS_VERSION, bit.tohex(redis.REDIS_VERSION_NUM)", "7.2.4 00070204"),
    ]);
}

#[test]
fn misuse_is_named() {
    check_errors(&[
        ("redis.call()", "Please specify at least one argument for this redis lib call"),
        ("redis.call('get', nil)", "Lua redis lib command arguments must be strings or integers"),
        ("redis.sha1hex()", "wrong number of arguments"),
        ("redis.setresp()", "redis.setresp() requires one argument."),
        ("redis.setresp(4)", "RESP version must be 2 or 3."),
        ("redis.set_repl(4)", "Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE."),
        ("redis.log(1)", "redis.log() requires two arguments or more."),
        ("redis.log('x', 'y')", "First argument must be a number (log level)."),
        ("redis.log(4, 'y')", "Invalid debug level."),
        ("redis.acl_check_cmd('nope')", "Invalid command passed to redis.acl_check_cmd()"),
    ]);
}

#[test]
fn the_host_hears_of_logs_propagation_and_protocol() {
    let (mut cache, mut server) = (cache(), Server::default());
    for source in [
        "redis.log(redis.LOG_NOTICE, 'a', 1) redis.set_repl(redis.REPL_AOF) redis.setresp(3) redis.call('one')",
        "redis.call('two')",
    ] {
        eval_on(&mut cache, &mut server, Protocol::Resp3, source);
    }
    assert_eq!(server.events, ["Notice a 1", "propagate 1", "one Resp3", "two Resp2"]);
}
