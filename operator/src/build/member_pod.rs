//! A member's pod as its StatefulSet would make it, and where a pod with a volume can run.

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{
    NodeSelector, NodeSelectorTerm, PersistentVolumeClaimVolumeSource, Pod, PodTemplateSpec, Volume,
};
use kube::{Resource, ResourceExt};

use super::annotated;
use super::platform::{IMAGE_GROUP, with_assigned_group};
use super::pod_spec::GRACE_SECONDS_WITH_STORAGE;
use crate::names::{CONFIG, DATA_VOLUME, Identity, REVISION, SPEC_DIGEST, Set, annotation, labels};

/// Admission computes a pod's priority, and refuses a pod that brings another. It does not look at templates.
const REFUSED_PRIORITY: i32 = i32::MIN + 1;

/// A StatefulSet gets no pod from a template that is withheld.
pub fn withheld(template: &PodTemplateSpec, is_withheld: bool) -> PodTemplateSpec {
    let mut template = template.clone();
    if let Some(spec) = template.spec.as_mut().filter(|spec| is_withheld || spec.priority == Some(REFUSED_PRIORITY)) {
        spec.priority = is_withheld.then_some(REFUSED_PRIORITY);
    }
    template
}

pub fn is_withheld(template: &PodTemplateSpec) -> bool {
    template.spec.as_ref().is_some_and(|spec| spec.priority == Some(REFUSED_PRIORITY))
}

/// Gives a template without storage what it takes to run on a claim. It gets a revision that no spec has, so no reload
/// turns its AOF off.
pub fn on_claim(id: &Identity, template: &PodTemplateSpec) -> PodTemplateSpec {
    let noted = |name| template.metadata.as_ref().and_then(|meta| annotation(meta, name)).unwrap_or_default();
    let config = format!("{}appendonly yes\n", noted(CONFIG));
    let revision = format!("{}-on-claim", noted(REVISION));
    let spec_digest = format!("{}-on-claim", noted(SPEC_DIGEST));
    let mut template = annotated(template, [(CONFIG, &config), (REVISION, &revision), (SPEC_DIGEST, &spec_digest)]);
    let spec = template.spec.get_or_insert_default();
    spec.volumes.get_or_insert_default().retain(|volume| volume.name != DATA_VOLUME);
    spec.termination_grace_period_seconds.get_or_insert(GRACE_SECONDS_WITH_STORAGE);
    let security = spec.security_context.get_or_insert_default();
    security.fs_group.get_or_insert(IMAGE_GROUP);
    security.fs_group_change_policy.get_or_insert("OnRootMismatch".into());
    with_assigned_group(&template, id)
}

pub fn member_pod(names: &Set, set: &StatefulSet, ordinal: usize) -> Pod {
    let name = names.pod(ordinal);
    let template = withheld(&set.spec.template, false);
    let mut pod = Pod { metadata: template.metadata.unwrap_or_default(), spec: template.spec, status: None };
    pod.metadata.name = Some(name.clone());
    pod.metadata.namespace = set.namespace();
    pod.owner_references_mut().extend(set.controller_owner_ref(&()));
    // Blocking the owner's deletion would take a permission that the operator has no other use for.
    pod.owner_references_mut().iter_mut().for_each(|owner| owner.block_owner_deletion = None);

    let revision = set.status.as_ref().and_then(|status| status.update_revision.as_deref());
    pod.labels_mut().extend(labels([
        ("statefulset.kubernetes.io/pod-name", &name),
        ("apps.kubernetes.io/pod-index", &ordinal.to_string()),
        ("controller-revision-hash", revision.unwrap_or_default()),
    ]));

    let spec = pod.spec.get_or_insert_default();
    spec.hostname = Some(name);
    spec.subdomain = set.spec.service_name.clone();
    if !spec.volumes.iter().flatten().any(|volume| volume.name == DATA_VOLUME) {
        let source = PersistentVolumeClaimVolumeSource { claim_name: names.claim(ordinal), read_only: None };
        let volume = Volume { name: DATA_VOLUME.into(), persistent_volume_claim: Some(source), ..Volume::default() };
        spec.volumes.get_or_insert_default().insert(0, volume);
    }
    pod
}

/// Lets the pod run only on those of its nodes that are among `nodes`. A selector is a choice between its terms.
pub fn confine(pod: &mut Pod, nodes: &NodeSelector) {
    let affinity = pod.spec.get_or_insert_default().affinity.get_or_insert_default();
    let required =
        &mut affinity.node_affinity.get_or_insert_default().required_during_scheduling_ignored_during_execution;
    let own = required.take().map_or_else(|| vec![NodeSelectorTerm::default()], |own| own.node_selector_terms);
    let terms = own.iter().flat_map(|own| nodes.node_selector_terms.iter().map(move |other| both(own, other)));
    *required = Some(NodeSelector { node_selector_terms: terms.collect() });
}

fn both(first: &NodeSelectorTerm, second: &NodeSelectorTerm) -> NodeSelectorTerm {
    let mut term = first.clone();
    term.match_expressions.get_or_insert_default().extend(second.match_expressions.iter().flatten().cloned());
    term.match_fields.get_or_insert_default().extend(second.match_fields.iter().flatten().cloned());
    term
}
