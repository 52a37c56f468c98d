//! Changes that move the data to another pod, under writers: of storage, and restarts and drains of a pod without any.

use serde_json::{Value, json};

use crate::harness::{ClusterLoad, Instance, Load, Namespace, Undo, eventually, in_both_modes, operator, run};

fn no_volumes() -> Value {
    json!({"storage": {"enabled": false}})
}

fn with(spec: &Value, field: &str, value: Value) -> Value {
    let mut spec = spec.clone();
    spec[field] = value;
    spec
}

/// Applies a cluster-wide object that has the namespace's name, and goes with it.
fn apply_for(ns: &Namespace, kind: &str, mut object: Value) {
    let owner = json!({"apiVersion": "v1", "kind": "Namespace", "name": ns.name, "uid": ns.uid()});
    object["metadata"] = json!({"ownerReferences": [owner]});
    ns.apply(kind, &ns.name, object).unwrap();
}

/// It has the namespace's name, and grows no volumes.
fn create_class(ns: &Namespace) {
    apply_for(
        ns,
        "StorageClass",
        json!({"provisioner": "redoubt.dev/folder", "volumeBindingMode": "WaitForFirstConsumer"}),
    );
}

/// Gives the class that has the namespace's name one volume, in zone2, that really holds only `size`: the memory-backed
/// folder of a pod there.
fn create_volume_in_zone(ns: &Namespace, size: &str) {
    let restricted = json!({"allowPrivilegeEscalation": false, "capabilities": {"drop": ["ALL"]}});
    let mounts = json!([{"name": "disk", "mountPath": "/disk"}]);
    let spec = json!({
        "nodeName": "node2",
        "securityContext": {"runAsNonRoot": true, "seccompProfile": {"type": "RuntimeDefault"}},
        "volumes": [{"name": "disk", "emptyDir": {"medium": "Memory", "sizeLimit": size}}],
        "containers": [
            {"name": "disk", "image": "localhost/pause:local", "securityContext": restricted, "volumeMounts": mounts},
        ],
    });
    let uid = ns.apply("Pod", "disk", json!({"spec": spec})).unwrap()["metadata"]["uid"].take();
    ns.kubectl("wait pod/disk --for condition=Ready --timeout 2m").unwrap();
    let path = format!("/var/lib/kubelet/pods/{}/volumes/kubernetes.io~empty-dir/disk", uid.as_str().unwrap());
    let zone = json!({"key": "topology.kubernetes.io/zone", "operator": "In", "values": ["zone2"]});
    let spec = json!({
        "storageClassName": ns.name,
        "capacity": {"storage": size},
        "accessModes": ["ReadWriteOnce"],
        "local": {"path": path},
        "nodeAffinity": {"required": {"nodeSelectorTerms": [{"matchExpressions": [zone]}]}},
    });
    apply_for(ns, "PersistentVolume", json!({"spec": spec}));
}

fn set_quota(ns: &Namespace, hard: Value) {
    ns.apply("ResourceQuota", "tight", json!({"spec": {"hard": hard}})).unwrap();
    eventually("the quota", || match ns.get("ResourceQuota", "tight").unwrap()["status"].take() {
        status if status["hard"] == hard => Ok(()),
        status => Err(status),
    });
}

/// Each member's claim, as `CLASS SIZE`, or `none`. There are no other claims.
#[track_caller]
fn volumes(ns: &Namespace) -> Vec<String> {
    let mut pods = ns.list("Pod");
    pods.retain(|pod| pod["metadata"]["labels"]["redoubt.dev/shard"].is_string());
    let describe = |pod: &Value| {
        let data = pod["spec"]["volumes"].as_array().unwrap().iter().find(|volume| volume["name"] == "data").unwrap();
        let Some(name) = data["persistentVolumeClaim"]["claimName"].as_str() else { return "none".into() };
        let claim = ns.get("PersistentVolumeClaim", name).unwrap();
        let class = claim["spec"]["storageClassName"].as_str().unwrap();
        format!("{class} {}", claim["status"]["capacity"]["storage"].as_str().unwrap())
    };
    let volumes: Vec<String> = pods.iter().map(describe).collect();
    eventually("the old claims to go", || match ns.names("PersistentVolumeClaim") {
        names if names.len() == volumes.iter().filter(|volume| *volume != "none").count() => Ok(()),
        names => Err(names),
    });
    volumes
}

