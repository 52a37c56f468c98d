//! Sending a backup's files to the masters of a new instance. Each keeps the keys of its own slots.

use std::time::Duration;

use futures::TryStreamExt;
use futures::future::try_join_all;
use ring::digest::{Context, SHA256};

use super::manifest::{File, Manifest};
use super::members::{Member, Roll, persist, ranges};
use super::store::{Store, cannot};
use super::{Choice, Failure, Report, Result};

/// How long the instance may take to start.
const PATIENCE: Duration = Duration::from_secs(300);
/// The most that one call carries, in bytes.
const CHUNK_BYTES: usize = 256 * 1024;

pub async fn restore(roll: &Roll, store: &Store, choice: &Choice) -> Result<Report> {
    let (origin, manifest) = match choice {
        Choice::File(path) => (path.clone(), None),
        Choice::Backup { instance, id } => {
            let folder = format!("{instance}/{id}");
            let missing = || Failure::Hopeless(format!("the destination has no backup {folder}"));
            (folder.clone(), Some(Manifest::read(store, &folder).await?.ok_or_else(missing)?))
        }
        Choice::Latest { instance, is_optional } => {
            let none = format!("the destination has no backup of {instance}");
            match latest(store, instance).await? {
                Some((folder, manifest)) => (folder, Some(manifest)),
                None if *is_optional => {
                    return Ok(Report { message: none + ", so it started empty", ..Report::default() });
                }
                None => return Err(Failure::Hopeless(none)),
            }
        }
    };
    let keys = persist(PATIENCE, async || fill(roll, store, &origin, manifest.as_ref()).await).await?;
    Ok(Report { message: format!("restored {keys} keys from {origin}"), keys, ..Report::default() })
}

/// A damaged manifest is an error: an older backup is never taken in silence.
async fn latest(store: &Store, instance: &str) -> Result<Option<(String, Manifest)>> {
    for id in store.folders(instance).await?.into_iter().rev() {
        let folder = format!("{instance}/{id}");
        if let Some(manifest) = Manifest::read(store, &folder).await? {
            return Ok(Some((folder, manifest)));
        }
    }
    Ok(None)
}

async fn fill(roll: &Roll, store: &Store, origin: &str, manifest: Option<&Manifest>) -> Result<u64> {
    let mut masters: Vec<_> = roll.shards().await?.into_iter().map(|shard| shard.master).collect();
    let slots = roll.slots(masters.iter_mut()).await?;
    try_join_all(masters.iter_mut().map(Member::begin)).await?;
    let files = match manifest {
        Some(manifest) => manifest.files.iter().map(|file| (format!("{origin}/{}", file.name), Some(file))).collect(),
        None => vec![(origin.to_owned(), None)],
    };
    for (index, (path, file)) in files.into_iter().enumerate() {
        // A shard that has no slots yet still needs the functions.
        let takes = |own: &Option<String>| {
            let both = own.as_deref().zip(file.and_then(|file| file.slots.as_deref()));
            index == 0 || both.is_none_or(|(own, stored)| overlap(own, stored))
        };
        let takers = masters.iter_mut().zip(&slots).filter(|(_, own)| takes(own)).map(|(master, _)| master);
        send(store, &path, file, takers.collect()).await.map_err(|failure| explain(failure, roll, &path))?;
    }
    let keys: u64 = try_join_all(masters.iter_mut().map(Member::commit)).await?.into_iter().sum();
    try_join_all(masters.iter_mut().enumerate().map(|(shard, master)| master.spread(roll, shard))).await?;
    if roll.slots(masters.iter_mut()).await? != slots {
        return Err(Failure::Unsettled("slots moved meanwhile".into()));
    }
    match manifest.map(Manifest::keys).filter(|stored| *stored != keys) {
        Some(stored) => Err(Failure::Hopeless(format!("{origin} should have {stored} keys, and has {keys}"))),
        None => Ok(keys),
    }
}

fn overlap(left: &str, right: &str) -> bool {
    ranges(left).any(|left| ranges(right).any(|right| left.start() <= right.end() && right.start() <= left.end()))
}

async fn send(store: &Store, path: &str, expected: Option<&File>, mut masters: Vec<&mut Member>) -> Result {
    let object = store.read(path).await?.ok_or_else(|| Failure::Hopeless("it is missing".into()))?;
    if let Some(file) = expected.filter(|file| file.bytes != object.meta.size) {
        return Err(Failure::Hopeless(format!("it has {} bytes, and should have {}", object.meta.size, file.bytes)));
    }
    if object.meta.size == 0 {
        return Err(Failure::Hopeless("it is empty".into()));
    }
    let (mut pieces, mut digest, mut chunk) = (object.into_stream(), Context::new(&SHA256), Vec::new());
    loop {
        let piece = pieces.try_next().await.map_err(cannot("read", path))?;
        chunk.extend_from_slice(piece.as_deref().unwrap_or_default());
        if chunk.len() >= CHUNK_BYTES || piece.is_none() {
            digest.update(&chunk);
            try_join_all(masters.iter_mut().map(|master| master.add(&chunk))).await?;
            chunk.clear();
        }
        if piece.is_none() {
            break;
        }
    }
    if expected.is_some_and(|file| file.sha256 != crate::hex(digest.finish().as_ref())) {
        return Err(Failure::Hopeless("it is damaged: its checksum is not the manifest's".into()));
    }
    try_join_all(masters.iter_mut().map(|master| master.load())).await.map(drop)
}

fn explain(failure: Failure, roll: &Roll, path: &str) -> Failure {
    match failure {
        Failure::Hopeless(cause) if roll.is_cluster() && cause.contains("there is a database") => Failure::Hopeless(
            format!("{path} has keys outside database 0, which a Cluster cannot hold; restore it into another mode"),
        ),
        Failure::Hopeless(cause) => Failure::Hopeless(format!("cannot restore {path}: {cause}")),
        other => other,
    }
}
