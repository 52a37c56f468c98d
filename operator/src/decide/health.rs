//! Reads a pod's status: is it up, and if not, will waiting help?

use k8s_openapi::api::core::v1::{ContainerStateTerminated, ContainerStatus, Pod, PodCondition};
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;

use super::{Cause, Progress};
use crate::names::{CONTAINER, CUSTOM_READINESS, annotation};

/// How long a pod may be held up by what passes by itself, such as a new node or a volume that moves between nodes. A
/// GitOps tool fails its sync on Stalled, so this is as long as a Deployment waits.
pub const PATIENCE_SECONDS: i64 = 600;
/// The kubelet tries a pull three times in this long.
const PULL_SECONDS: i64 = 60;
/// How long a node may leave a pod that names it untouched.
const UNTAKEN_SECONDS: i64 = 30;
/// A younger pod's warnings are part of an ordinary start.
const WARNING_SECONDS: i64 = 30;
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

/// The scheduler's reason for giving the pod no node.
pub fn scheduling_failure(pod: &Pod) -> Option<&str> {
    condition(pod, "PodScheduled").filter(|scheduled| scheduled.status == "False")?.message.as_deref()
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
    let has_our_probe = annotation(&pod.metadata, CUSTOM_READINESS).is_none();
    let loading = engine_is_running(pod) && status.started == Some(true) && has_our_probe;
    loading.then(|| Progress::Waiting(Cause::new("Loading", format!("pod {name} is loading its data"))))
}

/// Why a pod is not ready, and for how long that may last before it counts as stalled.
struct Problem {
    reason: &'static str,
    text: String,
    patience_seconds: i64,
}

impl Problem {
    fn new(reason: &'static str, text: String, patience_seconds: i64) -> Self {
        Self { reason, text, patience_seconds }
    }
}

/// How a pod that is not ready stands. `waiting` is the reason to give while no cause is in sight.
pub fn diagnose(pod: &Pod, warning: Option<&str>, waiting: &'static str, now: Timestamp) -> Progress {
    let transition = |type_| condition(pod, type_)?.last_transition_time.as_ref();
    let since = transition("Ready").or(transition("PodScheduled")).or(pod.metadata.creation_timestamp.as_ref());
    let seconds = since.map_or(0, |since| now.as_second() - since.0.as_second());

    let of_container = containers(pod).filter(|status| !status.ready).find_map(failure);
    let of_warning = warning
        .filter(|_| seconds >= WARNING_SECONDS)
        .map(|why| Problem::new("PodNotReady", format!("is not ready: {why}"), PATIENCE_SECONDS));
    let unknown_reason = if seconds < PATIENCE_SECONDS { waiting } else { "PodNotReady" };
    let problem = of_container.or_else(|| without_node(pod, seconds)).or(of_warning);
    let problem = problem.unwrap_or_else(|| Problem::new(unknown_reason, "is not ready yet".into(), PATIENCE_SECONDS));

    let cause = Cause::new(problem.reason, format!("pod {} {}", pod.name_any(), problem.text));
    let is_stalled = problem.patience_seconds == 0 || seconds >= problem.patience_seconds;
    if is_stalled { Progress::Stalled(cause) } else { Progress::Waiting(cause) }
}

fn without_node(pod: &Pod, seconds: i64) -> Option<Problem> {
    if let Some(refused) = condition(pod, "PodScheduled").filter(|scheduled| scheduled.status == "False") {
        let text = format!("cannot be scheduled: {}", refused.message.as_ref()?);
        return Some(Problem::new("Unschedulable", text, PATIENCE_SECONDS));
    }
    // A template may name its node, even one that does not exist, and so pass the scheduler by.
    let node = pod.spec.as_ref()?.node_name.as_ref()?;
    let is_taken = pod.status.as_ref().is_some_and(|status| status.start_time.is_some());
    let text = format!("waits for node {node} to take it");
    (!is_taken && seconds >= UNTAKEN_SECONDS).then(|| Problem::new("Unschedulable", text, 0))
}

