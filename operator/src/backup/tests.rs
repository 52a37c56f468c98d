//! Scenarios for the decisions: resources and Jobs go in, and the next steps are checked.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use serde_json::{Value, json};

use super::job::{ERRAND_DIGEST, JobState, SeenJob, fit};
use super::one::JobAction;
use super::{SCHEDULED_FOR, bootstrap, one, schedule, standing};
use crate::api::{BackupPhase, BootstrapPhase, Redoubt, RedoubtBackup, RedoubtStatus};
use crate::fixtures::identity;
use crate::names::Identity;
use crate::transfer::Order;

fn at(time: &str) -> Timestamp {
    format!("2026-{time}:00Z").parse().unwrap()
}

fn instance(mut policy: Value, status: Value) -> Redoubt {
    policy["destination"] = json!({"url": "s3://bucket/$(HOME)"});
    let metadata = json!({"name": "cache", "creationTimestamp": at("03-01T00:00").to_string()});
    let mut resource = json!({"metadata": metadata, "spec": {"backup": policy}, "status": status});
    resource["status"]["observedGeneration"] = json!(1);
    serde_json::from_value(resource).unwrap()
}

fn backup(name: &str, labels: Value) -> RedoubtBackup {
    let metadata =
        json!({"name": name, "uid": name, "labels": labels, "creationTimestamp": at("03-02T00:00").to_string()});
    serde_json::from_value(json!({"metadata": metadata, "spec": {"instance": "cache"}})).unwrap()
}

#[track_caller]
fn check_due(policy: Value, last: &str, now: &str, expected: Option<&str>) {
    let redoubt = instance(policy, json!({"backup": {"lastScheduleTime": at(last).to_string()}}));
    let plan = schedule::decide(&identity(), &redoubt, &[], at(now));
    assert_eq!(plan.create.map(|backup| backup.name_any()).as_deref(), expected);
}

#[test]
fn a_time_starts_one_backup_and_downtime_one_more() {
    let daily = || json!({"schedule": "@daily"});
    check_due(daily(), "03-05T00:00", "03-05T23:59", None);
    check_due(daily(), "03-05T00:00", "03-06T00:00", Some("cache-20260306-0000"));
    check_due(daily(), "03-05T00:00", "03-20T12:00", Some("cache-20260320-0000"));
    check_due(daily(), "03-20T00:00", "03-20T12:00", None);
    check_due(json!({"schedule": "@daily", "suspend": true}), "03-05T00:00", "03-20T12:00", None);
    // 0 is Sunday, as in a CronJob.
    check_due(json!({"schedule": "*/15 2 * * 0"}), "03-05T00:00", "03-10T00:00", Some("cache-20260308-0245"));
}

#[test]
fn spaces_and_letter_case_do_not_change_a_schedule() {
    for schedule in [" 0  0 * *\t* \n", " @Daily ", "0 0 * * mon-Fri", "0 0 ? MAR *"] {
        check_due(json!({"schedule": schedule}), "03-05T00:00", "03-06T12:00", Some("cache-20260306-0000"));
    }
}

#[test]
fn a_schedule_follows_its_zone_across_both_changes_of_the_clocks() {
    let paris = || json!({"schedule": "30 2 * * *", "timeZone": "Europe/Paris"});
    check_due(paris(), "03-27T01:30", "03-28T12:00", Some("cache-20260328-0130"));
    check_due(paris(), "03-28T01:30", "03-29T12:00", Some("cache-20260329-0100"));
    check_due(paris(), "10-24T00:30", "10-25T00:45", Some("cache-20261025-0030"));
    check_due(paris(), "10-25T00:30", "10-25T12:00", None);
}

