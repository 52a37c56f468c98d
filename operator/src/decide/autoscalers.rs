//! Keeps node autoscalers off a shard's pods for a time, such as while a restore or an import would have to start over.

use std::collections::BTreeMap;

use kube::ResourceExt;

use super::Action;
use super::plan::Object;
use crate::build::platform::NOT_EVICTABLE;
use crate::names::{SPARED, annotation};
use crate::observed::Group;

/// Afterwards a pod gets back what its template says. One that was never spared keeps what people have put on it.
pub fn spare(group: &Group, is_spared: bool, actions: &mut Vec<Action>) {
    let template = group.set.ours().and_then(|set| set.spec.template.metadata.as_ref());
    let value = |name, while_spared| if is_spared { Some(while_spared) } else { annotation(template?, name) };
    for (_, pod) in group.pods().filter(|(_, pod)| pod.annotations().contains_key(SPARED) != is_spared) {
        let entries = NOT_EVICTABLE.into_iter().chain([(SPARED, "true")]);
        let annotations: BTreeMap<_, _> =
            entries.map(|(name, while_spared)| (name, value(name, while_spared).map(String::from))).collect();
        actions.push(Action::AnnotatePod { pod: Object::of(pod), annotations });
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::build::stateful_set;
    use crate::fixtures::identity;
    use crate::observed::Slot;

    const EVICT: &str = "cluster-autoscaler.kubernetes.io/safe-to-evict";
    const DISRUPT: &str = "karpenter.sh/do-not-disrupt";

    /// The patches for a pod with these annotations, whose template allows its eviction.
    fn patches(annotations: Value, is_spared: bool) -> Vec<Value> {
        let template = serde_json::from_value(json!({"metadata": {"annotations": {EVICT: "true"}}})).unwrap();
        let set = stateful_set(&identity(), &identity().shard(0), 1, &template, None);
        let mut group = Group { set: Slot::Ours(set), ..Group::default() };
        let pod = json!({"metadata": {"annotations": annotations}});
        group.seats[0].pod = Slot::Ours(serde_json::from_value(pod).unwrap());
        let mut actions = Vec::new();
        spare(&group, is_spared, &mut actions);
        let patch = |action| match action {
            Action::AnnotatePod { annotations, .. } => json!(annotations),
            other => panic!("{other:?}"),
        };
        actions.into_iter().map(patch).collect()
    }

    #[test]
    fn a_pod_is_spared_once_and_then_gets_its_templates_annotations_back() {
        let spared = json!({EVICT: "false", DISRUPT: "true", SPARED: "true"});
        assert_eq!(patches(json!({EVICT: "true"}), true), std::slice::from_ref(&spared));
        assert!(patches(spared.clone(), true).is_empty());
        assert_eq!(patches(spared, false), [json!({EVICT: "true", DISRUPT: null, SPARED: null})]);
        assert!(patches(json!({DISRUPT: "true"}), false).is_empty());
    }
}
