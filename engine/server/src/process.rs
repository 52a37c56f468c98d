//! The process itself: its directory, limits, pid file and use of resources.

use std::{
    ffi::{OsStr, OsString},
    fs,
    os::unix::{ffi::OsStrExt, fs::FileExt},
    path::PathBuf,
    time::Duration,
};

use nix::{
    sys::{
        resource::{Resource, UsageWho, getrlimit, getrusage, setrlimit},
        time::TimeValLike,
        utsname::uname,
    },
    unistd,
};
use redoubt_node::{
    Heap, Process,
    config::{Config, Supervision},
};
use socket2::{Domain, SockAddr, Socket, Type};

use crate::allocator;

/// The descriptors that are always kept from clients, for listeners, files and the log. Redis keeps as many.
const BASIC_FILES: usize = 32;
/// More for the links of a server that has peers, and for the spare connections of internal users.
const PEER_FILES: usize = 96;
/// More for the connections to `http-port`.
const PROBE_FILES: usize = crate::health::MAX_CONNECTIONS + crate::scrapes::MAX_WAITING;

/// Changes to `dir`, and makes that absolute.
pub fn enter_directory(config: &mut Config) -> Result<(), String> {
    let entered = std::env::set_current_dir(&config.dir).and_then(|()| std::env::current_dir());
    config.dir = entered.map_err(|error| format!("cannot change to '{}': {error}", config.dir.display()))?;
    Ok(())
}

/// Raises the limit on open files as far as `maxclients` needs and the system allows. Returns how many clients fit.
pub fn make_room_for_clients(config: &Config) -> usize {
    let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) else { return config.maxclients };
    let is_proxy = !config.proxy.is_empty();
    // Each of a proxy's clients may need a link of its own.
    let files_each = 1 + usize::from(is_proxy);
    let wanted = ((config.maxclients * files_each + BASIC_FILES + PEER_FILES + PROBE_FILES) as u64).min(hard);
    let limit = if wanted > soft && setrlimit(Resource::RLIMIT_NOFILE, wanted, hard).is_ok() { wanted } else { soft };
    let limit = limit as usize;

    let has_peers = is_proxy || config.is_sentinel || config.cluster_enabled || !config.internal_users.is_empty();
    let for_peers = if has_peers { PEER_FILES } else { 0 };
    let for_probes = if config.http_port != 0 { PROBE_FILES } else { 0 };
    // Peers and probes seldom take all of theirs, so under a low limit they leave the clients half.
    let reserved = BASIC_FILES + (for_peers + for_probes).min(limit.saturating_sub(BASIC_FILES) / 2);
    (limit.saturating_sub(reserved) / files_each).clamp(1, config.maxclients)
}

/// Overwrites these arguments in the process's own memory, where `ps` would show them to every user of the machine.
pub fn hide_arguments(secrets: &[Vec<u8>]) -> std::io::Result<()> {
    /// The place of `arg_start` in `/proc/self/stat`, among the fields after the program's name.
    const ARG_START_FIELD: usize = 45;
    if secrets.is_empty() {
        return Ok(());
    }
    let stat = fs::read_to_string("/proc/self/stat")?;
    let start = stat.rsplit_once(')').and_then(|(_, fields)| fields.split_whitespace().nth(ARG_START_FIELD));
    let mut address: u64 = start.unwrap_or_default().parse().map_err(std::io::Error::other)?;
    let memory = fs::File::options().write(true).open("/proc/self/mem")?;
    for arg in fs::read("/proc/self/cmdline")?.split(|byte| *byte == 0) {
        if secrets.iter().any(|secret| secret == arg) {
            memory.write_all_at(&vec![b'*'; arg.len()], address)?;
        }
        address += arg.len() as u64 + 1;
    }
    Ok(())
}

/// Has the system end this thread's naps on time. By default it may add 50 microseconds to each.
pub fn sharpen_timers() {
    let _ = nix::sys::prctl::set_timerslack(1000);
}

/// Has the system interrupt this thread for the loop when they share a core. It keeps about a tenth of a busy one, so
/// that it cannot sit on a lock that the loop needs.
#[allow(unsafe_code)]
pub fn defer_to_other_threads() {
    use nix::libc::{SCHED_BATCH, SYS_sched_setattr, sched_attr, syscall};
    /// Since Linux 6.12, a thread that wakes goes ahead of one that has asked for longer slices.
    const SLICE_NANOS: u64 = 100_000_000;
    let wishes = sched_attr {
        size: size_of::<sched_attr>() as u32,
        sched_policy: SCHED_BATCH as u32,
        sched_nice: 10,
        sched_runtime: SLICE_NANOS,
        sched_flags: 0,
        sched_priority: 0,
        sched_deadline: 0,
        sched_period: 0,
    };
    // A hardened systemd unit, as Redis's packages have, kills the process for any call that changes its scheduling.
    if std::env::var_os("INVOCATION_ID").is_none() {
        // SAFETY: the call only reads the structure, whose size is in it.
        unsafe { syscall(SYS_sched_setattr, 0, &wishes, 0) };
    }
}

