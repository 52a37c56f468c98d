//! DUMP and RESTORE, of keys and of functions.

use std::fs;

use redoubt_harness::{Client, Launch, Server};

use super::{OLDEST_PEER, PEERS, data, filled, ours, summary, theirs};

fn copy(from: &Server, to: Server) -> Server {
    let (mut from, mut client) = (from.client(), to.client());
    let mut pass = |from: &mut Client, dump: &str, restore: &str, options: &str| {
        let (payload, words) =
            (from.run(dump), |text: &str| text.split_whitespace().map(Vec::from).collect::<Vec<_>>());
        let request = [words(restore), vec![payload.text().unwrap().into()], words(options)].concat();
        assert_eq!(client.call(&request).to_string(), "+OK", "{restore}");
    };
    pass(&mut from, "function dump", "function restore", "");
    for key in data::keys(&mut from) {
        let deadline = from.run(&format!("pexpiretime {key}")).to_string().replace("-1", "0");
        pass(&mut from, &format!("dump {key}"), &format!("restore {key} {deadline}"), "absttl");
    }
    client.check("select 9 \n set elsewhere 1");
    to
}

#[test]
fn payloads_pass_both_ways() {
    let source = filled(ours());
    for name in PEERS.into_iter().chain([OLDEST_PEER]) {
        let peer = filled(theirs(name));
        assert_eq!(summary(&copy(&peer, ours().start())), summary(&source), "{name}");
        if name != OLDEST_PEER {
            assert_eq!(summary(&copy(&source, theirs(name).start())), summary(&peer), "{name}");
        }
    }
}

#[test]
fn both_trailers_of_a_listpack_entry_are_read() {
    let holding = |launch: Launch| {
        let server = launch.start();
        for (id, size) in [("1-1", 16_378), ("2-1", 2_097_146)] {
            server.client().call(&["xadd", "s", id, "f", &"e".repeat(size), "next", "v"]);
        }
        server
    };
    let expected = holding(ours()).client().run("xrange s - +");
    for name in PEERS {
        let (payload, server) = (holding(theirs(name)).client().run("dump s"), ours().start());
        assert_eq!(server.client().call(&[b"restore", &b"s"[..], b"0", payload.text().unwrap()]).to_string(), "+OK");
        assert!(server.client().run("xrange s - +") == expected, "{name}");
    }
}

/// Puts the payload of the string `v` in place of `PAYLOAD`.
fn check(client: &mut Client, transcript: &str) {
    client.run("set source v");
    let payload = redoubt_base::words::quote(client.run("dump source").text().unwrap());
    client.check(&transcript.replace("PAYLOAD", &payload));
}

#[test]
fn restore_takes_its_options_as_valkey_does() {
    for launch in [ours(), theirs("valkey-server")] {
        check(
            &mut launch.start().client(),
            r#"
            dump none => nil
            restore k 0 PAYLOAD idletime 1000 => +OK
            object idletime k => 100...
            restore k -1 junk => -BUSYKEY Target key name already exists.
            restore k -1 junk replace => -ERR Invalid TTL value, must be >= 0
            restore k 0 junk replace => -ERR DUMP payload version or checksum are wrong
            function restore junk => -ERR DUMP payload version or checksum are wrong
            function restore PAYLOAD => -ERR given type is not a function
            restore k 0 PAYLOAD idletime -1 => -ERR Invalid IDLETIME value, must be >= 0
            restore k 0 PAYLOAD freq 256 => -ERR Invalid FREQ value, must be >= 0 and <= 255
            restore k 0 PAYLOAD freq 1 idletime 1 => -ERR syntax error
            restore k 0 PAYLOAD freq => -ERR syntax error
            restore k 2000000 PAYLOAD replace => +OK
            expire k 1000 gt => 0
            expire k 3000 gt => 1
            restore k 5 PAYLOAD replace absttl => +OK
            exists k => 0
            config set maxmemory-policy allkeys-lfu lfu-decay-time 0
            restore k 0 PAYLOAD freq 100
            object freq k => 100
            restore k 0 PAYLOAD replace
            object freq k => 5
            debug object k => ...serializedlength:2 ...
        "#,
        );
    }
}

#[test]
fn restore_is_announced_and_logged_with_its_deadline() {
    let server = ours().args("--appendonly yes --appendfsync always --notify-keyspace-events Kgn".split(' ')).start();
    let (mut client, mut listener) = (server.client(), server.client());
    listener.run("subscribe __keyspace@0__:k");
    check(&mut client, "restore k 0 PAYLOAD \n restore k 500000 PAYLOAD replace");
    let deadline = client.run("pexpiretime k");
    check(&mut client, "restore k 5 PAYLOAD replace absttl \n restore never 5 PAYLOAD absttl");
    for event in ["new", "restore", "new", "restore", "del"] {
        listener.check(&format!("=> ['message' '__keyspace@0__:k' '{event}']"));
    }
    let log = fs::read(server.launch.path("appendonlydir/appendonly.aof.1.incr.aof")).unwrap();
    let log = String::from_utf8_lossy(&log).replace("\r\n", " ");
    assert!(log.contains(&format!("k $13 {deadline} ")) && log.contains("replace $6 ABSTTL"), "{log}");
    assert!(log.ends_with("DEL $1 k "), "{log}");
}
