//! Read-only tables, which stock Lua lacks.
//!
//! Scripts get a *view*: an empty table whose metatable reads from the real one and refuses writes. The registry maps
//! each view to its contents, and the library functions that bypass metatables consult it. No real table is ever
//! handed to a script.

use crate::lua::{Kind, Lua, Native, REGISTRY, Throw, upvalue};

const REFUSAL: &str = "Attempt to modify a readonly table";

/// Replaces the table on top with a view of it.
pub fn freeze(lua: Lua) {
    lua.push_table(0, 0);
    lua.push_table(0, 3);
    lua.define("__newindex", |lua| Err(lua.error(REFUSAL)));
    lua.push_bool(false);
    lua.set_field(-2, "__metatable");
    lua.set_metatable(-2);
    lua.insert(-2);
    retarget(lua, lua.top() - 1);
}

/// Pops a table and makes it what the view at `view`, an absolute or pseudo index, shows.
pub fn retarget(lua: Lua, view: i32) {
    lua.get_metatable(view);
    lua.push_copy(-2);
    lua.set_field(-2, "__index");
    lua.pop(1);
    lua.push_copy(view);
    lua.insert(-2);
    lua.set(REGISTRY);
}

/// Makes `getmetatable` answer with a view for values whose metatable is under the top. Pops the `__index` to show.
pub fn disguise_metatable(lua: Lua) {
    lua.push_table(0, 1);
    lua.insert(-2);
    lua.set_field(-2, "__index");
    freeze(lua);
    lua.set_field(-2, "__metatable");
}

/// Pushes the contents if the value at `index` is a view.
fn push_contents(lua: Lua, index: i32) -> bool {
    if lua.kind(index) != Kind::Table || !lua.get_metatable(index) {
        return false;
    }
    lua.pop(1);
    lua.push_copy(index);
    let is_view = lua.get(REGISTRY) == Kind::Table;
    if !is_view {
        lua.pop(1);
    }
    is_view
}

fn is_view(lua: Lua, index: i32) -> bool {
    let is_view = push_contents(lua, index);
    if is_view {
        lua.pop(1);
    }
    is_view
}

/// A guard for functions that write to their first argument.
pub fn refuse_view(lua: Lua) -> Result<(), Throw> {
    if is_view(lua, 1) { Err(lua.bare_error(REFUSAL)) } else { Ok(()) }
}

/// A guard for functions that read their first argument and never return it or pass it on.
pub fn see_through_view(lua: Lua) -> Result<(), Throw> {
    if push_contents(lua, 1) {
        lua.replace(1);
    }
    Ok(())
}

/// `pairs`. Its upvalues are Lua's own `next`, so that plain tables pay nothing per step, and the guarded one.
pub fn pairs(lua: Lua) -> Native {
    lua.require_kind(1, Kind::Table)?;
    lua.push_copy(upvalue(if is_view(lua, 1) { 2 } else { 1 }));
    lua.push_copy(1);
    lua.push_nil();
    Ok(3)
}

/// `getmetatable`, for which a view has none unless [`disguise_metatable`] gave it one.
pub fn getmetatable(lua: Lua) -> Native {
    lua.require(lua.top() > 0, 1, "value expected")?;
    if !lua.get_metatable(1) {
        lua.push_nil();
        return Ok(1);
    }
    match lua.get_field(-1, "__metatable") {
        Kind::Nil => lua.pop(1),
        Kind::Boolean if is_view(lua, 1) => lua.push_nil(),
        _ => {}
    }
    Ok(1)
}
