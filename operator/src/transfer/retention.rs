//! Removing old scheduled backups. It runs only after a new one is whole, so the last good one always stays.

use super::store::Store;
use super::{Result, Retention, manifest};

/// Gives the id of the oldest that stays. What a failed backup left goes too.
pub async fn prune(store: &Store, instance: &str, newest: &str, retention: &Retention) -> Result<String> {
    let (mut kept, mut oldest_kept) = (1, newest.to_owned());
    let is_earlier = |id: &String| id.ends_with(&retention.suffix) && id.as_str() < newest;
    for id in store.folders(instance).await?.into_iter().rev().filter(is_earlier) {
        let folder = format!("{instance}/{id}");
        if kept < retention.keep && store.size(&format!("{folder}/{}", manifest::NAME)).await?.is_some() {
            (kept, oldest_kept) = (kept + 1, id);
        } else {
            tracing::info!("removing {folder}");
            store.remove(&folder, manifest::NAME).await?;
        }
    }
    Ok(oldest_kept)
}
