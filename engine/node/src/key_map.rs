//! A map from keys of any database, for the few keys that clients watch or wait for.

use std::collections::{BTreeMap, HashMap};

pub struct KeyMap<V>(BTreeMap<usize, HashMap<Box<[u8]>, V>>);

impl<V> Default for KeyMap<V> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<V: Default> KeyMap<V> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub fn get_mut(&mut self, db: usize, key: &[u8]) -> Option<&mut V> {
        self.0.get_mut(&db)?.get_mut(key)
    }

    pub fn entry(&mut self, db: usize, key: &[u8]) -> &mut V {
        self.0.entry(db).or_default().entry(key.into()).or_default()
    }

    /// Changes a value if there is one, and removes it if `keep` then says no.
    pub fn update(&mut self, db: usize, key: &[u8], keep: impl FnOnce(&mut V) -> bool) {
        let Some(keys) = self.0.get_mut(&db) else { return };
        if keys.get_mut(key).is_some_and(|value| !keep(value)) {
            keys.remove(key);
        }
        if keys.is_empty() {
            self.0.remove(&db);
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (usize, &[u8], &V)> {
        self.0.iter().flat_map(|(db, keys)| keys.iter().map(|(key, value)| (*db, &**key, value)))
    }
}
