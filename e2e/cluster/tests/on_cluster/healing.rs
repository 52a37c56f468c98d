//! Children that are deleted or edited are put back.

use serde_json::json;

use crate::harness::{Instance, Namespace, eventually};

#[test]
fn services_and_secrets_come_back_and_the_data_stays() {
    let ns = Namespace::new();
    let (cache, uid) = Instance::with_data(&ns, json!({}));
    let secret = cache.secret();
    let children = [
        ("Service", "cache"),
        ("Service", "cache-pods"),
        ("Secret", "cache-app"),
        ("Secret", "cache-auth"),
        ("Secret", "cache-superuser"),
    ];
    for doomed in children.chunks(1).chain([&children[..]]) {
        for (kind, name) in doomed {
            ns.delete(kind, name);
        }
        for (kind, name) in doomed {
            eventually(name, || ns.get(kind, name).ok_or("absent"));
        }
        assert_eq!(cache.secret(), secret);
    }
    cache.wait_ready();
    cache.assert_intact(&uid);
}

#[test]
fn edits_are_undone() {
    let ns = Namespace::new();
    let (cache, uid) = Instance::with_data(&ns, json!({}));
    for (kind, name, pointer, patch) in [
        ("Service", "cache", "/spec/selector", json!({"spec": {"selector": {"one": "more"}}})),
        ("Service", "cache", "/metadata/labels", json!({"metadata": {"labels": null}})),
        ("Secret", "cache-app", "/data", json!({"stringData": {"password": "mine"}})),
        ("Secret", "cache-auth", "/data", json!({"stringData": {"password": "mine", "auth.conf": ""}})),
        ("StatefulSet", "cache-shard-0", "/spec/replicas", json!({"spec": {"replicas": 2}})),
        ("Pod", "cache-shard-0-0", "/metadata/labels", json!({"metadata": {"labels": {"redoubt.dev/role": null}}})),
    ] {
        let read = || ns.get(kind, name).unwrap().pointer(pointer).cloned();
        let before = read();
        assert!(before.is_some());
        ns.patch(kind, name, patch);
        eventually(&format!("{pointer} of {name}"), || (read() == before).then_some(()).ok_or_else(read));
    }
    eventually("one pod", || Some(ns.names("Pod")).filter(|pods| pods.len() == 1).ok_or("two"));
    cache.wait_ready();
    cache.assert_intact(&uid);
}

#[test]
fn the_stateful_set_comes_back() {
    let ns = Namespace::new();
    let (cache, uid) = Instance::with_data(&ns, json!({"storage": {"enabled": false}}));
    ns.kubectl("delete statefulset cache-shard-0 --cascade=orphan").unwrap();
    eventually("the pod to have an owner", || cache.pod()["metadata"].get("ownerReferences").cloned().ok_or("none"));
    cache.wait_ready();
    cache.assert_intact(&uid);

    ns.delete("StatefulSet", "cache-shard-0");
    cache.wait_for_new_pod(&uid);
    cache.wait_ready();
    assert_eq!(cache.query::<u64>(&["DBSIZE"]), 0);
}

#[test]
fn an_instance_takes_back_its_orphans() {
    let ns = Namespace::new();
    let (_, uid) = Instance::with_data(&ns, json!({"storage": {"enabled": false}}));
    ns.kubectl("delete redoubt cache --cascade=orphan").unwrap();
    let cache = Instance::create(&ns, "cache", json!({}));
    cache.wait_ready();
    cache.assert_intact(&uid);
    let owner = &ns.get("Secret", "cache-app").unwrap()["metadata"]["ownerReferences"][0];
    assert_eq!(owner["uid"], cache.resource()["metadata"]["uid"]);
}

#[test]
fn an_instance_made_again_at_once_starts_clean() {
    let ns = Namespace::new();
    let (old, _) = Instance::with_data(&ns, json!({"storage": {"enabled": false}}));
    let old_password = old.secret()["password"].clone();
    ns.delete("Redoubt", "cache");
    let cache = Instance::create(&ns, "cache", json!({}));
    cache.wait_ready();
    assert_ne!(cache.secret()["password"], old_password);
    assert_eq!(cache.query::<u64>(&["DBSIZE"]), 0);
}
