//! What waits on replicas: WAIT, WAITAOF, `min-replicas-to-write`, FAILOVER and shutting down.

use nix::sys::signal::Signal;
use redoubt_harness::wait_until;

use super::{Writer, address, assert_same, replica_of, server, syncs};

#[test]
fn wait_counts_the_replicas_that_have_the_clients_writes() {
    let master = server("--appendonly yes");
    let (_plain, logging) = (replica_of(&master, ""), replica_of(&master, "--appendonly yes"));
    let mut client = master.client();
    client.check("set a 1 \n wait 2 0 => 2 \n waitaof 1 1 0 => [1 1]");
    logging.signal(Signal::SIGSTOP);
    client.check("set a 2 \n wait 1 0 => 1 \n wait 2 30 => 1 \n waitaof 1 0 0 => [1 0]");
    client.send("wait 2 0");
    logging.signal(Signal::SIGCONT);
    client.check("=> 2");
    logging.client().check("wait 0 0 => -ERR WAIT cannot be used with replica instances...");
}

#[test]
fn writes_need_the_minimum_of_replicas() {
    let master = server("--min-replicas-to-write 1");
    let mut client = master.client();
    client.check("set a 1 => -NOREPLICAS ... \n get a => nil");
    let replica = replica_of(&master, "");
    wait_until("the replica counts", || client.info_number("min_slaves_good_slaves") == 1);
    client.run("set a 1");
    drop(replica);
    wait_until("the replica is gone", || client.info_number("connected_slaves") == 0);
    client.check("eval \"return redis.call('set', 'a', 2)\" 0 => -NOREPLICAS ...");
}

#[test]
fn failover_swaps_places_and_loses_nothing() {
    let first = server("");
    let second = replica_of(&first, &format!("--replica-announce-ip {}", first.launch.address.ip()));
    let writer = Writer::start(vec![first.launch.address, second.launch.address]);
    writer.wait_for_more();
    first.client().run("failover");
    wait_until("the replica leads", || second.client().info("role") == "master");
    writer.assert_nothing_lost(&second);
    assert_same(&second, &first);
    assert_eq!(syncs(&second), [0, 1]);
}

#[test]
fn a_failover_that_times_out_or_is_aborted_resumes_writes() {
    let master = server("");
    let replica = replica_of(&master, &format!("--replica-announce-ip {}", master.launch.address.ip()));
    replica.signal(Signal::SIGSTOP);
    master.client().check(&format!(
        "set a 1
         failover to {} timeout 30
         incr a => 2
         failover
         info replication => ...master_failover_state:waiting-for-sync...
         failover abort
         incr a => 3",
        address(&replica)
    ));
}

#[test]
fn a_master_that_stops_waits_for_its_replica() {
    let mut master = server("--shutdown-timeout 60");
    let replica = replica_of(&master, "");
    replica.signal(Signal::SIGSTOP);
    let mut client = master.client();
    client.load((0..1000).map(|n| format!("SET k{n} {n:030000}")));
    master.signal(Signal::SIGTERM);
    wait_until("it is stopping", || !client.info("shutdown_in_milliseconds").is_empty());
    replica.signal(Signal::SIGCONT);
    assert!(master.wait().success());
    replica.client().check("dbsize => 1000");
}
