//! How many pods the spec asks for, who fails them over, and how they are reached. The API server has checked these
//! fields, so failover follows them even while the rest of the spec is invalid.

use std::time::Duration;

use crate::api::{Exposure, Mode, RedoubtSpec};

/// The most pods in one StatefulSet. Every ordinal in the operator is below this.
pub const MAX_PODS: usize = 10;
pub const MAX_SHARDS: usize = 100;

const DEFAULT_DOWN_AFTER: Duration = Duration::from_secs(3);
pub const MIN_DOWN_AFTER: Duration = Duration::from_secs(1);
pub const MAX_DOWN_AFTER: Duration = Duration::from_secs(300);

#[derive(Clone, Debug)]
pub struct Layout {
    pub mode: Mode,
    /// 1 outside Cluster mode.
    pub shards: usize,
    /// A shard's master and replicas.
    pub members: usize,
    /// 0 outside Sentinel mode.
    pub sentinels: usize,
    pub proxies: usize,
    pub service: Exposure,
    pub proxy_service: Exposure,
    /// Whether the default user does.
    pub needs_password: bool,
    quorum: Option<usize>,
    pub down_after: Duration,
}

impl Layout {
    pub fn of(spec: &RedoubtSpec) -> Self {
        let count = |given: i32| usize::try_from(given).unwrap_or(0).min(MAX_PODS - 1);
        let shards = spec.shards.and_then(|given| usize::try_from(given).ok()).unwrap_or(1);
        let sentinel = spec.sentinel.clone().unwrap_or_default();
        let down_after = spec.failover.as_ref().and_then(|failover| duration(failover.down_after.as_ref()?));
        Self {
            mode: spec.mode,
            shards: if spec.mode == Mode::Cluster { shards.clamp(1, MAX_SHARDS) } else { 1 },
            members: if spec.mode == Mode::Standalone { 1 } else { 1 + spec.replicas_per_master.map_or(1, count) },
            sentinels: if spec.mode == Mode::Sentinel { sentinel.replicas.map_or(3, count).max(1) } else { 0 },
            proxies: spec.proxy.as_ref().map_or(0, |proxy| proxy.replicas.map_or(2, count)),
            service: spec.service.clone().unwrap_or_default(),
            proxy_service: spec.proxy.as_ref().and_then(|proxy| proxy.service.clone()).unwrap_or_default(),
            needs_password: spec.auth.as_ref().is_none_or(|auth| auth.enabled != Some(false)),
            quorum: sentinel.quorum.map(count),
            down_after: down_after.map_or(DEFAULT_DOWN_AFTER, |given| given.clamp(MIN_DOWN_AFTER, MAX_DOWN_AFTER)),
        }
    }

    pub fn is_replicated(&self) -> bool {
        self.mode != Mode::Standalone
    }

    pub fn is_cluster(&self) -> bool {
        self.mode == Mode::Cluster
    }

    /// A cluster's clients find the replicas by themselves.
    pub fn has_read_service(&self) -> bool {
        self.is_replicated() && !self.is_cluster()
    }

    /// The quorum among `sentinels`, who are not yet the spec's number while they are being scaled.
    pub fn quorum(&self, sentinels: usize) -> usize {
        self.quorum.unwrap_or(sentinels / 2 + 1).min(sentinels).max(1)
    }
}

pub fn duration(text: &str) -> Option<Duration> {
    let mut units = [("ms", 1), ("s", 1000), ("m", 60_000), ("h", 3_600_000)].into_iter();
    let millis = units.find_map(|(suffix, unit)| text.strip_suffix(suffix)?.parse::<u64>().ok()?.checked_mul(unit));
    millis.map(Duration::from_millis)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use crate::fixtures::layout;

    #[test]
    fn fields_count_only_in_their_modes() {
        let counts = |mode| {
            let layout = layout(json!({"mode": mode, "replicasPerMaster": 2, "sentinel": {"replicas": 5}}));
            (layout.members, layout.sentinels)
        };
        assert_eq!(["Standalone", "Replication", "Sentinel"].map(counts), [(1, 0), (3, 0), (3, 5)]);
    }

    #[test]
    fn down_after_has_units_and_bounds() {
        let millis = |text| layout(json!({"failover": {"downAfter": text}})).down_after.as_millis();
        assert_eq!(
            ["1500ms", "10s", "2m", "0s", "999999m", "soon"].map(millis),
            [1500, 10_000, 120_000, 1000, 300_000, 3000]
        );
    }

    #[test]
    fn the_quorum_can_always_be_met() {
        assert_eq!([1, 3, 4].map(|count| layout(json!({})).quorum(count)), [1, 2, 3]);
        assert_eq!([3, 5].map(|count| layout(json!({"sentinel": {"quorum": 4}})).quorum(count)), [3, 4]);
    }
}
