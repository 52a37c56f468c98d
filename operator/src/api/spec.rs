//! What a user asks for. Parts that the API server cannot check stay untyped here, so that any stored resource can
//! be read, and `validate` names the mistake.

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use kube::{CustomResource, KubeSchema};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{
    Auth, BackupPolicy, Bootstrap, Exposure, Failover, Mode, Proxy, RedoubtStatus, Sentinel, Storage, Tls, rules,
    schema,
};

/// The desired state. An empty spec is a working, password-protected server.
#[derive(CustomResource, KubeSchema, Serialize, Deserialize, Clone, Debug, Default)]
#[kube(
    group = "redoubt.dev",
    version = "v1alpha1",
    kind = "Redoubt",
    namespaced,
    status = "RedoubtStatus",
    scale(spec_replicas_path = ".spec.shards", status_replicas_path = ".status.shards"),
    doc = "A Redis-compatible server, with its replicas, its Services and its connection Secret.",
    annotation("helm.sh/resource-policy", "keep"),
    validation = Rule::new("size(self.metadata.name) <= 40")
        .message("the name is part of pod and Service names: choose one of at most 40 characters"),
    validation = Rule::new("self.metadata.name.matches('^[a-z]([-a-z0-9]*[a-z0-9])?$')")
        .message("the name becomes a Service's: start it with a letter, and use only a-z, 0-9 and '-'"),
    printcolumn(name = "Mode", type_ = "string", json_path = ".spec.mode"),
    printcolumn(name = "Shards", type_ = "integer", json_path = ".status.shards"),
    printcolumn(name = "To move", type_ = "integer", json_path = ".status.cluster.slotsToMove"),
    printcolumn(name = "Ready", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].status"),
    printcolumn(name = "Status", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].reason"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn = r#"{"name": "Master", "type": "string", "priority": 1,
        "jsonPath": ".status.shardStatuses[0].master"}"#,
    printcolumn = r#"{"name": "Message", "type": "string", "priority": 1,
        "jsonPath": ".status.conditions[?(@.type==\"Ready\")].message"}"#
)]
#[x_kube(
    validation = rules::replicas_need_a_mode(),
    validation = rules::failover_needs_a_mode(),
    validation = rules::sentinels_need_their_mode(),
    validation = rules::sentinel_mode_needs_sentinels(),
    validation = rules::service_needs_a_password(),
    validation = rules::proxy_service_needs_a_password(),
    validation = Rule::new("self.mode != 'Cluster' || has(self.shards)")
        .message("mode Cluster needs shards: say how many, such as 3"),
    validation = Rule::new("self.mode == 'Cluster' || !has(self.shards)")
        .message("only mode Cluster has shards: remove them, or make a new instance in that mode"),
    validation = Rule::new("(self.mode == 'Cluster') == (oldSelf.mode == 'Cluster')")
        .message("mode cannot change to or from Cluster: copy the data to a new instance of another name"),
    validation = Rule::new("self.mode != 'Cluster' || !has(self.bootstrap) || !has(self.bootstrap.__import__)")
        .message("a Cluster cannot import: import into another mode, back that up, and restore the backup here")
)]
#[serde(rename_all = "camelCase")]
pub struct RedoubtSpec {
    /// How the pods are arranged. `Standalone` is one pod. `Replication` is a master and its replicas, which the
    /// operator fails over. In `Sentinel`, sentinels do. Those three can change into one another. `Cluster` spreads the
    /// keys over `shards` masters, each with its replicas.
    #[serde(default)]
    pub mode: Mode,

    /// How many masters share the slots, from 1 to 100. Required in `Cluster`, and refused in other modes.
    /// `kubectl scale` sets it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 100))]
    pub shards: Option<i32>,

    /// How many replicas each master has, from 0 to 9. Omitted: 1. Not for `Standalone`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0, max = 9))]
    pub replicas_per_master: Option<i32>,

    /// The sentinels. Only for `Sentinel`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sentinel: Option<Sentinel>,

    /// When a master is replaced. Not for `Standalone`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub failover: Option<Failover>,

    /// The engine's image. Empty or omitted: the operator's own.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    #[schemars(length(max = 512), regex(pattern = r"^\S*$"))]
    pub image: String,

    /// CPU and memory for the engine's container. Unless `config` sets `maxmemory`, that is 75% of the memory limit,
    /// and a smaller share of a limit under 192Mi.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub resources: Option<Resources>,

    /// A volume for each pod, with the AOF on. Omitted: a new instance gets volumes, and one that runs keeps what it
    /// has. Every change keeps the data.
    #[serde(default, deserialize_with = "Storage::even_if_null", skip_serializing_if = "Option::is_none")]
    pub storage: Option<Storage>,

    /// Settings under their redis.conf names. A value is a string, a number or a boolean; a list of those repeats the
    /// directive. Settings that the operator owns, such as `port` and `requirepass`, are refused. Most changes
    /// restart nothing.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(schema_with = "schema::settings")]
    pub config: BTreeMap<String, Value>,

    /// Passwords and users. Omitted: one generated password. Changes restart nothing.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub auth: Option<Auth>,

    /// Encrypts every connection; `{enabled: true}` is enough. Adding it, removing it and renewals restart nothing.
    #[serde(default, skip_serializing_if = "Option::is_none", deserialize_with = "rules::unless_disabled")]
    pub tls: Option<Tls>,

    /// Where backups go, and when they are taken.
    #[serde(default, skip_serializing_if = "Option::is_none", deserialize_with = "rules::unless_disabled")]
    pub backup: Option<BackupPolicy>,

    /// Where a new instance's data comes from. It is read once, and never over data that is there.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bootstrap: Option<Bootstrap>,

    /// The Jobs that back up, restore and import. They take labels and placement from `podTemplate`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub jobs: Option<super::Jobs>,

    /// Proxies that look like one server in any mode, for clients that know neither Cluster nor Sentinel, or cannot
    /// reach the pods. `{enabled: true}` is enough.
    #[serde(default, skip_serializing_if = "Option::is_none", deserialize_with = "rules::unless_disabled")]
    pub proxy: Option<Proxy>,

    /// The Service that has the instance's name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub service: Option<Exposure>,

    /// A partial pod template, merged over the operator's: labels, annotations, affinity, tolerations, priority, pull
    /// secrets, more containers. The engine's container is named `redoubt`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "schema::any_object")]
    pub pod_template: Option<Value>,
}

#[derive(JsonSchema, Serialize, Deserialize, Clone, Debug, Default)]
pub struct Resources {
    /// The most that the container may use, such as `memory: 1Gi`.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(schema_with = "schema::quantities")]
    pub limits: BTreeMap<String, Quantity>,

    /// What the scheduler reserves, such as `cpu: 500m`. An omitted request equals its limit.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(schema_with = "schema::quantities")]
    pub requests: BTreeMap<String, Quantity>,
}
