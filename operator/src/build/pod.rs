//! Pods that the operator makes itself, to learn whether a template works.

use k8s_openapi::api::core::v1::{Pod, PodReadinessGate, PodTemplateSpec};

use super::platform::{EVICTABLE, with_assigned_group};
use super::pod_spec::empty_dir;
use super::{annotated, as_member, resources};
use crate::bounds::Bounds;
use crate::names::{APP_INSTANCE, APP_NAME, CONTAINER, DATA_VOLUME, INSTANCE, Identity, ROLE, SHARD};

/// A pod that starts exactly as the instance's next pod would, and that no client can reach: it lacks the labels
/// that our Services select, and a gate that nobody opens keeps it out of anyone else's. It is no member of a shard.
pub fn preflight_pod(id: &Identity, template: &PodTemplateSpec) -> Pod {
    // One that fails stays until the spec is corrected, and must not keep its node meanwhile.
    let mut pod = pod(id, &annotated(&as_member(template, false, None), EVICTABLE));
    pod.metadata.name = Some(id.preflight_pod());
    let labels = pod.metadata.labels.get_or_insert_default();
    labels.retain(|name, _| ![INSTANCE, SHARD].contains(&name.as_str()));
    labels.insert(ROLE.into(), "preflight".into());
    // Or an anti-affinity of the running pod, written in these labels, would keep this one away.
    labels.insert(APP_NAME.into(), "redoubt-preflight".into());
    labels.insert(APP_INSTANCE.into(), id.preflight_pod());
    let gates = pod.spec.get_or_insert_default().readiness_gates.get_or_insert_default();
    gates.push(PodReadinessGate { condition_type: "redoubt.dev/serves-clients".into() });
    pod
}

/// A preflight pod that tries all of a template but its size. An empty server needs little, and may share a
/// node with the full one, so this fits in a cluster that has no room for the instance twice.
pub fn light_preflight_pod(id: &Identity, template: &PodTemplateSpec, bounds: &Bounds) -> Pod {
    let mut pod = preflight_pod(id, template);
    let spec = pod.spec.get_or_insert_default();
    if let Some(affinity) = &mut spec.affinity {
        affinity.pod_anti_affinity = None;
    }
    for engine in spec.containers.iter_mut().filter(|container| container.name == CONTAINER) {
        engine.resources = Some(resources::empty_server(bounds));
    }
    pod
}

/// For a dry run, which tells why a StatefulSet is not getting its pod.
pub fn admission_probe(id: &Identity, name: String, template: &PodTemplateSpec) -> Pod {
    let mut pod = pod(id, template);
    pod.metadata.name = Some(name);
    pod
}

/// It never has the data: an empty folder stands in for the claim, under whatever name the template mounts that.
fn pod(id: &Identity, template: &PodTemplateSpec) -> Pod {
    let mut metadata = template.metadata.clone().unwrap_or_default();
    metadata.namespace = Some(id.namespace.clone());
    metadata.owner_references = id.child(String::new()).owner_references;
    let mut spec = with_assigned_group(&super::withheld(template, false), id).spec.unwrap_or_default();
    let volumes = spec.volumes.get_or_insert_default();
    let ours = format!("{DATA_VOLUME}-{}-shard-", id.name);
    for volume in volumes.iter_mut() {
        if volume.persistent_volume_claim.as_ref().is_some_and(|source| source.claim_name.starts_with(&ours)) {
            *volume = empty_dir(&volume.name);
        }
    }
    if !volumes.iter().any(|volume| volume.name == DATA_VOLUME) {
        volumes.push(empty_dir(DATA_VOLUME));
    }
    Pod { metadata, spec: Some(spec), status: None }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::build::{Template, headless_service, service};
    use crate::fixtures::{identity, valid};

    #[test]
    fn a_preflight_pod_never_mounts_the_data() {
        let id = identity();
        let again = json!({"name": "again", "persistentVolumeClaim": {"claimName": id.shard(0).claim(1)}});
        let spec = valid(json!({"storage": {"size": "1Gi"}, "podTemplate": {"spec": {"volumes": [again]}}}));
        let pod = json!(preflight_pod(&id, &Template::member(&id, &id.shard(0), &spec, "localhost/one").pod));
        let expected = ["again", "data"].map(|name| json!({"name": name, "emptyDir": {}}));
        assert_eq!(pod["spec"]["volumes"].as_array().unwrap()[1..], expected);
        assert_eq!(pod["metadata"]["annotations"]["cluster-autoscaler.kubernetes.io/safe-to-evict"], "true");
    }

    #[test]
    fn nothing_of_ours_selects_a_preflight_pod() {
        let id = identity();
        let template =
            as_member(&Template::member(&id, &id.shard(0), &valid(json!({})), "localhost/one").pod, false, None);
        let services =
            [service(&id, false, None), headless_service(&id)].map(|service| service.spec.unwrap().selector.unwrap());
        for selector in services.into_iter().chain([id.shard(0).selector]) {
            let selects = |pod: Pod| {
                let labels = pod.metadata.labels.unwrap();
                selector.iter().all(|(name, value)| labels.get(name) == Some(value))
            };
            assert!(selects(admission_probe(&id, String::new(), &template)));
            assert!(!selects(preflight_pod(&id, &template)));
        }
    }
}
