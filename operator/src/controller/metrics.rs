//! How the operator and each instance stand, for Prometheus.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use k8s_openapi::jiff::Timestamp;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use super::instances::Instances;
use crate::api::{BackupSummary, RedoubtStatus, ShardStatus, Truth};
use crate::names::Identity;

type Labels = Vec<(&'static str, String)>;

#[derive(Clone)]
pub struct Metrics {
    instances: Instances,
    leader: Gauge,
    passes: Family<Labels, Counter>,
    pass_seconds: Histogram,
    by_uid: Arc<Mutex<HashMap<String, Figures>>>,
}

#[derive(Default)]
struct Figures {
    labels: Labels,
    conditions: BTreeMap<String, bool>,
    slots_to_move: Option<i32>,
    elections: u64,
    switchovers: u64,
    backup: Option<BackupSummary>,
    backup_owed: Option<Timestamp>,
}

impl Metrics {
    pub fn new(instances: Instances) -> Self {
        let pass_seconds = Histogram::new(exponential_buckets(0.01, 2.0, 12));
        Self { instances, leader: Gauge::default(), passes: Family::default(), pass_seconds, by_uid: Arc::default() }
    }

    pub fn note_leading(&self) {
        self.leader.set(1);
    }

    pub fn note_pass(&self, has_failed: bool, took: Duration) {
        // Both series exist from the first pass on, so that a rate sees the first failure.
        for (result, counts) in [("ok", !has_failed), ("error", has_failed)] {
            self.passes.get_or_create(&vec![("result", result.into())]).inc_by(counts.into());
        }
        self.pass_seconds.observe(took.as_secs_f64());
    }

    pub fn note_masters(&self, id: &Identity, before: &[ShardStatus], after: &[ShardStatus]) {
        let (elections, switchovers) = changes(before, after);
        self.update(id, |it| (it.elections, it.switchovers) = (it.elections + elections, it.switchovers + switchovers));
    }

    pub fn note_status(&self, id: &Identity, status: &RedoubtStatus) {
        self.update(id, |figures| {
            figures.conditions =
                status.conditions.iter().map(|it| (it.type_.clone(), it.status == Truth::True)).collect();
            figures.slots_to_move = status.cluster.map(|cluster| cluster.slots_to_move);
        });
    }

    pub fn note_backups(&self, id: &Identity, summary: Option<&BackupSummary>, owed: Option<Timestamp>) {
        self.update(id, |figures| (figures.backup, figures.backup_owed) = (summary.cloned(), owed));
    }

    /// A new instance is also the moment to forget deleted ones, in case nothing scrapes.
    fn update(&self, id: &Identity, change: impl FnOnce(&mut Figures)) {
        let is_known = self.lock().contains_key(&id.uid);
        let mut all = if is_known { self.lock() } else { self.living() };
        let labels = vec![("redoubt_namespace", id.namespace.clone()), ("redoubt", id.name.clone())];
        change(all.entry(id.uid.clone()).or_insert_with(|| Figures { labels, ..Figures::default() }));
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<String, Figures>> {
        self.by_uid.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn living(&self) -> MutexGuard<'_, HashMap<String, Figures>> {
        let (alive, mut all) = (self.instances.uids(), self.lock());
        all.retain(|uid, _| alive.contains(uid));
        all
    }

    /// In the OpenMetrics text format.
    pub fn text(&self) -> String {
        let [conditions, to_move, succeeded, failing, due]: [Family<Labels, Gauge>; 5] = Default::default();
        let retention_failing = Family::<Labels, Gauge>::default();
        let failovers = Family::<Labels, Counter>::default();
        for figures in self.living().values() {
            let with = |name, value: &str| [figures.labels.clone(), vec![(name, value.into())]].concat();
            for (type_, holds) in &figures.conditions {
                conditions.get_or_create(&with("condition", type_)).set((*holds).into());
            }
            for (kind, count) in [("election", figures.elections), ("switchover", figures.switchovers)] {
                failovers.get_or_create(&with("kind", kind)).inc_by(count);
            }
            if let Some(slots) = figures.slots_to_move {
                to_move.get_or_create(&figures.labels).set(slots.into());
            }
            if let Some(time) = figures.backup_owed {
                due.get_or_create(&figures.labels).set(time.as_second());
            }
            if let Some(backup) = &figures.backup {
                let time = backup.last_success_time.as_ref().map_or(0, |time| time.0.as_second());
                succeeded.get_or_create(&figures.labels).set(time);
                failing.get_or_create(&figures.labels).set((!backup.failure.is_empty()).into());
                retention_failing.get_or_create(&figures.labels).set((!backup.retention_failure.is_empty()).into());
            }
        }
        let (mut all, mut text) = (Registry::with_prefix("redoubt"), String::new());
        all.register("operator_leader", "1 in the operator that acts", self.leader.clone());
        all.register("operator_reconciles", "Passes over instances", self.passes.clone());
        all.register("operator_reconcile_duration_seconds", "How long a pass takes", self.pass_seconds.clone());
        all.register("instance_condition", "1 if the condition is true", conditions);
        all.register("failovers", "Changes of a shard's master", failovers);
        all.register("rebalance_slots_to_move", "Slots that must move before the shards are even", to_move);
        all.register("backup_last_success_timestamp_seconds", "When the last good backup ended, or 0", succeeded);
        all.register("backup_failing", "1 if the last backup failed", failing);
        all.register("backup_retention_failing", "1 if expired backups could not be removed", retention_failing);
        all.register("backup_due_timestamp_seconds", "The first scheduled time since the last good backup", due);
        _ = prometheus_client::encoding::text::encode(&mut text, &all);
        text
    }
}

/// How many shards have had an election, and how many a switchover. A shard's first master is neither.
fn changes(before: &[ShardStatus], after: &[ShardStatus]) -> (u64, u64) {
    let changed = before.iter().zip(after).filter(|(old, new)| !old.master.is_empty() && old.epoch != new.epoch);
    let is_election =
        |(old, new): &(&ShardStatus, &ShardStatus)| old.epoch.split('.').next() != new.epoch.split('.').next();
    let (elections, switchovers): (Vec<_>, Vec<_>) = changed.partition(is_election);
    (elections.len() as u64, switchovers.len() as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_term_is_an_election_and_a_new_turn_a_switchover() {
        let shard = |epoch: &str| ShardStatus { master: epoch.into(), epoch: epoch.into(), ..ShardStatus::default() };
        let [before, after] =
            [["", "1.0", "1.4", "1.1", "2.0"], ["1.0", "1.0", "2.0", "1.2", "2.1"]].map(|it| it.map(shard));
        assert_eq!(changes(&before, &after), (1, 2));
    }
}
