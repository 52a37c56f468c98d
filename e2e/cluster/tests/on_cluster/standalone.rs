//! The life of an instance whose spec is sound.

use std::fs;

use serde_json::{Value, json};

use crate::harness::{Instance, Namespace, ROOT, eventually};

#[test]
fn an_empty_spec_is_a_protected_server_whose_data_stays() {
    let ns = Namespace::new();
    let (cache, uid) = Instance::with_data(&ns, json!({}));
    cache.assert_intact(&uid);

    let secret = cache.secret();
    assert_eq!(secret.keys().collect::<Vec<_>>(), ["host", "password", "port", "uri"]);
    assert_eq!(secret["host"], format!("cache.{}.svc.cluster.local", ns.name));
    let get = |uri: String| {
        let mut connection = eventually("a connection", || Instance::connect_to(&uri));
        redis::cmd("GET").arg("precious").query::<String>(&mut connection)
    };
    let (host, port, password) = (&secret["host"], &secret["port"], &secret["password"]);
    assert_eq!(get(format!("redis://{host}:{port}")).unwrap_err().code(), Some("NOAUTH"));
    let pod_host = format!("cache-shard-0-0.cache-pods.{}.svc.cluster.local", ns.name);
    assert_eq!(get(format!("redis://:{password}@{pod_host}:{port}")).unwrap(), "data");

    let pod = cache.pod();
    let volumes: Vec<_> = pod["spec"]["volumes"].as_array().unwrap().iter().map(|volume| &volume["name"]).collect();
    assert_eq!(volumes, ["data", "redoubt-config"], "an API token would be a third volume");
    assert_eq!(cache.member(0).query::<String>(&["SAVE"]), "OK");
    let public = json!([pod, cache.resource(), ns.list("StatefulSet"), ns.list("Event")]).to_string();
    assert!(!public.contains(password));

    for type_ in ["Reconciling", "Stalled", "Degraded"] {
        assert_eq!(cache.condition(type_)["status"], "False", "{type_}");
    }
    assert_eq!(cache.condition("Durable")["status"], "True");
    assert_eq!(cache.claim()["status"]["capacity"]["storage"], "8Gi");
    cache.wait_for_event("Normal", "Created", "StatefulSet cache-shard-0");
    cache.wait_for_event("Normal", "Serving", "cache-shard-0-0");
    let table = ns.kubectl("get redoubts").unwrap();
    let words: Vec<_> = table.split_whitespace().take(12).collect();
    assert_eq!(words.join(" "), "NAME MODE SHARDS TO MOVE READY STATUS AGE cache Standalone True Serving");

    ns.evict(&cache.pod_name()).unwrap();
    cache.wait_for_new_pod(&uid);
    cache.assert_has_data();

    ns.delete("Redoubt", "cache");
    eventually("the children to go", || {
        let left = ["StatefulSet", "Pod", "Service", "Secret", "PersistentVolumeClaim"].map(|kind| ns.names(kind));
        (left.concat() == ["cache-app", "cache-auth", "cache-superuser", "data-cache-shard-0-0"])
            .then_some(())
            .ok_or(left)
    });
}

#[test]
fn every_example_comes_up() {
    let ns = Namespace::new();
    ns.kubectl("apply --filename crds/examples").unwrap();
    let names = ns.names("Redoubt");
    assert_eq!(names.len(), fs::read_dir(format!("{ROOT}/crds/examples")).unwrap().count());
    for name in names {
        let instance = Instance { namespace: &ns, name };
        instance.wait_ready();
        assert_eq!(ns.kubectl(&format!("exec {} -- redis-cli ping", instance.pod_name())).unwrap(), "PONG\n");
    }
}

