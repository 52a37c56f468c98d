//! Taking a backup: every shard's snapshot goes to the store as it comes, and then the manifest.

use std::time::Duration;

use futures::future::join_all;
use k8s_openapi::jiff::Timestamp;
use object_store::MultipartUpload;
use ring::digest::{Context, SHA256};

use super::catalog::Catalog;
use super::instant::{Snapshot, snapshots};
use super::manifest::{self, File, Manifest};
use super::members::{Roll, persist, trouble};
use super::rdb_stream::RdbStream;
use super::store::{Store, cannot};
use super::{Backup, Failure, Report, Result, fall, retention};
use crate::password::Password;

/// A shard has one part on its way and one filling. S3 takes 10,000 parts, so a file may have 78 GiB.
pub const PART_BYTES: usize = 8 << 20;
/// How long the instance may be unsettled, as in a failover or a rollout.
const PATIENCE: Duration = Duration::from_secs(180);

pub async fn back_up(roll: &Roll, mut store: Store, backup: &Backup) -> Result<Report> {
    let folder = backup.origin.folder(&backup.id);
    let manifest = match stored_whole(&store, &folder).await? {
        Some(manifest) => manifest,
        None => {
            make_room(&store, backup).await;
            store.try_upload(&format!("{folder}/trial")).await?;
            let manifest = persist(PATIENCE, async || take(roll, &store, backup).await).await?;
            seal(&store, backup, manifest).await?
        }
    };
    Ok(conclude(&store, backup, &manifest).await)
}

/// A store that is full needs the room that a lower `keep` gives. A failure here shows again in `conclude`.
pub async fn make_room(store: &Store, backup: &Backup) {
    if let Some(retention) = &backup.retention {
        _ = retention::prune(store, backup, None, retention).await;
    }
}

/// Writes the manifest, which makes the files a backup. That goes ahead even if earlier backups cannot be read.
pub async fn seal(store: &Store, backup: &Backup, mut manifest: Manifest) -> Result<Manifest> {
    let falls = async |manifest: &Manifest| {
        let catalog = Catalog::read(store, &backup.origin, Some(&backup.id)).await?;
        let falls = fall::unrecovered(store, catalog.before(&backup.id), manifest).await?;
        Result::Ok(falls.into_iter().map(|before| before.id).collect())
    };
    manifest.fell_from = if backup.accepts_fall { Some(Vec::new()) } else { falls(&manifest).await.ok() };
    let text = format!("{:#}\n", serde_json::json!(manifest));
    store.write_small(&format!("{}/{}", backup.origin.folder(&backup.id), manifest::NAME), text.into()).await?;
    Ok(manifest)
}

/// Applies retention to a backup that is stored. Its failure is reported, and does not fail the backup.
pub async fn conclude(store: &Store, backup: &Backup, manifest: &Manifest) -> Report {
    let keys = manifest.keys();
    let bytes = manifest.bytes();
    let mut report =
        Report { message: format!("stored {keys} keys in {bytes} bytes"), keys, bytes, ..Report::default() };
    if let Some(before) = manifest.fell_from.iter().flatten().last() {
        report.message += &format!("; over half of the keys of backup {before}, or of one of its shards, have gone");
    }
    if let Some(retention) = &backup.retention {
        match retention::prune(store, backup, Some(manifest), retention).await {
            Ok(kept) => {
                report.oldest_kept = kept.oldest;
                report.kept_before_fall = kept.before_fall;
            }
            Err(failure) => report.retention_failure = failure.to_string(),
        }
    }
    report
}

/// An earlier pod may have finished, and been stopped before it could say so.
async fn stored_whole(store: &Store, folder: &str) -> Result<Option<Manifest>> {
    let Some(manifest) = Manifest::read(store, folder).await? else { return Ok(None) };
    for file in &manifest.files {
        if store.size(&format!("{folder}/{}", file.name)).await? != Some(file.bytes) {
            return Ok(None);
        }
    }
    Ok(Some(manifest))
}

/// Uploads the files, and gives their manifest.
async fn take(roll: &Roll, store: &Store, backup: &Backup) -> Result<Manifest> {
    let folder = &backup.origin.folder(&backup.id);
    store.remove(folder, manifest::NAME).await?;
    // The pod of an earlier try may still be writing, so each try has its own names.
    let nonce = Password::generate().ok_or_else(|| Failure::Passing("the system gave no random bytes".into()))?;
    let (snapshots, time) = (snapshots(roll).await?, Timestamp::now());
    let uploads = snapshots.into_iter().enumerate().map(|(shard, snapshot)| {
        upload(store, folder, format!("shard-{shard}-{}.rdb", &nonce.expose()[..6]), snapshot)
    });
    let files = join_all(uploads).await;
    if files.iter().any(Result::is_err) {
        // The other shards' files would take room that later backups need.
        for file in files.iter().flatten() {
            _ = store.remove_file(&format!("{folder}/{}", file.name)).await;
        }
    }
    Ok(Manifest {
        format: manifest::FORMAT,
        namespace: backup.origin.namespace.clone(),
        instance: backup.origin.instance.clone(),
        id: backup.id.clone(),
        time: time.to_string(),
        files: files.into_iter().collect::<Result<_>>()?,
        fell_from: None,
    })
}

async fn upload(store: &Store, folder: &str, name: String, mut snapshot: Snapshot) -> Result<File> {
    tracing::info!("reading {name} from {}", snapshot.source.name);
    let path = format!("{folder}/{name}");
    let mut upload = store.write(&path).await?;
    let outcome = send_parts(&mut snapshot, &mut *upload, &path).await;
    if outcome.is_err() {
        _ = upload.abort().await;
    }
    let (bytes, sha256) = outcome?;
    Ok(File { name, slots: snapshot.slots, keys: snapshot.keys, bytes, sha256 })
}

/// Gives the size and the checksum.
async fn send_parts(snapshot: &mut Snapshot, upload: &mut dyn MultipartUpload, path: &str) -> Result<(u64, String)> {
    // The store has begun this upload, so one that it no longer knows is worth another try.
    let unwritten = |error| Failure::Passing(cannot("write", path)(error).to_string());
    let (lost, wire) = (trouble(&snapshot.source.name), &mut snapshot.source.wire);
    let mut rdb = RdbStream::begin(wire).await.map_err(&lost)?;
    let (mut digest, mut size, mut rest) = (Context::new(&SHA256), 0, Vec::new());
    // Some stores want all parts but the last to have one size.
    let mut next_part = async || {
        let mut part = Vec::with_capacity(PART_BYTES + (1 << 20));
        part.append(&mut rest);
        while part.len() < PART_BYTES
            && let Some(bytes) = rdb.next(wire).await.map_err(&lost)?
        {
            part.extend(bytes);
        }
        rest = part.split_off(part.len().min(PART_BYTES));
        Ok(part)
    };
    let mut part: Vec<u8> = next_part().await?;
    while !part.is_empty() {
        digest.update(&part);
        size += part.len() as u64;
        let sent = upload.put_part(part.into());
        (_, part) = tokio::try_join!(async { sent.await.map_err(unwritten) }, next_part())?;
    }
    upload.complete().await.map_err(unwritten)?;
    Ok((size, crate::hex(digest.finish().as_ref())))
}
