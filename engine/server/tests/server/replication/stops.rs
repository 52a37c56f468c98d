//! A replica that cannot apply a write stops there.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::{TcpListener, TcpStream},
};

use nix::sys::signal::Signal;
use redoubt_harness::{Launch, Server, wait_until};
use redoubt_resp::Reply;

use super::{
    address, assert_same, replica_of, server,
    shard::{LONG_LEASE, Shard, status},
    syncs, wait_for_sync,
};
use crate::formats::theirs;

fn redis_8() -> Server {
    theirs("redis8-server").args(["--repl-diskless-sync-delay", "0"]).start()
}

/// Returns the reason.
#[track_caller]
pub fn wait_for_stop(replica: &Server) -> String {
    let mut client = replica.client();
    wait_until("the replica stops", || client.info("replication_stopped") == "1");
    client.info("replication_stop_reason")
}

fn is_ready(replica: &Server, http_port: u16) -> bool {
    let mut stream = TcpStream::connect((replica.launch.address.ip(), http_port)).unwrap();
    stream.write_all(b"GET /readyz HTTP/1.1\r\n\r\n").unwrap();
    let mut status = [0; 12];
    stream.read_exact(&mut status).unwrap();
    status.ends_with(b"200")
}

/// A replica that is sent `rdb` and then `commands`, which are between semicolons. The link lasts as long as the stream.
pub fn replica_fed_with(rdb: &[u8], commands: &str, flags: &str) -> (Server, TcpStream) {
    let listener = TcpListener::bind(Launch::unused_address()).unwrap();
    let master = listener.local_addr().unwrap();
    let replica = server(&format!("--replicaof {} {} {flags}", master.ip(), master.port()));
    let mut link = listener.accept().unwrap().0;
    for line in BufReader::new(&link).lines().map(Result::unwrap).take_while(|line| line != "PSYNC") {
        if line == "REPLCONF" {
            (&link).write_all(b"+OK\r\n").unwrap();
        }
    }
    let mut bytes = Reply::default();
    bytes.raw(format!("+FULLRESYNC {} 0\r\n${}\r\n", "a".repeat(40), rdb.len()).as_bytes());
    bytes.raw(rdb);
    commands.split(';').for_each(|command| bytes.bulks(command.split_whitespace().collect::<Vec<_>>()));
    link.write_all(bytes.bytes()).unwrap();
    (replica, link)
}

const EMPTY_RDB: &[u8] = b"REDIS0011\xff\0\0\0\0\0\0\0\0";

#[test]
fn a_stopped_replica_acknowledges_and_relays_nothing_and_is_unready_until_replicaof() {
    let master = redis_8();
    let http_port = Launch::unused_address().port();
    let replica = replica_of(&master, &format!("--http-port {http_port}"));
    let chained = replica_of(&replica, "");
    let mut writer = master.client();
    writer.check("hset secret b 10 \n hincrbyfloat secret b 1.5 \n wait 1 0 => 1");
    assert_same(&master, &chained);
    wait_until("it is ready", || is_ready(&replica, http_port));

    writer.check("hexpire secret 1000 fields 1 b \n set later 1");
    let reason = wait_for_stop(&replica);
    assert!(reason.contains("HPEXPIREAT") && reason.ends_with("it is unknown"), "{reason}");
    assert!(replica.log().contains(&reason) && !replica.log().contains("secret"), "{}", replica.log());
    writer.check("wait 1 100 => 0");
    wait_until("it is unready", || !is_ready(&replica, http_port));
    for copy in [&replica, &chained] {
        wait_until("its link is down", || copy.client().info("master_link_status") == "down");
        copy.client().check("hget secret b => '11.5' \n exists later => 0");
    }
    assert_eq!(replica.client().info("slave_priority"), "0");
    assert_eq!(syncs(&master), [1, 0]);

    let replicaof = format!("replicaof {} => +OK", address(&master));
    replica.client().check(&replicaof);
    wait_until("the sync fails", || replica.client().info("master_sync_error").contains("a hash with field TTLs"));
    assert_eq!(replica.client().info("replication_stopped"), "1");
    writer.run("del secret");
    replica.client().check(&replicaof);
    assert_same(&master, &replica);
    assert_same(&master, &chained);
    wait_until("it is ready again", || is_ready(&replica, http_port));
    replica.client().check("info replication => ...replication_stopped:0...slave_priority:100...");
}

