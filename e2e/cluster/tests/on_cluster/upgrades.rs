//! Instances while the operator is upgraded, uninstalled and installed again. These tests run alone.

use std::{env, fs};

use serde_json::json;

use crate::harness::{Instance, Namespace, eventually, run};

const RELEASE: &str = "redoubt-operator --namespace redoubt-system";
const CHART: &str = "charts/redoubt-operator";
const CRD: &str = "customresourcedefinition/redoubts.redoubt.dev";

/// The installed chart, which is put back as it was when this is dropped.
struct Release {
    tag: String,
}

impl Release {
    fn current() -> Self {
        let image = run(&format!("kubectl get deployment {RELEASE} --output jsonpath={{..image}}")).unwrap();
        Self { tag: image.rsplit_once(':').unwrap().1.into() }
    }

    fn install(chart: &str, tag: &str) -> Result<String, String> {
        run(&format!("helm upgrade --install {RELEASE} {chart} --set-string image.tag={tag} --wait"))
    }
}

impl Drop for Release {
    fn drop(&mut self) {
        if let Err(error) = Self::install(CHART, &self.tag) {
            eprintln!("cannot put the operator back: {error}");
        }
    }
}

#[test]
fn an_upgrade_brings_the_crd_and_restarts_only_pods_with_a_volume() {
    let ns = Namespace::alone();
    let release = Release::current();
    let (cache, uid) = Instance::with_data(&ns, json!({}));
    let image = |instance: &Instance| instance.pod()["spec"]["containers"][0]["image"].clone();
    let pinned = Instance::create(&ns, "pinned", json!({"image": image(&cache)}));
    let stored = Instance::create(&ns, "stored", json!({"storage": {"size": "1Gi"}}));
    stored.wait_ready();
    stored.query::<()>(&["SET", "precious", "data"]);
    let stored_uid = stored.pod_uid();
    pinned.wait_ready();
    let pinned_uid = pinned.pod_uid();

    // The next release: another image, and a CRD that differs.
    let chart = env::temp_dir().join(format!("{}-chart", ns.name)).display().to_string();
    run(&format!("cp -R {CHART} {chart}")).unwrap();
    let crd = format!("{chart}/files/redoubts.yaml");
    fs::write(&crd, fs::read_to_string(&crd).unwrap().replace("name: Message", "name: Renamed")).unwrap();
    let (tag, next) = (format!("{}-next", release.tag), format!("localhost/redoubt:{}-next", release.tag));
    run(&format!("e2e/kube/kube image {next} .")).unwrap();
    Release::install(&chart, &tag).unwrap();
    fs::remove_dir_all(chart).unwrap();
    let columns = run(&format!("kubectl get {CRD} --output jsonpath={{..additionalPrinterColumns[*].name}}")).unwrap();
    assert!(columns.ends_with("Renamed"), "{columns}");

    cache.wait_for("Ready", "RestartPending");
    eventually("the next pod's image", || {
        let set = ns.get("StatefulSet", "cache-shard-0").unwrap();
        let image = &set["spec"]["template"]["spec"]["containers"][0]["image"];
        (*image == *next && ns.get("Pod", "cache-preflight").is_none()).then_some(()).ok_or(image.clone())
    });
    cache.await_pass();
    cache.assert_intact(&uid);
    pinned.await_pass();
    pinned.wait_ready();
    assert_eq!(pinned.pod_uid(), pinned_uid);
    stored.wait_for_new_pod(&stored_uid);
    assert_eq!(image(&stored), next);
    stored.assert_has_data();

    ns.delete("Pod", &cache.pod_name());
    cache.wait_for_new_pod(&uid);
    cache.wait_ready();
    assert_eq!(image(&cache), next);
}

#[test]
fn instances_outlive_the_chart_and_are_picked_up_again() {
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

    Release::install(CHART, &release.tag).unwrap();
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
