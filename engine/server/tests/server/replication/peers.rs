//! Replication to and from the real Redis and Valkey.

use std::{fs, process::Command};

use redoubt_harness::{Server, peer, wait_until};

use super::{address, assert_same, syncs, wait_for_sync};
use crate::formats::{OLDEST_PEER, PEERS, data::summary, filled, ours, theirs};

/// Commands whose effects are not what was sent.
const WRITES: &str = r#"
    spop set:long 7
    incrbyfloat float 0.1
    expire list:small 100000
    blpop list:long 0
    xadd stream:new * f v
    xreadgroup group readers ann count 2 streams stream:long >
    eval "redis.call('set', 'now', redis.call('time')[2]) redis.call('incr', 'count')" 0
    multi
    select 8
    set other 1 ex 100000
    exec
    client kill type replica
    set after-the-break 1
"#;

/// Syncs in full, streams, and resumes after a break.
fn check_link(master: &Server, replica: &Server) {
    replica.client().run(&format!("replicaof {}", address(master)));
    wait_for_sync(master, replica);
    assert_eq!(summary(replica), summary(master));
    master.client().check("set first 1 \n wait 1 0 => 1");
    master.client().check(WRITES);
    assert_same(master, replica);
    assert_eq!(syncs(master), [1, 1]);
}

#[test]
fn we_replicate_from_every_peer() {
    for (name, is_diskless) in PEERS.into_iter().chain([OLDEST_PEER]).zip(["yes", "no", "yes", "yes"]) {
        let master =
            filled(theirs(name).args(["--repl-diskless-sync", is_diskless, "--repl-diskless-sync-delay", "0"]));
        if name == OLDEST_PEER {
            // Its digest spells fractions with more digits.
            master.client().run("del zset:small");
        }
        let replica = ours().start();
        replica.client().run(&format!("replicaof {}", address(&master)));
        assert_same(&master, &replica);
        master.client().check("set first 1 \n wait 1 0 => 1");
        master.client().check(WRITES);
        assert_same(&master, &replica);
        assert_eq!(syncs(&master), [1, 1], "{name}");
    }
}

#[test]
fn valkey_replicates_from_us_and_takes_over_without_a_full_sync() {
    let (master, replica) = (filled(ours()), theirs("valkey-server").start());
    check_link(&master, &replica);
    replica.client().check("replicaof no one \n set promoted 1");
    master.client().run(&format!("replicaof {}", address(&replica)));
    assert_same(&replica, &master);
    assert_eq!(syncs(&replica), [0, 1]);
}

#[test]
fn the_real_client_downloads_an_rdb() {
    let master = filled(ours());
    let (address, copy) = (master.launch.address, ours());
    let output = Command::new(peer("valkey-cli"))
        .args(["-h", &address.ip().to_string(), "-p", &address.port().to_string(), "--rdb"])
        .arg(copy.path("dump.rdb"))
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    assert_eq!(summary(&copy.start()), summary(&master));
}

#[test]
fn the_client_of_each_peer_streams_commands_and_downloads_keys_and_functions() {
    let master = filled(ours());
    for name in ["redis72-server", "redis8-server", "valkey9-server"] {
        let copy = ours();
        let client = |args: &str| {
            let mut command = Command::new(peer(name).canonicalize().unwrap().with_file_name("redis-cli"));
            let address = master.launch.address;
            command.args(format!("-h {} -p {} {args}", address.ip(), address.port()).split(' '));
            command.current_dir(copy.path(""));
            command
        };
        assert!(client("--rdb dump.rdb").output().unwrap().status.success(), "{name}");
        copy.start().client().check("fcall answer 0 => 42 \n get padded => '007'");
        assert!(client("--functions-rdb dump.rdb").output().unwrap().status.success(), "{name}");
        copy.start().client().check("fcall answer 0 => 42 \n dbsize => 0");

        let output = fs::File::create(copy.path("stream")).unwrap();
        let mut streaming = client("--replica").stdout(output.try_clone().unwrap()).stderr(output).spawn().unwrap();
        let printed = || fs::read_to_string(copy.path("stream")).unwrap();
        wait_until("the client prints a write", || {
            assert!(streaming.try_wait().unwrap().is_none(), "{name}: {}", printed());
            master.client().run("set streamed value");
            printed().contains(r#""SET","streamed","value""#)
        });
        streaming.kill().unwrap();
        streaming.wait().unwrap();
    }
}

#[test]
fn a_full_sync_leaves_no_file_on_either_side() {
    let master = ours().start();
    master.client().run("debug populate 100000");
    let replica = super::replica_of(&master, "--rdb-del-sync-files yes");
    for server in [&master, &replica] {
        let names: Vec<_> =
            fs::read_dir(server.launch.path("")).unwrap().map(|file| file.unwrap().file_name()).collect();
        assert_eq!(names, ["output.log"]);
    }
}