#[test]
fn a_backup_is_owed_from_the_first_time_after_the_last_good_one() {
    let owed = |policy, backup| {
        let redoubt = instance(policy, json!({"backup": backup}));
        schedule::decide(&identity(), &redoubt, &[], at("03-20T12:00")).owed
    };
    let tried =
        json!({"lastScheduleTime": at("03-20T00:00").to_string(), "lastSuccessTime": at("03-05T00:10").to_string()});
    assert_eq!(owed(json!({"schedule": "@daily"}), json!(null)), Some(at("03-02T00:00")));
    assert_eq!(owed(json!({"schedule": "@daily"}), tried.clone()), Some(at("03-06T00:00")));
    assert_eq!(owed(json!({"schedule": "@daily", "suspend": true}), tried.clone()), None);
    assert_eq!(owed(json!({}), tried), None);
}

#[test]
fn a_wrong_schedule_is_named() {
    for (policy, field) in [
        (json!({"schedule": "0 0 3 * * *"}), "schedule"),
        (json!({"schedule": "61 * * * *"}), "schedule"),
        (json!({"schedule": "0 0 30 2 *"}), "schedule"),
        (json!({"schedule": "*/0 * * * é"}), "schedule"),
        (json!({"schedule": "@daily", "timeZone": "Paris"}), "timeZone"),
    ] {
        let policy = instance(policy, json!({})).spec.backup.unwrap();
        let mistake = schedule::Schedule::of(&policy).err().unwrap();
        assert!(mistake.starts_with(&format!("spec.backup.{field}: ")), "{mistake}");
    }
}

#[test]
fn none_starts_while_another_runs_or_the_data_is_awaited() {
    let starts = |status, backups: &[&RedoubtBackup]| {
        let redoubt = instance(json!({"schedule": "@hourly"}), status);
        schedule::decide(&identity(), &redoubt, backups, at("03-03T00:00")).create.is_some()
    };
    assert!(starts(json!({}), &[]));
    assert!(!starts(json!({}), &[&backup("manual", json!({}))]) && !starts(json!({"awaitsData": true}), &[]));
}

fn step(backup: &mut RedoubtBackup, job: Option<&SeenJob>, now: &str) -> Option<JobAction> {
    let (id, redoubt) = (identity(), instance(json!({"keep": 2}), json!({})));
    let (status, action) =
        one::decide(&one::Seen { backup, instance: Some((&id, &redoubt)), job, image: "i", now: at(now) });
    backup.status = Some(status);
    action
}

#[test]
fn a_backup_has_one_job_which_another_waits_for_and_gives_up_if_that_never_starts() {
    let mut first = backup("first", json!({SCHEDULED_FOR: identity().uid}));
    let Some(JobAction::Create(mut job)) = step(&mut first, None, "03-02T00:00") else { panic!("no Job") };
    let text = json!(job)["spec"]["template"]["spec"]["containers"][0]["command"][2].take();
    let order = json!(serde_json::from_str::<Order>(text.as_str().unwrap()).unwrap());
    assert!(!text.to_string().contains('$') && order.to_string().contains("s3://bucket/$(HOME)"));
    assert_eq!(order["task"]["backup"]["backup"]["retention"], json!({"suffix": "-auto-uid-of-c", "keep": 2}));

    job.metadata.creation_timestamp = first.creation_timestamp();
    let seen = SeenJob { job: *job, pods: Vec::new(), warning: Some("no quota".into()) };
    let mut second = backup("second", json!({}));
    assert!(step(&mut second, Some(&seen), "03-02T00:09").is_none() && second.phase() == BackupPhase::Pending);
    assert!(step(&mut first, Some(&seen), "03-02T00:04").is_none() && first.phase() == BackupPhase::Running);
    assert!(matches!(step(&mut first, Some(&seen), "03-02T00:05"), Some(JobAction::Delete)));
    assert!(first.phase() == BackupPhase::Failed && json!(first.status).to_string().contains("no quota"));
}

#[test]
fn a_predecessors_scheduled_backup_never_takes_its_successors_data() {
    let mut inherited = backup("old", json!({SCHEDULED_FOR: "another-uid"}));
    assert!(step(&mut inherited, None, "03-02T00:00").is_none() && inherited.phase() == BackupPhase::Failed);
}

