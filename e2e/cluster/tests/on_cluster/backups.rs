//! Taking backups: on a schedule, with retention, and while the store, the Job, the source or the operator fails.

use std::collections::BTreeSet;

use redis::InfoDict;
use serde_json::{Value, json};

use crate::harness::{Bucket, Instance, Member, Namespace, eventually, operator, run};

fn stored_ids(bucket: &Bucket) -> BTreeSet<String> {
    let id = |file: &std::path::PathBuf| file.parent().unwrap().file_name().unwrap().to_str().unwrap().to_owned();
    bucket.files("cache").iter().map(id).collect()
}

#[track_caller]
pub fn await_metric(ns: &Namespace, name: &str, value: &str) {
    let line = format!("redoubt_backup_{name}{{redoubt_namespace=\"{}\",redoubt=\"cache\"}} {value}\n", ns.name);
    eventually(&line, || {
        let page = operator::metrics()?;
        page.contains(&line).then_some(()).ok_or(page)
    });
}

#[test]
fn a_schedule_keeps_three_and_never_loses_them_to_a_broken_store() {
    let (ns, bucket) = (Namespace::new(), Bucket::start());
    let destination = bucket.grant(&ns, Bucket::KEY);
    let spec = |schedule, suspend| {
        let zone = "Asia/Kathmandu";
        json!({"backup": {"schedule": schedule, "timeZone": zone, "suspend": suspend, "keep": 3, "destination": destination}})
    };
    let (cache, uid) = Instance::with_data(&ns, spec("* * * * *", true));
    let manual = cache.back_up("manual", json!({}))["id"].as_str().unwrap().to_owned();
    cache.set_spec(spec("* * * *", false));
    assert!(cache.wait_for("Stalled", "InvalidSpec").starts_with("spec.backup.schedule: "));

    cache.set_spec(spec("* * * * *", false));
    let first =
        eventually("a scheduled backup", || ns.names("RedoubtBackup").into_iter().find(|it| it != "manual").ok_or(()));
    cache.set_spec(spec("* * * * *", true));
    cache.await_backup(&first, "Succeeded");
    // The rest are copies of that resource, since a schedule gives only one a minute.
    let like_it = json!({"metadata": {"labels": ns.get("RedoubtBackup", &first).unwrap()["metadata"]["labels"]}});
    let id = |name| cache.back_up(name, like_it.clone())["id"].as_str().unwrap().to_owned();
    let kept: BTreeSet<_> = ["a", "b", "c"].map(id).into_iter().chain([manual]).collect();
    assert_eq!((stored_ids(&bucket), bucket.files("cache").len()), (kept.clone(), 8));
    let await_resources = |expected: &[&str]| {
        eventually("retention", || Some(ns.names("RedoubtBackup")).filter(|names| names == expected).ok_or(()));
    };
    await_resources(&["a", "b", "c", "manual"]);
    cache.wait_for("BackupSucceeded", "Stored");
    await_metric(&ns, "failing", "0");

    bucket.grant(&ns, "revoked");
    for name in ["d", "e", "f", "g"] {
        cache.request_backup(name, like_it.clone());
        cache.await_backup(name, "Failed");
    }
    await_resources(&["a", "b", "c", "e", "f", "g", "manual"]);
    assert_eq!((stored_ids(&bucket), bucket.files("cache").len()), (kept.clone(), 8));
    eventually("the condition", || match cache.condition("BackupSucceeded") {
        it if it["status"] == "False" && it["message"].to_string().contains("backup g failed") => Ok(()),
        other => Err(other),
    });
    cache.wait_for_event("Warning", "BackupFailed", "403");
    await_metric(&ns, "failing", "1");
    cache.wait_ready();
    cache.assert_intact(&uid);

    ns.delete("Redoubt", "cache");
    eventually("its pod to go", || ns.names("Pod").is_empty().then_some(()).ok_or(()));
    assert_eq!((ns.names("RedoubtBackup").len(), stored_ids(&bucket)), (7, kept));
}

fn syncs(member: &Member) -> u64 {
    eventually("its statistics", || member.try_query::<InfoDict>(&["INFO", "stats"])).get("sync_full").unwrap()
}

#[test]
fn a_backup_to_a_claim_survives_the_operator_its_job_and_its_source() {
    let ns = Namespace::alone();
    let claim = json!({"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": "1Gi"}}});
    ns.apply("PersistentVolumeClaim", "backups", json!({"spec": claim})).unwrap();
    let spec = json!({"mode": "Replication", "backup": {"destination": {"claimName": "backups"}}});
    let (cache, _) = Instance::with_data(&ns, spec);
    let (master, replica) = (cache.master(), cache.replicas().remove(0));
    master.query::<()>(&["EVAL", "for key = 1, 5000 do redis.call('SET', key, key) end", "0"]);
    // The delay keeps a snapshot open for as long as the replica's process lives.
    replica.query::<()>(&["CONFIG", "SET", "rdb-key-save-delay", "100000"]);
    let await_snapshots = |count| eventually("a snapshot", || (syncs(&replica) == count).then_some(()).ok_or(count));
    let on_master = syncs(&master);

    cache.request_backup("first", json!({}));
    await_snapshots(1);
    cache.request_backup("second", json!({}));
    let job = ns.get("Job", "cache-backup").unwrap();
    assert_eq!(job["spec"]["template"]["spec"]["automountServiceAccountToken"], false);
    run("kubectl delete pods --all --namespace redoubt-system --force --grace-period 0").unwrap();
    ns.kubectl("delete pods --selector redoubt.dev/transfer-of=cache --wait=false").unwrap();
    await_snapshots(2);
    // Unlike that deletion, an eviction does not use up a try.
    let running = "get pods --selector redoubt.dev/transfer-of=cache --field-selector status.phase=Running -o name";
    let running = eventually("one pod", || ns.kubectl(running).ok().filter(|pods| pods.lines().count() == 1).ok_or(()));
    ns.evict(running.trim().trim_start_matches("pod/")).unwrap();
    await_snapshots(3);
    assert_eq!(ns.get("Job", "cache-backup").unwrap()["status"]["failed"], 1);
    cache.await_pass();
    assert_eq!(ns.get("Job", "cache-backup").unwrap()["metadata"]["uid"], job["metadata"]["uid"]);
    assert_eq!(ns.get("RedoubtBackup", "second").unwrap()["status"]["phase"], "Pending");
    assert_eq!(syncs(&master), on_master);

    replica.crash();
    let statuses: [Value; 2] = ["first", "second"].map(|name| cache.await_backup(name, "Succeeded"));
    assert!(statuses.iter().all(|status| status["keys"] == 5001), "{statuses:?}");
    let copy = Instance::create(&ns, "copy", json!({"bootstrap": {"backup": {"name": "first"}}}));
    copy.wait_ready();
    assert_eq!(copy.query::<u32>(&["DBSIZE"]), 5001);
}
