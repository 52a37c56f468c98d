//! Which of a store's backups are of one instance in one namespace.
//!
//! A backup's folder is `INSTANCE/NAMESPACE/ID`. The first release wrote `INSTANCE/ID`, with no namespace. An id has capital
//! letters and a namespace cannot, so the two are told apart by name.

use std::collections::BTreeSet;

use super::store::Store;
use super::{Origin, Result};

/// A backup, or what a failed one left.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Entry {
    pub id: String,
    pub folder: String,
}

#[derive(Default)]
pub struct Catalog {
    /// Oldest first.
    pub own: Vec<Entry>,
    /// Those that have no namespace, and may be another's. Oldest first.
    pub doubtful: Vec<Entry>,
    /// The other namespaces that have backed up an instance of this name.
    pub others: Vec<String>,
}

fn is_id(name: &str) -> bool {
    name.contains(|letter: char| letter.is_ascii_uppercase())
}

/// The start of the UID of the instance whose schedule took a backup.
fn schedule_of(id: &str) -> Option<&str> {
    id.split_once("-auto-").map(|(_, uid)| uid)
}

/// Whether a schedule took a backup both before and after another did, as those of one namespace cannot.
fn schedules_overlap<'a>(ids: impl Iterator<Item = &'a String>) -> bool {
    let ids: BTreeSet<_> = ids.collect();
    let mut turns: Vec<_> = ids.into_iter().filter_map(|id| schedule_of(id)).collect();
    turns.dedup();
    turns.iter().collect::<BTreeSet<_>>().len() < turns.len()
}

impl Catalog {
    /// `new_id` is that of a backup that the origin is about to store.
    pub async fn read(store: &Store, origin: &Origin, new_id: Option<&str>) -> Result<Self> {
        let Origin { namespace, instance } = origin;
        let (unplaced, namespaces): (Vec<_>, Vec<_>) =
            store.folders(instance).await?.into_iter().partition(|name| is_id(name));
        let own_ids = store.folders(&format!("{instance}/{namespace}")).await?;
        let mut catalog = Self {
            own: own_ids.iter().map(|id| Entry { id: id.clone(), folder: origin.folder(id) }).collect(),
            others: namespaces.into_iter().filter(|other| other != namespace).collect(),
            ..Self::default()
        };
        let mut foreign_ids = Vec::new();
        for other in catalog.others.iter().filter(|_| !unplaced.is_empty()) {
            // The credentials may not reach another namespace's folder, which leaves more in doubt.
            foreign_ids.extend(store.folders(&format!("{instance}/{other}")).await.unwrap_or_default());
        }
        let is_shared = !catalog.others.is_empty() || schedules_overlap(unplaced.iter().chain(&own_ids));
        // One with no namespace belongs where its schedule went on. Or else it is the origin's if nothing shows that the
        // store is shared, and the origin had not begun to record its namespace by then.
        for id in unplaced {
            let is_kin = |other: &str| schedule_of(other).is_some_and(|uid| schedule_of(&id) == Some(uid));
            let is_own = own_ids.iter().map(String::as_str).chain(new_id).any(is_kin)
                || (!is_shared && own_ids.first().is_none_or(|first| id < *first));
            let is_foreign = foreign_ids.iter().any(|other| is_kin(other));
            let entry = Entry { folder: format!("{instance}/{id}"), id };
            if is_own {
                catalog.own.push(entry);
            } else if !is_foreign {
                catalog.doubtful.push(entry);
            }
        }
        catalog.own.sort();
        Ok(catalog)
    }

    /// Its own from before `id`, oldest first.
    pub fn before(&self, id: &str) -> &[Entry] {
        &self.own[..self.own.partition_point(|entry| entry.id.as_str() < id)]
    }
}
