//! What a namespace's LimitRanges and ResourceQuotas ask of a pod. Amounts are in cores and in bytes.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::{Container, LimitRange, LimitRangeItem, PodSpec, ResourceQuota, ResourceQuotaStatus};
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;

use crate::quantity;

pub const CPU: &str = "cpu";
pub const MEMORY: &str = "memory";

type Amounts = Option<BTreeMap<String, Quantity>>;

#[derive(Clone, Debug, Default)]
pub struct Bounds {
    pub ranges: Vec<LimitRange>,
    pub quotas: Vec<ResourceQuota>,
}

pub fn amount(amounts: &Amounts, name: &str) -> Option<f64> {
    quantity::amount(&amounts.as_ref()?.get(name)?.0)
}

impl Bounds {
    /// Our pods have one container, so the bounds of a pod are those of its container too.
    fn each(&self, field: fn(&LimitRangeItem) -> &Amounts, name: &str) -> impl Iterator<Item = f64> {
        let items = self.ranges.iter().filter_map(|range| range.spec.as_ref()).flat_map(|spec| &spec.limits);
        items.filter(|item| item.type_ != "PersistentVolumeClaim").filter_map(move |item| amount(field(item), name))
    }

    pub fn least(&self, name: &str) -> f64 {
        self.each(|item| &item.min, name).fold(0.0, f64::max)
    }

    pub fn most(&self, name: &str) -> f64 {
        self.each(|item| &item.max, name).fold(f64::INFINITY, f64::min)
    }

    /// The most that a limit may be, as a multiple of its request.
    pub fn ratio(&self, name: &str) -> Option<f64> {
        self.each(|item| &item.max_limit_request_ratio, name).reduce(f64::min)
    }

    /// What a container with no limit is given.
    pub fn default_limit(&self, name: &str) -> Option<f64> {
        self.each(|item| &item.default, name).next()
    }

    /// What a container with neither request nor limit is given.
    pub fn default_request(&self, name: &str) -> Option<f64> {
        self.each(|item| &item.default_request, name).next()
    }

    /// Whether a container that has no limit of its own would be refused.
    pub fn needs_limit(&self, name: &str) -> bool {
        let key = format!("limits.{name}");
        let is_counted =
            self.quotas.iter().any(|quota| amount(&quota.spec.clone().unwrap_or_default().hard, &key).is_some());
        self.default_limit(name).is_none() && (is_counted || self.ratio(name).is_some() || self.most(name).is_finite())
    }

    /// What the tightest quota has left under a key such as `limits.cpu`.
    pub fn spare(&self, key: &str) -> f64 {
        let left = |status: &ResourceQuotaStatus| Some(amount(&status.hard, key)? - amount(&status.used, key)?);
        self.quotas.iter().filter_map(|quota| left(quota.status.as_ref()?)).fold(f64::INFINITY, f64::min)
    }

    /// Whether the quotas have room for `new` once `old` has gone.
    pub fn has_room_to_replace(&self, old: &PodSpec, new: &PodSpec) -> bool {
        let fits = |key: &str, of_container: &dyn Fn(&Container) -> Option<f64>| {
            let total = |pod: &PodSpec| pod.containers.iter().filter_map(of_container).sum::<f64>();
            // The tolerance is for fractions of a core, which are inexact.
            total(new) - total(old) <= self.spare(key) + 1e-6
        };
        [CPU, MEMORY].into_iter().all(|name| {
            let own_limit = |container: &Container| amount(&container.resources.as_ref()?.limits, name);
            let own_request = |container: &Container| amount(&container.resources.as_ref()?.requests, name);
            let limit = |container: &Container| own_limit(container).or(self.default_limit(name));
            let request =
                |container: &Container| own_request(container).or(own_limit(container)).or(self.default_request(name));
            fits(&format!("limits.{name}"), &limit)
                && fits(&format!("requests.{name}"), &request)
                && fits(name, &request)
        })
    }
}
