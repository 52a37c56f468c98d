//! What a node asks of the machine that it runs on.

use std::{
    io,
    net::IpAddr,
    path::{Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use redoubt_base::{Micros, Room};

use crate::{Disk, Node, config::Config};

pub type Job = Box<dyn FnOnce() + Send>;

/// Takes the addresses that a name has.
pub type Lookup = Box<dyn FnOnce(io::Result<Vec<IpAddr>>) + Send>;

/// For what the loop and a job share.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The kinds of background work, none of which waits for another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lane {
    Free,
    Sync,
    Save,
    Rewrite,
    /// For replicas, and from a master.
    Feed,
    Intake,
    /// For slots that move to another node.
    Export,
}

impl Lane {
    pub const ALL: [Self; 7] =
        [Self::Free, Self::Sync, Self::Save, Self::Rewrite, Self::Feed, Self::Intake, Self::Export];
}

pub trait Host {
    fn wall_clock(&self) -> Micros;

    /// Nanoseconds on a clock that never goes back. It is read after every command, so it must be cheap.
    fn nanos(&self) -> u64;

    fn sleep(&mut self, duration: Duration);

    /// Fills `bytes` with randomness fit for secrets.
    fn random(&mut self, bytes: &mut [u8]);

    /// The heap bytes in use, by size class. It is read before every command.
    fn allocated_bytes(&self) -> usize;

    /// What the process can still take of its container's memory, or of the machine's.
    fn room(&self) -> Room {
        Room::UNLIMITED
    }

    /// About what the host has allocated for the connections, such as for their encryption.
    fn connection_bytes(&self) -> usize {
        0
    }

    /// The memory limit of the container that the process is in, as it was a second ago at most.
    fn container_bytes(&self) -> Option<usize> {
        None
    }

    /// This and the next two are for a host that has an allocator of its own.
    fn heap(&self) -> Heap {
        Heap::default()
    }

    /// Gives freed memory back to the system now.
    fn purge_memory(&mut self) {}

    /// While it is on, an allocation takes the lowest hole that fits it, and not the one that was freed last.
    fn fill_lowest_holes(&mut self, _is_on: bool) {}

    /// Has a job run away from the loop, after those before it in its lane. [`Node::run`] is due when it ends.
    fn submit(&mut self, lane: Lane, job: Job);

    /// Waits until a lane has run all its jobs.
    fn wait_for(&mut self, lane: Lane);

    /// Looks a name up away from the loop, holding up no other lookup. [`Node::run`] is due when it ends.
    fn resolve(&mut self, name: &str, answer: Lookup);

    fn disk(&self) -> Arc<dyn Disk>;

    fn process_id(&self) -> u32;

    fn process(&self) -> Process;

    /// Accepts, reads and writes whatever is ready, without waiting. The node calls it during a long command.
    fn exchange(&mut self, node: &mut Node);

    /// Applies the settings that are the host's, such as addresses to listen on, and makes `dir` absolute. On failure
    /// none has changed, and it gives the setting's name and the cause.
    fn reconfigure(&mut self, old: &Config, new: &mut Config) -> Result<(), (&'static str, String)>;

    fn read_file(&mut self, path: &Path) -> io::Result<Vec<u8>>;

    /// The files that a path with wildcards names, each with its contents.
    fn read_matching(&mut self, pattern: &Path) -> io::Result<Vec<(PathBuf, Vec<u8>)>> {
        Ok(vec![(pattern.into(), self.read_file(pattern)?)])
    }

    /// Replaces a file such that a crash leaves the old contents or the new.
    fn replace_file(&mut self, path: &Path, contents: &[u8]) -> io::Result<()>;
}

/// The allocator's own counts.
#[derive(Clone, Copy, Default)]
pub struct Heap {
    pub allocated_bytes: usize,
    /// Of the pages that hold allocations.
    pub active_bytes: usize,
    /// Of the pages that hold none, and have not been given back yet.
    pub unpurged_bytes: usize,
    /// Both, and the allocator's own records.
    pub resident_bytes: usize,
}

impl Heap {
    pub fn hole_bytes(self) -> usize {
        self.active_bytes.saturating_sub(self.allocated_bytes)
    }
}

/// Facts for INFO and MEMORY.
#[derive(Default)]
pub struct Process {
    pub os: String,
    pub executable: String,
    pub resident_bytes: usize,
    pub system_memory_bytes: usize,
    pub allocator: String,
    pub heap: Heap,
    /// System time, then user time.
    pub cpu: [Duration; 2],
    pub command_thread_cpu: [Duration; 2],
}
