//! `maxmemory` under the limits that specs, namespaces and autoscalers give, and specs whose memory cannot work.

use serde_json::{Value, json};

use crate::harness::{Instance, Namespace, eventually};

const MIB: usize = 1 << 20;

fn cache_with(resources: Value) -> Value {
    json!({"storage": {"enabled": false}, "resources": resources, "config": {"maxmemory-policy": "allkeys-lru"}})
}

fn write_mebibytes(cache: &Instance, count: usize) {
    let (mut connection, value) = (cache.connect(), vec![b'x'; MIB / 8]);
    for number in 0..count * 8 {
        redis::cmd("SET").arg(number).arg(&value).exec(&mut connection).unwrap();
    }
}

#[track_caller]
fn await_maxmemory(cache: &Instance, mebibytes: usize) {
    eventually("maxmemory", || match cache.setting("maxmemory") {
        bytes if bytes == (mebibytes * MIB).to_string() => Ok(()),
        other => Err(other),
    });
}

#[test]
fn a_cache_evicts_under_the_limit_of_a_limit_range_and_follows_a_resize() {
    let ns = Namespace::new();
    let range = json!({"type": "Container", "default": {"memory": "128Mi"}, "defaultRequest": {"memory": "100Mi"}});
    ns.apply("LimitRange", "defaults", json!({"spec": {"limits": [range]}})).unwrap();
    let (cache, uid) = Instance::with_data(&ns, cache_with(json!({})));
    assert_eq!(cache.pod()["spec"]["containers"][0]["resources"]["requests"], json!({"cpu": "50m", "memory": "100Mi"}));
    await_maxmemory(&cache, 80);
    write_mebibytes(&cache, 200);
    assert!(cache.query::<usize>(&["DBSIZE"]) < 80 * 8);

    // This is how the Vertical Pod Autoscaler changes a running pod.
    let resized = json!({"spec": {"containers": [{"name": "redoubt", "resources": {"limits": {"memory": "256Mi"}}}]}});
    ns.kubectl(&format!("patch pod {} --subresource resize --patch {resized}", cache.pod_name())).unwrap();
    await_maxmemory(&cache, 192);
    cache.wait_ready();
    cache.assert_never_restarted(&uid);
    cache.assert_settled();
}

#[test]
fn a_cache_with_only_a_request_is_bounded_by_that() {
    let ns = Namespace::new();
    let (cache, _) = Instance::with_data(&ns, cache_with(json!({"requests": {"memory": "128Mi"}})));
    await_maxmemory(&cache, 80);
    assert_eq!(cache.pod()["status"]["qosClass"], "Burstable");
}

#[test]
fn a_spec_whose_memory_cannot_work_stalls_with_its_remedy_while_the_instance_serves() {
    let ns = Namespace::new();
    let limited = |memory: &str| json!({"storage": {"size": "1Gi"}, "resources": {"limits": {"memory": memory}}});
    let (cache, uid) = Instance::with_data(&ns, limited("256Mi"));
    write_mebibytes(&cache, 100);
    let mut too_much = limited("256Mi");
    too_much["config"] = json!({"maxmemory": "1gb"});
    let unbounded = json!({"storage": {"size": "1Gi"}, "config": {"maxmemory-policy": "allkeys-lru"}});
    for (spec, reason, remedy) in [
        (too_much, "InvalidSpec", "remove this setting to get 192Mi"),
        (unbounded, "InvalidSpec", "set spec.resources.limits.memory"),
        (limited("96Mi"), "DataDoesNotFit", "256Mi would hold it"),
    ] {
        cache.set_spec(spec);
        let message = cache.wait_for("Stalled", reason);
        assert!(message.contains(remedy), "{message}");
        assert_eq!(cache.condition("Degraded")["status"], "False");
        cache.assert_intact(&uid);
    }

    let keys: Vec<_> = (80..800).map(|number| number.to_string()).collect();
    redis::cmd("DEL").arg(keys).exec(&mut cache.connect()).unwrap();
    cache.wait_for_new_pod(&uid);
    cache.wait_ready();
    assert_eq!(cache.pod()["spec"]["containers"][0]["resources"]["limits"]["memory"], "96Mi");
    assert_eq!(cache.query::<usize>(&["DBSIZE"]), 81);
}

#[test]
fn a_limit_range_that_comes_later_restarts_no_pod_into_too_little_memory() {
    let ns = Namespace::new();
    let (cache, uid) = Instance::with_data(&ns, json!({"backup": {"enabled": false}, "auth": {"overlap": "1h"}}));
    write_mebibytes(&cache, 70);
    let range = json!({"type": "Container", "default": {"memory": "64Mi"}});
    ns.apply("LimitRange", "defaults", json!({"spec": {"limits": [range]}})).unwrap();
    cache.annotate("restart", json!("now"));
    assert!(cache.wait_for("Stalled", "DataDoesNotFit").contains("the LimitRange's 64Mi"));
    cache.assert_intact(&uid);

    cache.set_spec(json!({"resources": {"limits": {"memory": "128Mi"}}}));
    cache.wait_for_new_pod(&uid);
    cache.wait_ready();
    cache.assert_has_data();
}
