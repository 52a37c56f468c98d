//! The default resources of a Job's container, fitted to what its namespace admits.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::ResourceRequirements;
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;

use crate::bounds::{Bounds, CPU, MEMORY};

const CPU_REQUEST_MILLIS: f64 = 100.0;
/// A transfer has one thread.
const CPU_LIMIT_MILLIS: f64 = 1000.0;
const BASE_MEMORY_MIB: usize = 64;
/// Two parts of an upload, and what the HTTP client holds.
const SHARD_MEMORY_MIB: usize = 32;

/// Less CPU only slows a Job. Less memory would get it killed, so a bound below its need is left to refuse it.
pub fn fitted(shards: usize, bounds: &Bounds) -> ResourceRequirements {
    let millis = |cores: f64| (cores * 1000.0).round();
    let most_cpu = millis(bounds.most(CPU));
    let request = CPU_REQUEST_MILLIS.max(millis(bounds.least(CPU))).min(most_cpu);
    // Rounding must not take the ratio over its bound.
    let by_ratio = bounds.ratio(CPU).map_or(f64::INFINITY, |ratio| (request * ratio).floor());
    // The other half of a quota's room is for a sidecar, or for a pod that the instance needs meanwhile.
    let by_quota = millis(bounds.spare("limits.cpu") / 2.0);
    let limit = CPU_LIMIT_MILLIS.min(most_cpu).min(by_ratio).min(by_quota).max(request);

    let least_mib = (bounds.least(MEMORY) / f64::from(1 << 20)).ceil() as usize;
    let memory = format!("{}Mi", least_mib.max(BASE_MEMORY_MIB + SHARD_MEMORY_MIB * shards));
    let with_cpu = |millis: f64| {
        BTreeMap::from([(CPU.into(), Quantity(format!("{millis}m"))), (MEMORY.into(), Quantity(memory.clone()))])
    };
    ResourceRequirements { requests: Some(with_cpu(request)), limits: Some(with_cpu(limit)), claims: None }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    /// `expected` is the CPU request, the CPU limit and the memory.
    #[track_caller]
    fn check(mut limits: Value, quota: Value, expected: [&str; 3]) {
        limits["type"] = json!("Container");
        let bounds = Bounds {
            ranges: serde_json::from_value(json!([{"spec": {"limits": [limits]}}])).unwrap(),
            quotas: serde_json::from_value(json!([{"status": quota}])).unwrap(),
        };
        let [request, limit, memory] = expected;
        let expected =
            json!({"requests": {"cpu": request, "memory": memory}, "limits": {"cpu": limit, "memory": memory}});
        assert_eq!(json!(fitted(1, &bounds)), expected);
    }

    #[test]
    fn a_job_fits_a_limit_range() {
        check(json!({}), json!({}), ["100m", "1000m", "96Mi"]);
        check(json!({"max": {"cpu": "500m", "memory": "1Gi"}}), json!({}), ["100m", "500m", "96Mi"]);
        check(json!({"max": {"cpu": "50m", "memory": "64Mi"}}), json!({}), ["50m", "50m", "96Mi"]);
        check(json!({"min": {"cpu": "2", "memory": "200M"}}), json!({}), ["2000m", "2000m", "191Mi"]);
        check(json!({"maxLimitRequestRatio": {"cpu": "2500m"}}), json!({}), ["100m", "250m", "96Mi"]);
    }

    #[test]
    fn a_job_takes_half_the_cpu_that_a_quota_has_left() {
        let quota = |used| json!({"hard": {"limits.cpu": "4"}, "used": {"limits.cpu": used}});
        check(json!({}), quota("1"), ["100m", "1000m", "96Mi"]);
        check(json!({}), quota("3400m"), ["100m", "300m", "96Mi"]);
        check(json!({}), quota("5"), ["100m", "100m", "96Mi"]);
    }
}
