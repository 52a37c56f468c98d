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
    limits::MAX_EVICTABLE_SCRIPTS,
    lua::{Lua, MemoryGauge, REGISTRY, Throw},
};

/// Permanent slots with the strings `KEYS` and `ARGV`, to save interning them on every run.
const KEYS_NAME: i32 = GLOBAL_CONTENTS + 1;
const ARGV_NAME: i32 = GLOBAL_CONTENTS + 2;
/// How much source text is kept, in bytes.
const MAX_KEPT_BYTES: usize = 2 << 20;

/// A compiled script, valid until its cache loads another or is flushed.
#[derive(Clone, Copy)]
pub struct Script {
    pub digest: Digest,
    /// `None` without a `#!` line: such a script is checked command by command, not up front.
    pub flags: Option<Flags>,
    item: i32,
    /// Its position in [`ScriptCache::evictable`].
    evictable: Option<u16>,
}

struct Entry {
    script: Script,
    source: Option<Box<[u8]>>,
}

/// A script that only `EVAL` has sent. Its clients have the text, so they can send it again.
struct Evictable {
    digest: Digest,
    last_used: u64,
    compiled_bytes: usize,
}

pub struct ScriptCache {
    interpreter: Interpreter,
    scripts: BTreeMap<Digest, Entry>,
    source_bytes: usize,
    evictable: Vec<Evictable>,
    evictable_bytes: usize,
    /// Counts the uses of evictable scripts, to order them.
    use_count: u64,
}

impl ScriptCache {
    pub fn new(memory_limit: usize) -> Self {
        let interpreter = Interpreter::new(memory_limit, api::push_for_scripts, |lua| {
            lua.push_bytes("KEYS");
            lua.push_bytes("ARGV");
        });
        Self {
            interpreter,
            scripts: BTreeMap::new(),
            source_bytes: 0,
            evictable: Vec::new(),
            evictable_bytes: 0,
            use_count: 0,
        }
    }

    /// Compiles `source`, unless it is cached already, and keeps it until the cache is flushed.
    pub fn load(&mut self, source: &[u8]) -> Result<Script, Error> {
        let digest = Digest::of(source);
        let Some(script) = self.get(&digest) else { return self.insert(digest, source, false) };
        if let Some(position) = script.evictable {
            self.remove_evictable(position.into());
        }
        Ok(Script { evictable: None, ..script })
    }

    /// Like [`Self::load`], but a new script may later be evicted to make room for others.
    pub fn load_evictable(&mut self, source: &[u8]) -> Result<Script, Error> {
        let digest = Digest::of(source);
        self.get(&digest).map_or_else(|| self.insert(digest, source, true), Ok)
    }

    fn get(&self, digest: &Digest) -> Option<Script> {
        self.scripts.get(digest).map(|entry| entry.script)
    }

    fn insert(&mut self, digest: Digest, source: &[u8], is_evictable: bool) -> Result<Script, Error> {
        let (flags, code) = flags::split_script(source)?;
        // Most of the memory stays free for the scripts' work.
        while self.evictable_bytes > self.interpreter.memory_limit() / 4 {
            self.evict_oldest();
        }
        let chunk = self.interpreter.compile(code, c"@user_script");
        let chunk = chunk.map_err(|message| Error::quoting("Error compiling script (new function): ", &message, ""))?;
        let mut script = Script { digest, flags, item: chunk.item, evictable: None };
        if is_evictable {
            if self.evictable.len() == MAX_EVICTABLE_SCRIPTS {
                self.evict_oldest();
            }
            script.evictable = Some(self.evictable.len() as u16);
            self.use_count += 1;
            self.evictable.push(Evictable { digest, last_used: self.use_count, compiled_bytes: chunk.bytes });
            self.evictable_bytes += chunk.bytes;
        }
        let may_keep = MAX_KEPT_BYTES.min(self.interpreter.memory_limit() / 8);
        let source = (self.source_bytes + source.len() <= may_keep).then(|| Box::<[u8]>::from(source));
        self.source_bytes += source.as_ref().map_or(0, |source| source.len());
        self.scripts.insert(digest, Entry { script, source });
        self.interpreter.set_overhead(self.overhead_memory());
        Ok(script)
    }

    fn evict_oldest(&mut self) {
        let oldest = (0..self.evictable.len()).min_by_key(|&position| self.evictable[position].last_used);
        let digest = self.remove_evictable(oldest.expect("the caller has seen an evictable script"));
        let entry = self.scripts.remove(&digest).expect("an evictable script is cached");
        self.source_bytes -= entry.source.map_or(0, |source| source.len());
        self.interpreter.lua().release(entry.script.item);
        self.interpreter.set_overhead(self.overhead_memory());
    }

    /// Takes a script off the list of those that can be evicted.
    fn remove_evictable(&mut self, position: usize) -> Digest {
        let removed = self.evictable.swap_remove(position);
        self.evictable_bytes -= removed.compiled_bytes;
        self.scripts.entry(removed.digest).and_modify(|entry| entry.script.evictable = None);
        if let Some(moved) = self.evictable.get(position) {
            self.scripts.entry(moved.digest).and_modify(|entry| entry.script.evictable = Some(position as u16));
        }
        removed.digest
    }

    /// Those of as many scripts as fit a limit, for a server that takes over.
    pub fn sources(&self) -> impl Iterator<Item = &[u8]> {
        self.scripts.values().filter_map(|entry| entry.source.as_deref())
    }

    pub fn find(&self, digest: &[u8]) -> Option<Script> {
        self.get(&Digest::parse(digest)?)
    }

    /// Writes exactly one reply.
    pub fn run(&mut self, script: &Script, input: Input, host: &mut dyn Host, reply: &mut Reply) -> Outcome {
        if let Some(evictable) = script.evictable.and_then(|position| self.evictable.get_mut(usize::from(position))) {
            self.use_count += 1;
            evictable.last_used = self.use_count;
        }
        self.interpreter.enter(host, |thread| {
            let name = script.digest.as_ref();
            let outcome = if set_input(thread.lua(), input).is_ok() {
                thread.lua().get_item(REGISTRY, script.item);
                interpreter::call(thread, 0, name, reply)
            } else {
                interpreter::report_no_memory(name, reply)
            };
            // A script may have hung any amount of data on the two tables. Unlike nil, false keeps their slots.
            let lua = thread.lua();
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
        self.interpreter.lua_memory()
    }

    /// The bytes of the index, whose nodes may be half empty, and of the sources.
    pub fn overhead_memory(&self) -> usize {
        self.scripts.len() * 2 * size_of::<(Digest, Entry)>()
            + self.evictable.capacity() * size_of::<Evictable>()
            + self.source_bytes
    }

    /// Tells all that counts against the memory limit, during a run too.
    pub fn memory_gauge(&self) -> MemoryGauge {
        self.interpreter.lua().memory_gauge()
    }

    /// It only stores the number, so it may be called before every run.
    pub fn set_memory_limit(&mut self, bytes: usize) {
        self.interpreter.set_memory_limit(bytes);
    }

    /// Whatever the limit, Lua takes no more than the process has room for.
    pub fn set_process_room(&mut self, room: redoubt_base::Room) {
        self.interpreter.set_process_room(room);
    }
}

fn set_input(lua: Lua, input: Input) -> Result<(), Throw> {
    for (name, items) in [(KEYS_NAME, input.keys), (ARGV_NAME, input.args)] {
        lua.push_copy(name);
        interpreter::push_list(lua, items)?;
        lua.set(GLOBAL_CONTENTS);
    }
    Ok(())
}
