//! The parts of the spec that say who may connect, and how.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::bootstrap::SecretKey;

#[derive(JsonSchema, Serialize, Deserialize, Clone, Debug, Default)]
#[serde(rename_all = "camelCase")]
pub struct Auth {
    /// Whether the default user needs a password. Omitted: true.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub enabled: Option<bool>,

    /// The default user's password. Omitted: generated.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub password_secret: Option<SecretKey>,

    /// All that the default user may do, as `ACL SETUSER` takes it, such as `~* &* +@all -flushall`, or `-@all` for
    /// nothing. Omitted: anything but administration.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 4096))]
    pub rules: Option<String>,

    /// More users, up to 64.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64), extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["name"]))]
    pub users: Vec<User>,

    /// How long clients have to follow a change, such as `90s` or `1h`: a replaced password or CA is accepted for that
    /// long, and so are plain connections once TLS is turned on. Omitted: `5m`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "super::schema::duration")]
    pub overlap: Option<String>,
}

#[derive(JsonSchema, Serialize, Deserialize, Clone, Debug, Default)]
#[serde(rename_all = "camelCase")]
pub struct User {
    /// Letters, digits and `-_.@:`. `default` and names that start with `redoubt-` are taken.
    #[schemars(length(min = 1, max = 64), regex(pattern = r"^[-_.@:A-Za-z0-9]+$"))]
    pub name: String,

    /// What the user may do, as `ACL SETUSER` takes it, such as `~app:* +@all -@dangerous`. It holds no password.
    #[schemars(length(max = 4096))]
    pub rules: String,

    /// The user's password.
    pub password_secret: SecretKey,
}

#[derive(JsonSchema, Serialize, Deserialize, Clone, Debug, Default)]
#[serde(rename_all = "camelCase")]
pub struct Tls {
    /// `false` is the same as leaving out `tls`.
    #[serde(default = "super::rules::enabled")]
    pub enabled: Option<bool>,

    /// A Secret with `tls.crt`, `tls.key` and `ca.crt`, as cert-manager makes them. Omitted: the operator makes a CA and
    /// certificates, and renews them.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    #[schemars(length(max = 253))]
    pub secret_name: String,

    /// Whether each client must show a certificate from the same CA.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(extend("default" = false))]
    pub client_certificates: Option<bool>,
}
