//! The chart's alerts and dashboard, with a real Prometheus that scrapes as the chart's PodMonitors say.

use std::process::{Child, Command, Stdio};
use std::{env, fs};

use redoubt_harness::peer;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::operator::{CHART, RELEASE};
use crate::harness::{Bucket, Namespace, eventually, on_control_host, run};

#[test]
fn each_alert_fires_when_it_should_and_not_before() {
    run(&format!("{} test rules e2e/cluster/alerts_test.yaml", peer("promtool").display())).unwrap();
}

struct Prometheus {
    process: Child,
    url: String,
    _folder: TempDir,
}

impl Prometheus {
    fn start(jobs: Vec<Value>) -> Self {
        let (folder, address) = (TempDir::new().unwrap(), on_control_host());
        let config = json!({"global": {"scrape_interval": "3s"}, "scrape_configs": jobs});
        fs::write(folder.path().join("config.yaml"), config.to_string()).unwrap();
        let mut command = Command::new(peer("prometheus"));
        command.args([
            "--config.file=config.yaml",
            "--storage.tsdb.path=data",
            &format!("--web.listen-address={address}"),
        ]);
        let process = command.current_dir(folder.path()).env_clear().stderr(Stdio::null()).spawn().unwrap();
        Self { process, url: format!("http://{address}/api/v1/query"), _folder: folder }
    }

    /// Fails unless it is a valid query with a result.
    fn query(&self, query: &str) -> Result<Value, String> {
        let mut command = Command::new("curl");
        command.args(["--silent", "--noproxy", "*", "--data-urlencode", &format!("query={query}"), &self.url]);
        let answer: Value =
            serde_json::from_slice(&command.output().unwrap().stdout).map_err(|error| error.to_string())?;
        answer["data"].get("result").cloned().ok_or_else(|| format!("{query}: {answer}"))
    }
}

impl Drop for Prometheus {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}

/// What the Prometheus Operator makes of a PodMonitor, in one namespace.
fn job(monitor: &Value, namespace: &str) -> Value {
    let (selector, endpoint) = (&monitor["spec"]["selector"], &monitor["spec"]["podMetricsEndpoints"][0]);
    let equal = selector["matchLabels"]
        .as_object()
        .unwrap()
        .iter()
        .map(|(name, it)| format!("{name}={}", it.as_str().unwrap()));
    let present =
        selector["matchExpressions"].as_array().into_iter().flatten().map(|it| it["key"].as_str().unwrap().into());
    let own = endpoint["relabelings"].as_array().into_iter().flatten();
    let mut rules = vec![
        json!({"source_labels": ["__meta_kubernetes_pod_container_port_name"], "regex": endpoint["port"], "action": "keep"}),
        json!({"source_labels": ["__meta_kubernetes_pod_name"], "target_label": "pod"}),
    ];
    rules.extend(own.map(|it| json!({"source_labels": it["sourceLabels"], "target_label": it["targetLabel"]})));
    let discovery = json!({
        "role": "pod",
        "kubeconfig_file": env::var("KUBECONFIG").unwrap(),
        "namespaces": {"names": [namespace]},
        "selectors": [{"role": "pod", "label": equal.chain(present).collect::<Vec<_>>().join(",")}],
    });
    json!({"job_name": monitor["metadata"]["name"], "kubernetes_sd_configs": [discovery], "relabel_configs": rules})
}

fn expressions(value: &Value) -> Vec<String> {
    match value {
        Value::Array(items) => items.iter().flat_map(expressions).collect(),
        Value::Object(fields) => fields
            .get("expr")
            .and_then(Value::as_str)
            .map(String::from)
            .into_iter()
            .chain(fields.values().flat_map(expressions))
            .collect(),
        _ => Vec::new(),
    }
}

#[test]
fn every_query_names_metrics_that_exist() {
    let (ns, bucket) = (Namespace::new(), Bucket::start());
    let backup = json!({"schedule": "@yearly", "destination": bucket.grant(&ns, Bucket::KEY)});
    let cache = crate::sharding::cluster(
        &ns,
        1,
        json!({"storage": {"size": "1Gi", "whenDeleted": "Delete"}, "backup": backup}),
    );
    cache.master().query::<()>(&["SET", "precious", "data"]);
    assert_eq!(cache.master().try_query::<()>(&["INCR", "precious"]).unwrap_err().code(), Some("ERR"));
    cache.back_up("first", json!({}));

    let values = "monitoring.podMonitors=true,monitoring.alerts=true,monitoring.dashboard=true";
    let rendered =
        run(&format!("helm template {RELEASE} {CHART} --set {values} --show-only templates/monitoring.yaml"));
    let objects: Vec<Value> = serde_saphyr::from_multiple(&rendered.unwrap()).unwrap();
    let [of_operator, of_instances, rules, dashboard] =
        ["redoubt-operator", "redoubt-instances", "redoubt", "redoubt-dashboard"]
            .map(|name| objects.iter().find(|object| object["metadata"]["name"] == name).unwrap());
    let prometheus = Prometheus::start(vec![job(of_operator, "redoubt-system"), job(of_instances, &ns.name)]);
    let dashboard = serde_json::from_str(dashboard["data"]["redoubt.json"].as_str().unwrap()).unwrap();
    let queries = [expressions(rules), expressions(&dashboard)];
    assert!(queries.iter().all(|queries| !queries.is_empty()));

    for query in queries.concat() {
        let query =
            query.replace("$namespace", &ns.name).replace("$instance", "cache").replace("$__rate_interval", "1m");
        let words = query.split(|letter: char| letter != '_' && !letter.is_ascii_alphanumeric());
        for name in
            words.filter(|it| (it.starts_with("redis_") || it.starts_with("redoubt_")) && *it != "redoubt_namespace")
        {
            let own = if name.starts_with("redoubt_operator") {
                String::new()
            } else {
                format!("{{redoubt_namespace=\"{}\",redoubt=\"cache\"}}", ns.name)
            };
            eventually(name, || {
                prometheus.query(&format!("{name}{own}"))?.get(0).cloned().ok_or("no series".to_owned())
            });
        }
        prometheus.query(&query).unwrap();
    }
}
