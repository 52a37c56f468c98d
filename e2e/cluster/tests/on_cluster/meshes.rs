//! Istio's rules for ports, probes and sidecars. Istio does not run here: a webhook changes pods as its injector does,
//! and nothing intercepts their traffic.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use serde_json::{Value, json};

use crate::harness::admission::Webhook;
use crate::harness::http::{Listener, Request};
use crate::harness::{Bucket, Instance, Namespace, eventually, items, run};

/// A sidecar uses mutual TLS towards a pod's address only if a headless Service has that address and port as an
/// endpoint, and STRICT refuses anything else. It leaves the bytes alone if the port's protocol is `tcp`.
#[test]
fn every_port_that_is_dialled_by_address_is_a_tcp_port_of_the_headless_service() {
    let ns = Namespace::new();
    Instance::create(&ns, "cache", json!({"mode": "Sentinel", "proxy": {"replicas": 1}})).wait_ready();
    for service in ns.list("Service") {
        assert!(items(&service["spec"]["ports"]).all(|port| port["appProtocol"] == "tcp"), "{service}");
    }
    let pods = ns.list("Pod");
    assert_eq!(pods.len(), 6);
    for pod in pods {
        let port = &pod["spec"]["containers"][0]["ports"][0]["containerPort"];
        let lists_it = |slice: &Value| {
            slice["metadata"]["labels"]["service.kubernetes.io/headless"].is_string()
                && items(&slice["ports"]).any(|listed| listed["port"] == *port)
                && items(&slice["endpoints"]).any(|endpoint| endpoint["addresses"][0] == pod["status"]["podIP"])
        };
        assert!(ns.list("EndpointSlice").iter().any(lists_it), "{}:{port}", pod["metadata"]["name"]);
    }
}

/// Stands in for the sidecar's agent, which passes a rewritten probe on to the server. Headers tell it where that is.
fn start_agent(namespace: String) -> Listener {
    let addresses = Mutex::new(HashMap::<String, SocketAddr>::new());
    Listener::start(move |mut kubelet| {
        let mut probe = Request::read(&mut kubelet)?;
        let header = |name| probe.header(name).map(String::from);
        let (Some(pod), Some(admission), Some(path)) = (header("Pod"), header("Admission"), header("Path")) else {
            return Ok(());
        };
        let known = addresses.lock().unwrap().get(&admission).copied();
        let look_up = || {
            let ip = run(&format!("kubectl get pod {pod} --namespace {namespace} --output jsonpath={{.status.podIP}}"));
            format!("{}:9379", ip.ok()?).parse().ok()
        };
        let Some(address) = known.or_else(look_up) else { return Ok(()) };
        addresses.lock().unwrap().insert(admission, address);
        probe.head = format!("GET {path} HTTP/1.1\r\nHost: {address}");
        probe.forward(address, &mut kubelet)
    })
}

/// Adds a sidecar that never ends by itself, and sends every probe to the agent under Istio's path for it.
fn inject(pod: &mut Value, agent: SocketAddr) {
    static ADMISSIONS: AtomicU32 = AtomicU32::new(0);
    let admission = ADMISSIONS.fetch_add(1, Relaxed).to_string();
    let name = pod["metadata"]["name"].clone();
    let container = &mut pod["spec"]["containers"][0];
    for (probe, path) in [("readinessProbe", "readyz"), ("livenessProbe", "livez"), ("startupProbe", "startupz")] {
        let Some(get) = container.get_mut(probe).map(|probe| &mut probe["httpGet"]) else { continue };
        let headers = json!([
            {"name": "Pod", "value": name},
            {"name": "Admission", "value": admission},
            {"name": "Path", "value": get["path"]},
        ]);
        let path = format!("/app-health/redoubt/{path}");
        *get = json!({"host": agent.ip(), "port": agent.port(), "path": path, "httpHeaders": headers});
    }
    let mut sidecar = json!({
        "name": "istio-proxy",
        "image": container["image"],
        "command": ["redoubt-server", "--bind", "127.0.0.1", "--port", "15001", "--save", ""],
        "securityContext": container["securityContext"],
    });
    if pod["metadata"]["annotations"]["sidecar.istio.io/nativeSidecar"] == "true" {
        sidecar["restartPolicy"] = json!("Always");
        pod["spec"]["initContainers"] = json!([sidecar]);
    } else {
        pod["spec"]["containers"].as_array_mut().unwrap().push(sidecar);
    }
}

#[test]
fn jobs_end_beside_a_sidecar_and_a_load_outlasts_rewritten_probes() {
    const KEYS: u32 = 100;
    let ns = Namespace::new();
    let bucket = Bucket::start();
    // This agent is outside the pod, and from 1.34 on the `restricted` level admits no probe that names a host.
    let level = json!({"pod-security.kubernetes.io/enforce-version": "v1.33"});
    ns.patch("Namespace", &ns.name, json!({"metadata": {"labels": level}}));
    let agent = start_agent(ns.name.clone());
    let agent_address = agent.address;
    let _injector = Webhook::start(&ns, move |pod| inject(pod, agent_address));

    let backup = json!({"destination": bucket.grant(&ns, Bucket::KEY)});
    let cache = Instance::create(&ns, "cache", json!({"backup": backup}));
    cache.wait_ready();
    cache.query::<()>(&["EVAL", &format!("for key = 1, {KEYS} do redis.call('SET', key, key) end"), "0"]);
    cache.back_up("first", json!({}));

    // This Job's sidecar is an ordinary container. The liveness probe gives up after 5 seconds, and the load takes 10.
    let engine = json!({"name": "redoubt", "livenessProbe": {"periodSeconds": 1, "failureThreshold": 5}});
    let metadata = json!({"annotations": {"sidecar.istio.io/nativeSidecar": "false"}});
    let mut spec = json!({
        "storage": {"size": "1Gi"},
        "podTemplate": {"metadata": metadata, "spec": {"containers": [engine]}},
        "bootstrap": {"backup": {"name": "first"}},
    });
    let copy = Instance::create(&ns, "copy", spec.clone());
    copy.wait_ready();
    eventually("the Jobs to go", || Some(ns.names("Job")).filter(Vec::is_empty).ok_or("one stays"));
    spec["config"] = json!({"key-load-delay": 10_000_000 / KEYS, "tcp-backlog": 99});
    copy.set_spec(spec);
    copy.wait_for("Reconciling", "Loading");
    copy.wait_ready();
    assert_eq!(copy.query::<u32>(&["DBSIZE"]), KEYS);
    let pod = copy.pod();
    assert_eq!(pod["spec"]["containers"][0]["readinessProbe"]["httpGet"]["path"], "/app-health/redoubt/readyz");
    let restarts: Vec<_> = items(&pod["status"]["containerStatuses"]).map(|it| &it["restartCount"]).collect();
    assert_eq!(restarts, [0, 0]);
}
