//! What the server says about itself: counters, logs of slow things, and descriptions of its commands.

mod command;
mod histogram;
mod info;
mod latency;
mod memory;
pub mod metrics;
mod monitor;
pub mod reference;
mod slowlog;
mod stats;
mod syntax;

pub use command::help;
pub use info::Fields;
pub use latency::Latency;
pub use monitor::Monitors;
pub use slowlog::Slowlog;
pub use stats::Stats;

use crate::prelude::*;

pub fn rows() -> Vec<Row> {
    let parts = [command::rows(), info::rows(), latency::rows(), memory::rows(), monitor::rows(), slowlog::rows()];
    family(Group::Server, parts.into_iter().flatten())
}
