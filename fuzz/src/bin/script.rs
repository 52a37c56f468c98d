//! Any text, as a script and as a library, is refused or gives one reply. The interpreter then goes on.

#![no_main]

use redoubt_fuzz::lua::{MEMORY_LIMIT, Server, assert_one_reply};
use redoubt_resp::{Protocol, Reply};
use redoubt_script::{Input, Libraries, ScriptCache};

const INPUT: Input = Input { keys: &[b"key"], args: &[b"1", b"text"] };

fn run_script(source: &[u8], protocol: Protocol) {
    let mut cache = ScriptCache::new(MEMORY_LIMIT);
    let Ok(script) = cache.load(source) else { return };
    let mut reply = Reply::new(protocol);
    cache.run(&script, INPUT, &mut Server::default(), &mut reply);
    assert_one_reply(&reply);
    assert!(cache.memory_gauge().bytes() < MEMORY_LIMIT / 2);

    let next = cache.load(b"return #KEYS + #ARGV").unwrap();
    let mut reply = Reply::default();
    cache.run(&next, INPUT, &mut Server::default(), &mut reply);
    assert_eq!(reply.bytes(), b":3\r\n");
}

fn run_library(source: &[u8], protocol: Protocol) {
    let mut libraries = Libraries::new(MEMORY_LIMIT);
    if libraries.load(source, false, &mut Server::default()).is_err() {
        return;
    }
    let functions = libraries.iter().flat_map(|library| library.functions());
    let functions: Vec<_> = functions.map(|(function, _)| function.clone()).take(3).collect();
    for function in functions {
        let mut reply = Reply::new(protocol);
        libraries.run(&function, INPUT, &mut Server::default(), &mut reply);
        assert_one_reply(&reply);
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let protocol = if input.len().is_multiple_of(2) { Protocol::Resp2 } else { Protocol::Resp3 };
    if input.starts_with(b"#!lua name=") { run_library(input, protocol) } else { run_script(input, protocol) }
});
