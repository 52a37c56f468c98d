//! What a running script needs from the server around it.

use std::time::Duration;

use redoubt_resp::Reply;

/// The server, as one run of a script or function sees it.
pub trait Host {
    /// Executes a command, or refuses it, and writes exactly one reply. `args` is never empty, and `reply` is in the
    /// protocol that the script chose with `redis.setresp`. Its `max_len` is what the script has memory for.
    fn call(&mut self, args: &[&[u8]], reply: &mut Reply);

    /// Called every few thousand instructions, so that the server can answer other clients during a long script.
    fn tick(&mut self) -> Verdict;

    /// Whether the script's user may run the command. `args` is never empty.
    fn check_acl(&mut self, args: &[&[u8]]) -> Permission;

    fn log(&mut self, level: LogLevel, message: &[u8]);

    /// Chooses where the script's later writes are sent. Each run starts with [`Propagation::all`].
    fn set_propagation(&mut self, targets: Propagation);

    /// The run is over, and has freed many megabytes that the allocator should give back to the system.
    fn purge_memory(&mut self) {}
}

/// The server, as the top level of a function library sees it.
pub trait LoadHost {
    /// The time on any clock that never goes back.
    fn now(&mut self) -> Duration;

    fn log(&mut self, level: LogLevel, message: &[u8]);
}

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Verdict {
    Continue,
    /// Ends the script with an error that it cannot catch.
    Kill,
}

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Permission {
    Allowed,
    Denied,
    UnknownCommand,
}

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum LogLevel {
    Debug,
    Verbose,
    Notice,
    Warning,
}

bitflags::bitflags! {
    /// The values of `redis.REPL_*`.
    #[derive(Clone, Copy, PartialEq, Eq, Debug)]
    pub struct Propagation: u8 {
        const AOF = 1;
        const REPLICAS = 2;
    }
}
