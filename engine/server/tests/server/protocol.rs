use std::{io::Write, net::Shutdown};

use redoubt_harness::wait_until;
use redoubt_resp::Frame;

use crate::start;

#[test]
fn a_bad_request_is_answered_after_the_good_ones_and_closes_that_client_alone() {
    let server = start("");
    let mut bystander = server.client();
    for (request, error) in [
        ("*1\r\n$-5\r\n", "invalid bulk length"),
        ("*1\r\n$536870913\r\n", "invalid bulk length"),
        ("*99999999999\r\n", "invalid multibulk length"),
        ("*1\r\n:1\r\n", "expected '$', got ':'"),
        ("set 'open\r\n", "unbalanced quotes in request"),
    ] {
        let mut client = server.client();
        client.send_raw(format!("PING\r\n{request}PING\r\n"));
        client.check(&format!("=> +PONG \n => -ERR Protocol error: {error}"));
        assert!(client.is_closed());
        bystander.check("ping => +PONG");
    }
}

#[test]
fn declared_lengths_take_no_memory() {
    let server = start("");
    let mut watcher = server.client();
    let before = watcher.info_number("used_memory");
    let mut clients: Vec<_> = (0..20).map(|_| server.client()).collect();
    clients.iter_mut().for_each(|client| client.send_raw("*2000000000\r\n$500000000\r\nx"));
    wait_until("all of it is read", || {
        watcher.text("client list").lines().filter(|line| !line.contains("qbuf=0 ")).count() > 20
    });
    assert!(watcher.info_number("used_memory") < before + (1 << 20));
}

#[test]
fn a_long_pipeline_is_answered_in_order_even_after_the_client_stops_sending() {
    let server = start("");
    let mut client = server.client();
    client.send_raw("INCR n\r\n".repeat(50_000));
    client.stream.shutdown(Shutdown::Write).unwrap();
    (1..=50_000).for_each(|n| assert_eq!(client.read(), Frame::Int(n)));
    assert!(client.is_closed());
}

#[test]
fn large_binary_values_survive_a_reader_that_lags() {
    let server = start("");
    let (mut client, mut rng, mut value) = (server.client(), fastrand::Rng::with_seed(1), vec![0; 3 << 20]);
    rng.fill(&mut value);
    client.call(&[b"SET", &value[..1000], &value]);
    (0..10).for_each(|_| client.try_send(&[b"GET", &value[..1000]]).unwrap());
    server.client().check("ping => +PONG");
    (0..10).for_each(|_| assert!(client.read() == Frame::Bulk(value.clone())));
}

#[test]
fn hello_switches_the_protocol_and_reset_switches_it_back() {
    start("").client().check("
        hset h f v
        hello 3 setname app => {'server' 'redis' 'version' '7.2.4' 'proto' 3 'id' ... 'mode' 'standalone' 'role' 'master' 'modules' []}
        hgetall h => {'f' 'v'}
        client info => ='txt:id=... name=app ... resp=3 lib-name= lib-ver=\\n'
        hello 4 => -NOPROTO unsupported protocol version
        select 15
        reset => +RESET
        hgetall h => ['f' 'v']
        info server => '# Server\\r\\nredis_version:7.2.4\\r\\nredoubt_version:...
    ");
}

#[test]
fn clients_past_the_limits_are_turned_away() {
    let server = start("--maxclients 2 --client-query-buffer-limit 1mb");
    let mut first = server.client();
    wait_until("only one client is left", || first.info_number("connected_clients") == 1);
    let mut second = server.client();
    second.check("ping => +PONG");
    server.client().check("=> -ERR max number of clients reached");
    let _ = second.stream.write_all(&[b"*1\r\n$9000000\r\n", &vec![0; 2 << 20][..]].concat());
    assert!(second.is_closed());
    first.check("ping => +PONG");
}

#[test]
fn an_http_request_runs_no_command() {
    let server = start("");
    let mut browser = server.client();
    browser.send_raw("POST / HTTP/1.1\r\nHost: x\r\n\r\nSET k v\r\n");
    assert!(browser.is_closed());
    server.client().check("dbsize => 0");
}
