//! The scripts of `EVAL` and `SCRIPT LOAD`, compiled once and found by SHA1.

use std::collections::BTreeMap;

use redoubt_resp::Reply;

use crate::{
    api,
    digest::Digest,
    error::Error,
    flags::{self, Flags},
    host::Host,
    interpreter::{self, GLOBAL_CONTENTS, Input, Interpreter, Outcome},
    lua::REGISTRY,
};

/// Permanent slots with the strings `KEYS` and `ARGV`, to save interning them on every run.
const KEYS_NAME: i32 = GLOBAL_CONTENTS + 1;
const ARGV_NAME: i32 = GLOBAL_CONTENTS + 2;
/// How much source text is kept, in bytes.
const MAX_KEPT_BYTES: usize = 2 << 20;

/// A compiled script, valid until its cache is flushed.
#[derive(Clone, Copy)]
pub struct Script {
    pub digest: Digest,
    /// `None` without a `#!` line: such a script is checked command by command, not up front.
    pub flags: Option<Flags>,
    item: i32,
}

pub struct ScriptCache {
    interpreter: Interpreter,
    scripts: BTreeMap<Digest, Script>,
    sources: Vec<Vec<u8>>,
    source_bytes: usize,
}

impl ScriptCache {
    pub fn new(memory_limit: usize) -> Self {
        let interpreter = Interpreter::new(memory_limit, api::push_for_scripts, |lua| {
            lua.push_bytes("KEYS");
            lua.push_bytes("ARGV");
        });
        Self { interpreter, scripts: BTreeMap::new(), sources: Vec::new(), source_bytes: 0 }
    }

    /// Compiles `source`, unless it is cached already.
    pub fn load(&mut self, source: &[u8]) -> Result<Script, Error> {
        let digest = Digest::of(source);
        if let Some(&script) = self.scripts.get(&digest) {
            return Ok(script);
        }
        let (flags, code) = flags::split_script(source)?;
        let item = self.interpreter.compile(code, c"@user_script");
        let item = item.map_err(|message| Error::quoting("Error compiling script (new function): ", &message, ""))?;
        if self.source_bytes + source.len() <= MAX_KEPT_BYTES {
            self.source_bytes += source.len();
            self.sources.push(source.to_vec());
        }
        Ok(*self.scripts.entry(digest).or_insert(Script { digest, flags, item }))
    }

    /// Those of the first scripts, up to a limit, for a server that takes over.
    pub fn sources(&self) -> &[Vec<u8>] {
        &self.sources
    }

    pub fn find(&self, digest: &[u8]) -> Option<Script> {
        self.scripts.get(&Digest::parse(digest)?).copied()
    }

    /// Writes exactly one reply.
    pub fn run(&mut self, script: &Script, input: Input, host: &mut dyn Host, reply: &mut Reply) -> Outcome {
        self.interpreter.enter(host, |lua| {
            for (name, items) in [(KEYS_NAME, input.keys), (ARGV_NAME, input.args)] {
                lua.push_copy(name);
                interpreter::push_list(lua, items);
                lua.set(GLOBAL_CONTENTS);
            }
            lua.get_item(REGISTRY, script.item);
            let outcome = interpreter::call(lua, 0, script.digest.as_ref(), reply);
            // A script may have hung any amount of data on the two tables. Unlike nil, false keeps their slots.
            for name in [KEYS_NAME, ARGV_NAME] {
                lua.push_copy(name);
                lua.push_bool(false);
                lua.set(GLOBAL_CONTENTS);
            }
            outcome
        })
    }

    /// Empties the cache, and returns what it held so that the caller can choose the thread that frees it.
    pub fn flush(&mut self) -> Self {
        std::mem::replace(self, Self::new(self.interpreter.memory_limit()))
    }

    pub fn script_count(&self) -> usize {
        self.scripts.len()
    }

    /// The bytes that Lua holds, compiled scripts included.
    pub fn interpreter_memory(&self) -> usize {
        self.interpreter.lua().memory_used()
    }

    /// The bytes of the index and the sources.
    pub fn overhead_memory(&self) -> usize {
        self.scripts.len() * size_of::<(Digest, Script)>() + self.source_bytes
    }

    pub fn set_memory_limit(&mut self, bytes: usize) {
        self.interpreter.set_memory_limit(bytes);
    }
}
