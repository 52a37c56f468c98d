//! Scripts and functions as commands: their interpreters, and the run that is under way.

pub mod debugger;
mod eval;
mod functions;
mod run;

use redoubt_base::Room;
use redoubt_commands::table::Flags;
use redoubt_keyspace::Garbage;
use redoubt_script::{Libraries, MemoryGauge, ScriptCache};

use crate::{prelude::*, table::NodeHandler};

const ALL_SHARDS: &str = "request_policy:all_shards response_policy:all_succeeded";
const ONE_SHARD: &str = "request_policy:all_shards response_policy:one_succeeded";

pub fn rows() -> Vec<Row> {
    family(Group::Scripting, [eval::rows(), functions::rows()].into_iter().flatten())
}

/// The row of a command that runs Lua.
fn runner(name: &'static str, handler: NodeHandler) -> Row {
    let row = Row::new(name, -3, handler).flags(NOSCRIPT | SKIP_MONITOR | NO_MANDATORY_KEYS | STALE);
    if name.ends_with("_ro") {
        row.flags(READONLY).keys(KeySpec::counted(2, RO | ACCESS))
    } else {
        row.flags(MAY_REPLICATE).keys(KeySpec::counted(2, RW | ACCESS | UPDATE))
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Source {
    Eval,
    Function,
}

struct Running {
    source: Source,
    /// The command that started it, kept from when it becomes busy.
    command: Vec<Vec<u8>>,
    started_nanos: u64,
    /// It has passed the time limit, so other clients are being answered.
    is_busy: bool,
    has_written: bool,
    is_killed: bool,
}

/// An interpreter is made when it is first needed, and is lent out while it runs.
#[derive(Default)]
pub struct Scripting {
    scripts: Option<Box<ScriptCache>>,
    libraries: Option<Box<Libraries>>,
    /// How many libraries and functions there are, for when those are lent out.
    function_counts: [usize; 2],
    running: Option<Running>,
    memory_limit: usize,
    pub room: Room,
    /// These tell the memory of the two interpreters, also while one is lent out.
    scripts_gauge: MemoryGauge,
    libraries_gauge: MemoryGauge,
    pub may_call_debug: bool,
}

/// What INFO and MEMORY say of one interpreter.
#[derive(Default)]
pub struct Footprint {
    pub lua_bytes: usize,
    pub overhead_bytes: usize,
}

impl Scripting {
    #[inline]
    pub fn is_running(&self) -> bool {
        self.running.is_some()
    }

    /// The error for a client whose command cannot run during a script.
    pub fn busy_error(&self) -> Error {
        let word = if self.running.as_ref().is_some_and(|running| running.source == Source::Function) {
            "FUNCTION"
        } else {
            "SCRIPT"
        };
        Error::new(format!("BUSY Redis is busy running a script. You can only call {word} KILL or SHUTDOWN NOSAVE."))
    }

    /// Ends the running script, if that leaves no half-done work.
    pub fn kill_if_harmless(&mut self) {
        self.running.iter_mut().for_each(|running| running.is_killed |= !running.has_written);
    }

    /// All that counts against the memory limits of scripts and of functions, in bytes. It is current during a run too.
    #[inline]
    pub fn held_bytes(&self) -> usize {
        self.scripts_gauge.bytes() + self.libraries_gauge.bytes()
    }

    /// The limit is for scripts, and again for functions, and includes what each holds already. Setting it costs three
    /// stores, and takes effect with the next run or load.
    pub fn set_memory_limit(&mut self, bytes: usize) {
        self.memory_limit = bytes;
        self.scripts.iter_mut().for_each(|scripts| scripts.set_memory_limit(bytes));
        self.libraries.iter_mut().for_each(|libraries| libraries.set_memory_limit(bytes));
    }

    /// The flags of a command that runs Lua, narrowed by those that its script or function declares.
    pub fn flags_of(&self, command: &Command, args: &[&[u8]]) -> Flags {
        use redoubt_script::Flags as Declared;
        let declared = match command.spec.name {
            "eval" | "eval_ro" => Declared::declared_by(args[1]).ok().flatten(),
            "evalsha" | "evalsha_ro" => self.scripts.as_ref().and_then(|scripts| scripts.find(args[1])?.flags),
            _ => self.libraries.as_ref().and_then(|libraries| Some(libraries.find(args[1])?.flags)),
        };
        let Some(declared) = declared else { return command.spec.flags };
        let mut flags = command.spec.flags - MAY_REPLICATE;
        flags.set(WRITE, !declared.contains(Declared::NO_WRITES));
        flags.set(DENYOOM, !declared.intersects(Declared::NO_WRITES | Declared::ALLOW_OOM));
        flags.set(STALE, declared.contains(Declared::ALLOW_STALE));
        flags
    }

    pub fn library_sources(&self) -> Vec<Vec<u8>> {
        self.libraries.iter().flat_map(|libraries| libraries.iter()).map(|library| library.code.clone()).collect()
    }

    pub fn script_sources(&self) -> impl Iterator<Item = &[u8]> {
        self.scripts.iter().flat_map(|scripts| scripts.sources())
    }

    /// Caches the scripts of a server whose keys it takes over. Clients send again any that does not fit.
    pub fn inherit_scripts(&mut self, sources: &[&[u8]]) {
        sources.iter().for_each(|source| _ = self.scripts().load(source));
    }

    pub fn forget_libraries(&mut self) {
        self.take_libraries();
        self.function_counts = Default::default();
    }

    /// Removes the interpreter for good, and stops counting its memory.
    fn take_scripts(&mut self) -> Option<Box<ScriptCache>> {
        self.scripts_gauge = MemoryGauge::default();
        self.scripts.take()
    }

    /// Like [`Self::take_scripts`].
    fn take_libraries(&mut self) -> Option<Box<Libraries>> {
        self.libraries_gauge = MemoryGauge::default();
        self.libraries.take()
    }

    fn recount_functions(&mut self) {
        let counts = self.libraries.as_ref().map(|libraries| [libraries.iter().len(), libraries.function_count()]);
        self.function_counts = counts.unwrap_or_default();
    }

    /// How many scripts, libraries and functions there are.
    pub fn counts(&self) -> [usize; 3] {
        [
            self.scripts.as_ref().map_or(0, |scripts| scripts.script_count()),
            self.function_counts[0],
            self.function_counts[1],
        ]
    }

    /// Of scripts, then of functions.
    pub fn footprints(&self) -> [Footprint; 2] {
        let footprint = |lua_bytes, overhead_bytes| Footprint { lua_bytes, overhead_bytes };
        let scripts =
            self.scripts.as_ref().map(|scripts| footprint(scripts.interpreter_memory(), scripts.overhead_memory()));
        let functions = self.libraries.as_ref().map(|all| footprint(all.interpreter_memory(), all.overhead_memory()));
        [scripts, functions].map(Option::unwrap_or_default)
    }

    fn scripts(&mut self) -> &mut ScriptCache {
        self.scripts.get_or_insert_with(|| {
            let mut scripts = ScriptCache::new(self.memory_limit);
            scripts.set_process_room(self.room);
            self.scripts_gauge = scripts.memory_gauge();
            Box::new(scripts)
        })
    }

    fn libraries(&mut self) -> &mut Libraries {
        self.libraries.get_or_insert_with(|| {
            let mut libraries = Libraries::new(self.memory_limit);
            libraries.set_process_room(self.room);
            self.libraries_gauge = libraries.memory_gauge();
            Box::new(libraries)
        })
    }
}

fn script_error(error: redoubt_script::Error) -> Error {
    Error::new(error.as_ref())
}

/// Whether a FLUSH subcommand is to free in the background. Nothing if its arguments are wrong.
fn flushes_lazily(node: &Node, call: &Call) -> Option<bool> {
    match call.args[2..] {
        [] => Some(node.settings.lazy_flush),
        [mode] if mode.is("sync") || mode.is("async") => Some(mode.is("async")),
        _ => None,
    }
}

fn discard(node: &mut Node, interpreter: impl Send + 'static, lazily: bool) {
    node.keyspace.garbage.extend(lazily.then(|| Garbage::new(1, interpreter)));
}

fn kill(node: &mut Node, call: &mut Call, source: Source) -> Result {
    match &mut node.scripting.running {
        None => return Err(Error::fixed("NOTBUSY No scripts in execution right now.")),
        Some(Running { has_written: true, .. }) if node.config.script_abort_after > 0 => {
            return Err(Error::new(format!(
                "UNKILLABLE The script has already written. It is aborted once it has run for {} milliseconds, as \
                 script-abort-after says.",
                node.config.script_abort_after
            )));
        }
        Some(Running { has_written: true, .. }) => {
            return Err(Error::fixed(
                "UNKILLABLE Sorry the script already executed write commands against the dataset. You can either wait \
                 the script termination or kill the server in a hard way using the SHUTDOWN NOSAVE command.",
            ));
        }
        Some(running) if running.source == source => running.is_killed = true,
        Some(_) => return Err(node.scripting.busy_error()),
    }
    call.ok()
}
