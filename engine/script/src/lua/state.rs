//! Owns a Lua state, and lends it the host for the length of a run.

use std::{cell::Cell, ptr::NonNull};

use mlua_sys as ffi;

use super::{
    heap::{self, Heap, MemoryGauge},
    native,
    stack::{Lua, REGISTRY},
    thread::Thread,
};
use crate::{context::Context, host::Host};

/// Lua makes these strings outside any protected call, where a refused allocation would exit the process.
const UNPROTECTED_MESSAGES: [&str; 3] =
    ["error in error handling", "C stack overflow", "cannot resume non-suspended coroutine"];

/// What every thread of a state can reach, through its allocator's user pointer.
pub struct Shared {
    pub heap: Heap,
    host: Cell<Option<NonNull<dyn Host>>>,
    pub context: Context,
}

pub struct State {
    raw: *mut ffi::lua_State,
    shared: NonNull<Shared>,
}

// SAFETY: a state is self-contained, and holds a host only while `lend` has it borrowed.
unsafe impl Send for State {}

impl State {
    /// A state with the base, coroutine, table, string and math libraries in its globals.
    pub fn new(memory_limit: usize) -> Self {
        let shared = Shared { heap: Heap::new(memory_limit), host: Cell::new(None), context: Context::default() };
        let shared = NonNull::from(Box::leak(Box::new(shared)));
        // SAFETY: `shared` outlives the state. No allocation is refused, so nothing here fails or raises.
        let raw = unsafe {
            let raw = ffi::lua_newstate(heap::reallocate, shared.as_ptr().cast());
            for open in [ffi::luaopen_base, ffi::luaopen_table, ffi::luaopen_string, ffi::luaopen_math] {
                ffi::lua_pushcfunction(raw, open);
                ffi::lua_call(raw, 0, 0);
            }
            raw
        };
        let state = Self { raw, shared };
        let lua = state.lua();
        for message in UNPROTECTED_MESSAGES {
            lua.push_bool(true);
            lua.set_field(REGISTRY, message);
        }
        native::set_hook(lua, native::INSTRUCTIONS_PER_TICK);
        state
    }

    /// The main thread.
    pub fn lua(&self) -> Lua<'_> {
        // SAFETY: both live until `self` is dropped.
        unsafe { Lua { raw: self.raw, shared: self.shared.as_ref() } }
    }

    pub fn thread(&mut self) -> Thread<'_> {
        // SAFETY: the thread lives until `self` is dropped, and every `Lua` of it borrows `self`.
        unsafe { Thread { raw: self.raw, shared: self.shared.as_ref() } }
    }

    /// Runs `body` with `host` within reach of [`Lua::with_host`].
    pub fn lend<R>(&mut self, host: &mut dyn Host, body: impl FnOnce(&mut Thread) -> R) -> R {
        struct Loan<'a>(&'a Shared);
        impl Drop for Loan<'_> {
            fn drop(&mut self) {
                self.0.host.set(None);
            }
        }
        let mut thread = self.thread();
        // SAFETY: only the lifetime changes, and `Loan` takes the pointer back before the borrow ends.
        let host = unsafe { std::mem::transmute::<NonNull<dyn Host + '_>, NonNull<dyn Host>>(NonNull::from(host)) };
        thread.shared.host.set(Some(host));
        let _loan = Loan(thread.shared);
        body(&mut thread)
    }
}

impl Drop for State {
    fn drop(&mut self) {
        // SAFETY: nothing borrows the state any more, and closing it is the last use of `shared`.
        unsafe {
            ffi::lua_close(self.raw);
            drop(Box::from_raw(self.shared.as_ptr()));
        }
    }
}

impl<'a> Lua<'a> {
    pub fn context(self) -> &'a Context {
        &self.shared.context
    }

    pub fn with_host<R>(self, body: impl FnOnce(&mut dyn Host) -> R) -> R {
        let mut host = self.shared.host.take().expect("Lua code runs only while a host is lent");
        // SAFETY: `lend` holds the borrow, and taking the pointer out of its cell makes this use the only one.
        let result = body(unsafe { host.as_mut() });
        self.shared.host.set(Some(host));
        result
    }

    /// All that counts against the memory limit, in bytes.
    pub fn memory_used(self) -> usize {
        self.shared.heap.used()
    }

    pub fn memory_gauge(self) -> MemoryGauge {
        self.shared.heap.gauge.clone()
    }

    pub fn set_memory_limit(self, bytes: usize) {
        self.shared.heap.limit.set(bytes);
    }

    pub fn set_process_room(self, room: redoubt_base::Room) {
        self.shared.heap.process_room.set(room);
    }

    /// Counts `new` bytes that the interpreter's owner holds against the limit, in place of `old`.
    pub fn replace_overhead(self, old: usize, new: usize) {
        self.shared.heap.resize(old, new);
    }

    /// Starts a new measurement for [`Self::peak_memory`] and [`Self::was_refused_memory`].
    pub fn reset_peak_memory(self) {
        self.shared.heap.peak.set(self.memory_used());
        self.shared.heap.renew_credit();
        self.shared.heap.has_refused.set(false);
    }

    pub fn peak_memory(self) -> usize {
        self.shared.heap.peak.get()
    }

    pub fn was_refused_memory(self) -> bool {
        self.shared.heap.has_refused.get()
    }

    /// Undoes whatever `collectgarbage` changed.
    pub fn reset_collector(self) {
        const LUA_DEFAULT_PERCENT: i32 = 200;
        // SAFETY: these only store settings.
        unsafe {
            ffi::lua_gc(self.raw, ffi::LUA_GCSETPAUSE, LUA_DEFAULT_PERCENT);
            ffi::lua_gc(self.raw, ffi::LUA_GCSETSTEPMUL, LUA_DEFAULT_PERCENT);
            ffi::lua_gc(self.raw, ffi::LUA_GCRESTART, 0);
        }
    }
}
