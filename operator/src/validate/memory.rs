//! What bounds a member's data, and the specs whose memory cannot work.
//!
//! The limit that counts is the one that the pods really have. A LimitRange, a webhook or an autoscaler may have set it.

use k8s_openapi::api::core::v1::{Pod, ResourceRequirements};

use super::{Invalid, ValidSpec};
use crate::api::RedoubtSpec;
use crate::bounds::{MEMORY, amount};
use crate::names::{CONTAINER, MEMORY_LIMIT, PLACEMENT_DIGEST, annotation};
use crate::observed::{Observed, Seat};

/// Below this, the server's fixed overhead leaves no `maxmemory` worth having.
pub const MIN_MEMORY_MIB: i64 = 24;
/// The program, its threads and buffers, and the least that snapshots and part-filled pages take.
const FIXED_OVERHEAD_BYTES: i64 = 16 << 20;
const FULL_MARGIN_BYTES: i64 = 48 << 20;
/// An empty server takes about half of this.
const MIN_MAXMEMORY_BYTES: i64 = 1_000_000;
pub const LIMIT_PATH: &str = "spec.resources.limits.memory";

/// The engine's own default for a limit. Each member gets it as a setting, so that all agree, whatever their limits.
pub fn maxmemory(limit: i64) -> i64 {
    (limit / 4 * 3).min(((limit - FIXED_OVERHEAD_BYTES) / 3 * 2).max(limit - FULL_MARGIN_BYTES))
}

/// In bytes. Kubernetes takes 0 for no limit.
pub fn limit_in(resources: &ResourceRequirements) -> Option<i64> {
    positive(amount(&resources.limits, MEMORY))
}

fn positive(bytes: Option<f64>) -> Option<i64> {
    bytes.filter(|bytes| *bytes > 0.0).map(|bytes| bytes.ceil() as i64)
}

/// A pod's status has the limit that is in force while it is being resized.
fn limit_of(pod: &Pod) -> Option<i64> {
    let spec = pod.spec.as_ref()?;
    let mut statuses = pod.status.iter().flat_map(|status| status.container_statuses.iter().flatten());
    let in_force = statuses.find(|status| status.name == CONTAINER).and_then(|status| status.resources.as_ref());
    let asked = spec.containers.iter().find(|it| it.name == CONTAINER).and_then(|engine| engine.resources.as_ref());
    [in_force, asked, spec.resources.as_ref()].into_iter().flatten().filter_map(limit_in).min()
}

/// The least limit, in MiB and as a power of two, whose `maxmemory` is at least `bytes`.
pub fn limit_to_hold(bytes: i64) -> u64 {
    let limit = (bytes / 3).saturating_mul(4).max(bytes.saturating_add(FULL_MARGIN_BYTES));
    mebibytes(limit).unsigned_abs().next_power_of_two()
}

fn members(seen: &Observed) -> impl Iterator<Item = &Pod> {
    seen.shards.iter().flat_map(|group| &group.seats).filter_map(Seat::any_pod)
}

/// Whether a member's next pod would have less room for data, so that the size of its data matters.
pub fn is_shrinking(spec: &RedoubtSpec, seen: &Observed) -> bool {
    let spec = super::validate(spec).and_then(|spec| spec.fitted_to(seen));
    let capacity = spec.ok().and_then(|spec| spec.capacity());
    capacity.is_some_and(|capacity| members(seen).any(|pod| capacity.is_less_than_that_of(pod)))
}

/// The memory of a member's next pod, and how much data that is for. In bytes.
#[derive(Clone, Debug)]
pub struct Capacity {
    pub source: Source,
    pub memory: i64,
    pub data: i64,
    placement_digest: String,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Source {
    Limit,
    /// Of a cache with no limit.
    Request,
    /// The default of the namespace, which pods that are older than it lack.
    LimitRange,
}

impl Capacity {
    /// A pod that was made for the spec's own resources follows a smaller limit by its `maxmemory`, with no restart.
    pub fn is_less_than_that_of(&self, pod: &Pod) -> bool {
        let is_made_for_it = annotation(&pod.metadata, PLACEMENT_DIGEST) == Some(&self.placement_digest);
        (self.source == Source::LimitRange || !is_made_for_it) && limit_of(pod).is_none_or(|own| own > self.memory)
    }
}

impl ValidSpec {
    /// What `maxmemory` follows: the limit, or for a cache without one its request.
    pub fn memory_bound(&self) -> Option<i64> {
        self.memory_limit.or_else(|| positive(amount(&self.resources.requests, MEMORY)).filter(|_| self.evicts()))
    }

    pub fn capacity(&self) -> Option<Capacity> {
        let of_range = positive(self.bounds.default_limit(MEMORY)).filter(|_| limit_in(&self.resources).is_none());
        let (source, memory) = match (of_range, self.memory_limit) {
            (Some(limit), _) => (Source::LimitRange, limit),
            (None, Some(limit)) => (Source::Limit, limit),
            (None, None) => (Source::Request, self.memory_bound().filter(|_| !self.sets("maxmemory"))?),
        };
        let own = self.own_maxmemory().filter(|own| *own < memory).unwrap_or(0);
        Some(Capacity { source, memory, data: maxmemory(memory).max(own), placement_digest: self.placement_digest() })
    }

