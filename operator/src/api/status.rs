//! What the operator reports, in the form that kstatus, `kubectl wait` and GitOps tools read.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{BackupSummary, BootstrapStatus};

/// The state that the operator last saw.
#[derive(JsonSchema, Serialize, Deserialize, Clone, Debug, Default, PartialEq)]
#[serde(rename_all = "camelCase")]
pub struct RedoubtStatus {
    /// The `metadata.generation` that this status describes. Until the operator has seen the resource it is -1.
    #[serde(default = "unseen")]
    pub observed_generation: i64,

    /// `Ready`, `Reconciling`, `Stalled`, `Degraded` and `Durable`; with replicas, `Spread`; once a backup has ended, `BackupSucceeded`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,

    /// Who leads each shard. The operator keeps its record of failovers here. `Standalone` has none.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub shard_statuses: Vec<ShardStatus>,

    /// How many shards a `Cluster` has now, with those that are still being filled or drained.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub shards: i32,

    /// Only in `Cluster`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cluster: Option<ClusterStatus>,

    /// Whether it has volumes, which is what it keeps while `spec.storage` is omitted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub has_volumes: Option<bool>,

    /// The latest request by the annotation `redoubt.dev/switchover`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub switchover: Option<SwitchoverStatus>,

    /// How its backups stand.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub backup: Option<BackupSummary>,

    /// How `spec.bootstrap` stands.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bootstrap: Option<BootstrapStatus>,

    /// The DNS domain of its names, unless that is `cluster.local`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cluster_domain: Option<String>,

    /// The servers keep writers out, because a restore or an import has yet to finish.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub awaits_data: bool,
}

#[derive(JsonSchema, Serialize, Deserialize, Clone, Copy, Debug, PartialEq)]
#[serde(rename_all = "camelCase")]
pub struct ClusterStatus {
    /// Who decides failover. While it is `Returning`, the nodes are being told that the operator does.
    pub authority: Authority,
    /// The version of the list of members that the nodes are given.
    pub generation: i64,
    /// How many slots must still move before the shards have even shares.
    pub slots_to_move: i32,
}

#[derive(JsonSchema, Serialize, Deserialize, Clone, Debug, PartialEq)]
pub struct SwitchoverStatus {
    /// The annotation's value.
    pub request: String,
    /// Each shard's epoch when it was seen, or nothing if it had no replica. A shard in another epoch has switched.
    pub epochs: Vec<String>,
}

#[derive(JsonSchema, Serialize, Deserialize, Clone, Copy, Debug, PartialEq)]
pub enum Authority {
    Operator,
    Cluster,
    Returning,
}

#[derive(JsonSchema, Serialize, Deserialize, Clone, Debug, Default, PartialEq)]
#[serde(rename_all = "camelCase")]
pub struct ShardStatus {
    /// The pod that is the master, or was last.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub master: String,
    /// The replicas that are in sync with it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub in_sync: Vec<String>,
    /// How many pods the shard has now.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub members: i32,
    /// How many sentinels decide its failover. Absent while the operator does.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub sentinels: i32,
    /// The master's `TERM.TURN`. An election starts a term, and a switchover adds a turn.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub epoch: String,
    /// The highest term that an election was begun for.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub term: i64,
    /// The replicas that the operator may promote without hearing from the master.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub promotable: Vec<String>,
    /// The longest lease that the master may hold, which an election waits out.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub lease_millis: i64,
    /// How many slots it owns, in `Cluster`.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub slots: i32,
    /// How many of its pods have joined the cluster.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub enrolled: i32,
    /// Its pods that have no vote until they answer again, so that the rest of the cluster has a majority.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub absent: Vec<String>,
}

fn is_zero<T: Default + PartialEq>(number: &T) -> bool {
    *number == T::default()
}

pub(super) fn unseen() -> i64 {
    -1
}

impl RedoubtStatus {
    pub fn condition(&self, type_: &str) -> Option<&Condition> {
        self.conditions.iter().find(|condition| condition.type_ == type_)
    }
}

#[derive(JsonSchema, Serialize, Deserialize, Clone, Debug, PartialEq)]
#[serde(rename_all = "camelCase")]
pub struct Condition {
    /// Which condition this is.
    #[serde(rename = "type")]
    pub type_: String,
    /// Whether it holds.
    pub status: Truth,
    /// The cause, as one word for programs.
    pub reason: String,
    /// The cause, for people.
    pub message: String,
    /// The `metadata.generation` that this condition describes.
    pub observed_generation: i64,
    /// When `status` last changed.
    #[schemars(with = "String", extend("format" = "date-time"))]
    pub last_transition_time: Time,
}

impl Condition {
    /// It keeps the time of the one in `previous`, unless its truth has changed.
    pub fn new(
        type_: &str,
        holds: bool,
        reason: &str,
        message: &str,
        generation: i64,
        previous: &[Self],
        now: Timestamp,
    ) -> Self {
        let status = Truth::from(holds);
        let unchanged = previous.iter().find(|previous| previous.type_ == type_ && previous.status == status);
        Self {
            type_: type_.into(),
            status,
            reason: reason.into(),
            message: message.into(),
            observed_generation: generation,
            last_transition_time: unchanged.map_or(Time(now), |previous| previous.last_transition_time.clone()),
        }
    }
}

#[derive(JsonSchema, Serialize, Deserialize, Clone, Copy, Debug, PartialEq)]
pub enum Truth {
    True,
    False,
    Unknown,
}

impl From<bool> for Truth {
    fn from(holds: bool) -> Self {
        if holds { Self::True } else { Self::False }
    }
}
