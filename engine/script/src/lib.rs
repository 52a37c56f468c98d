//! Sandboxed Lua 5.1: the cache behind `EVAL`, and the libraries behind `FCALL`.
//!
//! It knows no command, key or client. A script reaches the server only through the [`Host`] lent to its run.

mod api;
mod arguments;
mod cache;
mod context;
mod digest;
mod error;
mod flags;
mod functions;
mod host;
mod interpreter;
mod libs;
pub mod limits;
mod loader;
mod lua;
mod measure;
mod readonly;
mod sandbox;
mod to_lua;
mod to_reply;

pub use cache::{Script, ScriptCache};
pub use digest::Digest;
pub use error::Error;
pub use flags::Flags;
pub use functions::{Function, Libraries, Library, RestorePolicy};
pub use host::{Host, LoadHost, LogLevel, Permission, Propagation, Verdict};
pub use interpreter::{Input, Outcome};
pub use lua::MemoryGauge;
