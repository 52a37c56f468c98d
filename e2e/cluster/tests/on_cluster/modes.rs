//! Changes of mode and of size, in place and under load.

use serde_json::{Value, json};

use crate::harness::{Instance, Load, Namespace, eventually};
use crate::safety::assert_rosters;

#[track_caller]
fn wait_for_names(ns: &Namespace, kind: &str, expected: &[&str]) {
    eventually(kind, || Some(ns.names(kind)).filter(|names| names == expected).ok_or_else(|| ns.names(kind)));
}

#[test]
fn a_pod_without_a_volume_goes_through_every_mode_and_keeps_its_data() {
    let ns = Namespace::new();
    let (cache, uid) = Instance::with_data(&ns, json!({"storage": {"enabled": false}}));
    let load = Load::start(&cache);
    let go = |what, mut spec: Value| {
        spec["storage"] = json!({"enabled": false});
        load.across(what, || {
            cache.set_spec(spec);
            cache.wait_ready();
        })
    };

    go("from Standalone", json!({"mode": "Sentinel"}));
    assert_rosters(&cache, 2, 3);
    go("scaled up", json!({"mode": "Sentinel", "replicasPerMaster": 2, "sentinel": {"replicas": 5}}));
    assert_rosters(&cache, 3, 5);
    cache.member(2).take_over();
    go("scaled down", json!({"mode": "Sentinel"}));
    assert_rosters(&cache, 2, 3);
    go("from Sentinel", json!({"mode": "Replication"}));
    assert_eq!(cache.secret().keys().collect::<Vec<_>>(), ["host", "password", "port", "readHost", "uri"]);
    wait_for_names(&ns, "Pod", &["cache-shard-0-0", "cache-shard-0-1"]);
    cache.assert_never_restarted(&uid);

    // The pod was born unmanaged. Its container must now start as a member, or it would come back an empty master.
    cache.member(0).take_over();
    let (before, start) = (cache.shard_status(), load.begin());
    cache.member(0).crash();
    cache.wait_for_next_epoch(&before);
    load.report("first pod's process killed", start, false);
    assert_eq!(cache.master().name, "cache-shard-0-1");

    go("from Replication, with a new setting", json!({"config": {"tcp-backlog": 99}}));
    assert_eq!((cache.setting("tcp-backlog"), cache.setting("failover-managed")), ("99".into(), "no".into()));
    assert_eq!(cache.shard_status(), Value::Null);
    wait_for_names(&ns, "Pod", &["cache-shard-0-0"]);
    wait_for_names(&ns, "Service", &["cache", "cache-pods"]);
    wait_for_names(&ns, "PodDisruptionBudget", &["cache-shard-0"]);
    cache.assert_has_data();
    cache.assert_settled();
    assert!(ns.evict("cache-shard-0-0").unwrap_err().contains("disruption budget"));
}

#[test]
fn retained_volumes_come_back_with_the_newest_data_even_as_a_standalone() {
    let ns = Namespace::new();
    let spec = |mode| json!({"mode": mode, "storage": {"size": "1Gi"}});
    let forget = || {
        ns.delete("Redoubt", "cache");
        wait_for_names(&ns, "Pod", &[]);
    };
    Instance::with_data(&ns, spec("Standalone"));
    forget();
    let cache = Instance::create(&ns, "cache", spec("Replication"));
    cache.wait_whole();
    cache.member(1).take_over();
    cache.member(1).query::<()>(&["SET", "late", "1"]);
    forget();

    let cache = Instance::create(&ns, "cache", spec("Standalone"));
    cache.wait_ready();
    assert_eq!(cache.query::<u8>(&["EXISTS", "precious", "late"]), 2);
    wait_for_names(&ns, "PersistentVolumeClaim", &["data-cache-shard-0-0"]);

    // Its container must now start by itself.
    cache.member(0).crash();
    eventually("a restart", || match &cache.pod()["status"]["containerStatuses"][0] {
        status if status["restartCount"] == 1 && status["ready"] == true => Ok(()),
        status => Err(status.clone()),
    });
    assert_eq!(cache.query::<u8>(&["INCR", "late"]), 2);
}

#[test]
fn a_bad_change_stops_at_the_first_pod_and_reverting_it_is_enough() {
    let ns = Namespace::new();
    let spec = json!({"mode": "Replication", "replicasPerMaster": 2});
    let (cache, _) = Instance::with_data(&ns, spec.clone());
    let uids = || [0, 1, 2].map(|ordinal| cache.member(ordinal).uid());
    let (load, before) = (Load::start(&cache), uids());
    let with = |field: &str, value| {
        let mut spec = spec.clone();
        spec[field] = value;
        cache.set_spec(spec);
    };
    load.across("bad changes, reverted", || {
        with("image", json!("localhost/missing:1"));
        cache.wait_for("Stalled", "ImageUnavailable");
        assert_eq!(uids(), before);

        // The preflight pod is small, so the first to be refused is a replica.
        with("resources", json!({"requests": {"cpu": 1000}}));
        eventually("a replica that fits nowhere", || match cache.condition("Ready") {
            ready if ready["message"].to_string().contains("cache-shard-0-1 cannot be scheduled") => Ok(()),
            ready => Err(ready),
        });
        cache.await_pass();
        cache.set_spec(spec.clone());
        cache.wait_whole();
    });
    let kept: Vec<_> = uids().iter().zip(&before).map(|(now, then)| now == then).collect();
    assert_eq!(kept, [true, false, true]);
}
