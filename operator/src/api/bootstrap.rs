//! Where a new instance's data comes from.

use kube::KubeSchema;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Destination;

#[derive(KubeSchema, Serialize, Deserialize, Clone, Debug, Default)]
#[x_kube(validation = Rule::new("has(self.backup) != has(self.__import__)").message("give either backup or import"))]
pub struct Bootstrap {
    /// A backup to restore.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub backup: Option<Restore>,
    /// A running Redis or Valkey master to copy. Not for `Cluster`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub import: Option<Import>,
}

#[derive(KubeSchema, Serialize, Deserialize, Clone, Debug, Default)]
#[x_kube(
    validation = Rule::new("has(self.name) != has(self.destination)").message("give either name or destination"),
    validation = Rule::new("!(has(self.name) || has(self.file)) || !(has(self.instance) || has(self.id))")
        .message("name and file each say which backup: leave out instance and id"),
    validation = Rule::new("!(has(self.name) || has(self.file)) || !has(self.__namespace__)")
        .message("name and file each say which backup: leave out namespace, or give a destination and no file"),
    validation = Rule::new("!(has(self.name) && has(self.file))").message("file is looked for in a destination"),
    validation = Rule::new("!self.optional || !(has(self.name) || has(self.file) || has(self.id) && self.id != 'latest')")
        .message("only `id: latest` can be optional")
)]
#[serde(rename_all = "camelCase")]
pub struct Restore {
    /// A `RedoubtBackup` in the same namespace.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    #[schemars(length(min = 1, max = 253), regex(pattern = r"^[a-z0-9][-a-z0-9.]*$"))]
    pub name: String,
    /// The store to read, in place of `name`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub destination: Option<Destination>,
    /// The name of the instance that was backed up. Omitted: this one's.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    #[schemars(length(max = 40), regex(pattern = r"^[a-z][-a-z0-9]*$"))]
    pub instance: String,
    /// The namespace of the instance that was backed up. Omitted: this one's. An `id` is found in any namespace.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    #[schemars(length(max = 63), regex(pattern = r"^[a-z0-9][-a-z0-9]*$"))]
    pub namespace: String,
    /// A backup's id. Omitted: `latest`.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    #[schemars(length(max = 64), regex(pattern = r"^[a-zA-Z0-9][-a-zA-Z0-9]*$"))]
    pub id: String,
    /// The path of a plain RDB file under the destination, such as `dump.rdb`.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    #[schemars(length(min = 1, max = 512))]
    pub file: String,
    /// Start empty if the store answers, and has no backup of the instance.
    #[serde(default)]
    pub optional: bool,
    /// Take the latest backup even if over half of the keys had gone before it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub accept_fall: bool,
}

#[derive(KubeSchema, Serialize, Deserialize, Clone, Debug, Default)]
#[x_kube(
    validation = Rule::new("!has(self.user) || has(self.passwordSecret)").message("a user needs its passwordSecret")
)]
#[serde(rename_all = "camelCase")]
pub struct Import {
    /// The source's DNS name or IP address.
    #[schemars(length(min = 1, max = 253), regex(pattern = r"^[-a-zA-Z0-9._:]+$"))]
    pub host: String,
    /// Omitted: 6379.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 65535))]
    pub port: Option<i32>,
    /// An ACL user that may run PSYNC, REPLCONF and INFO. Omitted: the default user.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    #[schemars(length(max = 256))]
    pub user: String,
    /// Its password.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub password_secret: Option<SecretKey>,
    /// Keep applying the source's writes, and serve only reads. Turn it off to cut over.
    #[serde(default)]
    pub follow: bool,
}

#[derive(JsonSchema, Serialize, Deserialize, Clone, Debug, Default)]
pub struct SecretKey {
    /// A Secret in the same namespace.
    #[schemars(length(min = 1, max = 253))]
    pub name: String,
    /// Omitted: `password`.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    #[schemars(length(max = 253))]
    pub key: String,
}

#[derive(JsonSchema, Serialize, Deserialize, Clone, Debug, Default, PartialEq)]
#[serde(rename_all = "camelCase")]
pub struct BootstrapStatus {
    /// `Complete` is final, and also what an instance that had data already gets.
    #[serde(default)]
    pub phase: BootstrapPhase,
    /// What is happening, or what was done.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub message: String,
    /// While it is `Following`: how many bytes of the source's stream it lacks.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lag_bytes: Option<i64>,
}

#[derive(JsonSchema, Serialize, Deserialize, Clone, Copy, Debug, Default, PartialEq)]
pub enum BootstrapPhase {
    #[default]
    Copying,
    Following,
    Failing,
    Opening,
    Complete,
}
