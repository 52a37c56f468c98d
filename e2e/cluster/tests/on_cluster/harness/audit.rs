//! The operator's requests, from the API server's audit log. It shows even a write that changes nothing.

use std::env;
use std::fs::File;
use std::io::{BufRead, BufReader, Seek, SeekFrom};

use serde_json::Value;

const OPERATOR: &str = "system:serviceaccount:redoubt-system:redoubt-operator";

#[derive(Clone, Debug)]
pub struct Request {
    pub verb: String,
    pub uri: String,
    pub denied_by_rbac: bool,
}

/// Reads each line once, since the log grows to tens of megabytes.
pub struct Audit {
    log: BufReader<File>,
    line: String,
    requests: Vec<Request>,
}

impl Audit {
    pub fn from_now_on() -> Self {
        let home = env::var("LOCAL_KUBE_HOME").expect("`kube run` sets LOCAL_KUBE_HOME");
        let mut log = File::open(format!("{home}/state/control/log/audit.log")).expect("the cluster has an audit log");
        log.seek(SeekFrom::End(0)).unwrap();
        Self { log: BufReader::new(log), line: String::new(), requests: Vec::new() }
    }

    pub fn requests_in(&mut self, namespace: &str) -> Vec<Request> {
        let path = format!("/namespaces/{namespace}/");
        while self.log.read_line(&mut self.line).unwrap() > 0 && self.line.ends_with('\n') {
            let entry = self.line.contains(&path).then(|| serde_json::from_str::<Value>(&self.line).unwrap());
            self.requests.extend(entry.filter(|entry| entry["user"]["username"] == OPERATOR).map(|entry| Request {
                verb: entry["verb"].as_str().unwrap().into(),
                uri: entry["requestURI"].as_str().unwrap().into(),
                denied_by_rbac: entry["annotations"]["authorization.k8s.io/decision"] == "forbid",
            }));
            self.line.clear();
        }
        self.requests.clone()
    }
}
