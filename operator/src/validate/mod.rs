//! Checks a spec once, into a type from which objects can be built without further errors.
//!
//! Whether the engine knows a setting, or the cluster can run a pod, is not judged here: a preflight pod finds out.

mod config;
mod pod_template;

use k8s_openapi::api::core::v1::{PodTemplateSpec, ResourceRequirements};
use serde::Serialize;

use crate::api::RedoubtSpec;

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
}

pub fn validate(spec: &RedoubtSpec) -> Result<ValidSpec, Invalid> {
    let resources = spec.resources.clone().unwrap_or_default();
    Ok(ValidSpec {
        image: Some(spec.image.clone()).filter(|image| !image.is_empty()),
        resources: ResourceRequirements {
            limits: Some(resources.limits).filter(|limits| !limits.is_empty()),
            requests: Some(resources.requests).filter(|requests| !requests.is_empty()),
            claims: None,
        },
        config: config::render(&spec.config)?,
        pod_template: spec.pod_template.as_ref().map(pod_template::parse).transpose()?.unwrap_or_default(),
    })
}