#[test]
fn only_a_new_instance_awaits_data_and_only_once() {
    let awaits = |status: Value, is_new| {
        let mut redoubt = instance(json!({}), status);
        redoubt.spec.bootstrap = Some(Default::default());
        standing::awaits_data(&redoubt, is_new, None)
    };
    assert!(awaits(json!({}), true) && awaits(json!({"awaitsData": true}), false));
    assert!(!awaits(json!({}), false) && !awaits(json!({"bootstrap": {"phase": "Complete"}}), true));
}

#[test]
fn a_failure_stays_in_view_until_a_later_success() {
    let mut good = backup("good", json!({}));
    let time = at("03-02T00:01").to_string();
    good.status = serde_json::from_value(json!({"phase": "Succeeded", "completionTime": time})).unwrap();
    let redoubt =
        instance(json!({}), json!({"backup": {"lastSuccess": "good", "lastSuccessTime": time, "failure": "quota"}}));
    assert_eq!(schedule::decide(&identity(), &redoubt, &[&good], at("03-03T00:00")).summary.unwrap().failure, "quota");
}

/// A scheduled backup that was stored on that day of March, which is also its id.
fn stored_on(day: &str, mut status: Value) -> RedoubtBackup {
    status["phase"] = json!("Succeeded");
    status["id"] = json!(day);
    status["completionTime"] = json!(at(&format!("03-{day}T00:00")).to_string());
    RedoubtBackup {
        status: serde_json::from_value(status).unwrap(),
        ..backup(day, json!({SCHEDULED_FOR: identity().uid}))
    }
}

#[test]
fn a_failed_retention_is_a_condition_until_retention_succeeds_or_the_schedule_goes() {
    let failed = stored_on("02", json!({"retentionFailure": "denied"}));
    let manual = stored_on("03", json!({}));
    let pruned = stored_on("04", json!({"oldestKept": "02"}));
    let reasons = |policy, backups: &[&RedoubtBackup]| {
        let backup = schedule::decide(&identity(), &instance(policy, json!({})), backups, at("03-05T00:00")).summary;
        let status = RedoubtStatus { backup, ..RedoubtStatus::default() };
        standing::conditions(&status, 1, at("03-05T00:00")).into_iter().map(|it| it.reason).collect::<Vec<_>>()
    };
    assert_eq!(reasons(json!({"schedule": "@daily"}), &[&failed, &manual]), ["Stored", "RetentionFailed"]);
    assert_eq!(reasons(json!({"schedule": "@daily"}), &[&failed, &manual, &pruned]), ["Stored", "Pruned"]);
    assert_eq!(reasons(json!({}), &[&failed]), ["Stored"]);
}

#[test]
fn the_resource_of_a_backup_from_before_a_fall_stays_with_its_files() {
    let [first, second, third] = ["02", "03", "04"].map(|day| stored_on(day, json!({})));
    let newest = stored_on("05", json!({"oldestKept": "04", "keptBeforeFall": ["02"]}));
    let redoubt = instance(json!({}), json!({}));
    let plan = schedule::decide(&identity(), &redoubt, &[&first, &second, &third, &newest], at("03-06T00:00"));
    assert_eq!(plan.delete.iter().map(|backup| backup.name_any()).collect::<Vec<_>>(), ["03"]);
}

/// The Job of a backup that has just started, with one pod.
fn running(backup: &mut RedoubtBackup, pod: Value) -> SeenJob {
    let Some(JobAction::Create(job)) = step(backup, None, "03-02T00:00") else { panic!("no Job") };
    SeenJob { job: *job, pods: vec![serde_json::from_value(pod).unwrap()], warning: None }
}

fn container(name: &str, state: Value) -> Value {
    json!({"name": name, "state": state, "image": "", "imageID": "", "ready": true, "restartCount": 0})
}

