//! Tells a StatefulSet that a pod which took a change live is up to date.
//!
//! A StatefulSet counts a pod as updated by a label that it sets only when it makes the pod. Without this it would
//! report an unfinished rollout after each live change, and kube-prometheus would alert on that.

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::Pod;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use kube::ResourceExt;

use super::Action;
use super::plan::Object;
use crate::names::{CONFIG, LOADED, Labels, REVISION, annotation, labels};
use crate::observed::Group;

const REVISION_LABEL: &str = "controller-revision-hash";

pub fn updates(group: &Group) -> Vec<Action> {
    let Some((revision, template)) = group.set.ours().and_then(latest_revision) else { return Vec::new() };
    let is_behind = |pod: &&Pod| {
        let is_same = |name| annotation(&pod.metadata, name) == annotation(template, name);
        [REVISION, CONFIG, LOADED].into_iter().all(is_same) && pod.labels().get(REVISION_LABEL) != Some(revision)
    };
    let update = |pod| Action::MarkPod {
        pod: Object::of(pod),
        labels: labels([(REVISION_LABEL, revision)]),
        annotations: Labels::new(),
    };
    group.pods().map(|(_, pod)| pod).filter(is_behind).map(update).collect()
}

/// The name that the StatefulSet's controller has given to its present template, and that template's metadata.
fn latest_revision(set: &StatefulSet) -> Option<(&String, &ObjectMeta)> {
    let status = set.status.as_ref().filter(|status| status.observed_generation == set.metadata.generation)?;
    status.update_revision.as_ref().zip(set.spec.template.metadata.as_ref())
}
