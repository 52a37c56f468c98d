//! The real machine, as the node's host.

use std::{
    io::{self, Read},
    os::unix::net::UnixStream,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
        mpsc::SyncSender,
    },
    time::{Duration, SystemTime},
};

use mio::{Interest, Waker};
use redoubt_base::{Micros, Room};
use redoubt_node::{Disk, Heap, Host, Job, Lane, Lookup, Node, Process, Signal, config::Config};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use crate::{
    allocator,
    disk::RealDisk,
    files, listeners, logging,
    network::{Network, WAKE},
    oom_score::OomScore,
    process, room,
    scrapes::{Scrape, Scrapes},
    service::Service,
    tls::Tls,
    workers::Workers,
};

/// Signals, turned into a flag and a wake-up of the loop.
struct Signals {
    latest: Arc<AtomicUsize>,
    wake_ups: mio::net::UnixStream,
}

impl Signals {
    fn catch(network: &Network) -> io::Result<Self> {
        let (latest, (reader, writer)) = (Arc::default(), UnixStream::pair()?);
        reader.set_nonblocking(true)?;
        for signal in [SIGINT, SIGTERM] {
            signal_hook::flag::register_usize(signal, Arc::clone(&latest), signal as usize)?;
            signal_hook::low_level::pipe::register(signal, writer.try_clone()?)?;
        }
        // Losing the terminal is no reason to stop.
        signal_hook::flag::register(SIGHUP, Arc::default())?;
        let mut wake_ups = mio::net::UnixStream::from_std(reader);
        network.registry().register(&mut wake_ups, WAKE, Interest::READABLE)?;
        Ok(Self { latest, wake_ups })
    }

    #[inline]
    fn take(&mut self) -> Option<Signal> {
        if self.latest.load(Relaxed) == 0 {
            return None;
        }
        let _ = self.wake_ups.read(&mut [0; 256]);
        Some(if self.latest.swap(0, Relaxed) == SIGINT as usize { Signal::Interrupt } else { Signal::Terminate })
    }
}

pub struct Machine {
    pub network: Network,
    signals: Signals,
    workers: Workers,
    scrapes: Option<Scrapes>,
    /// The processor's cycle counter where that is steady, which is several times cheaper than a system clock.
    clock: quanta::Clock,
    clock_start: u64,
    oom_score: OomScore,
    /// The role that the log and the OOM score were last given.
    is_replica: Option<bool>,
}

impl Machine {
    pub fn new() -> Result<Self, String> {
        let network = Network::new().map_err(|error| format!("cannot poll sockets: {error}"))?;
        let signals = Signals::catch(&network).map_err(|error| format!("cannot catch signals: {error}"))?;
        let waker = Waker::new(network.registry(), WAKE).map_err(|error| format!("cannot poll sockets: {error}"))?;
        let clock = quanta::Clock::new();
        Ok(Self {
            network,
            signals,
            workers: Workers::new(waker),
            scrapes: None,
            clock_start: clock.raw(),
            clock,
            oom_score: OomScore::default(),
            is_replica: None,
        })
    }

    /// Gives the queue to put scrapes in.
    pub fn serve_metrics(&mut self) -> io::Result<SyncSender<Scrape>> {
        let (scrapes, queue) = Scrapes::start(self.workers.waker())?;
        self.scrapes = Some(scrapes);
        Ok(queue)
    }

    /// Waits for input or a timer, runs what is due, and sends the replies.
    pub fn turn(&mut self, service: &mut impl Service) -> Result<(), String> {
        self.receive(service, service.idle_time()).map_err(|error| format!("cannot poll sockets: {error}"))?;
        service.run(self);
        if self.is_replica != Some(service.is_replica()) {
            self.follow_role(service.config(), service.is_replica());
        }
        self.network.send(service);
        Ok(())
    }

    #[cold]
    pub fn follow_role(&mut self, config: &Config, is_replica: bool) {
        self.is_replica = Some(is_replica);
        logging::set_role(is_replica);
        if let Err(error) = self.oom_score.apply(config, is_replica) {
            tracing::warn!("Cannot apply oom-score-adj: {error}");
        }
    }

