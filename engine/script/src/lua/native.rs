//! Rust functions that Lua can call, and the instruction hook. Every `longjmp` of ours starts here.

use std::ffi::c_int;

use mlua_sys as ffi;

use super::{
    heap::Policy,
    stack::{Lua, upvalue},
    thread::Thread,
};

/// How often a running script lets the host look at the clock: some tens of microseconds of pure Lua.
pub(super) const INSTRUCTIONS_PER_TICK: i32 = 10_000;

/// An error on its way to Lua.
#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Throw {
    /// The value on top of the stack.
    Top,
    /// "not enough memory". Lua runs no `xpcall` handler for it.
    Memory,
}

/// How many values on top of the stack a native function returns.
pub type Native = Result<i32, Throw>;

impl Lua<'_> {
    /// Pushes `function`, which pops `upvalues` values to keep.
    pub fn push_closure<F: Fn(Lua) -> Native + Copy>(self, _function: F, upvalues: u8) {
        // SAFETY: `_function` shows that `F` has a value, as `conjure` requires.
        unsafe { ffi::lua_pushcclosure(self.raw, call_native::<F>, upvalues.into()) }
    }

    /// Sets a field of the table on top.
    pub fn define<F: Fn(Lua) -> Native + Copy>(self, name: &str, function: F) {
        self.push_closure(function, 0);
        self.set_field(-2, name);
    }

    /// Like [`Self::define`], for a function that calls or compiles Lua code.
    pub fn define_caller<F: Fn(&mut Thread) -> Native + Copy>(self, name: &str, _function: F) {
        // SAFETY: `_function` shows that `F` has a value, as `conjure` requires.
        unsafe { ffi::lua_pushcclosure(self.raw, call_caller::<F>, 0) };
        self.set_field(-2, name);
    }

    /// Makes `check` run before a function of Lua's own library, a field of the table on top. Both run in one call
    /// frame, so error messages stay the same. The function must not use upvalues.
    pub fn guard<F: Fn(Lua) -> Result<(), Throw> + Copy>(self, name: &str, _check: F) {
        self.get_field(-1, name);
        // SAFETY: `_check` shows that `F` has a value, and the assertion covers the upvalue that `call_guarded` calls.
        unsafe {
            assert!(ffi::lua_iscfunction(self.raw, -1) != 0, "{name} is part of Lua's library");
            ffi::lua_pushcclosure(self.raw, call_guarded::<F>, 1);
        }
        self.set_field(-2, name);
    }
}

/// # Safety
/// A value of `F` has existed.
unsafe fn conjure<F: Copy>() -> F {
    const { assert!(size_of::<F>() == 0, "a native function captures nothing") };
    // SAFETY: a type without bytes has one value, and `Copy` allows another of it.
    unsafe { std::mem::zeroed() }
}

/// Runs `body` as Rust, then hands back to C or raises.
///
/// # Safety
/// Lua has just called the caller on `raw`, and the caller owns nothing that needs dropping.
#[inline(always)]
unsafe fn enter<T: Copy>(raw: *mut ffi::lua_State, body: impl Fn(&mut Thread) -> Result<T, Throw> + Copy) -> T {
    // SAFETY: the state outlives a call that it makes. Rust's frames further up are in `Thread::call`, so hold no `Lua`.
    let mut thread = unsafe { Thread::from_raw(raw) };
    let heap = &thread.shared.heap;
    heap.policy.set(Policy::Grant);
    let result = body(&mut thread);
    thread.collect_if_due();
    heap.policy.set(Policy::Limit);
    match result {
        Ok(value) if heap.has_room(0) => value,
        // SAFETY: this frame and the caller's own nothing.
        Err(Throw::Top) if heap.has_room(0) => unsafe { ffi::lua_error(raw) },
        _ => {
            heap.policy.set(Policy::Refuse);
            // SAFETY: as above. The refused allocation raises before anything is pushed.
            unsafe { ffi::lua_newuserdata(raw, 0) };
            unreachable!("a refused allocation raises")
        }
    }
}

unsafe extern "C-unwind" fn call_native<F: Fn(Lua) -> Native + Copy>(raw: *mut ffi::lua_State) -> c_int {
    // SAFETY: only Lua calls this, after `push_closure` saw an `F`.
    unsafe { enter(raw, |thread| conjure::<F>()(thread.lua()).map(|count| checked_results(thread, count))) }
}

unsafe extern "C-unwind" fn call_caller<F: Fn(&mut Thread) -> Native + Copy>(raw: *mut ffi::lua_State) -> c_int {
    // SAFETY: only Lua calls this, after `define_caller` saw an `F`.
    unsafe { enter(raw, |thread| conjure::<F>()(thread).map(|count| checked_results(thread, count))) }
}

/// Lua takes the count on trust, and reads a negative one as a yield.
#[inline]
fn checked_results(thread: &Thread, count: i32) -> i32 {
    assert!((0..=thread.lua().top()).contains(&count), "the results are on the stack");
    count
}

unsafe extern "C-unwind" fn call_guarded<F: Fn(Lua) -> Result<(), Throw> + Copy>(raw: *mut ffi::lua_State) -> c_int {
    // SAFETY: only Lua calls this, after `guard` saw an `F` and stored a C function. This frame owns nothing.
    unsafe {
        enter(raw, |thread| conjure::<F>()(thread.lua()));
        ffi::lua_tocfunction(raw, upvalue(1)).map_or(0, |original| original(raw))
    }
}

pub(super) fn set_hook(lua: Lua, instructions: i32) {
    // SAFETY: this only stores the hook, which coroutines inherit.
    unsafe { ffi::lua_sethook(lua.raw, Some(hook), ffi::LUA_MASKCOUNT, instructions) };
}

/// Once a script is killed the hook fires at every instruction, so `pcall` gains it nothing.
unsafe extern "C-unwind" fn hook(raw: *mut ffi::lua_State, _: *mut ffi::lua_Debug) {
    let tick = |thread: &mut Thread| {
        let lua = thread.lua();
        let verdict = crate::context::tick(lua);
        set_hook(lua, if verdict.is_ok() { INSTRUCTIONS_PER_TICK } else { 1 });
        verdict
    };
    // SAFETY: only Lua calls this, and a count hook may raise.
    unsafe { enter(raw, tick) }
}
