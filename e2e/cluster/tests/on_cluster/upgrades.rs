//! Instances while the operator is upgraded, uninstalled and installed again. These tests run alone.

use std::{env, fs};

use serde_json::json;

use crate::harness::operator::{CHART, RELEASE, Release};
use crate::harness::{Instance, Namespace, ROOT, Undo, eventually, run};

const CRD: &str = "customresourcedefinition/redoubts.redoubt.dev";

#[test]
fn an_upgrade_brings_the_crd_and_restarts_one_instance_at_a_time() {
    let ns = Namespace::alone();
    let release = Release::current();
    let (cache, uid) = Instance::with_data(&ns, json!({"storage": {"enabled": false}}));
    let image = |instance: &Instance| instance.pod()["spec"]["containers"][0]["image"].clone();
    let pinned = Instance::create(&ns, "pinned", json!({"image": image(&cache), "storage": {"size": "1Gi"}}));
    let replicated = Instance::create(&ns, "replicated", json!({"mode": "Replication"}));
    let stored = Instance::create(&ns, "stored", json!({"storage": {"size": "1Gi"}}));
    stored.wait_ready();
    stored.query::<()>(&["SET", "precious", "data"]);
    let stored_uid = stored.pod_uid();
    pinned.wait_ready();
    let pinned_uid = pinned.pod_uid();
    replicated.wait_whole();

    // The next release: another image, and a CRD that differs.
    let chart = env::temp_dir().join(format!("{}-chart", ns.name)).display().to_string();
    run(&format!("cp -R {CHART} {chart}")).unwrap();
    let crd = format!("{chart}/files/redoubts.yaml");
    fs::write(&crd, fs::read_to_string(&crd).unwrap().replace("name: Message", "name: Renamed")).unwrap();
    let (tag, next) = (format!("{}-next", release.tag), format!("localhost/redoubt:{}-next", release.tag));
    run(&format!("e2e/kube/kube tag localhost/redoubt:{} {next}", release.tag)).unwrap();
    run(&format!("helm package {chart} --destination {chart} --version 9.9.9")).unwrap();
    Release::install(&format!("{chart}/redoubt-operator-9.9.9.tgz"), &tag, "").unwrap();
    fs::remove_dir_all(chart).unwrap();
    let columns = run(&format!("kubectl get {CRD} --output jsonpath={{..additionalPrinterColumns[*].name}}")).unwrap();
    assert!(columns.ends_with("Renamed"), "{columns}");

    cache.wait_for_new_pod(&uid);
    cache.await_pass();
    cache.wait_ready();
    assert_eq!(image(&cache), next);
    cache.assert_has_data();
    pinned.await_pass();
    pinned.wait_ready();
    assert_eq!(pinned.pod_uid(), pinned_uid);
    stored.wait_for_new_pod(&stored_uid);
    assert_eq!(image(&stored), next);
    stored.assert_has_data();
    eventually("the replicated pods", || (image(&replicated) == next).then_some(()).ok_or("old"));
    replicated.wait_whole();

    // An instance's turn runs from its preflight to its last restart.
    let mut events = ns.list("Event");
    events.retain(|it| {
        it["involvedObject"]["kind"] == "Redoubt" && (it["reason"] == "Preflight" || it["reason"] == "Restarting")
    });
    events.sort_by_key(|event| event["eventTime"].to_string());
    let mut turns: Vec<_> = events.iter().map(|event| event["involvedObject"]["name"].as_str().unwrap()).collect();
    turns.dedup();
    turns.sort_unstable();
    assert_eq!(turns, ["cache", "replicated", "stored"]);
}