    /// The part of [`Host::reconfigure`] that comes after the OOM score, which is put back if this fails.
    fn reconfigure_sockets(&mut self, old: &Config, new: &mut Config) -> Result<(), (&'static str, String)> {
        if new.maxclients > old.maxclients {
            let room = process::make_room_for_clients(new);
            if room < new.maxclients {
                let cause = format!(
                    "The operating system is not able to handle the specified number of clients, try with {room}"
                );
                return Err(("maxclients", cause));
            }
        }
        let tls = (new.tls_edits != old.tls_edits).then(|| Tls::new(new)).transpose()?;
        let sources = (new.bind_source_addr != old.bind_source_addr).then(|| listeners::sources(new)).transpose();
        let sources = sources.map_err(|cause| ("bind-source-addr", cause))?;
        if new.dir != old.dir {
            process::enter_directory(new).map_err(|cause| ("dir", cause))?;
        }
        if (&new.bind, listeners::ports(new)) != (&old.bind, listeners::ports(old))
            && let Err(cause) = self.network.listen_on_tcp(new)
        {
            if let Err(cause) = self.network.listen_on_tcp(old).and(process::enter_directory(&mut old.clone())) {
                tracing::warn!("Cannot go back to the earlier settings: {cause}");
            }
            return Err(match (new.port == old.port, new.tls_port == old.tls_port) {
                (true, true) => ("bind", format!("Failed to bind to specified addresses: {cause}")),
                (true, false) => ("tls-port", format!("Unable to listen on this port: {cause}")),
                (false, _) => ("port", format!("Unable to listen on this port: {cause}")),
            });
        }
        if let Some(tls) = tls {
            self.network.tls = tls;
        }
        if let Some(sources) = sources {
            self.network.sources = sources;
        }
        self.network.follow_tls(old, new);
        Ok(())
    }

    fn receive(&mut self, service: &mut impl Service, timeout: Duration) -> io::Result<()> {
        self.network.receive(service, timeout)?;
        if let Some(signal) = self.signals.take() {
            service.signal(signal);
        }
        if let Some(pages) = self.scrapes.as_ref().and_then(Scrapes::poll) {
            let _ = pages.send(service.metrics(self));
        }
        Ok(())
    }
}

impl Host for Machine {
    fn wall_clock(&self) -> Micros {
        SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_micros() as Micros)
    }

    fn nanos(&self) -> u64 {
        self.clock.delta_as_nanos(self.clock_start, self.clock.raw())
    }

    fn sleep(&mut self, duration: Duration) {
        std::thread::sleep(duration);
    }

    fn random(&mut self, bytes: &mut [u8]) {
        getrandom::fill(bytes).expect("the system has a source of randomness");
    }

    fn allocated_bytes(&self) -> usize {
        allocator::allocated_bytes()
    }

    fn room(&self) -> Room {
        Room(room::left)
    }

    fn connection_bytes(&self) -> usize {
        crate::tls::held_bytes()
    }

    fn container_bytes(&self) -> Option<usize> {
        room::container_bytes()
    }

    fn heap(&self) -> Heap {
        allocator::heap()
    }

    fn purge_memory(&mut self) {
        allocator::purge();
    }

    fn fill_lowest_holes(&mut self, is_on: bool) {
        allocator::use_thread_cache(!is_on);
    }

    fn submit(&mut self, lane: Lane, job: Job) {
        self.workers.submit(lane, job);
    }

    fn wait_for(&mut self, lane: Lane) {
        self.workers.wait_for(lane);
    }

    fn resolve(&mut self, name: &str, answer: Lookup) {
        self.workers.resolve(name, answer);
    }

    fn disk(&self) -> Arc<dyn Disk> {
        Arc::new(RealDisk)
    }

    fn process_id(&self) -> u32 {
        std::process::id()
    }

    fn process(&self) -> Process {
        process::facts()
    }

    fn exchange(&mut self, node: &mut Node) {
        self.network.send(node);
        // A failure to poll will recur in the next turn, which reports it.
        let _ = self.receive(node, Duration::ZERO);
    }

    fn reconfigure(&mut self, old: &Config, new: &mut Config) -> Result<(), (&'static str, String)> {
        let is_replica = self.is_replica.unwrap_or_default();
        let changes_score =
            new.oom_score_adj != old.oom_score_adj || new.oom_score_adj_values != old.oom_score_adj_values;
        if changes_score {
            let failure = |error| ("oom-score-adj", format!("Failed to set current oom_score_adj: {error}"));
            self.oom_score.apply(new, is_replica).map_err(failure)?;
        }
        let outcome = self.reconfigure_sockets(old, new);
        if outcome.is_ok() {
            logging::configure(new);
        } else if changes_score {
            self.follow_role(old, is_replica);
        }
        outcome
    }

    fn read_file(&mut self, path: &Path) -> io::Result<Vec<u8>> {
        files::read_settings(path)
    }

    fn read_matching(&mut self, pattern: &Path) -> io::Result<Vec<(PathBuf, Vec<u8>)>> {
        files::read_matching(pattern)
    }

    fn replace_file(&mut self, path: &Path, contents: &[u8]) -> io::Result<()> {
        files::replace(path, contents)
    }
}
