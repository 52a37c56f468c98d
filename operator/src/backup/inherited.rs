//! What a Job takes from the instance's `podTemplate`: where it may run, as whom, and its labels and annotations.
//!
//! The template is read field by field, and need not be valid. A mistake elsewhere in it must not change a Job, which
//! would start it over.

use k8s_openapi::api::core::v1::{PodSpec, PodTemplateSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use serde_json::{Map, Value, json};

use crate::build::shared_part;
use crate::names::{Labels, MANAGED_BY, PREFIX};

pub fn from(template: &Value) -> PodTemplateSpec {
    let is_readable = |(name, value): &(&String, &Value)| {
        serde_json::from_value::<PodSpec>(json!({"containers": [], *name: value})).is_ok()
    };
    let fields = template["spec"].as_object().into_iter().flatten().filter(is_readable);
    let fields: Map<_, _> = fields.map(|(name, value)| (name.clone(), value.clone())).collect();
    let spec: PodSpec = serde_json::from_value(Value::Object(fields)).unwrap_or_default();
    let mut labels = entries(&template["metadata"]["labels"]);
    labels.retain(|name, _| !is_avoided(&spec, name));
    let annotations = entries(&template["metadata"]["annotations"]);
    shared_part(&PodTemplateSpec {
        metadata: Some(ObjectMeta { labels: Some(labels), annotations: Some(annotations), ..ObjectMeta::default() }),
        // The account decides which stores a Job can open, so only the destination names it.
        spec: Some(PodSpec { service_account_name: None, ..spec }),
    })
}

/// Leaves out the operator's own, by which its Services select pods.
fn entries(written: &Value) -> Labels {
    let mut entries: Labels = serde_json::from_value(written.clone()).unwrap_or_default();
    entries.retain(|name, _| !name.starts_with(PREFIX) && name != MANAGED_BY);
    entries
}

/// Whether the members keep off one another's nodes by this label. With it, a Job would need a node of its own.
fn is_avoided(spec: &PodSpec, label: &str) -> bool {
    let anti_affinity = spec.affinity.as_ref().and_then(|affinity| affinity.pod_anti_affinity.as_ref());
    let terms = anti_affinity.and_then(|it| it.required_during_scheduling_ignored_during_execution.as_ref());
    terms.into_iter().flatten().filter_map(|term| term.label_selector.as_ref()).any(|selector| {
        selector.match_labels.iter().any(|labels| labels.contains_key(label))
            || selector.match_expressions.iter().flatten().any(|expression| expression.key == label)
    })
}
