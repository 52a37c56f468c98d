//! An instance's backups as a whole: which is due, which resources have expired, and how the last one went.

use chrono::{DateTime, Utc};
use chrono_tz::Tz;
use croner::Cron;
use croner::parser::{CronParser, Seconds, Year};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{ObjectMeta, Time};
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;

use super::SCHEDULED_FOR;
use crate::api::{BackupPhase, BackupPolicy, BackupSummary, Redoubt, RedoubtBackup, RedoubtBackupSpec};
use crate::names::{INSTANCE, Identity, labels};

/// How many failed scheduled backups stay to be looked at.
const FAILURES_KEPT: usize = 3;

pub struct Schedule {
    cron: Cron,
    zone: Tz,
}

impl Schedule {
    /// Nothing if the policy has none.
    pub fn of(policy: &BackupPolicy) -> Result<Option<Self>, String> {
        let zone = if policy.time_zone.is_empty() { Ok(Tz::UTC) } else { policy.time_zone.parse() };
        let zone = zone
            .map_err(|_| format!("spec.backup.timeZone: {:?} is not a name such as Europe/Paris", policy.time_zone))?;
        if policy.schedule.trim().is_empty() {
            return Ok(None);
        }
        let wrong = |cause| format!("spec.backup.schedule: {cause}; give five fields such as \"0 3 * * *\", or @daily");
        let parser = CronParser::builder().seconds(Seconds::Disallowed).year(Year::Disallowed).sloppy_ranges(true);
        let cron = parser
            .build()
            .parse(&policy.schedule)
            .map_err(|error| wrong(error.to_string().trim_end_matches('.').into()))?;
        let schedule = Self { cron, zone };
        schedule.next(Timestamp::UNIX_EPOCH).ok_or_else(|| wrong(String::from("that day never comes")))?;
        Ok(Some(schedule))
    }

    fn local(&self, time: Timestamp) -> Option<DateTime<Tz>> {
        Some(DateTime::<Utc>::from_timestamp(time.as_second(), 0)?.with_timezone(&self.zone))
    }

    pub fn next(&self, after: Timestamp) -> Option<Timestamp> {
        Timestamp::from_second(self.cron.find_next_occurrence(&self.local(after)?, false).ok()?.timestamp()).ok()
    }

    /// The last time that has come, if any has since `since`.
    fn due(&self, since: Timestamp, now: Timestamp) -> Option<Timestamp> {
        let first = self.next(since).filter(|first| *first <= now)?;
        let last = self.cron.find_previous_occurrence(&self.local(now)?, true).ok();
        Some(last.and_then(|last| Timestamp::from_second(last.timestamp()).ok()).map_or(first, |last| last.max(first)))
    }
}

#[derive(Debug, Default)]
pub struct Plan<'a> {
    /// Its name has its time, so creating it twice makes one. The summary is written after it.
    pub create: Option<RedoubtBackup>,
    pub delete: Vec<&'a RedoubtBackup>,
    pub summary: Option<BackupSummary>,
    pub wake: Option<Timestamp>,
    /// The first scheduled time that no good backup has followed yet.
    pub owed: Option<Timestamp>,
}

/// `backups` are those that name the instance.
pub fn decide<'a>(id: &Identity, redoubt: &Redoubt, backups: &[&'a RedoubtBackup], now: Timestamp) -> Plan<'a> {
    let (status, born) = (redoubt.status.clone().unwrap_or_default(), redoubt.creation_timestamp());
    let mut backups: Vec<_> = backups.iter().copied().filter(|backup| backup.creation_timestamp() >= born).collect();
    backups.sort_by_key(|backup| (backup.creation_timestamp(), backup.name_any()));
    let mut summary = summarize(status.backup.unwrap_or_default(), &backups);
    // With no schedule, no later retention could clear a failure.
    if redoubt.spec.backup.as_ref().is_none_or(|policy| policy.schedule.is_empty()) {
        summary.oldest_kept.clear();
        summary.retention_failure.clear();
    }
    let mut plan = Plan { delete: expired(id, &backups), ..Plan::default() };
    let policy = redoubt.spec.backup.as_ref().filter(|policy| !policy.suspend);
    if let Some((policy, Ok(Some(schedule)))) = policy.map(|policy| (policy, Schedule::of(policy))) {
        let since = summary.last_schedule_time.as_ref().or(born.as_ref()).map_or(now, |time| time.0);
        let is_busy = status.awaits_data || status.observed_generation < 0 || backups.iter().any(|it| !it.is_over());
        if let Some(due) = schedule.due(since, now).filter(|_| !is_busy) {
            (plan.create, summary.last_schedule_time) = (Some(scheduled(id, policy, due)), Some(Time(due)));
        }
        plan.wake = schedule.next(now);
        plan.owed = summary.last_success_time.clone().or(born).and_then(|time| schedule.next(time.0));
    }
    plan.summary = Some(summary).filter(|summary| *summary != BackupSummary::default());
    plan
}

