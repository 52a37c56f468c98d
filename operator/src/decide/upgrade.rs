//! Tells the changes that a new operator brings from those that a user asked for, and holds them back.

use k8s_openapi::api::core::v1::PodTemplateSpec;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;

use super::Templates;
use crate::build::Template;
use crate::layout::Layout;
use crate::names::{REVISION, SPEC_DIGEST, annotation};
use crate::observed::{Group, Observed};

fn awaits_upgrade(meta: &ObjectMeta, template: &Template) -> bool {
    annotation(meta, REVISION) != Some(&template.revision)
        && annotation(meta, SPEC_DIGEST) == Some(&template.spec_digest)
}

/// The StatefulSet's template, if only the operator has changed since it was made.
fn earlier<'a>(group: &'a Group, template: &Template) -> Option<&'a PodTemplateSpec> {
    let recorded = &group.set.ours()?.spec.template;
    awaits_upgrade(recorded.metadata.as_ref()?, template).then_some(recorded)
}

impl Templates {
    /// A lone pod with no volume does not count, since it is never restarted for an upgrade.
    pub fn bring_upgrade(&self, seen: &Observed, layout: &Layout, has_storage: bool) -> bool {
        let members_restart = layout.members > 1 || has_storage;
        let templates =
            self.members.iter().map(|it| (it, members_restart)).chain([(&self.sentinel, true), (&self.proxy, true)]);
        seen.groups().zip(templates).any(|(group, (template, restarts))| {
            earlier(group, template).is_some()
                || (restarts && group.pods().any(|(_, pod)| awaits_upgrade(&pod.metadata, template)))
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