/// Takes an instance without volumes through every change of storage. `across` makes one change under writers.
fn check_every_change(cache: &Instance, base: &Value, members: usize, across: impl Fn(&str, &dyn Fn())) {
    let ns = cache.namespace;
    let secret = cache.secret();
    create_class(ns);
    let other = |size| json!({"size": size, "storageClassName": ns.name});
    for (what, storage, expected) in [
        ("storage added", json!({"size": "2Gi"}), "standard 2Gi".to_owned()),
        ("another class", other("2Gi"), format!("{} 2Gi", ns.name)),
        ("storage shrunk", other("1Gi"), format!("{} 1Gi", ns.name)),
        ("storage removed", json!({"enabled": false}), "none".to_owned()),
    ] {
        across(what, &|| {
            cache.set_spec(with(base, "storage", storage.clone()));
            cache.wait_ready();
        });
        assert_eq!(volumes(ns), vec![expected.clone(); members], "{what}");
        assert_eq!(cache.condition("Durable")["status"], if expected == "none" { "False" } else { "True" });
    }
    across("restart without volumes", &|| {
        cache.set_spec(with(&with(base, "config", json!({"tcp-backlog": 99})), "storage", json!({"enabled": false})));
        cache.wait_ready();
    });
    assert_eq!(cache.member(0).query::<(String, String)>(&["CONFIG", "GET", "tcp-backlog"]).1, "99");
    assert_eq!(cache.secret(), secret);
    cache.assert_settled();
}

fn check_one_shard(base: Value, members: usize) {
    let ns = Namespace::new();
    let (cache, _) = Instance::with_data(&ns, with(&base, "storage", json!({"enabled": false})));
    let load = Load::start(&cache);
    check_every_change(&cache, &base, members, |what, change| drop(load.across(what, change)));
    cache.assert_has_data();
}

fn check_cluster(shards: usize, replicas: usize) {
    let ns = Namespace::new();
    let base = json!({"mode": "Cluster", "shards": shards, "replicasPerMaster": replicas});
    let cache = Instance::create(&ns, "cache", with(&base, "storage", json!({"enabled": false})));
    cache.wait_balanced(shards as u64);
    let load = ClusterLoad::hasty(&cache);
    check_every_change(&cache, &base, shards * (1 + replicas), |what, change| drop(load.across(what, change)));
}

#[test]
fn every_change_keeps_the_data_of_a_standalone() {
    check_one_shard(json!({}), 1);
}

in_both_modes!(every_change_keeps_the_data_with_a_replica);
fn every_change_keeps_the_data_with_a_replica(mode: &str) {
    check_one_shard(json!({"mode": mode}), 2);
}

#[test]
fn every_change_keeps_the_data_with_sentinels_and_no_replica() {
    check_one_shard(json!({"mode": "Sentinel", "replicasPerMaster": 0}), 1);
}

#[test]
fn every_change_keeps_the_data_with_two_replicas() {
    check_one_shard(json!({"mode": "Replication", "replicasPerMaster": 2}), 3);
}

#[test]
fn every_change_keeps_the_data_of_a_cluster_without_replicas() {
    check_cluster(3, 0);
}

#[test]
fn every_change_keeps_the_data_of_a_cluster_with_replicas() {
    check_cluster(2, 1);
}