/// It has no owner, and so outlives the instance.
fn scheduled(id: &Identity, policy: &BackupPolicy, due: Timestamp) -> RedoubtBackup {
    let metadata = ObjectMeta {
        name: Some(format!("{}-{}", id.name, due.strftime("%Y%m%d-%H%M"))),
        namespace: Some(id.namespace.clone()),
        labels: Some(labels([(INSTANCE, &id.name), (SCHEDULED_FOR, &id.uid)])),
        ..ObjectMeta::default()
    };
    let destination = Some(policy.destination.clone());
    let spec = RedoubtBackupSpec { instance: id.name.clone(), destination, accept_fall: false };
    RedoubtBackup { metadata, spec, status: None }
}

/// What an earlier summary says holds even if its resources have been deleted.
fn summarize(mut summary: BackupSummary, backups: &[&RedoubtBackup]) -> BackupSummary {
    let running = backups.iter().find(|backup| backup.phase() == BackupPhase::Running);
    summary.running = running.map(|backup| backup.name_any()).unwrap_or_default();
    let mut ended: Vec<_> =
        backups.iter().filter(|it| it.is_over()).filter_map(|it| Some((it, it.status.as_ref()?))).collect();
    ended.sort_by_key(|(_, status)| status.completion_time.clone());
    for (backup, status) in ended {
        if status.completion_time < summary.last_success_time
            || (backup.name_any(), &status.completion_time)
                == (summary.last_success.clone(), &summary.last_success_time)
        {
            continue;
        }
        if status.phase == BackupPhase::Succeeded {
            (summary.last_success, summary.last_success_time) = (backup.name_any(), status.completion_time.clone());
            summary.failure.clear();
            if !status.retention_failure.is_empty() {
                summary.retention_failure = status.retention_failure.clone();
            } else if !status.oldest_kept.is_empty() {
                summary.retention_failure.clear();
                summary.oldest_kept = status.oldest_kept.clone();
            }
        } else {
            let cause = status.conditions.first().map_or("", |ready| &ready.message);
            summary.failure = format!("backup {} failed: {cause}", backup.name_any());
        }
    }
    summary
}

/// The scheduled backups whose files retention has removed, and all but the last few that failed.
fn expired<'a>(id: &Identity, backups: &[&'a RedoubtBackup]) -> Vec<&'a RedoubtBackup> {
    let own = backups.iter().copied().rev().filter(|backup| backup.labels().get(SCHEDULED_FOR) == Some(&id.uid));
    let in_phase = |phase| own.clone().filter(move |backup| backup.phase() == phase);
    let newest = in_phase(BackupPhase::Succeeded).next().and_then(|backup| backup.status.as_ref());
    let is_pruned = |backup: &&RedoubtBackup| {
        let pair = backup.status.as_ref().zip(newest);
        pair.is_some_and(|(old, new)| {
            old.id < new.oldest_kept && !new.kept_before_fall.contains(&old.id) && is_same_store(old, new)
        })
    };
    in_phase(BackupPhase::Succeeded)
        .filter(is_pruned)
        .chain(in_phase(BackupPhase::Failed).skip(FAILURES_KEPT))
        .collect()
}

fn is_same_store(left: &crate::api::RedoubtBackupStatus, right: &crate::api::RedoubtBackupStatus) -> bool {
    let [left, right] = [left, right].map(|status| {
        status.destination.as_ref().map(|it| (it.url.trim_end_matches('/'), &it.endpoint, &it.claim_name))
    });
    left == right
}
