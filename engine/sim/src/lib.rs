//! Real nodes on a fake network, disk and clock. Everything follows from a seed, so every failure can be replayed.
//!
//! A [`World`] runs the machines, [`Chaos`] harms them, and a [`Referee`] checks each turn of each member. What the
//! machines are, and what clients ask of them, is up to the scenarios in `tests/`.

mod chaos;
mod client;
mod disk;
mod host;
mod network;
mod process;
mod referee;
mod story;
mod world;

pub use chaos::Chaos;
pub use client::Client;
pub use disk::FakeDisk;
pub use network::Weather;
pub use referee::Referee;
pub use story::{explore, tell};
pub use world::{Crash, PORT, Plan, World};

/// In microseconds, as all times here are.
pub const MILLI: redoubt_base::Micros = 1000;
pub const SECOND: redoubt_base::Micros = 1000 * MILLI;
