//! What clients under load see when a master is replaced. Losses are asserted, and gaps only printed: `make gaps`
//! measures them with nothing else running.

use serde_json::{Value, json};

use crate::harness::{Instance, Load, Namespace, eventually, in_both_modes};

fn epoch(status: &Value) -> (u64, u64) {
    let (term, turn) = status["epoch"].as_str().unwrap().split_once('.').unwrap();
    (term.parse().unwrap(), turn.parse().unwrap())
}

#[track_caller]
fn assert_services_follow(cache: &Instance) {
    eventually("the Services to follow", || {
        let replicas: Vec<_> = cache.replicas().into_iter().map(|replica| replica.name).collect();
        let found = (cache.endpoints(""), cache.endpoints("-ro"));
        (found == (vec![cache.master().name], replicas)).then_some(()).ok_or(found)
    });
}

fn check_planned(mut spec: Value) {
    let ns = Namespace::new();
    let (cache, _) = Instance::with_data(&ns, spec.clone());
    let load = Load::start(&cache);
    let volumes = if spec["storage"]["enabled"] == false { "no volumes" } else { "volumes" };

    let before = cache.shard_status();
    spec["config"] = json!({"tcp-backlog": 99});
    load.across(&format!("rolling update, {volumes}"), || {
        cache.set_spec(spec);
        cache.wait_whole();
    });
    let (term, turn) = epoch(&before);
    assert_eq!(epoch(&cache.shard_status()), (term, turn + 1), "one switchover and no election");
    for member in cache.replicas().into_iter().chain([cache.master()]) {
        assert_eq!(member.query::<(String, String)>(&["CONFIG", "GET", "tcp-backlog"]).1, "99");
    }

    let (before, master) = (cache.shard_status(), cache.master());
    load.across(&format!("master's pod deleted, {volumes}"), || {
        master.replace();
        cache.wait_for_next_epoch(&before);
    });
    assert_ne!(cache.master().name, master.name);
    assert_services_follow(&cache);
    cache.assert_has_data();
}

in_both_modes!(planned_changes_lose_nothing);
fn planned_changes_lose_nothing(mode: &str) {
    check_planned(json!({"mode": mode, "storage": {"enabled": false}}));
}

in_both_modes!(nor_with_volumes_and_two_replicas);
fn nor_with_volumes_and_two_replicas(mode: &str) {
    check_planned(json!({"mode": mode, "replicasPerMaster": 2, "storage": {"size": "1Gi", "whenDeleted": "Delete"}}));
}

in_both_modes!(a_replica_takes_over_after_a_crash_with_no_dns);
fn a_replica_takes_over_after_a_crash_with_no_dns(mode: &str) {
    let ns = Namespace::new();
    // No host of the local cluster has this address, so every lookup in a pod hangs and then fails.
    let no_dns = json!({"spec": {"dnsPolicy": "None", "dnsConfig": {"nameservers": ["10.200.0.99"]}}});
    let (cache, _) =
        Instance::with_data(&ns, json!({"mode": mode, "podTemplate": no_dns, "storage": {"enabled": false}}));
    let load = Load::start(&cache);

    // The process is back at once, on the same address and empty.
    let (before, master, start) = (cache.shard_status(), cache.master(), load.begin());
    let address = master.ip();
    master.crash();
    cache.wait_for_next_epoch(&before);
    load.report("master's process killed", start, false);
    assert_ne!(cache.master().name, master.name);
    assert_eq!((master.ip(), master.query::<String>(&["GET", "precious"])), (address, "data".into()));

    let (before, master, start) = (cache.shard_status(), cache.master(), load.begin());
    let uid = master.uid();
    ns.kubectl(&format!("delete pod {} --force --grace-period 0 --wait=false", master.name)).unwrap();
    master.wait_for_other_than(&uid);
    cache.wait_for_next_epoch(&before);
    load.report("master's pod deleted by force", start, false);
    assert_ne!(cache.master().name, master.name);
    assert_services_follow(&cache);
    cache.assert_has_data();
}
