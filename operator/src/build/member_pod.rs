//! A member's pod as its StatefulSet would make it, and where a pod with a volume can run.

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{NodeSelector, NodeSelectorTerm, PersistentVolumeClaimVolumeSource, Pod, Volume};
use kube::{Resource, ResourceExt};

use crate::names::{DATA_VOLUME, Set, labels};

pub fn member_pod(names: &Set, set: &StatefulSet, ordinal: usize) -> Pod {
    let name = names.pod(ordinal);
    let template = set.spec.template.clone();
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
    if set.spec.volume_claim_templates.iter().flatten().next().is_some() {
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
