//! Specs that could be taken for the opposite of what their author meant.

use std::fs;

use serde_json::{Value, json};

use crate::harness::operator::{CHART, Release};
use crate::harness::{Instance, Namespace, eventually};

#[test]
fn a_block_with_nothing_after_it_is_never_ready_without_its_feature() {
    let ns = Namespace::new();
    let apply = |name: &str, flags: &str, spec: &str| {
        let file = tempfile::NamedTempFile::new().unwrap();
        let head = format!("apiVersion: redoubt.dev/v1alpha1\nkind: Redoubt\nmetadata: {{name: {name}}}\n");
        fs::write(&file, format!("{head}spec:\n  mode: Standalone\n  {spec}\n")).unwrap();
        ns.kubectl(&format!("apply {flags} --filename {}", file.path().display())).unwrap();
        Instance { namespace: &ns, name: name.into() }
    };
    for (side, flags) in [("client", ""), ("server", "--server-side")] {
        for block in ["tls", "proxy"] {
            let blank = apply(&format!("{side}-{block}"), flags, &format!("{block}:"));
            let message = blank.wait_for("Stalled", "InvalidSpec");
            assert!(message.starts_with(&format!("spec.{block}: has nothing after it")), "{message}");
        }
    }
    assert_eq!(ns.names("Pod"), [""; 0]);

    let secure = apply("client-tls", "", "tls: {enabled: true}");
    let plain = apply("server-tls", "--server-side", "tls: {enabled: false}\n  proxy: {enabled: false}\n  auth:");
    secure.wait_ready();
    plain.wait_ready();
    assert!(plain.secret()["uri"].starts_with("redis://default:") && !plain.secret().contains_key("proxyUri"));

    let given = secure.secret();
    assert!(given["uri"].starts_with("rediss://"));
    let record = || ns.get("Secret", "client-tls-auth").unwrap()["data"].take();
    let before = record();
    apply("client-tls", "", "tls:").wait_for("Stalled", "InvalidSpec");
    secure.await_pass();
    assert!(record() == before, "TLS is being turned off");
}

/// The instances are paused, so that they start no pods.
fn try_spec(ns: &Namespace, name: &str, spec: &Value) -> Result<Value, String> {
    ns.apply("Redoubt", name, json!({"metadata": {"annotations": {"redoubt.dev/paused": "true"}}, "spec": spec}))
}

#[test]
fn a_block_that_loses_its_last_field_stays_on_and_one_that_is_removed_goes() {
    let ns = Namespace::new();
    let stored = |spec: &Value| try_spec(&ns, "cache", spec).unwrap()["spec"].take();
    let removed = json!({"mode": "Standalone"});
    for earlier in [
        json!({"tls": {"secretName": "mine"}, "proxy": {"replicas": 1}}),
        json!({"tls": {"enabled": false}, "proxy": {"enabled": false}}),
    ] {
        stored(&earlier);
        let emptied = stored(&json!({"tls": {}, "proxy": {}}));
        assert!(emptied["tls"]["enabled"] == true && emptied["proxy"]["enabled"] == true, "{emptied}");
        assert_eq!(stored(&removed), removed);
        stored(&earlier);
        assert_eq!(stored(&removed), removed);
    }
}

#[test]
fn a_field_that_the_mode_ignores_is_refused_unless_it_was_there_before() {
    let ns = Namespace::new();
    try_spec(&ns, "stored", &json!({"replicasPerMaster": 0, "sentinel": {"enabled": false}})).unwrap();
    for (spec, remedy) in [
        (json!({"replicasPerMaster": 2}), "set mode to Replication, or remove replicasPerMaster"),
        (json!({"failover": {"downAfter": "5s"}}), "set mode to Replication, or remove failover"),
        (json!({"mode": "Replication", "sentinel": {"enabled": true}}), "set mode to Sentinel"),
        (json!({"sentinel": {"replicas": 3}}), "set mode to Sentinel"),
        (json!({"mode": "Sentinel", "sentinel": {"enabled": false}}), "set mode to Replication"),
    ] {
        for name in ["new", "stored"] {
            let error = try_spec(&ns, name, &spec).unwrap_err();
            assert!(error.contains(remedy), "{error}");
        }
    }
    let mut spec = json!({"replicasPerMaster": 2, "sentinel": {"replicas": 5}, "failover": {"downAfter": "5s"}});
    for (mode, hz) in [("Sentinel", 10), ("Standalone", 10), ("Standalone", 20), ("Replication", 20)] {
        spec["mode"] = json!(mode);
        spec["config"] = json!({"hz": hz});
        try_spec(&ns, "stored", &spec).unwrap();
    }
}

#[test]
fn a_server_with_no_password_is_published_only_on_purpose() {
    let ns = Namespace::new();
    let open = json!({"enabled": false});
    for type_ in ["LoadBalancer", "NodePort"] {
        let (bare, allowed) = (json!({"type": type_}), json!({"type": type_, "allowAnonymous": true}));
        try_spec(&ns, "stored", &json!({"service": bare, "proxy": {"service": bare}})).unwrap();
        for (spec, remedy) in [
            (json!({"auth": open, "service": bare}), "set service.allowAnonymous"),
            (json!({"auth": open, "service": allowed, "proxy": {"service": bare}}), "set proxy.service.allowAnonymous"),
        ] {
            for name in ["new", "stored"] {
                let error = try_spec(&ns, name, &spec).unwrap_err();
                assert!(error.contains(remedy), "{error}");
            }
        }
        let unused = json!({"enabled": false, "service": bare});
        try_spec(&ns, "stored", &json!({"auth": open, "service": allowed, "proxy": unused})).unwrap();
    }
}

#[test]
fn names_in_a_domain_that_the_cluster_does_not_serve_are_reported_and_can_be_mended() {
    let ns = Namespace::alone();
    let release = Release::current();
    let install =
        |domain: &str| Release::install(CHART, &release.tag, &format!("--set clusterDomain={domain}")).unwrap();
    install("wrong.invalid");
    let cache = Instance::create(&ns, "cache", json!({"mode": "Replication", "storage": {"whenDeleted": "Delete"}}));
    assert!(cache.wait_for("Stalled", "WrongClusterDomain").ends_with("clusterDomain to cluster.local"));
    cache.master().query::<()>(&["SET", "precious", "data"]);

    install("cluster.local");
    let uids = [0, 1].map(|ordinal| cache.member(ordinal).uid());
    eventually("the new names", || {
        let set = ns.get("StatefulSet", "cache-shard-0").unwrap();
        set["spec"]["template"].to_string().contains("svc.cluster.local").then_some(()).ok_or(cache.condition("Ready"))
    });
    ns.kubectl("delete pods --selector redoubt.dev/instance=cache --wait=false").unwrap();
    uids.iter().enumerate().for_each(|(ordinal, uid)| cache.member(ordinal).wait_for_other_than(uid));
    cache.wait_whole();
    cache.assert_has_data();
}
