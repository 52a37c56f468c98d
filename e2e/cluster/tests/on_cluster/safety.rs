//! What keeps the copies of a replicated instance from harm: cold starts, budgets, identity and least privilege.

use std::collections::HashMap;

use redis::InfoDict;
use serde_json::json;

use crate::harness::{Instance, Load, Member, Namespace, eventually, in_both_modes};

in_both_modes!(the_newest_volume_wins_a_cold_start);
fn the_newest_volume_wins_a_cold_start(mode: &str) {
    let ns = Namespace::new();
    let (cache, _) =
        Instance::with_data(&ns, json!({"mode": mode, "storage": {"size": "1Gi", "whenDeleted": "Delete"}}));
    let (stale, newest) = (cache.member(0), cache.member(1));

    let (load, before) = (Load::start(&cache), cache.shard_status());
    load.across("every pod deleted at once", || {
        let uids = [stale.uid(), newest.uid()];
        ns.kubectl("delete pods --selector redoubt.dev/instance=cache --wait=false").unwrap();
        stale.wait_for_other_than(&uids[0]);
        newest.wait_for_other_than(&uids[1]);
        cache.wait_for_next_epoch(&before);
    });
    drop(load);

    // A quota holds pods back, and the StatefulSet makes the lowest ordinal first.
    let admit = |members: usize| {
        let pods = members + if mode == "Sentinel" { 3 } else { 0 };
        ns.apply("ResourceQuota", "pods", json!({"spec": {"hard": {"pods": pods}}})).unwrap();
        let hard = || ns.get("ResourceQuota", "pods").unwrap()["status"]["hard"]["pods"].take();
        eventually("the quota", || (hard() == *pods.to_string()).then_some(()).ok_or_else(hard));
    };
    let start = |member: &Member| {
        let mut pokes = 0..;
        eventually("the pod to be admitted", || {
            let poke = json!({"metadata": {"annotations": {"test/poke": pokes.next().unwrap().to_string()}}});
            ns.patch("StatefulSet", "cache-shard-0", poke);
            member.pod()["metadata"].get("uid").map(drop).ok_or("absent")
        });
    };
    let stop = |member: &Member| ns.kubectl(&format!("delete pod {}", member.name)).unwrap();
    let start_stalest_first = |key: &str| {
        newest.take_over();
        admit(0);
        stop(&stale);
        eventually("a write that only one copy has", || newest.try_query::<()>(&["SET", key, "1"]));
        stop(&newest);
        admit(1);
        start(&stale);
        let message = cache.wait_for("Stalled", "WaitingForCopy");
        assert!(message.contains("cache-shard-0-1 may hold the newest data"), "{message}");
        assert!(stale.try_query::<()>(&["SET", "too-soon", "1"]).is_err());
        message
    };

    start_stalest_first("late");
    admit(2);
    start(&newest);
    cache.wait_whole();
    assert_eq!((cache.master().name, stale.query::<u8>(&["EXISTS", "late", "precious"])), (newest.name.clone(), 2));

    let message = start_stalest_first("given-up");
    let annotation = message.split([' ', ';']).find(|word| word.starts_with("redoubt.dev/")).unwrap();
    ns.kubectl(&format!("annotate redoubt cache {annotation}")).unwrap();
    eventually("the override", || stale.try_query::<()>(&["SET", "overridden", "1"]));
    admit(2);
    start(&newest);
    cache.wait_whole();
    assert_eq!(
        ["late", "overridden", "given-up"].map(|key| newest.query::<bool>(&["EXISTS", key])),
        [true, true, false]
    );
}

