//! Finding the backup that a restore asks for.

use super::catalog::{Catalog, Entry};
use super::manifest::Manifest;
use super::store::Store;
use super::{Choice, Failure, Origin, Result, fall};

#[derive(Debug)]
pub enum Found {
    Backup {
        folder: String,
        manifest: Manifest,
    },
    File(String),
    /// For an optional restore, with the reason.
    Nothing(String),
}

pub async fn find(store: &Store, choice: &Choice) -> Result<Found> {
    match choice {
        Choice::File(path) => Ok(Found::File(path.clone())),
        Choice::Backup { origin, id } => by_id(store, origin, id).await,
        Choice::Latest { origin, is_optional, accepts_fall } => match latest(store, origin, *accepts_fall).await? {
            Found::Nothing(reason) if !is_optional => Err(Failure::Hopeless(reason)),
            found => Ok(found),
        },
    }
}

async fn by_id(store: &Store, origin: &Origin, id: &str) -> Result<Found> {
    let instance = &origin.instance;
    let own = origin.folder(id);
    if let Some(manifest) = Manifest::read(store, &own).await? {
        return Ok(Found::Backup { folder: own, manifest });
    }
    let others = Catalog::read(store, origin, None).await?.others;
    let elsewhere = others.iter().map(|namespace| format!("{instance}/{namespace}/{id}"));
    for folder in [format!("{instance}/{id}")].into_iter().chain(elsewhere) {
        if let Some(manifest) = Manifest::read(store, &folder).await? {
            return Ok(Found::Backup { folder, manifest });
        }
    }
    Err(Failure::Hopeless(format!("the destination has no backup {id} of {instance}")))
}

/// Where the newest backup may be the wrong one, this fails and names the choices. It never takes an older one in
/// silence, which would bring deleted keys back and drop later writes.
async fn latest(store: &Store, origin: &Origin, accepts_fall: bool) -> Result<Found> {
    let Origin { namespace, instance } = origin;
    let catalog = Catalog::read(store, origin, None).await?;
    let Some((entry, manifest)) = newest_whole(store, &catalog.own).await? else {
        if let Some((entry, _)) = newest_whole(store, &catalog.doubtful).await? {
            return Err(Failure::Hopeless(format!(
                "backup {} records no namespace, and several have backed up {instance} here; restore it by its id, or \
                 remove spec.bootstrap to start empty",
                entry.id
            )));
        }
        let mut reason = format!("the destination has no backup of {instance} in namespace {namespace}");
        if !catalog.others.is_empty() {
            reason += &format!(" (bootstrap.backup.namespace can choose {})", catalog.others.join(" or "));
        }
        return Ok(Found::Nothing(reason));
    };
    if !accepts_fall && let Some(before) = fall::unrecovered(store, catalog.before(&entry.id), &manifest).await?.pop() {
        return Err(Failure::Hopeless(format!(
            "the latest backup may be of lost data: {} has {} keys, and {} before it has {}; set bootstrap.backup.id \
             to the one that you want",
            entry.id,
            manifest.keys(),
            before.id,
            before.manifest.keys(),
        )));
    }
    Ok(Found::Backup { folder: entry.folder.clone(), manifest })
}

/// A damaged manifest is an error.
async fn newest_whole<'a>(store: &Store, entries: &'a [Entry]) -> Result<Option<(&'a Entry, Manifest)>> {
    for entry in entries.iter().rev() {
        if let Some(manifest) = Manifest::read(store, &entry.folder).await? {
            return Ok(Some((entry, manifest)));
        }
    }
    Ok(None)
}
