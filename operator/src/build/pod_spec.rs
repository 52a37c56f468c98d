//! What the pods of members, sentinels and proxies have in common.

use k8s_openapi::api::core::v1::{
    Affinity, Capabilities, Container, ContainerPort, DownwardAPIProjection, DownwardAPIVolumeFile, EnvVar,
    EnvVarSource, HTTPGetAction, KeyToPath, ObjectFieldSelector, PodAffinityTerm, PodAntiAffinity, PodSecurityContext,
    PodSpec, PodTemplateSpec, Probe, ProjectedVolumeSource, ResourceRequirements, SeccompProfile, SecretProjection,
    SecurityContext, Volume, VolumeMount, VolumeProjection, WeightedPodAffinityTerm,
};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{LabelSelector, ObjectMeta};
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;

use super::platform::IMAGE_GROUP;
use super::service::port_name;
use super::{CONFIG_FOLDER, HTTP_PORT, TLS_FILES};
use crate::names::{
    APP_INSTANCE, APP_NAME, CONFIG, CONFIG_VOLUME, CONTAINER, DATA_FOLDER, DATA_VOLUME, ENV_PREFIX, INSTANCE, Identity,
    Labels, Set, labels,
};

const CONFIG_FILE: &str = "redoubt.conf";
const READY_PATH: &str = "/readyz";
/// A stop takes one sync of the AOF. This leaves time for a slow disk, or for the save that `config` may ask for.
pub const GRACE_SECONDS_WITH_STORAGE: i64 = 300;

/// A pod that runs `redoubt-server`.
pub struct Server<'a> {
    pub names: &'a Set,
    pub labels: Labels,
    pub image: &'a str,
    pub resources: ResourceRequirements,
    pub has_storage: bool,
    pub config: String,
    /// More annotations to project, each with its file's name.
    pub annotation_files: &'a [(&'a str, &'a str)],
    pub auth_file: &'a str,
    pub flags: Vec<String>,
    pub variables: Vec<EnvVar>,
}

impl Server<'_> {
    pub fn flag<const N: usize>(&mut self, words: [&str; N]) {
        self.flags.extend(words.map(String::from));
    }

    /// Defines a variable from a field of the pod, and returns how a flag refers to it.
    pub fn variable(&mut self, name: &str, path: &str) -> String {
        let source = EnvVarSource { field_ref: Some(field(path.into())), ..EnvVarSource::default() };
        self.variables.push(EnvVar { name: format!("{ENV_PREFIX}{name}"), value: None, value_from: Some(source) });
        format!("$({ENV_PREFIX}{name})")
    }

    /// The pod's DNS name, for a flag.
    pub fn own_host(&mut self) -> String {
        format!("{}.{}", self.variable("POD_NAME", "metadata.name"), self.names.domain)
    }

    pub fn template(&self, id: &Identity) -> PodTemplateSpec {
        let metadata = ObjectMeta {
            labels: Some(self.labels.clone().into_iter().chain(self.names.selector.clone()).collect()),
            annotations: Some(labels([(CONFIG, &self.config), ("kubectl.kubernetes.io/default-container", CONTAINER)])),
            ..ObjectMeta::default()
        };
        // With storage, the StatefulSet adds the volume.
        let data = (!self.has_storage).then(|| empty_dir(DATA_VOLUME));
        let anti_affinity = PodAntiAffinity {
            preferred_during_scheduling_ignored_during_execution: Some(apart(&self.names.selector, 100).into()),
            ..PodAntiAffinity::default()
        };
        let spec = PodSpec {
            affinity: Some(Affinity { pod_anti_affinity: Some(anti_affinity), ..Affinity::default() }),
            automount_service_account_token: Some(false),
            enable_service_links: Some(false),
            // The user id is left to the image, or to a platform that assigns one.
            security_context: Some(PodSecurityContext {
                run_as_non_root: Some(true),
                fs_group: self.has_storage.then_some(IMAGE_GROUP),
                fs_group_change_policy: self.has_storage.then(|| "OnRootMismatch".into()),
                seccomp_profile: Some(SeccompProfile { type_: "RuntimeDefault".into(), localhost_profile: None }),
                ..PodSecurityContext::default()
            }),
            containers: vec![self.container()],
            volumes: Some([self.config_volume(id)].into_iter().chain(data).collect()),
            termination_grace_period_seconds: self.has_storage.then_some(GRACE_SECONDS_WITH_STORAGE),
            ..PodSpec::default()
        };
        PodTemplateSpec { metadata: Some(metadata), spec: Some(spec) }
    }

    fn container(&self) -> Container {
        let port = |name: &str, container_port| ContainerPort {
            name: Some(name.into()),
            container_port,
            protocol: Some("TCP".into()),
            ..ContainerPort::default()
        };
        let program = ["redoubt-server".into(), format!("{CONFIG_FOLDER}/{CONFIG_FILE}")];
        Container {
            name: CONTAINER.into(),
            image: Some(self.image.into()),
            command: Some(program.into_iter().chain(self.flags.clone()).collect()),
            env: Some(self.variables.clone()),
            ports: Some(vec![port(port_name(self.names.port), self.names.port.into()), port("http", HTTP_PORT)]),
            resources: Some(self.resources.clone()),
            // /livez answers during a load, so no window here bounds how long that may take.
            startup_probe: Some(probe("/livez", 1, 60)),
            readiness_probe: Some(probe(READY_PATH, 1, 3)),
            // A restart costs the data or a load, so only a full minute of silence causes one.
            liveness_probe: Some(probe("/livez", 10, 6)),
            // This is how the server's last words reach the status without access to pod logs.
            termination_message_policy: Some("FallbackToLogsOnError".into()),
            security_context: Some(SecurityContext {
                allow_privilege_escalation: Some(false),
                read_only_root_filesystem: Some(true),
                capabilities: Some(Capabilities { add: None, drop: Some(vec!["ALL".into()]) }),
                ..SecurityContext::default()
            }),
            volume_mounts: Some(vec![
                VolumeMount {
                    name: CONFIG_VOLUME.into(),
                    mount_path: CONFIG_FOLDER.into(),
                    read_only: Some(true),
                    ..VolumeMount::default()
                },
                VolumeMount { name: DATA_VOLUME.into(), mount_path: DATA_FOLDER.into(), ..VolumeMount::default() },
            ]),
            ..Container::default()
        }
    }

    fn config_volume(&self, id: &Identity) -> Volume {
        let file = |(annotation, path): &(&str, &str)| DownwardAPIVolumeFile {
            path: (*path).into(),
            field_ref: Some(field(format!("metadata.annotations['{annotation}']"))),
            ..DownwardAPIVolumeFile::default()
        };
        let files = [(CONFIG, CONFIG_FILE)].iter().chain(self.annotation_files).map(file).collect();
        let secret = |keys: &[&str], optional| {
            let item = |key: &&str| KeyToPath { key: (*key).into(), path: (*key).into(), ..KeyToPath::default() };
            let secret =
                SecretProjection { name: id.auth_secret(), items: Some(keys.iter().map(item).collect()), optional };
            VolumeProjection { secret: Some(secret), ..VolumeProjection::default() }
        };
        let sources = vec![
            VolumeProjection {
                downward_api: Some(DownwardAPIProjection { items: Some(files) }),
                ..VolumeProjection::default()
            },
            secret(&[self.auth_file], None),
            // Every pod has room for these, so that turning TLS on restarts none.
            secret(&TLS_FILES, Some(true)),
        ];
        let projected = ProjectedVolumeSource { sources: Some(sources), ..ProjectedVolumeSource::default() };
        Volume { name: CONFIG_VOLUME.into(), projected: Some(projected), ..Volume::default() }
    }
}

