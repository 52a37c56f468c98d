//! The rules of OpenShift, Argo CD, node autoscalers and strict namespaces, applied to live objects. None of those
//! systems runs here.

use redoubt_harness::{Launch, peer};
use serde_json::{Value, json};

use crate::harness::admission::{Webhook, plain_pod, require};
use crate::harness::operator::RELEASE;
use crate::harness::{Bucket, Instance, Namespace, eventually, items, on_control_host, run};

const FIRST_ID: u32 = 1_000_680_000;

/// The restricted SCC gives a pod the first of the namespace's ids as its user and its `fsGroup`, where it names none.
/// It then refuses any other `fsGroup`, any user outside the range, and volumes of the node.
#[test]
fn everything_runs_under_openshifts_restricted_scc() {
    let ns = Namespace::new();
    let block = format!("{FIRST_ID}/10000");
    let ranges = json!({"openshift.io/sa.scc.uid-range": block, "openshift.io/sa.scc.supplemental-groups": block});
    ns.patch("Namespace", &ns.name, json!({"metadata": {"annotations": ranges}}));
    let _defaults = Webhook::start(&ns, |pod| {
        let context = &mut pod["spec"]["securityContext"];
        for (field, id) in [("runAsUser", FIRST_ID), ("runAsGroup", 0), ("fsGroup", FIRST_ID)] {
            if context[field].is_null() {
                context[field] = json!(id);
            }
        }
    });
    let rule = format!(
        "object.spec.securityContext.fsGroup == {FIRST_ID} && object.spec.containers.all(container, \
         [container.?securityContext.?runAsUser.orValue(object.spec.securityContext.runAsUser)].all(user, \
         user >= {FIRST_ID} && user < {FIRST_ID} + 10000)) && object.spec.?volumes.orValue([]).all(it, !has(it.hostPath))"
    );
    let mut offender = plain_pod();
    offender["spec"]["securityContext"] = json!({"fsGroup": 65532});
    let _policy = require(&ns, &rule, &offender);

    let operator = run(&format!("kubectl get deployment {RELEASE} --output json")).unwrap();
    let mut operator = serde_json::from_str::<Value>(&operator).unwrap()["spec"]["template"].take();
    operator["spec"]["serviceAccountName"] = json!("default");
    ns.try_pod(&operator).unwrap();

    let claim = json!({"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": "1Gi"}}});
    ns.apply("PersistentVolumeClaim", "backups", json!({"spec": claim})).unwrap();
    let backup = json!({"destination": {"claimName": "backups"}});
    let spec = json!({"mode": "Sentinel", "storage": {"size": "1Gi"}, "proxy": {"replicas": 1}, "backup": backup});
    let (cache, _) = Instance::with_data(&ns, spec);
    assert_eq!(cache.back_up("first", json!({}))["keys"], 1);

    let mut spec = json!({"storage": {"size": "1Gi"}, "bootstrap": {"backup": {"name": "first"}}});
    let copy = Instance::create(&ns, "copy", spec.clone());
    copy.wait_ready();
    // This takes a preflight pod, and a restart from the volume.
    spec["config"] = json!({"tcp-backlog": 99});
    copy.set_spec(spec);
    copy.wait_ready();
    assert_eq!(copy.setting("tcp-backlog"), "99");
    copy.assert_has_data();
    let owner = run(&format!("stat --format %u:%g {}/appendonlydir", copy.data_folder().display())).unwrap();
    assert_eq!(owner.trim(), format!("{FIRST_ID}:{FIRST_ID}"));
}

#[test]
fn jobs_pass_a_limit_range_a_quota_and_a_policy_on_labels_and_nodes() {
    let ns = Namespace::new();
    let bucket = Bucket::start();
    let rule = "'team' in object.metadata.?labels.orValue({}) && object.spec.?affinity.?nodeAffinity.hasValue()";
    let _policy = require(&ns, rule, &plain_pod());
    let limits = json!({
        "type": "Container",
        "min": {"cpu": "50m", "memory": "128Mi"},
        "max": {"cpu": "800m", "memory": "512Mi"},
        "maxLimitRequestRatio": {"cpu": "6"},
    });
    ns.apply("LimitRange", "limits", json!({"spec": {"limits": [limits]}})).unwrap();
    ns.apply("ResourceQuota", "tight", json!({"spec": {"hard": {"limits.cpu": "1", "limits.memory": "1Gi"}}})).unwrap();
    eventually("the quota", || ns.get("ResourceQuota", "tight").unwrap()["status"].get("used").cloned().ok_or("new"));

    let node = json!({"matchExpressions": [{"key": "kubernetes.io/hostname", "operator": "In", "values": ["node2"]}]});
    let nodes = json!({"requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": [node]}});
    let mut spec = json!({
        "resources": {"requests": {"cpu": "100m"}, "limits": {"cpu": "300m", "memory": "128Mi"}},
        "podTemplate": {"metadata": {"labels": {"team": "shop"}}, "spec": {"affinity": {"nodeAffinity": nodes}}},
        "backup": {"destination": bucket.grant(&ns, Bucket::KEY)},
    });
    let (cache, _) = Instance::with_data(&ns, spec.clone());
    cache.back_up("first", json!({}));

    spec["bootstrap"] = json!({"backup": {"name": "first"}});
    spec["jobs"] = json!({"resources": {"limits": {"cpu": "200m", "memory": "600Mi"}}});
    let copy = Instance::create(&ns, "copy", spec.clone());
    eventually("the given resources to be refused", || {
        let message = copy.resource()["status"]["bootstrap"]["message"].to_string();
        message.contains("but limit is 600Mi").then_some(()).ok_or(message)
    });
    spec["jobs"] = json!({});
    copy.set_spec(spec);
    copy.wait_ready();
    copy.assert_has_data();
}

