//! Brings a new template to a shard's StatefulSet, once it is proven.
//!
//! The StatefulSet's template is the record of what has been proven. Until a new one is, an evicted pod comes back as
//! it was.

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{Pod, PodTemplateSpec};
use kube::ResourceExt;

use super::authority::Lead;
use super::plan::Object;
use super::{Action, Progress, Shard, Turn, children, claim_template, claims, preflight, stand_in};
use crate::build::{self, Template};
use crate::names::{CONFIG, LOADED, Labels, OWN_LABELS, PREFIX, REVISION, ROLE, annotation};
use crate::observed::{Group, Seat, Slot};

/// `Ok` once every new pod is made from `template`.
pub fn accept(
    shard: &Shard,
    lead: &Lead,
    template: &Template,
    size: usize,
    turn: Turn,
    actions: &mut Vec<Action>,
) -> Result<(), Progress> {
    let (pass, set) = (shard.pass, shard.seen.set.ours());
    let pod_is_leaving = shard.seen.seats.iter().any(|seat| seat.pod == Slot::Leaving);
    if set.is_none() && (pod_is_leaving || pass.seen.auth_secret.ours().is_none() || !has_claims(shard, 0..size)) {
        return Err(Progress::waiting("Creating", "creating the Services, the Secrets and the StatefulSet"));
    }
    let recorded = is_recorded(shard, template);
    let nothing_to_harm = set.is_none() && shard.seen.pods().next().is_none();
    let proven = recorded || nothing_to_harm || shard.seen.pods().any(|(_, pod)| template.is_source_of(&pod.metadata));
    let proof = match () {
        () if proven || turn.is_proven => Ok(()),
        () if shard.index == 0 => preflight::prove(shard, template, actions),
        () => Err(Progress::waiting("Updating", "waiting for the first shard to take the new template")),
    };
    if let Err(progress) = proof {
        actions.extend(set.and_then(|set| stateful_set_with(shard, &set.spec.template, size)));
        return Err(progress);
    }
    if let Some(set) = set.filter(|_| !claim_template::fits(shard)) {
        let creating = (!has_claims(shard, 0..size)).then(|| Progress::waiting("Creating", "creating the claims"));
        let Some(hindrance) = claim_template::hindrance(shard, lead, turn).or(creating) else {
            return Err(claim_template::retire(shard, set, actions));
        };
        actions.extend(stateful_set_with(shard, &set.spec.template, size));
        return Err(hindrance);
    }
    actions.extend(stateful_set_with(shard, &template.pod, size));
    if recorded && shard.index == 0 {
        preflight::end(pass, actions);
    }
    match () {
        () if is_accepted(shard, template) => Ok(()),
        () if nothing_to_harm => Err(Progress::waiting("Starting", format!("waiting for pod {}", shard.names.pod(0)))),
        () => Err(Progress::waiting("Updating", "updating the StatefulSet")),
    }
}

/// Keeps what runs as it is, for as long as `progress` stands in the way.
pub fn hold(shard: &Shard, progress: Progress, actions: &mut Vec<Action>) -> Progress {
    actions.extend(shard.seen.set.ours().and_then(|set| stateful_set_with(shard, &set.spec.template, shard.size)));
    if shard.index == 0 {
        preflight::end(shard.pass, actions);
    }
    progress
}

/// A StatefulSet mounts whatever claim has the name, so ours come first.
fn has_claims(shard: &Shard, mut ordinals: std::ops::Range<usize>) -> bool {
    let has_claim = |seat: &Seat| seat.claim.ours().is_some() || claims::has_files(seat);
    shard.pass.storage.is_none() || ordinals.all(|ordinal| has_claim(&shard.seen.seats[ordinal]))
}

fn stateful_set_with(shard: &Shard, template: &PodTemplateSpec, size: usize) -> Option<Action> {
    let (id, storage, present) = (shard.pass.id, shard.pass.storage, shard.seen.replicas());
    // Kubernetes refuses any change to a claim template, so one that exists is repeated as it is.
    let claims = match shard.seen.set.ours() {
        Some(set) => set.spec.volume_claim_templates.clone(),
        None => storage.map(|storage| vec![build::claim_template(id, storage)]),
    };
    let replicas = if has_claims(shard, present..size) { size } else { present };
    let must_hold = stand_in::must_hold(shard, claims.as_ref().is_some_and(|claims| !claims.is_empty()));
    let template = build::withheld(&shard.with_live_settings(template), must_hold);
    let desired = build::stateful_set(id, &shard.names, replicas, &template, claims);
    match shard.seen.set.ours() {
        // A field that is no longer set is no drift.
        Some(live) if stand_in::is_held(shard.seen) != must_hold => Some(children::overwrite(live, &desired)),
        _ => children::keep(&shard.seen.set, desired),
    }
}

