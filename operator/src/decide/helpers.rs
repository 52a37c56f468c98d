//! What sentinels and proxies have in common: pods that hold no data, which may be restarted or removed at will.

use k8s_openapi::api::core::v1::PodTemplateSpec;
use kube::ResourceExt;

use super::plan::Object;
use super::{Action, Progress, children, health, restart, rollout};
use crate::bounds::Bounds;
use crate::build::{self, Template};
use crate::names::{Identity, Set};
use crate::observed::{Group, Slot};

pub struct Helpers<'a> {
    /// In the plural.
    pub kind: &'static str,
    pub id: &'a Identity,
    pub names: Set,
    pub seen: &'a Group,
    pub bounds: &'a Bounds,
}

impl Helpers<'_> {
    pub fn keep(&self, count: usize, pod: &PodTemplateSpec, actions: &mut Vec<Action>) {
        actions.extend(children::keep(&self.seen.set, build::stateful_set(self.id, &self.names, count, pod, None)));
        actions.extend(children::keep_if(count > 1, &self.seen.budget, build::budget(self.id, &self.names, 1, false)));
    }

    /// Says whether any remains.
    pub fn dismiss(&self, actions: &mut Vec<Action>) -> bool {
        actions.extend(children::remove(&self.seen.set));
        actions.extend(children::remove(&self.seen.budget));
        if self.seen.set == Slot::Absent {
            actions.extend(self.seen.pods().map(|(_, pod)| Action::DeletePod(Object::of(pod))));
        }
        self.seen.set.ours().is_some() || self.seen.pods().next().is_some()
    }

    pub fn scaling(&self, count: usize, goal: usize) -> Option<Progress> {
        let has_surplus = self.seen.seats[count..].iter().any(|seat| seat.any_pod().is_some());
        (count != goal || has_surplus).then(|| Progress::waiting("Scaling", format!("going to {goal} {}", self.kind)))
    }

    /// One at a time, once `may_start`. One that does not run is replaced at once. `trouble` says how each stands.
    pub fn roll(
        &self,
        template: &Template,
        count: usize,
        may_start: bool,
        trouble: impl Fn(usize) -> Option<Progress>,
        actions: &mut Vec<Action>,
    ) -> Option<Progress> {
        let outdated =
            self.seen.pods().filter(|(ordinal, pod)| *ordinal < count && restart::is_outdated(pod, template));
        let (next, pod) =
            outdated.min_by_key(|(ordinal, pod)| (health::engine_is_running(pod), trouble(*ordinal).is_none()))?;
        let others = Progress::worst((0..count).filter(|it| *it != next).map(trouble));
        let accepted = self.seen.set.ours().is_some_and(|set| rollout::makes_pods_from(set, template));
        // Taking one that is of no use leaves as many at work.
        let useless = !health::engine_is_running(pod) || (may_start && !health::is_ready(pod));
        let specs = pod.spec.as_ref().zip(template.pod.spec.as_ref());
        if !useless && specs.is_some_and(|(old, new)| !self.bounds.has_room_to_replace(old, new)) {
            let message = format!(
                "pod {} is not restarted, because its successor would exceed a ResourceQuota; raise that, or give the {} \
                 smaller resources",
                pod.name_any(),
                self.kind
            );
            return Some(Progress::stalled("Rejected", message));
        }
        match accepted && (useless || (may_start && others.is_none())) {
            true => Some(restart::restart(pod, true, actions)),
            false => others.or(Some(Progress::waiting("Updating", format!("updating the {}", self.kind)))),
        }
    }
}
