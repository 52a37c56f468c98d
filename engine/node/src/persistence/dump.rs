//! Writing a snapshot to a file or a spool. The loop walks the keyspace a step at a time, and a worker encodes what it finds.
//!
//! A lane runs its jobs in order. So a dump that is cancelled has cleared its temporary file away before the next
//! one makes it, and an older dump can never replace a newer one.

use std::{
    cell::Cell,
    io::{self, Write},
    path::PathBuf,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
};

use redoubt_base::{Millis, REDIS_VERSION, REDOUBT_VERSION};
use redoubt_keyspace::{Batch, Keyspace, Snapshot};
use redoubt_persist::{Encoder, Format, Gauge, Preface};

use super::about;
use crate::{Disk, Lane, disk, host::lock, prelude::*, spool::Spool, views::Dumper};

/// How much one step of the walk hands over, and how much may wait for the worker before the walk rests, in bytes.
const STEP_BYTES: usize = 256 * 1024;
const WALK_AHEAD_BYTES: usize = 4 * STEP_BYTES;
/// Only writers can bring the queue this far. The worker then stops compressing, which is most of its work.
const HURRY_BYTES: usize = 2 * WALK_AHEAD_BYTES;

/// The file's size, or why there is no file.
pub type Outcome = std::result::Result<u64, String>;

pub enum Destination {
    /// If `paced`, it is written back as it goes.
    File { temporary: PathBuf, target: PathBuf, paced: bool },
    /// If it `is_pulled`, the walk goes only as fast as the spool is emptied.
    Spool { spool: Arc<Spool>, is_pulled: bool },
}

pub struct Plan {
    pub lane: Lane,
    pub destination: Destination,
    pub format: Format,
    pub is_aof_base: bool,
    pub has_keys: bool,
    pub has_functions: bool,
}

impl Plan {
    /// For all the data.
    pub fn whole(lane: Lane, destination: Destination, format: Format) -> Self {
        Self { lane, destination, format, is_aof_base: false, has_keys: true, has_functions: true }
    }
}

