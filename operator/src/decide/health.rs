//! Reads a pod's status: is it up, and if not, will waiting help?

use k8s_openapi::api::core::v1::{ContainerStateTerminated, ContainerStatus, Pod, PodCondition};
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;

use super::{Cause, Progress};
use crate::build::has_our_readiness_probe;
use crate::names::CONTAINER;

/// How long a pod may be held up by something that often passes, such as a full cluster or a missing volume.
const GRACE_SECONDS: i64 = 30;
/// How long a pod may stay unready with no cause in sight.
const DEADLINE_SECONDS: i64 = 300;
/// A container that ran for longer than this did start; its end says nothing about the spec.
const START_SECONDS: i64 = 30;
const LAST_WORDS_BYTES: usize = 600;
/// How the server begins to say that it cannot use its files.
const LOAD_FAILURE: &str = "cannot load the data: ";

pub fn is_ready(pod: &Pod) -> bool {
    condition(pod, "Ready").is_some_and(|condition| condition.status == "True")
}

pub fn containers_ready(pod: &Pod) -> bool {
    condition(pod, "ContainersReady").is_some_and(|condition| condition.status == "True")
}

/// A server that is not running has no data in memory.
pub fn engine_is_running(pod: &Pod) -> bool {
    engine(pod).and_then(|status| status.state.as_ref()).is_some_and(|state| state.running.is_some())
}

/// Whether Kubernetes knows that no server runs: the pod has no node, or its container has ended or has yet to start.
pub fn engine_is_down(pod: &Pod) -> bool {
    pod.spec.as_ref().is_some_and(|spec| spec.node_name.is_none()) || (engine(pod).is_some() && !engine_is_running(pod))
}

pub fn engine_has_started(pod: &Pod) -> bool {
    engine_is_running(pod) || engine(pod).and_then(last_end).is_some()
}

/// How a pod stands whose server is loading its files, or has failed to. A server that passes its startup probe and
/// is not ready is loading, and that has no deadline: one that hangs instead is ended by the liveness probe.
pub fn load(pod: &Pod) -> Option<Progress> {
    let (name, status) = (pod.name_any(), engine(pod).filter(|status| !status.ready)?);
    let log = last_end(status).and_then(|end| end.message.as_deref()).unwrap_or_default();
    if let Some(cause) = log.rsplit_once(LOAD_FAILURE).and_then(|(_, rest)| rest.lines().next()) {
        let message = format!("pod {name} leaves its files as they are, and {LOAD_FAILURE}{cause}");
        return Some(Progress::Stalled(Cause::new("LoadFailed", message)));
    }
    let loading = engine_is_running(pod) && status.started == Some(true) && has_our_readiness_probe(pod.spec.as_ref()?);
    loading.then(|| Progress::Waiting(Cause::new("Loading", format!("pod {name} is loading its data"))))
}

/// How a pod that is not ready stands. `waiting` is the reason to give while there is hope.
pub fn diagnose(pod: &Pod, warning: Option<&str>, waiting: &'static str, now: Timestamp) -> Progress {
    let name = pod.name_any();
    let stalled = |reason, problem: &str| Progress::Stalled(Cause::new(reason, format!("pod {name} {problem}")));
    if let Some((reason, problem)) = containers(pod).filter(|status| !status.ready).find_map(failure) {
        return stalled(reason, &problem);
    }

    let since = condition(pod, "Ready").and_then(|ready| ready.last_transition_time.as_ref());
    let since = since.or(pod.metadata.creation_timestamp.as_ref());
    let seconds = since.map_or(0, |since| now.as_second() - since.0.as_second());
    let (reason, problem, patience) = match (without_node(pod), warning) {
        (Some(why), _) => ("Unschedulable", why, GRACE_SECONDS),
        (None, Some(why)) if seconds >= GRACE_SECONDS => ("PodNotReady", format!("is not ready: {why}"), GRACE_SECONDS),
        (None, _) => ("PodNotReady", "is not ready yet".into(), DEADLINE_SECONDS),
    };
    if seconds >= patience {
        stalled(reason, &problem)
    } else {
        Progress::Waiting(Cause::new(waiting, format!("pod {name} {problem}")))
    }
}

fn without_node(pod: &Pod) -> Option<String> {
    if let Some(refused) = condition(pod, "PodScheduled").filter(|scheduled| scheduled.status == "False") {
        return Some(format!("cannot be scheduled: {}", refused.message.as_ref()?));
    }
    // A template may name its node, even one that does not exist, and so pass the scheduler by.
    let node = pod.spec.as_ref()?.node_name.as_ref()?;
    let taken = pod.status.as_ref().is_some_and(|status| status.start_time.is_some());
    (!taken).then(|| format!("waits for node {node} to take it"))
}

