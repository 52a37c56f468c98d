//! The parts of the spec that say how many copies there are, and who fails them over.

use kube::KubeSchema;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(JsonSchema, Serialize, Deserialize, Clone, Copy, Debug, Default, PartialEq)]
pub enum Mode {
    #[default]
    Standalone,
    Replication,
    Sentinel,
    Cluster,
}

#[derive(KubeSchema, Serialize, Deserialize, Clone, Debug, Default)]
#[x_kube(
    validation = Rule::new("!has(self.quorum) || self.quorum <= (has(self.replicas) ? self.replicas : 3)")
        .message("quorum is more than the number of sentinels: lower it, or raise sentinel.replicas")
)]
pub struct Sentinel {
    /// If given, it must say whether `mode` is `Sentinel`, which is what starts them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub enabled: Option<bool>,

    /// How many sentinels run, from 1 to 9. Omitted: 3. A failover needs more than half of them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 9))]
    pub replicas: Option<i32>,

    /// How many sentinels must find the master down. Omitted: more than half.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 9))]
    pub quorum: Option<i32>,

    /// CPU and memory for each sentinel. Omitted: requests of 10m and 32Mi, and no limit.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub resources: Option<super::Resources>,
}

#[derive(KubeSchema, Serialize, Deserialize, Clone, Debug, Default)]
#[x_kube(
    validation = Rule::new("!has(self.downAfter) || !self.downAfter.matches('^[0-9]{1,6}(ms|s|m)$') || \
                            (duration(self.downAfter) >= duration('1s') && duration(self.downAfter) <= duration('5m'))")
        .message("downAfter is out of range: give from 1s to 5m")
)]
#[serde(rename_all = "camelCase")]
pub struct Failover {
    /// How long a master may be silent before it is replaced, such as `1500ms`, `10s` or `1m`. Omitted: `3s`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 8), regex(pattern = r"^[0-9]{1,6}(ms|s|m)$"))]
    pub down_after: Option<String>,
}
