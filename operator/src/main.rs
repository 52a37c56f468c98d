//! The `redoubt-operator` program: flags, logging and the connection to Kubernetes.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use clap::{Parser, Subcommand, ValueEnum};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use redoubt_operator::{Settings, controller, transfer};
use tracing::Level;
use tracing_subscriber::{filter::Targets, prelude::*};

/// Runs the Redoubt resources of a Kubernetes cluster.
#[derive(Parser)]
#[command(version, args_conflicts_with_subcommands = true)]
struct Flags {
    #[command(subcommand)]
    job: Option<Job>,
    #[command(flatten)]
    settings: Option<Settings>,
    /// Where to answer GET /livez, /readyz and /metrics [default: nowhere]
    #[arg(long, value_name = "PORT")]
    http_port: Option<u16>,
    /// One of error, warn, info and debug
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log_level: Level,
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    log_format: LogFormat,
}

#[derive(Clone, ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

#[derive(Subcommand)]
enum Job {
    /// What the operator's Jobs run: one backup, restore or import
    Transfer {
        /// As JSON
        order: String,
        #[arg(long, value_name = "FILE", default_value = "/dev/termination-log")]
        report: PathBuf,
    },
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let flags = Flags::parse();
    // Libraries stay at `warn`: below it they may log request bodies, Secrets among them.
    let levels =
        Targets::new().with_default(Level::WARN.min(flags.log_level)).with_target("redoubt_operator", flags.log_level);
    let lines = match flags.log_format {
        LogFormat::Text => tracing_subscriber::fmt::layer().boxed(),
        LogFormat::Json => tracing_subscriber::fmt::layer().json().flatten_event(true).boxed(),
    };
    tracing_subscriber::registry().with(lines).with(levels).init();
    let Err(error) = run(flags).await else { return ExitCode::SUCCESS };
    tracing::error!("{error:#}");
    ExitCode::FAILURE
}

async fn run(flags: Flags) -> anyhow::Result<()> {
    if let Err(error) = raise_file_limit() {
        tracing::warn!("cannot raise the limit of open files: {error}");
    }
    if let Some(Job::Transfer { order, report }) = flags.job {
        std::process::exit(transfer::run(&order, &report).await);
    }
    let mut settings = flags.settings.context("--default-image is required")?;
    settings.cluster_domain.find_out().await;
    let listener = match flags.http_port {
        Some(port) => Some(listen(port).await.with_context(|| format!("cannot listen on port {port}"))?),
        None => None,
    };
    let client = kube::Client::try_default().await.context("cannot find the Kubernetes API server")?;
    tracing::info!(version = env!("CARGO_PKG_VERSION"), default_image = settings.default_image, "starting");
    controller::run(client, settings, listener).await?;
    tracing::info!("stopped");
    Ok(())
}

/// The operator keeps two connections to each member, and a container may start with room for only 1,024 files.
fn raise_file_limit() -> nix::Result<()> {
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, hard, hard)
}

/// Listens on both address families, or on IPv4 alone where the pod has no IPv6.
async fn listen(port: u16) -> std::io::Result<tokio::net::TcpListener> {
    let addresses = [SocketAddr::from(([0u8; 16], port)), SocketAddr::from(([0; 4], port))];
    tokio::net::TcpListener::bind(&addresses[..]).await
}
