//! The Job that moves the data: building it, and reading how it stands.

use k8s_openapi::DeepMerge;
use k8s_openapi::api::batch::v1::Job;
use k8s_openapi::api::core::v1::{Pod, PodTemplateSpec, ResourceRequirements};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use serde_json::{Value, json};

use super::{inherited, resources};
use crate::access::DIALER_KEY;
use crate::api::{Destination, Import, Redoubt, ShardStatus};
use crate::bounds::Bounds;
use crate::build::platform::{IMAGE_GROUP, NOT_EVICTABLE, with_assigned_group};
use crate::build::{TRANSFER_PASSWORD, annotated};
use crate::layout::{Layout, MAX_PODS};
use crate::names::{APP_INSTANCE, APP_NAME, Identity, MANAGED_BY, OPERATOR, annotation, labels};
use crate::transfer::{HOPELESS_EXIT, Members, Order, Place, Report, Source, Task};

/// On a Job's pod: the instance's name. The pod has no label that a Service selects.
pub const TRANSFER_OF: &str = "redoubt.dev/transfer-of";
/// On a Job: digests of its whole spec, and of its errand alone.
const SPEC_DIGEST: &str = "redoubt.dev/job-digest";
pub const ERRAND_DIGEST: &str = "redoubt.dev/errand-digest";

const CONTAINER: &str = "transfer";
const OWN_SECRET: &str = "/secrets/instance";
const USER_SECRET: &str = "/secrets/user";
const CLAIM: &str = "/store";
/// Istio then starts its proxy before the transfer, and stops it afterwards. `podTemplate` can say otherwise.
const NATIVE_SIDECAR: (&str, &str) = ("sidecar.istio.io/nativeSidecar", "true");

/// What a Job reads or writes beside the instance.
pub enum Outside<'a> {
    Store(&'a Destination),
    Redis(&'a Import),
}

pub fn place(destination: &Destination) -> Place {
    let Destination { url, endpoint, region, credentials_secret, claim_name, .. } = destination.clone();
    let credentials = credentials_secret.map(|_| USER_SECRET.into());
    if claim_name.is_empty() {
        Place::Bucket { url, endpoint, region, credentials, has_identity: !destination.service_account_name.is_empty() }
    } else {
        Place::Folder(CLAIM.into())
    }
}

pub fn source(import: &Import) -> Source {
    Source {
        host: import.host.clone(),
        port: import.port.and_then(|port| port.try_into().ok()).unwrap_or(crate::names::PORT),
        user: import.user.clone(),
        password_file: import.password_secret.as_ref().map(|_| format!("{USER_SECRET}/password").into()),
    }
}

/// The pods that the instance has or is to have.
fn members(id: &Identity, redoubt: &Redoubt) -> Members {
    let (layout, records) =
        (Layout::of(&redoubt.spec), redoubt.status.as_ref().map_or(&[][..], |it| &it.shard_statuses));
    let pods = |index| {
        let recorded =
            records.get(index).map_or(0, |record: &ShardStatus| record.members.clamp(0, MAX_PODS as i32) as usize);
        (0..recorded.max(layout.members)).map(|ordinal| id.shard(index).pod(ordinal)).collect()
    };
    let first = id.shard(0);
    Members {
        shards: (0..records.len().max(layout.shards)).map(pods).collect(),
        suffix: first.address(0)[first.pod(0).len()..].into(),
        is_cluster: layout.is_cluster(),
        password_file: format!("{OWN_SECRET}/password").into(),
    }
}

fn secret_volume(name: &str, secret: &str, key: Option<&str>) -> Value {
    let items = key.map(|key| json!([{"key": key, "path": "password"}]));
    json!({"name": name, "secret": {"secretName": secret, "items": items}})
}

impl Outside<'_> {
    /// With where it is mounted.
    fn volume(&self, is_written: bool) -> Option<(Value, &'static str)> {
        match self {
            Self::Store(Destination { claim_name, .. }) if !claim_name.is_empty() => {
                let claim = json!({"claimName": claim_name, "readOnly": !is_written});
                Some((json!({"name": "user", "persistentVolumeClaim": claim}), CLAIM))
            }
            Self::Store(destination) => {
                Some((secret_volume("user", &destination.credentials_secret.as_ref()?.name, None), USER_SECRET))
            }
            Self::Redis(import) => {
                let secret = import.password_secret.as_ref()?;
                let key = if secret.key.is_empty() { "password" } else { &secret.key };
                Some((secret_volume("user", &secret.name, Some(key)), USER_SECRET))
            }
        }
    }
}

