//! The parts of the spec that say how clients reach an instance.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(JsonSchema, Serialize, Deserialize, Clone, Debug, Default)]
pub struct Proxy {
    /// `false` is the same as leaving out `proxy`.
    #[serde(default = "super::rules::enabled")]
    pub enabled: Option<bool>,

    /// How many proxies run, from 0 to 9.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0, max = 9), extend("default" = 2))]
    pub replicas: Option<i32>,

    /// CPU and memory for each proxy, which uses one core at most. Its buffers get half of a memory limit. Omitted:
    /// requests of 100m and 64Mi, and no limit.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub resources: Option<super::Resources>,

    /// The Service `NAME-proxy`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub service: Option<Exposure>,
}

#[derive(JsonSchema, Serialize, Deserialize, Clone, Debug, Default)]
#[serde(rename_all = "camelCase")]
pub struct Exposure {
    /// The Service's type.
    #[serde(default, rename = "type")]
    pub type_: ServiceType,

    /// Its annotations, such as those that a load balancer reads.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub annotations: BTreeMap<String, String>,

    /// Permits another type than `ClusterIP` while `auth.enabled` is false, which lets anyone in who can reach it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub allow_anonymous: bool,
}

#[derive(JsonSchema, Serialize, Deserialize, Clone, Copy, Debug, Default, PartialEq)]
pub enum ServiceType {
    #[default]
    ClusterIP,
    NodePort,
    LoadBalancer,
}
