//! A proxy stays within its container, and fails only the clients that are at fault.

use std::{thread, time::Duration};

use redoubt_harness::{Client, Server};

use super::{MIB, check_alive, noise, push_list};
use crate::launch;

#[test]
fn a_proxy_holds_no_more_than_its_container_has() {
    let server = crate::start("");
    push_list(&mut server.client(), "list", 40 * MIB);
    let proxy = launch().in_container(48 * MIB).args(["--proxy", &server.launch.address.to_string()]).start();
    let mut hoarders: Vec<_> = (0..30).map(|_| proxy.client()).collect();
    hoarders.iter_mut().for_each(|hoarder| hoarder.send_raw("lrange list 0 999\r\n".repeat(20)));
    for _ in 0..3 {
        let mut client = proxy.client();
        client.send("lrange list 0 -1");
        assert!(!matches!(client.try_skim(), Ok(Ok(_))));
        let _ = proxy.client().try_call(&[&b"SET"[..], b"huge", &noise(60 * MIB)]);
        let _ = proxy.client().try_call(&[&b"SET"[..], b"large", &noise(20 * MIB)]);
    }
    check_alive(&proxy);
}

/// A server with a string `value` of 1 MiB, and a proxy to it whose buffers may take 24 MiB.
fn start_pair() -> (Server, Server) {
    let server = crate::start("");
    server.client().call(&[&b"SET"[..], b"value", &noise(MIB)]);
    let proxy = launch().in_container(48 * MIB).args(["--proxy", &server.launch.address.to_string()]).start();
    (server, proxy)
}

/// Runs `work` for each of `count` clients at once, while another client counts and must see no error.
fn run_crowd(proxy: &Server, count: usize, work: impl Fn(&mut Client) + Sync) {
    let mut bystander = proxy.client();
    let mut clients: Vec<_> = (0..count).map(|_| proxy.client()).collect();
    clients.iter_mut().for_each(|client| client.check("exists value => 1"));
    thread::scope(|scope| {
        let workers: Vec<_> = clients.iter_mut().map(|client| scope.spawn(|| work(client))).collect();
        for number in (1..).take_while(|_| !workers.iter().all(|worker| worker.is_finished())) {
            bystander.check(&format!("incr count => {number}"));
        }
    });
    check_alive(proxy);
    assert!(!proxy.log().contains("Closing the client") && !proxy.log().contains("Lost a link"), "{}", proxy.log());
}

#[test]
fn clients_that_read_their_replies_only_wait() {
    let (_server, proxy) = start_pair();
    // Their replies are more than the proxy has room for, and more than the server would keep for one link.
    run_crowd(&proxy, 300, |client| {
        client.send("get value");
        // Without a head start for the proxy, nothing would pile up in it.
        thread::sleep(Duration::from_millis(300));
        assert!(client.skim().is_ok_and(|len| len >= MIB));
    });
}

#[test]
fn clients_that_send_long_requests_at_once_only_wait() {
    let (_server, proxy) = start_pair();
    let value = noise(MIB);
    run_crowd(&proxy, 100, |client| assert_eq!(client.call(&[&b"SET"[..], b"value", &value]).to_string(), "+OK"));
}

#[test]
fn clients_that_stall_are_closed_and_the_link_that_they_share_goes_on() {
    let (_server, proxy) = start_pair();
    let mut stalled: Vec<_> = (0..5).map(|_| proxy.client()).collect();
    for client in &mut stalled {
        client.check("exists value => 1");
        client.send_raw("get value\r\n".repeat(5));
    }
    let mut bystander = proxy.client();
    for number in 1..=20 {
        bystander.check(&format!("incr count => {number}"));
        bystander.send("get value");
        assert!(bystander.skim().is_ok_and(|len| len >= MIB));
    }
    check_alive(&proxy);
    assert!(proxy.log().contains("clients passed proxy-buffer-limit") && !proxy.log().contains("Lost a link"));
}