fn failure(status: &ContainerStatus) -> Option<(&'static str, String)> {
    let waiting = status.state.as_ref().and_then(|state| state.waiting.as_ref());
    if let Some(waiting) = waiting {
        let why = waiting.message.as_deref().unwrap_or_default();
        match waiting.reason.as_deref().unwrap_or_default() {
            "ErrImagePull" | "ImagePullBackOff" | "ErrImageNeverPull" | "InvalidImageName" => {
                return Some(("ImageUnavailable", format!("cannot get image {}: {why}", status.image)));
            }
            "CreateContainerConfigError" | "CreateContainerError" => {
                return Some(("ContainerFailed", format!("cannot create container {}: {why}", status.name)));
            }
            _ => {}
        }
    }
    let end = last_end(status)?;
    let ran = end.finished_at.as_ref().zip(end.started_at.as_ref());
    let ran_seconds = ran.map_or(0, |(finished, started)| finished.0.as_second() - started.0.as_second());
    let reason = end.reason.as_deref().unwrap_or("Error");
    // A server whose data outgrows its memory limit dies late in every start.
    let looping = waiting.is_some_and(|waiting| waiting.reason.as_deref() == Some("CrashLoopBackOff"));
    let at_start = ran_seconds < START_SECONDS || looping || reason == "StartError";
    (at_start && (end.exit_code != 0 || status.restart_count >= 2)).then(|| {
        let said = last_words(end.message.as_deref().unwrap_or_default());
        let how = format!("{reason}, exit code {}", end.exit_code);
        ("ContainerFailed", format!("cannot start container {} ({how}){said}", status.name))
    })
}

/// The end of a log is where the cause is.
fn last_words(log: &str) -> String {
    let tail = &log[log.ceil_char_boundary(log.len().saturating_sub(LAST_WORDS_BYTES))..];
    let words: Vec<_> = tail.split_whitespace().collect();
    if words.is_empty() { String::new() } else { format!(": {}", words.join(" ")) }
}

fn last_end(status: &ContainerStatus) -> Option<&ContainerStateTerminated> {
    [&status.state, &status.last_state].into_iter().find_map(|state| state.as_ref()?.terminated.as_ref())
}

fn condition<'a>(pod: &'a Pod, type_: &str) -> Option<&'a PodCondition> {
    pod.status.as_ref()?.conditions.as_ref()?.iter().find(|condition| condition.type_ == type_)
}

fn containers(pod: &Pod) -> impl Iterator<Item = &ContainerStatus> {
    pod.status
        .iter()
        .flat_map(|status| status.init_container_statuses.iter().chain(&status.container_statuses))
        .flatten()
}

fn engine(pod: &Pod) -> Option<&ContainerStatus> {
    containers(pod).find(|status| status.name == CONTAINER)
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn at(second: i64) -> Timestamp {
        Timestamp::from_second(second).unwrap()
    }

    #[track_caller]
    fn check(status: Value, warning: Option<&str>, age: i64, reason: &str, part: &str) {
        let pod = json!({"metadata": {"name": "p", "creationTimestamp": at(0).to_string()}, "status": status});
        let progress = diagnose(&serde_json::from_value(pod).unwrap(), warning, "Waiting", at(age));
        assert_eq!(matches!(progress, Progress::Stalled(_)), reason != "Waiting", "{progress:?}");
        assert!(progress.cause().reason == reason && progress.cause().message.contains(part), "{progress:?}");
    }

    fn ended(code: i32, seconds: i64, restarts: i32, log: &str) -> Value {
        let (started, finished) = (at(0).to_string(), at(seconds).to_string());
        let end = json!({"exitCode": code, "startedAt": started, "finishedAt": finished, "message": log});
        json!({"containerStatuses": [{"name": "redoubt", "restartCount": restarts, "lastState": {"terminated": end}}]})
    }

    #[test]
    fn a_failure_at_start_stalls_with_the_end_of_the_log() {
        let log = format!("{}\nline 1:\n  unknown setting", "é".repeat(2000));
        check(ended(1, 0, 0, &log), None, 1, "ContainerFailed", "é line 1: unknown setting");
        check(ended(0, 0, 2, ""), None, 1, "ContainerFailed", "exit code 0");
    }

    #[test]
    fn a_late_crash_or_one_shutdown_does_not() {
        check(ended(137, 3600, 5, ""), None, 1, "Waiting", "not ready");
        check(ended(0, 5, 1, ""), None, 1, "Waiting", "not ready");
    }

    #[test]
    fn late_crashes_in_a_loop_do() {
        let mut status = ended(137, 100, 3, "");
        status["containerStatuses"][0]["state"] = json!({"waiting": {"reason": "CrashLoopBackOff"}});
        check(status, None, 1, "ContainerFailed", "exit code 137");
    }

    #[test]
    fn an_image_that_cannot_be_pulled_stalls_at_once() {
        let waiting = json!({"waiting": {"reason": "ErrImagePull", "message": "refused"}});
        let status = json!({"initContainerStatuses": [{"name": "init", "image": "localhost/x", "state": waiting}]});
        check(status, None, 0, "ImageUnavailable", "localhost/x: refused");
    }

    #[test]
    fn what_may_pass_gets_time() {
        let full = json!({"conditions": [{"type": "PodScheduled", "status": "False", "message": "no room"}]});
        check(full.clone(), None, 29, "Waiting", "no room");
        check(full, None, 30, "Unschedulable", "no room");
        check(json!({}), Some("no such volume"), 29, "Waiting", "not ready");
        check(json!({}), Some("no such volume"), 30, "PodNotReady", "no such volume");
        check(json!({}), None, 299, "Waiting", "not ready");
        check(json!({}), None, 300, "PodNotReady", "not ready");
    }
}
