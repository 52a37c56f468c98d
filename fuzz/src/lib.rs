//! What the targets share: the tests' sample data and make-believe host, and ways to run commands and scripts.

#[cfg(feature = "server")]
#[path = "../../engine/persist/tests/persist/data.rs"]
pub mod data;
#[cfg(feature = "server")]
#[path = "../../engine/node/tests/node/host.rs"]
pub mod host;
pub mod lua;
#[cfg(feature = "server")]
mod server;

#[cfg(feature = "server")]
pub use server::{STARTING_CONFIG_BYTES, call};
