//! The thread that frees large values.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
    mpsc::{Sender, channel},
};

use redoubt_keyspace::Garbage;

/// The thread starts with the first garbage. Its queue holds only what was in memory already.
#[derive(Default)]
pub struct Freer {
    queue: Option<Sender<Garbage>>,
    pending: Arc<AtomicUsize>,
}

impl Freer {
    /// Frees it on the spot if there is no thread to be had.
    pub fn free(&mut self, garbage: Garbage) {
        let (queue, values) = (self.queue.get_or_insert_with(|| start(self.pending.clone())), garbage.values);
        self.pending.fetch_add(values, Relaxed);
        if queue.send(garbage).is_err() {
            self.pending.fetch_sub(values, Relaxed);
            self.queue = None;
        }
    }

    pub fn pending(&self) -> usize {
        self.pending.load(Relaxed)
    }
}

fn start(pending: Arc<AtomicUsize>) -> Sender<Garbage> {
    let (sender, receiver) = channel::<Garbage>();
    let work = move || {
        for garbage in receiver {
            let values = garbage.values;
            drop(garbage);
            pending.fetch_sub(values, Relaxed);
        }
    };
    if let Err(error) = std::thread::Builder::new().name("freer".into()).spawn(work) {
        tracing::warn!("Cannot start the thread that frees large values: {error}");
    }
    sender
}