/// Keeps on each pod what may change without a restart. On one that matches `template` it also restores our other
/// annotations, which records a change of spec that needed no restart, such as pinning the image that already runs.
pub fn mark(shard: &Shard, lead: &Lead, template: Option<&Template>, actions: &mut Vec<Action>) {
    for (_, pod) in shard.seen.pods().filter(|(ordinal, _)| *ordinal < shard.size) {
        let own = template.filter(|template| is_current(pod, template)).map(|template| template.pod.clone());
        let mut wanted = shard.with_live_settings(&own.unwrap_or_default());
        let labels = wanted.metadata.get_or_insert_default().labels.get_or_insert_default();
        labels.extend(shard.names.selector.clone());
        labels.retain(|name, _| name != ROLE || lead.record.is_none());
        actions.extend(restore(pod, wanted));
    }
}

/// The write, if any, that gives `pod` those labels and annotations of `wanted` that are the operator's, but for
/// those that a reload or `relabel` changes.
pub fn restore(pod: &Pod, wanted: PodTemplateSpec) -> Option<Action> {
    let lacking = |has: &Labels, wanted: Option<Labels>| -> Labels {
        let wanted =
            wanted.into_iter().flatten().filter(|(name, _)| ![CONFIG, LOADED, OWN_LABELS].contains(&name.as_str()));
        wanted.filter(|(name, value)| name.starts_with(PREFIX) && has.get(name) != Some(value)).collect()
    };
    let wanted = wanted.metadata?;
    let (labels, annotations) = (lacking(pod.labels(), wanted.labels), lacking(pod.annotations(), wanted.annotations));
    let differs = !labels.is_empty() || !annotations.is_empty();
    differs.then(|| Action::MarkPod { pod: Object::of(pod), labels, annotations })
}

/// The writes that give a group's pods the template's labels, once the StatefulSet has accepted them.
pub fn relabel(group: &Group, template: &Template, actions: &mut Vec<Action>) {
    let recorded = group.set.ours().and_then(|set| set.spec.template.metadata.as_ref()?.labels.as_ref());
    let has_all = |labels: &Labels| template.labels.iter().all(|(name, value)| labels.get(name) == Some(value));
    for (_, pod) in group.pods().filter(|_| recorded.is_some_and(has_all)) {
        let had = annotation(&pod.metadata, OWN_LABELS).unwrap_or_default().split_whitespace();
        if !had.clone().eq(template.labels.keys()) || !has_all(pod.labels()) {
            let dropped = had.filter(|name| !template.labels.contains_key(*name)).map(String::from).collect();
            actions.push(Action::Relabel { pod: Object::of(pod), labels: template.labels.clone(), dropped });
        }
    }
}

/// Whether the StatefulSet has `template`, and the claim template that goes with it.
pub fn is_recorded(shard: &Shard, template: &Template) -> bool {
    shard.seen.set.ours().is_some_and(|set| has_template(set, template)) && claim_template::fits(shard)
}

pub fn is_accepted(shard: &Shard, template: &Template) -> bool {
    shard.seen.set.ours().is_some_and(|set| makes_pods_from(set, template)) && claim_template::fits(shard)
}

/// A pod deleted before the StatefulSet's controller has noticed a template could be replaced from the old one.
pub fn makes_pods_from(set: &StatefulSet, template: &Template) -> bool {
    let noticed = set.status.as_ref().and_then(|status| status.observed_generation) >= set.metadata.generation;
    noticed && has_template(set, template)
}

fn has_template(set: &StatefulSet, template: &Template) -> bool {
    set.spec.template.metadata.as_ref().is_some_and(|meta| template.is_source_of(meta))
}

/// Whether it needs no restart.
pub fn is_current(pod: &Pod, template: &Template) -> bool {
    annotation(&pod.metadata, REVISION) == Some(&template.revision)
}

pub fn template_has(set: &StatefulSet, name: &str, value: &str) -> bool {
    set.spec.template.metadata.as_ref().and_then(|meta| annotation(meta, name)) == Some(value)
}