    fn evicts(&self) -> bool {
        self.setting("maxmemory-policy").is_some_and(|policy| !policy.eq_ignore_ascii_case("noeviction"))
    }

    /// `None` also for a value that is no size, which the preflight pod judges.
    fn own_maxmemory(&self) -> Option<i64> {
        let text = self.setting("maxmemory")?.to_ascii_lowercase();
        let (digits, unit) = text.split_at(text.find(|it: char| !it.is_ascii_digit()).unwrap_or(text.len()));
        let unit = match unit {
            "" | "b" => 1,
            "k" => 1000,
            "kb" => 1 << 10,
            "m" => 1_000_000,
            "mb" => 1 << 20,
            "g" => 1_000_000_000,
            "gb" => 1 << 30,
            _ => return None,
        };
        digits.parse::<i64>().ok().map(|count| count.saturating_mul(unit))
    }

    /// Takes in what the namespace and the pods say of its memory, and checks that it can work with that.
    pub fn fitted_to(mut self, seen: &Observed) -> Result<Self, Invalid> {
        self.bounds = seen.bounds.clone();
        self.memory_limit = self.real_limit(seen);
        self.check_bound()?;
        Ok(self)
    }

    /// The smallest among the pods that were made for these resources, since each holds a copy of the data.
    fn real_limit(&self, seen: &Observed) -> Option<i64> {
        let placement = self.placement_digest();
        let is_placed = |meta: &_| annotation(meta, PLACEMENT_DIGEST) == Some(&placement);
        let mut pods = members(seen).filter(|pod| is_placed(&pod.metadata)).peekable();
        if pods.peek().is_some() {
            return pods.filter_map(limit_of).min();
        }
        // While a lone pod is being replaced, its StatefulSet remembers.
        let template = seen.shards.first().and_then(|group| group.set.ours()?.spec.template.metadata.as_ref());
        let recorded = template.filter(|meta| is_placed(meta)).and_then(|meta| annotation(meta, MEMORY_LIMIT));
        let expected = limit_in(&self.resources).or(positive(seen.bounds.default_limit(MEMORY)));
        recorded.and_then(|bytes| bytes.parse().ok()).or(expected)
    }

