//! Function libraries.

use redoubt_resp::Reply;
use redoubt_script::limits::MAX_MEMORY_LIMIT;
use redoubt_script::{Flags, Libraries, RestorePolicy};

use crate::harness::{INPUT, Server, show};

/// A library whose functions each return its name and `tag`.
fn library(name: &str, tag: &str, functions: &[&str]) -> String {
    let register = |function| format!("redis.register_function('{function}', function() return '{name}{tag}' end)\n");
    format!("#!lua name={name}\n{}", functions.iter().map(register).collect::<String>())
}

fn load(libraries: &mut Libraries, code: &str, replace: bool) -> String {
    libraries.load(code.as_bytes(), replace, &mut Server::default()).unwrap_or_else(|error| error.to_string())
}

fn loaded(codes: &[&str]) -> Libraries {
    let mut libraries = Libraries::new(MAX_MEMORY_LIMIT);
    for code in codes {
        libraries.load(code.as_bytes(), false, &mut Server::default()).unwrap();
    }
    libraries
}

fn fcall(libraries: &mut Libraries, name: &str) -> String {
    let Some(function) = libraries.find(name.as_bytes()).cloned() else { return "none".to_owned() };
    let mut reply = Reply::default();
    libraries.run(&function, INPUT, &mut Server::default(), &mut reply);
    show(&reply)
}