/// A backup's Job tries again by itself. The operator does that for the others, which never give up. It has yet to be
/// fitted to its namespace.
pub fn job(metadata: ObjectMeta, id: &Identity, redoubt: &Redoubt, image: &str, task: Task, outside: Outside) -> Job {
    let is_backup = matches!(task, Task::Backup { .. });
    let inherited = inherited::from(&redoubt.spec.pod_template.clone().unwrap_or_default());
    let mut template = pod_template(id, redoubt, image, task, outside);
    template.merge_from(inherited.clone());
    let hopeless = json!({"containerName": CONTAINER, "operator": "In", "values": [HOPELESS_EXIT]});
    let mut rules = vec![json!({"action": "FailJob", "onExitCodes": hopeless})];
    if is_backup {
        // A drain or a preemption does not use up a try.
        rules.push(json!({"action": "Ignore", "onPodConditions": [{"type": "DisruptionTarget", "status": "True"}]}));
    }
    let spec = json!({
        "backoffLimit": if is_backup { 3 } else { 0 },
        "podReplacementPolicy": "Failed",
        "podFailurePolicy": {"rules": rules},
        "template": annotated(&template, NOT_EVICTABLE),
    });
    let spec_digest = crate::digest(spec.to_string().as_bytes());
    let mut job = Job { metadata, spec: serde_json::from_value(spec).ok(), status: None };
    for (name, value) in inherited.metadata.and_then(|meta| meta.labels).unwrap_or_default() {
        job.labels_mut().entry(name).or_insert(value);
    }
    job.metadata.annotations = Some(labels([(SPEC_DIGEST, &spec_digest), (ERRAND_DIGEST, &errand_digest(&job))]));
    job
}

fn pod_template(id: &Identity, redoubt: &Redoubt, image: &str, task: Task, outside: Outside) -> PodTemplateSpec {
    let is_backup = matches!(task, Task::Backup { .. });
    // Kubernetes would expand `$(NAME)` in a user's text.
    let order = json!(Order { members: members(id, redoubt), task }).to_string().replace('$', r"\u0024");
    let items = json!([{"key": TRANSFER_PASSWORD, "path": "password"}, {"key": DIALER_KEY, "path": DIALER_KEY}]);
    let own = json!({"name": "instance", "secret": {"secretName": id.auth_secret(), "items": items, "optional": true}});
    let own = (own, OWN_SECRET);
    let (volumes, paths): (Vec<_>, Vec<_>) = [own].into_iter().chain(outside.volume(is_backup)).unzip();
    let has_claim = paths.contains(&CLAIM);
    let mounts = volumes.iter().zip(paths).map(|(volume, path)| json!({"name": volume["name"], "mountPath": path}));
    let mut pod_labels = labels([
        (TRANSFER_OF, &id.name),
        (MANAGED_BY, OPERATOR),
        (APP_NAME, "redoubt-transfer"),
        (APP_INSTANCE, &format!("{}-transfer", id.name)),
    ]);
    let mut pod = json!({
        "restartPolicy": "Never",
        "automountServiceAccountToken": false,
        "enableServiceLinks": false,
        // Nobody opens this gate, which keeps the pod out of a Service that selects by the labels of `podTemplate`.
        "readinessGates": [{"conditionType": "redoubt.dev/serves-clients"}],
        "securityContext": {
            "runAsNonRoot": true,
            "fsGroup": has_claim.then_some(IMAGE_GROUP),
            "seccompProfile": {"type": "RuntimeDefault"},
        },
        "containers": [{
            "name": CONTAINER,
            "image": image,
            "command": ["redoubt-operator", "transfer", order],
            "resources": redoubt.spec.jobs.as_ref().and_then(|jobs| jobs.resources.as_ref()),
            "securityContext": {
                "allowPrivilegeEscalation": false,
                "readOnlyRootFilesystem": true,
                "capabilities": {"drop": ["ALL"]},
            },
            "volumeMounts": mounts.collect::<Vec<_>>(),
        }],
        "volumes": volumes,
    });
    if let Outside::Store(Destination { service_account_name: account, url, .. }) = outside
        && !account.is_empty()
    {
        pod["serviceAccountName"] = json!(account);
        pod_labels.extend(url.starts_with("az://").then(|| ("azure.workload.identity/use".into(), "true".into())));
    }
    let metadata =
        ObjectMeta { labels: Some(pod_labels), annotations: Some(labels([NATIVE_SIDECAR])), ..ObjectMeta::default() };
    PodTemplateSpec { metadata: Some(metadata), spec: serde_json::from_value(pod).ok() }
}

/// Gives a Job that is about to be created its namespace's group, and default resources that the namespace admits. Its
/// digests do not cover these: a quota's room changes all the time, and that must not start a Job over.
pub fn fit(job: &mut Job, id: &Identity, redoubt: &Redoubt, bounds: &Bounds) {
    let Some(spec) = &mut job.spec else { return };
    spec.template = with_assigned_group(&spec.template, id);
    for container in spec.template.spec.iter_mut().flat_map(|pod| &mut pod.containers) {
        if container.resources.as_ref().is_none_or(|given| *given == ResourceRequirements::default()) {
            container.resources = Some(resources::fitted(members(id, redoubt).shards.len(), bounds));
        }
    }
}

