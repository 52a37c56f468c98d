//! What clients hold is not data, and the work for one does not grow with what others have set up.

use std::time::Duration;

use redoubt_harness::{Server, wait_until};

use super::{MIB, push_list, set_strings};
use crate::start;

#[test]
fn a_client_that_does_not_read_evicts_no_keys_and_loses_no_reply() {
    let server = start("--maxmemory 16mb --maxmemory-policy allkeys-lru");
    let (mut writer, mut reader) = (server.client(), server.client());
    push_list(&mut writer, "list", 100_000);
    set_strings(&mut writer, "key", 14 * MIB, 5000);
    reader.send_raw("lrange list 0 -1\r\n".repeat(1000) + "incr done\r\n");
    wait_until("its reads wait", || writer.info_number("mem_clients_normal") > 1 << 19);
    writer.check("set another 1 \n get done => nil");
    assert!(writer.info_number("mem_clients_normal") < 3 << 20);
    assert!((0..1000).all(|_| reader.skim() == Ok(100_906)));
    reader.check("=> 1");
    assert_eq!(writer.info_number("evicted_keys"), 0);
}

#[test]
fn a_client_may_send_a_long_pipeline_before_it_reads() {
    let server = start("");
    let mut client = server.client();
    let key = "k".repeat(500);
    client.call(&["SET", &key, &"v".repeat(1000)]);
    // The requests are far more than the sockets hold, so a server that stopped reading would never get the last.
    client.send_raw(format!("get {key}\r\n").repeat(40_000));
    assert!((0..40_000).all(|_| client.skim() == Ok(1009)));
}

#[test]
fn a_deleted_string_that_a_client_has_yet_to_be_sent_is_not_data() {
    let server = start("--maxmemory 40mb");
    let (mut writer, mut reader) = (server.client(), server.client());
    for removal in ["del long0", "flushall async"] {
        assert_eq!(set_strings(&mut writer, "long", 30 * MIB, 30 * MIB), 0);
        reader.send("get long0");
        wait_until("it is being sent", || writer.text("client list").contains("oll=1"));
        writer.run(removal);
        assert_eq!(set_strings(&mut writer, "key", 30 * MIB, 50_000), 0, "{removal}");
        assert!(writer.info_number("mem_clients_normal") > 29 << 20);
        assert!(reader.skim().unwrap() > 30 * MIB);
        writer.run("flushall");
    }
}

/// The server's processor time for some requests, one after another.
fn cost(server: &Server, line: &str) -> Duration {
    let (mut client, before) = (server.client(), server.cpu_time());
    (0..300).for_each(|_| _ = client.run(line));
    server.cpu_time() - before
}

/// The faults that this guards against multiply a cost by thirty or more.
#[track_caller]
fn check_cost_is_flat(server: &Server, line: &str, set_up: impl FnOnce()) {
    let before = cost(server, line);
    set_up();
    let after = cost(server, line);
    assert!(after < before * 6, "{line} took {before:?}, and then {after:?}");
}

#[test]
fn info_takes_no_longer_for_the_keys_that_are_tracked_or_waited_for() {
    let server = start("");
    let (mut tracker, mut waiter) = (server.client(), server.client());
    check_cost_is_flat(&server, "info stats clients", || {
        let keys: Vec<_> = (0..200_000).map(|number| number.to_string()).collect();
        tracker.run("client tracking on");
        tracker.call(&[&["EXISTS".into()], &keys[..]].concat());
        waiter.try_send(&[&["BLPOP".into()], &keys[..100_000], &["0".into()]].concat()).unwrap();
        wait_until("it waits", || tracker.info_number("total_blocking_keys") == 100_000);
        assert_eq!(tracker.info_number("tracking_total_items"), 200_000);
    });
}

#[test]
fn a_ping_takes_no_longer_for_the_clients_that_wait_for_replicas() {
    let server = start("--hz 1");
    let mut waiters: Vec<_> = (0..900).map(|_| server.client()).collect();
    check_cost_is_flat(&server, "ping", || {
        waiters.iter_mut().for_each(|waiter| waiter.send("wait 1 0"));
        wait_until("all wait", || server.client().info_number("blocked_clients") == 900);
    });
}