#[test]
fn a_spec_is_honoured_and_so_is_its_removal() {
    let ns = Namespace::new();
    let (cache, first) = Instance::with_data(&ns, json!({}));
    let password = cache.secret()["password"].clone();
    let default_limits = cache.setting("client-output-buffer-limit");
    let restricted = json!({"allowPrivilegeEscalation": false, "capabilities": {"drop": ["ALL"]}});
    let sidecar = json!({"name": "sidecar", "image": "localhost/pause:local", "securityContext": restricted});
    cache.set_spec(json!({
        "resources": {"limits": {"memory": "100Mi"}, "requests": {"cpu": "10m"}},
        "config": {
            "maxclients": 1234,
            "maxmemory": "50mb",
            "lazyfree-lazy-user-del": true,
            "client-output-buffer-limit": ["normal 1mb 0 0", "pubsub 2mb 1mb 10"],
        },
        "podTemplate": {
            "metadata": {"labels": {"team": "a"}},
            "spec": {"nodeSelector": {"kubernetes.io/hostname": "node2"}, "containers": [sidecar]},
        },
    }));
    cache.wait_ready();
    let pod = cache.pod();
    assert_ne!(pod["metadata"]["uid"], first);
    assert_eq!((&pod["metadata"]["labels"]["team"], &pod["spec"]["nodeName"]), (&json!("a"), &json!("node2")));
    assert_eq!(pod["spec"]["containers"][0]["resources"]["limits"]["memory"], "100Mi");
    assert_eq!(pod["spec"]["containers"][1]["name"], "sidecar");
    let settings = ["maxclients", "maxmemory", "lazyfree-lazy-user-del"].map(|name| cache.setting(name));
    assert_eq!(settings, ["1234", "52428800", "yes"]);
    let limits = cache.setting("client-output-buffer-limit");
    assert!(limits.contains("normal 1048576 0 0") && limits.contains("pubsub 2097152 1048576 10"), "{limits}");
    assert_eq!(ns.names("Pod"), ["cache-shard-0-0"]);
    cache.wait_for_event("Normal", "Restarting", "cache-shard-0-0");
    cache.assert_has_data();

    cache.set_spec(json!({}));
    cache.wait_ready();
    assert_eq!(cache.setting("client-output-buffer-limit"), default_limits);
    assert_eq!(cache.pod()["metadata"]["labels"]["team"], Value::Null);
    assert_eq!(cache.pod()["spec"]["nodeSelector"], Value::Null);
    assert_eq!(cache.pod()["spec"]["containers"][1], Value::Null);
    assert_eq!(cache.secret()["password"], password);
}

#[test]
fn a_setting_changes_where_there_is_no_room_for_a_second_pod() {
    let ns = Namespace::new();
    ns.apply("ResourceQuota", "tight", json!({"spec": {"hard": {"limits.memory": "300Mi"}}})).unwrap();
    eventually("the quota", || ns.get("ResourceQuota", "tight").unwrap()["status"].get("used").cloned().ok_or("new"));
    let resources = json!({"limits": {"memory": "200Mi"}});
    let selector = json!({"matchLabels": {"app.kubernetes.io/instance": "cache"}});
    let apart = json!([{"labelSelector": selector, "topologyKey": "kubernetes.io/os"}]);
    let affinity = json!({"podAntiAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": apart}});
    let template = json!({"spec": {"affinity": affinity}});
    let (cache, _) = Instance::with_data(&ns, json!({"resources": resources, "podTemplate": template}));
    cache.set_spec(json!({"resources": resources, "podTemplate": template, "config": {"tcp-backlog": 99}}));
    cache.wait_ready();
    assert_eq!(cache.setting("tcp-backlog"), "99");

    // A larger pod cannot be tried beside this one, but fits in its place.
    cache.set_spec(json!({"resources": {"limits": {"memory": "250Mi"}}}));
    cache.wait_ready();
    assert_eq!(cache.pod()["spec"]["containers"][0]["resources"]["limits"]["memory"], "250Mi");
}

#[test]
fn a_settled_instance_causes_no_writes() {
    let ns = Namespace::new();
    // The API server rewords or drops each of these.
    let (cache, _) = Instance::with_data(
        &ns,
        json!({
            "resources": {"limits": {"cpu": "0.5", "memory": "1024Mi"}, "requests": {"cpu": 0, "memory": 50000000}},
            "podTemplate": {"spec": {"hostNetwork": false, "tolerations": [], "priorityClassName": ""}},
        }),
    );
    ns.patch("Service", "cache", json!({"metadata": {"labels": {"added-by": "someone"}}}));
    cache.assert_settled();
    assert_eq!(ns.get("Service", "cache").unwrap()["metadata"]["labels"]["added-by"], "someone");
}

#[test]
fn pinning_the_image_that_runs_restarts_nothing() {
    let ns = Namespace::new();
    let (cache, uid) = Instance::with_data(&ns, json!({}));
    cache.set_spec(json!({"image": cache.pod()["spec"]["containers"][0]["image"]}));
    cache.wait_ready();
    cache.await_pass();
    cache.assert_intact(&uid);
}

#[test]
fn the_longest_name_works() {
    let ns = Namespace::new();
    let instance = Instance::create(&ns, &"n".repeat(40), json!({}));
    instance.wait_ready();
    assert_eq!(instance.query::<String>(&["PING"]), "PONG");
}