in_both_modes!(the_master_stays_while_its_only_replica_syncs);
fn the_master_stays_while_its_only_replica_syncs(mode: &str) {
    let ns = Namespace::new();
    let (cache, _) = Instance::with_data(&ns, json!({"mode": mode, "storage": {"enabled": false}}));
    let (master, replica) = (cache.master(), cache.replicas().remove(0));
    assert_ne!(master.node(), replica.node());
    let uid = master.uid();
    master.query::<()>(&["EVAL", "for key = 1, 5000 do redis.call('SET', key, key) end", "0"]);
    master.query::<()>(&["CONFIG", "SET", "rdb-key-save-delay", "100000"]);

    cache.set_spec(json!({"mode": mode, "storage": {"enabled": false}, "config": {"tcp-backlog": 99}}));
    eventually("the update to wait", || match cache.wait_for("Reconciling", "NoReplicaInSync") {
        message if message.contains("is copying") => Ok(()),
        message => Err(message),
    });
    cache.wait_for("Degraded", "FewReplicas");
    let refusal = ns.evict(&master.name).unwrap_err();
    assert!(refusal.contains("disruption budget"), "{refusal}");
    cache.await_pass();
    assert_eq!((master.uid(), cache.master().name), (uid, master.name.clone()));

    master.query::<()>(&["CONFIG", "SET", "rdb-key-save-delay", "0"]);
    cache.wait_whole();
    let (before, master) = (cache.shard_status(), cache.master());
    eventually("the eviction", || ns.evict(&master.name));
    cache.wait_for_next_epoch(&before);
    assert_eq!(cache.master().query::<u32>(&["DBSIZE"]), 5001);
}

in_both_modes!(no_client_is_left_on_the_old_master);
fn no_client_is_left_on_the_old_master(mode: &str) {
    let ns = Namespace::new();
    let renamed = json!({"rename-command": ["CONFIG secret-config", "SUBSCRIBE listen", "PSYNC \"\"", "PING \"\""]});
    let (cache, _) = Instance::with_data(&ns, json!({"mode": mode, "config": renamed}));
    let [mut pooled, mut blocked, mut subscribed] = [(); 3].map(|()| cache.connect());
    blocked.send_packed_command(&redis::cmd("BLPOP").arg("jobs").arg(0).get_packed_command()).unwrap();
    subscribed.send_packed_command(&redis::cmd("LISTEN").arg("news").get_packed_command()).unwrap();
    subscribed.recv_response().unwrap();
    let old = cache.master();
    let waiting = || old.query::<InfoDict>(&["INFO"]).get::<u8>("blocked_clients");
    eventually("the client to block", || (waiting() == Some(1)).then_some(()).ok_or("not yet"));

    cache.replicas()[0].take_over();
    for connection in [&mut pooled, &mut blocked, &mut subscribed] {
        // A blocked client is told why, first.
        let end = (0..2).find_map(|_| connection.recv_response().err()).unwrap();
        assert!(end.is_connection_dropped(), "{end}");
    }
    // So is one that the Service sent there late.
    let mut late = old.try_connect().unwrap();
    assert_eq!(redis::cmd("SET").arg("a").arg(1).exec(&mut late).unwrap_err().code(), Some("READONLY"));
    assert!(late.recv_response().unwrap_err().is_connection_dropped());

    let secret = cache.secret();
    let reader = format!("redis://:{}@{}", secret["password"], secret["readHost"]);
    let mut reader = eventually("the read-only Service", || Instance::connect_to(&reader));
    assert_eq!(redis::cmd("GET").arg("precious").query::<String>(&mut reader).unwrap(), "data");
    for user in ["redoubt-operator", "redoubt-replication", "redoubt-sentinel"] {
        for command in [&["FLUSHALL"][..], &["FLUSHDB"], &["GET", "precious"], &["DEL", "precious"]] {
            let verdict: String = old.query(&[&["ACL", "DRYRUN", user], command].concat());
            assert!(verdict.contains("no permissions"), "{user} {command:?}: {verdict}");
        }
    }
    cache.assert_settled();
}

