//! Failover in a managed cluster.

use nix::sys::signal::Signal;
use redoubt_harness::wait_until;

use super::{
    Writer, addresses, fill,
    fleet::{Fleet, kill, member, status},
    id, keys_in,
};

const QUICK: &str = "--cluster-node-timeout 1500";

#[test]
fn masters_that_die_or_come_back_empty_are_replaced_even_two_of_three_at_once() {
    let mut fleet = Fleet::start(3, 2, 3, QUICK);
    fill(fleet.masters(), 300);
    fleet.settle();
    let (map, old) = (fleet.wait_for_agreement(), fleet.master_index(0));
    let old_id = id(&fleet.shards[0][old]);
    fleet.wipe(0, old);
    fleet.settle();
    assert_eq!((fleet.master_index(0), id(&fleet.shards[0][old])), (1 - old, old_id));
    assert_eq!((keys_in(fleet.masters()), keys_in(fleet.all())), (300, 600));

    let dead = [1, 2].map(|shard| (shard, fleet.master_index(shard)));
    dead.iter().for_each(|&(shard, index)| kill(&mut fleet.shards[shard][index]));
    assert_eq!(keys_in(fleet.masters()), 300);
    Writer::start(addresses(fleet.running())).finish();
    dead.iter().for_each(|&(shard, index)| fleet.restart(shard, index));
    fleet.settle();
    assert_eq!(fleet.wait_for_agreement(), map);
    assert!(dead.iter().all(|&(shard, index)| fleet.master_index(shard) != index));
}

#[test]
fn a_master_that_was_frozen_acknowledges_nothing_after_its_successor() {
    let fleet = Fleet::start(1, 3, 1, QUICK);
    let old = fleet.master(0);
    let mut client = old.client();
    client.check("set key before\n wait 2 0 => 2");
    old.signal(Signal::SIGSTOP);
    client.send("set key late");
    let others = || fleet.all().filter(|server| server.pid() != old.pid());
    wait_until("a replica takes over", || others().any(|server| status(server, "member", "writable") == "1"));
    old.signal(Signal::SIGCONT);
    assert!(!client.try_read().is_ok_and(|reply| reply.text() == Some(b"OK")));
    fleet.settle();
    fleet.master(0).client().check("get key => 'before'");
}

#[test]
fn switchovers_lose_nothing_and_show_clients_only_redirections() {
    let fleet = Fleet::start(2, 2, 2, "");
    let writer = Writer::start(addresses(fleet.all()));
    let (old, mut blocked) = (fleet.master_index(1), fleet.master(1).client());
    blocked.send("blpop foo 0");
    wait_until("the client is blocked", || fleet.master(1).client().info("blocked_clients") == "1");
    fleet.master(1).client().run("member switch");
    blocked.check(&format!("=> -MOVED 12182 {}\n ping => +PONG", fleet.shards[1][1 - old].launch.address));
    fleet.settle();
    fleet.shards[1][old].client().run("cluster failover");
    wait_until("the replica takes over", || fleet.master_index(1) == old);
    assert_eq!(writer.finish().errors, [""; 0]);
}

#[test]
fn all_restart_with_their_disks_and_a_missing_copy_is_waited_for() {
    let mut fleet = Fleet::start(3, 2, 3, &format!("{QUICK} --appendonly yes"));
    fill(fleet.masters(), 300);
    fleet.settle();
    let (map, last) = (fleet.wait_for_agreement(), fleet.master_index(2));
    fleet.shards.iter_mut().flatten().for_each(kill);
    [(0, 0), (0, 1), (1, 0), (1, 1), (2, 1 - last)].into_iter().for_each(|(shard, index)| fleet.restart(shard, index));
    let (present, missing) = (&fleet.shards[2][1 - last], fleet.shards[2][last].launch.address.to_string());
    wait_until("the election waits", || status(present, "cluster", "waiting") == missing);
    present.client().check("dbsize => -MASTERDOWN ...\n cluster failover takeover");
    assert_eq!(keys_in(fleet.masters()), 300);
    fleet.restart(2, last);
    fleet.settle();
    assert_eq!((fleet.wait_for_agreement(), keys_in(fleet.all())), (map, 600));
}

#[test]
fn without_a_majority_nobody_is_elected_until_the_rest_are_named_absent() {
    let mut fleet = Fleet::start(1, 2, 1, QUICK);
    let old = fleet.master_index(0);
    fleet.master(0).client().check("set key value\n wait 1 0 => 1");
    kill(&mut fleet.shards[0][old]);
    let survivor = &fleet.shards[0][1 - old];
    wait_until("the master is suspected", || survivor.client().text("cluster nodes").contains("fail?"));
    assert_eq!(status(survivor, "member", "role"), "replica");
    fleet.send_roster(&format!("cluster absent 1 {}", fleet.shards[0][old].launch.address));
    fleet.master(0).client().check("get key => 'value'\n set key again");
}

#[test]
fn as_the_authority_the_operator_elects_and_the_routing_follows() {
    let mut fleet = Fleet::start(1, 2, 1, "");
    fleet.send_roster("operator");
    let (old, names) = (fleet.master_index(0), addresses(fleet.all()));
    fleet.master(0).client().check("set key value\n wait 1 0 => 1");
    kill(&mut fleet.shards[0][old]);
    let (mut client, both) = (fleet.shards[0][1 - old].client(), format!("2 {} {}", names[0], names[1]));
    client.check("cluster failover takeover => -ERR the operator decides...");
    client.run(&format!("member elect 9 1 0 master {} promotable {both} members {both}", names[old]));
    let token = client.run("member lease test 1 9.0 0 600000");
    client.check(&format!(
        "member lease test 1 9.0 {token} 600000\n set key again\n cluster nodes => ...myself,master...0-16383..."
    ));
}

#[test]
fn a_roster_is_checked_and_a_stranger_at_a_members_address_learns_nothing() {
    let mut fleet = Fleet::start(3, 1, 3, "");
    let [a, b, c] = [0, 1, 2].map(|shard| fleet.shards[shard][0].launch.address);
    fleet.master(0).client().check(&format!(
        "cluster roster 9 cluster shard s0 1 {a} shard s1 1 {b} => -OWNSSLOTS s2
         cluster roster 9 cluster shard s0 1 {b} shard s1 1 {a} shard s2 1 {c} => -ERR ... cannot move to another shard
         cluster roster 9 cluster shard s0 2 {a} {b} shard s1 1 {b} => -ERR a member is in two shards
         cluster roster 9 cluster shard s0 2 {a} => -ERR syntax error
         cluster roster 9 cluster absent 1 {b} shard s0 1 {a} => -ERR an absent member is in no shard
         cluster meet {} {} => -ERR not allowed while failover-managed is on...
         cluster reset hard => -ERR not allowed while failover-managed is on...
         cluster bus nonsense => -ERR the message does not start with 'redoubt-bus 1'",
        b.ip(),
        b.port()
    ));
    kill(&mut fleet.shards[2][0]);
    let mut launch = member("another", "");
    launch.address = c;
    let stranger = launch.start();
    wait_until("it has been dialled", || fleet.shards[0][0].log().contains("is not this instance's"));
    assert_eq!(status(&stranger, "cluster", "generation"), "0");
}
