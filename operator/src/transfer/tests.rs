//! Histories of backups in a real folder: what retention leaves, and what a restore finds.

use std::fs;

use serde_json::{Value, json};
use tempfile::TempDir;

use super::bucket::Bucket;
use super::choice::{Found, find};
use super::store::Store;
use super::*;

/// It has static keys, with which the library looks for no other credentials.
pub fn bucket<'a>(endpoint: &'a str, more: &[(&str, &str)]) -> Bucket<'a> {
    let entries = [("AWS_ACCESS_KEY_ID", "x y"), ("AWS_SECRET_ACCESS_KEY", "x y")].into_iter().chain(more.to_vec());
    let secret = entries.map(|(key, value)| (key.into(), value.into())).collect();
    Bucket { url: "s3://b", endpoint, region: "", secret: Some(secret), has_identity: false }
}

fn origin(namespace: &str) -> Origin {
    Origin { namespace: namespace.into(), instance: "cache".into() }
}

/// `shards` has the number of keys in each.
fn manifest(shards: &[u64]) -> Value {
    let file = |(shard, keys)| {
        let slots = (shards.len() > 1).then(|| format!("{shard}-{shard}"));
        json!({"name": "a.rdb", "slots": slots, "keys": keys, "bytes": 4, "sha256": ""})
    };
    let files: Vec<_> = shards.iter().enumerate().map(file).collect();
    json!({"format": 1, "instance": "cache", "id": "", "time": "", "files": files})
}

/// The backups of instances named `cache`. A schedule keeps two.
struct History {
    root: TempDir,
    store: Store,
    /// Each backup's folder, with its number of keys.
    taken: Vec<(String, u64)>,
}

impl History {
    fn new() -> Self {
        let root = TempDir::new().unwrap();
        Self { store: Store::open(&Place::Folder(root.path().into())).unwrap(), root, taken: Vec::new() }
    }

    /// The next backup of the instance with this UID.
    fn scheduled(&self, namespace: &str, uid: &str) -> Backup {
        let suffix = format!("-auto-{uid}");
        let id = format!("20260101T{:06}Z-0{suffix}", self.taken.len());
        Backup { origin: origin(namespace), id, retention: Some(Retention { suffix, keep: 2 }), accepts_fall: false }
    }

    fn manual(&self, namespace: &str) -> Backup {
        let id = format!("20260101T{:06}Z-0", self.taken.len());
        Backup { origin: origin(namespace), id, retention: None, accepts_fall: false }
    }

    fn write_data(&mut self, folder: String, keys: u64) {
        fs::create_dir_all(self.root.path().join(&folder)).unwrap();
        fs::write(self.root.path().join(&folder).join("a.rdb"), "data").unwrap();
        self.taken.push((folder, keys));
    }

    /// It fails after its upload.
    async fn fail(&mut self, backup: &Backup, keys: u64) {
        upload::make_room(&self.store, backup).await;
        self.write_data(backup.origin.folder(&backup.id), keys);
    }

    async fn take(&mut self, backup: Backup, shards: &[u64]) -> Report {
        self.fail(&backup, shards.iter().sum()).await;
        let manifest = upload::seal(&self.store, &backup, serde_json::from_value(manifest(shards)).unwrap()).await;
        upload::conclude(&self.store, &backup, &manifest.unwrap()).await
    }

    async fn run_schedule(&mut self, namespace: &str, uid: &str, keys: &[u64]) {
        for keys in keys {
            self.take(self.scheduled(namespace, uid), &[*keys]).await;
        }
    }

    /// Stores backups as the first release did.
    fn add_unplaced(&mut self, uid: &str, keys: &[u64]) {
        for keys in keys {
            let folder = format!("cache/{}", self.scheduled("", uid).id);
            self.write_data(folder.clone(), *keys);
            fs::write(self.root.path().join(folder).join("manifest.json"), manifest(&[*keys]).to_string()).unwrap();
        }
    }

    /// The keys of each that still has its data.
    fn left(&self) -> Vec<u64> {
        let stays = |(folder, _): &&(String, u64)| self.root.path().join(folder).join("a.rdb").exists();
        self.taken.iter().filter(stays).map(|(_, keys)| *keys).collect()
    }

