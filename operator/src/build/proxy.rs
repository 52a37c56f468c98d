//! The proxies' pod template and config file.

use k8s_openapi::DeepMerge;
use k8s_openapi::api::core::v1::{Lifecycle, LifecycleHandler, SleepAction};
use serde_json::json;

use super::platform::EVICTABLE;
use super::pod_spec::{Server, labels_of_kind, shared_part};
use super::template::{annotated, unlabelled};
use super::{CONFIG_FOLDER, HTTP_PORT, PROXY_AUTH_FILE, Template, resources};
use crate::names::{Identity, PORT};
use crate::validate::{ValidSpec, lines_for_a_start};

/// The starts of the names of those settings in `spec.config` that are about clients' connections.
const PASSED_ON: [&str; 10] = [
    "proxy-",
    "tcp-",
    "tls-",
    "client-query-",
    "client-output-",
    "rename-command ",
    "maxclients ",
    "timeout ",
    "loglevel ",
    "log-",
];
/// A new proxy finds a cluster through any member of so many shards.
const SEED_SHARDS: usize = 3;
/// How long a stopping proxy goes on as before, while the Service stops sending it clients.
const PARTING_SECONDS: i64 = 3;

impl Template {
    pub fn proxy(id: &Identity, spec: &ValidSpec, default_image: &str) -> Self {
        let names = id.proxies();
        let mut server = Server {
            names: &names,
            labels: labels_of_kind(id, "proxy", &names),
            image: spec.image.as_deref().unwrap_or(default_image),
            resources: resources::proxy(spec),
            has_storage: false,
            config: config_file(id, spec),
            annotation_files: &[],
            auth_file: PROXY_AUTH_FILE,
            flags: Vec::new(),
            variables: Vec::new(),
        };
        let host = server.own_host();
        server.flag(["--replica-announce-ip", &host]);
        let mut pod = annotated(&server.template(id), EVICTABLE);
        for engine in &mut pod.spec.get_or_insert_default().containers {
            let sleep =
                LifecycleHandler { sleep: Some(SleepAction { seconds: PARTING_SECONDS }), ..Default::default() };
            engine.lifecycle = Some(Lifecycle { pre_stop: Some(sleep), ..Lifecycle::default() });
            engine.ports.iter_mut().flatten().take(1).for_each(|port| port.name = Some("proxy".into()));
        }
        let shared = shared_part(&spec.pod_template);
        let fixed = lines_for_a_start(&passed_on(spec));
        let share = json!([spec.image, spec.proxy_resources, spec.restart, unlabelled(&shared), fixed]);
        pod.merge_from(shared);
        Self::sealed(&pod, spec, lines_for_a_start, &share)
    }
}

fn passed_on(spec: &ValidSpec) -> String {
    spec.config.split_inclusive('\n').filter(|line| PASSED_ON.iter().any(|start| line.starts_with(start))).collect()
}

fn config_file(id: &Identity, spec: &ValidSpec) -> String {
    let shards = 0..spec.layout.shards.min(SEED_SHARDS);
    let seeds: Vec<_> = shards.flat_map(|index| id.shard(index).addresses(0..spec.layout.members)).collect();
    let buffers = spec.proxy_memory_limit().map(|limit| format!("proxy-buffer-limit {}\n", limit / 2));
    format!(
        "{}{}proxy {}\nport {PORT}\nhttp-port {HTTP_PORT}\nprotected-mode no\ninclude {CONFIG_FOLDER}/{PROXY_AUTH_FILE}\n",
        buffers.unwrap_or_default(),
        passed_on(spec),
        seeds.join(" ")
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{identity, valid};

    #[test]
    fn proxies_take_the_settings_about_clients_and_restart_for_few() {
        let template = |spec| Template::proxy(&identity(), &valid(spec), "localhost/one");
        let live = template(json!({"mode": "Cluster", "shards": 9, "config": {"maxmemory": "1gb", "timeout": 9}}));
        assert!(live.config.starts_with("timeout \"9\"\nproxy cache-shard-0-0."), "{}", live.config);
        assert_eq!((live.config.matches("-shard-").count(), live.revision), (6, template(json!({})).revision));

        let renamed = template(json!({"config": {"rename-command": "keys mine"}}));
        assert_ne!(renamed.spec_digest, live.spec_digest);
        let small = template(json!({"proxy": {"resources": {"limits": {"memory": "64Mi"}}}}));
        assert!(small.config.starts_with("proxy-buffer-limit 33554432\n"));
    }
}
