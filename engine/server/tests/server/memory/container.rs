//! In a container with a limit and no other setting, no client gets the server killed.

use std::io::Write;

use redoubt_harness::{Client, Server, wait_until};

use super::{MIB, check_alive, check_oom, noise, push_list, send_repeated, set_strings, start_in_container};
use crate::launch;

#[test]
fn the_limits_follow_the_container_unless_they_are_set() {
    let server = launch().in_container(128 * MIB).config("lua-memory-limit 5mb\n").start();
    let mut client = server.client();
    client.check(
        "
        config get maxmemory => ['maxmemory' '83886080']
        config get lua-memory-limit => ['lua-memory-limit' '5242880']
        config rewrite
    ",
    );
    assert!(!std::fs::read_to_string(server.launch.path("redis.conf")).unwrap().contains("maxmemory"));
    server.launch.container().set_limit(256 * MIB);
    wait_until("maxmemory follows", || client.info_number("maxmemory") == 192 << 20);
    client.check(
        "
        config get lua-memory-limit => ['lua-memory-limit' '5242880']
        config set lua-memory-limit auto maxmemory 10mb
        config get lua-memory-limit => ['lua-memory-limit' '67108864']
        config rewrite
    ",
    );
    let file = std::fs::read_to_string(server.launch.path("redis.conf")).unwrap();
    assert!(file.contains("maxmemory 10485760") && !file.contains("lua-memory-limit"), "{file}");
    server.launch.container().set_limit(512 * MIB);
    wait_until("the new limit is seen", || client.info_number("mem_container_limit") == 512 << 20);
    assert_eq!(client.info_number("maxmemory"), 10 << 20);
}

#[test]
fn twice_a_containers_worth_of_writes_is_evicted_or_refused() {
    for flags in
        ["", "--maxmemory-policy allkeys-lru", "--maxmemory 0", "--maxmemory 1gb --maxmemory-policy allkeys-lru"]
    {
        let server = start_in_container(64, flags);
        let mut client = server.client();
        let refused: usize =
            [3000, 900, 50_000].map(|len| set_strings(&mut client, &format!("{len}:"), 40 * MIB, len)).iter().sum();
        check_alive(&server);
        assert_eq!(refused == 0, flags.contains("allkeys"), "{flags}: {refused} were refused");
        assert!(client.info_number("used_memory") > 30 << 20, "{flags}");
    }
}

/// 96 MiB, filled to its `maxmemory` of 53 with a key of each kind among the rest.
fn full_server(flags: &str) -> (Server, Client) {
    let server = start_in_container(96, flags);
    let mut client = server.client();
    push_list(&mut client, "list", 18 * MIB);
    client.call(&[&b"SET"[..], b"string", &noise(18 * MIB)]);
    client.load((0..4000).flat_map(|n| [format!("SADD set {n:01000}"), format!("ZADD zset {n} {n:01000}")]));
    client.load((0..2000).map(|n| format!("XADD stream * field {n:01000}")));
    set_strings(&mut client, "filler", 5 * MIB, 5000);
    (server, client)
}

#[test]
fn a_command_that_asks_for_too_much_gets_an_error_and_changes_nothing() {
    let (server, mut client) = full_server("");
    let keys = client.run("dbsize");
    for line in [
        "setrange huge 400000000 x",
        "srandmember set -200000",
        "sort list by nosort get # get # get # get #",
        "sort list by nosort get # get # get # store new",
    ] {
        client.send(line);
        check_oom(client.skim());
        check_alive(&server);
    }
    assert_eq!(client.run("dbsize"), keys);
}

#[test]
fn a_request_that_does_not_fit_is_skipped_and_the_connection_goes_on() {
    let (server, mut client) = full_server("");
    for (start, arg_bytes, count) in [
        (&["SET", "huge"][..], 120 * MIB, 1),
        (&["RPUSH", "huge"], 20_000, 6000),
        (&["RPUSH", "huge"], 300_000, 400),
        (&["ECHO"], 20 * MIB, 1),
        (&["MGET"], 0, 2_500_000),
        (&["SUBSCRIBE"], 0, 300_000),
    ] {
        send_repeated(&mut client, start, &noise(arg_bytes), count);
        check_oom(client.skim());
        client.check("exists huge => 0");
        check_alive(&server);
    }
}

#[test]
fn a_transaction_cannot_queue_or_build_more_than_fits() {
    let (server, mut client) = full_server("");
    client.check("multi");
    let refusals = (0..3000).filter(|_| {
        client.try_send(&[&b"ECHO"[..], &noise(40_000)]).unwrap();
        client.skim().is_err()
    });
    assert!(refusals.count() > 0);
    client.check("exec => -EXECABORT...");

    client.check("multi");
    client.load((0..4000).map(|number| format!("SETRANGE grown{number} 50000 x")));
    let replies = client.run("exec");
    assert!(replies.items()[0].to_string() == "50001" && replies.items()[3999].to_string().starts_with("-OOM"));
    check_alive(&server);
}

#[test]
fn a_script_cannot_build_or_write_more_than_fits() {
    let (server, mut client) = full_server("--appendonly yes --auto-aof-rewrite-percentage 0 --lua-memory-limit 1gb");
    client.check(
        r#"
        eval "local all = {} for i = 1, 1e7 do all[i] = string.rep('x', 1000) .. i end" 0 => -ERR...not enough memory...
        eval "return #string.rep('x', 3e8)" 0 => -ERR...not enough memory...
        eval "local v = string.rep('x', 9000) for i = 1, 1e7 do redis.call('set', 'one', v) end" 0 => -OOM...
        eval "return 7" 0 => 7
    "#,
    );
    check_alive(&server);
    let (server, mut client) = full_server("");
    client.check(
        r#"eval "local v = string.rep('x', 9000) for i = 1, 1e7 do redis.call('set', i, v) end" 0 => -...memory..."#,
    );
    client.check("flushall \n set k v => +OK");
    check_alive(&server);
}

