//! A stand-in server, and the helpers that run scripts on it. Replies are shown with `|` for each line break.

use std::time::Duration;

use redoubt_resp::{Protocol, Reply};
use redoubt_script::limits::MAX_MEMORY_LIMIT;
use redoubt_script::{Host, Input, LoadHost, LogLevel, Permission, Propagation, ScriptCache, Verdict};

/// `RAW text` answers with `text` as it is; any other command answers with its own arguments.
#[derive(Default)]
pub struct Server {
    pub events: Vec<String>,
    pub kills: bool,
    pub purges: usize,
    clock: Duration,
}

impl Server {
    pub fn killing() -> Self {
        Self { kills: true, ..Self::default() }
    }
}

impl Host for Server {
    fn call(&mut self, args: &[&[u8]], reply: &mut Reply) {
        self.events.push(format!("{} {:?}", args[0].escape_ascii(), reply.protocol));
        match args {
            [b"RAW", text] => reply.raw(String::from_utf8_lossy(text).replace('|', "\r\n").as_bytes()),
            _ => reply.bulks(args),
        }
    }

    fn tick(&mut self) -> Verdict {
        if self.kills { Verdict::Kill } else { Verdict::Continue }
    }

    fn check_acl(&mut self, args: &[&[u8]]) -> Permission {
        match args {
            [b"get", _] => Permission::Allowed,
            [b"set", ..] => Permission::Denied,
            _ => Permission::UnknownCommand,
        }
    }

    fn log(&mut self, level: LogLevel, message: &[u8]) {
        self.events.push(format!("{level:?} {}", message.escape_ascii()));
    }

    fn purge_memory(&mut self) {
        self.purges += 1;
    }

    fn set_propagation(&mut self, targets: Propagation) {
        self.events.push(format!("propagate {}", targets.bits()));
    }
}

/// Each look at the clock takes ten milliseconds.
impl LoadHost for Server {
    fn now(&mut self) -> Duration {
        self.clock += Duration::from_millis(10);
        self.clock
    }

    fn log(&mut self, level: LogLevel, message: &[u8]) {
        Host::log(self, level, message);
    }
}

pub const INPUT: Input = Input { keys: &[b"k1", b"k2"], args: &[b"a1"] };

pub fn cache() -> ScriptCache {
    ScriptCache::new(MAX_MEMORY_LIMIT)
}

pub fn show(reply: &Reply) -> String {
    String::from_utf8_lossy(reply.bytes()).replace("\r\n", "|")
}

/// The script's digest is shown as `SHA`.
pub fn eval_on(cache: &mut ScriptCache, server: &mut Server, protocol: Protocol, source: &str) -> String {
    let mut reply = Reply::new(protocol);
    match cache.load(source.as_bytes()) {
        Ok(script) => {
            cache.run(&script, INPUT, server, &mut reply);
            show(&reply).replace(&*String::from_utf8_lossy(script.digest.as_ref()), "SHA")
        }
        Err(error) => format!("-{error}|"),
    }
}

pub fn eval(cache: &mut ScriptCache, source: &str) -> String {
    eval_on(cache, &mut Server::default(), Protocol::Resp2, source)
}

/// Runs the scripts one after another in one interpreter.
#[track_caller]
pub fn check(cases: &[(&str, &str)]) {
    let mut cache = cache();
    for (source, expected) in cases {
        assert_eq!(eval(&mut cache, source), *expected, "{source}");
    }
}

/// Compares each expression's values, as `tostring` gives them and joined by spaces.
#[track_caller]
pub fn check_values(cases: &[(&str, &str)]) {
    const HELPERS: &str = "local function hex(s) \
        return (s:gsub('.', function(c) return string.format('%02x', c:byte()) end)) end \
        local function show(...) local t = {...} for i = 1, select('#', ...) do t[i] = tostring(t[i]) end \
        return table.concat(t, ' ') end";
    let mut cache = cache();
    for (expression, expected) in cases {
        let reply = eval(&mut cache, &format!("{HELPERS} return show({expression})"));
        assert_eq!(reply, format!("${}|{expected}|", expected.len()), "{expression}");
    }
}

/// Compares the message that each one-line script fails with, less its code and position.
#[track_caller]
pub fn check_errors(cases: &[(&str, &str)]) {
    let mut cache = cache();
    for (source, expected) in cases {
        let reply = eval(&mut cache, source);
        let message =
            reply.strip_prefix("-ERR ").and_then(|rest| rest.strip_suffix(" script: SHA, on @user_script:1.|"));
        let message = message.map(|message| message.trim_start_matches("user_script:1: "));
        assert_eq!(message, Some(*expected), "{source} gave {reply}");
    }
}
