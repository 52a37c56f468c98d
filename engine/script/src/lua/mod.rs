//! The only code that touches Lua's C API. The rest of the crate is safe Rust on top of [`Lua`] and [`Thread`].
//!
//! **Borrowed strings stay valid.** The collector runs only while C is the caller, or through a `&mut Thread`. A
//! [`Lua`], and every slice that it gives out, is a shared borrow of that thread.
//!
//! **A miscounted stack aborts.** Lua is built with its API checks, which cover indexes, kinds and room on the stack.
//!
//! **No error crosses Rust.** Lua raises with `longjmp`, and aborts if Rust is the caller. Three rules avoid that:
//!
//! 1. Rust uses raw table access only, and calls Lua code through a protected call, so no metamethod runs under it.
//!    Scripts cannot make userdata, so the collector runs no finalizer either.
//! 2. The heap refuses an allocation only while C is the caller. Rust asks first, with [`Lua::reserve`].
//! 3. A native function returns its error, and a trampoline that owns nothing raises it.
//!
//! `mlua`'s high-level API is not used: it hands scripts its own userdata as error values, where Redis gives strings
//! and tables, and it makes a protected call for each allocation.
#![allow(unsafe_code)]

mod budget;
mod callbacks;
mod debug;
mod heap;
mod native;
mod stack;
mod state;
#[cfg(test)]
mod tests;
mod thread;

pub use budget::Buffer;
pub use heap::MemoryGauge;
pub use native::{Native, Throw};
pub use stack::{GLOBALS, Kind, Lua, REGISTRY, upvalue};
pub use state::State;
pub use thread::Thread;
