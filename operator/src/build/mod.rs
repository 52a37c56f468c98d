//! Pure functions from an instance's identity and validated spec to Kubernetes objects, a file for each kind.

mod claim;
mod config_file;
mod pod;
mod secret;
mod service;
mod stateful_set;
mod template;

pub use claim::{claim, claim_template};
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Secret, Service};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
pub use pod::{admission_probe, light_preflight_pod, preflight_pod};
pub use secret::{app_secret, auth_secret};
pub use service::{headless_service, service};
pub use stateful_set::stateful_set;
pub use template::{Template, has_our_readiness_probe};

const PORT: i32 = 6379;
const PORT_NAME: &str = "redis";
const HTTP_PORT: i32 = 9379;
const CONFIG_FOLDER: &str = "/etc/redoubt";
/// The key of the auth Secret that is mounted in the pod, and the file's name there.
const AUTH_FILE: &str = "auth.conf";

/// An object that is kept in place by server-side apply.
#[derive(Clone, Debug)]
pub enum Child {
    Service(Box<Service>),
    Secret(Box<Secret>),
    StatefulSet(Box<StatefulSet>),
    Claim(Box<PersistentVolumeClaim>),
}

impl Child {
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Service(_) => "Service",
            Self::Secret(_) => "Secret",
            Self::StatefulSet(_) => "StatefulSet",
            Self::Claim(_) => "PersistentVolumeClaim",
        }
    }

    pub fn metadata(&self) -> &ObjectMeta {
        match self {
            Self::Service(object) => &object.metadata,
            Self::Secret(object) => &object.metadata,
            Self::StatefulSet(object) => &object.metadata,
            Self::Claim(object) => &object.metadata,
        }
    }

    pub fn name(&self) -> &str {
        self.metadata().name.as_deref().unwrap_or_default()
    }
}

impl From<Service> for Child {
    fn from(object: Service) -> Self {
        Self::Service(Box::new(object))
    }
}

impl From<Secret> for Child {
    fn from(object: Secret) -> Self {
        Self::Secret(Box::new(object))
    }
}

impl From<PersistentVolumeClaim> for Child {
    fn from(object: PersistentVolumeClaim) -> Self {
        Self::Claim(Box::new(object))
    }
}

impl From<StatefulSet> for Child {
    fn from(object: StatefulSet) -> Self {
        Self::StatefulSet(Box::new(object))
    }
}
