//! What OpenShift and node autoscalers need to find in a pod.

use k8s_openapi::api::core::v1::PodTemplateSpec;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;

use crate::names::{Identity, annotation};

/// The image's group. A new volume belongs to root until the kubelet gives it to the pod's `fsGroup`.
pub const IMAGE_GROUP: i64 = 65532;

const SAFE_TO_EVICT: &str = "cluster-autoscaler.kubernetes.io/safe-to-evict";
/// Without it, cluster-autoscaler keeps any node that has a pod with an emptyDir. Disruption budgets still apply.
pub const EVICTABLE: [(&str, &str); 1] = [(SAFE_TO_EVICT, "true")];
/// Neither cluster-autoscaler nor Karpenter removes the node of such a pod to save costs. A drain still evicts it.
pub const NOT_EVICTABLE: [(&str, &str); 2] = [(SAFE_TO_EVICT, "false"), ("karpenter.sh/do-not-disrupt", "true")];

/// The `fsGroup` that OpenShift's restricted SCC demands in a namespace: the start of its first block of groups, or
/// else of its block of users. A block is written `START/SIZE` or `START-END`.
pub fn assigned_group(namespace: &ObjectMeta) -> Option<i64> {
    let blocks = annotation(namespace, "openshift.io/sa.scc.supplemental-groups")
        .or_else(|| annotation(namespace, "openshift.io/sa.scc.uid-range"))?;
    let (start, _) = blocks.split_once(['/', '-'])?;
    start.trim().parse::<u32>().ok().map(i64::from)
}

/// Puts the namespace's group in place of the image's. This is no part of the revision, because OpenShift assigns the
/// group some time after a namespace is created, and a template made before then must not be held back.
pub fn with_assigned_group(template: &PodTemplateSpec, id: &Identity) -> PodTemplateSpec {
    let mut template = template.clone();
    if let Some(context) = template.spec.as_mut().and_then(|spec| spec.security_context.as_mut())
        && context.fs_group == Some(IMAGE_GROUP)
    {
        context.fs_group = id.assigned_group.or(context.fs_group);
    }
    template
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::build::{Template, preflight_pod, stateful_set};
    use crate::fixtures::{identity, valid};

    #[test]
    fn the_group_is_the_first_of_the_namespaces_groups_or_else_of_its_users() {
        const GROUPS: &str = "openshift.io/sa.scc.supplemental-groups";
        const USERS: &str = "openshift.io/sa.scc.uid-range";
        for (annotations, expected) in [
            (json!({GROUPS: "1000680000/10000", USERS: "5/5"}), Some(1000680000)),
            (json!({GROUPS: "7000-7999,100/10"}), Some(7000)),
            (json!({USERS: "1000680000/10000"}), Some(1000680000)),
            (json!({GROUPS: "many"}), None),
            (json!({}), None),
        ] {
            let namespace = serde_json::from_value(json!({"annotations": annotations})).unwrap();
            assert_eq!(assigned_group(&namespace), expected, "{annotations}");
        }
    }

    #[test]
    fn pods_take_the_assigned_group_unless_the_spec_gives_another() {
        let chosen = json!({"spec": {"securityContext": {"fsGroup": 7}}});
        for (assigned_group, pod_template, expected) in
            [(None, Value::Null, 65532), (Some(9000), Value::Null, 9000), (Some(9000), chosen, 7)]
        {
            let id = Identity { assigned_group, ..identity() };
            let spec = valid(json!({"storage": {"size": "1Gi"}, "podTemplate": pod_template}));
            let template = Template::member(&id, &id.shard(0), &spec, "localhost/one").pod;
            let set = json!(stateful_set(&id, &id.shard(0), 1, &template, None));
            assert_eq!(set["spec"]["template"]["spec"]["securityContext"]["fsGroup"], expected);
            assert_eq!(json!(preflight_pod(&id, &template))["spec"]["securityContext"]["fsGroup"], expected);
        }
    }
}