in_both_modes!(no_link_crosses_to_a_stranger_on_a_members_address);
fn no_link_crosses_to_a_stranger_on_a_members_address(mode: &str) {
    let ns = Namespace::new();
    let other = Instance::create(&ns, "other", json!({}));
    let (cache, _) = Instance::with_data(&ns, json!({"mode": mode}));
    other.wait_ready();
    let mut stranger = other.as_stranger();
    let mut ask = |words: &[&str]| redis::cmd(words[0]).arg(&words[1..]).query::<String>(&mut stranger).unwrap();
    ask(&["CONFIG", "SET", "requirepass", &cache.secret()["password"]]);
    ask(&["CONFIG", "RESETSTAT"]);
    ask(&["SET", "foreign", "1"]);

    // No test can choose a pod's address, so the members are told that the master has the stranger's.
    let (master, replica) = (cache.master(), cache.replicas().remove(0));
    let sentinels = (0..if mode == "Sentinel" { 3 } else { 0 }).map(|ordinal| cache.sentinel(ordinal));
    let misled: Vec<_> = sentinels.chain([replica]).collect();
    let locate = |ip: &str| misled.iter().for_each(|it| it.query::<()>(&["MEMBER", "LOCATE", &master.host(), ip]));
    let stats = eventually("the stranger to be dialled", || {
        locate(&other.member(0).ip());
        for user in ["redoubt-replication", "redoubt-sentinel"] {
            master.query::<()>(&["CLIENT", "KILL", "USER", user]);
        }
        Some(ask(&["INFO", "commandstats"])).filter(|stats| stats.contains("member|prove")).ok_or("not yet")
    });
    locate(&master.ip());
    cache.wait_whole();
    let stats = stats + &ask(&["INFO", "commandstats"]);
    for command in ["member|login", "member|status", "member|lease", "psync", "replconf"] {
        assert!(!stats.contains(command), "{stats}");
    }
    assert_eq!(misled.last().unwrap().query::<Vec<String>>(&["KEYS", "*"]), ["precious"]);
}

#[test]
fn sentinels_list_exactly_the_live_pods_however_often_they_are_replaced() {
    let ns = Namespace::new();
    let (cache, _) = Instance::with_data(&ns, json!({"mode": "Sentinel"}));
    for _ in 0..2 {
        for pod in [cache.sentinel(0), cache.member(0), cache.sentinel(1), cache.member(1), cache.sentinel(2)] {
            pod.replace();
            cache.await_pass();
            cache.wait_whole();
        }
    }
    assert_rosters(&cache, 2, 3);
    let (before, master) = (cache.shard_status(), cache.master());
    master.crash();
    cache.wait_for_next_epoch(&before);
    assert_ne!(cache.master().name, master.name);
    assert_rosters(&cache, 2, 3);
    cache.assert_has_data();
}

/// Each sentinel lists these members and its fellows, none of them as down, and nothing else.
#[track_caller]
pub fn assert_rosters(cache: &Instance, members: usize, sentinels: usize) {
    for sentinel in (0..sentinels).map(|ordinal| cache.sentinel(ordinal)) {
        let pods = (0..members).map(|it| cache.member(it)).chain((0..sentinels).map(|it| cache.sentinel(it)));
        let mut expected: Vec<_> = pods.filter(|pod| pod.name != sentinel.name).map(|pod| pod.host()).collect();
        expected.sort();
        eventually("a sentinel's roster", || {
            let list = |what: &[&str]| sentinel.query::<Vec<HashMap<String, String>>>(&[&["SENTINEL"], what].concat());
            let all =
                [list(&["MASTERS"]), list(&["REPLICAS", &cache.name]), list(&["SENTINELS", &cache.name])].concat();
            let mut hosts: Vec<_> = all.iter().map(|entry| entry["ip"].clone()).collect();
            hosts.sort();
            (hosts == expected && all.iter().all(|entry| !entry["flags"].contains("down"))).then_some(()).ok_or(all)
        });
    }
}
