//! The server: sockets, files, clocks, threads and signals around a [`Node`] or a [`Proxy`].

mod allocator;
mod check;
mod cli;
mod connection;
mod disk;
mod files;
mod health;
mod huge_pages;
mod listeners;
mod logging;
mod machine;
mod mappings;
mod memory_limit;
mod network;
mod oom_score;
mod pacer;
mod process;
mod prompt;
mod room;
mod scrapes;
mod service;
mod tls;
mod workers;

use std::{ffi::OsString, path::Path, process::ExitCode};

use redoubt_base::{REDIS_VERSION, REDOUBT_VERSION};
use redoubt_node::{Host, Lane, Node, config::Startup};
use redoubt_proxy::Proxy;

use crate::{cli::Request, health::Health, machine::Machine, service::Service};

fn main() -> ExitCode {
    let mut args = std::env::args_os().peekable();
    let has_clients_name = args.next().is_some_and(|program| Path::new(&program).ends_with("redis-cli"));
    let is_client = has_clients_name || args.next_if(|first| first == "cli").is_some();
    let (name, outcome) = if is_client { ("redis-cli", prompt::run(args)) } else { ("redoubt-server", run(args)) };
    if let Err(cause) = &outcome {
        logging::report_fatal(name, cause);
    }
    if outcome.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn run(args: impl Iterator<Item = OsString>) -> Result<(), String> {
    cli::parse(args).and_then(|request| match request {
        Request::Print(text) => {
            println!("{text}");
            Ok(())
        }
        Request::Check(startup) => check(startup),
        Request::Serve(startup) => serve(startup),
        Request::CheckRdb(path) => check::rdb(&path),
        Request::CheckAof { path, fix } => check::aof(&path, fix),
    })
}

/// Goes as far as a start does before it listens or writes anything.
fn check(mut startup: Startup) -> Result<(), String> {
    process::enter_directory(&mut startup.config).map_err(|cause| format!("dir: {cause}"))?;
    logging::check(&startup.config)?;
    warnings(&startup).for_each(|warning| eprintln!("redoubt-server: {warning}"));
    let tls = tls::Tls::new(&startup.config).map_err(|(name, cause)| format!("{name}: {cause}"))?;
    tls.iter().flat_map(tls::Tls::warnings).for_each(|warning| eprintln!("redoubt-server: {warning}"));
    listeners::sources(&startup.config).map_err(|cause| format!("bind-source-addr: {cause}"))?;
    match startup.config.proxy.is_empty() {
        true => Node::new(startup, &mut Machine::new()?).map(drop),
        false => Proxy::new(startup, &Machine::new()?).map(drop),
    }
}

fn warnings(Startup { config, without_effect, warnings, .. }: &Startup) -> impl Iterator<Item = String> {
    let names: Vec<_> = without_effect.iter().copied().collect();
    let idle = (!names.is_empty()).then(|| format!("These settings have no effect in Redoubt: {}", names.join(", ")));
    let saves = config.keeps_files() && config.proxy.is_empty() && !config.is_sentinel;
    let unwritable = files::check_writable(&config.dir).err().filter(|_| saves);
    let unwritable =
        unwritable.map(|error| format!("Nothing can be saved in the dir {}: {error}", config.dir.display()));
    let nameless = (saves && !config.save.is_empty() && config.dbfilename.is_empty())
        .then(|| "dbfilename is empty, so the saves that the save rules ask for will fail".to_owned());
    warnings.iter().cloned().chain(idle).chain(unwritable).chain(nameless)
}

fn serve(mut startup: Startup) -> Result<(), String> {
    // From here on a fatal error has the log's format.
    logging::configure(&startup.config);
    process::enter_directory(&mut startup.config).map_err(|cause| format!("dir: {cause}"))?;
    logging::start(&startup.config)?;
    tracing::info!("Redoubt {REDOUBT_VERSION} is starting, compatible with Redis {REDIS_VERSION}");
    warnings(&startup).for_each(|warning| tracing::warn!("{warning}"));
    if let Err(error) = process::hide_arguments(&startup.secret_arguments) {
        tracing::warn!("Cannot hide the passwords on the command line from other users: {error}");
    }
    let is_proxy = !startup.config.proxy.is_empty();
    let room = process::make_room_for_clients(&startup.config);
    if room < startup.config.maxclients {
        tracing::warn!("The limit on open files leaves room for {room} clients, so maxclients is lowered to that");
        startup.room_for_clients = Some(room);
    }
    let mut machine = Machine::new()?;
    if is_proxy {
        return operate(Proxy::new(startup, &machine)?, machine, |_, _| Ok(()));
    }
    operate(Node::new(startup, &mut machine)?, machine, |node, machine| {
        let is_sentinel = node.config().is_sentinel;
        node.load(machine).map_err(|cause| if is_sentinel { cause } else { format!("cannot load the data: {cause}") })
    })
}

/// `load` runs once the probes are answered.
fn operate<S: Service>(
    mut service: S,
    mut machine: Machine,
    load: impl FnOnce(&mut S, &mut Machine) -> Result<(), String>,
) -> Result<(), String> {
    // Whatever can fail comes before going into the background, and threads after it.
    let config = service.config();
    machine.network.listen(config)?;
    let probes = listeners::tcp(config, config.http_port)?;
    let supervisor = process::Supervisor::find(config);
    if config.daemonize && supervisor.is_none() {
        process::daemonize()?;
    }
    let _pid_file = process::PidFile::create(config);
    machine.follow_role(config, config.replicaof.is_some());
    allocator::start_background_purging();
    process::sharpen_timers();
    if config.disable_thp {
        process::forbid_huge_pages();
    } else if config.proxy.is_empty() && !config.is_sentinel {
        huge_pages::start_preparing();
    }
    let health = Health::serve(probes, &mut machine).map_err(|error| format!("cannot serve http-port: {error}"))?;

    load(&mut service, &mut machine)?;
    if !service.has_stopped() {
        machine.network.announce(service.config());
        supervisor.inspect(process::Supervisor::announce_ready);
    }
    while !service.has_stopped() {
        health.set_ready(service.is_ready());
        machine.turn(&mut service)?;
    }
    health.set_ready(false);
    // A cancelled dump has its temporary file to clear away.
    [Lane::Save, Lane::Rewrite].into_iter().for_each(|lane| machine.wait_for(lane));
    tracing::warn!("Redoubt is now ready to exit, bye bye...");
    // The system takes the memory back far faster than it can be freed.
    std::mem::forget(service);
    Ok(())
}
