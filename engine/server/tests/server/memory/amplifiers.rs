//! Requests that cost the server more than their own size, and crowds whose members each cost little.

use std::io::Write;

use redoubt_harness::{Client, wait_until};

use super::{MIB, check_alive, check_oom, noise, send_repeated, set_strings, start_in_container};

#[test]
fn a_monitor_cannot_multiply_a_binary_value() {
    let server = start_in_container(64, "");
    let (mut client, mut monitor) = (server.client(), server.client());
    monitor.check("monitor => +OK");
    client.call(&[&b"SET"[..], b"short", &[0; 20_000]]);
    assert!(monitor.read().to_string().ends_with(&format!("\"short\" \"{}\"", "\\x00".repeat(20_000))));
    assert_eq!(client.call(&[&b"SET"[..], b"long", &vec![0; 16 * MIB]]).to_string(), "+OK");
    check_alive(&server);
    assert_eq!(client.info_number("evicted_clients"), 1);
}

#[test]
fn a_wait_or_a_long_name_that_would_not_fit_is_refused() {
    let server = start_in_container(64, "--notify-keyspace-events KEAm --enable-debug-command yes");
    let (mut client, mut listener) = (server.client(), server.client());
    listener.run("psubscribe *");
    let keys: Vec<_> = (0..200_000).map(|number| number.to_string()).collect();
    client.try_send(&[&["BLPOP".into()], &keys[..], &["0.1".into()]].concat()).unwrap();
    check_oom(client.skim());
    let name = noise(20 * MIB);
    for request in [
        &[&b"BLPOP"[..], &name, b"0.1"][..],
        &[b"XREAD", b"BLOCK", b"100", b"STREAMS", &name, b"$"],
        &[b"SET", &name[..MIB], b"v"],
        &[b"GET", &name],
        &[b"DEL", &name],
    ] {
        client.try_send(request).unwrap();
        check_oom(client.skim());
    }
    let refusal = client.call(&[&b"XREADGROUP"[..], b"GROUP", &name, b"c", b"STREAMS", b"none", b">"]);
    assert!(refusal.to_string().len() < MIB);
    client.send("debug populate 3000000 key 1000");
    check_oom(client.skim());
    check_alive(&server);
}

#[test]
fn a_request_and_its_reply_are_refused_only_if_they_would_not_fit() {
    let server = start_in_container(96, "");
    let mut client = server.client();
    send_repeated(&mut client, &["ECHO"], &noise(30 * MIB), 1);
    assert!(client.skim().is_ok());
    client.call(&[&b"SET"[..], b"long", &noise(30 * MIB)]);
    let payload = client.run("dump long");
    client.run("del long");
    assert_eq!(client.call(&[&b"RESTORE"[..], b"long", b"0", payload.text().unwrap()]).to_string(), "+OK");
    assert!(client.run("get long").text() == Some(&noise(30 * MIB)));
    client.run("del long");
    client.call(&[&b"SET"[..], b"long", &noise(48 * MIB)]);
    client.send("dump long");
    check_oom(client.skim());
    check_alive(&server);
}

#[test]
fn a_full_cache_evicts_for_long_values_as_they_arrive() {
    let server = start_in_container(96, "--maxmemory-policy allkeys-lru");
    let mut client = server.client();
    set_strings(&mut client, "small", 60 * MIB, 1900);
    let store = |client: &mut Client, key: &str, len| client.call(&[b"SET", key.as_bytes(), &noise(len)]).to_string();
    assert_eq!(store(&mut client, "long", 30 * MIB), "+OK");
    std::thread::scope(|scope| {
        let (server, store) = (&server, &store);
        for number in 0..12 {
            scope.spawn(move || assert_eq!(store(&mut server.client(), &number.to_string(), 6 * MIB), "+OK"));
        }
    });
    check_alive(&server);
}

#[test]
fn a_crowd_that_stalls_in_short_requests_keeps_nobody_out() {
    let server = start_in_container(48, "");
    set_strings(&mut server.client(), "key", 30 * MIB, 5000);
    let unfinished = [&b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$15000\r\n"[..], &noise(12_000)].concat();
    let mut watcher = server.client();
    let mut crowd = Vec::new();
    while watcher.info_number("rejected_connections") + watcher.info_number("evicted_clients") == 0 {
        crowd.push(server.client());
        // It may have been turned away.
        let _ = crowd.last_mut().unwrap().stream.write_all(&unfinished);
    }
    wait_until("a new client gets in", || {
        server.client().try_call(&["PING"]).is_ok_and(|it| it.to_string() == "+PONG")
    });
}

#[test]
fn connections_are_not_counted_as_data() {
    let server = start_in_container(96, "");
    let mut client = server.client();
    let before = client.info_number("used_memory");
    let mut crowd: Vec<_> = (0..500).map(|_| server.client()).collect();
    crowd.iter_mut().enumerate().for_each(|(number, it)| _ = it.run(&format!("subscribe channel{number}")));
    assert!(client.info_number("used_memory") < before + 20_000);
}

#[test]
fn with_no_write_a_cache_that_is_exactly_full_loses_no_key() {
    let server = start_in_container(64, "--maxmemory-policy allkeys-lru");
    let mut client = server.client();
    set_strings(&mut client, "key", 40 * MIB, 1900);
    wait_until("eviction has caught up", || client.info_number("current_eviction_exceeded_time") == 0);
    let evicted = client.info_number("evicted_keys");
    let mut crowd: Vec<_> = (0..100).map(|_| server.client()).collect();
    crowd.iter_mut().for_each(|listener| _ = listener.run("subscribe news"));
    (0..100).for_each(|_| _ = client.call(&[&b"PUBLISH"[..], b"news", &noise(30_000)]));
    assert!(client.info_number("evicted_clients") > 0);
    assert_eq!(client.info_number("evicted_keys"), evicted);
}
