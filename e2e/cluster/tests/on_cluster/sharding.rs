//! Mode Cluster: scaling, updates and failures, under a cluster client.

use std::ops::Range;

use serde_json::{Value, json};

use crate::harness::{ClusterLoad, Instance, Member, Namespace, eventually};

const NO_ERRORS: [&str; 0] = [];

pub fn cluster<'a>(ns: &'a Namespace, shards: u64, mut spec: Value) -> Instance<'a> {
    (spec["mode"], spec["shards"]) = (json!("Cluster"), json!(shards));
    let cache = Instance::create(ns, "cache", spec);
    cache.wait_balanced(shards);
    cache
}

fn volumes() -> Value {
    json!({"storage": {"size": "1Gi", "whenDeleted": "Delete"}})
}

/// Runs `VERB seed:N ARGUMENTS` for each number.
pub fn seed(cache: &Instance, numbers: Range<u32>, verb: &str, arguments: &[&str]) {
    let mut all = redis::cluster::cluster_pipe();
    numbers.for_each(|number| _ = all.cmd(verb).arg(format!("seed:{number}")).arg(arguments).ignore());
    all.exec(&mut cache.connect_to_cluster()).unwrap();
}

#[track_caller]
pub fn assert_seeds(cache: &Instance, expected: Range<u32>) {
    let mut found: Vec<u32> = cache.keys().iter().filter_map(|key| key.strip_prefix("seed:")?.parse().ok()).collect();
    found.sort();
    assert!(found.iter().copied().eq(expected.clone()), "{} keys in place of {expected:?}", found.len());
}

#[test]
fn shards_come_and_go_with_no_error_and_deleted_keys_stay_deleted() {
    let ns = Namespace::new();
    let cache = cluster(&ns, 3, volumes());
    seed(&cache, 0..20_000, "SET", &["1"]);
    let load = ClusterLoad::patient(&cache);
    let go = |what, shards| {
        let errors = load.across(what, || {
            cache.scale(shards);
            cache.wait_balanced(shards);
        });
        assert_eq!(errors, NO_ERRORS);
        cache.agreed_map();
    };
    go("3 to 5 shards", 5);
    assert_seeds(&cache, 0..20_000);
    go("5 to 3 shards", 3);
    assert_eq!(["Pod", "PersistentVolumeClaim", "StatefulSet"].map(|kind| ns.names(kind).len()), [6, 6, 3]);
    assert_eq!(cache.masters()[0].query::<String>(&["CLUSTER", "NODES"]).lines().count(), 6);
    seed(&cache, 0..10_000, "DEL", &[]);
    go("3 to 5 shards again", 5);
    assert_seeds(&cache, 10_000..20_000);
    drop(load);
    cache.assert_settled();
}

#[test]
fn an_update_takes_one_switchover_a_shard_and_a_master_that_stops_hands_over() {
    let ns = Namespace::new();
    let cache = cluster(&ns, 3, json!({}));
    for shard in cache.nodes().chunks(2) {
        assert_ne!(shard[0].node(), shard[1].node());
    }
    let (load, before) = (ClusterLoad::hasty(&cache), cache.shard_statuses());
    load.across("rolling update", || {
        cache.set_spec(json!({"mode": "Cluster", "shards": 3, "config": {"tcp-backlog": 99}}));
        cache.wait_balanced(3);
    });
    for (then, now) in before.iter().zip(cache.shard_statuses()) {
        assert_eq!(now["epoch"], then["epoch"].as_str().unwrap().replace(".0", ".1"));
    }
    for node in cache.nodes() {
        assert_eq!(node.query::<(String, String)>(&["CONFIG", "GET", "tcp-backlog"]).1, "99");
    }

    let before = cache.shard_statuses();
    load.across("master's pod deleted", || {
        cache.masters()[1].replace();
        cache.wait_for_next_epochs(&before, &[1]);
    });
    assert_ne!(cache.shard_statuses()[1]["master"], before[1]["master"]);
}

/// The processes come back empty, on the same addresses.
#[track_caller]
fn crash_masters(cache: &Instance, load: &ClusterLoad, what: &str, shards: &[usize]) {
    let (before, masters, start) = (cache.shard_statuses(), cache.masters(), load.begin());
    shards.iter().for_each(|&shard| masters[shard].crash());
    cache.wait_for_next_epochs(&before, shards);
    load.report(what, start, false);
    for &shard in shards {
        assert_ne!(cache.masters()[shard].name, masters[shard].name);
    }
}

#[test]
fn one_master_dies_again_and_again_and_then_two_together() {
    let ns = Namespace::new();
    let cache = cluster(&ns, 3, json!({"storage": {"enabled": false}}));
    seed(&cache, 0..1000, "SET", &["1"]);
    let (load, layout) = (ClusterLoad::hasty(&cache), cache.agreed_map());
    for _ in 0..2 {
        crash_masters(&cache, &load, "master's process killed", &[0]);
    }
    let (before, master, start) = (cache.shard_statuses(), cache.masters().remove(0), load.begin());
    ns.kubectl(&format!("delete pod {} --force --grace-period 0 --wait=false", master.name)).unwrap();
    cache.wait_for_next_epochs(&before, &[0]);
    load.report("master's pod deleted by force", start, false);
    crash_masters(&cache, &load, "two masters' processes killed", &[1, 2]);
    assert_eq!(cache.agreed_map(), layout);
    assert_seeds(&cache, 0..1000);
}

