//! Pod templates, and the one of a shard's members.
//!
//! redis.conf is an annotation of the pod, which the kubelet projects into a file. A container that restarts
//! therefore reads the settings that its pod has been given, whatever the spec has come to say.

use k8s_openapi::DeepMerge;
use k8s_openapi::api::core::v1::PodTemplateSpec;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use serde_json::{Value, json};

use super::config_file::config_file;
use super::pod_spec::{Server, has_our_readiness_probe, spread};
use super::{AUTH_FILE, resources};
use crate::digest;
use crate::names::{
    CONFIG, CUSTOM_READINESS, Identity, LOADED, Labels, MANAGED, MEMORY_LIMIT, NODE_TIMEOUT, OWN_LABELS,
    PLACEMENT_DIGEST, RESTART, REVISION, ROLE, SPEC_DIGEST, SPILL_LIMIT, Set, annotation, labels,
};
use crate::validate::memory::Capacity;
use crate::validate::{ValidSpec, lines_for_a_start};
use crate::volumes::Volumes;

/// The engine's own default.
const MAX_SPILL_BYTES: i64 = 2 << 30;

#[derive(Clone, Debug)]
pub struct Template {
    pub pod: PodTemplateSpec,
    /// Its redis.conf.
    pub config: String,
    /// Those from `podTemplate`.
    pub labels: Labels,
    /// Equal for two templates exactly when they make the same pod, but for labels and live settings.
    pub revision: String,
    /// Equal for two templates exactly when they come from the same spec, but for the same.
    pub spec_digest: String,
    /// Equal for two templates whose pods fit in the same places. Only members have one.
    pub placement_digest: String,
    /// Only members with a memory limit have one.
    pub capacity: Option<Capacity>,
}

impl Template {
    /// The same in every mode but Cluster, so that a change of mode restarts nothing. `as_member` adds what differs.
    pub fn member(id: &Identity, names: &Set, spec: &ValidSpec, default_image: &str) -> Self {
        let mut server = Server {
            names,
            labels: id.labels(),
            image: spec.image.as_deref().unwrap_or(default_image),
            resources: resources::member(spec),
            has_storage: spec.has_storage,
            config: config_file(spec),
            annotation_files: &[],
            auth_file: AUTH_FILE,
            flags: Vec::new(),
            variables: Vec::new(),
        };
        let host = server.own_host();
        server.flag(["--replica-announce-ip", &host]);
        // The kubelet reads a variable at each start of the container, where a projected file may be a minute old.
        let managed = server.variable("MANAGED", &format!("metadata.annotations['{MANAGED}']"));
        server.flag(["--failover-managed", &managed]);
        if !spec.sets("repl-spill-limit") {
            let limit = server.variable("SPILL_LIMIT", &format!("metadata.annotations['{SPILL_LIMIT}']"));
            server.flag(["--repl-spill-limit", &limit]);
        }
        if spec.is_cluster {
            let ip = server.variable("POD_IP", "status.podIP");
            let timeout = server.variable("NODE_TIMEOUT", &format!("metadata.annotations['{NODE_TIMEOUT}']"));
            server.flag(["--cluster-announce-ip", &ip, "--cluster-announce-hostname", &host]);
            server.flag(["--cluster-node-timeout", &timeout]);
        }
        let mut pod = server.template(id);
        if spec.is_cluster {
            spread(&mut pod, id);
        }
        pod.merge_from(spec.pod_template.clone());
        if !pod.spec.as_ref().is_some_and(has_our_readiness_probe) {
            pod = annotated(&pod, [(CUSTOM_READINESS, "true")]);
        }
        let fixed = ValidSpec {
            config: lines_for_a_start(&spec.config),
            pod_template: unlabelled(&spec.pod_template),
            ..spec.clone()
        };
        let mut template = Self::sealed(&pod, spec, lines_for_a_start, &json!(fixed));
        template.placement_digest = spec.placement_digest();
        template.capacity = spec.capacity();
        template.pod = annotated(&template.pod, [(PLACEMENT_DIGEST, &template.placement_digest)]);
        if let Some(limit) = spec.memory_limit {
            template.pod = annotated(&template.pod, [(MEMORY_LIMIT, &limit.to_string())]);
        }
        template
    }

