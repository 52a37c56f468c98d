//! The operator's own pods, and the release that they come from.

use super::run;

pub const RELEASE: &str = "redoubt-operator --namespace redoubt-system";
pub const CHART: &str = "charts/redoubt-operator";

pub fn leader() -> Result<String, String> {
    let holder = run(&format!("kubectl get lease {RELEASE} --output jsonpath={{.spec.holderIdentity}}"))?;
    Some(holder).filter(|holder| !holder.is_empty()).ok_or("nobody leads".into())
}

/// A field of the leader's pod.
pub fn leaders(field: &str) -> Result<String, String> {
    run(&format!("kubectl get pod {} --namespace redoubt-system --output jsonpath={{.{field}}}", leader()?))
}

pub fn metrics() -> Result<String, String> {
    run(&format!("curl --silent --fail --noproxy * http://{}:8080/metrics", leaders("status.podIP")?))
}

pub fn log() -> String {
    let all = "--namespace redoubt-system --selector app.kubernetes.io/name=redoubt-operator";
    run(&format!("kubectl logs {all} --tail -1")).unwrap_or_else(|error| error)
}

/// The installed chart, which is put back as it was when this is dropped.
pub struct Release {
    pub tag: String,
}

impl Release {
    pub fn current() -> Self {
        let image = run(&format!("kubectl get deployment {RELEASE} --output jsonpath={{..image}}")).unwrap();
        Self { tag: image.rsplit_once(':').unwrap().1.into() }
    }

    /// Returns once a pod of the new release leads.
    pub fn install(chart: &str, tag: &str, flags: &str) -> Result<(), String> {
        run(&format!("helm upgrade --install {RELEASE} {chart} --set-string image.tag={tag} {flags} --wait"))?;
        let is_staying =
            || Some(leaders("metadata.deletionTimestamp")?).filter(String::is_empty).ok_or("an old pod".to_owned());
        super::eventually("a new leader", is_staying);
        Ok(())
    }
}

impl Drop for Release {
    fn drop(&mut self) {
        if let Err(error) = Self::install(CHART, &self.tag, "") {
            eprintln!("cannot put the operator back: {error}");
        }
    }
}