#[test]
fn a_proxy_follows_a_lone_pod_through_its_restart() {
    let ns = Namespace::new();
    let spec = with(&no_volumes(), "proxy", json!({"replicas": 1}));
    let (cache, uid) = Instance::with_data(&ns, spec.clone());
    let mut client = eventually("the proxy", || Instance::connect_to(&cache.secret()["proxyUri"]));
    cache.set_spec(with(&spec, "resources", json!({"limits": {"memory": "200Mi"}})));
    let mut count = 0;
    eventually("the restart", || {
        count += 1;
        assert_eq!(redis::cmd("INCR").arg("count").query::<u64>(&mut client).unwrap(), count);
        (cache.pod_uid() != uid && cache.condition("Ready")["status"] == "True").then_some(()).ok_or(count)
    });
}

#[test]
fn a_quota_holds_a_change_back_and_never_costs_the_data() {
    let ns = Namespace::new();
    let limited = with(&no_volumes(), "resources", json!({"limits": {"memory": "200Mi"}}));
    let (cache, uid) = Instance::with_data(&ns, limited.clone());
    let load = Load::start(&cache);
    let is_held_back = |part: &str| {
        eventually("the quota to be named", || match cache.wait_for("Stalled", "Rejected") {
            message if message.contains("exceeded quota") && message.contains(part) => Ok(()),
            message => Err(message),
        });
        cache.await_pass();
        cache.assert_intact(&uid);
        assert!(ns.evict(&cache.pod_name()).unwrap_err().contains("disruption budget"));
    };
    load.across("changes under a quota", || {
        set_quota(&ns, json!({"limits.memory": "300Mi", "persistentvolumeclaims": "1"}));
        cache.set_spec(with(&limited, "config", json!({"tcp-backlog": 99})));
        is_held_back("extra pod cache-shard-0-1");
        cache.set_spec(with(&limited, "storage", json!({"size": "1Gi"})));
        is_held_back("data-cache-shard-0-1");

        set_quota(&ns, json!({"limits.memory": "400Mi", "persistentvolumeclaims": "2"}));
        cache.wait_ready();
    });
    assert_eq!(volumes(&ns), ["standard 1Gi"]);
}

/// Under a quota that refuses the extra pod, each member's pod is deleted during a change of class and during a removal.
/// Without replicas, omitting `storage` then takes that back with the same claims.
fn check_deleted_pods_come_back(mode: Value) {
    let ns = Namespace::new();
    create_class(&ns);
    // Sentinels get a limit only under a quota.
    set_quota(&ns, json!({"limits.memory": "2Gi"}));
    let base = with(&mode, "resources", json!({"limits": {"memory": "200Mi"}}));
    let cache =
        Instance::create(&ns, "cache", with(&base, "storage", json!({"size": "1Gi", "storageClassName": ns.name})));
    cache.wait_ready();
    let query = |command: &mut redis::Cmd| match mode["mode"] == "Cluster" {
        true => command.query::<Option<String>>(&mut cache.connect_to_cluster()),
        false => Instance::connect_to(&cache.secret()["uri"]).and_then(|mut client| command.query(&mut client)),
    };
    let keys = ["a", "b", "c"];
    keys.iter().for_each(|key| drop(eventually("a write", || query(redis::cmd("SET").arg(key).arg("data")))));
    let uids = |kind| ns.list(kind).iter().map(|object| object["metadata"]["uid"].clone()).collect::<Vec<_>>();
    let claims = uids("PersistentVolumeClaim");
    let mebibytes = |pod: &Value| {
        let limit = pod["spec"]["containers"][0]["resources"]["limits"]["memory"].as_str()?;
        limit.strip_suffix("Mi")?.parse::<u64>().ok()
    };
    let used: u64 = ns.list("Pod").iter().filter_map(mebibytes).sum();
    set_quota(&ns, json!({"limits.memory": format!("{}Mi", used + 100)}));

    // A quota's count lags behind pods that come and go, so it may admit the extra pod. The change then stops a step later.
    let pods = ns.names("Pod");
    let has_extra_pod = || ns.names("Pod").iter().any(|name| name.contains("-shard-") && !pods.contains(name));
    for storage in [json!({"size": "1Gi", "storageClassName": "standard"}), json!({"enabled": false})] {
        cache.set_spec(with(&base, "storage", storage));
        let is_held_back = || {
            eventually("a pod to be refused", || match cache.wait_for("Stalled", "Rejected") {
                message if message.contains("exceeded quota") && (message.contains("extra pod") || has_extra_pod()) => {
                    Ok(())
                }
                message => Err(message),
            });
        };
        is_held_back();
        ns.kubectl("delete pods --selector redoubt.dev/shard").unwrap();
        cache.await_pass();
        is_held_back();
        for key in keys {
            assert_eq!(eventually("a read", || query(redis::cmd("GET").arg(key))).as_deref(), Some("data"));
        }
        if has_extra_pod() {
            return;
        }
    }
    // A replica that is slower to start than its master gets the new storage at once, so its claim may be gone.
    if mode["mode"] == "Replication" || mode["mode"] == "Sentinel" {
        return;
    }
    cache.set_spec(base);
    cache.wait_ready();
    assert_eq!(volumes(&ns), vec![format!("{} 1Gi", ns.name); claims.len()]);
    assert_eq!(uids("PersistentVolumeClaim"), claims);
    assert_eq!(eventually("a read", || query(redis::cmd("GET").arg("a"))).as_deref(), Some("data"));
}