    fn check_bound(&self) -> Result<(), Invalid> {
        let own = self.own_maxmemory().filter(|bytes| *bytes > 0);
        if let Some(bytes) = own.filter(|bytes| *bytes < MIN_MAXMEMORY_BYTES) {
            let problem = format!("{bytes} bytes hold no data; give it with its unit, such as 100mb");
            return Err(Invalid::new("spec.config.maxmemory", problem));
        }
        if let Some((own, limit)) = own.zip(self.memory_limit).filter(|(own, limit)| own >= limit) {
            let (own, limit, usual) = (mebibytes(own), mebibytes(limit), maxmemory(limit) >> 20);
            let problem = format!(
                "{own}Mi does not fit the pods' memory limit of {limit}Mi; raise {LIMIT_PATH}, or remove this setting \
                 to get {usual}Mi"
            );
            return Err(Invalid::new("spec.config.maxmemory", problem));
        }
        let bound = if self.sets("maxmemory") { own.or(self.memory_limit) } else { self.memory_bound() };
        if self.evicts() && bound.is_none() {
            let problem = format!(
                "nothing bounds the data, so no key would ever be evicted; set {LIMIT_PATH}, or config.maxmemory above 0"
            );
            return Err(Invalid::new("spec.config.maxmemory-policy", problem));
        }
        if !self.sets("maxmemory") && bound.is_some_and(|bound| bound < MIN_MEMORY_MIB << 20) {
            let path = if self.memory_limit.is_some() { LIMIT_PATH } else { "spec.resources.requests.memory" };
            return Err(Invalid::new(path, format!("leaves no room for data; give at least {MIN_MEMORY_MIB}Mi")));
        }
        Ok(())
    }
}

pub fn mebibytes(bytes: i64) -> i64 {
    bytes.unsigned_abs().div_ceil(1 << 20) as i64
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::build::{self, Template};
    use crate::fixtures::{bounds, identity, valid};
    use crate::observed::{Group, Slot};

    const MIB: i64 = 1 << 20;

    fn nothing() -> Observed {
        Observed { shards: vec![Group::default()], ..Observed::default() }
    }

    fn template(spec: &ValidSpec) -> Template {
        Template::member(&identity(), &identity().shard(0), spec, "localhost/one")
    }

    /// Pods made from `spec`, each with the limit that admission gave it.
    fn running(spec: &Value, limits: &[&str]) -> Observed {
        let mut seen = nothing();
        for (seat, limit) in seen.shards[0].seats.iter_mut().zip(limits) {
            let mut pod =
                json!(build::admission_probe(&identity(), String::new(), &template(&valid(spec.clone())).pod));
            pod["spec"]["containers"][0]["resources"]["limits"]["memory"] = json!(limit);
            seat.pod = Slot::Ours(serde_json::from_value(pod).unwrap());
        }
        seen
    }

    fn bound(spec: &Value, seen: &Observed) -> Result<Option<i64>, String> {
        let fitted = valid(spec.clone()).fitted_to(seen).map_err(|invalid| invalid.to_string())?;
        Ok(fitted.memory_bound())
    }

    #[track_caller]
    fn check_refused(spec: Value, seen: &Observed, start: &str) {
        let error = bound(&spec, seen).unwrap_err();
        assert!(error.starts_with(start), "{error}");
    }

    fn limited(memory: &str) -> Value {
        json!({"resources": {"limits": {"memory": memory}}})
    }

    #[test]
    fn the_bound_is_the_limit_that_the_pods_have_whoever_set_it() {
        let ranged = Observed { bounds: bounds(json!({"default": {"memory": "128Mi"}}), json!({})), ..nothing() };
        assert_eq!(bound(&json!({}), &ranged), Ok(Some(128 * MIB)));
        assert_eq!(bound(&limited("1Gi"), &ranged), Ok(Some(1024 * MIB)));
        assert_eq!(bound(&limited("1Gi"), &running(&limited("1Gi"), &["2Gi", "512Mi"])), Ok(Some(512 * MIB)));
        assert_eq!(bound(&limited("4Gi"), &running(&limited("1Gi"), &["512Mi"])), Ok(Some(4096 * MIB)));
    }

    #[test]
    fn the_limit_of_a_pod_that_is_being_replaced_is_remembered() {
        let (id, mut seen) = (identity(), nothing());
        let fitted = valid(json!({})).fitted_to(&running(&json!({}), &["512Mi"])).unwrap();
        seen.shards[0].set = Slot::Ours(build::stateful_set(&id, &id.shard(0), 1, &template(&fitted).pod, None));
        assert_eq!(bound(&json!({}), &seen), Ok(Some(512 * MIB)));
        assert_eq!(template(&fitted).revision, template(&valid(json!({}))).revision);
    }

    #[test]
    fn a_cache_needs_a_bound_and_its_request_is_one() {
        let cache = |mut spec: Value| {
            spec["config"]["maxmemory-policy"] = json!("allkeys-lru");
            spec
        };
        let requested = |memory| json!({"resources": {"requests": {"memory": memory}}});
        assert_eq!(bound(&cache(requested("1Gi")), &nothing()), Ok(Some(1024 * MIB)));
        assert_eq!(bound(&requested("1Gi"), &nothing()), Ok(None));
        assert_eq!(bound(&cache(json!({"config": {"maxmemory": "1gb"}})), &nothing()), Ok(None));
        for unbounded in [json!({}), json!({"config": {"maxmemory": 0}})] {
            check_refused(cache(unbounded), &nothing(), "spec.config.maxmemory-policy: nothing bounds");
        }
        check_refused(cache(requested("1Mi")), &nothing(), "spec.resources.requests.memory: leaves no");
    }

    #[test]
    fn a_limit_must_leave_room_for_data() {
        for small in ["23Mi", "512m", "100m"] {
            check_refused(limited(small), &nothing(), "spec.resources.limits.memory: leaves no room");
        }
        assert_eq!(bound(&limited("24Mi"), &nothing()), Ok(Some(24 * MIB)));
    }

    #[test]
    fn maxmemory_must_be_under_the_limit() {
        let with = |maxmemory| json!({"config": {"maxmemory": maxmemory}});
        let seen = running(&json!({}), &["128Mi"]);
        for over in ["1gb", "1Gi", "128MB", "1g", "134217728", "99999999999gb", "100"] {
            check_refused(with(over), &seen, "spec.config.maxmemory:");
        }
        for under in ["127mb", "128m", "0"] {
            assert_eq!(bound(&with(under), &seen), Ok(Some(128 * MIB)));
        }
    }

    #[test]
    fn only_a_lower_limit_shrinks_a_pod() {
        let seen = running(&limited("1Gi"), &["1Gi"]);
        let shrinks = |limit| is_shrinking(&serde_json::from_value(limited(limit)).unwrap(), &seen);
        assert_eq!(["128Mi", "1Gi", "2Gi"].map(shrinks), [true, false, false]);
    }

    #[test]
    fn so_does_a_new_limit_range_and_a_caches_lower_request() {
        let shrinks = |spec: Value, seen| is_shrinking(&serde_json::from_value(spec).unwrap(), seen);
        let range = |limit| bounds(json!({"default": {"memory": limit}}), json!({}));
        let [lower, same] =
            ["64Mi", "1Gi"].map(|limit| Observed { bounds: range(limit), ..running(&json!({}), &["1Gi"]) });
        assert!(shrinks(json!({}), &lower) && !shrinks(json!({}), &same));

        let requests = json!({"memory": "32Mi"});
        let cache = json!({"resources": {"requests": requests}, "config": {"maxmemory-policy": "volatile-lru"}});
        assert!(shrinks(cache, &running(&limited("1Gi"), &["1Gi"])));
    }
}
