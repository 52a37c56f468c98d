//! The upgrade from the last release. `make test-upgrade` builds that release, and names its folder in `LAST_RELEASE`.

use std::env;
use std::time::SystemTime;

use serde_json::{Value, json};

use crate::harness::operator::{CHART, Release};
use crate::harness::{Bucket, ClusterLoad, Instance, Load, Namespace, eventually, run, step_by_step};

const OLD_TAG: &str = "last-release";
const OLD_IMAGE: &str = "localhost/redoubt:last-release";
const SEEDS: usize = 2000;

/// Each mode, with and without volumes, as the last release's manual has people write them.
fn specs() -> [(&'static str, Value); 7] {
    let storage = json!({"size": "1Gi", "whenDeleted": "Delete"});
    let (resources, policy) = (json!({"limits": {"memory": "256Mi"}}), json!({"maxmemory-policy": "allkeys-lru"}));
    [
        // It has a field that its mode ignores, which a new resource may not.
        ("lone", json!({"mode": "Standalone", "replicasPerMaster": 2})),
        ("stored", json!({"mode": "Standalone", "storage": storage, "resources": resources})),
        ("paired", json!({"mode": "Replication", "resources": resources, "config": policy})),
        ("watched", json!({"mode": "Sentinel", "storage": storage})),
        ("pinned", json!({"mode": "Replication", "image": OLD_IMAGE, "resources": resources, "config": policy})),
        ("slots", json!({"mode": "Cluster", "shards": 2, "storage": storage, "proxy": {"replicas": 1}})),
        ("bare-slots", json!({"mode": "Cluster", "shards": 2, "replicasPerMaster": 0})),
    ]
}

fn is_cluster(instance: &Instance) -> bool {
    instance.resource()["spec"]["mode"] == "Cluster"
}

fn connect(instance: &Instance) -> Box<dyn redis::ConnectionLike> {
    if is_cluster(instance) { Box::new(instance.connect_to_cluster()) } else { Box::new(instance.connect()) }
}

fn write_seeds(instance: &Instance) {
    let mut connection = connect(instance);
    for number in 0..SEEDS {
        redis::cmd("SET").arg(format!("seed:{number}")).arg(number).exec(&mut *connection).unwrap();
    }
}

#[track_caller]
fn assert_seeds(instance: &Instance) {
    let mut connection = connect(instance);
    for number in 0..SEEDS {
        let value: Option<usize> = redis::cmd("GET").arg(format!("seed:{number}")).query(&mut *connection).unwrap();
        assert_eq!(value, Some(number), "in {}", instance.name);
    }
}

fn images(instance: &Instance) -> Vec<Value> {
    let mut pods = instance.namespace.list("Pod");
    pods.retain(|pod| pod["metadata"]["labels"]["redoubt.dev/instance"] == *instance.name);
    pods.iter().map(|pod| pod["spec"]["containers"][0]["image"].clone()).collect()
}

fn await_upgrades(instances: &[Instance], image: &str) {
    step_by_step("every instance to take the new version", || {
        let is_done = |instance: &&Instance| {
            let wanted = if instance.name == "pinned" { OLD_IMAGE } else { image };
            instance.condition("Ready")["reason"] == "Serving" && images(instance).iter().all(|it| it == wanted)
        };
        let describe = |instance: &Instance| format!("{}: {}", instance.name, instance.condition("Ready")["message"]);
        let rest: Vec<_> = instances.iter().filter(|it| !is_done(it)).map(describe).collect();
        if rest.is_empty() { Ok(()) } else { Err(rest.join("; ")) }
    });
}

/// A new setting reaches it, and a replica takes over from a master that has gone.
fn check_is_managed(instance: &Instance, mut spec: Value) {
    spec["config"]["timeout"] = json!(777);
    instance.set_spec(spec);
    instance.wait_ready();
    assert_eq!(instance.member(0).query::<(String, String)>(&["CONFIG", "GET", "timeout"]).1, "777");
    if !instance.replicas().is_empty() {
        let before = instance.shard_status();
        instance.master().replace();
        instance.wait_for_next_epoch(&before);
    }
    assert_seeds(instance);
}

#[test]
#[ignore = "make test-upgrade"]
fn its_instances_manifests_and_backups_come_through_an_upgrade() {
    let (ns, bucket) = (Namespace::alone(), Bucket::start());
    let (release, folder) = (Release::current(), env::var("LAST_RELEASE").expect("run `make test-upgrade`"));
    run(&format!("e2e/kube/kube image {OLD_IMAGE} {folder}")).unwrap();
    Release::install(&format!("{folder}/{CHART}"), OLD_TAG, "").unwrap();

    let destination = bucket.grant(&ns, Bucket::KEY);
    let mut specs = specs();
    specs.iter_mut().for_each(|(_, spec)| spec["backup"] = json!({"destination": destination}));
    let instances = specs.clone().map(|(name, spec)| Instance::create(&ns, name, spec));
    for instance in &instances {
        instance.wait_ready();
        write_seeds(instance);
        instance.back_up(&format!("{}-before", instance.name), json!({}));
    }
    let (passwords, claims) =
        (instances.each_ref().map(|it| it.secret()["password"].clone()), ns.names("PersistentVolumeClaim"));

    let (clusters, others): (Vec<_>, Vec<_>) = instances.iter().partition(|instance| is_cluster(instance));
    let loads: Vec<_> = others.into_iter().map(Load::start).collect();
    let cluster_loads: Vec<_> = clusters.into_iter().map(ClusterLoad::patient).collect();
    let (start, instant) = (SystemTime::now(), std::time::Instant::now());
    Release::install(CHART, &release.tag, "").unwrap();
    await_upgrades(&instances, &format!("localhost/redoubt:{}", release.tag));
    loads.into_iter().for_each(|load| drop(load.report("the upgrade", start, true)));
    cluster_loads.into_iter().for_each(|load| drop(load.report("the upgrade", instant, true)));
    assert_eq!(instances.each_ref().map(|it| it.secret()["password"].clone()), passwords);
    assert_eq!(ns.names("PersistentVolumeClaim"), claims, "an instance without volumes keeps what it has");

    for (instance, (name, spec)) in instances.iter().zip(specs) {
        let is_bounded = spec["resources"].is_object();
        check_is_managed(instance, spec);
        assert!(!is_bounded || instance.setting("maxmemory") == (192 << 20).to_string(), "{name}");
        let by_name = json!({"backup": {"name": format!("{name}-before")}});
        let latest = json!({"backup": {"destination": destination, "instance": name}});
        let from = if is_bounded { by_name } else { latest };
        let restored = Instance::create(&ns, &format!("{name}-copy"), json!({"bootstrap": from}));
        restored.wait_ready();
        assert_seeds(&restored);
        instance.back_up(&format!("{name}-after"), json!({}));
        ns.delete("Redoubt", &restored.name);
        ns.delete("Redoubt", name);
    }

    eventually("the instances to go", || Some(ns.names("StatefulSet")).filter(Vec::is_empty).ok_or("some remain"));
    ns.kubectl(&format!("apply --filename {folder}/crds/examples")).unwrap();
    for name in ns.names("Redoubt") {
        Instance { namespace: &ns, name }.wait_ready();
    }
}
