//! Full and partial syncs, and what a replica does with its data.

use std::{
    io::{Read, Write},
    net::TcpListener,
};

use nix::sys::signal::Signal;
use redoubt_harness::{Launch, wait_until};

use super::{address, assert_same, replica_of, server, syncs, wait_for_sync};
use crate::{
    formats::{data::summary, filled, ours},
    lifecycle::probe,
    persistence::wait_for_dumps,
};

#[test]
fn a_replica_gets_every_type_and_what_is_written_during_its_sync() {
    let master = filled(ours());
    let mut client = master.client();
    client.run("config set rdb-key-save-delay 1000000");
    let http = Launch::unused_address();
    let replica = server(&format!("--http-port {} --replicaof {}", http.port(), address(&master)));
    wait_until("the sync has begun", || client.info_number("sync_full") == 1);
    client.load(
        (0..1000).flat_map(|n| {
            [format!("HDEL hash:long field:{n}"), "SPOP set:long".into(), format!("INCRBYFLOAT f 0.{n}")]
        }),
    );
    assert_eq!(probe(http, "/readyz"), Some(503));
    client.check("select 3 \n set late 1 \n config set rdb-key-save-delay 0");
    wait_for_sync(&master, &replica);
    wait_until("the replica is ready", || probe(http, "/readyz") == Some(200));
    replica.client().check("set a 1 => -READONLY ... \n role => ['slave' ... 'connected' ...");
    assert_eq!(summary(&replica), summary(&master));
    assert_eq!(syncs(&master), [1, 0]);
}

#[test]
fn a_broken_link_resumes_while_the_backlog_reaches_back() {
    let master = server("--repl-backlog-size 16kb");
    let (replica, mut client) = (replica_of(&master, ""), master.client());
    client.check("select 2 \n set before 1");
    wait_for_sync(&master, &replica);
    client.check("multi \n client kill type replica \n set after 1 \n exec");
    assert_same(&master, &replica);
    assert_eq!(syncs(&master), [1, 1]);

    replica.signal(Signal::SIGSTOP);
    client.run("client kill type replica");
    client.load((0..3000).map(|n| format!("SET k{n} {n:0500}")));
    replica.signal(Signal::SIGCONT);
    assert_same(&master, &replica);
    assert_eq!(syncs(&master), [2, 1]);
}

#[test]
fn either_side_resumes_after_a_restart() {
    for (flags, signal) in [("--save 3600 1", Signal::SIGTERM), ("--appendonly yes", Signal::SIGTERM)] {
        let mut master = server(flags);
        let mut replica = replica_of(&master, flags);
        master.client().check("select 4 \n set a 1 \n wait 1 0 => 1");
        wait_for_dumps(&mut replica.client());
        replica.signal(signal);
        replica.wait();
        master.client().check("select 4 \n incr a");
        replica = replica.launch.start();
        assert_same(&master, &replica);
        assert_eq!(syncs(&master), [1, 1], "{flags}");

        master.signal(signal);
        master.wait();
        master = master.launch.start();
        master.client().check("select 4 \n incr a => 3");
        assert_same(&master, &replica);
        assert_eq!(syncs(&master), [0, 1], "{flags}");
    }
}

#[test]
fn a_chain_follows_a_promotion_without_a_full_sync() {
    let first = server("");
    let second = replica_of(&first, "");
    let third = replica_of(&second, "");
    first.client().check("select 7 \n rpush list a b \n eval \"return redis.call('lpop', 'list')\" 0");
    assert_same(&first, &third);
    second.client().check("replicaof no one \n select 7 \n rpush list c => 2");
    first.client().run(&format!("replicaof {}", address(&second)));
    assert_same(&second, &first);
    assert_same(&second, &third);
    assert_eq!(syncs(&second), [1, 2]);
}

#[test]
fn a_replica_hides_an_expired_key_until_its_master_deletes_it() {
    let master = server("");
    let replica = replica_of(&master, "--replica-read-only no");
    master.client().check("debug set-active-expire 0 \n set key 1 px 20");
    wait_for_sync(&master, &replica);
    let mut client = replica.client();
    client.run("set own 1 px 20");
    wait_until("its own key expires", || client.run("dbsize").to_string() == "1");
    client.check("get key => nil \n dbsize => 1");
    master.client().check("get key => nil");
    wait_for_sync(&master, &replica);
    client.check("dbsize => 0");
}

#[test]
fn a_replica_logs_in_and_says_why_it_cannot() {
    let master = server("--requirepass secret");
    let replica = server(&format!("--replicaof {} --masterauth wrong --replica-serve-stale-data no", address(&master)));
    wait_until("it is refused", || replica.log().contains("WRONGPASS"));
    let mut client = replica.client();
    client.check("get a => -MASTERDOWN ... \n config set masterauth secret");
    wait_until("the link is up", || client.info("master_link_status") == "up");
    client.check("get a => nil");
}

#[test]
fn a_failed_full_sync_leaves_the_old_data() {
    let source = filled(ours());
    source.client().run("save");
    let rdb = std::fs::read(source.launch.path("dump.rdb")).unwrap();
    let mut damaged = rdb.clone();
    *damaged.last_mut().unwrap() ^= 1;
    for (sent, cause) in [(&rdb[..rdb.len() / 2], "closed the connection"), (&damaged[..], "checksum")] {
        let (replica, master) = (server(""), Launch::unused_address());
        let listener = TcpListener::bind(master).unwrap();
        replica.client().check(&format!("set old 1 \n replicaof {} {}", master.ip(), master.port()));
        let (mut link, mut heard) = (listener.accept().unwrap().0, Vec::new());
        link.write_all(b"+OK\r\n+OK\r\n").unwrap();
        while !heard.ends_with(b"-1\r\n") {
            let mut byte = [0];
            link.read_exact(&mut byte).unwrap();
            heard.extend(byte);
        }
        write!(link, "+FULLRESYNC {} 0\r\n${}\r\n", "a".repeat(40), rdb.len()).unwrap();
        link.write_all(sent).unwrap();
        drop(link);
        wait_until(cause, || replica.log().contains(cause));
        replica.client().check("keys * => ['old']");
    }
}

#[test]
fn a_stalled_replica_costs_disk_and_not_memory() {
    let master = server("--client-output-buffer-limit replica 0 0 0");
    let (replica, mut client) = (replica_of(&master, ""), master.client());
    let write = |client: &mut redoubt_harness::Client| client.load((0..2000).map(|n| format!("SET k {n:030000}")));
    let before = client.info_number("used_memory");
    replica.signal(Signal::SIGSTOP);
    write(&mut client);
    wait_until("the lag is on disk", || client.info_number("used_memory") < before + (20 << 20));
    replica.signal(Signal::SIGCONT);
    assert_same(&master, &replica);
    assert_eq!(syncs(&master), [1, 0]);

    client.run("config set repl-spill-limit 10mb");
    replica.signal(Signal::SIGSTOP);
    write(&mut client);
    wait_until("the replica is dropped", || master.log().contains("it passed repl-spill-limit"));
    replica.signal(Signal::SIGCONT);
    assert_same(&master, &replica);
}

#[test]
fn a_replicas_aof_holds_what_it_synced() {
    let master = filled(ours());
    let replica = server("--appendonly yes --appendfsync always");
    replica.client().check(&format!("set old 1 \n replicaof {}", address(&master)));
    wait_for_sync(&master, &replica);
    master.client().check("select 5 \n set late 1 \n waitaof 0 1 0 => [0 1]");
    let launch = replica.launch.clone();
    drop(replica);
    assert_eq!(summary(&launch.start()), summary(&master));
}
