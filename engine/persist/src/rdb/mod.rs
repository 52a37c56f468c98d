//! The RDB format. It is written as version 11, the last that both Redis and Valkey read.

mod codes;
mod error;
mod loader;
mod lzf;
pub mod payload;
mod read;
mod survey;
pub(crate) mod write;

pub use error::{Cause, LoadError};
pub use loader::{KeyFilter, LoadOptions, Loader, Step};
pub use read::RoomCheck;
pub use survey::{Survey, survey};

/// Whether a file that starts with these bytes is an RDB, or an AOF with an RDB preamble. Five bytes are enough.
pub fn is_rdb(start: &[u8]) -> bool {
    start.starts_with(b"REDIS") || start.starts_with(b"VALKE")
}