/// Argo CD that tracks by label manages an object that has no owner, and its Application's name in this label.
fn argo_would_remove(object: &Value, application: &str) -> bool {
    let meta = &object["metadata"];
    let is_managed = meta["ownerReferences"].is_null() && meta["labels"]["app.kubernetes.io/instance"] == application;
    let has_option = |annotation: &str, option| {
        let options = meta["annotations"][format!("argocd.argoproj.io/{annotation}")].as_str().unwrap_or_default();
        options.split(',').any(|given| given.trim() == option)
    };
    let is_left_alone = has_option("sync-options", "Prune=false")
        && has_option("sync-options", "Delete=false")
        && has_option("compare-options", "IgnoreExtraneous");
    is_managed && !is_left_alone
}

#[test]
fn argo_cd_would_prune_nothing_of_an_instance_that_has_its_applications_name() {
    let ns = Namespace::new();
    let cache = Instance::create(&ns, "cache", json!({"storage": {"size": "1Gi"}, "tls": {}}));
    cache.wait_ready();
    let at_risk = || {
        let kinds = ["Secret", "PersistentVolumeClaim", "Service", "StatefulSet", "Pod", "PodDisruptionBudget"];
        kinds.iter().flat_map(|kind| ns.list(kind)).filter(|object| argo_would_remove(object, "cache")).count()
    };
    assert_eq!(at_risk(), 0);

    // An earlier release left them without the annotations.
    cache.annotate("paused", json!("true"));
    cache.wait_for("Reconciling", "Paused");
    ns.kubectl("annotate secrets,persistentvolumeclaims --all argocd.argoproj.io/sync-options-").unwrap();
    assert_eq!(at_risk(), 5);
    cache.annotate("paused", Value::Null);
    eventually("the annotations", || Some(at_risk()).filter(|count| *count == 0).ok_or("some lack them"));
}

/// With its default flags, cluster-autoscaler goes by this annotation, and without it keeps a pod that has an emptyDir.
fn cluster_autoscaler_may_evict(pod: &Value) -> bool {
    match pod["metadata"]["annotations"]["cluster-autoscaler.kubernetes.io/safe-to-evict"].as_str() {
        Some(answer) => answer == "true",
        None => items(&pod["spec"]["volumes"]).all(|volume| volume["emptyDir"].is_null()),
    }
}

fn karpenter_may_evict(pod: &Value) -> bool {
    pod["metadata"]["annotations"]["karpenter.sh/do-not-disrupt"] != "true"
}

#[test]
fn autoscalers_spare_an_import_and_afterwards_may_remove_any_node() {
    let ns = Namespace::new();
    let mut launch = Launch::new(peer("redis8-server"));
    launch = launch.args(["--protected-mode", "no", "--repl-diskless-sync-delay", "0"]);
    launch.address = on_control_host();
    let source = launch.start();
    source.client().run("SET precious data");
    let spec = |follow| {
        let import = json!({"host": launch.address.ip(), "port": launch.address.port(), "follow": follow});
        json!({"mode": "Sentinel", "storage": {"size": "1Gi"}, "proxy": {"replicas": 1}, "bootstrap": {"import": import}})
    };
    let await_spared = |expected: &[&str]| {
        for may_evict in [cluster_autoscaler_may_evict, karpenter_may_evict] {
            eventually("the pods' annotations", || {
                let pods = ns.list("Pod");
                let spared = pods.iter().filter(|pod| !may_evict(pod));
                let owners: Vec<_> = spared.map(|pod| pod["metadata"]["ownerReferences"][0]["name"].clone()).collect();
                (owners == expected).then_some(()).ok_or(owners)
            });
        }
    };
    let cache = Instance::create(&ns, "cache", spec(true));
    cache.wait_for("Ready", "Following");
    await_spared(&["cache-bootstrap", "cache-shard-0", "cache-shard-0"]);
    cache.set_spec(spec(false));
    cache.wait_ready();
    await_spared(&[]);
    assert_eq!(ns.names("Pod").len(), 6);
}
