//! The parts of the spec that say how clients reach an instance.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(JsonSchema, Serialize, Deserialize, Clone, Debug, Default)]
pub struct Proxy {
    /// How many proxies run, from 0 to 9. Omitted: 2.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0, max = 9))]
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
pub struct Exposure {
    /// The Service's type.
    #[serde(default, rename = "type")]
    pub type_: ServiceType,

    /// Its annotations, such as those that a load balancer reads.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub annotations: BTreeMap<String, String>,
}

#[derive(JsonSchema, Serialize, Deserialize, Clone, Copy, Debug, Default, PartialEq)]
pub enum ServiceType {
    #[default]
    ClusterIP,
    NodePort,
    LoadBalancer,
}
