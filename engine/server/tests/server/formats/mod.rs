//! Files and payloads pass between Redoubt and the real Redis and Valkey.

mod checkers;
pub mod data;
mod fixtures;
mod modules;
mod payloads;

use std::{fs, path::Path};

use data::{fill, summary};
use redoubt_harness::{Launch, Server, peer, wait_until};

pub const OLDEST_PEER: &str = "redis7-server";
/// Those that read RDB 11.
pub const PEERS: [&str; 4] = ["redis72-server", "redis8-server", "valkey-server", "valkey9-server"];
const MANIFEST: &str = "appendonlydir/appendonly.aof.manifest";

pub fn ours() -> Launch {
    debuggable(crate::launch())
}

pub fn theirs(name: &str) -> Launch {
    debuggable(Launch::new(peer(name)))
}

fn debuggable(launch: Launch) -> Launch {
    launch.args(["--enable-debug-command", "yes", "--save", ""])
}

pub fn filled(launch: Launch) -> Server {
    let server = launch.start();
    fill(&mut server.client(), 3000);
    server
}

fn saved(server: &Server) -> Vec<u8> {
    server.client().run("save");
    fs::read(server.launch.path("dump.rdb")).unwrap()
}

fn rewrite_aof(server: &Server) {
    let mut client = server.client();
    client.run("config set appendonly yes");
    wait_until("the rewrite ends", || {
        client.info("aof_rewrite_in_progress") == "0" && client.info("aof_rewrite_scheduled") == "0"
    });
}

fn copy_files(from: &Path, to: &Path) {
    fs::create_dir(to).unwrap();
    for file in fs::read_dir(from).unwrap().map(Result::unwrap) {
        fs::copy(file.path(), to.join(file.file_name())).unwrap();
    }
}

/// Gives `launch` a copy of the AOF in a folder.
fn with_aof(launch: Launch, folder: &Path) -> Launch {
    copy_files(folder, &launch.path("appendonlydir"));
    launch.args(["--appendonly", "yes"])
}

#[test]
fn what_each_peer_saves_loads_as_if_its_commands_had_been_sent_here() {
    let expected = summary(&filled(ours()));
    for name in PEERS.into_iter().chain([OLDEST_PEER]) {
        let loaded = ours().file("dump.rdb", saved(&filled(theirs(name)))).start();
        assert_eq!(summary(&loaded), expected, "{name}");
    }
}

#[test]
fn each_peer_loads_our_file_which_is_no_larger_than_its_own() {
    let source = filled(ours());
    let file = saved(&source);
    for name in PEERS {
        let (loaded, direct) = (theirs(name).file("dump.rdb", &file).start(), filled(theirs(name)));
        assert_eq!(summary(&loaded), summary(&direct), "{name}");
        assert!(file.len() < saved(&direct).len() * 103 / 100, "{name}: {} to {}", file.len(), saved(&direct).len());

        // This shows the times of every consumer and pending entry as well.
        let back = ours().file("dump.rdb", saved(&loaded)).start();
        let [before, after] =
            [&source, &back].map(|server| server.client().run("xinfo stream stream:long full count 0"));
        assert_eq!(before, after, "{name}");
    }
}

#[test]
fn a_base_of_commands_rebuilds_the_data_here_and_on_each_peer() {
    let source = filled(ours().args(["--aof-use-rdb-preamble", "no"]));
    rewrite_aof(&source);
    let folder = source.launch.path("appendonlydir");
    assert!(fs::read(folder.join("appendonly.aof.1.base.aof")).unwrap().starts_with(b"*3\r\n$8\r\nFUNCTION\r\n"));
    assert_eq!(summary(&with_aof(ours(), &folder).start()), summary(&source));
    for name in PEERS.into_iter().chain([OLDEST_PEER]) {
        let saved_by_peer = saved(&with_aof(theirs(name), &folder).start());
        assert_eq!(summary(&ours().file("dump.rdb", saved_by_peer).start()), summary(&source), "{name}");
    }
}

#[test]
fn what_cannot_be_held_stops_the_start_by_name() {
    for (name, commands, cause) in [
        (
            "redis8-server",
            "hset h f v \n hexpire h 1000 fields 1 f",
            "key \"h\": Redoubt cannot load a hash with field TTLs",
        ),
        (
            "redis8-server",
            "xadd s idmp producer 1 * f v",
            "key \"s\": Redoubt cannot load a stream that tracks idempotent",
        ),
        (
            "redis8-server",
            "xadd s 1-1 f v \n xgroup create s g 0 \n xreadgroup group g c streams s > \n xnack s g silent ids 1 1-1",
            "key \"s\": Redoubt cannot load a stream with entries that were handed back",
        ),
        ("redis8-server", "arset a 0 v", "key \"a\": Redoubt cannot load an array"),
        ("valkey9-server", "hsetex h ex 1000 fields 1 f v", "key \"h\": Redoubt cannot load a hash with field TTLs"),
        ("valkey-server", "select 15 \n set k v", "there is a database 15, and `databases` is only 8"),
    ] {
        let peer = theirs(name).start();
        peer.client().check(commands);
        let refusal = ours().args(["--databases", "8"]).file("dump.rdb", saved(&peer)).refusal();
        assert!(refusal.contains("dump.rdb: at offset ") && refusal.contains(cause), "{refusal}");
    }
}

#[test]
fn a_hash_loads_once_its_last_field_ttl_is_gone() {
    const KEYS: [&str; 3] = ["persisted", "deleted", "expired"];
    for (name, max_packed) in [("redis8-server", "9"), ("redis8-server", "0"), ("valkey9-server", "9")] {
        let flags =
            ["--repl-diskless-sync-delay", "0", "--appendonly", "yes", "--hash-max-listpack-entries", max_packed];
        let peer = theirs(name).args(flags).start();
        let mut client = peer.client();
        for key in KEYS {
            client.check(&format!("hset {key} a 1 b 2 \n hexpire {key} 1000 fields 1 a"));
        }
        client.check("hpersist persisted fields 1 a \n hdel deleted a \n hpexpire expired 1 fields 1 a");
        wait_until("the field expires", || client.run("hlen expired").to_string() == "1");

        let restored = ours().start();
        for key in KEYS {
            let payload = client.run(&format!("dump {key}"));
            restored.client().call(&[b"restore", key.as_bytes(), b"0", payload.text().unwrap()]);
        }
        let from_rdb = ours().file("dump.rdb", saved(&peer)).start();
        let master = peer.launch.address;
        let replica = ours().args(["--replicaof", &master.ip().to_string(), &master.port().to_string()]).start();
        wait_until("the replica syncs", || replica.client().info("master_link_status") == "up");
        client.run("bgrewriteaof");
        rewrite_aof(&peer);
        let from_aof = with_aof(ours(), &peer.launch.path("appendonlydir")).start();
        for server in [restored, replica, from_rdb, from_aof] {
            server.client().check(
                "hmget persisted a b => ['1' '2'] \n hgetall deleted => ['b' '2'] \n hgetall expired => ['b' '2']",
            );
        }
    }
}
