//! Instances beside what real clusters run: quotas, mutating admission, kube-prometheus and slower controllers.

use std::fs;

use redoubt_harness::peer;
use serde_json::{Value, json};

use crate::harness::{Instance, Namespace, Undo, eventually, run};

fn set_quota(ns: &Namespace, hard: Value) {
    ns.apply("ResourceQuota", "tight", json!({"spec": {"hard": hard}})).unwrap();
    eventually("the quota", || ns.get("ResourceQuota", "tight").unwrap()["status"].get("used").cloned().ok_or("new"));
}

#[test]
fn a_lone_pod_grows_as_far_as_its_quota_allows_and_no_further() {
    let ns = Namespace::new();
    set_quota(&ns, json!({"limits.memory": "512Mi"}));
    let limited = |memory: &str| json!({"storage": {"size": "1Gi"}, "resources": {"limits": {"memory": memory}}});
    let (cache, uid) = Instance::with_data(&ns, limited("300Mi"));
    cache.set_spec(limited("600Mi"));
    assert!(cache.wait_for("Stalled", "Rejected").contains("exceeded quota"));
    cache.assert_intact(&uid);

    cache.set_spec(limited("400Mi"));
    cache.wait_ready();
    assert_eq!(cache.pod()["spec"]["containers"][0]["resources"]["limits"]["memory"], "400Mi");
    cache.assert_has_data();
}

#[test]
fn sentinels_and_proxies_fit_a_quota_on_limits_and_a_limit_range() {
    let ns = Namespace::new();
    set_quota(&ns, json!({"limits.cpu": "4", "limits.memory": "2Gi"}));
    let range = json!({"type": "Container", "min": {"memory": "48Mi"}, "maxLimitRequestRatio": {"cpu": "8"}});
    ns.apply("LimitRange", "strict", json!({"spec": {"limits": [range]}})).unwrap();
    let resources = json!({"limits": {"cpu": "400m", "memory": "128Mi"}, "requests": {"cpu": "50m"}});
    let spec = json!({"mode": "Sentinel", "proxy": {"replicas": 1}, "resources": resources});
    Instance::create(&ns, "cache", spec).wait_whole();
}

/// Whether kube-prometheus's KubeStatefulSetUpdateNotRolledOut would fire, by its expression, on the series that
/// kube-state-metrics makes of this StatefulSet.
fn is_rollout_alert_true(set: &Value) -> bool {
    const EXPRESSION: &str = "(max by (statefulset) (kube_statefulset_status_current_revision \
        unless kube_statefulset_status_update_revision) \
        * on (statefulset) (kube_statefulset_replicas != kube_statefulset_status_replicas_updated)) \
        and on (statefulset) (changes(kube_statefulset_status_replicas_updated[5m]) == 0)";
    let status = &set["status"];
    let series = |name: &str, labels: String, value: &Value| {
        let series = format!("kube_statefulset_{name}{{statefulset=\"set\"{labels}}}");
        json!({"series": series, "values": format!("{}x20", value.as_u64().unwrap_or(0))})
    };
    let input = [
        series("status_current_revision", format!(",revision={}", status["currentRevision"]), &json!(1)),
        series("status_update_revision", format!(",revision={}", status["updateRevision"]), &json!(1)),
        series("replicas", String::new(), &set["spec"]["replicas"]),
        series("status_replicas_updated", String::new(), &status["updatedReplicas"]),
    ];
    let gives = |samples: Value| {
        let check = json!({"expr": format!("count({EXPRESSION})"), "eval_time": "16m", "exp_samples": samples});
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, json!({"tests": [{"input_series": input, "promql_expr_test": [check]}]}).to_string()).unwrap();
        run(&format!("{} test rules {}", peer("promtool").display(), file.path().display()))
    };
    gives(json!([])).is_err() && gives(json!([{"labels": "{}", "value": 1}])).map(|_| true).unwrap()
}

#[test]
fn a_live_change_leaves_no_rollout_for_kube_prometheus_to_alert_on() {
    let ns = Namespace::new();
    let (cache, _) = Instance::with_data(&ns, json!({"mode": "Sentinel"}));
    let (containers, before) = (cache.containers(), ns.list("StatefulSet"));
    ns.apply("Secret", "mine", json!({"stringData": {"password": "another"}})).unwrap();
    cache
        .set_spec(json!({"mode": "Sentinel", "config": {"timeout": 99}, "auth": {"passwordSecret": {"name": "mine"}}}));
    cache.wait_ready();
    for old in before {
        let mut set = eventually("the StatefulSet to count its pods as updated", || {
            let set = ns.get("StatefulSet", old["metadata"]["name"].as_str().unwrap()).unwrap();
            let is_new = set["status"]["updateRevision"] != old["status"]["updateRevision"];
            if is_new && !is_rollout_alert_true(&set) { Ok(set) } else { Err(set["status"].clone()) }
        });
        assert_eq!(set["status"]["updatedReplicas"], set["spec"]["replicas"]);

        set["status"]["currentRevision"] = old["status"]["updateRevision"].clone();
        set["status"]["updatedReplicas"] = json!(0);
        assert!(is_rollout_alert_true(&set), "the expression misses pods that were left behind");
    }
    assert_eq!(cache.containers(), containers);
}