#[test]
fn deleted_pods_come_back_on_their_claims_in_a_standalone() {
    check_deleted_pods_come_back(json!({}));
}

in_both_modes!(deleted_pods_come_back_on_their_claims_with_a_replica);
fn deleted_pods_come_back_on_their_claims_with_a_replica(mode: &str) {
    check_deleted_pods_come_back(json!({"mode": mode}));
}

#[test]
fn deleted_pods_come_back_on_their_claims_in_a_cluster() {
    check_deleted_pods_come_back(json!({"mode": "Cluster", "shards": 3, "replicasPerMaster": 0}));
}

#[test]
fn with_no_node_for_the_extra_pod_a_restart_waits_until_the_data_is_given_up() {
    let ns = Namespace::new();
    let selector = json!({"matchLabels": {"app.kubernetes.io/instance": "cache"}});
    let apart = json!([{"labelSelector": selector, "topologyKey": "kubernetes.io/os"}]);
    let affinity = json!({"podAntiAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": apart}});
    let spec = with(&no_volumes(), "podTemplate", json!({"spec": {"affinity": affinity}}));
    let (cache, uid) = Instance::with_data(&ns, spec.clone());
    cache.set_spec(with(&spec, "config", json!({"tcp-backlog": 99})));
    assert!(cache.wait_for("Reconciling", "Unschedulable").contains("extra pod cache-shard-0-1"));
    cache.assert_intact(&uid);

    ns.delete("StatefulSet", "cache-shard-0");
    cache.wait_for_new_pod(&uid);
    cache.wait_ready();
    assert_eq!(cache.setting("tcp-backlog"), "99");
}

#[test]
fn a_mistyped_class_is_named_and_can_be_corrected_or_taken_back() {
    let ns = Namespace::new();
    let mistyped = json!({"storage": {"storageClassName": "standrad"}});
    let cache = Instance::create(&ns, "cache", mistyped.clone());
    let is_named = || {
        let message = cache.wait_for("Reconciling", "WaitingForVolume");
        assert!(message.contains("storage class \"standrad\""), "{message}");
    };
    is_named();
    cache.set_spec(json!({}));
    cache.wait_ready();
    assert_eq!(volumes(&ns), ["standard 8Gi"]);

    cache.query::<()>(&["SET", "precious", "data"]);
    let uid = cache.pod_uid();
    Load::start(&cache).across("a mistyped class, taken back", || {
        cache.set_spec(mistyped);
        is_named();
        cache.set_spec(json!({}));
        cache.wait_ready();
    });
    cache.assert_intact(&uid);
    assert_eq!(volumes(&ns), ["standard 8Gi"]);
    assert_eq!(cache.pod()["metadata"]["ownerReferences"].as_array().unwrap().len(), 1);
}

