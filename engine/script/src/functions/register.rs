//! `redis.register_function`.

use super::Function;
use crate::{
    api::failure,
    arguments::excerpt,
    flags::Flags,
    limits::MAX_FUNCTIONS_PER_LIBRARY,
    lua::{Kind, Lua, Native},
};

pub const INVALID_NAME: &str =
    "Library names can only contain letters, numbers, or underscores(_) and must be at least one character long";

/// The stack slot in which both forms leave the callback.
const CALLBACK: i32 = 2;

pub struct Registration {
    pub(super) function: Function,
    pub(super) description: Option<Vec<u8>>,
}

impl Registration {
    /// The bytes held outside Lua's heap.
    pub(super) fn memory(&self) -> usize {
        // The index has the name too.
        size_of::<Self>() + 2 * self.function.name.len() + self.description.as_ref().map_or(0, Vec::len)
    }
}

#[derive(Default)]
struct Request {
    name: Option<Vec<u8>>,
    description: Option<Vec<u8>>,
    flags: Flags,
}

pub fn valid_name(name: &[u8]) -> Option<&str> {
    let is_valid = !name.is_empty() && name.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'_');
    str::from_utf8(name).ok().filter(|_| is_valid)
}

/// Lets Lua collect the callbacks.
pub fn release(lua: Lua, registrations: &[Registration]) {
    registrations.iter().for_each(|registration| lua.release(registration.function.item));
}

pub fn register_function(lua: Lua) -> Native {
    let mut registrations = lua.context().registrations.borrow_mut();
    let Some(registrations) = registrations.as_mut() else {
        return Err(failure(lua, "redis.register_function can only be called on FUNCTION LOAD command"));
    };
    // The request's texts are copied twice.
    lua.reserve(2 * request_bytes(lua))?;
    let registration = register(lua, registrations).map_err(|message| failure(lua, message))?;
    // It counts until the load ends, when its library takes over.
    lua.replace_overhead(0, registration.memory());
    registrations.push(registration);
    Ok(0)
}

/// The length of the name and description, in either form of the request.
fn request_bytes(lua: Lua) -> usize {
    let length = |index| lua.string(index).map_or(0, <[u8]>::len);
    if lua.kind(1) != Kind::Table {
        return length(1);
    }
    let mut bytes = 0;
    lua.push_nil();
    while lua.next(1) {
        bytes += length(-1);
        lua.pop(1);
    }
    bytes
}

fn register(lua: Lua, registrations: &[Registration]) -> Result<Registration, &'static str> {
    let request = match lua.top() {
        1 => read_named(lua)?,
        2 => read_positional(lua)?,
        _ => return Err("wrong number of arguments to redis.register_function"),
    };
    let name = request.name.ok_or("redis.register_function must get a function name argument")?;
    if lua.kind(CALLBACK) != Kind::Function {
        return Err("redis.register_function must get a callback argument");
    }
    let name = valid_name(&name).ok_or(INVALID_NAME)?;
    if registrations.iter().any(|registration| *registration.function.name == *name) {
        return Err("Function already exists in the library");
    }
    if registrations.len() == MAX_FUNCTIONS_PER_LIBRARY {
        return Err("too many functions in the library");
    }
    lua.push_copy(CALLBACK);
    let function = Function { name: name.into(), flags: request.flags, item: lua.retain() };
    Ok(Registration { function, description: request.description })
}

fn read_positional(lua: Lua) -> Result<Request, &'static str> {
    let name = lua.bytes(1).ok_or("first argument to redis.register_function must be a string")?;
    if lua.kind(CALLBACK) != Kind::Function {
        return Err("second argument to redis.register_function must be a function");
    }
    Ok(Request { name: Some(name.to_vec()), ..Request::default() })
}

fn read_named(lua: Lua) -> Result<Request, &'static str> {
    if lua.kind(1) != Kind::Table {
        return Err("calling redis.register_function with a single argument is only applicable to Lua table \
            (representing named arguments).");
    }
    let mut request = Request::default();
    lua.set_top(CALLBACK);
    lua.push_nil();
    while lua.next(1) {
        // A copy, because reading a number as text changes its slot, and `next` needs the key as it was.
        lua.push_copy(-2);
        let key = lua.bytes(-1).ok_or("named argument key given to redis.register_function is not a string")?;
        let key = excerpt(key).to_ascii_lowercase();
        lua.pop(1);
        let text = |otherwise| lua.bytes(-1).map(<[u8]>::to_vec).ok_or(otherwise).map(Some);
        match (&key[..], lua.kind(-1)) {
            (b"function_name", _) => {
                request.name = text("function_name argument given to redis.register_function must be a string")?;
            }
            (b"description", _) => {
                request.description = text("description argument given to redis.register_function must be a string")?;
            }
            (b"callback", Kind::Function) => {
                lua.push_copy(-1);
                lua.replace(CALLBACK);
            }
            (b"callback", _) => return Err("callback argument given to redis.register_function must be a function"),
            (b"flags", Kind::Table) => request.flags = read_flags(lua).ok_or("unknown flag given")?,
            (b"flags", _) => {
                return Err("flags argument to redis.register_function must be a table representing function flags");
            }
            _ => return Err("unknown argument given to redis.register_function"),
        }
        lua.pop(1);
    }
    Ok(request)
}

fn read_flags(lua: Lua) -> Option<Flags> {
    let mut flags = Flags::empty();
    let mut position = 1;
    while lua.get_item(-1, position) != Kind::Nil {
        flags |= Flags::named(&excerpt(lua.bytes(-1)?).to_ascii_lowercase())?;
        lua.pop(1);
        position += 1;
    }
    lua.pop(1);
    Some(flags)
}
