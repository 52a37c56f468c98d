//! Removing old scheduled backups. Only whole ones count towards those that stay, so a failure never costs a good one.

use super::catalog::{Catalog, Entry};
use super::manifest::{self, Manifest};
use super::store::Store;
use super::{Backup, Result, Retention, fall};

/// A store that refuses this many removals is asked for no more, since each may take half a minute.
const MAX_FAILURES: usize = 3;

pub struct Kept {
    /// The id of the oldest that counts towards `keep`.
    pub oldest: String,
    /// The ids of those that stay, however old, because the keys fell after them.
    pub before_fall: Vec<String>,
}

/// Goes through the backups before `backup`, which is `stored` by now or about to be. What a failed one left goes too.
pub async fn prune(store: &Store, backup: &Backup, stored: Option<&Manifest>, retention: &Retention) -> Result<Kept> {
    let catalog = Catalog::read(store, &backup.origin, Some(&backup.id)).await?;
    let earlier = catalog.before(&backup.id);
    let mut kept = Kept { oldest: backup.id.clone(), before_fall: before_fall(store, earlier, stored).await? };
    let mut count = usize::from(stored.is_some());
    let mut expired = Vec::new();
    for entry in earlier.iter().rev().filter(|entry| entry.id.ends_with(&retention.suffix)) {
        if count < retention.keep && store.size(&format!("{}/{}", entry.folder, manifest::NAME)).await?.is_some() {
            count += 1;
            kept.oldest = entry.id.clone();
        } else if !kept.before_fall.contains(&entry.id) {
            expired.push(entry);
        }
    }
    // Oldest first, because a store that locks its objects for a time lets those go first.
    let mut failures = Vec::new();
    for entry in expired.into_iter().rev() {
        tracing::info!("removing {}", entry.folder);
        failures.extend(store.remove(&entry.folder, manifest::NAME).await.err());
        if failures.len() == MAX_FAILURES {
            break;
        }
    }
    failures.into_iter().next().map_or(Ok(kept), Err)
}

/// Judged by the newest whole backup. Before an upload that one stays too, since the upload may reveal a fall.
async fn before_fall(store: &Store, earlier: &[Entry], stored: Option<&Manifest>) -> Result<Vec<String>> {
    let ids = |falls: Vec<fall::BeforeFall>| falls.into_iter().map(|before| before.id);
    if let Some(manifest) = stored {
        return Ok(ids(fall::unrecovered(store, earlier, manifest).await?).collect());
    }
    for (index, entry) in earlier.iter().enumerate().rev() {
        if let Some(manifest) = Manifest::read_if_intact(store, &entry.folder).await? {
            let falls = fall::unrecovered(store, &earlier[..index], &manifest).await?;
            return Ok(ids(falls).chain([entry.id.clone()]).collect());
        }
    }
    Ok(Vec::new())
}
