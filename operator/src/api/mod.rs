//! The `redoubt.dev/v1alpha1` API. Doc comments on these types become the descriptions in the CRD and in
//! `docs/reference.md`; `make generate` rewrites both.

mod access;
mod backup;
mod bootstrap;
mod exposure;
mod replication;
mod rules;
mod schema;
mod spec;
mod status;
mod storage;

pub use access::{Auth, Tls, User};
pub use backup::{
    BackupPhase, BackupPolicy, BackupSummary, Destination, Jobs, RedoubtBackup, RedoubtBackupSpec, RedoubtBackupStatus,
};
pub use bootstrap::{Bootstrap, BootstrapPhase, BootstrapStatus, Import, Restore, SecretKey};
pub use exposure::{Exposure, Proxy, ServiceType};
pub use replication::{Failover, Mode, Sentinel};
pub use spec::{Redoubt, RedoubtSpec, Resources};
pub use status::{Authority, ClusterStatus, Condition, RedoubtStatus, ShardStatus, SwitchoverStatus, Truth};
pub use storage::{Storage, WhenDeleted};

use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::{CustomResourceDefinition, JSON};
use kube::CustomResourceExt;
use serde_json::{Value, json};

/// The definitions to install in a cluster.
pub fn crds() -> [CustomResourceDefinition; 2] {
    // A server-side apply of `spec: {}` takes away the fields that it set before, and with the last of them the spec.
    let instance = with_default(Redoubt::crd(), "spec", json!({"mode": Mode::default()}));
    // kstatus takes a resource with no status for finished; this gives a new one an `observedGeneration`.
    [instance, RedoubtBackup::crd()].map(|crd| with_default(crd, "status", json!({"observedGeneration": -1})))
}

fn with_default(mut crd: CustomResourceDefinition, part: &str, default: Value) -> CustomResourceDefinition {
    let schemas = crd.spec.versions.iter_mut().filter_map(|v| v.schema.as_mut()?.open_api_v3_schema.as_mut());
    for schema in schemas.filter_map(|schema| schema.properties.as_mut()?.get_mut(part)) {
        schema.default = Some(JSON(default.clone()));
    }
    crd
}
