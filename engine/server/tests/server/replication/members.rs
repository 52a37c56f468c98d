//! The safety of servers with `failover-managed yes`.

use nix::sys::signal::Signal::{SIGCONT, SIGKILL, SIGSTOP, SIGTERM};
use redoubt_harness::wait_until;

use super::{
    assert_same,
    shard::{LONG_LEASE, Shard, member, status},
    syncs, wait_for_sync,
};

const DURABLE: &str = "--appendonly yes --appendfsync always";

#[test]
fn a_master_that_returns_empty_wipes_nobody() {
    for loses_its_record in [false, true] {
        let mut shard = Shard::start(3, 300, "");
        let old = shard.master;
        shard.master().client().check("set kept 1 \n wait 2 0 => 2");
        shard.stop(old, SIGKILL);
        if loses_its_record {
            std::fs::remove_file(shard.master().launch.path("member.state")).unwrap();
        }
        shard.restart(old);
        shard.master().client().check("get kept => -MASTERDOWN ... \n set a 1 => -READONLY ...");
        let replica = &shard.members[shard.replica(0)];
        wait_until("the replica is turned away", || replica.log().contains("NOTMASTER"));
        replica.client().check("get kept => '1'");
        shard.elect(old, "").unwrap();
        assert_ne!(shard.master, old);
        shard.settle();
        shard.members[old].client().check("get kept => '1'");
    }
}

#[test]
fn switchovers_lose_nothing_and_need_no_full_sync() {
    let mut shard = Shard::start(3, LONG_LEASE, "");
    let writer = shard.writer();
    for _ in 0..6 {
        let wanted = shard.replica(0);
        shard.switch(&format!("TO {} TIMEOUT 60000", shard.name(wanted))).unwrap();
        assert_eq!(shard.master, wanted);
        writer.wait_for_more();
        shard.settle();
    }
    writer.assert_nothing_lost(shard.master());
    assert_eq!(shard.members.iter().map(|member| syncs(member)[0]).sum::<u64>(), 2);
}

#[test]
fn a_demoted_master_closes_its_clients() {
    let mut shard = Shard::start(2, LONG_LEASE, "");
    let old = shard.master;
    let [mut pooled, mut blocked, mut subscribed] = [(); 3].map(|()| shard.master().client());
    subscribed.run("subscribe news");
    blocked.send("blpop queue 0");
    wait_until("it blocks", || pooled.info_number("blocked_clients") == 1);
    shard.switch("TIMEOUT 60000").unwrap();
    assert!(pooled.is_closed() && blocked.is_closed() && subscribed.is_closed());
    let mut late = shard.members[old].client();
    late.check("get a => nil \n set a 1 => -READONLY ...");
    assert!(late.is_closed());
}

#[test]
fn a_master_hands_over_on_sigterm() {
    let mut shard = Shard::start(3, LONG_LEASE, "--shutdown-timeout 60");
    let (writer, replicas) = (shard.writer(), [shard.replica(0), shard.replica(1)]);
    shard.stop(shard.master, SIGTERM);
    shard.find_master(&replicas);
    writer.assert_nothing_lost(shard.master());
}

#[test]
fn a_switchover_without_a_replica_in_sync_changes_nothing() {
    let mut shard = Shard::start(2, LONG_LEASE, "");
    shard.members[shard.replica(0)].signal(SIGSTOP);
    assert!(shard.switch("TIMEOUT 50").unwrap_err().starts_with("-NOREPLICAS"));
    shard.master().client().run("set a 1");
}

#[test]
fn a_master_writes_while_it_hears_from_its_authority_or_all_replicas() {
    let shard = Shard::start(3, 500, "");
    let (master, silent) = (shard.master(), &shard.members[shard.replica(0)]);
    silent.signal(SIGSTOP);
    wait_until("its lease ends", || status(master, "writable") == "0");
    master.client().check("set a 1 => -READONLY ...");
    wait_until("the authority's lease counts", || {
        shard.grant();
        status(master, "writable") == "1"
    });
    wait_until("that lease ends", || status(master, "writable") == "0");
    silent.signal(SIGCONT);
    wait_until("the replicas' lease counts", || status(master, "writable") == "1");
}

