//! What our changes to Lua's sources call. `build.rs` has the changes, and `c/lua.c` the declarations.

use std::{
    ffi::{CStr, c_char, c_int, c_uint},
    hash::BuildHasher,
    slice,
};

use foldhash::quality::FixedState;
use mlua_sys as ffi;

use super::{heap::Policy, thread::Thread};

/// The seed is fixed, so that a script sees the same order of keys on every server.
#[unsafe(no_mangle)]
unsafe extern "C" fn redoubt_hash_long_string(start: *const u8, length: usize) -> c_uint {
    // SAFETY: Lua passes the bytes of the string that it is making.
    let bytes = unsafe { slice::from_raw_parts(start, length) };
    FixedState::default().hash_one(bytes) as c_uint
}

#[unsafe(no_mangle)]
unsafe extern "C" fn redoubt_has_room(raw: *mut ffi::lua_State, bytes: usize) -> c_int {
    // SAFETY: Lua passes a live thread, which is only read here.
    let thread = unsafe { Thread::from_raw(raw) };
    thread.shared.heap.has_room(bytes).into()
}

/// Lua is at a point where it can collect, and has allocated enough to want to.
#[unsafe(no_mangle)]
unsafe extern "C" fn redoubt_collection_due(raw: *mut ffi::lua_State) {
    // SAFETY: Lua passes a live thread. It is used mutably only if C is the caller, when Rust has no borrow of it.
    let mut thread = unsafe { Thread::from_raw(raw) };
    let policy = &thread.shared.heap.policy;
    let interrupted = policy.replace(Policy::Grant);
    if interrupted != Policy::Grant {
        thread.collect_if_due();
    }
    policy.set(interrupted);
}

/// Aborts if Rust is the caller. Lua's own library raises errors, and may use the spare slots past a full stack.
#[cold]
#[unsafe(no_mangle)]
unsafe extern "C" fn redoubt_misuse(raw: *mut ffi::lua_State, expectation: *const c_char) {
    // SAFETY: Lua passes a live thread, which is only read here, and a string literal.
    let (thread, expectation) = unsafe { (Thread::from_raw(raw), CStr::from_ptr(expectation)) };
    assert!(thread.shared.heap.policy.get() != Policy::Grant, "Lua's API was misused: expected {expectation:?}");
}