    /// `fixed` picks the lines of the pod's config that count for the revision. `share` is the user's in all that does.
    pub(super) fn sealed(pod: &PodTemplateSpec, spec: &ValidSpec, fixed: fn(&str) -> String, share: &Value) -> Self {
        let pod = &spec.restart.as_ref().map_or_else(|| pod.clone(), |restart| annotated(pod, [(RESTART, restart)]));
        let (config, of) = (noted(pod, CONFIG).to_owned(), |value: &Value| digest(value.to_string().as_bytes()));
        let revision = of(&json!(unlabelled(&annotated(pod, [(CONFIG, &fixed(&config))]))));
        let labels = spec.pod_template.metadata.clone().and_then(|meta| meta.labels).unwrap_or_default();
        let pod = &annotated(pod, [(OWN_LABELS, &labels.keys().cloned().collect::<Vec<_>>().join(" "))]);
        let spec_digest = of(share);
        let pod = annotated(pod, [(REVISION, &*revision), (SPEC_DIGEST, &spec_digest)]);
        Self { pod, config, labels, revision, spec_digest, placement_digest: String::new(), capacity: None }
    }

    /// What an earlier operator made of the same spec, with today's labels and live settings.
    pub fn as_recorded(&self, recorded: &PodTemplateSpec) -> Self {
        let mut pod = annotated(recorded, [(CONFIG, &self.config), (OWN_LABELS, noted(&self.pod, OWN_LABELS))]);
        pod.metadata.get_or_insert_default().labels = self.pod.metadata.clone().and_then(|meta| meta.labels);
        Self { pod, revision: noted(recorded, REVISION).into(), ..self.clone() }
    }

    /// Whether a pod or a template was made from this one, live settings and all.
    pub fn is_source_of(&self, meta: &ObjectMeta) -> bool {
        annotation(meta, REVISION) == Some(&self.revision) && annotation(meta, CONFIG) == Some(&self.config)
    }
}

pub(super) fn unlabelled(template: &PodTemplateSpec) -> PodTemplateSpec {
    let metadata = template.metadata.clone().map(|meta| ObjectMeta { labels: None, ..meta });
    PodTemplateSpec { metadata: metadata.filter(|meta| *meta != ObjectMeta::default()), spec: template.spec.clone() }
}

fn noted<'a>(template: &'a PodTemplateSpec, name: &str) -> &'a str {
    template.metadata.as_ref().and_then(|meta| annotation(meta, name)).unwrap_or_default()
}

/// The digests of a pod's two files, as `LOADED` has them and `MEMBER RELOAD` takes them.
pub fn loaded(config: &str, auth_file: &[u8]) -> String {
    format!("{} {}", digest(config.as_bytes()), digest(auth_file))
}

/// Notes what a new pod will load.
pub fn loading(template: &PodTemplateSpec, auth_file: Option<&[u8]>) -> PodTemplateSpec {
    auth_file.map_or_else(
        || template.clone(),
        |file| annotated(template, [(LOADED, &loaded(noted(template, CONFIG), file))]),
    )
}

/// Adds what may change without a restart. A pod that nobody fails over is born a master, and so serves with the
/// operator down.
pub fn as_member(template: &PodTemplateSpec, managed: bool, storage: Option<&Volumes>) -> PodTemplateSpec {
    let spill = storage.map_or(MAX_SPILL_BYTES, |storage| MAX_SPILL_BYTES.min(storage.bytes() / 4));
    let mut pod =
        annotated(template, [(MANAGED, if managed { "yes" } else { "no" }), (SPILL_LIMIT, &spill.to_string())]);
    let labels = pod.metadata.get_or_insert_default().labels.get_or_insert_default();
    match managed {
        true => labels.remove(ROLE),
        false => labels.insert(ROLE.into(), "master".into()),
    };
    pod
}

