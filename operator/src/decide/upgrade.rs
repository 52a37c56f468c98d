//! Tells the changes that a new operator brings from those that a user asked for, and holds them back.

use k8s_openapi::api::core::v1::{PodSpec, PodTemplateSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;

use super::Templates;
use crate::build::Template;
use crate::names::{REVISION, SPEC_DIGEST, annotation};
use crate::observed::{Group, Observed};
use crate::volumes::uses_claim;

/// The spec's digest leaves out whether there are volumes.
fn awaits_upgrade(meta: &ObjectMeta, spec: Option<&PodSpec>, template: &Template) -> bool {
    annotation(meta, REVISION) != Some(&template.revision)
        && annotation(meta, SPEC_DIGEST) == Some(&template.spec_digest)
        && uses_claim(spec) == uses_claim(template.pod.spec.as_ref())
}

/// The StatefulSet's template, if only the operator has changed since it was made.
fn earlier<'a>(group: &'a Group, template: &Template) -> Option<&'a PodTemplateSpec> {
    let recorded = &group.set.ours()?.spec.template;
    awaits_upgrade(recorded.metadata.as_ref()?, recorded.spec.as_ref(), template).then_some(recorded)
}

impl Templates {
    pub fn bring_upgrade(&self, seen: &Observed) -> bool {
        let templates = self.members.iter().chain([&self.sentinel, &self.proxy]);
        seen.groups().zip(templates).any(|(group, template)| {
            earlier(group, template).is_some()
                || group.pods().any(|(_, pod)| awaits_upgrade(&pod.metadata, pod.spec.as_ref(), template))
        })
    }

    /// Of an upgrade that they bring: the first shard takes it first.
    pub fn have_begun(&self, seen: &Observed) -> bool {
        earlier(&seen.shards[0], &self.members[0]).is_none()
    }

    /// Leaves the upgrade out. Scaling and live settings go on with the templates that the StatefulSets have.
    pub fn hold_back(&mut self, seen: &Observed) {
        for (group, template) in seen.groups().zip(self.members.iter_mut().chain([&mut self.sentinel, &mut self.proxy]))
        {
            if let Some(recorded) = earlier(group, template) {
                *template = template.as_recorded(recorded);
            }
        }
    }
}
