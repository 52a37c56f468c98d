//! Settings: what they are, how they are read at start, and CONFIG.

mod agreement;
mod cluster;
mod codec;
mod commands;
mod container;
mod derived;
mod durability;
mod known;
pub(crate) mod lines;
mod log;
pub(crate) mod others;
mod overrides;
mod process;
mod proxy;
mod reload;
mod replication;
pub(crate) mod rewrite;
mod settings;
mod startup;
mod tls;
pub(crate) mod typos;

pub use cluster::Endpoint;
pub use codec::{Exposure, LogLevel};
pub(crate) use commands::rows;
pub use durability::{Fsync, Shutdown};
pub(crate) use known::Known;
pub use lines::decode;
pub use log::{LogFormat, TimestampFormat};
pub(crate) use overrides::{Overrides, revert};
pub use process::{OomAdjustment, Supervision};
pub(crate) use reload::reload;
pub(crate) use replication::{PropagationErrors, host_name, master_address};
pub use settings::Config;
pub(crate) use settings::{Access, SETTINGS, Setting};
pub use startup::{Directive, Startup};
pub use tls::{CertificateField, ClientCertificates};
