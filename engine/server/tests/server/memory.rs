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
