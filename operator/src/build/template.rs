//! The engine's pod template.
//!
//! redis.conf is an annotation of the pod, which the kubelet projects into a file. A container that restarts
//! therefore reads the settings that its pod was made with, whatever the spec has come to say.

use k8s_openapi::DeepMerge;
use k8s_openapi::api::core::v1::{
    Capabilities, Container, ContainerPort, DownwardAPIProjection, DownwardAPIVolumeFile, HTTPGetAction, KeyToPath,
    ObjectFieldSelector, PodSecurityContext, PodSpec, PodTemplateSpec, Probe, ProjectedVolumeSource, SeccompProfile,
    SecretProjection, SecurityContext, Volume, VolumeMount, VolumeProjection,
};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;
use serde_json::json;

use super::config_file::config_file;
use super::{AUTH_FILE, CONFIG_FOLDER, HTTP_PORT, PORT, PORT_NAME};
use crate::digest;
use crate::names::{
    CONFIG, CONFIG_VOLUME, CONTAINER, DATA_FOLDER, DATA_VOLUME, Identity, PLACEMENT_DIGEST, REVISION, SPEC_DIGEST,
    labels,
};
use crate::validate::ValidSpec;

const CONFIG_FILE: &str = "redoubt.conf";
const READY_PATH: &str = "/readyz";
/// The image's group. A new volume belongs to root until the kubelet gives it to the pod's `fsGroup`.
const GROUP: i64 = 65532;
/// A stop takes one sync of the AOF. This leaves time for a slow disk, or for the save that `config` may ask for.
const GRACE_SECONDS_WITH_STORAGE: i64 = 300;

#[derive(Clone, Debug)]
pub struct Template {
    pub pod: PodTemplateSpec,
    /// Equal for two templates exactly when they make the same pod.
    pub revision: String,
    /// Equal for two templates exactly when they come from the same spec.
    pub spec_digest: String,
    /// Equal for two templates whose pods fit in the same places.
    pub placement_digest: String,
}

impl Template {
    pub fn new(id: &Identity, spec: &ValidSpec, default_image: &str) -> Self {
        let metadata = ObjectMeta {
            labels: Some(id.pod_labels()),
            annotations: Some(labels([
                (CONFIG, &config_file(spec)),
                ("kubectl.kubernetes.io/default-container", CONTAINER),
            ])),
            ..ObjectMeta::default()
        };
        let mut pod = PodTemplateSpec { metadata: Some(metadata), spec: Some(pod_spec(id, spec, default_image)) };
        pod.merge_from(spec.pod_template.clone());

        let revision = digest(json!(pod).to_string().as_bytes());
        let spec_digest = digest(json!(spec).to_string().as_bytes());
        let placement_digest = digest(json!([spec.resources, spec.pod_template.spec]).to_string().as_bytes());
        let annotations = pod.metadata.get_or_insert_default().annotations.get_or_insert_default();
        annotations.extend(labels([
            (REVISION, &revision),
            (SPEC_DIGEST, &spec_digest),
            (PLACEMENT_DIGEST, &placement_digest),
        ]));
        Self { pod, revision, spec_digest, placement_digest }
    }
}

/// Whether the engine's readiness is still what the server itself says, which `podTemplate` may have changed.
pub fn has_our_readiness_probe(spec: &PodSpec) -> bool {
    let engine = spec.containers.iter().find(|container| container.name == CONTAINER);
    let get = engine.and_then(|engine| engine.readiness_probe.as_ref()?.http_get.as_ref());
    get.is_some_and(|get| get.path.as_deref() == Some(READY_PATH) && get.port == IntOrString::Int(HTTP_PORT))
}

pub(super) fn empty_dir(name: &str) -> Volume {
    Volume { name: name.into(), empty_dir: Some(Default::default()), ..Volume::default() }
}

fn pod_spec(id: &Identity, spec: &ValidSpec, default_image: &str) -> PodSpec {
    // With storage, the StatefulSet adds the volume.
    let data = (!spec.has_storage).then(|| empty_dir(DATA_VOLUME));
    PodSpec {
        automount_service_account_token: Some(false),
        enable_service_links: Some(false),
        // The user id is left to the image, or to a platform that assigns one.
        security_context: Some(PodSecurityContext {
            run_as_non_root: Some(true),
            fs_group: spec.has_storage.then_some(GROUP),
            fs_group_change_policy: spec.has_storage.then(|| "OnRootMismatch".into()),
            seccomp_profile: Some(SeccompProfile { type_: "RuntimeDefault".into(), localhost_profile: None }),
            ..PodSecurityContext::default()
        }),
        containers: vec![container(spec, default_image)],
        volumes: Some([config_volume(id)].into_iter().chain(data).collect()),
        termination_grace_period_seconds: spec.has_storage.then_some(GRACE_SECONDS_WITH_STORAGE),
        ..PodSpec::default()
    }
}