    fn id(&self, index: usize) -> String {
        self.taken[index].0.rsplit('/').next().unwrap().into()
    }

    /// The keys of the backup that is found, or why none is.
    async fn find(&self, choice: Choice) -> std::result::Result<u64, String> {
        match find(&self.store, &choice).await.map_err(|failure| failure.to_string())? {
            Found::Backup { manifest, .. } => Ok(manifest.keys()),
            other => Err(format!("{other:?}")),
        }
    }

    async fn latest(&self, namespace: &str) -> std::result::Result<u64, String> {
        self.find(Choice::Latest { origin: origin(namespace), is_optional: true, accepts_fall: false }).await
    }
}

/// `latest` is `None` where a restore must refuse to choose.
async fn check(keys: &[u64], left: &[u64], latest: Option<u64>) {
    let mut history = History::new();
    history.run_schedule("shop", "a", keys).await;
    assert_eq!(history.left(), left, "of {keys:?}");
    match (history.latest("shop").await, latest) {
        (Err(refusal), None) => assert!(refusal.starts_with("the latest backup may be of lost data"), "{refusal}"),
        (found, expected) => assert_eq!(found.ok(), expected, "of {keys:?}"),
    }
}

#[tokio::test]
async fn the_newest_whole_ones_stay_before_and_after_an_upload() {
    let mut history = History::new();
    history.run_schedule("shop", "a", &[11, 12]).await;
    history.fail(&history.scheduled("shop", "a"), 91).await;
    history.run_schedule("shop", "a", &[13]).await;
    history.fail(&history.scheduled("shop", "a"), 92).await;
    assert_eq!(history.left(), [12, 13, 92]);
    assert_eq!(history.latest("shop").await, Ok(13));
    history.run_schedule("shop", "a", &[14]).await;
    assert_eq!(history.left(), [13, 14]);
}

#[tokio::test]
async fn the_last_backup_before_a_fall_stays_and_latest_refuses_to_choose() {
    check(&[990, 1000, 1, 1, 2, 3], &[1000, 2, 3], None).await;
    check(&[1, 2, 0, 0, 0, 0], &[2, 0, 0], None).await;
    check(&[1000, 499, 499, 499], &[1000, 499, 499], None).await;
    check(&[1000, 300, 400, 1, 1, 1], &[1000, 400, 1, 1], None).await;
}

#[tokio::test]
async fn a_slow_decline_and_a_fall_that_is_made_up_hold_nothing() {
    check(&[1000, 500, 250, 125], &[250, 125], Some(125)).await;
    check(&[1000, 0, 0, 500], &[0, 500], Some(500)).await;
    check(&[0, 0, 0, 0], &[0, 0], Some(0)).await;

    let mut history = History::new();
    history.take(history.manual("shop"), &[1000]).await;
    history.run_schedule("shop", "a", &[600, 400, 300, 200]).await;
    assert_eq!(history.latest("shop").await, Ok(200));
}

#[tokio::test]
async fn one_wiped_shard_is_a_fall() {
    let mut history = History::new();
    for shards in [[500, 500, 3], [500, 500, 0], [500, 1, 0], [500, 2, 0], [500, 3, 0]] {
        history.take(history.scheduled("shop", "a"), &shards).await;
    }
    assert_eq!(history.left(), [1000, 502, 503]);
}

#[tokio::test]
async fn a_successor_that_started_empty_is_a_fall_until_it_is_accepted() {
    let mut history = History::new();
    history.run_schedule("shop", "old", &[1000]).await;
    history.run_schedule("shop", "new", &[1]).await;
    let refusal = history.latest("shop").await.unwrap_err();
    assert!(refusal.contains(&history.id(0)) && refusal.contains(&history.id(1)), "{refusal}");
    let newest = Choice::Latest { origin: origin("shop"), is_optional: false, accepts_fall: true };
    assert_eq!(history.find(newest).await, Ok(1));

    history.take(Backup { accepts_fall: true, ..history.manual("shop") }, &[1]).await;
    history.run_schedule("shop", "new", &[2]).await;
    assert_eq!(history.latest("shop").await, Ok(2));
}

