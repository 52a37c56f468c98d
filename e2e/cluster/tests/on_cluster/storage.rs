//! Instances with a volume: what outlives what, growth, and files that cannot be loaded.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;
use std::{env, fs};

use serde_json::{Value, json};

use crate::harness::{Instance, Namespace, ROOT, eventually};

const CLAIM: &str = "data-cache-shard-0-0";

fn stored(storage: Value) -> Value {
    json!({"storage": storage})
}

#[track_caller]
fn wait_for_leftovers(ns: &Namespace, expected: &[&str]) {
    eventually("the children to go", || {
        let left = ["StatefulSet", "Pod", "Service", "Secret", "PersistentVolumeClaim"].map(|kind| ns.names(kind));
        (left.concat() == expected).then_some(()).ok_or(left)
    });
}

#[test]
fn data_and_password_outlive_the_pod_the_stateful_set_and_the_resource() {
    let ns = Namespace::new();
    let spec = stored(json!({"size": "1Gi"}));
    let (cache, _) = Instance::with_data(&ns, spec.clone());
    let secret = cache.secret();
    cache.wait_for("Durable", "Volume");
    assert_eq!(["appendonly", "save"].map(|name| cache.setting(name)), ["yes", ""]);

    for (kind, name) in [("Pod", "cache-shard-0-0"), ("StatefulSet", "cache-shard-0")] {
        let uid = cache.pod_uid();
        ns.delete(kind, name);
        cache.wait_for_new_pod(&uid);
        cache.assert_has_data();
    }

    ns.delete("Redoubt", "cache");
    wait_for_leftovers(&ns, &["cache-app", "cache-auth", "cache-superuser", CLAIM]);
    let sharded = json!({"mode": "Cluster", "shards": 1, "storage": {"size": "1Gi", "whenDeleted": "Delete"}});
    Instance::create(&ns, "cache", sharded).wait_for("Stalled", "StorageMismatch");
    ns.delete("Redoubt", "cache");
    wait_for_leftovers(&ns, &["cache-app", "cache-auth", "cache-superuser", CLAIM]);

    let cache = Instance::create(&ns, "cache", spec);
    cache.wait_ready();
    assert_eq!(cache.secret(), secret);
    cache.assert_has_data();
    cache.assert_settled();
}

#[test]
fn when_deleted_can_change_both_ways_and_delete_deletes() {
    let ns = Namespace::new();
    let spec = |fate| stored(json!({"size": "1Gi", "whenDeleted": fate}));
    let (cache, uid) = Instance::with_data(&ns, spec("Delete"));
    cache.set_spec(spec("Retain"));
    cache.wait_ready();
    cache.assert_intact(&uid);
    ns.delete("Redoubt", "cache");

    let cache = Instance::create(&ns, "cache", spec("Delete"));
    cache.wait_ready();
    cache.assert_has_data();
    let folder = cache.data_folder();
    assert!(folder.exists());
    ns.delete("Redoubt", "cache");
    wait_for_leftovers(&ns, &[]);
    eventually("the files to go", || (!folder.exists()).then_some(()).ok_or(&folder));
}

#[test]
fn a_deleted_claim_is_replaced_with_its_data() {
    let ns = Namespace::new();
    let spec =
        |size, backlog| json!({"storage": {"size": size, "whenDeleted": "Delete"}, "config": {"tcp-backlog": backlog}});
    let (cache, uid) = Instance::with_data(&ns, spec("1Gi", 0));
    ns.delete("PersistentVolumeClaim", CLAIM);
    cache.set_spec(spec("2Gi", 99));
    cache.wait_for_new_pod(&uid);
    cache.wait_ready();

    // The StatefulSet and the operator race to make the next claim, and either one's will do.
    let claim = cache.claim();
    assert_eq!(claim["status"]["capacity"]["storage"], "2Gi");
    assert_eq!(claim["metadata"]["ownerReferences"][0]["uid"], cache.resource()["metadata"]["uid"]);
    cache.assert_has_data();
    cache.assert_settled();
}

#[test]
fn growth_restarts_nothing_and_leaves_the_stateful_set_working() {
    let ns = Namespace::new();
    let (cache, uid) = Instance::with_data(&ns, stored(json!({"size": "1Gi"})));
    cache.set_spec(stored(json!({"size": "2048Mi"})));
    cache.wait_ready();
    assert_eq!(cache.claim()["status"]["capacity"]["storage"], "2Gi");
    cache.assert_settled();
    cache.assert_intact(&uid);

    cache.set_spec(json!({"storage": {"size": "2Gi"}, "config": {"tcp-backlog": 99}}));
    cache.wait_ready();
    assert_eq!(cache.setting("tcp-backlog"), "99");
    cache.assert_has_data();
}