#[test]
fn no_backup_waits_for_ever_on_a_dead_node_or_a_strangers_job() {
    let (mut first, mut second) = (backup("first", json!({})), backup("second", json!({})));
    let status = json!({"containerStatuses": [container("transfer", json!({"running": {}}))]});
    let mut seen = running(
        &mut first,
        json!({"metadata": {"name": "p", "deletionTimestamp": at("03-02T00:01").to_string()}, "status": status}),
    );
    assert!(step(&mut first, Some(&seen), "03-02T00:05").is_none() && first.phase() == BackupPhase::Running);
    assert!(step(&mut first, Some(&seen), "03-02T00:06").is_some() && first.phase() == BackupPhase::Failed);
    seen.job.metadata.owner_references = None;
    assert!(step(&mut second, Some(&seen), "03-02T00:06").is_none() && second.phase() == BackupPhase::Failed);
}

#[test]
fn a_sidecar_that_goes_on_does_not_hide_the_result() {
    let (mut backup, report) = (backup("first", json!({})), json!(crate::transfer::Report::default()).to_string());
    let ended = json!({"terminated": {"exitCode": 0, "message": report}});
    let containers = [container("mesh", json!({"running": {}})), container("transfer", ended)];
    let seen = running(&mut backup, json!({"metadata": {}, "status": {"containerStatuses": containers}}));
    assert!(step(&mut backup, Some(&seen), "03-02T00:01").is_some() && backup.phase() == BackupPhase::Succeeded);
}

/// The Job of a backup of an instance with this spec, in a namespace that has no limits.
fn job_for(mut spec: Value, assigned_group: Option<i64>) -> Value {
    let id = Identity { assigned_group, ..identity() };
    let mut redoubt = instance(json!({}), json!({}));
    spec["backup"] = json!({"destination": {"claimName": "backups"}});
    redoubt.spec = serde_json::from_value(spec).unwrap();
    let backup = backup("first", json!({}));
    let seen =
        one::Seen { backup: &backup, instance: Some((&id, &redoubt)), job: None, image: "i", now: at("03-02T00:00") };
    let (_, Some(JobAction::Create(mut job))) = one::decide(&seen) else { panic!("no Job") };
    fit(&mut job, &id, &redoubt, &Default::default());
    json!(job)
}

#[test]
fn a_job_follows_the_pod_template_whatever_else_is_wrong() {
    let mut spec = json!({"podTemplate": {"spec": {"nodeSelector": {"a": "b"}, "securityContext": {"fsGroup": 7}}}});
    let job = job_for(spec.clone(), Some(9000));
    let pod = &job["spec"]["template"]["spec"];
    assert_eq!(json!([pod["nodeSelector"]["a"], pod["securityContext"]["fsGroup"]]), json!(["b", 7]));
    assert_eq!(pod["securityContext"]["runAsNonRoot"], true);

    spec["config"] = json!({"port": 1});
    spec["podTemplate"]["spec"]["tolerations"] = json!("all");
    spec["podTemplate"]["metadata"] = json!({"labels": {"redoubt.dev/instance": "cache"}});
    assert_eq!(job_for(spec, Some(9000)), job);
}

#[test]
fn a_job_takes_labels_and_node_affinity_but_nothing_that_keeps_members_apart() {
    let pool = json!({"matchExpressions": [{"key": "pool", "operator": "Exists"}]});
    let nodes = json!({"requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": [pool]}});
    let apart = json!([{"labelSelector": {"matchLabels": {"app": "cache"}}, "topologyKey": "kubernetes.io/hostname"}]);
    let affinity =
        json!({"nodeAffinity": nodes, "podAntiAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": apart}});
    let metadata = json!({"labels": {"team": "a", "app": "cache"}});
    let template = json!({"metadata": metadata, "spec": {"affinity": affinity, "serviceAccountName": "members"}});
    let job = job_for(json!({"podTemplate": template}), None);
    let pod = &job["spec"]["template"];
    for labels in [&job["metadata"]["labels"], &pod["metadata"]["labels"]] {
        assert_eq!(json!([labels["team"], labels["app"]]), json!(["a", null]));
    }
    assert_eq!(pod["spec"]["affinity"], json!({"nodeAffinity": nodes}));
    assert_eq!(pod["spec"]["serviceAccountName"], Value::Null);
}

