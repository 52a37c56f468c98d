//! The sentinels' pod template and sentinel.conf.

use k8s_openapi::DeepMerge;
use serde_json::json;

use super::platform::EVICTABLE;
use super::pod_spec::{Server, labels_of_kind, shared_part};
use super::template::{annotated, unlabelled};
use super::{CONFIG_FOLDER, HTTP_PORT, SENTINEL_AUTH_FILE, Template, resources};
use crate::layout::Layout;
use crate::member::{Command, command, push_list};
use crate::names::{DATA_FOLDER, Identity, PORT, ROSTER, SENTINEL_PORT, Set};
use crate::validate::ValidSpec;

const ROSTER_FILE: &str = "roster.conf";

impl Template {
    /// It lacks the annotation `ROSTER`, which changes without a restart.
    pub fn sentinel(id: &Identity, spec: &ValidSpec, default_image: &str) -> Self {
        let names = id.sentinels();
        let mut server = Server {
            names: &names,
            labels: labels_of_kind(id, "sentinel", &names),
            image: spec.image.as_deref().unwrap_or(default_image),
            resources: resources::sentinel(spec),
            has_storage: false,
            config: config_file(),
            annotation_files: &[(ROSTER, ROSTER_FILE)],
            auth_file: SENTINEL_AUTH_FILE,
            flags: vec!["--sentinel".into()],
            variables: Vec::new(),
        };
        let host = server.own_host();
        server.flag(["--sentinel", "announce-ip", &host]);
        let ordinal = server.variable("POD_INDEX", "metadata.labels['apps.kubernetes.io/pod-index']");
        server.flag(["--sentinel", "myid", &run_id(id, &ordinal)]);
        let mut pod = annotated(&server.template(id), EVICTABLE);
        let shared = shared_part(&spec.pod_template);
        let share = json!([spec.image, spec.sentinel_resources, spec.restart, unlabelled(&shared)]);
        pod.merge_from(shared);
        Self::sealed(&pod, spec, str::to_owned, &share)
    }
}

fn config_file() -> String {
    format!(
        "dir {DATA_FOLDER}\nport {SENTINEL_PORT}\nhttp-port {HTTP_PORT}\n\
         sentinel state-file {DATA_FOLDER}/sentinel.state\n\
         sentinel resolve-hostnames yes\nsentinel announce-hostnames yes\n\
         include {CONFIG_FOLDER}/{ROSTER_FILE}\ninclude {CONFIG_FOLDER}/{SENTINEL_AUTH_FILE}\n"
    )
}

/// 39 digits for the instance and one for the ordinal, so that a replaced pod is the same sentinel.
fn run_id(id: &Identity, ordinal: &str) -> String {
    let digest = ring::digest::digest(&ring::digest::SHA256, format!("{}/{}", id.namespace, id.name).as_bytes());
    format!("{}{ordinal}", &crate::hex(digest.as_ref())[..39])
}

/// Who the sentinels watch, and who they are. A new pod reads it from a file, and a running one is sent it.
pub struct Roster<'a> {
    pub id: &'a Identity,
    pub layout: &'a Layout,
    pub shard: &'a Set,
    pub members: usize,
    pub sentinels: usize,
}

impl Roster<'_> {
    pub fn file(&self) -> String {
        let (name, sentinels) = (&self.id.name, self.id.sentinels());
        let mut lines = vec![
            format!("monitor {name} {} {PORT} {}", self.shard.host(0), self.layout.quorum(self.sentinels)),
            format!("managed {name} yes"),
            format!("down-after-milliseconds {name} {}", self.layout.down_after.as_millis()),
        ];
        lines.extend((1..self.members).map(|it| format!("known-replica {name} {} {PORT}", self.shard.host(it))));
        lines.extend((0..self.sentinels).map(|ordinal| {
            let run_id = run_id(self.id, &ordinal.to_string());
            format!("known-sentinel {name} {} {SENTINEL_PORT} {run_id}", sentinels.host(ordinal))
        }));
        lines.iter().map(|line| format!("sentinel {line}\n")).collect()
    }

    pub fn commands(&self) -> [Command; 2] {
        let mut roster = command(["SENTINEL", "ROSTER", &self.id.name]);
        push_list(&mut roster, "MEMBERS", self.shard.addresses(0..self.members));
        push_list(&mut roster, "SENTINELS", self.id.sentinels().addresses(0..self.sentinels));
        let quorum = self.layout.quorum(self.sentinels).to_string();
        let down_after = self.layout.down_after.as_millis().to_string();
        [roster, command(["SENTINEL", "SET", &self.id.name, "quorum", &quorum, "down-after-milliseconds", &down_after])]
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::fixtures::{identity, valid};

    #[test]
    fn sentinels_take_placement_from_the_spec_and_nothing_that_is_about_the_data() {
        let template = |spec| Template::sentinel(&identity(), &valid(spec), "localhost/one");
        let sidecar = json!({"containers": [{"name": "sidecar", "image": "localhost/sidecar"}]});
        let about_data =
            json!({"config": {"hz": 20}, "resources": {"limits": {"cpu": "1"}}, "podTemplate": {"spec": sidecar}});
        assert_eq!(template(about_data).revision, template(json!({})).revision);

        let placed = template(json!({"podTemplate": {"spec": {"nodeSelector": {"pool": "a"}}}}));
        assert_eq!(json!(placed.pod)["spec"]["nodeSelector"]["pool"], "a");
    }
}
