//! Tries a new template on a throwaway pod before the StatefulSet hears of it.
//!
//! Admission, the scheduler, the registry and the engine each have their own reasons to refuse a pod. Starting one
//! asks them all. A failing preflight pod is left in place: Kubernetes keeps retrying it, and people can inspect it.

use kube::ResourceExt;

use super::plan::{Fallback, Object};
use super::{Action, Cause, Pass, Progress, Shard, children, health, replacement, room};
use crate::build::{self, Template};
use crate::names::{PLACEMENT_DIGEST, annotation};
use crate::observed::Slot;

/// Nothing retries a pod that its node refused or evicted, so the operator does, this long after making it.
const RETRY_SECONDS: i64 = 120;

/// `Ok` once a pod made from `template` has come up.
pub fn prove(shard: &Shard, template: &Template, actions: &mut Vec<Action>) -> Result<(), Progress> {
    let pass = shard.pass;
    let name = pass.id.preflight_pod();
    let waiting = Progress::Waiting(Cause::new("Preflight", format!("trying the new template on pod {name}")));
    match &pass.seen.preflight {
        Slot::Absent if room::is_about_to_be_taken(shard) => Err(waiting),
        Slot::Absent => {
            actions.push(start(shard, template));
            Err(waiting)
        }
        Slot::Ours(pod) if !template.is_source_of(&pod.metadata) => {
            end(pass, actions);
            Err(waiting)
        }
        Slot::Ours(pod) if health::containers_ready(pod) => Ok(()),
        Slot::Ours(pod) => match pod.status.as_ref().filter(|status| status.phase.as_deref() == Some("Failed")) {
            None => Err(health::diagnose(pod, pass.seen.preflight_warning.as_deref(), "Preflight", pass.now)),
            Some(failed) => {
                let age = pod.creation_timestamp().map(|created| pass.now.as_second() - created.0.as_second());
                if age.is_none_or(|age| age >= RETRY_SECONDS) {
                    end(pass, actions);
                }
                let why = failed.message.as_deref().unwrap_or("no reason given");
                Err(Progress::Stalled(Cause::new("Rejected", format!("its node ended pod {name}: {why}"))))
            }
        },
        taken => Err(children::name_is_taken(taken, name).unwrap_or(waiting)),
    }
}

fn start(shard: &Shard, template: &Template) -> Action {
    let (id, bounds) = (shard.pass.id, &shard.pass.seen.bounds);
    let pod = shard.with_live_settings(&template.pod);
    let mut full = build::preflight_pod(id, &pod);
    let mut light = build::light_preflight_pod(id, &pod, bounds);
    // The real pod can run only where its volume is.
    if let Some(nodes) = shard.pass.seen.nodes_of_volume.as_ref().filter(|_| !replacement::needs_other_volume(shard, 0))
    {
        build::confine(&mut full, nodes);
        build::confine(&mut light, nodes);
    }
    let running = shard.seen.seats[0].pod.ours().filter(|pod| health::engine_is_running(pod));
    let placement = running.and_then(|pod| annotation(&pod.metadata, PLACEMENT_DIGEST));
    // With replicas, the first of them tries the size and the place, at no cost to the data.
    if shard.size > 1 || placement == Some(&template.placement_digest) {
        return Action::StartPreflight { pod: light.into(), fallback: Some(Fallback::IfRefused(full.into())) };
    }
    let specs = running.and_then(|pod| pod.spec.as_ref()).zip(full.spec.as_ref());
    let fits_in_place = specs.is_some_and(|(old, new)| bounds.has_room_to_replace(old, new));
    Action::StartPreflight { pod: full.into(), fallback: fits_in_place.then(|| Fallback::IfOverQuota(light.into())) }
}

pub fn end(pass: &Pass, actions: &mut Vec<Action>) {
    actions.extend(pass.seen.preflight.ours().map(|pod| Action::EndPreflight(Object::of(pod))));
}