fn container(spec: &ValidSpec, default_image: &str) -> Container {
    let port = |name: &str, container_port| ContainerPort {
        name: Some(name.into()),
        container_port,
        protocol: Some("TCP".into()),
        ..ContainerPort::default()
    };
    Container {
        name: CONTAINER.into(),
        image: Some(spec.image.as_deref().unwrap_or(default_image).into()),
        command: Some(vec!["redoubt-server".into(), format!("{CONFIG_FOLDER}/{CONFIG_FILE}")]),
        ports: Some(vec![port(PORT_NAME, PORT), port("http", HTTP_PORT)]),
        resources: Some(spec.resources.clone()),
        // /livez answers during a load, so no window here bounds how long that may take.
        startup_probe: Some(probe("/livez", 1, 60)),
        readiness_probe: Some(probe(READY_PATH, 2, 3)),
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

fn config_volume(id: &Identity) -> Volume {
    let settings = DownwardAPIVolumeFile {
        path: CONFIG_FILE.into(),
        field_ref: Some(ObjectFieldSelector {
            api_version: Some("v1".into()),
            field_path: format!("metadata.annotations['{CONFIG}']"),
        }),
        ..DownwardAPIVolumeFile::default()
    };
    let auth = SecretProjection {
        name: id.auth_secret(),
        items: Some(vec![KeyToPath { key: AUTH_FILE.into(), path: AUTH_FILE.into(), ..KeyToPath::default() }]),
        optional: None,
    };
    let sources = vec![
        VolumeProjection {
            downward_api: Some(DownwardAPIProjection { items: Some(vec![settings]) }),
            ..VolumeProjection::default()
        },
        VolumeProjection { secret: Some(auth), ..VolumeProjection::default() },
    ];
    let projected = ProjectedVolumeSource { sources: Some(sources), ..ProjectedVolumeSource::default() };
    Volume { name: CONFIG_VOLUME.into(), projected: Some(projected), ..Volume::default() }
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::*;
    use crate::fixtures::{identity, valid};

    fn template(spec: Value, default_image: &str) -> Template {
        Template::new(&identity(), &valid(spec), default_image)
    }

    #[test]
    fn a_pod_template_is_merged_over_ours() {
        let containers = json!([
            {"name": "sidecar", "image": "localhost/sidecar"},
            {"name": "redoubt", "livenessProbe": {"periodSeconds": 30}},
        ]);
        let written = json!({"metadata": {"labels": {"team": "a"}}, "spec": {"containers": containers}});
        let pod = json!(template(json!({"podTemplate": written}), "localhost/one").pod);
        assert_eq!(pod["metadata"]["labels"]["team"], "a");
        assert_eq!(pod["metadata"]["labels"]["redoubt.dev/role"], "master");
        let engine = &pod["spec"]["containers"][0];
        assert_eq!(engine["image"], "localhost/one");
        assert_eq!(engine["livenessProbe"]["periodSeconds"], 30);
        assert_eq!(engine["livenessProbe"]["httpGet"]["path"], "/livez");
        assert_eq!(pod["spec"]["containers"][1]["name"], "sidecar");
    }

    #[test]
    fn a_new_default_image_changes_only_the_revision_of_unpinned_instances() {
        let (before, after) = (template(json!({}), "localhost/one"), template(json!({}), "localhost/two"));
        assert_ne!(before.revision, after.revision);
        assert_eq!(before.spec_digest, after.spec_digest);

        let pinned = json!({"image": "localhost/mine"});
        assert_eq!(template(pinned.clone(), "localhost/one").revision, template(pinned, "localhost/two").revision);
    }

    /// If this fails, upgrading to this operator restarts every pod, and a pod with no storage loses its data.
    #[test]
    fn the_spec_digest_is_the_same_in_every_release() {
        let full = json!({
            "image": "localhost/mine",
            "resources": {"limits": {"memory": "1Gi"}},
            "config": {"hz": 20},
            "podTemplate": {"spec": {"priorityClassName": "high"}},
        });
        let digests = [json!({}), full].map(|spec| template(spec, "localhost/one").spec_digest);
        assert_eq!(digests, ["f1b6a1d9be415481", "f91af6d73b3c2c35"]);
    }
}
