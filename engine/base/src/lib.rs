//! Small, pure helpers that every engine crate shares. Nothing here knows about keys, clients or the protocol.

pub mod glob;
mod heap;
pub mod long_double;
pub mod number;
mod prefetch;
pub mod privacy;
pub mod slots;
pub mod words;

pub use heap::{NoRoom, Room, block_bytes};
pub use prefetch::{Burst, prefetch};

/// Milliseconds since the Unix epoch.
pub type Millis = i64;

/// Microseconds since the Unix epoch.
pub type Micros = i64;

/// An allocation of exactly this size asks for a huge page. It should be one that gets filled.
pub const HUGE_BLOCK_BYTES: usize = 2 << 20;

/// The Redis release whose behaviour the engine has, and which it reports to clients.
pub const REDIS_VERSION: &str = "7.2.4";

/// The engine's own release.
pub const REDOUBT_VERSION: &str = env!("CARGO_PKG_VERSION");
