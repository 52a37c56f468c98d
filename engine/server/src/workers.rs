//! The threads that work for the loop: one for each lane, started with its first job.

use std::{
    cell::Cell,
    collections::BTreeMap,
    net::ToSocketAddrs,
    sync::{
        Arc,
        mpsc::{Sender, channel},
    },
};

use mio::Waker;
use redoubt_node::{Job, Lane, Lookup};

thread_local!(static IS_WORKER: Cell<bool> = const { Cell::new(false) });

/// On a worker, offers the core to the loop. With one core between them it would otherwise wait a whole time slice.
pub fn give_way() {
    if IS_WORKER.get() {
        std::thread::yield_now();
    }
}

pub struct Workers {
    /// The queues are bounded by those who fill them.
    queues: BTreeMap<Lane, Sender<Job>>,
    waker: Arc<Waker>,
}

impl Workers {
    pub fn new(waker: Waker) -> Self {
        Self { queues: BTreeMap::new(), waker: Arc::new(waker) }
    }

    pub fn waker(&self) -> Arc<Waker> {
        self.waker.clone()
    }

    /// Runs the job on the spot if there is no thread to be had.
    pub fn submit(&mut self, lane: Lane, job: Job) {
        let queue = self.queues.entry(lane).or_insert_with(|| start(lane, self.waker.clone()));
        if let Err(refused) = queue.send(job) {
            self.queues.remove(&lane);
            refused.0();
            let _ = self.waker.wake();
        }
    }

    /// Each lookup has a thread of its own, since one may hang. The node has one at a time under way for each name.
    pub fn resolve(&self, name: &str, answer: Lookup) {
        let (name, waker, (handover, handed)) = (name.to_owned(), self.waker.clone(), channel::<Lookup>());
        let look_up = move || {
            let addresses =
                (name.as_str(), 0).to_socket_addrs().map(|found| found.map(|address| address.ip()).collect());
            if let Ok(answer) = handed.recv() {
                answer(addresses);
            }
            let _ = waker.wake();
        };
        match std::thread::Builder::new().name("dns".into()).spawn(look_up) {
            Ok(_) => _ = handover.send(answer),
            Err(error) => answer(Err(error)),
        }
    }

    pub fn wait_for(&mut self, lane: Lane) {
        if self.queues.contains_key(&lane) {
            let (done, waiting) = channel::<()>();
            self.submit(lane, Box::new(move || drop(done)));
            let _ = waiting.recv();
        }
    }
}

fn start(lane: Lane, waker: Arc<Waker>) -> Sender<Job> {
    let (queue, jobs) = channel::<Job>();
    let work = move || {
        IS_WORKER.set(true);
        for job in jobs {
            job();
            let _ = waker.wake();
            give_way();
        }
    };
    if let Err(error) = std::thread::Builder::new().name(format!("{lane:?}").to_lowercase()).spawn(work) {
        tracing::warn!("Cannot start a thread, so the loop does its work: {error}");
    }
    queue
}