#[test]
fn a_job_has_the_given_resources_and_its_namespaces_group() {
    let pod = |spec, group| job_for(spec, group)["spec"]["template"]["spec"].take();
    let given = json!({"limits": {"memory": "1Gi"}});
    assert_eq!(pod(json!({"jobs": {"resources": given}}), None)["containers"][0]["resources"], given);
    assert_eq!(pod(json!({"jobs": {"resources": {}}}), None)["containers"][0]["resources"]["limits"]["memory"], "96Mi");
    assert_eq!(pod(json!({}), None)["securityContext"]["fsGroup"], 65532);
    assert_eq!(pod(json!({}), Some(9000))["securityContext"]["fsGroup"], 9000);
}

#[test]
fn a_backup_gives_up_if_the_pod_for_its_next_try_is_refused() {
    let ended = json!({"terminated": {"exitCode": 1, "finishedAt": at("03-02T01:00").to_string()}});
    let status = json!({"phase": "Failed", "containerStatuses": [container("transfer", ended)]});
    let mut first = backup("first", json!({}));
    let seen =
        SeenJob { warning: Some("no quota".into()), ..running(&mut first, json!({"metadata": {}, "status": status})) };
    assert!(step(&mut first, Some(&seen), "03-02T01:04").is_none() && first.phase() == BackupPhase::Running);
    assert!(step(&mut first, Some(&seen), "03-02T01:05").is_some() && first.phase() == BackupPhase::Failed);
}

#[test]
fn a_job_that_pauses_between_tries_is_late_only_if_its_next_pod_is_refused() {
    let created = |time| json!({"creationTimestamp": at(time).to_string()});
    let pod = |phase| json!([{"metadata": created("03-02T01:00"), "status": {"phase": phase}}]);
    for (failed, pods, warning, since) in [
        (0, json!([]), None, Some("03-02T00:00")),
        (1, json!([]), None, None),
        (1, json!([]), Some("no quota"), Some("03-02T00:00")),
        (1, pod("Pending"), None, Some("03-02T01:00")),
        (0, pod("Failed"), None, None),
        (1, pod("Failed"), Some("no quota"), Some("03-02T01:00")),
    ] {
        let job = serde_json::from_value(json!({"metadata": created("03-02T00:00"), "status": {"failed": failed}}));
        let (pods, warning) = (serde_json::from_value(pods).unwrap(), warning.map(String::from));
        let seen = SeenJob { job: job.unwrap(), pods, warning: warning.clone() };
        assert_eq!(seen.state(), JobState::Starting(warning, since.map(at)), "{seen:?}");
    }
}

fn fill(bootstrap: Value, image: &str, job: Option<&SeenJob>) -> (BootstrapPhase, Option<JobAction>) {
    fill_from(bootstrap, None, image, job)
}

fn fill_from(
    bootstrap: Value,
    named: Option<&RedoubtBackup>,
    image: &str,
    job: Option<&SeenJob>,
) -> (BootstrapPhase, Option<JobAction>) {
    let (id, mut redoubt) = (identity(), instance(json!({}), json!({"awaitsData": true})));
    redoubt.spec.bootstrap = serde_json::from_value(bootstrap).unwrap();
    let (redoubt, now) = (&redoubt, at("03-02T01:00"));
    let lag_bytes = redoubt.spec.bootstrap.as_ref().and_then(|it| it.import.as_ref()).map(|_| 0);
    let seen = bootstrap::Seen { id: &id, redoubt, job, named, lag_bytes, is_open: false, image, now };
    let (status, action) = bootstrap::decide(&seen);
    (status.unwrap().phase, action)
}

