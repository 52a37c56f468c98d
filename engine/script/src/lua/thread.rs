//! Exclusive use of a Lua thread: the operations that can run the collector, and so free a borrowed string.

use std::{
    ffi::{CStr, c_int},
    mem, process, ptr,
};

use mlua_sys as ffi;

use super::{budget::Buffer, heap::Policy, stack::Lua, state::Shared};
use crate::context::Context;

unsafe extern "C" {
    fn redoubt_catch_up_collector(raw: *mut ffi::lua_State, bytes_to_next_run: usize);
}

pub struct Thread<'a> {
    pub(super) raw: *mut ffi::lua_State,
    pub(super) shared: &'a Shared,
}

impl<'a> Thread<'a> {
    /// # Safety
    /// `raw` is a thread of a state that lives for `'a`. No [`Lua`] of that state is in use while the result is
    /// borrowed mutably.
    #[inline]
    pub(super) unsafe fn from_raw(raw: *mut ffi::lua_State) -> Self {
        let mut shared = ptr::null_mut();
        // SAFETY: `State::new` made a `Shared` the allocator's user pointer.
        unsafe {
            ffi::lua_getallocf(raw, &mut shared);
            Self { raw, shared: &*shared.cast::<Shared>() }
        }
    }

    pub fn lua(&self) -> Lua<'_> {
        Lua { raw: self.raw, shared: self.shared }
    }

    pub fn context(&self) -> &'a Context {
        &self.shared.context
    }

    /// Like [`Lua::buffer`], for one that lasts across calls.
    pub fn buffer(&self) -> Buffer<'a> {
        Buffer::new(&self.shared.heap)
    }

    /// Calls the function under `arguments` values. Leaves its results and returns true, or its error and false.
    /// `results` of `None` keeps them all; `handler` is the absolute index of an error handler.
    pub fn call(&mut self, arguments: i32, results: Option<u8>, handler: Option<i32>) -> bool {
        // The checks in `lua_pcall` do not apply, since C counts as the caller from its start.
        let lua = self.lua();
        let height = lua.top();
        assert!((0..height).contains(&arguments), "the function and its arguments are on the stack");
        assert!(handler.is_none_or(|index| (1..=height).contains(&index)), "the handler is on the stack");
        assert!(results.is_none_or(|count| count <= 1 || lua.grow(count.into())), "the results have room");
        let results = results.map_or(ffi::LUA_MULTRET, c_int::from);
        // SAFETY: the assertions cover the arguments, and the call is protected.
        self.protected(|raw| unsafe { ffi::lua_pcall(raw, arguments, results, handler.unwrap_or(0)) })
    }

    /// Pushes the function that `source` defines and returns true, or pushes an error message.
    pub fn compile(&mut self, source: &[u8], name: &CStr) -> bool {
        // The parser does not keep the name's string alive through a collection. Strings are interned, so this copy does.
        self.lua().push_bytes(name.to_bytes());
        // This aborts if there is no room for the result.
        self.lua().push_nil();
        self.lua().pop(1);
        // SAFETY: the pointers are valid, the parser is protected, and it takes no precompiled code.
        let load = |raw| unsafe { ffi::luaL_loadbuffer(raw, source.as_ptr().cast(), source.len(), name.as_ptr()) };
        let compiled = self.protected(load);
        self.lua().replace(-2);
        compiled
    }

    /// Like [`Self::compile`], for the string at a positive `index`.
    pub fn compile_slot(&mut self, index: i32, name: &CStr) -> bool {
        assert!(index > 0, "the source is on the stack");
        let source = ptr::from_ref(self.lua().bytes(index).unwrap_or_default());
        // SAFETY: the slot keeps the string alive, since compiling runs no code that could change the slot.
        self.compile(unsafe { &*source }, name)
    }

    /// Runs `body`, which catches Lua's errors, with C as the caller.
    fn protected(&mut self, body: impl FnOnce(*mut ffi::lua_State) -> c_int) -> bool {
        /// A panic that has passed through Lua's frames leaves the state pointing into them.
        struct AbortOnPanic;
        impl Drop for AbortOnPanic {
            fn drop(&mut self) {
                process::abort();
            }
        }
        let guard = AbortOnPanic;
        self.shared.heap.policy.set(Policy::Limit);
        let status = body(self.raw);
        self.shared.heap.policy.set(Policy::Grant);
        mem::forget(guard);
        status == ffi::LUA_OK
    }

    /// Lets the collector catch up with what Rust has allocated. Lua 5.1 does not collect when an allocation fails, so
    /// near the memory limit this collects everything.
    #[inline]
    pub fn collect_if_due(&mut self) {
        if self.shared.heap.is_tight() {
            self.collect_once();
        }
        // SAFETY: no string is borrowed, no finalizer exists, and allocations are granted, so nothing raises.
        unsafe { redoubt_catch_up_collector(self.raw, self.shared.heap.room_for_garbage() / 4) }
    }

    /// Frees all garbage. Each collection only halves Lua's stack, its table of strings and its scratch buffer.
    pub fn collect_garbage(&mut self) {
        const WORTH_REPEATING_BYTES: usize = 16 << 10;
        loop {
            let before = self.shared.heap.used();
            self.collect_once();
            if before.saturating_sub(self.shared.heap.used()) < WORTH_REPEATING_BYTES {
                return;
            }
        }
    }

    #[cold]
    fn collect_once(&mut self) {
        // SAFETY: as in `collect_if_due`.
        unsafe { ffi::lua_gc(self.raw, ffi::LUA_GCCOLLECT, 0) };
        self.shared.heap.note_collection();
    }
}