#[tokio::test]
async fn a_report_names_what_a_fall_holds_until_that_is_accepted() {
    let mut history = History::new();
    history.run_schedule("shop", "a", &[1000, 1]).await;
    let report = history.take(history.scheduled("shop", "a"), &[1]).await;
    assert_eq!(report.kept_before_fall, [history.id(0)]);
    assert_eq!(report.oldest_kept, history.id(1));

    history.take(Backup { accepts_fall: true, ..history.manual("shop") }, &[2]).await;
    let report = history.take(history.scheduled("shop", "a"), &[3]).await;
    assert!(report.kept_before_fall.is_empty());
    assert_eq!(history.left(), [1, 2, 3]);
}

#[tokio::test]
async fn namespaces_keep_apart_even_if_their_instances_have_one_uid() {
    let mut history = History::new();
    history.run_schedule("shop", "a", &[1000, 1001]).await;
    history.run_schedule("test", "a", &[5, 6, 7]).await;
    assert_eq!(history.left(), [1000, 1001, 6, 7]);
    assert_eq!(history.latest("shop").await, Ok(1001));
    assert_eq!(history.latest("test").await, Ok(7));
    let nothing = history.latest("new").await.unwrap_err();
    assert!(nothing.starts_with("Nothing") && nothing.contains("can choose shop or test"), "{nothing}");
    assert_eq!(history.find(Choice::Backup { origin: origin("new"), id: history.id(0) }).await, Ok(1000));
}

#[tokio::test]
async fn backups_with_no_namespace_restore_age_out_and_survive_a_fall() {
    let mut history = History::new();
    history.add_unplaced("a", &[999, 1000]);
    assert_eq!(history.latest("anywhere").await, Ok(1000));
    history.add_unplaced("a", &[1, 1]);
    assert!(history.latest("shop").await.unwrap_err().contains("lost data"));
    history.run_schedule("shop", "a", &[2, 3]).await;
    assert_eq!(history.left(), [1000, 2, 3]);
    assert_eq!(history.find(Choice::Backup { origin: origin("new"), id: history.id(1) }).await, Ok(1000));
}

#[tokio::test]
async fn a_backup_with_no_namespace_is_never_taken_for_ones_own_in_a_shared_store() {
    let mut history = History::new();
    history.add_unplaced("a", &[1000]);
    history.run_schedule("shop", "a", &[1001]).await;
    assert!(history.latest("test").await.unwrap_err().starts_with("Nothing"));

    history.add_unplaced("b", &[5]);
    assert_eq!(history.latest("shop").await, Ok(1001));
    assert!(history.latest("test").await.unwrap_err().contains("records no namespace"));
    history.run_schedule("test", "b", &[6, 7]).await;
    assert_eq!(history.left(), [1000, 1001, 6, 7]);
}

#[tokio::test]
async fn two_schedules_with_no_namespace_are_a_shared_store_only_if_they_ran_side_by_side() {
    let mut history = History::new();
    history.add_unplaced("a", &[10]);
    history.add_unplaced("b", &[11]);
    assert_eq!(history.latest("shop").await, Ok(11));
    history.add_unplaced("a", &[12]);
    assert!(history.latest("shop").await.unwrap_err().contains("records no namespace"));
}

#[tokio::test]
async fn a_damaged_manifest_stops_latest_but_no_later_backup() {
    let mut history = History::new();
    history.run_schedule("shop", "a", &[1000, 1001]).await;
    fs::write(history.root.path().join(&history.taken[1].0).join("manifest.json"), "{").unwrap();
    assert!(history.latest("shop").await.unwrap_err().contains("is damaged"));
    history.run_schedule("shop", "a", &[1, 1]).await;
    assert_eq!(history.left(), [1000, 1, 1]);
}

#[test]
fn a_report_always_fits_a_termination_message() {
    let text = "\u{1}".repeat(5000);
    let kept_before_fall = vec!["20260101T030000Z-0a1b2c3d-auto-0a1b2c3d".into(); 100];
    let report = Report { message: text.clone(), retention_failure: text, kept_before_fall, ..Report::default() };
    let written = report.termination_message();
    assert!(written.len() <= MAX_REPORT_BYTES);
    assert!(!serde_json::from_str::<Report>(&written).unwrap().retention_failure.is_empty());
}
