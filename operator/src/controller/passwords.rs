//! A third copy of what was generated for each instance, in memory, for when all its Secrets are deleted at once.

use std::collections::{HashMap, HashSet};
use std::sync::{Mutex, MutexGuard, PoisonError};

use kube::ResourceExt;
use kube::runtime::reflector::Store;

use super::Watched;
use crate::access::Generated;
use crate::names::Identity;

pub struct Passwords {
    by_uid: Mutex<HashMap<String, Generated>>,
    instances: Store<Watched>,
}

impl Passwords {
    pub fn new(instances: Store<Watched>) -> Self {
        Self { by_uid: Mutex::default(), instances }
    }

    pub fn recall(&self, id: &Identity) -> Option<Generated> {
        self.lock().get(&id.uid).cloned()
    }

    /// Also forgets deleted instances, so the map is no larger than the cluster's list of them.
    pub fn remember(&self, id: &Identity, generated: Generated) {
        let mut by_uid = self.lock();
        if by_uid.len() > self.instances.len() {
            let alive: HashSet<_> = self.instances.state().iter().filter_map(|instance| instance.uid()).collect();
            by_uid.retain(|uid, _| alive.contains(uid));
        }
        by_uid.insert(id.uid.clone(), generated);
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<String, Generated>> {
        self.by_uid.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