#[test]
fn a_frozen_master_acknowledges_nothing_once_it_is_replaced() {
    let mut shard = Shard::start(3, 300, "");
    let (old, through) = (shard.master, shard.replica(0));
    let mut client = shard.master().client();
    client.check("set kept 1 \n wait 2 0 => 2");
    shard.master().signal(SIGSTOP);
    client.send("set stale 1");
    shard.lease_left = shard.down_after;
    shard.elect(through, "").unwrap();
    shard.members[old].signal(SIGCONT);
    let reply = client.try_read().map(|reply| reply.to_string());
    assert!(reply.as_ref().map_or(true, |reply| reply.starts_with("-READONLY")), "{reply:?}");
    shard.settle();
    assert_same(shard.master(), &shard.members[old]);
    shard.master().client().check("keys * => ['kept']");
}

#[test]
fn a_cold_start_waits_for_the_newest_copy() {
    let mut shard = Shard::start(3, 300, DURABLE);
    let (newest, stale, other) = (shard.master, shard.replica(0), shard.replica(1));
    shard.master().client().check("set count 1 \n waitaof 1 2 0 => [1 2]");
    shard.stop(stale, SIGKILL);
    shard.stop(other, SIGKILL);
    shard.write("incr count");
    shard.stop(newest, SIGKILL);
    shard.restart(stale);
    shard.restart(other);
    assert_eq!(shard.elect(stale, ""), Err(format!("-WAITING {}", shard.name(newest))));
    shard.restart(newest);
    shard.elect(stale, "").unwrap();
    shard.settle();
    shard.members[stale].client().check("get count => '2'");
}

#[test]
fn force_gives_up_on_a_missing_copy() {
    let mut shard = Shard::start(2, 300, DURABLE);
    let (lost, left) = (shard.master, shard.replica(0));
    shard.master().client().check("set kept 1 \n waitaof 1 1 0 => [1 1]");
    shard.stop(lost, SIGKILL);
    shard.stop(left, SIGKILL);
    shard.restart(left);
    assert!(shard.elect(left, "").is_err());
    shard.elect(left, "FORCE").unwrap();
    shard.master().client().check("get kept => '1'");
}

#[test]
fn a_stranger_at_the_masters_address_is_neither_followed_nor_told_a_password() {
    let mut shard = Shard::start(2, LONG_LEASE, "");
    let replica = shard.replica(0);
    shard.master().client().run("set kept 1");
    wait_for_sync(shard.master(), &shard.members[replica]);
    shard.stop(shard.master, SIGKILL);
    let mut launch = member("another", "");
    launch.address = shard.master().launch.address;
    let stranger = launch.start();
    let mut client = stranger.client();
    wait_until("it has been asked twice", || {
        let calls = client.info("cmdstat_member|prove");
        !calls.is_empty() && !calls.starts_with("calls=1,")
    });
    assert_eq!(client.info("cmdstat_member|login"), "");
    shard.members[replica].client().check("get kept => '1'");
}

#[test]
fn a_lone_server_becomes_a_member_and_leaves_again_with_its_data() {
    let mut server = member("internal", &format!("{DURABLE} --failover-managed no")).start();
    server.client().check(
        "set a 1
         config set failover-managed yes
         incr a => 2
         replicaof no one => -ERR REPLICAOF is not allowed while failover-managed is on...
         config set failover-managed no
         incr a => 3",
    );
    server.signal(SIGKILL);
    server.wait();
    let members = [member("internal", "").start(), server.launch.clone().args(["--failover-managed", "yes"]).start()];
    let names = members.iter().map(|member| member.launch.address.to_string()).collect::<Vec<_>>().join(" ");
    let elected = members[0].client().run(&format!("member elect 5 300 0 PROMOTABLE 0 MEMBERS 2 {names}"));
    assert_eq!(elected.to_string(), format!("['{}' '5.0']", server.launch.address));
    members[1].client().check("get a => '3'");
}
