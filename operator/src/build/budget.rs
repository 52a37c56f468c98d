//! The disruption budget of a StatefulSet's pods.

use k8s_openapi::api::policy::v1::{PodDisruptionBudget, PodDisruptionBudgetSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::LabelSelector;
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;

use crate::names::{Identity, Set};

/// With `precious`, a pod that is not ready may still hold the only copy of the data, and is protected too.
pub fn budget(id: &Identity, names: &Set, max_unavailable: i32, precious: bool) -> PodDisruptionBudget {
    let spec = PodDisruptionBudgetSpec {
        max_unavailable: Some(IntOrString::Int(max_unavailable)),
        min_available: None,
        selector: Some(LabelSelector { match_labels: Some(names.selector.clone()), match_expressions: None }),
        unhealthy_pod_eviction_policy: Some(if precious { "IfHealthyBudget" } else { "AlwaysAllow" }.into()),
    };
    PodDisruptionBudget { metadata: id.child(names.name.clone()), spec: Some(spec), status: None }
}
