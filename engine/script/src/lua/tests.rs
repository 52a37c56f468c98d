//! What safe code cannot do through the wrapper.

use std::{env, os::unix::process::ExitStatusExt, process::Command};

use super::{Lua, State, upvalue};
use crate::limits::MAX_MEMORY_LIMIT;

#[test]
fn a_borrowed_string_outlives_its_slot() {
    let mut state = State::new(MAX_MEMORY_LIMIT);
    let lua = state.lua();
    let first = format!("{:01000}", 0);
    lua.push_bytes(&first);
    let borrowed = lua.bytes(-1).unwrap();
    lua.pop(1);
    for number in 1..2000 {
        lua.push_bytes(format!("{number:01000}"));
        lua.pop(1);
    }
    assert!(lua.memory_used() > 2_000_000, "something was collected");
    assert_eq!(borrowed, first.as_bytes());

    state.thread().collect_if_due();
    assert!(state.lua().memory_used() < 100_000);
}

type Mistake = fn(Lua);

const MISTAKES: [(&str, Mistake); 8] = [
    ("pop an empty stack", |lua| lua.pop(1)),
    ("read below the stack", |lua| _ = lua.kind(-5)),
    ("read above the stack", |lua| _ = lua.kind(500)),
    ("push without room", |lua| (0..100).for_each(|_| lua.push_nil())),
    ("read an upvalue outside a function", |lua| _ = lua.kind(upvalue(1))),
    ("iterate with no key", |lua| _ = lua.next(super::GLOBALS)),
    ("index a number", |lua| {
        lua.push_number(1.0);
        lua.get_item(-1, 1);
    }),
    ("set a nil key", |lua| {
        lua.push_nil();
        lua.push_nil();
        lua.set(super::GLOBALS);
    }),
];

/// The test runs itself once for each mistake, which `LUA_MISTAKE` names.
#[test]
fn a_miscounted_stack_aborts() {
    const SIGABRT: i32 = 6;
    if let Ok(chosen) = env::var("LUA_MISTAKE") {
        let (_, make) = MISTAKES.iter().find(|(name, _)| *name == chosen).unwrap();
        return make(State::new(MAX_MEMORY_LIMIT).lua());
    }
    for (name, _) in MISTAKES {
        let mut command = Command::new(env::current_exe().unwrap());
        command.args(["a_miscounted_stack_aborts", "--nocapture"]).env("LUA_MISTAKE", name);
        // A core file, if the system writes one, stays out of the sources.
        let output = command.current_dir(env::temp_dir()).output().unwrap();
        assert_eq!(output.status.signal(), Some(SIGABRT), "{name}");
        assert!(String::from_utf8_lossy(&output.stderr).contains("Lua's API was misused"), "{name}");
    }
}
