//! A spec that cannot work is refused at apply, or stalls with its cause while the running pod carries on.

use serde_json::{Value, json};

use crate::harness::{Instance, Namespace, eventually};

/// Gives `spec` to an instance that holds data, sees it stall with no harm done, and takes it back.
#[track_caller]
fn check(spec: Value, reason: &str, cause: &str) {
    check_held("Stalled", spec, reason, cause);
}

/// The same for what may pass by itself, and so stalls only after ten minutes.
#[track_caller]
fn check_waits(spec: Value, reason: &str, cause: &str) {
    check_held("Reconciling", spec, reason, cause);
}

#[track_caller]
fn check_held(condition: &str, spec: Value, reason: &str, cause: &str) {
    let ns = Namespace::new();
    let (cache, uid) = Instance::with_data(&ns, json!({}));
    cache.set_spec(spec);
    let message = cache.wait_for(condition, reason);
    assert!(message.contains(cause), "{message}");
    if condition == "Stalled" {
        cache.wait_for_event("Warning", reason, cause);
    }
    assert_eq!(cache.condition("Ready")["status"], "False");
    assert_eq!(cache.condition("Degraded")["status"], "False");
    cache.assert_intact(&uid);

    cache.set_spec(json!({}));
    cache.wait_ready();
    cache.assert_intact(&uid);
    assert_eq!(ns.names("Pod"), ["cache-shard-0-0"]);
}

fn pod_spec(spec: Value) -> Value {
    json!({"podTemplate": {"spec": spec}})
}

#[test]
fn an_unknown_setting() {
    check(json!({"config": {"max-memory": "1gb"}}), "ContainerFailed", "max-memory");
}

#[test]
fn a_value_that_holds_a_second_directive() {
    // Unquoted, these would be two sound lines.
    check(json!({"config": {"maxclients": "100\nhz 20"}}), "ContainerFailed", "maxclients");
}

#[test]
fn a_setting_that_the_operator_owns() {
    check(json!({"config": {"requirepass": "mine"}}), "InvalidSpec", "spec.config.requirepass");
}

#[test]
fn an_image_that_cannot_be_pulled() {
    check(json!({"image": "localhost/missing:1"}), "ImageUnavailable", "localhost/missing:1");
}

#[test]
fn an_image_with_no_server_in_it() {
    check(json!({"image": "localhost/pause:local"}), "ContainerFailed", "redoubt-server");
}

#[test]
fn a_request_above_its_limit() {
    let resources = json!({"limits": {"memory": "64Mi"}, "requests": {"memory": "1Gi"}});
    check(json!({"resources": resources}), "Rejected", "must be less than or equal to memory limit");
}

#[test]
fn a_request_that_no_node_can_meet() {
    check_waits(json!({"resources": {"requests": {"cpu": 1000}}}), "Unschedulable", "Insufficient cpu");
}

#[test]
fn a_node_that_does_not_exist() {
    check(pod_spec(json!({"nodeName": "nowhere"})), "Unschedulable", "node nowhere");
}

#[test]
fn a_misspelt_field_in_the_pod_template() {
    check(pod_spec(json!({"nodeSelecter": {}})), "InvalidSpec", "spec.podTemplate.spec.nodeSelecter");
}

#[test]
fn a_pod_template_that_admission_refuses() {
    check(pod_spec(json!({"securityContext": {"runAsNonRoot": false}})), "Rejected", "violates PodSecurity");
}

#[test]
fn a_pod_template_that_only_a_stateful_set_refuses() {
    check(pod_spec(json!({"restartPolicy": "OnFailure"})), "Rejected", "restartPolicy");
}

#[test]
fn a_volume_that_cannot_be_mounted() {
    let volume = json!({"name": "extra", "configMap": {"name": "nowhere"}});
    let engine = json!({"name": "redoubt", "volumeMounts": [{"name": "extra", "mountPath": "/extra"}]});
    check_waits(pod_spec(json!({"volumes": [volume], "containers": [engine]})), "PodNotReady", "\"nowhere\" not found");
}

