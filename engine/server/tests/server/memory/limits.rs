use redoubt_harness::{Client, wait_until};

use crate::start;

fn fill(client: &mut Client, count: usize, options: &str) {
    client.load((0..count).map(|n| format!("SET key:{n} {n:01000}{options}")));
}

#[test]
fn a_full_server_refuses_growth_but_serves_reads_and_deletes() {
    let server = start("");
    let mut client = server.client();
    fill(&mut client, 5000, "");
    client.check(
        r#"
        config set maxmemory 3mb
        set more v => -OOM command not allowed when used memory > 'maxmemory'.
        eval "return redis.call('set', 'more', 'v')" 0 => -OOM...
        strlen key:1 => 1000
        del key:1 => 1
        flushall
        set more v => +OK
    "#,
    );
}

#[test]
fn a_string_larger_than_the_machine_is_refused() {
    start("--proto-max-bulk-len 1000000gb").client().check(
        "
        setrange k 900000000000000 x => -OOM command needs at least 900000000000001 bytes of memory...
        setbit k 900000000000000 1 => -OOM...
        exists k => 0
        setrange k 5000000 x => 5000001
    ",
    );
}

#[test]
fn every_policy_keeps_memory_within_the_limit() {
    for scope_and_order in [
        "allkeys-lru",
        "allkeys-lfu",
        "allkeys-random",
        "volatile-lru",
        "volatile-lfu",
        "volatile-random",
        "volatile-ttl",
    ] {
        let server = start(&format!("--maxmemory 4mb --maxmemory-policy {scope_and_order}"));
        let mut client = server.client();
        fill(&mut client, 10_000, " EX 1000");
        assert!(client.info_number("used_memory") < (4 << 20) + 100_000, "{scope_and_order}");
        assert!((5000..8000).contains(&client.info_number("evicted_keys")), "{scope_and_order}");
    }
}

#[test]
fn unlink_and_flush_async_free_in_the_background() {
    let server = start("");
    let mut client = server.client();
    let before = client.info_number("used_memory");
    client.load((0..20_000).map(|n| format!("SADD big {n:0100}")));
    fill(&mut client, 3000, "");
    client.check("unlink big => 1 \n flushall async");
    wait_until("all is freed", || client.info_number("lazyfreed_objects") == 3001);
    assert!(client.info_number("used_memory") < before + (1 << 20));
}

#[test]
fn the_client_that_holds_most_is_closed_when_all_hold_too_much() {
    let server = start("--maxmemory-clients 1mb");
    let [mut hoarder, mut modest] = [(); 2].map(|()| server.client());
    modest.run("setrange k 3000000 x");
    hoarder.send("get k");
    assert!(hoarder.is_closed());
    assert_eq!(modest.info_number("evicted_clients"), 1);
}

/// Sends requests for a gigabyte or more of a value of one megabyte, and checks that the server never held much of it.
#[track_caller]
fn check_stays_small(flags: &str, requests: &[String], outcome: impl FnOnce(&mut Client)) {
    let server = start(flags);
    let mut client = server.client();
    client.check("setrange k 1000000 x \n eval \"return redis.call('sadd', 's', redis.call('get', 'k'))\" 0");
    client.send_raw(requests.join("\r\n") + "\r\n");
    outcome(&mut client);
    assert!(server.peak_resident_bytes() < 200 << 20, "{flags}: {} bytes", server.peak_resident_bytes());
    server.client().check("strlen k => 1000001");
}

#[test]
fn output_limits_hold_in_the_middle_of_a_command() {
    let transaction = [vec!["multi".into()], vec!["get k".into(); 1000], vec!["exec".into()]].concat();
    for flags in ["--client-output-buffer-limit normal 5mb 0 0", "--maxmemory-clients 5mb"] {
        for requests in
            [&[format!("mget{}", " k".repeat(1000))][..], &["srandmember s -999999999".into()], &transaction]
        {
            check_stays_small(flags, requests, |client| assert!(client.is_closed()));
        }
    }
}

#[test]
fn the_reply_to_a_scripts_command_counts_against_its_memory() {
    let request = format!("eval \"return #redis.call('mget', unpack(ARGV))\" 0{}", " k".repeat(1000));
    check_stays_small("--lua-memory-limit 8mb", &[request], |client| client.check("=> -ERR not enough memory..."));
}

#[test]
fn watched_keys_and_tracking_prefixes_count_as_a_clients_memory() {
    let server = start("--maxmemory-clients 200kb");
    for command in ["watch", "client tracking on bcast prefix"] {
        let mut client = server.client();
        let mut call = |number| client.try_call(&format!("{command} {number}:").split(' ').collect::<Vec<_>>());
        assert!((0..3000).any(|number| call(number).is_err()), "{command}");
    }
    assert_eq!(server.client().info_number("evicted_clients"), 2);
}

#[test]
fn telling_clients_of_evictions_does_not_evict_everything() {
    let server = start("--maxmemory-policy allkeys-lru --maxmemory-eviction-tenacity 100");
    let keys = || (0..1000).map(|n| format!("{n:01000}"));
    let mut writer = server.client();
    writer.load(keys().map(|key| format!("SET {key} x")));
    let mut readers = [(); 10].map(|()| server.client());
    for reader in &mut readers {
        reader.check("hello 3 \n client tracking on");
        keys().for_each(|key| drop(reader.call(&["get", &key])));
    }
    let limit = writer.info_number("used_memory") - 60_000;
    writer.run(&format!("config set maxmemory {limit}"));
    wait_until("a key is evicted", || writer.info_number("evicted_keys") > 0);
    readers[0].check("=> >['invalidate' ...");
    assert!(writer.info_number("evicted_keys") < 500);
}
