//! Settings: what they are, how they are read at start, and CONFIG.

mod agreement;
mod cluster;
mod codec;
mod commands;
mod derived;
mod durability;
pub(crate) mod lines;
mod others;
mod proxy;
mod reload;
mod replication;
pub(crate) mod rewrite;
mod settings;
mod startup;
mod tls;

pub use cluster::Endpoint;
pub use codec::{Exposure, LogLevel};
pub(crate) use commands::rows;
pub use durability::{Fsync, Shutdown};
pub use lines::decode;
pub(crate) use others::{Known, OTHERS};
pub(crate) use reload::reload;
pub(crate) use replication::{PropagationErrors, host_name, master_address};
pub use settings::Config;
pub(crate) use settings::{Access, SETTINGS, Setting};
pub use startup::{Directive, Startup};
pub use tls::ClientCertificates;
