//! One core for the servers, and another for the load.

use std::sync::OnceLock;

use nix::{
    sched::{CpuSet, sched_getaffinity, sched_setaffinity},
    unistd::Pid,
};

static CHOSEN: OnceLock<[usize; 2]> = OnceLock::new();

/// Moves this thread, and so the load that it starts, to one core. Returns another, for the servers.
pub fn divide() -> Result<usize, String> {
    let allowed = sched_getaffinity(Pid::this()).map_err(|error| error.to_string())?;
    let cores: Vec<_> = (0..CpuSet::count()).filter(|core| allowed.is_set(*core) == Ok(true)).collect();
    let [server_core, .., load_core] = cores[..] else { return Err("the benchmark needs two cores".into()) };
    pin_to(load_core).map_err(|error| error.to_string())?;
    Ok(CHOSEN.get_or_init(|| [server_core, load_core])[0])
}

pub fn chosen() -> [usize; 2] {
    *CHOSEN.get().expect("the cores are divided before any scenario runs")
}

/// Moves the calling thread.
pub fn pin_to(core: usize) -> nix::Result<()> {
    let mut own = CpuSet::new();
    own.set(core)?;
    sched_setaffinity(Pid::from_raw(0), &own)
}
