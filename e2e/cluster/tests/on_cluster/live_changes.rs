//! Settings that change under running pods, and what annotations ask for.

use std::fs;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::{Instance, Load, Namespace, eventually, run};

/// What the manual's health check for Argo CD makes of the resource.
fn argo_health(cache: &Instance) -> String {
    let (_, script) = include_str!("../../../../docs/gitops.md").split_once("_Redoubt: |").unwrap();
    let check = script.split_once("```").unwrap().0;
    let script = format!("local obj = cjson.decode(ARGV[1]) return (function() {check} end)().status");
    cache.query(&["EVAL", &script, "0", &cache.resource().to_string()])
}

#[test]
fn helm_and_kubectl_wait_until_a_change_is_live() {
    let (ns, chart) = (Namespace::new(), TempDir::new().unwrap());
    let resource = "{apiVersion: redoubt.dev/v1alpha1, kind: Redoubt, metadata: {name: cache}, spec: {config: {hz: {{ .Values.hz }} }}}";
    fs::create_dir(chart.path().join("templates")).unwrap();
    fs::write(chart.path().join("templates/cache.yaml"), resource).unwrap();
    fs::write(chart.path().join("Chart.yaml"), "{apiVersion: v2, name: app, version: 1.0.0}").unwrap();
    let cache = Instance { namespace: &ns, name: "cache".into() };
    for hz in ["20", "30"] {
        let flags = format!("--namespace {} --set hz={hz} --wait --timeout 3m", ns.name);
        run(&format!("helm upgrade --install app {} {flags}", chart.path().display())).unwrap();
        assert_eq!((cache.condition("Ready")["status"].as_str(), &*cache.setting("hz")), (Some("True"), hz));
    }
    ns.patch("Redoubt", "cache", json!({"spec": {"config": {"hz": 40}}}));
    ns.kubectl("wait --for=condition=Ready --timeout 3m redoubt/cache").unwrap();
    assert_eq!(cache.setting("hz"), "40");
}

#[test]
fn a_lone_pod_keeps_its_data_through_live_settings_and_starts_with_them_too() {
    let ns = Namespace::new();
    let (cache, uid) = Instance::with_data(&ns, json!({"mode": "Standalone", "config": {"hz": 20}}));
    cache.set_spec(json!({"mode": "Standalone", "config": {"maxmemory": "1Gi", "lazyfree-lazy-expire": true}}));
    cache.wait_ready();
    let settings = || ["maxmemory", "lazyfree-lazy-expire", "hz"].map(|name| cache.setting(name));
    assert_eq!(settings(), ["1073741824", "yes", "10"]);
    cache.assert_intact(&uid);
    cache.assert_settled();

    cache.member(0).crash();
    eventually("a restart", || match &cache.pod()["status"]["containerStatuses"][0] {
        status if status["restartCount"] == 1 && status["ready"] == true => Ok(()),
        status => Err(status.clone()),
    });
    assert_eq!(settings(), ["1073741824", "yes", "10"]);
    cache.set_spec(json!({}));
    cache.wait_ready();
    assert_eq!(cache.setting("maxmemory"), "0");
    cache.annotate("switchover", json!("now"));
    cache.wait_for_event("Warning", "NoSwitchover", "no master has a replica");
}

