//! What the targets for Lua share: a make-believe server, and a way to run a script on it.

use std::time::Duration;

use redoubt_resp::{Frame, Protocol, Reply};
use redoubt_script::{Host, Input, LoadHost, LogLevel, Permission, Propagation, ScriptCache, Verdict};

/// Low, so that scripts meet it often.
pub const MEMORY_LIMIT: usize = 1 << 20;

/// A script is killed at this tick.
const MAX_TICKS: u32 = 10;

/// It runs no command and opens nothing: it answers from the arguments.
#[derive(Default)]
pub struct Server {
    ticks: u32,
}

impl Host for Server {
    fn call(&mut self, args: &[&[u8]], reply: &mut Reply) {
        match args {
            [b"error", text] => reply.error(text),
            [b"status", text] => reply.simple(text),
            [b"verbatim", text] => reply.verbatim(b"txt", text),
            [b"map", key] => {
                reply.map(1);
                reply.simple(key);
                reply.double(1.5);
            }
            [b"set", _] => {
                reply.set(2);
                reply.boolean(true);
                reply.null();
            }
            _ => reply.bulks(args),
        }
        if reply.is_full() {
            reply.truncate(0);
            reply.error("ERR not enough memory");
        }
    }

    fn tick(&mut self) -> Verdict {
        self.ticks += 1;
        if self.ticks < MAX_TICKS { Verdict::Continue } else { Verdict::Kill }
    }

    fn check_acl(&mut self, _: &[&[u8]]) -> Permission {
        Permission::Allowed
    }

    fn log(&mut self, _: LogLevel, _: &[u8]) {}

    fn set_propagation(&mut self, _: Propagation) {}
}

impl LoadHost for Server {
    fn now(&mut self) -> Duration {
        self.ticks += 1;
        Duration::from_millis(50) * self.ticks
    }

    fn log(&mut self, _: LogLevel, _: &[u8]) {}
}

/// Runs `check`, which must return 1, with `args` as its `ARGV`. One interpreter serves all inputs, for speed.
pub fn assert_holds(check: &str, args: &[&[u8]]) {
    thread_local! {
        static CACHE: std::cell::RefCell<ScriptCache> = ScriptCache::new(64 << 20).into();
    }
    let mut reply = Reply::new(Protocol::Resp2);
    CACHE.with_borrow_mut(|cache| {
        let script = cache.load(check.as_bytes()).unwrap();
        cache.run(&script, Input { keys: &[], args }, &mut Server::default(), &mut reply);
    });
    assert!(reply.bytes() == b":1\r\n", "{}", reply.bytes().escape_ascii());
}

/// A run must write exactly one well-formed reply.
pub fn assert_one_reply(reply: &Reply) {
    let mut rest = reply.bytes();
    // Replies may nest deeper than the parser follows, so it reads only what is inside the aggregates.
    let mut expected = 1;
    while expected > 0 {
        expected -= 1;
        if let [kind @ (b'*' | b'~' | b'%'), ..] = *rest {
            let end = rest.iter().position(|&byte| byte == b'\r').unwrap();
            let count: usize = str::from_utf8(&rest[1..end]).unwrap().parse().unwrap();
            expected += if kind == b'%' { 2 * count } else { count };
            rest = &rest[end + 2..];
        } else {
            Frame::parse(&mut rest).unwrap();
        }
    }
    assert!(rest.is_empty());
}