#[test]
fn restarts_under_a_stalled_spec_use_the_last_good_one() {
    let ns = Namespace::new();
    let (cache, uid) = Instance::with_data(&ns, json!({"config": {"timeout": 77}}));
    cache.set_spec(json!({"config": {"timeout": "soon"}}));
    cache.wait_for("Stalled", "ContainerFailed");

    assert!(cache.member(0).try_query::<()>(&["SHUTDOWN"]).is_err(), "SHUTDOWN closes without a reply");
    eventually("the container to restart", || match &cache.pod()["status"]["containerStatuses"][0] {
        status if status["restartCount"] == 1 && status["ready"] == true => Ok(()),
        status => Err(status.clone()),
    });
    assert_eq!(cache.setting("timeout"), "77");

    ns.delete("Pod", &cache.pod_name());
    cache.wait_for_new_pod(&uid);
    assert_eq!(cache.setting("timeout"), "77");
    cache.wait_for("Stalled", "ContainerFailed");
}

#[test]
fn instances_born_broken_hinder_no_other_and_recover_when_corrected() {
    let ns = Namespace::new();
    let broken = [
        ("shape", json!({"config": {"hz": {"a": [1]}}}), "InvalidSpec"),
        ("value", json!({"config": {"hz": "fast"}}), "ContainerFailed"),
        ("root", pod_spec(json!({"securityContext": {"runAsNonRoot": false}})), "Rejected"),
    ]
    .map(|(name, spec, reason)| (Instance::create(&ns, name, spec), reason));
    Instance::create(&ns, "sound", json!({})).wait_ready();
    for (instance, reason) in &broken {
        instance.wait_for("Stalled", reason);
        assert_eq!(instance.condition("Degraded")["status"], "True");
        instance.set_spec(json!({}));
    }
    for (instance, _) in &broken {
        instance.wait_ready();
        assert_eq!(instance.query::<String>(&["PING"]), "PONG");
    }
}

#[test]
fn the_api_server_refuses_what_it_can_see_is_wrong() {
    let ns = Namespace::new();
    for (name, spec, complaint) in [
        (&*"n".repeat(41), json!({}), "at most 40 characters"),
        ("1st", json!({}), "start it with a letter"),
        ("a.b", json!({}), "use only a-z"),
        ("a", json!({"mode": "Sharded"}), "supported values"),
        ("a", json!({"mode": "Cluster"}), "needs shards"),
        ("a", json!({"mode": "Cluster", "shards": 0}), "spec.shards"),
        ("a", json!({"shards": 3}), "only mode Cluster has shards"),
        ("a", json!({"replicasPerMaster": 10}), "spec.replicasPerMaster"),
        ("a", json!({"sentinel": {"replicas": 0}}), "spec.sentinel.replicas"),
        ("a", json!({"sentinel": {"quorum": 4}}), "more than the number of sentinels"),
        ("a", json!({"failover": {"downAfter": "3"}}), "spec.failover.downAfter"),
        ("a", json!({"failover": {"downAfter": "999ms"}}), "give from 1s to 5m"),
        ("a", json!({"image": "two words"}), "spec.image"),
        ("a", json!({"resources": {"limits": {"memory": "1GB"}}}), "write memory as 512Mi or 1Gi"),
        ("a", json!({"resources": {"requests": {"cpu": "-1"}}}), "and CPU as 500m or 2"),
        ("a", json!({"proxy": {"resources": {"limits": {"memory": "Gi"}}}}), "write memory as 512Mi or 1Gi"),
        ("a", json!({"storage": {"size": "5GB"}}), "write a size as 500Mi or 5Gi"),
        ("a", json!({"storage": {"size": "500m"}}), "give it with its unit"),
        ("a", json!({"storage": {"size": "1Gi", "whenDeleted": "Keep"}}), "supported values"),
        ("a", json!({"volume": {}}), "not declared in schema"),
    ] {
        let error = ns.apply("Redoubt", name, json!({"spec": spec})).unwrap_err();
        assert!(error.contains(complaint) && !error.contains("[KMGTPE]"), "{error}");
    }
    Instance::create(&ns, "a", json!({}));
    let error = ns.apply("Redoubt", "a", json!({"spec": {"mode": "Cluster", "shards": 1}})).unwrap_err();
    assert!(error.contains("cannot change to or from Cluster"), "{error}");
}