#[test]
fn a_refused_growth_is_reported_and_holds_back_nothing_else() {
    let ns = Namespace::new();
    let owner = json!({"apiVersion": "v1", "kind": "Namespace", "name": ns.name, "uid": ns.uid()});
    let class = json!({"metadata": {"ownerReferences": [owner]}, "provisioner": "redoubt.dev/folder"});
    ns.apply("StorageClass", &ns.name, class).unwrap();
    let (cache, uid) = Instance::with_data(&ns, stored(json!({"size": "1Gi", "storageClassName": ns.name})));

    let larger = json!({"size": "2Gi", "storageClassName": ns.name});
    cache.set_spec(stored(larger.clone()));
    let message = cache.wait_for("Stalled", "GrowthRefused");
    assert!(message.contains(CLAIM) && message.contains("must support resize"), "{message}");
    cache.wait_for("Durable", "Volume");
    cache.assert_intact(&uid);

    cache.set_spec(json!({"storage": larger, "config": {"tcp-backlog": 99}}));
    cache.wait_for_new_pod(&uid);
    assert_eq!(cache.setting("tcp-backlog"), "99");

    ns.patch("StorageClass", &ns.name, json!({"allowVolumeExpansion": true}));
    cache.wait_ready();
    assert_eq!(cache.claim()["status"]["capacity"]["storage"], "2Gi");
    cache.assert_has_data();
}

#[test]
fn a_roll_under_writes_loses_none_that_was_acknowledged() {
    let ns = Namespace::new();
    let (cache, uid) = Instance::with_data(&ns, stored(json!({"size": "1Gi"})));
    let (uri, rolled) = (cache.secret()["uri"].clone(), AtomicBool::new(false));
    let write = || {
        let (mut acknowledged, mut connections, mut numbers) = (Vec::new(), 0, 0u64..);
        let last = eventually("the roll to end", || {
            let mut connection = Instance::connect_to(&uri)?;
            connections += 1;
            for number in numbers.by_ref() {
                let is_last = rolled.load(Ordering::Relaxed);
                redis::cmd("SADD").arg("numbers").arg(number).exec(&mut connection)?;
                acknowledged.push(number);
                if is_last {
                    break;
                }
                thread::sleep(Duration::from_millis(1));
            }
            redis::RedisResult::Ok(connections)
        });
        assert!(last > 1, "the writer never saw the old pod stop");
        acknowledged
    };
    let acknowledged = thread::scope(|scope| {
        let writer = scope.spawn(write);
        let roll = scope.spawn(|| {
            eventually("a write", || cache.query::<bool>(&["EXISTS", "numbers"]).then_some(()).ok_or("none"));
            cache.set_spec(json!({"storage": {"size": "1Gi"}, "config": {"tcp-backlog": 99}}));
            cache.wait_for_new_pod(&uid);
        });
        let roll = roll.join();
        rolled.store(true, Ordering::Relaxed);
        roll.and(writer.join()).unwrap()
    });
    let kept: HashSet<u64> = cache.query(&["SMEMBERS", "numbers"]);
    assert_eq!(acknowledged.into_iter().filter(|number| !kept.contains(number)).collect::<Vec<_>>(), [0; 0]);
}

#[test]
fn a_bad_change_never_reaches_the_volume() {
    let ns = Namespace::new();
    let (cache, uid) = Instance::with_data(&ns, stored(json!({"size": "1Gi"})));
    cache.set_spec(json!({"storage": {"size": "1Gi"}, "config": {"appendonly": false}}));
    assert!(cache.wait_for("Stalled", "InvalidSpec").contains("spec.config.appendonly"));

    cache.set_spec(json!({"storage": {"size": "1Gi"}, "config": {"hz": "fast"}}));
    cache.wait_for("Stalled", "ContainerFailed");
    let mounts_claim = |pod: Value| pod["spec"]["volumes"].to_string().contains(CLAIM);
    assert!(mounts_claim(cache.pod()) && !mounts_claim(ns.get("Pod", "cache-preflight").unwrap()));
    cache.assert_intact(&uid);
}

#[test]
fn damage_is_reported_and_left_for_the_documented_repair() {
    let ns = Namespace::new();
    let spec = stored(json!({"size": "1Gi"}));
    let (cache, _) = Instance::with_data(&ns, spec.clone());
    let image = cache.pod()["spec"]["containers"][0]["image"].as_str().unwrap().to_owned();
    let log = cache.data_folder().join("appendonlydir/appendonly.aof.1.incr.aof");
    let sound = fs::read(&log).unwrap();
    let damaged = [&sound[..], b"damage\r\n", &sound[..]].concat();
    fs::write(&log, &damaged).unwrap();
    ns.delete("Pod", &cache.pod_name());

    let message = cache.wait_for("Stalled", "LoadFailed");
    assert!(message.contains("appendonly.aof.1.incr.aof") && message.contains(&sound.len().to_string()), "{message}");
    cache.wait_for("Degraded", "NotServing");
    assert_eq!(fs::read(&log).unwrap(), damaged);

    let manual = fs::read_to_string(format!("{ROOT}/docs/operator-storage.md")).unwrap();
    let repair = manual.split("```").find(|block| block.contains("check-aof")).unwrap().trim_start_matches("yaml");
    let file = env::temp_dir().join(format!("{}-repair.yaml", ns.name));
    fs::write(&file, repair.replace("IMAGE", &image)).unwrap();
    ns.delete("Redoubt", "cache");
    ns.kubectl(&format!("apply --filename {}", file.display())).unwrap();
    fs::remove_file(file).unwrap();
    eventually("the repair", || match ns.get("Pod", "repair").unwrap()["status"].take() {
        status if status["phase"] == "Succeeded" => Ok(()),
        status => Err(status),
    });
    let cache = Instance::create(&ns, "cache", spec);
    cache.wait_ready();
    cache.assert_has_data();
}