#[test]
fn with_no_default_class_it_names_both_remedies_and_each_works() {
    let ns = Namespace::alone();
    let make_default = |is_default: bool| {
        format!(
            "kubectl annotate --overwrite storageclass standard storageclass.kubernetes.io/is-default-class={is_default}"
        )
    };
    let _restore = Undo(make_default(true));
    run(&make_default(false)).unwrap();
    let remedies = [("named", json!({"storageClassName": "standard"})), ("disabled", json!({"enabled": false}))];
    let instances = remedies.map(|(name, storage)| (Instance::create(&ns, name, json!({})), storage));
    for (instance, storage) in &instances {
        let message = instance.wait_for("Reconciling", "NoStorageClass");
        assert!(message.contains("storageClassName") && message.contains("{enabled: false}"), "{message}");
        instance.set_spec(json!({"storage": storage}));
    }
    instances.iter().for_each(|(instance, _)| instance.wait_ready());
    assert_eq!(volumes(&ns), ["none", "standard 8Gi"]);
}

#[test]
fn a_volume_that_is_too_small_is_reported_and_costs_no_data() {
    let ns = Namespace::new();
    let (cache, uid) = Instance::with_data(&ns, json!({"config": {"rdbcompression": false}}));
    create_volume_in_zone(&ns, "4Mi");
    cache.query::<()>(&["EVAL", "for key = 1, 100 do redis.call('SET', key, string.rep('x', 100000)) end", "0"]);
    Load::start(&cache).across("a volume that is too small", || {
        let storage = json!({"size": "4Mi", "storageClassName": ns.name});
        cache.set_spec(json!({"config": {"rdbcompression": false}, "storage": storage}));
        let message = cache.wait_for("Stalled", "CopyFailed");
        assert!(message.contains("No space left on device"), "{message}");
        cache.await_pass();
        cache.assert_intact(&uid);
        cache.set_spec(json!({"config": {"rdbcompression": false}}));
        cache.wait_ready();
    });
    cache.assert_intact(&uid);
    assert_eq!(cache.query::<usize>(&["STRLEN", "100"]), 100_000);
    assert_eq!(volumes(&ns), ["standard 8Gi"]);
}

#[test]
fn a_change_is_tried_in_the_zone_of_the_volume() {
    let ns = Namespace::new();
    create_volume_in_zone(&ns, "16Mi");
    let stored = json!({"storage": {"size": "16Mi", "storageClassName": ns.name}});
    let (cache, uid) = Instance::with_data(&ns, stored.clone());
    let in_zone =
        |zone| with(&stored, "podTemplate", json!({"spec": {"nodeSelector": {"topology.kubernetes.io/zone": zone}}}));
    cache.set_spec(in_zone("zone1"));
    assert!(cache.wait_for("Reconciling", "Unschedulable").contains("cache-preflight"));
    cache.assert_intact(&uid);
    cache.set_spec(in_zone("zone2"));
    cache.wait_for_new_pod(&uid);
    cache.assert_has_data();
}

#[test]
fn a_master_and_its_replica_on_one_node_are_reported() {
    let ns = Namespace::new();
    let together = json!({"spec": {"nodeSelector": {"kubernetes.io/hostname": "node3"}}});
    let cache = Instance::create(&ns, "cache", json!({"mode": "Replication", "podTemplate": together}));
    cache.wait_whole();
    let spread = cache.condition("Spread");
    assert!(spread["status"] == "False" && spread["message"].to_string().contains("node3"), "{spread}");
    cache.set_spec(json!({"mode": "Replication"}));
    cache.wait_for("Spread", "DifferentNodes");
}

#[test]
fn a_higher_memory_limit_brings_a_larger_volume_even_where_none_can_grow() {
    let ns = Namespace::new();
    create_class(&ns);
    let spec = |memory| json!({"resources": {"limits": {"memory": memory}}, "storage": {"storageClassName": ns.name}});
    let (cache, _) = Instance::with_data(&ns, spec("256Mi"));
    assert_eq!(volumes(&ns), [format!("{} 1Gi", ns.name)]);
    Load::start(&cache).across("memory limit raised", || {
        cache.set_spec(spec("512Mi"));
        cache.wait_ready();
    });
    assert_eq!(volumes(&ns), [format!("{} 2Gi", ns.name)]);
}

