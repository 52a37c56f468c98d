//! Values that a worker has been given to free, and has yet to.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use redoubt_keyspace::Keyspace;

use crate::{Host, Lane};

#[derive(Default)]
struct Pending {
    values: AtomicUsize,
    /// Of the garbage whose size is known, and how many pieces there are of the rest.
    bytes: AtomicUsize,
    unmeasured: AtomicUsize,
}

#[derive(Default)]
pub struct Frees {
    /// How many values have been given to the worker, pending or not.
    pub submitted_values: usize,
    pending: Arc<Pending>,
}

impl Frees {
    pub fn pending_values(&self) -> usize {
        self.pending.values.load(Relaxed)
    }

    #[inline]
    pub fn pending_bytes(&self) -> usize {
        self.pending.bytes.load(Relaxed)
    }

    /// Whether some of what counts as data is about to be freed.
    #[inline]
    pub fn has_unmeasured(&self) -> bool {
        self.pending.unmeasured.load(Relaxed) > 0
    }

    pub fn submit(&mut self, keyspace: &mut Keyspace, host: &mut dyn Host) {
        for garbage in keyspace.garbage.drain(..) {
            let (values, bytes) = (garbage.values, garbage.bytes.unwrap_or(0));
            let unmeasured = usize::from(garbage.bytes.is_none());
            let pending = self.pending.clone();
            self.submitted_values += values;
            pending.values.fetch_add(values, Relaxed);
            pending.bytes.fetch_add(bytes, Relaxed);
            pending.unmeasured.fetch_add(unmeasured, Relaxed);
            let free = move || {
                drop(garbage);
                pending.values.fetch_sub(values, Relaxed);
                pending.bytes.fetch_sub(bytes, Relaxed);
                pending.unmeasured.fetch_sub(unmeasured, Relaxed);
            };
            host.submit(Lane::Free, Box::new(free));
        }
    }
}
