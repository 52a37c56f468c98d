//! The size of an encoder's buffers, for another thread to account for.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

/// A buffer is added before it is allocated, so that it never counts as someone else's.
#[derive(Clone, Default)]
pub struct Gauge(Arc<AtomicUsize>);

impl Gauge {
    pub(crate) fn add(&self, bytes: usize) {
        self.0.fetch_add(bytes, Relaxed);
    }

    pub fn bytes(&self) -> usize {
        self.0.load(Relaxed)
    }

    /// For when the encoder has been dropped.
    pub fn clear(&self) {
        self.0.store(0, Relaxed);
    }
}
