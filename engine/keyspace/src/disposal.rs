//! What becomes of removed values: they are freed on the spot or on another thread, and what readers still share of
//! them is listed among the remnants.

use redoubt_values::Value;

use crate::{Keyspace, db::Db};

/// A collection with more elements than this is worth freeing on another thread.
const MAX_COUNT_FREED_IN_PLACE: usize = 64;

/// Which removals leave large values as [`Garbage`] and do not free them on the spot.
#[derive(Clone, Copy, Default)]
pub struct LazyFree {
    pub expire: bool,
    pub eviction: bool,
    /// Removals that are a side effect, as when SET or RENAME replaces a value.
    pub implicit: bool,
}

/// Removed data, freed by dropping it on any thread.
pub struct Garbage {
    /// How many keys' values it holds.
    pub values: usize,
    /// What dropping it frees. Finding that out takes time, so only eviction does, which needs to know.
    pub bytes: Option<usize>,
    _contents: Box<dyn Send>,
}

impl Garbage {
    pub fn new(values: usize, contents: impl Send + 'static) -> Self {
        Self { values, bytes: None, _contents: Box::new(contents) }
    }
}

fn is_slow_to_free(value: &Value) -> bool {
    matches!(value, Value::Large(large) if large.count() > MAX_COUNT_FREED_IN_PLACE)
}

impl Keyspace {
    #[inline]
    pub(crate) fn discard(&mut self, value: Option<Value>, lazy: bool) {
        let Some(mut value) = value else { return };
        self.leave_shared_parts(&mut value);
        if lazy && is_slow_to_free(&value) {
            self.garbage.push(Garbage::new(1, value));
        }
    }

    pub(crate) fn discard_evicted(&mut self, value: Option<Value>) {
        let Some(mut value) = value else { return };
        let remnant_bytes = redoubt_values::remnant_bytes();
        self.leave_shared_parts(&mut value);
        if self.options.lazy_free.eviction && is_slow_to_free(&value) {
            let bytes = value.allocated_bytes().saturating_sub(redoubt_values::remnant_bytes() - remnant_bytes);
            self.garbage.push(Garbage { bytes: Some(bytes), ..Garbage::new(1, value) });
        }
    }

    pub(crate) fn discard_db(&mut self, mut db: Db, lazy: bool) {
        if self.snapshots.has_readers() || self.has_lent_strings {
            let mut id = 0;
            while let Some(value) = db.store.object_mut(id) {
                self.leave_shared_parts(value);
                id += 1;
            }
        }
        if lazy && !db.index.is_empty() {
            self.garbage.push(Garbage::new(db.index.len(), db));
        }
    }

    /// Ends the offer of a command's long arguments. Those that were not stored are remnants for as long as a log has them.
    pub fn withdraw_offer(&mut self) {
        self.offered.drain(..).for_each(|bytes| Value::Shared(bytes).leave_shared_parts());
    }

    /// Only snapshots share the parts of a collection, so with none of those there is no need to look at each.
    #[inline]
    fn leave_shared_parts(&self, value: &mut Value) {
        if !matches!(value, Value::Large(_)) || self.snapshots.has_readers() {
            value.leave_shared_parts();
        }
    }
}