/// Covers what a Job is to do and with whose credentials, without how its pod is run. It is worked out for a Job that
/// lacks the annotation. If its input changed between releases, an upgrade would restart every import.
fn errand_digest(job: &Job) -> String {
    if let Some(recorded) = annotation(&job.metadata, ERRAND_DIGEST) {
        return recorded.into();
    }
    let errand = job.spec.as_ref().and_then(|spec| spec.template.spec.as_ref()).map(|pod| {
        let command = pod.containers.iter().find(|it| it.name == CONTAINER).map(|it| &it.command);
        let user = pod.volumes.iter().flatten().find(|it| it.name == "user");
        let secret = user.and_then(|it| it.secret.as_ref()).map(|it| (&it.secret_name, &it.items));
        let claim = user.and_then(|it| it.persistent_volume_claim.as_ref()).map(|it| &it.claim_name);
        (command, secret, claim, &pod.service_account_name)
    });
    crate::digest(json!(errand).to_string().as_bytes())
}

pub fn has_same_errand(left: &Job, right: &Job) -> bool {
    errand_digest(left) == errand_digest(right)
}

pub fn has_same_spec(left: &Job, right: &Job) -> bool {
    annotation(&left.metadata, SPEC_DIGEST) == annotation(&right.metadata, SPEC_DIGEST)
}

pub fn has_failed(pod: &Pod) -> bool {
    pod.status.as_ref().is_some_and(|status| status.phase.as_deref() == Some("Failed"))
}

/// A Job that exists, with its pods and the latest warning about one that has not started.
#[derive(Clone, Debug, Default)]
pub struct SeenJob {
    pub job: Job,
    pub pods: Vec<Pod>,
    pub warning: Option<String>,
}

#[derive(Debug, PartialEq)]
pub enum JobState {
    /// No container runs. With the cause if one is known, and since when.
    Starting(Option<String>, Option<Timestamp>),
    Running,
    /// The report goes with its pod.
    Succeeded(Option<Report>),
    Failed {
        cause: String,
        is_hopeless: bool,
        at: Option<Timestamp>,
    },
}

impl SeenJob {
    pub fn newest_pod(&self) -> Option<&Pod> {
        self.pods.iter().max_by_key(|pod| pod.metadata.creation_timestamp.clone())
    }

    /// Advice about a pod that was deleted long ago and has not gone. No other takes its place meanwhile.
    pub fn stuck_pod(&self, now: Timestamp) -> Option<String> {
        let pod = self.pods.iter().find(|pod| super::one::is_stuck(&pod.metadata, now))?.metadata.name.as_ref()?;
        Some(format!("pod {pod} was deleted, and has not gone; if its node is down, delete it with --force"))
    }

    pub fn state(&self) -> JobState {
        let mut conditions = self.job.status.iter().flat_map(|status| status.conditions.iter().flatten());
        let ending = conditions.find(|it| it.status == "True" && matches!(&*it.type_, "Complete" | "Failed"));
        let pod = self.newest_pod();
        let containers = pod.and_then(|pod| pod.status.as_ref()?.container_statuses.as_ref());
        let state = containers.and_then(|all| all.iter().find(|it| it.name == CONTAINER)?.state.as_ref());
        let exit = state.and_then(|state| state.terminated.as_ref());
        let report = exit.and_then(|exit| serde_json::from_str::<Report>(exit.message.as_ref()?).ok());
        let is_spent = pod.is_some_and(has_failed);
        match ending {
            Some(ending) if ending.type_ == "Complete" => {
                JobState::Succeeded(report.filter(|_| exit.is_some_and(|exit| exit.exit_code == 0)))
            }
            Some(ending) => {
                let ended =
                    exit.map(|exit| format!("its pod ended with {}", exit.reason.as_deref().unwrap_or("an error")));
                JobState::Failed {
                    cause: report.map(|it| it.message).or(ended).unwrap_or_else(|| "its pod was deleted".into()),
                    is_hopeless: exit.is_some_and(|exit| exit.exit_code == HOPELESS_EXIT),
                    at: ending.last_transition_time.as_ref().map(|time| time.0),
                }
            }
            // A sidecar that a webhook has added may keep the Job from ending.
            None if exit.is_some() && containers.is_some_and(|all| all.len() > 1) => match report {
                Some(report) if exit.is_some_and(|exit| exit.exit_code == 0) => JobState::Succeeded(Some(report)),
                report => JobState::Failed {
                    cause: report.map_or("its container failed".into(), |it| it.message),
                    is_hopeless: exit.is_some_and(|exit| exit.exit_code == HOPELESS_EXIT),
                    at: exit.and_then(|exit| Some(exit.finished_at.as_ref()?.0)),
                },
            },
            None if !is_spent && (exit.is_some() || state.is_some_and(|it| it.running.is_some())) => JobState::Running,
            None => {
                let waiting = state.filter(|_| !is_spent).and_then(|state| state.waiting.as_ref()?.message.clone());
                let has_tried = self.job.status.as_ref().is_some_and(|status| status.failed > Some(0));
                // A Job pauses between tries, so there age alone means nothing unless its next pod is refused.
                let is_pausing = (is_spent || (pod.is_none() && has_tried)) && self.warning.is_none();
                let created = pod.map_or(&self.job.metadata, |pod| &pod.metadata).creation_timestamp.as_ref();
                let since = exit.and_then(|exit| exit.finished_at.as_ref()).or(created.filter(|_| !is_pausing));
                JobState::Starting(waiting.or(self.warning.clone()), since.map(|time| time.0))
            }
        }
    }
}