enum Output {
    File(disk::Output),
    /// With how much it has been given.
    Spool(Arc<Spool>, u64),
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self {
            Self::File(output) => output.write(bytes),
            Self::Spool(spool, size) => {
                spool.push(bytes);
                *size += bytes.len() as u64;
                Ok(bytes.len())
            }
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// What the loop and the worker share.
struct Work {
    plan: Plan,
    disk: Arc<dyn Disk>,
    /// Only the worker locks it. It is gone once the dump has ended.
    encoder: Mutex<Option<Encoder<Output>>>,
    encoder_bytes: Gauge,
    outcome: Mutex<Option<Outcome>>,
    /// Of the batches that wait for the worker: the work that they are, and the memory that they take.
    queued_bytes: AtomicUsize,
    copied_bytes: AtomicUsize,
    is_cancelled: AtomicBool,
}

impl Work {
    /// Runs a stage, which gives the encoder back if the dump goes on.
    fn stage(&self, stage: impl FnOnce(Encoder<Output>) -> io::Result<Option<Encoder<Output>>>) {
        let mut encoder = lock(&self.encoder);
        let run = |encoder| {
            if self.is_cancelled.load(Relaxed) { Err(io::ErrorKind::Interrupted.into()) } else { stage(encoder) }
        };
        match encoder.take().map(run) {
            Some(Ok(next)) => *encoder = next,
            Some(Err(error)) => self.fail(&error),
            None => {}
        }
        if encoder.is_none() {
            self.encoder_bytes.clear();
        }
    }

    fn begin(&self, preface: Preface) {
        match self.open() {
            Ok(output) => {
                let mut encoder = Encoder::new(output, self.plan.format, preface);
                encoder.count_in(&self.encoder_bytes);
                *lock(&self.encoder) = Some(encoder);
            }
            Err(error) => self.fail(&error),
        }
    }

    fn fail(&self, error: &io::Error) {
        *lock(&self.outcome) = Some(Err(match &self.plan.destination {
            Destination::File { temporary, target, .. } => {
                let _ = self.disk.remove(temporary);
                about(target)(error)
            }
            Destination::Spool { .. } => error.to_string(),
        }));
    }

    fn open(&self) -> io::Result<Output> {
        Ok(match &self.plan.destination {
            Destination::File { temporary, paced, .. } => {
                Output::File(disk::Output::new(self.disk.create(temporary)?, *paced))
            }
            Destination::Spool { spool, .. } => Output::Spool(spool.clone(), 0),
        })
    }

    fn publish(&self, encoder: Encoder<Output>) -> io::Result<Option<Encoder<Output>>> {
        let output = encoder.finish()?;
        self.encoder_bytes.clear();
        let size = match output {
            Output::File(output) => output.file.sync().map(|()| output.size)?,
            Output::Spool(_, size) => size,
        };
        if let Destination::File { temporary, target, .. } = &self.plan.destination {
            self.disk.rename(temporary, target)?;
        }
        *lock(&self.outcome) = Some(Ok(size));
        Ok(None)
    }
}

pub struct Dump {
    /// Gone once the walk is over.
    snapshot: Option<Snapshot>,
    work: Arc<Work>,
    /// On the steady clock.
    pub started: Millis,
    next_step: Millis,
    /// It keeps a flushed database in memory, so it waits for no replica.
    is_urgent: bool,
    pub keys: usize,
    pub keys_walked: Cell<usize>,
}

impl Dumper<'_> {
    /// The dump holds the data as it is now.
    pub(crate) fn start_dump(&mut self, host: &mut dyn Host, plan: Plan) -> Dump {
        let snapshot = plan.has_keys.then(|| {
            loop {
                match self.keyspace.start_snapshot() {
                    Ok(snapshot) => break snapshot,
                    // Those who dump never run them all, so the rest are abandoned ones that tidying will end.
                    Err(_) => _ = self.keyspace.tidy(),
                }
            }
        });
        let summaries = (0..self.keyspace.databases()).map(|db| (db, self.keyspace.summary(db, self.clock.now)));
        let sizes: Vec<_> = summaries
            .filter(|(_, summary)| summary.keys > 0)
            .map(|(db, summary)| (db, summary.keys, summary.expiring))
            .collect();
        let keys = sizes.iter().map(|(_, keys, _)| keys).sum();
        let mut aux = vec![
            ("redis-ver", REDIS_VERSION.into()),
            ("redoubt-ver", REDOUBT_VERSION.into()),
            ("redis-bits", usize::BITS.to_string()),
            ("ctime", (self.clock.now / 1000).to_string()),
            ("used-mem", self.memory.data_bytes.to_string()),
            ("aof-base", u8::from(plan.is_aof_base).to_string()),
        ];
        aux.extend(self.replication.position(self.journal).iter().flat_map(|position| position.aux()));
        let preface = Preface {
            created: self.clock.now,
            aux,
            libraries: if plan.has_functions { self.scripting.library_sources() } else { Vec::new() },
            sizes,
            usage: self.config.saved_usage(),
        };
        let work = Arc::new(Work {
            plan,
            disk: host.disk(),
            encoder: Mutex::default(),
            encoder_bytes: Gauge::default(),
            outcome: Mutex::default(),
            queued_bytes: AtomicUsize::default(),
            copied_bytes: AtomicUsize::default(),
            is_cancelled: AtomicBool::default(),
        });
        let now = self.clock.steady_millis();
        let dump =
            Dump { snapshot, work, started: now, next_step: now, is_urgent: false, keys, keys_walked: Cell::new(0) };
        dump.submit(host, |work| work.begin(preface));
        if dump.snapshot.is_none() {
            dump.submit(host, |work| work.stage(|encoder| work.publish(encoder)));
        }
        dump
    }
}

impl Dump {
    fn submit(&self, host: &mut dyn Host, job: impl FnOnce(&Work) + Send + 'static) {
        let work = self.work.clone();
        host.submit(self.work.plan.lane, Box::new(move || job(&work)));
    }

    /// When the walk can go on, unless it is over or waits for the worker.
    pub fn next_step(&self) -> Option<Millis> {
        let is_full =
            matches!(&self.work.plan.destination, Destination::Spool { spool, is_pulled: true } if !spool.has_room());
        (self.snapshot.is_some()
            && self.work.queued_bytes.load(Relaxed) < WALK_AHEAD_BYTES
            && (self.is_urgent || !is_full))
            .then_some(self.next_step)
    }