fn restore(libraries: &mut Libraries, sources: &[Result<String, &'static str>], policy: RestorePolicy) -> String {
    let sources = sources.iter().cloned().map(|source| source.map(String::into_bytes));
    libraries.restore(sources, policy, &mut Server::default()).map_or_else(|error| error.to_string(), |()| "OK".into())
}

#[test]
fn functions_get_their_input_and_keep_their_upvalues() {
    let mut libraries = loaded(&["#!lua name=lib
        local calls, loading = 0, redis
        redis.register_function('count', function(keys, args) calls = calls + 1 return {calls, keys[2], args[1]} end)
        redis.register_function('late', function() loading.register_function('x', type) end)
        redis.register_function('keys', function() return KEYS end)"]);
    for (name, expected) in [
        ("count", "*3|:1|$2|k2|$2|a1|"),
        ("COUNT", "*3|:2|$2|k2|$2|a1|"),
        (
            "late",
            "-ERR redis.register_function can only be called on FUNCTION LOAD command script: late, on \
             @user_function:4.|",
        ),
        (
            "keys",
            "-ERR user_function:5: Script attempted to access nonexistent global variable 'KEYS' script: keys, on \
             @user_function:5.|",
        ),
    ] {
        assert_eq!(fcall(&mut libraries, name), expected);
    }
}

#[test]
fn named_arguments_carry_flags_and_a_description() {
    let libraries = loaded(&["#!LUA NAME=\"lib\"
        redis.register_function{function_name = 'f', callback = function() end, description = 'd',
            flags = {'no-writes', 'Allow-Stale'}}"]);
    let (function, description) = libraries.iter().next().unwrap().functions().next().unwrap();
    assert_eq!((function.flags, description), (Flags::NO_WRITES | Flags::ALLOW_STALE, Some(&b"d"[..])));
}

#[test]
fn a_bad_header_is_named() {
    for (code, expected) in [
        ("return 1", "ERR Missing library metadata"),
        ("#!lua name=a", "ERR Invalid library metadata"),
        ("#!lua\n", "ERR Library name was not given"),
        ("#!lua name=a b=c\n", "ERR Invalid metadata value given: b=c"),
        ("#!lua name=a name=b\n", "ERR Invalid metadata value, name argument was given multiple times"),
        ("#!js name=a\n", "ERR Engine 'js' not found"),
        ("#!lua name=a\n", "ERR No functions registered"),
        ("#!lua name=a\n+", "ERR Error compiling function: user_function:2: unexpected symbol near '+'"),
    ] {
        assert_eq!(load(&mut loaded(&[]), code, false), expected);
    }
}

#[test]
fn a_failed_replacement_keeps_the_old_library() {
    let mut libraries = loaded(&[&library("a", "1", &["f"])]);
    for (code, expected) in [
        ("while true do end", "FUNCTION LOAD timeout"),
        ("redis.call('ping')", "user_function:3: Script attempted to access nonexistent global variable 'call'"),
        ("math.random()", "user_function:3: Script attempted to access nonexistent global variable 'math'"),
        ("x = 1", "user_function:3: Attempt to modify a readonly table"),
        ("redis.register_function('f', function() end)", "Function already exists in the library"),
        ("redis.register_function('g', 1)", "second argument to redis.register_function must be a function"),
        ("redis.register_function{function_name = 'g'}", "redis.register_function must get a callback argument"),
        ("redis.register_function{flags = {'fast'}}", "unknown flag given"),
        ("redis.register_function{'g'}", "unknown argument given to redis.register_function"),
    ] {
        let reply = load(&mut libraries, &(library("a", "2", &["f"]) + code), true);
        assert_eq!(reply, format!("ERR Error registering functions: ERR {expected}"));
        assert_eq!(fcall(&mut libraries, "f"), "$2|a1|");
    }
}

#[test]
fn names_are_unique_across_libraries() {
    let mut libraries = loaded(&[&library("a", "1", &["f", "g"]), &library("b", "1", &["h"])]);
    assert_eq!(load(&mut libraries, &library("a", "2", &["i"]), false), "ERR Library 'a' already exists");
    assert_eq!(load(&mut libraries, &library("a", "2", &["f", "H"]), true), "ERR Function H already exists");
    assert_eq!(load(&mut libraries, &library("a", "3", &["f"]), true), "a");
    assert_eq!(["f", "g", "h"].map(|name| fcall(&mut libraries, name)), ["$2|a3|", "none", "$2|b1|"]);
    assert_eq!([libraries.delete(b"a"), libraries.delete(b"a"), libraries.delete(b"b")], [true, false, true]);
    assert_eq!((libraries.function_count(), libraries.overhead_memory()), (0, 0));
}

#[test]
fn replaced_libraries_are_collected() {
    let mut libraries = loaded(&[]);
    for _ in 0..2000 {
        assert_eq!(load(&mut libraries, &library("a", "", &["f", "g"]), true), "a");
    }
    assert!(libraries.interpreter_memory() < 150 << 10, "{} bytes", libraries.interpreter_memory());
}

#[test]
fn restore_follows_its_policy_or_changes_nothing() {
    let long_tag = "2".repeat(20_000);
    let payload = |codes: &[&str]| codes.iter().map(|code| Ok(code.to_string())).collect::<Vec<_>>();
    let cut_short = vec![Ok(library("a", "2", &["f"])), Err("cut short")];
    let same_library = payload(&[&library("a", "2", &["f"]), &library("c", &long_tag, &["h"])]);
    let same_function = payload(&[&library("a", "2", &["f"]), &library("c", "2", &["g"])]);
    for (payload, policy, expected, f, g) in [
        (&same_library, RestorePolicy::Append, "ERR Library a already exists", "$2|a1|", "$2|b1|"),
        (&same_library, RestorePolicy::Replace, "OK", "$2|a2|", "$2|b1|"),
        (&same_library, RestorePolicy::Flush, "OK", "$2|a2|", "none"),
        (&same_function, RestorePolicy::Replace, "ERR Function g already exists", "$2|a1|", "$2|b1|"),
        (&payload(&["x"]), RestorePolicy::Flush, "ERR Missing library metadata", "$2|a1|", "$2|b1|"),
        (&cut_short, RestorePolicy::Flush, "ERR cut short", "$2|a1|", "$2|b1|"),
    ] {
        let mut libraries = loaded(&[&library("a", "1", &["f"]), &library("b", "1", &["g"])]);
        assert_eq!(restore(&mut libraries, payload, policy), expected);
        assert_eq!([fcall(&mut libraries, "f"), fcall(&mut libraries, "g")], [f, g]);
    }
}

#[test]
fn one_library_may_have_names_that_differ_only_in_case() {
    let mut libraries = loaded(&["#!lua name=a
        redis.register_function('Fn', function() return 1 end)
        redis.register_function('fn', function() return 2 end)"]);
    assert_eq!(["Fn", "fn", "FN"].map(|name| fcall(&mut libraries, name)), [":1|", ":2|", ":1|"]);
    assert_eq!(libraries.function_count(), 2);
    assert_eq!(load(&mut libraries, &library("b", "1", &["fN"]), false), "ERR Function fN already exists");
    assert!(libraries.delete(b"a"));
    assert_eq!(["Fn", "fn"].map(|name| fcall(&mut libraries, name)), ["none", "none"]);
}
