//! The operator's requests, from the API server's audit log. It shows even a write that changes nothing.

use std::{env, fs};

use serde_json::Value;

const OPERATOR: &str = "system:serviceaccount:redoubt-system:redoubt-operator";

#[derive(Debug)]
pub struct Request {
    pub verb: String,
    pub uri: String,
    pub denied_by_rbac: bool,
}

pub fn requests_in(namespace: &str) -> Vec<Request> {
    let home = env::var("LOCAL_KUBE_HOME").expect("`kube run` sets LOCAL_KUBE_HOME");
    let log = fs::read_to_string(format!("{home}/state/control/log/audit.log")).expect("the cluster has an audit log");
    let path = format!("/namespaces/{namespace}/");
    let whole_lines = log.split_inclusive('\n').filter(|line| line.ends_with('\n'));
    whole_lines
        .filter(|line| line.contains(&path))
        .map(|line| serde_json::from_str::<Value>(line).unwrap())
        .filter(|entry| entry["user"]["username"] == OPERATOR)
        .map(|entry| Request {
            verb: entry["verb"].as_str().unwrap().into(),
            uri: entry["requestURI"].as_str().unwrap().into(),
            denied_by_rbac: entry["annotations"]["authorization.k8s.io/decision"] == "forbid",
        })
        .collect()
}
