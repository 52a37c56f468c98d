//! A third copy of each password, in memory, for the moment when both of an instance's Secrets are deleted at once.

use std::collections::{HashMap, HashSet};
use std::sync::{Mutex, MutexGuard, PoisonError};

use kube::ResourceExt;
use kube::runtime::reflector::Store;

use super::Watched;
use crate::names::Identity;
use crate::password::Password;

pub struct Passwords {
    by_uid: Mutex<HashMap<String, Password>>,
    instances: Store<Watched>,
}

impl Passwords {
    pub fn new(instances: Store<Watched>) -> Self {
        Self { by_uid: Mutex::default(), instances }
    }

    pub fn recall(&self, id: &Identity) -> Option<Password> {
        self.lock().get(&id.uid).cloned()
    }

    /// Also forgets deleted instances, so the map is no larger than the cluster's list of them.
    pub fn remember(&self, id: &Identity, password: Password) {
        let mut by_uid = self.lock();
        if by_uid.len() > self.instances.len() {
            let alive: HashSet<_> = self.instances.state().iter().filter_map(|instance| instance.uid()).collect();
            by_uid.retain(|uid, _| alive.contains(uid));
        }
        by_uid.insert(id.uid.clone(), password);
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<String, Password>> {
        self.by_uid.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