#[test]
fn instances_outlive_the_chart_and_are_picked_up_from_the_plain_manifest() {
    let ns = Namespace::alone();
    let release = Release::current();
    let [evicted, edited, locked] = ["evicted", "edited", "locked"].map(|name| Instance::create(&ns, name, json!({})));
    let (cache, uid) = Instance::with_data(&ns, json!({}));
    for instance in [&evicted, &edited, &locked] {
        instance.wait_ready();
    }

    run(&format!("helm uninstall {RELEASE}")).unwrap();
    eventually("the operator to stop", || {
        let left = run("kubectl get deployments,pods --namespace redoubt-system --output name").unwrap();
        left.is_empty().then_some(()).ok_or(left)
    });
    cache.assert_intact(&uid);
    let evicted_uid = evicted.pod_uid();
    ns.delete("Pod", &evicted.pod_name());
    evicted.wait_for_new_pod(&evicted_uid);
    assert_eq!(evicted.query::<String>(&["PING"]), "PONG");

    edited.set_spec(json!({"config": {"timeout": 55}}));
    assert_eq!(edited.resource()["status"]["observedGeneration"], 1);
    let unseen = Instance::create(&ns, "unseen", json!({}));
    assert_eq!(unseen.resource()["status"], json!({"observedGeneration": -1}));
    let (mut client, locked_uid) = (locked.connect(), locked.pod_uid());
    for name in ["cache-app", "locked-app", "locked-auth"] {
        ns.delete("Secret", name);
    }

    let manifest = fs::read_to_string(format!("{ROOT}/manifests/redoubt-operator.yaml")).unwrap();
    let (image, file) = (format!("localhost/redoubt:{}", release.tag), tempfile::NamedTempFile::new().unwrap());
    fs::write(&file, manifest.replace(concat!("localhost/redoubt:", env!("CARGO_PKG_VERSION")), &image)).unwrap();
    let _remove = Undo(format!("kubectl delete --filename {}", file.path().display()));
    run(&format!("kubectl apply --filename {}", file.path().display())).unwrap();
    cache.assert_intact(&uid);
    unseen.wait_ready();
    edited.wait_ready();
    assert_eq!(edited.setting("timeout"), "55");

    // Nobody knows this password any more, and the operator does not restart the pod to mend that.
    locked.wait_for("Stalled", "PasswordLost");
    assert_eq!(ns.get("Secret", "locked-app"), None);
    assert_eq!(redis::cmd("PING").query::<String>(&mut client).unwrap(), "PONG");
    ns.delete("Pod", &locked.pod_name());
    locked.wait_for_new_pod(&locked_uid);
    locked.wait_ready();
    assert_eq!(locked.query::<String>(&["PING"]), "PONG");
}

#[test]
fn the_chart_renders_the_same_every_time_and_refuses_a_misspelt_value() {
    let everything = "monitoring.podMonitors=true,monitoring.alerts=true,monitoring.dashboard=true,namespaces={a,b}";
    let render = |values| run(&format!("helm template {RELEASE} {CHART} --set {values}"));
    assert_eq!(render(everything).unwrap(), render(everything).unwrap());
    assert!(render("image.repository=localhost:5000/redoubt,resources.limits.cpu=2").is_ok());
    // A key with nothing after it is null.
    assert_eq!(render("podLabels=null,monitoring.labels=null").unwrap(), render("replicas=2").unwrap());
    assert!(render("image.tag=1@sha256:ab").unwrap().contains("image: \"localhost/redoubt:1@sha256:ab\""));
    for (mistake, named) in [
        ("clusterDomain=null", "missing property 'clusterDomain'"),
        ("monitoring=null", "missing property 'monitoring'"),
        ("image.repository=localhost/redoubt@sha256:ab", "has a digest"),
        ("image.repository=https://localhost/redoubt", "leave out its scheme"),
        ("monitoring.podMonitor=true", "podMonitor"),
        ("resources.limit.memory=1Gi", "limit"),
        ("resources.limits.memory=1GB", "memory"),
        ("image.repository=localhost/redoubt:1", "image.tag"),
    ] {
        assert!(render(mistake).unwrap_err().contains(named), "{mistake}");
    }
}
