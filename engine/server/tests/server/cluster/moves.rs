//! Moving slots with CLUSTER MIGRATESLOTS.

use nix::sys::signal::Signal;
use redoubt_harness::{Server, wait_until};

use super::{
    TAGS, Writer, addresses, fill,
    fleet::{Fleet, kill, status},
    keys_in, number,
};
use crate::formats::ours;

#[test]
fn scaling_out_and_in_under_writes_loses_nothing_and_shows_only_moved() {
    let mut fleet = Fleet::start(2, 2, 2, "");
    fill(fleet.masters(), 5000);
    let writer = Writer::start(addresses(fleet.all()));
    fleet.add_shard(2);
    fleet.send_roster("cluster");
    fleet.settle();
    assert_eq!([fleet.migrate(0, "0 999 2000 3999", 2), fleet.migrate(1, "14000 16383", 2)], ["", ""]);
    assert_eq!(fleet.wait_for_agreement(), "s0=1000-1999,4000-8191 s1=8192-13999 s2=0-999,2000-3999,14000-16383");
    writer.wait_for_more();
    fleet
        .master(2)
        .client()
        .run("cluster migrateslots slotsrange 0 999 2000 3999 shard s0 slotsrange 14000 16383 shard s1");
    assert_eq!(fleet.wait_for_agreement(), "s0=0-8191 s1=8192-16383");
    let written = writer.finish();
    assert_eq!((written.errors, written.client.asks), (Vec::new(), 0));
    assert!(written.client.most_hops <= 2, "{}", written.client.most_hops);

    let removed = fleet.shards.pop().unwrap();
    fleet.send_roster("cluster");
    fleet.settle();
    assert_eq!(fleet.master(0).client().cluster_info("cluster_known_nodes"), "4");
    assert_eq!((keys_in(fleet.all()), keys_in(&removed)), (2 * (5000 + 2 * TAGS), 0));
}

fn stage(source: &Server) -> String {
    source.client().run("cluster getslotmigrations").items()[0].items()[17].to_string()
}

#[test]
fn every_type_arrives_with_the_writes_made_on_the_way_and_is_hidden_until_then() {
    let (fleet, witness) = (Fleet::start(2, 2, 1, ""), ours().start());
    let (mut source, mut target, mut witness) = (fleet.master(0).client(), fleet.master(1).client(), witness.client());
    let mut rng = fastrand::Rng::with_seed(1);
    let mut write = |count: usize| -> Vec<Vec<String>> {
        let forms = [
            "rpush {@}l# x%",
            "lmove {@}l# {@}l% left right",
            "hincrby {@}h# f% 1",
            "zincrby {@}z# 1.5 m%",
            "sadd {@}s# m% #",
            "sunionstore {@}s% {@}s# {@}s0",
            "xadd {@}x# 1-* f %",
            "xgroup create {@}x# g% 0 mkstream",
            "append {@}t# %",
            "rename {@}t# {@}t%",
            "copy {@}h# {@}h% replace",
            "del {@}z#",
            "pexpireat {@}t# 9999999999999",
            "bf.add {@}b# %",
            "pfadd {@}p# %",
        ];
        let mut line = || {
            let [tag, first, second] = [4, 100, 100].map(|most| rng.usize(..most).to_string());
            rng.choice(forms).unwrap().replace('@', &tag).replace('#', &first).replace('%', &second)
        };
        (0..count).map(|_| line().split(' ').map(String::from).collect()).collect()
    };
    let big = (0..20_000).map(|number| vec!["zadd".into(), "big".into(), number.to_string(), format!("{number:040}")]);
    let before: Vec<_> = write(5000).into_iter().chain(big).collect();
    assert_eq!(source.pipeline(before.clone()), witness.pipeline(before));
    source.check("function load \"#!lua name=lib\\nredis.register_function('one', function() return 1 end)\"");

    // The move cannot end while the target's replica is stopped.
    let replica = &fleet.shards[1][1 - fleet.master_index(1)];
    replica.signal(Signal::SIGSTOP);
    source.run("cluster migrateslots slotsrange 0 16383 shard s1");
    let mut rounds_after_walk = 0;
    while rounds_after_walk < 3 {
        let during = write(50);
        assert_eq!(source.pipeline(during.clone()), witness.pipeline(during));
        rounds_after_walk += usize::from(stage(&fleet.shards[0][fleet.master_index(0)]).contains("replicating"));
    }
    target.check("dbsize => 0\n keys * => []\n randomkey => nil\n get big => -MOVED ...");
    replica.signal(Signal::SIGCONT);
    assert_eq!(fleet.wait_for_agreement(), "s1=0-16383");
    fleet.settle();
    let digest = witness.run("debug digest");
    assert!(fleet.shards[1].iter().all(|copy| copy.client().run("debug digest") == digest));
    target.check("fcall one 0 => 1\n cluster getslotmigrations => ...IMPORT...0-16383...success...");
    let stats = target.run("cluster slot-stats slotsrange 0 16383");
    let sum = |at: usize| stats.items().iter().map(|slot| number(&slot.items()[1].items()[at])).sum::<i64>();
    assert_eq!(sum(1), number(&witness.run("dbsize")));
    assert!(sum(3) > 20_000 * 40);
}