#[test]
fn what_admission_changes_in_a_stateful_set_stays_and_an_edit_is_still_undone() {
    let ns = Namespace::new();
    let container = "/spec/template/spec/containers/0";
    let patch = format!(
        "[JSONPatch{{op: 'replace', path: '{container}/livenessProbe/periodSeconds', value: 17}}, \
          JSONPatch{{op: 'add', path: '{container}/resources/requests/cpu', value: '21m'}}]"
    );
    let rule =
        json!({"apiGroups": ["apps"], "apiVersions": ["v1"], "operations": ["*"], "resources": ["statefulsets"]});
    let here = json!({"matchLabels": {"kubernetes.io/metadata.name": ns.name}});
    let policy = json!({
        "matchConstraints": {"resourceRules": [rule], "namespaceSelector": here},
        "reinvocationPolicy": "Never",
        "mutations": [{"patchType": "JSONPatch", "jsonPatch": {"expression": patch}}],
    });
    let _remove = Undo(format!("kubectl delete mutatingadmissionpolicybinding,mutatingadmissionpolicy {}", ns.name));
    ns.apply("MutatingAdmissionPolicy", &ns.name, json!({"spec": policy})).unwrap();
    ns.apply("MutatingAdmissionPolicyBinding", &ns.name, json!({"spec": {"policyName": ns.name}})).unwrap();

    let cache = Instance::create(&ns, "cache", json!({}));
    let template = || ns.get("StatefulSet", "cache-shard-0").unwrap_or_default()["spec"]["template"]["spec"].take();
    cache.wait_ready();
    // A policy takes effect a moment after it is made.
    eventually("the policy to change the StatefulSet", || {
        ns.patch(
            "StatefulSet",
            "cache-shard-0",
            json!({"metadata": {"annotations": {"test/poke": fastrand::u32(..).to_string()}}}),
        );
        (template()["containers"][0]["livenessProbe"]["periodSeconds"] == 17).then_some(()).ok_or("not yet")
    });
    cache.set_spec(json!({"config": {"timeout": 9}}));
    cache.wait_ready();
    cache.assert_settled();

    ns.patch("StatefulSet", "cache-shard-0", json!({"spec": {"template": {"spec": {"enableServiceLinks": true}}}}));
    eventually("the edit to be undone", || (template()["enableServiceLinks"] == false).then_some(()).ok_or("edited"));
    cache.assert_settled();
}

#[test]
fn a_node_or_a_secret_that_is_on_its_way_stalls_nothing() {
    let ns = Namespace::new();
    let label = format!("test/{}", ns.name);
    let spec = json!({
        "storage": {"enabled": false},
        "auth": {"passwordSecret": {"name": "late"}},
        "podTemplate": {"spec": {"nodeSelector": {&label: "new"}}},
    });
    let cache = Instance::create(&ns, "cache", spec);
    assert_eq!(cache.wait_for("Reconciling", "WaitingForSecret"), "Secret late does not exist");
    ns.apply("Secret", "late", json!({"stringData": {"password": "here"}})).unwrap();
    assert!(cache.wait_for("Reconciling", "Unschedulable").contains("node affinity/selector"));

    let _unlabel = Undo(format!("kubectl label node node2 {label}-"));
    run(&format!("kubectl label node node2 {label}=new")).unwrap();
    cache.wait_ready();
    let is_ours = |event: &&Value| event["involvedObject"]["kind"] == "Redoubt" && event["type"] == "Warning";
    assert_eq!(ns.list("Event").iter().find(is_ours), None);
}

#[test]
fn a_quota_that_comes_later_costs_no_sentinel() {
    let ns = Namespace::new();
    let spec = json!({"mode": "Sentinel", "resources": {"limits": {"memory": "128Mi"}}});
    let cache = Instance::create(&ns, "cache", spec);
    cache.wait_whole();
    let containers = cache.containers();
    set_quota(&ns, json!({"limits.memory": "260Mi"}));
    cache.await_pass();
    assert!(cache.wait_for("Stalled", "Rejected").contains("would exceed a ResourceQuota"));
    assert_eq!(cache.containers(), containers);

    set_quota(&ns, json!({"limits.memory": "1Gi"}));
    cache.wait_whole();
}