/// Whether the engine's readiness is still what the server itself says, which `podTemplate` may have changed.
pub fn has_our_readiness_probe(spec: &PodSpec) -> bool {
    let engine = spec.containers.iter().find(|container| container.name == CONTAINER);
    let get = engine.and_then(|engine| engine.readiness_probe.as_ref()?.http_get.as_ref());
    get.is_some_and(|get| get.path.as_deref() == Some(READY_PATH) && get.port == IntOrString::Int(HTTP_PORT))
}

/// What `podTemplate` says of where a pod may run and as whom. The rest is about the members.
pub fn shared_part(template: &PodTemplateSpec) -> PodTemplateSpec {
    let spec = template.spec.clone().map(|spec| PodSpec {
        affinity: spec.affinity.map(|it| Affinity { node_affinity: it.node_affinity, ..Affinity::default() }),
        dns_config: spec.dns_config,
        dns_policy: spec.dns_policy,
        image_pull_secrets: spec.image_pull_secrets,
        node_selector: spec.node_selector,
        priority_class_name: spec.priority_class_name,
        runtime_class_name: spec.runtime_class_name,
        scheduler_name: spec.scheduler_name,
        security_context: spec.security_context,
        service_account_name: spec.service_account_name,
        tolerations: spec.tolerations,
        ..PodSpec::default()
    });
    PodTemplateSpec { metadata: template.metadata.clone(), spec }
}

/// With the members' labels, an anti-affinity of theirs would keep them off this kind's nodes.
pub fn labels_of_kind(id: &Identity, kind: &str, names: &Set) -> Labels {
    id.labels()
        .into_iter()
        .chain(labels([(APP_NAME, &format!("redoubt-{kind}")), (APP_INSTANCE, &names.name)]))
        .collect()
}

pub fn empty_dir(name: &str) -> Volume {
    Volume { name: name.into(), empty_dir: Some(Default::default()), ..Volume::default() }
}

/// Adds a weaker preference that keeps all of a cluster's pods apart, so that no node has most of its voters.
pub fn spread(pod: &mut PodTemplateSpec, id: &Identity) {
    let anti =
        pod.spec.get_or_insert_default().affinity.get_or_insert_default().pod_anti_affinity.get_or_insert_default();
    let terms = anti.preferred_during_scheduling_ignored_during_execution.get_or_insert_default();
    terms.extend(apart(&labels([(INSTANCE, &id.name)]), 25));
}

/// A preference, so that a small cluster still runs every pod. Spread constraints would not do: with one for zones,
/// the scheduler ignores the one for nodes wherever a node has no zone.
fn apart(selector: &Labels, weight: i32) -> [WeightedPodAffinityTerm; 2] {
    let term = |topology_key: &str| WeightedPodAffinityTerm {
        weight,
        pod_affinity_term: PodAffinityTerm {
            label_selector: Some(LabelSelector { match_labels: Some(selector.clone()), match_expressions: None }),
            topology_key: topology_key.into(),
            ..PodAffinityTerm::default()
        },
    };
    ["kubernetes.io/hostname", "topology.kubernetes.io/zone"].map(term)
}

fn field(field_path: String) -> ObjectFieldSelector {
    ObjectFieldSelector { api_version: Some("v1".into()), field_path }
}

fn probe(path: &str, period_seconds: i32, failure_threshold: i32) -> Probe {
    let get = HTTPGetAction { path: Some(path.into()), port: IntOrString::Int(HTTP_PORT), ..HTTPGetAction::default() };
    Probe {
        http_get: Some(get),
        period_seconds: Some(period_seconds),
        timeout_seconds: Some(5),
        failure_threshold: Some(failure_threshold),
        ..Probe::default()
    }
}