fn import(host: &str, secret: &str) -> Value {
    json!({"import": {"host": host, "passwordSecret": {"name": secret}}})
}

/// The Job that imports from `a` with the Secret `s` and the image `old`.
fn running_import() -> SeenJob {
    running_fill(import("a", "s"), None)
}

fn running_fill(bootstrap: Value, named: Option<&RedoubtBackup>) -> SeenJob {
    let (_, Some(JobAction::Create(job))) = fill_from(bootstrap, named, "old", None) else { panic!("no Job") };
    let status = json!({"containerStatuses": [container("transfer", json!({"running": {}}))]});
    let pods = vec![serde_json::from_value(json!({"metadata": {"name": "p"}, "status": status})).unwrap()];
    SeenJob { job: *job, pods, warning: None }
}

#[test]
fn a_running_import_starts_over_for_another_source_or_secret_but_not_for_another_image() {
    let mut unmarked = running_import();
    unmarked.job.annotations_mut().remove(ERRAND_DIGEST).unwrap();
    for seen in [running_import(), unmarked] {
        assert!(matches!(fill(import("a", "s"), "new", Some(&seen)), (BootstrapPhase::Following, None)));
        assert!(matches!(fill(import("b", "s"), "old", Some(&seen)), (_, Some(JobAction::Delete))));
        assert!(matches!(fill(import("a", "t"), "old", Some(&seen)), (_, Some(JobAction::Delete))));
    }
}

#[test]
fn an_errands_digest_is_the_same_in_every_release() {
    assert_eq!(running_import().job.annotations()[ERRAND_DIGEST], "339cbd7833d84763");
}

#[test]
fn an_import_that_has_not_started_takes_another_image() {
    let seen = SeenJob { pods: Vec::new(), ..running_import() };
    assert!(fill(import("a", "s"), "old", Some(&seen)).1.is_none());
    assert!(matches!(fill(import("a", "s"), "new", Some(&seen)), (_, Some(JobAction::Delete))));
}

#[test]
fn a_change_of_follow_starts_a_failed_import_again_and_leaves_a_running_one() {
    let following = |follow| json!({"import": {"host": "a", "follow": follow}});
    let running = running_fill(following(true), None);
    assert!(fill(following(false), "old", Some(&running)).1.is_none());
    let failed = ended(running, "Failed");
    assert!(matches!(fill(following(true), "old", Some(&failed)), (BootstrapPhase::Failing, None)));
    assert!(matches!(fill(following(false), "old", Some(&failed)), (BootstrapPhase::Copying, Some(JobAction::Delete))));
}

#[test]
fn an_import_whose_pod_stays_refused_gets_a_new_job() {
    let mut seen = SeenJob { pods: Vec::new(), warning: Some("over the limit".into()), ..running_import() };
    seen.job.metadata.creation_timestamp = Some(Time(at("03-02T00:56")));
    assert!(matches!(fill(import("a", "s"), "old", Some(&seen)), (BootstrapPhase::Copying, None)));
    seen.job.metadata.creation_timestamp = Some(Time(at("03-02T00:55")));
    assert!(matches!(fill(import("a", "s"), "old", Some(&seen)), (BootstrapPhase::Failing, Some(JobAction::Delete))));
}

#[test]
fn an_import_tells_of_a_dead_node() {
    let mut seen = running_import();
    seen.pods[0].metadata.deletion_timestamp = serde_json::from_value(json!(at("03-02T00:50").to_string())).unwrap();
    assert!(matches!(fill(import("a", "s"), "old", Some(&seen)), (BootstrapPhase::Failing, None)));
}

fn ended(mut seen: SeenJob, how: &str) -> SeenJob {
    seen.job.status = serde_json::from_value(json!({"conditions": [{"type": how, "status": "True"}]})).unwrap();
    seen
}

fn by_name(name: &str) -> Value {
    json!({"backup": {"name": name}})
}