#[test]
fn an_instance_without_volumes_gets_none_unasked_and_mounts_no_older_data() {
    let ns = Namespace::new();
    Instance::with_data(&ns, json!({}));
    ns.delete("Redoubt", "cache");
    eventually("the pod to go", || ns.names("Pod").is_empty().then_some(()).ok_or("there"));
    let cache = Instance::create(&ns, "cache", no_volumes());
    cache.wait_ready();
    let retained = cache.claim()["metadata"]["uid"].clone();
    ns.patch("Redoubt", "cache", json!({"spec": {"storage": null}}));
    let uid = cache.pod_uid();
    ns.delete("StatefulSet", "cache-shard-0");
    cache.wait_for_new_pod(&uid);
    cache.wait_ready();
    assert_eq!(cache.condition("Durable")["reason"], "NoStorage");
    cache.query::<()>(&["SET", "newer", "1"]);

    // `storage:` with nothing after it.
    cache.set_spec(json!({"storage": null}));
    assert!(cache.wait_for("Stalled", "StorageMismatch").contains("older data"));
    cache.await_pass();
    assert_eq!(cache.claim()["metadata"]["uid"], retained);
    ns.delete("PersistentVolumeClaim", "data-cache-shard-0-0");
    cache.wait_ready();
    assert_eq!(cache.query::<Vec<String>>(&["KEYS", "*"]), ["newer"]);
    assert_eq!(volumes(&ns), ["standard 8Gi"]);
}

#[test]
fn a_drain_or_an_autoscaler_moves_a_pod_without_a_volume_with_its_data() {
    let ns = Namespace::alone();
    let (cache, _) = Instance::with_data(&ns, no_volumes());
    assert!(ns.evict(&cache.pod_name()).unwrap_err().contains("disruption budget"));
    let load = Load::start(&cache);
    let check = |what: &str, command: &str, undo: &str| {
        let (node, uid) = (cache.member(0).node(), cache.pod_uid());
        let _undo = Undo(undo.replace("NODE", &node));
        load.across(what, || {
            run(&command.replace("NODE", &node)).unwrap();
            cache.wait_for_new_pod(&uid);
            cache.await_pass();
            cache.wait_ready();
        });
        assert_ne!(cache.member(0).node(), node);
        assert_eq!(ns.names("Pod"), [cache.pod_name()]);
    };
    let drain = "kubectl drain NODE --pod-selector redoubt.dev/instance=cache --delete-emptydir-data --timeout 2m";
    check("node drained", drain, "kubectl uncordon NODE");
    let taint = "kubectl taint node NODE ToBeDeletedByClusterAutoscaler";
    check("node tainted", &format!("{taint}=1:NoSchedule"), &format!("{taint}-"));
    cache.assert_has_data();
}

#[test]
fn a_change_outlives_its_operators_and_is_taken_back_once_the_spare_leads() {
    let ns = Namespace::alone();
    let (cache, _) = Instance::with_data(&ns, no_volumes());
    let replace_operator = || {
        let leader = eventually("a leader", operator::leader);
        run(&format!("kubectl delete pod {leader} --namespace redoubt-system --wait=false")).unwrap();
    };
    let await_record = |field: &str, value: Value| {
        eventually(field, || (cache.shard_status()[field] == value).then_some(()).ok_or_else(|| cache.shard_status()));
    };
    Load::start(&cache).across("storage added and taken back", || {
        cache.set_spec(json!({"storage": {"size": "1Gi"}}));
        await_record("members", json!(2));
        replace_operator();
        await_record("master", json!("cache-shard-0-1"));
        cache.set_spec(no_volumes());
        replace_operator();
        cache.wait_ready();
    });
    assert_eq!(volumes(&ns), ["none"]);
    cache.assert_has_data();
}
