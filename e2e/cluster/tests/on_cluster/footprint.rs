//! Measurements for the manual, which `make footprint` runs with nothing beside them.

use std::thread::sleep;
use std::time::{Duration, Instant};

use serde_json::json;

use crate::harness::{Instance, Namespace, operator, run};

const IDLE: Duration = Duration::from_secs(30);

/// The leader's peak resident set in bytes, and its processor time in seconds.
fn usage() -> (f64, f64) {
    let node = operator::leaders("spec.nodeName").unwrap();
    let on_node = |line: &str| run(&format!("e2e/kube/kube on {node} {line}")).unwrap();
    let pid = on_node("pgrep --full ^redoubt-operator.--default-image");
    let (status, times) =
        (on_node(&format!("cat /proc/{}/status", pid.trim())), on_node(&format!("cat /proc/{}/schedstat", pid.trim())));
    let first_number = |text: &str| text.split_whitespace().next().unwrap().parse::<f64>().unwrap();
    (first_number(status.split_once("VmHWM:").unwrap().1) * 1024.0, first_number(&times) / 1e9)
}

#[test]
#[ignore = "a measurement"]
fn from_apply_to_ready() {
    for mode in ["Standalone", "Replication", "Sentinel", "Cluster"] {
        let ns = Namespace::alone();
        let spec = if mode == "Cluster" { json!({"mode": mode, "shards": 3}) } else { json!({"mode": mode}) };
        let start = Instant::now();
        Instance::create(&ns, "cache", spec).wait_ready();
        println!("{mode}: Ready after {:.1} s", start.elapsed().as_secs_f64());
        ns.destroy();
    }
}

#[test]
#[ignore = "a measurement"]
fn with_a_hundred_instances_of_which_one_hangs() {
    let ns = Namespace::alone();
    let hung = Instance::create(&ns, "hung", json!({"mode": "Replication", "replicasPerMaster": 0}));
    hung.wait_ready();
    hung.member(0).signal("STOP");
    hung.wait_for("Degraded", "NotServing");
    let start = Instant::now();
    let all: Vec<_> = (1..100).map(|number| Instance::create(&ns, &format!("cache-{number}"), json!({}))).collect();
    all.iter().for_each(Instance::wait_ready);
    println!("99 instances: Ready after {:.0} s", start.elapsed().as_secs_f64());
    ns.delete("Redoubt", "hung");
    let last = Instance::create(&ns, "last", json!({}));
    last.wait_ready();
    last.assert_settled();

    let (requests, (_, seconds)) = (ns.operator_requests().len(), usage());
    sleep(IDLE);
    let (later, (peak, seconds_later)) = (ns.operator_requests().split_off(requests), usage());
    assert!(later.iter().all(|request| ["get", "list"].contains(&request.verb.as_str())), "{later:?}");
    let (mebibytes, millicores) = (peak / f64::from(1 << 20), 1000.0 * (seconds_later - seconds) / IDLE.as_secs_f64());
    println!(
        "100 instances: peak {mebibytes:.1} MiB; idle for {IDLE:?}: {millicores:.1} millicores, {} reads",
        later.len()
    );
    assert!(mebibytes < 64.0);
    ns.destroy();
}