/// Starts a move from shard 0 to shard 1 that cannot end, because the target's replica is stopped. Gives that replica.
fn stall(fleet: &Fleet) -> usize {
    let (replica, source) = (1 - fleet.master_index(1), fleet.master(0));
    fleet.shards[1][replica].signal(Signal::SIGSTOP);
    source.client().run("cluster migrateslots slotsrange 0 8191 shard s1");
    wait_until("the keys have been sent", || stage(source).contains("replicating"));
    replica
}

#[test]
fn a_move_that_is_cancelled_or_loses_either_end_leaves_the_source_the_owner_and_the_target_clean() {
    let mut fleet = Fleet::start(2, 2, 1, "--appendonly yes --cluster-node-timeout 4000");
    fill([fleet.master(0)], 2000);
    for victim in [None, Some(0), Some(1)] {
        fleet.settle();
        let masters = [0, 1].map(|shard| fleet.master_index(shard));
        let replica = stall(&fleet);
        match victim {
            None => _ = fleet.shards[0][masters[0]].client().run("cluster cancelslotmigrations"),
            Some(shard) => kill(&mut fleet.shards[shard][masters[shard]]),
        }
        fleet.shards[1][replica].signal(Signal::SIGCONT);
        victim.into_iter().for_each(|shard| fleet.restart(shard, masters[shard]));
        fleet.settle();
        assert_eq!(fleet.wait_for_agreement(), "s0=0-16383");
        assert!(fleet.shards[1].iter().all(|copy| !copy.client().text("info keyspace").contains("db0")));
        assert_eq!(keys_in(&fleet.shards[0]), 2 * 2000);
    }
    assert_eq!(fleet.migrate(0, "0 8191", 1), "");
    fleet.wait_for_agreement();
    assert_eq!(keys_in(fleet.masters()), 2000);
}

#[test]
fn slots_that_do_not_fit_stay_and_bad_requests_are_refused() {
    let fleet = Fleet::start(2, 1, 1, "");
    fill([fleet.master(0)], 20_000);
    let used: usize = status(fleet.master(1), "cluster", "used-memory").parse().unwrap();
    fleet.master(1).client().run(&format!("config set maxmemory {}", used + 1_000_000));
    assert!(fleet.migrate(0, "0 16383", 1).starts_with("OOM"));
    assert_eq!((fleet.wait_for_agreement(), keys_in(&fleet.shards[0])), ("s0=0-16383".into(), 20_000));
    fleet.master(0).client().check(
        "cluster migrateslots slotsrange 0 5 shard s0 => -ERR The target is in this node's own shard
         cluster migrateslots slotsrange 0 5 node nobody => -ERR Unknown node...
         cluster migrateslots slotsrange 0 5 7 shard s1 => -ERR syntax error
         cluster migrateslots slotsrange 0 16384 shard s1 => -ERR Invalid or out of range slot
         cluster migrateslots slotsrange 0 5 shard s1 slotsrange 5 6 shard s1 => -ERR Slot 5 is being migrated already
         cluster import data x => -ERR the target has given the import up
         cluster cancelslotmigrations => -ERR No migrations ongoing",
    );
    fleet
        .master(1)
        .client()
        .check("cluster migrateslots slotsrange 0 5 shard s0 => -ERR Slot 0 is not served by this node");
}

#[test]
fn a_shard_that_returns_with_an_old_disk_brings_back_no_key() {
    let mut fleet = Fleet::start(3, 1, 3, "--cluster-node-timeout 1500");
    let mut client = fleet.master(2).client();
    client.check("set foo old\n set {foo}kept old\n save\n cluster saveconfig");
    let launch = fleet.shards[2][0].launch.clone();
    let disk = ["dump.rdb", "nodes.conf", "member.state"]
        .map(|file| (launch.path(file), std::fs::read(launch.path(file)).unwrap()));
    assert_eq!(fleet.migrate(2, "10922 16383", 1), "");
    fleet.wait_for_agreement();
    drop(fleet.shards.pop());
    fleet.send_roster("cluster");
    fleet.master(1).client().check("del foo => 1");

    disk.into_iter().for_each(|(path, contents)| std::fs::write(path, contents).unwrap());
    fleet.shards.push(vec![launch.start()]);
    fleet.send_roster("cluster");
    fleet.settle();
    assert_eq!(fleet.migrate(1, "10922 16383", 2), "");
    fleet.wait_for_agreement();
    fleet.master(2).client().check("keys * => ['{foo}kept']");
}