#[test]
fn a_pause_a_refused_setting_a_switchover_and_a_restart() {
    let ns = Namespace::new();
    let spec = |config: Value| json!({"mode": "Replication", "config": config});
    let (cache, _) = Instance::with_data(&ns, spec(json!({})));
    let (load, containers) = (Load::start(&cache), cache.containers());

    load.across("settings and a switchover", || {
        cache.annotate("paused", json!("true"));
        cache.set_spec(spec(json!({"timeout": 99})));
        cache.wait_for("Reconciling", "Paused");
        ns.delete("Service", "cache-ro");
        cache.await_pass();
        assert_eq!(argo_health(&cache), "Suspended");
        assert_eq!((ns.get("Service", "cache-ro"), ns.get("Pod", "cache-preflight")), (None, None));
        cache.annotate("paused", Value::Null);
        cache.wait_ready();
        assert_eq!([cache.setting("timeout"), argo_health(&cache)], ["99", "Healthy"]);

        cache.set_spec(spec(json!({"timeout": 77, "replica-read-only": false})));
        assert!(cache.wait_for("Stalled", "SettingRefused").contains("a write to a replica would be lost"));
        assert_eq!([cache.setting("timeout"), argo_health(&cache)], ["99", "Degraded"]);
        cache.set_spec(spec(json!({"timeout": 99})));
        cache.wait_ready();

        let (before, master) = (cache.shard_status(), cache.master().name);
        cache.annotate("switchover", json!("once"));
        cache.wait_for_next_epoch(&before);
        cache.assert_settled();
        assert_ne!(cache.master().name, master);
    });
    assert_eq!(cache.containers(), containers);

    load.across("a restart on request", || {
        let before = cache.shard_status();
        cache.annotate("restart", json!("once"));
        cache.wait_for_next_epoch(&before);
    });
    let restarted = cache.containers();
    assert!(restarted.iter().all(|container| !containers.contains(container)));
    cache.annotate("restart", Value::Null);
    cache.assert_settled();
    assert_eq!((cache.containers(), &cache.resource()["metadata"]["generation"]), (restarted, &json!(4)));
}

#[test]
fn labels_and_sizes_change_in_place_and_a_refused_child_stops_no_failover() {
    let ns = Namespace::new();
    let spec = |size, labels: Value| {
        let storage = json!({"size": size, "whenDeleted": "Delete"});
        json!({"mode": "Sentinel", "storage": storage, "podTemplate": {"metadata": {"labels": labels}}})
    };
    let (cache, _) = Instance::with_data(&ns, spec("1Gi", json!({"team": "a", "old": "1"})));
    let containers = cache.containers();
    ns.patch("Redoubt", "cache", json!({"metadata": {"labels": {"owner": "b"}}}));
    cache.set_spec(spec("2Gi", json!({"team": "b"})));
    cache.wait_ready();
    cache.assert_settled();
    assert_eq!(ns.kubectl("get pods --selector team=b,!old --output name").unwrap().lines().count(), 5);
    assert_eq!((cache.containers(), &cache.claim()["status"]["capacity"]["storage"]), (containers, &json!("2Gi")));

    let mut refused = spec("2Gi", json!({"team": "no label has spaces"}));
    refused["mode"] = json!("Replication");
    cache.set_spec(refused);
    assert!(cache.wait_for("Stalled", "Rejected").contains("no label has spaces"));
    eventually("the sentinels to go", || cache.shard_status().get("sentinels").cloned().map_or(Ok(()), Err));
    let master = cache.master();
    master.crash();
    eventually("a new master", || {
        Some(cache.endpoints("")).filter(|it| it.len() == 1 && it[0] != master.name).ok_or(())
    });
    eventually("a write", || redis::cmd("INCR").arg("late").exec(&mut cache.connect()));
    cache.assert_has_data();
}

#[test]
fn fewer_databases_wait_until_the_others_are_empty() {
    let ns = Namespace::new();
    let (cache, uid) = Instance::with_data(&ns, json!({}));
    let mut ninth = cache.connect();
    redis::pipe().cmd("SELECT").arg(9).cmd("SET").arg("k").arg(1).exec(&mut ninth).unwrap();
    cache.set_spec(json!({"config": {"databases": 4}}));
    assert!(cache.wait_for("Stalled", "DataDoesNotFit").contains("database 9 has keys"));
    cache.assert_intact(&uid);

    redis::cmd("FLUSHDB").exec(&mut ninth).unwrap();
    cache.wait_for_new_pod(&uid);
    cache.wait_ready();
    assert_eq!(cache.setting("databases"), "4");
    cache.assert_has_data();
}
