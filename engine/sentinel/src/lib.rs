//! Sentinel, as a state machine: time, a seed and messages go in; requests, events and state to save come out.
//!
//! It watches each master in one of two ways: `classic` is Redis's protocol, and `managed` makes the sentinels the
//! authority of a shard's members. It knows nothing of sockets, files, clients or how a server replicates.

mod classic;
mod commands;
mod config;
mod group;
mod instance;
mod link;
mod local;
mod managed;
mod report;
mod sentinel;
mod terms;
mod watch;

pub use classic::HELLO_CHANNEL;
pub use commands::Outcome;
pub use config::{Config, Line, Surroundings};
pub use link::{LinkEvent, LinkId, Login};
pub use local::Output;
pub use report::Health;
pub use sentinel::Sentinel;
pub use terms::Address;
