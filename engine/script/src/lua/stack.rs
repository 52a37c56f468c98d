//! A Lua thread's value stack, with only the operations that cannot raise.
//!
//! An index must name a slot of the stated kind, and more than 20 pushes need [`Lua::grow`]. A mistake in either aborts.

use std::{ffi::c_int, slice};

use mlua_sys as ffi;

use super::{heap::Policy, state::Shared};

unsafe extern "C" {
    fn redoubt_lacks_hash_part(raw: *mut ffi::lua_State, table: c_int) -> c_int;
}

pub const REGISTRY: i32 = ffi::LUA_REGISTRYINDEX;
pub const GLOBALS: i32 = ffi::LUA_GLOBALSINDEX;

/// The index of the running native function's `n`th upvalue.
pub const fn upvalue(n: i32) -> i32 {
    ffi::lua_upvalueindex(n)
}

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Kind {
    /// Past the top of the stack: an argument that was not given.
    Absent,
    Nil,
    Boolean,
    /// `cjson.null`, the only userdata that scripts meet.
    Null,
    Number,
    String,
    Table,
    Function,
    Thread,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Absent => "no value",
            Self::Nil => "nil",
            Self::Boolean => "boolean",
            Self::Null => "userdata",
            Self::Number => "number",
            Self::String => "string",
            Self::Table => "table",
            Self::Function => "function",
            Self::Thread => "thread",
        }
    }
}

/// A shared borrow of a [`super::Thread`]. Nothing is collected while it lasts.
#[derive(Clone, Copy)]
pub struct Lua<'a> {
    pub(super) raw: *mut ffi::lua_State,
    pub(super) shared: &'a Shared,
}

/// Calls a C API function that cannot raise.
macro_rules! api {
    ($lua:ident.$function:ident($($argument:expr),*)) => {{
        let raw = $lua.raw;
        // SAFETY: the thread is live, and while Rust is the caller Lua checks indexes, aborts in place of raising, and
        // does not collect.
        unsafe { ffi::$function(raw $(, $argument)*) }
    }};
}

impl<'a> Lua<'a> {
    pub fn top(self) -> i32 {
        api!(self.lua_gettop())
    }

    pub fn set_top(self, index: i32) {
        api!(self.lua_settop(index));
    }

    pub fn pop(self, count: i32) {
        self.set_top(-count - 1);
    }

    /// Makes room for `slots` more values; false once a frame would pass Lua's 8,000, or memory has run out.
    pub fn grow(self, slots: i32) -> bool {
        // Lua catches a refusal here by itself, and does not collect.
        self.shared.heap.policy.set(Policy::Limit);
        let has_grown = api!(self.lua_checkstack(slots)) != 0;
        self.shared.heap.policy.set(Policy::Grant);
        has_grown
    }

    /// Moves the top value to `index`, shifting the others up.
    pub fn insert(self, index: i32) {
        assert!(index > REGISTRY, "the index is on the stack");
        api!(self.lua_insert(index));
    }

    /// Pops the top value into `index`.
    pub fn replace(self, index: i32) {
        assert!(index > REGISTRY, "the index is on the stack");
        api!(self.lua_replace(index));
    }

    /// Pops a table, and makes it the globals of the code that is compiled from now on.
    pub fn replace_globals(self) {
        assert_eq!(self.kind(-1), Kind::Table);
        api!(self.lua_replace(GLOBALS));
    }

    pub fn kind(self, index: i32) -> Kind {
        match api!(self.lua_type(index)) {
            ffi::LUA_TNIL => Kind::Nil,
            ffi::LUA_TBOOLEAN => Kind::Boolean,
            ffi::LUA_TLIGHTUSERDATA | ffi::LUA_TUSERDATA => Kind::Null,
            ffi::LUA_TNUMBER => Kind::Number,
            ffi::LUA_TSTRING => Kind::String,
            ffi::LUA_TTABLE => Kind::Table,
            ffi::LUA_TFUNCTION => Kind::Function,
            ffi::LUA_TTHREAD => Kind::Thread,
            _ => Kind::Absent,
        }
    }

    pub fn is_truthy(self, index: i32) -> bool {
        api!(self.lua_toboolean(index)) != 0
    }

    /// A number, or a string that reads as one.
    pub fn number(self, index: i32) -> Option<f64> {
        let number = api!(self.lua_tonumber(index));
        (number != 0.0 || api!(self.lua_isnumber(index)) != 0).then_some(number)
    }

