//! The only code that touches Lua's C API. The rest of the crate is safe Rust on top of [`Lua`].
//!
//! Lua raises errors with `longjmp`, which must never cross a Rust frame that owns anything. Three rules ensure it:
//!
//! 1. Rust uses raw table access only, and calls Lua code through a protected call, so no metamethod runs under it.
//!    Scripts cannot make userdata, so the collector runs no finalizer either.
//! 2. The heap refuses an allocation only while C is the caller. Rust asks first, with [`Lua::reserve`].
//! 3. A native function returns its error, and a trampoline that owns nothing raises it.
//!
//! `mlua`'s high-level API is not used: it hands scripts its own userdata as error values, where Redis gives strings
//! and tables, and it makes a protected call for each allocation.
#![allow(unsafe_code)]

mod debug;
mod heap;
mod native;
mod stack;
mod state;

pub use native::{Native, Throw};
pub use stack::{GLOBALS, Kind, Lua, REGISTRY, upvalue};
pub use state::State;
