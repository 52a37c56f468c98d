//! The `redoubt.dev/v1alpha1` API. Doc comments on these types become the descriptions in the CRD and in
//! `docs/reference.md`; `make generate` rewrites both.

mod access;
mod backup;
mod bootstrap;
mod replication;
mod schema;
mod spec;
mod status;
mod storage;

pub use access::{Auth, Tls, User};
pub use backup::{
    BackupPhase, BackupPolicy, BackupSummary, Destination, RedoubtBackup, RedoubtBackupSpec, RedoubtBackupStatus,
};
pub use bootstrap::{Bootstrap, BootstrapPhase, BootstrapStatus, Import, Restore, SecretKey};
pub use replication::{Failover, Mode, Sentinel};
pub use spec::{Redoubt, RedoubtSpec, Resources};
pub use status::{Authority, ClusterStatus, Condition, RedoubtStatus, ShardStatus, SwitchoverStatus, Truth};
pub use storage::{Storage, WhenDeleted};

use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::{CustomResourceDefinition, JSON};
use kube::CustomResourceExt;

/// The definitions to install in a cluster.
pub fn crds() -> [CustomResourceDefinition; 2] {
    [Redoubt::crd(), RedoubtBackup::crd()].map(with_default_status)
}

fn with_default_status(mut crd: CustomResourceDefinition) -> CustomResourceDefinition {
    let schemas = crd.spec.versions.iter_mut().filter_map(|v| v.schema.as_mut()?.open_api_v3_schema.as_mut());
    for status in schemas.filter_map(|schema| schema.properties.as_mut()?.get_mut("status")) {
        // kstatus takes a resource with no status for finished; this gives a new one an `observedGeneration`.
        status.default = Some(JSON(serde_json::json!({"observedGeneration": -1})));
    }
    crd
}