pub fn forbid_huge_pages() {
    let _ = nix::sys::prctl::set_thp_disable(true);
}

/// Carries on in a child with no terminal. No thread may have been started.
#[allow(unsafe_code)]
pub fn daemonize() -> Result<(), String> {
    let detach = || -> std::io::Result<()> {
        let null = fs::File::options().read(true).write(true).open("/dev/null")?;
        // SAFETY: there is only this thread, so the child inherits no lock that another holds.
        if unsafe { unistd::fork() }?.is_parent() {
            std::process::exit(0);
        }
        unistd::setsid()?;
        Ok([unistd::dup2_stdin, unistd::dup2_stdout, unistd::dup2_stderr]
            .into_iter()
            .try_for_each(|redirect| redirect(&null))?)
    };
    detach().map_err(|error| format!("cannot go into the background: {error}"))
}

/// What waits to hear that the server is ready.
pub enum Supervisor {
    Systemd { socket: OsString },
    Upstart,
}

impl Supervisor {
    pub fn find(config: &Config) -> Option<Self> {
        match config.supervised {
            Supervision::No => None,
            Supervision::Upstart => std::env::var_os("UPSTART_JOB").map(|_| Self::Upstart),
            Supervision::Systemd | Supervision::Auto => {
                std::env::var_os("NOTIFY_SOCKET").map(|socket| Self::Systemd { socket })
            }
        }
    }

    pub fn announce_ready(&self) {
        let (name, outcome) = match self {
            Self::Systemd { socket } => ("systemd", notify_systemd(socket)),
            // Upstart waits for the process to stop itself, and then continues it.
            Self::Upstart => ("Upstart", signal_hook::low_level::raise(signal_hook::consts::SIGSTOP)),
        };
        if let Err(error) = outcome {
            tracing::warn!("Cannot tell {name} that the server is ready: {error}");
        }
    }
}

fn notify_systemd(socket: &OsStr) -> std::io::Result<()> {
    let address = match socket.as_bytes() {
        [b'@', name @ ..] => [b"\0", name].concat(),
        path => path.to_vec(),
    };
    let address = SockAddr::unix(OsStr::from_bytes(&address))?;
    Socket::new(Domain::UNIX, Type::DGRAM, None)?.send_to(b"READY=1\n", &address).map(drop)
}

/// The file goes when this does.
pub struct PidFile(PathBuf);

impl PidFile {
    /// As in Redis, failing to write it does not stop the server.
    pub fn create(config: &Config) -> Option<Self> {
        let path = config.dir.join(config.pid_file()?);
        let written = fs::write(&path, format!("{}\n", std::process::id()));
        written.inspect_err(|error| tracing::warn!("Cannot write the pid file {}: {error}", path.display())).ok()?;
        Some(Self(path))
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

pub fn facts() -> Process {
    let cpu = |who| {
        let times = getrusage(who).map(|usage| [usage.system_time(), usage.user_time()]);
        times.map(|times| times.map(|time| Duration::from_micros(time.num_microseconds() as u64))).unwrap_or_default()
    };
    let os = uname()
        .map(|name| format!("{} {} {}", name.sysname().display(), name.release().display(), name.machine().display()));
    let heap = allocator::heap();
    Process {
        os: os.unwrap_or_default(),
        executable: std::env::current_exe().unwrap_or_default().display().to_string(),
        resident_bytes: resident_bytes(heap),
        system_memory_bytes: size_in("/proc/meminfo", "MemTotal:").unwrap_or(0),
        allocator: allocator::name(),
        heap,
        cpu: cpu(UsageWho::RUSAGE_SELF),
        command_thread_cpu: cpu(UsageWho::RUSAGE_THREAD),
    }
}

/// The machine's memory and swap.
pub fn machine_bytes() -> Option<usize> {
    ["MemTotal:", "SwapTotal:"].into_iter().map(|label| size_in("/proc/meminfo", label)).sum()
}

/// The part of the resident set that no file backs.
pub fn anonymous_bytes() -> Option<usize> {
    size_in("/proc/self/status", "RssAnon:")
}

fn resident_bytes(heap: Heap) -> usize {
    size_in("/proc/self/status", "VmRSS:").unwrap_or(heap.resident_bytes)
}

/// The bytes on a line such as `VmRSS: 12 kB`.
fn size_in(path: &str, label: &str) -> Option<usize> {
    let text = fs::read_to_string(path).ok()?;
    Some(
        text.lines().find_map(|line| line.strip_prefix(label))?.split_whitespace().next()?.parse::<usize>().ok()?
            * 1024,
    )
}
