//! The requests and limits of pods whose spec gives none, fitted to what their namespace admits.

use k8s_openapi::api::core::v1::ResourceRequirements;
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;

use crate::bounds::{Bounds, CPU, MEMORY, amount};
use crate::validate::ValidSpec;

const MIB: f64 = (1 << 20) as f64;

/// What a container asks of one resource, in cores or in bytes.
#[derive(Clone, Copy)]
struct Need {
    name: &'static str,
    request: f64,
    limit: f64,
}

const MEMBER_REQUESTS: [(&str, f64); 2] = [(CPU, 0.05), (MEMORY, 64.0 * MIB)];
const SENTINEL: [Need; 2] =
    [Need { name: CPU, request: 0.01, limit: 0.2 }, Need { name: MEMORY, request: 32.0 * MIB, limit: 64.0 * MIB }];
const PROXY: [Need; 2] =
    [Need { name: CPU, request: 0.1, limit: 1.0 }, Need { name: MEMORY, request: 64.0 * MIB, limit: 256.0 * MIB }];
const EMPTY_SERVER: [Need; 2] =
    [Need { name: CPU, request: 0.1, limit: 0.1 }, Need { name: MEMORY, request: 64.0 * MIB, limit: 64.0 * MIB }];

/// A pod with no request is the first to be evicted. A member's limit is its owner's choice, so it gets none from us.
pub fn member(spec: &ValidSpec) -> ResourceRequirements {
    let mut resources = spec.resources.clone();
    for (name, request) in MEMBER_REQUESTS {
        let given = amount(&resources.requests, name).or(amount(&resources.limits, name));
        if given.or(spec.bounds.default_request(name)).is_none() {
            let request = request.max(spec.bounds.least(name));
            resources.requests.get_or_insert_default().insert(name.into(), written(name, request));
        }
    }
    resources
}

pub fn sentinel(spec: &ValidSpec) -> ResourceRequirements {
    let default = || fitted(SENTINEL, &spec.bounds, |name| spec.bounds.needs_limit(name));
    spec.sentinel_resources.clone().unwrap_or_else(default)
}

pub fn proxy(spec: &ValidSpec) -> ResourceRequirements {
    let default = || fitted(PROXY, &spec.bounds, |name| spec.bounds.needs_limit(name));
    spec.proxy_resources.clone().unwrap_or_else(default)
}

pub fn empty_server(bounds: &Bounds) -> ResourceRequirements {
    fitted(EMPTY_SERVER, bounds, |_| true)
}

fn fitted(needs: [Need; 2], bounds: &Bounds, has_limit: impl Fn(&str) -> bool) -> ResourceRequirements {
    let mut resources = ResourceRequirements::default();
    for Need { name, request, limit } in needs {
        let own_limit = has_limit(name).then(|| limit.max(bounds.least(name)).min(bounds.most(name)));
        let limit = own_limit.or(bounds.default_limit(name));
        let by_ratio = limit.zip(bounds.ratio(name)).map_or(0.0, |(limit, ratio)| limit / ratio);
        let request = request.max(bounds.least(name)).max(by_ratio).min(limit.unwrap_or(f64::INFINITY));
        resources.requests.get_or_insert_default().insert(name.into(), written(name, request));
        if let Some(limit) = own_limit {
            resources.limits.get_or_insert_default().insert(name.into(), written(name, limit));
        }
    }
    resources
}

/// It rounds up, so that a request stays within its ratio. Micro-cores hide the error of a binary fraction.
fn written(name: &str, amount: f64) -> Quantity {
    Quantity(match name {
        CPU => format!("{}m", ((amount * 1e6).round() / 1e3).ceil()),
        _ if amount % MIB == 0.0 => format!("{}Mi", amount / MIB),
        _ => amount.ceil().to_string(),
    })
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::fixtures::{bounds, valid};

    fn of(build: fn(&ValidSpec) -> ResourceRequirements, spec: Value, range: Value, hard: Value) -> Value {
        json!(build(&ValidSpec { bounds: bounds(range, hard), ..valid(spec) }))
    }

    #[test]
    fn a_member_has_small_requests_unless_its_spec_or_its_namespace_gives_some() {
        let check = |resources, range, expected| {
            assert_eq!(of(member, json!({"resources": resources}), range, json!({})), expected);
        };
        check(json!({}), json!({}), json!({"requests": {"cpu": "50m", "memory": "64Mi"}}));
        let limits = json!({"memory": "1Gi"});
        check(json!({"limits": limits}), json!({}), json!({"limits": limits, "requests": {"cpu": "50m"}}));
        check(json!({}), json!({"defaultRequest": {"memory": "1Gi"}}), json!({"requests": {"cpu": "50m"}}));
    }

    #[test]
    fn a_sentinel_has_limits_where_its_namespace_needs_them() {
        let check = |range, hard, expected| assert_eq!(of(sentinel, json!({}), range, hard), expected);
        let requests = json!({"cpu": "10m", "memory": "32Mi"});
        check(json!({}), json!({"requests.cpu": "1"}), json!({"requests": requests}));
        let hard = json!({"limits.cpu": "4", "limits.memory": "1Gi"});
        check(json!({}), hard.clone(), json!({"requests": requests, "limits": {"cpu": "200m", "memory": "64Mi"}}));

        let range = json!({"default": {"cpu": "1"}, "maxLimitRequestRatio": {"cpu": "3"}, "min": {"memory": "100M"}});
        let requests = json!({"cpu": "334m", "memory": "100000000"});
        check(range, hard, json!({"requests": requests, "limits": {"memory": "100000000"}}));
    }

    #[test]
    fn no_request_is_over_the_limit_that_a_limit_range_gives() {
        let range = json!({"default": {"cpu": "70m", "memory": "48Mi"}});
        assert_eq!(of(proxy, json!({}), range, json!({})), json!({"requests": {"cpu": "70m", "memory": "48Mi"}}));
    }
}