#[test]
fn below_three_shards_the_operator_decides_failover() {
    let ns = Namespace::new();
    let cache = cluster(&ns, 1, json!({"storage": {"enabled": false}}));
    let load = ClusterLoad::hasty(&cache);
    let go = |shards, authority: &str| {
        load.across(&format!("to {shards} shards"), || {
            cache.scale(shards);
            cache.wait_balanced(shards);
        });
        assert!(cache.nodes().iter().all(|node| node.cluster_status()["authority"] == authority));
        crash_masters(&cache, &load, &format!("master's process killed, of {shards}"), &[shards as usize - 1]);
    };
    go(1, "operator");
    go(3, "cluster");
    go(2, "operator");
}

#[test]
fn every_pod_returns_on_a_new_address_as_the_node_that_it_was() {
    let ns = Namespace::new();
    let other = Instance::create(&ns, "other", json!({"mode": "Cluster", "shards": 1, "replicasPerMaster": 0}));
    let cache = cluster(&ns, 3, volumes());
    seed(&cache, 0..1000, "SET", &["1"]);
    let (load, layout, before) = (ClusterLoad::hasty(&cache), cache.agreed_map(), cache.shard_statuses());
    let pods: Vec<_> = cache.nodes().into_iter().map(|node| (node.uid(), node.ip(), node)).collect();
    load.across("every pod deleted at once", || {
        ns.kubectl("delete pods --selector redoubt.dev/instance=cache --wait=false").unwrap();
        pods.iter().for_each(|(uid, _, node)| node.wait_for_other_than(uid));
        cache.wait_for_next_epochs(&before, &[0, 1, 2]);
    });
    assert!(pods.iter().all(|(_, ip, node)| node.ip() != *ip));
    assert_eq!(cache.agreed_map(), layout);
    assert_seeds(&cache, 0..1000);
    drop(load);

    // No test can choose a pod's address, so the nodes are told that a master has the stranger's.
    other.wait_balanced(1);
    let (mut stranger, strangers_ip) = (other.as_stranger(), other.member(0).ip());
    let mut ask = |words: &[&str]| redis::cmd(words[0]).arg(&words[1..]).query::<String>(&mut stranger).unwrap();
    ask(&["CONFIG", "SET", "requirepass", &cache.secret()["password"]]);
    ask(&["CONFIG", "RESETSTAT"]);
    let (master, nodes) = (cache.masters().remove(0), cache.nodes());
    let locate = |ip: &str| nodes.iter().for_each(|it| it.query::<()>(&["MEMBER", "LOCATE", &master.host(), ip]));
    eventually("the stranger to be dialled", || {
        locate(&strangers_ip);
        master.query::<()>(&["CLIENT", "KILL", "USER", "redoubt-replication"]);
        ask(&["INFO", "commandstats"]).contains("member|prove").then_some(()).ok_or("not yet")
    });
    locate(&master.ip());
    cache.wait_balanced(3);
    let stats = ask(&["INFO", "commandstats"]);
    assert!(["cluster|bus", "psync"].iter().all(|command| !stats.contains(command)), "{stats}");
    assert_eq!((ask(&["CLUSTER", "NODES"]).lines().count(), cache.agreed_map()), (1, layout));
}

#[test]
fn no_slot_moves_unless_the_data_fits() {
    let ns = Namespace::new();
    let cache = cluster(&ns, 2, json!({"replicasPerMaster": 0, "config": {"maxmemory": "16mb"}}));
    seed(&cache, 0..2000, "SET", &[&"x".repeat(10_000)]);
    let layout = cache.agreed_map();
    cache.scale(1);
    let message = cache.wait_for("Stalled", "DataDoesNotFit");
    assert!(message.contains("pod cache-shard-0-0 would need"), "{message}");
    cache.await_pass();
    assert_eq!(cache.agreed_map(), layout);
    let table = ns.kubectl("get redoubt cache --no-headers").unwrap();
    assert_eq!(
        table.split_whitespace().collect::<Vec<_>>()[..6],
        ["cache", "Cluster", "2", "8192", "False", "DataDoesNotFit"]
    );
    let moves = |node: &Member| node.query::<Vec<redis::Value>>(&["CLUSTER", "GETSLOTMIGRATIONS"]).len();
    assert_eq!(cache.nodes().iter().map(moves).sum::<usize>(), 0);

    seed(&cache, 0..1500, "DEL", &[]);
    cache.wait_balanced(1);
    assert_seeds(&cache, 1500..2000);
}