    /// The copies of entries that have yet to be written. A large value is shared, and is not among them.
    pub fn copied_bytes(&self, keyspace: &Keyspace) -> usize {
        let batch = self.snapshot.as_ref().and_then(|snapshot| keyspace.snapshot_batch(snapshot));
        self.work.copied_bytes.load(Relaxed) + batch.map_or(0, Batch::allocated_bytes)
    }

    pub fn encoder_bytes(&self) -> usize {
        self.work.encoder_bytes.bytes()
    }

    /// Takes a step if one is due, and gives the outcome once there is one. `key_delay_micros` slows it for tests.
    pub fn step(
        &mut self,
        keyspace: &mut Keyspace,
        host: &mut dyn Host,
        now: Millis,
        key_delay_micros: u32,
    ) -> Option<Outcome> {
        let outcome = lock(&self.work.outcome).take();
        // The first key waits too, or a small save would end at once.
        self.next_step = self.next_step.max(self.started + Millis::from(key_delay_micros / 1000));
        self.is_urgent = self.snapshot.as_ref().is_some_and(|snapshot| keyspace.holds_flushed(snapshot));
        let is_due = self.next_step().is_some_and(|due| now >= due);
        let Some(snapshot) = &self.snapshot else { return outcome };
        let budget = if key_delay_micros == 0 { STEP_BYTES } else { 64 * (1000 / key_delay_micros as usize).max(1) };
        let is_over = outcome.is_some() || is_due && keyspace.advance_snapshot(snapshot, budget);
        // A large value that a write has handed over may be kept in memory by this batch alone.
        let is_worth_sending = |batch: &Batch| batch.has_objects() || batch.cost_bytes() >= STEP_BYTES;
        if is_due || is_over || keyspace.snapshot_batch(snapshot).is_some_and(is_worth_sending) {
            let batch = keyspace.take_snapshot_batch(snapshot);
            if is_due && !batch.is_empty() {
                self.next_step = now + Millis::from(key_delay_micros.div_ceil(1000));
            }
            self.hand_over(host, batch);
        }
        if let Some(snapshot) = self.snapshot.take_if(|_| is_over) {
            keyspace.end_snapshot(snapshot);
            self.submit(host, |work| work.stage(|encoder| work.publish(encoder)));
        }
        outcome
    }

    fn hand_over(&self, host: &mut dyn Host, batch: Batch) {
        let (cost, copied) = (batch.cost_bytes(), batch.allocated_bytes());
        self.keys_walked.update(|keys| keys + batch.len());
        self.work.queued_bytes.fetch_add(cost, Relaxed);
        self.work.copied_bytes.fetch_add(copied, Relaxed);
        self.submit(host, move |work| {
            let hurry = work.queued_bytes.load(Relaxed) > HURRY_BYTES;
            work.stage(|mut encoder| encoder.write(batch, hurry).map(|()| Some(encoder)));
            work.queued_bytes.fetch_sub(cost, Relaxed);
            work.copied_bytes.fetch_sub(copied, Relaxed);
        });
    }

    /// Waits until the worker has written all that writes have handed over, if that is much. Says whether it was.
    pub fn catch_up(&self, keyspace: &mut Keyspace, host: &mut dyn Host) -> bool {
        let unsent = self.snapshot.as_ref().and_then(|snapshot| keyspace.snapshot_batch(snapshot));
        if unsent.map_or(0, Batch::cost_bytes) + self.work.queued_bytes.load(Relaxed) < STEP_BYTES {
            return false;
        }
        if let Some(snapshot) = &self.snapshot {
            self.hand_over(host, keyspace.take_snapshot_batch(snapshot));
        }
        host.wait_for(self.work.plan.lane);
        true
    }

    /// Waits for the worker, if there is nothing else to do.
    pub fn rest(&self, host: &mut dyn Host) {
        if self.next_step().is_none() {
            host.wait_for(self.work.plan.lane);
        }
    }

    /// The target is left as it is, unless it is being replaced at this very moment.
    pub fn cancel(mut self, keyspace: &mut Keyspace, host: &mut dyn Host) {
        self.snapshot.take().into_iter().for_each(|snapshot| keyspace.end_snapshot(snapshot));
        self.work.is_cancelled.store(true, Relaxed);
        self.submit(host, |work| work.stage(|_| Ok(None)));
    }
}
