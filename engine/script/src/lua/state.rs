//! Owns a Lua state, and lends it the host for the length of a run.

use std::{
    cell::Cell,
    ptr::{self, NonNull},
};

use mlua_sys as ffi;

use super::{
    Throw,
    heap::{self, Heap, Policy},
    native,
    stack::{Lua, REGISTRY},
};
use crate::{context::Context, host::Host};

/// Lua makes these strings outside any protected call, where a refused allocation would exit the process.
const UNPROTECTED_MESSAGES: [&str; 3] =
    ["error in error handling", "C stack overflow", "cannot resume non-suspended coroutine"];

/// What every thread of a state can reach, through its allocator's user pointer.
pub struct Shared {
    pub heap: Heap,
    host: Cell<Option<NonNull<dyn Host>>>,
    context: Context,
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
        let heap = Heap { used: Cell::new(0), limit: Cell::new(memory_limit), policy: Cell::new(Policy::Grant) };
        let shared = Shared { heap, host: Cell::new(None), context: Context::default() };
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

    /// Runs `body` with `host` within reach of [`Lua::with_host`].
    pub fn lend<R>(&mut self, host: &mut dyn Host, body: impl FnOnce(Lua) -> R) -> R {
        struct Loan<'a>(&'a Shared);
        impl Drop for Loan<'_> {
            fn drop(&mut self) {
                self.0.host.set(None);
            }
        }
        let lua = self.lua();
        // SAFETY: only the lifetime changes, and `Loan` takes the pointer back before the borrow ends.
        let host = unsafe { std::mem::transmute::<NonNull<dyn Host + '_>, NonNull<dyn Host>>(NonNull::from(host)) };
        lua.shared.host.set(Some(host));
        let _loan = Loan(lua.shared);
        body(lua)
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
    /// # Safety
    /// `raw` is a thread of a [`State`] that lives for `'a`.
    #[inline]
    pub(super) unsafe fn from_raw(raw: *mut ffi::lua_State) -> Self {
        let mut shared = ptr::null_mut();
        // SAFETY: `State::new` made a `Shared` the allocator's user pointer.
        unsafe {
            ffi::lua_getallocf(raw, &mut shared);
            Self { raw, shared: &*shared.cast::<Shared>() }
        }
    }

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

    pub fn memory_used(self) -> usize {
        self.shared.heap.used.get()
    }

    pub fn set_memory_limit(self, bytes: usize) {
        self.shared.heap.limit.set(bytes);
    }

    /// Fails unless `bytes` more fit under the memory limit. Every Rust loop that a script can make allocate without
    /// bound calls this.
    pub fn reserve(self, bytes: usize) -> Result<(), Throw> {
        if self.shared.heap.has_room(bytes) { Ok(()) } else { Err(Throw::Memory) }
    }

    pub fn collect_garbage(self) {
        // SAFETY: no finalizer exists, so a collection runs no Lua code.
        unsafe { ffi::lua_gc(self.raw, ffi::LUA_GCCOLLECT, 0) };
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
