//! Brings the pod to the spec: prove the template, give it to the StatefulSet, then restart the pod.
//!
//! The StatefulSet's template is the record of what has been proven. Until a new one is, an evicted pod comes back as
//! it was.

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{Pod, PodTemplateSpec};
use kube::ResourceExt;

use super::{Action, Cause, Pass, Progress, children, health, preflight, volume};
use crate::build::{self, Template};
use crate::names::{Labels, PREFIX, REVISION, SPEC_DIGEST, annotation};
use crate::observed::Slot;

pub fn advance(pass: &Pass, template: &Template, actions: &mut Vec<Action>) -> Progress {
    let (id, seen) = (pass.id, pass.seen);
    let (set, pod) = (seen.stateful_set.ours(), seen.pod.ours());
    let pod_is_current = pod.is_some_and(|pod| has(pod, REVISION, &template.revision));
    actions.extend(pod.and_then(|pod| mark(pass, pod, pod_is_current.then_some(template))));

    // A StatefulSet mounts whatever claim has the name, so ours comes first.
    let lacks_claim = pass.storage.is_some() && seen.claim.ours().is_none();
    if set.is_none() && (seen.pod == Slot::Leaving || seen.auth_secret.ours().is_none() || lacks_claim) {
        return waiting("Creating", "creating the Services, the Secrets and the StatefulSet");
    }
    let accepted = set.is_some_and(|set| template_has(set, REVISION, &template.revision));
    let nothing_to_harm = set.is_none() && pod.is_none();
    let proof =
        if accepted || pod_is_current || nothing_to_harm { Ok(()) } else { preflight::prove(pass, template, actions) };

    // With the spec unchanged, a new template comes from a new operator. That is not worth a pod's data, and the
    // instance is as ready as it was.
    let keeps_data = volume::durability(pass).is_ok();
    let upgrade =
        !keeps_data && pod.is_some_and(|pod| has(pod, SPEC_DIGEST, &template.spec_digest) && health::is_ready(pod));
    if let Err(progress) = proof {
        keep_stateful_set(pass, actions);
        return if upgrade && matches!(progress, Progress::Waiting(_)) { restart_pending(pass) } else { progress };
    }
    actions.extend(stateful_set_with(pass, &template.pod));
    if accepted {
        preflight::end(pass, actions);
    }

    // A pod deleted any earlier could be replaced from the old template.
    let noticed = accepted && set.is_some_and(controller_has_noticed);
    match (&seen.pod, &seen.pod_refusal) {
        (Slot::Ours(pod), _) if pod_is_current && health::is_ready(pod) && accepted => {
            Progress::Steady(Cause::new("Serving", format!("pod {} serves the current spec", id.pod())))
        }
        (Slot::Ours(_), _) if upgrade && !pod_is_current => restart_pending(pass),
        (Slot::Ours(_), _) if !noticed => waiting("Updating", "updating the StatefulSet"),
        (Slot::Ours(pod), _) if !pod_is_current && (keeps_data || may_lose_data(pod, template)) => {
            actions.extend(pod.uid().map(|uid| Action::RestartPod { uid, keeps_data }));
            waiting("Restarting", &format!("restarting pod {}", id.pod()))
        }
        (Slot::Ours(pod), _) => health::load(pod)
            .unwrap_or_else(|| health::diagnose(pod, seen.pod_warning.as_deref(), "Starting", pass.now)),
        (Slot::Leaving, _) => waiting("Restarting", &format!("waiting for pod {} to stop", id.pod())),
        (_, Some(refusal)) if accepted => Progress::Stalled(Cause::new("Rejected", refusal)),
        _ => waiting("Starting", &format!("waiting for pod {}", id.pod())),
    }
}

/// Keeps what runs as it is, for as long as `progress` stands in the way.
pub fn hold(pass: &Pass, progress: Progress, actions: &mut Vec<Action>) -> Progress {
    actions.extend(pass.seen.pod.ours().and_then(|pod| mark(pass, pod, None)));
    keep_stateful_set(pass, actions);
    preflight::end(pass, actions);
    progress
}

/// A pod with no volume is restarted only if its owner changed the spec, or if it holds nothing.
fn may_lose_data(pod: &Pod, template: &Template) -> bool {
    !has(pod, SPEC_DIGEST, &template.spec_digest) || !health::engine_is_running(pod)
}

fn restart_pending(pass: &Pass) -> Progress {
    let message = format!(
        "pod {} serves the current spec as another version of the operator built it; it keeps running, because a \
         restart would lose its data",
        pass.id.pod()
    );
    Progress::Steady(Cause::new("RestartPending", message))
}

fn keep_stateful_set(pass: &Pass, actions: &mut Vec<Action>) {
    actions.extend(pass.seen.stateful_set.ours().and_then(|set| stateful_set_with(pass, &set.spec.template)));
}

/// Kubernetes refuses any change to a claim template, so one that exists is repeated as it is.
fn stateful_set_with(pass: &Pass, template: &PodTemplateSpec) -> Option<Action> {
    let claims = match pass.seen.stateful_set.ours() {
        Some(set) => set.spec.volume_claim_templates.clone(),
        None => pass.storage.map(|storage| vec![build::claim_template(pass.id, storage)]),
    };
    children::keep(&pass.seen.stateful_set, build::stateful_set(pass.id, template, claims))
}

/// Restores the labels that route traffic. Given the template that the pod matches, it also restores our
/// annotations, which records a change of spec that needed no restart, such as pinning the image that already runs.
fn mark(pass: &Pass, pod: &Pod, template: Option<&Template>) -> Option<Action> {
    let lacking = |has: &Labels, wanted: Labels| -> Labels {
        wanted.into_iter().filter(|(name, value)| name.starts_with(PREFIX) && has.get(name) != Some(value)).collect()
    };
    let wanted = template.and_then(|template| template.pod.metadata.as_ref()?.annotations.clone());
    let labels = lacking(pod.labels(), pass.id.pod_labels());
    let annotations = lacking(pod.annotations(), wanted.unwrap_or_default());
    let uid = pod.uid()?;
    (!labels.is_empty() || !annotations.is_empty()).then_some(Action::MarkPod { uid, labels, annotations })
}

fn controller_has_noticed(set: &StatefulSet) -> bool {
    set.status.as_ref().and_then(|status| status.observed_generation) >= set.metadata.generation
}

fn has(pod: &Pod, name: &str, value: &str) -> bool {
    annotation(&pod.metadata, name) == Some(value)
}

fn template_has(set: &StatefulSet, name: &str, value: &str) -> bool {
    set.spec.template.metadata.as_ref().and_then(|meta| annotation(meta, name)) == Some(value)
}

fn waiting(reason: &'static str, message: &str) -> Progress {
    Progress::Waiting(Cause::new(reason, message))
}
