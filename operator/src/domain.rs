//! The cluster's DNS domain, which is part of every name that clients, Jobs and members connect to.

use std::convert::Infallible;
use std::str::FromStr;
use std::time::Duration;

use crate::api::Redoubt;

const USUAL: &str = "cluster.local";
const RESOLVER_FILE: &str = "/etc/resolv.conf";
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, Default)]
pub struct ClusterDomain {
    /// From the operator's flag.
    given: Option<String>,
    /// The domain of the operator's own pod, only if the given or the usual one does not work.
    found: Option<String>,
}

impl FromStr for ClusterDomain {
    type Err = Infallible;

    fn from_str(text: &str) -> Result<Self, Infallible> {
        Ok(Self { given: Some(text.to_owned()).filter(|text| !text.is_empty()), found: None })
    }
}

impl ClusterDomain {
    /// A cluster may serve several domains, so the expected one stands if it has the API server's name.
    pub async fn find_out(&mut self) {
        let expected = self.given.as_deref().unwrap_or(USUAL);
        let resolver = std::fs::read_to_string(RESOLVER_FILE).unwrap_or_default();
        let Some(searched) = searched_domain(&resolver).filter(|domain| *domain != expected) else { return };
        let lookup = tokio::net::lookup_host(format!("kubernetes.default.svc.{expected}.:443"));
        if !tokio::time::timeout(LOOKUP_TIMEOUT, lookup).await.is_ok_and(|found| found.is_ok()) {
            tracing::info!("the cluster's domain is {searched}, and not {expected}");
            self.found = Some(searched.into());
        }
    }

    /// Members know one another by name, so a running instance keeps its domain unless the flag says otherwise.
    pub fn of<'a>(&'a self, redoubt: &'a Redoubt) -> &'a str {
        let status = redoubt.status.as_ref();
        let recorded = status.and_then(|status| status.cluster_domain.as_deref());
        let is_new = status.is_none_or(|status| status.condition("Ready").is_none());
        self.given.as_deref().or(recorded).or(self.found.as_deref().filter(|_| is_new)).unwrap_or(USUAL)
    }

    /// What an instance's status is to say of its domain.
    pub fn record(domain: &str) -> Option<String> {
        (domain != USUAL).then(|| domain.into())
    }

    /// Why names under `domain` do not work, with the remedy.
    pub fn problem_with(&self, domain: &str) -> Option<String> {
        let found = self.found.as_deref().filter(|found| *found != domain)?;
        Some(format!(
            "its names end in {domain}, which neither clients nor Jobs can look up; set the chart's clusterDomain to \
             {found}"
        ))
    }
}

/// The kubelet gives each pod the search path `NAMESPACE.svc.DOMAIN svc.DOMAIN DOMAIN`, before the node's own.
fn searched_domain(resolver: &str) -> Option<&str> {
    let line = resolver.lines().rev().find_map(|line| line.trim_start().strip_prefix("search"))?;
    let path: Vec<_> = line.split_whitespace().map(|domain| domain.trim_end_matches('.')).collect();
    path.windows(2).skip(1).find_map(|pair| (pair[0].strip_prefix("svc.") == Some(pair[1])).then_some(pair[1]))
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    #[test]
    fn the_domain_is_read_from_the_kubelets_search_path() {
        for (resolver, expected) in [
            ("search ops.svc.k8s.test svc.k8s.test k8s.test corp.test\noptions ndots:5\n", Some("k8s.test")),
            ("nameserver 127.0.0.1\nsearch\tsvc.svc.k8s.test. svc.k8s.test. k8s.test.\n", Some("k8s.test")),
            ("search lan svc.corp.test\n", None),
            ("", None),
        ] {
            assert_eq!(searched_domain(resolver), expected, "{resolver}");
        }
    }

    #[test]
    fn a_new_instance_takes_the_clusters_domain_and_a_running_one_is_told_of_it() {
        let check = |given: &str, status: Value| {
            let domains = ClusterDomain { found: Some("k8s.test".into()), ..given.parse().unwrap() };
            let redoubt = serde_json::from_value(json!({"metadata": {}, "spec": {}, "status": status})).unwrap();
            let domain = domains.of(&redoubt);
            (domain.to_owned(), domains.problem_with(domain).is_some())
        };
        let ready = json!([{"type": "Ready", "status": "True", "reason": "", "message": "", "observedGeneration": 1,
            "lastTransitionTime": "2027-01-01T00:00:00Z"}]);
        assert_eq!(check("", json!({})), ("k8s.test".into(), false));
        assert_eq!(check("", json!({"conditions": ready, "clusterDomain": "k8s.test"})), ("k8s.test".into(), false));
        assert_eq!(check("", json!({"conditions": ready})), (USUAL.into(), true));
        assert_eq!(check("other.test", json!({})), ("other.test".into(), true));
    }
}