    /// A string, or a number, which becomes a string in its slot.
    pub fn bytes(self, index: i32) -> Option<&'a [u8]> {
        let mut length = 0;
        let start = api!(self.lua_tolstring(index, &mut length));
        // SAFETY: Lua's strings never move or change, and none is freed during `'a`, even if it leaves the stack.
        (!start.is_null()).then(|| unsafe { slice::from_raw_parts(start.cast(), length) })
    }

    /// Like [`Self::bytes`], but not for a number.
    pub fn string(self, index: i32) -> Option<&'a [u8]> {
        if self.kind(index) == Kind::String { self.bytes(index) } else { None }
    }

    /// What tells a table or string from every other.
    pub fn address(self, index: i32) -> Option<usize> {
        match self.kind(index) {
            Kind::Table => Some(api!(self.lua_topointer(index)).addr()),
            _ => self.string(index).map(|bytes| bytes.as_ptr().addr()),
        }
    }

    /// Whether the table surely has no keys but the positions of an array.
    pub fn is_plain_array(self, table: i32) -> bool {
        // SAFETY: as in `api`.
        unsafe { redoubt_lacks_hash_part(self.raw, table) != 0 }
    }

    /// Of a table or a string.
    pub fn length(self, index: i32) -> usize {
        api!(self.lua_objlen(index))
    }

    pub fn push_copy(self, index: i32) {
        api!(self.lua_pushvalue(index));
    }

    pub fn push_nil(self) {
        api!(self.lua_pushnil());
    }

    pub fn push_null(self) {
        api!(self.lua_pushlightuserdata(std::ptr::null_mut()));
    }

    pub fn push_bool(self, value: bool) {
        api!(self.lua_pushboolean(value.into()));
    }

    pub fn push_number(self, value: f64) {
        api!(self.lua_pushnumber(value));
    }

    pub fn push_bytes(self, bytes: impl AsRef<[u8]>) {
        let bytes = bytes.as_ref();
        api!(self.lua_pushlstring_(bytes.as_ptr().cast(), bytes.len()));
    }

    /// Pushes a table with room for `items` in its array part and `fields` in its hash part.
    pub fn push_table(self, items: usize, fields: usize) {
        let [items, fields] = [items, fields].map(|slots| i32::try_from(slots).expect("the caller bounds the size"));
        api!(self.lua_createtable(items, fields));
    }

    /// Replaces the key on top with its value in `table`.
    pub fn get(self, table: i32) -> Kind {
        api!(self.lua_rawget_(table));
        self.kind(-1)
    }

    pub fn get_item(self, table: i32, position: i32) -> Kind {
        api!(self.lua_rawgeti_(table, position));
        self.kind(-1)
    }

    pub fn get_field(self, table: i32, name: &str) -> Kind {
        self.push_bytes(name);
        self.get(below_one_more(table))
    }

    /// Pops a value and the key under it into `table`. The key must be neither nil nor NaN.
    pub fn set(self, table: i32) {
        api!(self.lua_rawset(table));
    }

    /// Why the value at `index` cannot be a key, in Lua's words.
    pub fn key_fault(self, index: i32) -> Option<&'static str> {
        match self.kind(index) {
            Kind::Nil => Some("table index is nil"),
            Kind::Number if self.number(index).is_some_and(f64::is_nan) => Some("table index is NaN"),
            _ => None,
        }
    }

    pub fn set_item(self, table: i32, position: i32) {
        api!(self.lua_rawseti_(table, position));
    }

    pub fn set_field(self, table: i32, name: &str) {
        self.push_bytes(name);
        self.insert(-2);
        self.set(below_one_more(table));
    }

    /// Replaces the key on top, which is nil or in `table`, with the next key and its value; or pops it at the end.
    pub fn next(self, table: i32) -> bool {
        api!(self.lua_next(table)) != 0
    }

    /// Pushes the value's metatable, if it has one.
    pub fn get_metatable(self, index: i32) -> bool {
        api!(self.lua_getmetatable(index)) != 0
    }

    pub fn set_metatable(self, index: i32) {
        api!(self.lua_setmetatable(index));
    }

    /// Pops a value and keeps it alive, as an item of the registry, until [`Self::release`].
    pub fn retain(self) -> i32 {
        api!(self.luaL_ref(REGISTRY))
    }

    pub fn release(self, item: i32) {
        api!(self.luaL_unref(REGISTRY, item));
    }
}

/// The index that names the same slot after one push.
fn below_one_more(index: i32) -> i32 {
    if index < 0 && index > REGISTRY { index - 1 } else { index }
}