#[test]
fn clients_that_hold_memory_are_closed_and_no_key_is_evicted() {
    let (server, mut client) = full_server("--maxmemory-policy allkeys-lru");
    let evicted = client.info_number("evicted_keys");
    let hoard = |count: usize, bytes: &[u8]| {
        let mut hoarders: Vec<_> = (0..count).map(|_| server.client()).collect();
        // One may be closed while it is still sending.
        hoarders.iter_mut().for_each(|hoarder| _ = hoarder.stream.write_all(bytes));
        hoarders
    };
    let unfinished = [&b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$200000\r\n"[..], &noise(190_000)].concat();
    for (count, bytes) in [
        (100, &b"lrange list 0 99\r\n".repeat(500)),
        (5, &b"eval \"return redis.call('lrange', 'list', 0, 999)\" 0\r\n".repeat(100)),
        (400, &unfinished),
    ] {
        let penalties =
            |client: &mut Client| client.info_number("evicted_clients") + client.info_number("total_error_replies");
        let before = penalties(&mut client);
        let _hoarders = hoard(count, bytes);
        wait_until("a hoarder is closed, or refused", || {
            client.send("lrange list 0 9999");
            assert_eq!(client.skim().map(|len| len > 10_000_000), Ok(true));
            penalties(&mut client) > before
        });
        wait_until("a new client gets in", || {
            server.client().try_call(&["PING"]).is_ok_and(|it| it.to_string() == "+PONG")
        });
        assert_eq!(client.info_number("evicted_keys"), evicted, "{count} hoarders");
    }

    let _subscribers = hoard(40, b"subscribe news\r\n");
    wait_until("all have subscribed", || client.run("pubsub numsub news").items()[1].to_string() == "40");
    (0..20).for_each(|_| _ = client.call(&[&b"PUBLISH"[..], b"news", &noise(2 * MIB)]));
    check_alive(&server);
    assert_eq!(client.info_number("evicted_keys"), evicted);
}

#[test]
fn the_keys_that_a_client_tracks_cannot_fill_the_container() {
    let (server, mut client) = full_server("");
    let mut listener = server.client();
    let id = listener.run("client id");
    client.run(&format!("client tracking on redirect {id}"));
    client.load((0..30_000).map(|number| format!("EXISTS {number:03000}")));
    check_alive(&server);
    assert!(client.info_number("tracking_total_keys") < 20_000);
}

#[test]
fn a_replica_and_a_restart_fit_whatever_the_master_took() {
    let flags = "--appendonly yes --auto-aof-rewrite-percentage 0";
    let (mut master, mut replica) = (start_in_container(96, flags), start_in_container(96, flags));
    let (mut client, address) = (master.client(), master.launch.address);
    replica.client().run(&format!("replicaof {} {}", address.ip(), address.port()));
    client.check("set first 1 \n wait 1 0 => 1");
    assert_eq!(client.call(&[&b"SET"[..], b"long", &noise(48 * MIB), b"EX", b"1000"]).to_string(), "+OK");
    client.check("wait 1 0 => 1");
    for server in [&mut replica, &mut master] {
        check_alive(server);
        server.client().send("shutdown nosave");
        server.wait();
        let restarted = server.launch.start();
        restarted.client().check(&format!("strlen long => {}", 48 * MIB));
        check_alive(&restarted);
    }
}

#[test]
fn a_full_server_saves_and_loads_the_longest_elements_that_it_takes() {
    let mut server = start_in_container(96, "");
    let mut client = server.client();
    let refusal = client.call(&[&b"RPUSH"[..], b"list", &noise(23 * MIB)]).to_string();
    assert!(refusal.starts_with("-OOM an element of"), "{refusal}");
    client.call(&[&b"XADD"[..], b"stream", b"1-1", b"field", &noise(21 * MIB)]);
    client.call(&[&b"HSET"[..], b"hash", b"field", &noise(21 * MIB)]);
    assert!(set_strings(&mut client, "a", 20 * MIB, 900) > 0);
    client.check("xlen stream => 1 \n hlen hash => 1");
    client.send("shutdown save");
    server.wait();
    let restarted = server.launch.start();
    let mut client = restarted.client();
    // The reply is a copy, which a full container has no room for.
    client.check(&format!("hstrlen hash field => {} \n del hash => 1", 21 * MIB));
    let entry = client.run("xrange stream - +");
    assert!(entry.items()[0].items()[1].items()[1].text() == Some(&noise(21 * MIB)));
    check_alive(&restarted);
}

#[test]
fn a_payload_cannot_expand_to_more_than_fits() {
    let (source, (server, mut client)) = (crate::start(""), full_server(""));
    let mut maker = source.client();
    maker.run("setrange zeros 80000000 x");
    (0..80).for_each(|_| _ = maker.call(&[&b"RPUSH"[..], b"elements", &vec![b'0'; MIB]]));
    for key in ["zeros", "elements"] {
        let payload = maker.run(&format!("dump {key}"));
        client.try_send(&[b"RESTORE", key.as_bytes(), b"0", payload.text().unwrap()]).unwrap();
        check_oom(client.skim());
    }
    check_alive(&server);
}
