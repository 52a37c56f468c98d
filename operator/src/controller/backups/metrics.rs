//! How each instance's backups stand, for Prometheus.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use kube::ResourceExt;
use kube::runtime::reflector::Store;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

use crate::api::BackupSummary;
use crate::controller::Watched;
use crate::names::Identity;

#[derive(Clone)]
pub struct Metrics {
    instances: Store<Watched>,
    by_uid: Arc<Mutex<HashMap<String, BackupSummary>>>,
}

impl Metrics {
    pub(super) fn new(instances: Store<Watched>) -> Self {
        Self { instances, by_uid: Arc::default() }
    }

    pub(super) fn note(&self, id: &Identity, summary: Option<&BackupSummary>) {
        let (mut all, alive) = (self.by_uid.lock().unwrap_or_else(PoisonError::into_inner), self.instances.state());
        if let Some(summary) = summary {
            all.retain(|uid, _| alive.iter().any(|instance| instance.metadata.uid.as_ref() == Some(uid)));
            all.insert(id.uid.clone(), summary.clone());
        }
    }

    /// In the OpenMetrics text format.
    pub fn text(&self) -> String {
        let [succeeded, failing]: [Family<[(&str, String); 2], Gauge>; 2] = Default::default();
        let all = self.by_uid.lock().unwrap_or_else(PoisonError::into_inner);
        for instance in self.instances.state() {
            let Some(summary) = instance.uid().and_then(|uid| all.get(&uid)) else { continue };
            let labels =
                [("redoubt_namespace", instance.namespace().unwrap_or_default()), ("redoubt", instance.name_any())];
            succeeded
                .get_or_create(&labels)
                .set(summary.last_success_time.as_ref().map_or(0, |time| time.0.as_second()));
            failing.get_or_create(&labels).set((!summary.failure.is_empty()).into());
        }
        let (mut registry, mut text) = (Registry::with_prefix("redoubt_backup"), String::new());
        registry.register("last_success_timestamp_seconds", "When the last good backup ended, or 0", succeeded);
        registry.register("failing", "1 if the last backup failed", failing);
        _ = prometheus_client::encoding::text::encode(&mut text, &registry);
        text
    }
}