fn stored(name: &str) -> RedoubtBackup {
    let status = json!({"phase": "Succeeded", "id": name, "destination": {"url": "s3://bucket"}});
    RedoubtBackup { status: serde_json::from_value(status).unwrap(), ..backup(name, json!({})) }
}

fn restoring(name: &str) -> SeenJob {
    running_fill(by_name(name), Some(&stored(name)))
}

/// `expected` is the phase, and whether the Job is deleted.
#[track_caller]
fn check_fill(job: &SeenJob, bootstrap: Value, named: Option<&RedoubtBackup>, expected: (BootstrapPhase, bool)) {
    let (phase, action) = fill_from(bootstrap, named, "new", Some(job));
    assert_eq!((phase, matches!(action, Some(JobAction::Delete))), expected);
}

#[test]
fn a_job_that_restored_another_backup_opens_nothing() {
    let done = ended(restoring("old"), "Complete");
    check_fill(&done, by_name("new"), None, (BootstrapPhase::Failing, false));
    check_fill(&done, by_name("new"), Some(&backup("new", json!({}))), (BootstrapPhase::Copying, false));
    check_fill(&done, by_name("new"), Some(&stored("new")), (BootstrapPhase::Copying, true));
    check_fill(&done, import("a", "s"), None, (BootstrapPhase::Copying, true));
    check_fill(&done, by_name("old"), Some(&stored("old")), (BootstrapPhase::Opening, false));

    let mut namesake = stored("new");
    namesake.metadata.name = Some("old".into());
    check_fill(&done, by_name("old"), Some(&namesake), (BootstrapPhase::Copying, true));
    namesake.status = None;
    check_fill(&done, by_name("old"), Some(&namesake), (BootstrapPhase::Copying, false));
}

#[test]
fn a_finished_job_stands_for_as_long_as_the_spec_means_the_same_data() {
    let imported = ended(running_import(), "Complete");
    check_fill(&imported, import("a", "t"), None, (BootstrapPhase::Opening, false));
    check_fill(&imported, json!({"import": {"host": "a", "port": 6379}}), None, (BootstrapPhase::Opening, false));
    check_fill(&imported, import("b", "s"), None, (BootstrapPhase::Copying, true));

    let by_id = |url, id| json!({"backup": {"destination": {"url": url}, "id": id}});
    let restored = ended(running_fill(by_id("s3://a", "1"), None), "Complete");
    check_fill(&restored, by_id("s3://a", "1"), None, (BootstrapPhase::Opening, false));
    check_fill(&restored, by_id("s3://a", "2"), None, (BootstrapPhase::Copying, true));
    check_fill(&restored, by_id("s3://b", "1"), None, (BootstrapPhase::Copying, true));
    let named = ended(restoring("old"), "Complete");
    check_fill(&named, by_id("s3://bucket", "old"), None, (BootstrapPhase::Opening, false));
}

#[test]
fn a_restore_outlives_its_backups_resource_unless_it_must_start_again() {
    check_fill(&ended(restoring("old"), "Complete"), by_name("old"), None, (BootstrapPhase::Opening, false));
    check_fill(&restoring("old"), by_name("old"), None, (BootstrapPhase::Copying, false));
    check_fill(&ended(restoring("old"), "Failed"), by_name("old"), None, (BootstrapPhase::Failing, false));
    check_fill(&restoring("old"), by_name("new"), None, (BootstrapPhase::Failing, false));
}

#[test]
fn a_job_that_does_not_record_its_source_runs_on_and_is_accepted() {
    let mut job = restoring("old");
    job.job.annotations_mut().retain(|name, _| [ERRAND_DIGEST, "redoubt.dev/job-digest"].contains(&name.as_str()));
    check_fill(&job, by_name("old"), Some(&stored("old")), (BootstrapPhase::Copying, false));
    let done = ended(job, "Complete");
    check_fill(&done, by_name("old"), Some(&stored("old")), (BootstrapPhase::Opening, false));
    check_fill(&done, by_name("new"), None, (BootstrapPhase::Failing, false));
}
