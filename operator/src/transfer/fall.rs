//! Noticing that an instance has lost most of its keys. Its backups go on after a wipe, and must neither push out the
//! last good one nor be restored in its place.

use super::Result;
use super::catalog::Entry;
use super::manifest::{File, Manifest};
use super::store::Store;

/// A Cluster's shard with fewer keys than this is not judged by itself: few keys spread unevenly.
const LEAST_SHARD_KEYS: u64 = 100;

/// The last backup from before a fall.
pub struct BeforeFall {
    pub id: String,
    pub manifest: Manifest,
}

/// Whether more than half of the keys have gone, of the whole instance or of a shard that still has the same slots.
fn has_fallen(earlier: &Manifest, later: &Manifest) -> bool {
    let is_under_half = |earlier: u64, later: u64| later.saturating_mul(2) < earlier;
    let shard_has_fallen = |old: &File| {
        let new = later.files.iter().find(|new| new.slots == old.slots);
        old.keys >= LEAST_SHARD_KEYS && new.is_some_and(|new| is_under_half(old.keys, new.keys))
    };
    is_under_half(earlier.keys(), later.keys()) || earlier.files.iter().any(shard_has_fallen)
}

/// For each fall that `manifest` has not made up, the last backup from before it, oldest first. `earlier` are the
/// instance's backups before this one.
///
/// A manifest records the answer, because retention thins out the history, after which a slow decline looks sudden.
pub async fn unrecovered(store: &Store, earlier: &[Entry], manifest: &Manifest) -> Result<Vec<BeforeFall>> {
    // Newest first, back to the last that has a record.
    let mut recent = Vec::new();
    let mut recorded = manifest.fell_from.clone();
    for entry in earlier.iter().rev() {
        if recorded.is_some() {
            break;
        }
        if let Some(manifest) = Manifest::read_if_intact(store, &entry.folder).await? {
            recorded = manifest.fell_from.clone();
            recent.push(BeforeFall { id: entry.id.clone(), manifest });
        }
    }
    let mut standing = Vec::new();
    for entry in earlier.iter().filter(|entry| recorded.iter().flatten().any(|id| *id == entry.id)) {
        let manifest = Manifest::read_if_intact(store, &entry.folder).await?;
        standing.extend(manifest.map(|manifest| BeforeFall { id: entry.id.clone(), manifest }));
    }
    for next in recent.into_iter().rev() {
        standing.retain(|before| has_fallen(&before.manifest, &next.manifest));
        standing.push(next);
    }
    standing.retain(|before| has_fallen(&before.manifest, manifest));
    Ok(standing)
}
