//! Backups: where they go, when they are taken, and the resource that stands for one.
#![allow(clippy::duplicated_attributes, reason = "it takes printer columns of one type for a repetition")]

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::{CustomResource, KubeSchema};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Condition, Resources};

#[derive(KubeSchema, Serialize, Deserialize, Clone, Debug, Default, PartialEq)]
#[x_kube(
    validation = Rule::new("has(self.url) != has(self.claimName)").message("give either url or claimName"),
    validation = Rule::new("!has(self.claimName) || !(has(self.endpoint) || has(self.credentialsSecret))")
        .message("a claim has no endpoint and no credentialsSecret: remove them"),
    validation = Rule::new("!has(self.region) || (has(self.url) && self.url.startsWith('s3:'))")
        .message("only an s3:// url has a region: remove it")
)]
#[serde(rename_all = "camelCase")]
pub struct Destination {
    /// `s3://BUCKET/PREFIX`, `gs://BUCKET/PREFIX` or `az://CONTAINER@ACCOUNT/PREFIX`. The prefix may be left out.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    #[schemars(length(max = 512), regex(pattern = r"^(s3|gs|az)://[^/\s]+(/.*)?$"))]
    pub url: String,
    /// The address of a compatible store, such as `https://minio.example.com`. Empty or omitted: the cloud's own.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    #[schemars(length(max = 512), regex(pattern = r"^(https?://[^@\s]+)?$"))]
    pub endpoint: String,
    /// An S3 bucket's region. Omitted: `AWS_REGION` from the credentials, or else `us-east-1`.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    #[schemars(length(max = 64), regex(pattern = r"^[-a-zA-Z0-9_]*$"))]
    pub region: String,
    /// The store's credentials and settings, under the names of their usual environment variables. With
    /// `serviceAccountName` it may hold settings alone. Omitted: the pod's identity.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub credentials_secret: Option<SecretName>,
    /// The ServiceAccount whose workload identity opens the store.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    #[schemars(length(max = 253))]
    pub service_account_name: String,
    /// A PersistentVolumeClaim, in place of a bucket.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    #[schemars(length(min = 1, max = 253))]
    pub claim_name: String,
}

#[derive(JsonSchema, Serialize, Deserialize, Clone, Debug, Default, PartialEq)]
pub struct SecretName {
    /// A Secret in the same namespace.
    #[schemars(length(min = 1, max = 253))]
    pub name: String,
}

impl Destination {
    fn is_unset(&self) -> bool {
        *self == Self::default()
    }
}

#[derive(KubeSchema, Serialize, Deserialize, Clone, Debug, Default)]
#[x_kube(
    validation = Rule::new("has(self.destination) || (has(self.enabled) && !self.enabled)")
        .message("backups need a destination: give one, or set enabled: false")
)]
#[serde(rename_all = "camelCase")]
pub struct BackupPolicy {
    /// `false` is the same as leaving out `backup`. Omitted: true.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub enabled: Option<bool>,
    /// Five cron fields, as a CronJob's, or a form such as `@daily`. Omitted: only a `RedoubtBackup` takes one.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    #[schemars(length(max = 256))]
    pub schedule: String,
    /// The schedule's time zone, such as `Europe/Paris`. Omitted: UTC.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    #[schemars(length(max = 64))]
    pub time_zone: String,
    /// Start no scheduled backup.
    #[serde(default)]
    pub suspend: bool,
    /// How many scheduled backups stay, from 1 to 1,000. Omitted: 7.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 1000))]
    pub keep: Option<i32>,
    /// Where backups go.
    #[serde(default, skip_serializing_if = "Destination::is_unset")]
    pub destination: Destination,
}

#[derive(JsonSchema, Serialize, Deserialize, Clone, Debug, Default)]
pub struct Jobs {
    /// Omitted: 100m to 1 CPU, and 64Mi of memory plus 32Mi for each shard, fitted to the namespace's limits.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub resources: Option<Resources>,
}