pub fn annotated<const N: usize>(template: &PodTemplateSpec, annotations: [(&str, &str); N]) -> PodTemplateSpec {
    let mut pod = template.clone();
    pod.metadata.get_or_insert_default().annotations.get_or_insert_default().extend(labels(annotations));
    pod
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{identity, valid};

    fn template(spec: Value, default_image: &str) -> Template {
        Template::member(&identity(), &identity().shard(0), &valid(spec), default_image)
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
        assert_eq!(pod["metadata"]["labels"]["redoubt.dev/shard"], "0");
        let engine = &pod["spec"]["containers"][0];
        assert_eq!(engine["image"], "localhost/one");
        assert_eq!(engine["livenessProbe"]["periodSeconds"], 30);
        assert_eq!(engine["livenessProbe"]["httpGet"]["path"], "/livez");
        assert_eq!(pod["spec"]["containers"][1]["name"], "sidecar");
    }

    #[test]
    fn a_pod_says_so_if_its_readiness_probe_asks_something_else() {
        let mark = |probe: Value| {
            let containers = json!([{"name": "redoubt", "readinessProbe": probe}]);
            let pod = template(json!({"podTemplate": {"spec": {"containers": containers}}}), "localhost/one").pod;
            noted(&pod, CUSTOM_READINESS).to_owned()
        };
        assert_eq!(mark(json!({"periodSeconds": 5})), "");
        assert_eq!(mark(json!({"httpGet": {"path": "/other", "port": 8080}})), "true");
    }

    #[test]
    fn a_new_default_image_changes_only_the_revision_of_unpinned_instances() {
        let (before, after) = (template(json!({}), "localhost/one"), template(json!({}), "localhost/two"));
        assert_ne!(before.revision, after.revision);
        assert_eq!(before.spec_digest, after.spec_digest);

        let pinned = json!({"image": "localhost/mine"});
        assert_eq!(template(pinned.clone(), "localhost/one").revision, template(pinned, "localhost/two").revision);
    }

    #[test]
    fn mode_counts_and_volume_size_are_no_part_of_a_revision() {
        let lone = json!({"storage": {"size": "1Gi"}});
        let sentinel = json!({"replicas": 5, "resources": {"limits": {"cpu": "1"}}});
        let watched =
            json!({"storage": {"size": "2Gi"}, "mode": "Sentinel", "replicasPerMaster": 3, "sentinel": sentinel});
        let [lone, watched] = [lone, watched].map(|spec| template(spec, "localhost/one"));
        assert_eq!((lone.revision, lone.spec_digest), (watched.revision, watched.spec_digest));
    }

    #[test]
    fn a_syncing_replica_gets_a_quarter_of_the_volume_at_most() {
        let limit = |size| {
            let storage = Volumes::of(&serde_json::from_value(json!({"storage": {"size": size}})).unwrap()).unwrap();
            json!(as_member(&PodTemplateSpec::default(), true, Some(&storage)))["metadata"]["annotations"][SPILL_LIMIT]
                .take()
        };
        assert_eq!(["1Gi", "1Ti"].map(limit), ["268435456", "2147483648"]);
    }

    /// If this fails, upgrading to this operator restarts every pod at once, even those with a pinned image.
    #[test]
    fn the_spec_digest_is_the_same_in_every_release() {
        let full = json!({
            "image": "localhost/mine",
            "resources": {"limits": {"memory": "1Gi"}},
            "config": {"hz": 20, "databases": 2},
            "podTemplate": {"spec": {"priorityClassName": "high"}},
        });
        let digests = [json!({}), full].map(|spec| template(spec, "localhost/one").spec_digest);
        assert_eq!(digests, ["f1b6a1d9be415481", "e809181007d9a8b0"]);
    }
}
