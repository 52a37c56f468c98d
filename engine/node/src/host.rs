//! What a node asks of the machine that it runs on.

use std::{io, path::Path, time::Duration};

use redoubt_base::Micros;
use redoubt_keyspace::Garbage;

use crate::{Node, config::Config};

pub trait Host {
    fn wall_clock(&self) -> Micros;

    /// Nanoseconds on a clock that never goes back. It is read after every command, so it must be cheap.
    fn nanos(&self) -> u64;

    fn sleep(&mut self, duration: Duration);

    /// Fills `bytes` with randomness fit for secrets.
    fn random(&mut self, bytes: &mut [u8]);

    /// The heap bytes in use, by size class. It is read before every command when `maxmemory` is set.
    fn allocated_bytes(&self) -> usize;

    /// Gives freed memory back to the system now.
    fn purge_memory(&mut self);

    /// Drops `garbage` away from the command thread.
    fn free(&mut self, garbage: Garbage);

    /// How many values given to [`Host::free`] have yet to be dropped.
    fn pending_frees(&self) -> usize;

    fn process(&self) -> Process;

    /// Accepts, reads and writes whatever is ready, without waiting. The node calls it during a long command.
    fn exchange(&mut self, node: &mut Node);

    /// Applies the settings that are the host's, such as addresses to listen on, and makes `dir` absolute. On failure
    /// none has changed, and it gives the setting's name and the cause.
    fn reconfigure(&mut self, old: &Config, new: &mut Config) -> Result<(), (&'static str, String)>;

    fn read_file(&mut self, path: &Path) -> io::Result<Vec<u8>>;

    /// Replaces a file such that a crash leaves the old contents or the new.
    fn replace_file(&mut self, path: &Path, contents: &[u8]) -> io::Result<()>;
}

/// Facts for INFO and MEMORY.
#[derive(Default)]
pub struct Process {
    pub id: u32,
    pub os: String,
    pub executable: String,
    pub resident_bytes: usize,
    pub system_memory_bytes: usize,
    pub allocator: String,
    pub allocator_active_bytes: usize,
    pub allocator_resident_bytes: usize,
    /// System time, then user time.
    pub cpu: [Duration; 2],
    pub command_thread_cpu: [Duration; 2],
}