#[derive(JsonSchema, Serialize, Deserialize, Clone, Debug, Default, PartialEq)]
#[serde(rename_all = "camelCase")]
pub struct BackupSummary {
    /// The `RedoubtBackup` that is being taken.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub running: String,
    /// The last time in the schedule for which a backup was started.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<String>", extend("format" = "date-time"))]
    pub last_schedule_time: Option<Time>,
    /// The last `RedoubtBackup` that succeeded.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub last_success: String,
    /// When that ended.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<String>", extend("format" = "date-time"))]
    pub last_success_time: Option<Time>,
    /// Why a later one failed.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub failure: String,
    /// The id of the oldest scheduled backup that counted towards `keep` when retention last succeeded.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub oldest_kept: String,
    /// Why retention has failed since.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub retention_failure: String,
}

/// What to back up. It cannot change.
#[derive(CustomResource, KubeSchema, Serialize, Deserialize, Clone, Debug, Default)]
#[kube(
    group = "redoubt.dev",
    version = "v1alpha1",
    kind = "RedoubtBackup",
    namespaced,
    status = "RedoubtBackupStatus",
    doc = "One backup of a Redoubt. Deleting it leaves the stored files.",
    annotation("helm.sh/resource-policy", "keep"),
    printcolumn(name = "Instance", type_ = "string", json_path = ".spec.instance"),
    printcolumn(name = "Phase", type_ = "string", json_path = ".status.phase"),
    printcolumn(name = "Keys", type_ = "integer", json_path = ".status.keys"),
    printcolumn(name = "Bytes", type_ = "integer", json_path = ".status.bytes"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn = r#"{"name": "Message", "type": "string", "priority": 1,
        "jsonPath": ".status.conditions[?(@.type==\"Ready\")].message"}"#
)]
#[x_kube(validation = Rule::new("self == oldSelf").message("a backup cannot change: create another"))]
#[serde(rename_all = "camelCase")]
pub struct RedoubtBackupSpec {
    /// The name of a Redoubt in the same namespace.
    #[schemars(length(max = 40), regex(pattern = r"^[a-z]([-a-z0-9]*[a-z0-9])?$"))]
    pub instance: String,
    /// Where it goes. Omitted: the instance's `backup.destination`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub destination: Option<Destination>,
    /// Says that an earlier fall in keys was meant. Retention then lets the backup from before it go, and `latest`
    /// restores this one and later ones.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub accept_fall: bool,
}

/// How the backup stands.
#[derive(JsonSchema, Serialize, Deserialize, Clone, Debug, Default, PartialEq)]
#[serde(rename_all = "camelCase")]
pub struct RedoubtBackupStatus {
    /// The `metadata.generation` that this status describes. Until the operator has seen the resource it is -1.
    #[serde(default = "super::status::unseen")]
    pub observed_generation: i64,
    /// `Succeeded` and `Failed` are final.
    #[serde(default)]
    pub phase: BackupPhase,
    /// `Ready` once it is stored whole, `Reconciling` until then, and `Stalled` if it has failed.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// When its Job was first started.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<String>", extend("format" = "date-time"))]
    pub start_time: Option<Time>,
    /// When it succeeded or failed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<String>", extend("format" = "date-time"))]
    pub completion_time: Option<Time>,
    /// Its id in the store, for `bootstrap.backup.id`.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub id: String,
    /// The folder of its files.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub location: String,
    /// The destination that it went to.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub destination: Option<Destination>,
    /// How many keys it has.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub keys: Option<i64>,
    /// The size of its RDB files.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bytes: Option<i64>,
    /// Of a scheduled backup: the id of the oldest that retention counted towards `keep`.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub oldest_kept: String,
    /// Of a scheduled backup: the ids of those that retention keeps because the keys fell after them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub kept_before_fall: Vec<String>,
    /// Of a scheduled backup: why older ones could not be removed.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub retention_failure: String,
}

#[derive(JsonSchema, Serialize, Deserialize, Clone, Copy, Debug, Default, PartialEq)]
pub enum BackupPhase {
    #[default]
    Pending,
    Running,
    Succeeded,
    Failed,
}

impl RedoubtBackup {
    pub fn phase(&self) -> BackupPhase {
        self.status.as_ref().map(|status| status.phase).unwrap_or_default()
    }

    pub fn is_over(&self) -> bool {
        matches!(self.phase(), BackupPhase::Succeeded | BackupPhase::Failed)
    }
}
