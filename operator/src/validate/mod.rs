//! Checks a spec once, into a type from which objects can be built without further errors.
//!
//! Whether the engine knows a setting, or the cluster can run a pod, is not judged here: a preflight pod finds out.

mod blanks;
mod config;
pub mod memory;
mod pod_template;
mod requests;
mod users;

pub use blanks::Blanks;
pub use config::{lines_for_a_start, quote, render as render_config};
use k8s_openapi::api::core::v1::{PodTemplateSpec, ResourceRequirements};
use memory::MIN_MEMORY_MIB;
pub use requests::Requests;
use serde::Serialize;
use serde_json::json;

use crate::api::{Mode, RedoubtSpec, Resources};
use crate::bounds::Bounds;
use crate::digest;
use crate::layout::Layout;
use crate::volumes::Volumes;

#[derive(Debug, thiserror::Error)]
#[error("{path}: {problem}")]
pub struct Invalid {
    path: String,
    problem: String,
}

impl Invalid {
    fn new(path: impl Into<String>, problem: impl Into<String>) -> Self {
        Self { path: path.into(), problem: problem.into() }
    }
}

/// Its JSON is digested to tell a user's change from an operator upgrade. A new field must therefore be left out of
/// it while unset, or the upgrade that adds the field restarts every pod.
#[derive(Clone, Debug, Serialize)]
pub struct ValidSpec {
    pub image: Option<String>,
    pub resources: ResourceRequirements,
    /// Lines of redis.conf, one directive each.
    pub config: String,
    pub pod_template: PodTemplateSpec,
    /// The annotation `RESTART`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub restart: Option<String>,
    /// It changes live.
    #[serde(skip)]
    pub has_tls: bool,
    /// A pod's own volumes tell a change of it from an upgrade. The rest of `storage` is no part of a pod.
    #[serde(skip)]
    pub has_storage: bool,
    /// It never changes.
    #[serde(skip)]
    pub is_cluster: bool,
    /// The rest is no part of a member's pod.
    #[serde(skip)]
    pub sentinel_resources: Option<ResourceRequirements>,
    #[serde(skip)]
    pub proxy_resources: Option<ResourceRequirements>,
    #[serde(skip)]
    pub layout: Layout,
    /// In bytes. Until `fitted_to`, it is the spec's own.
    #[serde(skip)]
    pub memory_limit: Option<i64>,
    #[serde(skip)]
    pub bounds: Bounds,
}

impl ValidSpec {
    pub fn proxy_memory_limit(&self) -> Option<i64> {
        memory::limit_in(self.proxy_resources.as_ref()?)
    }

    /// Equal for two specs whose pods fit in the same places.
    pub fn placement_digest(&self) -> String {
        digest(json!([self.resources, self.pod_template.spec]).to_string().as_bytes())
    }

    /// Whether `config` has the setting of this lower-case name.
    pub fn sets(&self, name: &str) -> bool {
        self.setting(name).is_some()
    }

    /// The value that `config` gives it last, without its quotes.
    fn setting(&self, name: &str) -> Option<&str> {
        let value = self.config.lines().rev().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '))?;
        Some(value.trim_matches('"'))
    }
}

pub fn validate(spec: &RedoubtSpec) -> Result<ValidSpec, Invalid> {
    let resources = requirements(spec.resources.clone().unwrap_or_default());
    let valid = ValidSpec {
        image: Some(spec.image.clone()).filter(|image| !image.is_empty()),
        memory_limit: memory::limit_in(&resources),
        bounds: Bounds::default(),
        resources,
        config: config::render(&spec.config)? + &spec.auth.as_ref().map(users::render).transpose()?.unwrap_or_default(),
        restart: None,
        has_tls: spec.tls.is_some(),
        pod_template: spec.pod_template.as_ref().map(pod_template::parse).transpose()?.unwrap_or_default(),
        has_storage: Volumes::of(spec).is_some(),
        is_cluster: spec.mode == Mode::Cluster,
        sentinel_resources: spec.sentinel.as_ref().and_then(|it| it.resources.clone()).map(requirements),
        proxy_resources: spec.proxy.as_ref().and_then(|it| it.resources.clone()).map(requirements),
        layout: Layout::of(spec),
    };
    if valid.config.len() > 2 * config::MAX_BYTES {
        return Err(Invalid::new(
            "spec.auth.users",
            format!("take more than {} bytes as redis.conf", config::MAX_BYTES),
        ));
    }
    if valid.has_storage {
        config::check_keeps_aof(&valid.config)?;
    }
    if valid.proxy_memory_limit().is_some_and(|limit| limit < MIN_MEMORY_MIB << 20) {
        let problem = format!("leaves no room for buffers; give at least {MIN_MEMORY_MIB}Mi");
        return Err(Invalid::new("spec.proxy.resources.limits.memory", problem));
    }
    Ok(valid)
}

fn requirements(resources: Resources) -> ResourceRequirements {
    ResourceRequirements {
        limits: Some(resources.limits).filter(|limits| !limits.is_empty()),
        requests: Some(resources.requests).filter(|requests| !requests.is_empty()),
        claims: None,
    }
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::*;

    fn refused_field(spec: Value) -> Option<String> {
        validate(&serde_json::from_value(spec).unwrap()).err().map(|invalid| invalid.path)
    }

    #[test]
    fn config_cannot_turn_off_the_aof_that_storage_promises() {
        let stored = |value| refused_field(json!({"storage": {"size": "1Gi"}, "config": {"AppendOnly": value}}));
        for off in [json!(false), json!("No"), json!(["yes", "no"])] {
            assert_eq!(stored(off).as_deref(), Some("spec.config.appendonly"));
        }
        assert_eq!([json!(true), json!("YES")].map(stored), [None, None]);
        assert_eq!(refused_field(json!({"config": {"appendonly": false}})), None);
    }
}
