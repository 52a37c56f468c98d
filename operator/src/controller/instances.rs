//! The instances that the watches know of, in all of the operator's namespaces.

use std::collections::HashSet;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use futures::FutureExt;
use kube::ResourceExt;
use kube::runtime::reflector::Store;

use super::Watched;

/// Empty while the operator stands by.
#[derive(Clone, Default)]
pub struct Instances(Arc<Mutex<Vec<Store<Watched>>>>);

impl Instances {
    pub fn add(&self, store: Store<Watched>) {
        self.lock().push(store);
    }

    /// Whether there is a watch, and each has listed its instances. That proves the CRD and the permission to read it.
    pub fn are_listed(&self) -> bool {
        let stores = self.lock();
        !stores.is_empty() && stores.iter().all(|store| matches!(store.wait_until_ready().now_or_never(), Some(Ok(()))))
    }

    pub fn uids(&self) -> HashSet<String> {
        self.lock().iter().flat_map(Store::state).filter_map(|instance| instance.uid()).collect()
    }

    fn lock(&self) -> MutexGuard<'_, Vec<Store<Watched>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
