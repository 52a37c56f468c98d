//! Removing old scheduled backups. Only whole ones count towards those that stay, so a failure never costs a good one.

use super::manifest::{self, Manifest};
use super::store::Store;
use super::{Result, Retention};

/// Goes through the backups before the id `newest`, which is `stored` by now or about to be. Gives the id of the oldest
/// that counts towards `keep`. What a failed backup left goes too.
pub async fn prune(
    store: &Store,
    instance: &str,
    newest: &str,
    stored: Option<&Manifest>,
    retention: &Retention,
) -> Result<String> {
    let (mut kept, mut oldest_kept) = (usize::from(stored.is_some()), newest.to_owned());
    // An instance that has lost its data goes on with empty backups, which must not push out the last with keys.
    let mut has_keys = stored.is_some_and(|manifest| manifest.keys() > 0);
    let is_earlier = |id: &String| id.ends_with(&retention.suffix) && id.as_str() < newest;
    for id in store.folders(instance).await?.into_iter().rev().filter(is_earlier) {
        let folder = format!("{instance}/{id}");
        let is_needed = kept < retention.keep || !has_keys;
        let is_whole = is_needed && store.size(&format!("{folder}/{}", manifest::NAME)).await?.is_some();
        let is_last_with_keys = is_whole && !has_keys && may_have_keys(store, &folder).await;
        has_keys |= is_last_with_keys;
        if is_whole && kept < retention.keep {
            (kept, oldest_kept) = (kept + 1, id);
        } else if !is_last_with_keys {
            tracing::info!("removing {folder}");
            store.remove(&folder, manifest::NAME).await?;
        }
    }
    Ok(oldest_kept)
}

async fn may_have_keys(store: &Store, folder: &str) -> bool {
    !matches!(Manifest::read(store, folder).await, Ok(Some(manifest)) if manifest.keys() == 0)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::password::Password;
    use crate::transfer::Place;

    /// A backup is the number of its keys, or `-` if it has no manifest. The last is the newest, and two are to stay.
    async fn check(backups: &str, staying: &str) {
        let root = std::env::temp_dir().join(format!("redoubt-retention-{}", Password::generate().unwrap().digest()));
        for (number, keys) in backups.chars().enumerate() {
            let folder = root.join(format!("cache/{number}-auto"));
            std::fs::create_dir_all(&folder).unwrap();
            std::fs::write(folder.join("a.rdb"), "data").unwrap();
            if let Some(keys) = keys.to_digit(10) {
                let files = json!([{"name": "a.rdb", "keys": keys, "bytes": 4, "sha256": ""}]);
                let manifest = json!({"format": 1, "instance": "cache", "id": "", "time": "", "files": files});
                std::fs::write(folder.join(manifest::NAME), manifest.to_string()).unwrap();
            }
        }
        let (store, newest) =
            (Store::open(&Place::Folder(root.clone())).unwrap(), format!("{}-auto", backups.len() - 1));
        let stored = Manifest::read(&store, &format!("cache/{newest}")).await.unwrap();
        prune(&store, "cache", &newest, stored.as_ref(), &Retention { suffix: "-auto".into(), keep: 2 }).await.unwrap();
        let stays = |(number, _): &(usize, char)| root.join(format!("cache/{number}-auto/a.rdb")).exists();
        let left: String = backups.char_indices().filter(stays).map(|(_, keys)| keys).collect();
        std::fs::remove_dir_all(root).unwrap();
        assert_eq!(left, staying, "of {backups}");
    }

    #[tokio::test]
    async fn the_newest_whole_ones_stay_before_and_after_an_upload() {
        check("12-3-4", "34").await;
        check("12-3-", "23-").await;
    }

    #[tokio::test]
    async fn empty_backups_never_push_out_the_last_with_keys() {
        check("120000", "200").await;
        check("12000-", "200-").await;
        check("200003", "03").await;
        check("0000", "00").await;
    }
}
