//! Pure functions from an instance's identity and validated spec to Kubernetes objects, a file for each kind.

mod budget;
mod claim;
mod config_file;
mod member_pod;
pub mod platform;
mod pod;
mod pod_spec;
mod proxy;
mod resources;
mod secret;
mod sentinel;
mod service;
mod stateful_set;
mod template;

pub use budget::budget;
pub use claim::{claim, claim_template};
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Secret, Service};
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
pub use member_pod::{confine, is_withheld, member_pod, on_claim, withheld};
pub use pod::{admission_probe, light_preflight_pod, preflight_pod};
pub use pod_spec::shared_part;
pub use secret::{app_secret, auth_secret, ca_secret, superuser_secret};
pub use sentinel::Roster;
pub use service::{
    as_exposed, cluster_service, exposed, headless_service, proxy_service, read_service, sentinel_service, service,
};
pub use stateful_set::stateful_set;
pub use template::{Template, annotated, as_member, loaded, loading};

const HTTP_PORT: i32 = 9379;
const CONFIG_FOLDER: &str = "/etc/redoubt";
/// The keys of the auth Secret that are mounted in members, sentinels and proxies, and the files' names there.
pub const AUTH_FILE: &str = "auth.conf";
pub const SENTINEL_AUTH_FILE: &str = "sentinel-auth.conf";
pub const PROXY_AUTH_FILE: &str = "proxy-auth.conf";
/// The keys that it has while there is TLS, which are mounted in all: the certificate, its key and the CAs.
const TLS_FILES: [&str; 3] = ["tls.crt", "tls.key", "ca.crt"];
/// The key of the auth Secret that Jobs mount.
pub const TRANSFER_PASSWORD: &str = "transfer-password";
/// The last line of `AUTH_FILE` until a new instance has been filled.
pub const AWAITING_DATA: &str = "awaiting-data yes\n";

/// The kinds of object that are kept in place by server-side apply.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Service,
    Secret,
    StatefulSet,
    PersistentVolumeClaim,
    PodDisruptionBudget,
}

#[derive(Clone, Debug)]
pub struct Child {
    pub kind: Kind,
    pub name: String,
    pub object: serde_json::Value,
}

pub trait ChildKind: kube::Resource<DynamicType = ()> + serde::Serialize {
    const OF: Kind;

    fn to_child(&self) -> Child {
        let ObjectMeta { name, .. } = self.meta();
        Child { kind: Self::OF, name: name.clone().unwrap_or_default(), object: serde_json::json!(self) }
    }
}

impl ChildKind for Service {
    const OF: Kind = Kind::Service;
}

impl ChildKind for Secret {
    const OF: Kind = Kind::Secret;
}

impl ChildKind for StatefulSet {
    const OF: Kind = Kind::StatefulSet;
}

impl ChildKind for PersistentVolumeClaim {
    const OF: Kind = Kind::PersistentVolumeClaim;
}

impl ChildKind for PodDisruptionBudget {
    const OF: Kind = Kind::PodDisruptionBudget;
}