#[test]
fn a_transaction_that_needs_field_ttls_is_not_begun() {
    let master = redis_8();
    let mut writer = master.client();
    writer.run("hsetex h ex 1000 fields 1 f v");
    let payload = redoubt_base::words::quote(writer.run("dump h").text().unwrap());
    let restore = format!("restore h 0 {payload}");
    for command in ["hsetex h ex 1000 fields 1 f v", &restore] {
        writer.run("flushall");
        let replica = replica_of(&master, "");
        writer.check(&format!("multi \n set first 1 \n {command} \n exec"));
        assert!(wait_for_stop(&replica).contains("TTLs"));
        replica.client().check("dbsize => 0");
    }
}

#[test]
fn half_a_transaction_is_neither_served_nor_kept_and_a_restart_syncs_in_full() {
    let master = redis_8();
    let mut replica = replica_of(&master, "--appendonly yes --save 3600 1");
    wait_until("it has an AOF", || replica.client().info("aof_rewrite_in_progress") == "0");
    master.client().check("incr n \n multi \n incr n \n xadd s keepref 1-1 f v \n incr n \n exec");
    assert!(wait_for_stop(&replica).contains("xadd"));
    replica.client().check("get n => -MASTERDOWN This replica has stopped: cannot apply...");
    replica.signal(Signal::SIGTERM);
    replica.wait();
    replica.launch.clone().args(["--replicaof", "no", "one"]).start().client().check("get n => '1'");
    assert_same(&master, &replica.launch.start());
    assert_eq!(syncs(&master), [2, 0]);
}

#[test]
fn each_kind_of_failure_stops_a_replica_unless_it_is_told_to_ignore_them() {
    for (commands, cause) in [
        ("nosuch k", "it is unknown"),
        ("set k", "it has the wrong number of arguments"),
        ("hsetex h keepttl fields 2 f v", "it has the wrong number of arguments"),
        ("multi; set k; exec", "it has the wrong number of arguments"),
        ("shutdown", "it does not belong in a replication stream"),
        ("select 99", "DB index is out of range"),
        ("lpush before x", "WRONGTYPE Operation against a key holding the wrong kind of value"),
        ("multi; rename missing k; exec", "no such key"),
        ("xclaim private g c 0 1-1", "NOGROUP No such key '...'"),
    ] {
        let stream = format!("set before 1; {commands}; set after 1");
        let (replica, _link) = replica_fed_with(EMPTY_RDB, &stream, "");
        let reason = wait_for_stop(&replica);
        assert!(reason.ends_with(&format!("after offset 32: {cause}")), "{reason}");
        replica.client().check("keys * => ['before'] \n info replication => ...slave_repl_offset:32...");

        let (replica, _link) = replica_fed_with(EMPTY_RDB, &stream, "--propagation-error-behavior ignore");
        wait_until("it goes on", || replica.client().call(&["exists", "after"]).to_string() == "1");
        assert!(replica.client().info_number("unexpected_error_replies") > 0);
    }
}

#[test]
fn what_leaves_the_data_right_stops_no_replica() {
    let stream = "replconf later-option 1; multi; cluster import stage 5; set k 1; exec; script load (; set after 1";
    let (replica, _link) = replica_fed_with(EMPTY_RDB, stream, "");
    wait_until("it goes on", || replica.client().call(&["exists", "after"]).to_string() == "1");
}

#[test]
fn a_writable_replica_may_differ_from_its_master_and_must_still_understand_it() {
    let master = redis_8();
    let replica = replica_of(&master, "--replica-read-only no");
    replica.client().run("set k local");
    master.client().check("lpush k x \n set after 1");
    wait_for_sync(&master, &replica);
    master.client().run("xadd s keepref 1-1 f v");
    assert!(wait_for_stop(&replica).contains("xadd"));
}

/// DEBUG POPULATE is not replicated, so no replica can rename its key.
const DIVERGE: &str = "debug populate 1 \n rename key:0 renamed";

#[test]
fn a_stopped_member_is_not_promoted_and_syncs_again_by_itself() {
    let mut shard = Shard::start(2, LONG_LEASE, "");
    let replica = shard.replica(0);
    shard.master().client().check(DIVERGE);
    wait_for_stop(&shard.members[replica]);
    shard.master().signal(Signal::SIGSTOP);
    assert_eq!(["synced", "warm"].map(|field| status(&shard.members[replica], field)), ["0", "0"]);
    assert!(shard.elect(replica, "").unwrap_err().starts_with("-WAITING"));
    shard.master().signal(Signal::SIGCONT);
    shard.settle();
    assert_same(shard.master(), &shard.members[replica]);
}