fn failure(status: &ContainerStatus) -> Option<Problem> {
    let waiting = status.state.as_ref().and_then(|state| state.waiting.as_ref());
    if let Some(waiting) = waiting {
        let why = waiting.message.as_deref().unwrap_or_default();
        let of_image = format!("cannot get image {}: {why}", status.image);
        let of_container = format!("cannot create container {}: {why}", status.name);
        match waiting.reason.as_deref().unwrap_or_default() {
            "ErrImagePull" | "ImagePullBackOff" => {
                return Some(Problem::new("ImageUnavailable", of_image, PULL_SECONDS));
            }
            "ErrImageNeverPull" | "InvalidImageName" => return Some(Problem::new("ImageUnavailable", of_image, 0)),
            // A Secret or a ConfigMap that its variables name may be on its way.
            "CreateContainerConfigError" => {
                return Some(Problem::new("ContainerFailed", of_container, PATIENCE_SECONDS));
            }
            "CreateContainerError" => return Some(Problem::new("ContainerFailed", of_container, 0)),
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
        let remedy = if reason == "OOMKilled" { ", so raise its memory limit" } else { "" };
        Problem::new("ContainerFailed", format!("cannot start container {} ({how}){remedy}{said}", status.name), 0)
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

pub fn has_node(pod: &Pod) -> bool {
    pod.spec.as_ref().is_none_or(|spec| spec.node_name.is_some())
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn at(second: i64) -> Timestamp {
        Timestamp::from_second(second).unwrap()
    }

    #[track_caller]
    fn check(status: Value, warning: Option<&str>, age: i64, standing: &str, part: &str) {
        let pod = json!({"metadata": {"name": "p", "creationTimestamp": at(0).to_string()}, "status": status});
        let progress = diagnose(&serde_json::from_value(pod).unwrap(), warning, "Starting", at(age));
        let state = if progress.is_stalled() { "stalled" } else { "waiting" };
        assert_eq!(format!("{state} {}", progress.cause().reason), standing, "{progress:?}");
        assert!(progress.cause().message.contains(part), "{progress:?}");
    }

    fn ended(code: i32, seconds: i64, restarts: i32, log: &str) -> Value {
        let (started, finished) = (at(0).to_string(), at(seconds).to_string());
        let end = json!({"exitCode": code, "startedAt": started, "finishedAt": finished, "message": log});
        json!({"containerStatuses": [{"name": "redoubt", "restartCount": restarts, "lastState": {"terminated": end}}]})
    }

    #[test]
    fn a_failure_at_start_stalls_with_the_end_of_the_log() {
        let log = format!("{}\nline 1:\n  unknown setting", "é".repeat(2000));
        check(ended(1, 0, 0, &log), None, 1, "stalled ContainerFailed", "é line 1: unknown setting");
        check(ended(0, 0, 2, ""), None, 1, "stalled ContainerFailed", "exit code 0");
    }

    #[test]
    fn a_late_crash_or_one_shutdown_does_not() {
        check(ended(137, 3600, 5, ""), None, 1, "waiting Starting", "not ready");
        check(ended(0, 5, 1, ""), None, 1, "waiting Starting", "not ready");
    }

    #[test]
    fn late_crashes_in_a_loop_do() {
        let mut status = ended(137, 100, 3, "");
        status["containerStatuses"][0]["state"] = json!({"waiting": {"reason": "CrashLoopBackOff"}});
        check(status, None, 1, "stalled ContainerFailed", "exit code 137");
    }

    #[test]
    fn a_kill_for_memory_names_the_remedy() {
        let mut status = ended(137, 2, 1, "");
        status["containerStatuses"][0]["lastState"]["terminated"]["reason"] = json!("OOMKilled");
        check(status, None, 1, "stalled ContainerFailed", "raise its memory limit");
    }

    fn waiting_for(reason: &str) -> Value {
        let waiting = json!({"waiting": {"reason": reason, "message": "refused"}});
        json!({"initContainerStatuses": [{"name": "init", "image": "localhost/x", "state": waiting}]})
    }

    #[test]
    fn a_failed_pull_is_tried_again_before_it_stalls() {
        check(waiting_for("ErrImagePull"), None, 59, "waiting ImageUnavailable", "localhost/x: refused");
        check(waiting_for("ImagePullBackOff"), None, 60, "stalled ImageUnavailable", "localhost/x: refused");
        check(waiting_for("InvalidImageName"), None, 0, "stalled ImageUnavailable", "localhost/x: refused");
    }

    #[test]
    fn what_may_pass_is_named_at_once_and_stalls_after_ten_minutes() {
        let full = json!({"conditions": [{"type": "PodScheduled", "status": "False", "message": "no room"}]});
        for (status, warning, reason, part) in [
            (full, None, "Unschedulable", "no room"),
            (json!({}), Some("no such volume"), "PodNotReady", "no such volume"),
            (waiting_for("CreateContainerConfigError"), None, "ContainerFailed", "refused"),
        ] {
            check(status.clone(), warning, 599, &format!("waiting {reason}"), part);
            check(status, warning, 600, &format!("stalled {reason}"), part);
        }
        check(json!({}), Some("no such volume"), 29, "waiting Starting", "not ready");
        check(json!({}), None, 599, "waiting Starting", "not ready");
        check(json!({}), None, 600, "stalled PodNotReady", "not ready");
    }

    #[test]
    fn the_wait_for_a_new_node_does_not_count_once_it_has_come() {
        let scheduled = json!({"type": "PodScheduled", "status": "True", "lastTransitionTime": at(590).to_string()});
        check(json!({"conditions": [scheduled]}), Some("no room"), 610, "waiting Starting", "not ready");
    }
}
