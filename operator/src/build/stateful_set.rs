//! The StatefulSet of a shard, the sentinels or the proxies. It replaces a pod that is gone, and never restarts one:
//! that is the operator's decision.

use k8s_openapi::api::apps::v1::{StatefulSet, StatefulSetSpec, StatefulSetUpdateStrategy};
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, PodTemplateSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::LabelSelector;

use super::platform::with_assigned_group;
use crate::names::{Identity, Set};

/// It never owns the claims, so deleting it costs no data.
pub fn stateful_set(
    id: &Identity,
    names: &Set,
    replicas: usize,
    template: &PodTemplateSpec,
    claims: Option<Vec<PersistentVolumeClaim>>,
) -> StatefulSet {
    let spec = StatefulSetSpec {
        replicas: Some(replicas as i32),
        service_name: Some(id.headless_service()),
        pod_management_policy: Some("Parallel".into()),
        update_strategy: Some(StatefulSetUpdateStrategy { type_: Some("OnDelete".into()), rolling_update: None }),
        selector: LabelSelector { match_labels: Some(names.selector.clone()), match_expressions: None },
        template: with_assigned_group(template, id),
        volume_claim_templates: claims,
        ..StatefulSetSpec::default()
    };
    StatefulSet { metadata: id.child(names.name.clone()), spec, status: None }
}
