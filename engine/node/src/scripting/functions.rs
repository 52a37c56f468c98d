//! FCALL and FUNCTION.

use std::time::Duration;

use redoubt_base::glob;
use redoubt_persist::rdb::payload;
use redoubt_script::{LoadHost, LogLevel, RestorePolicy};

use super::{ALL_SHARDS, ONE_SHARD, Source, discard, flushes_lazily, kill, run, runner, script_error};
use crate::{prelude::*, scripting::Scripting};

const NO_FUNCTION: Error = Error::fixed("ERR Function not found");

pub fn rows() -> Vec<Row> {
    const BY_NAME: &str = "function numkeys [key [key ...]] [arg [arg ...]]";
    let row = |name, arity, handler| Row::new(name, arity, handler).flags(NOSCRIPT);
    let write = |name, arity, handler| row(name, arity, handler).flags(WRITE).tips(ALL_SHARDS);
    vec![
        runner("fcall", fcall).doc("7.0.0", BY_NAME, "Runs a function."),
        runner("fcall_ro", fcall).doc("7.0.0", BY_NAME, "Runs a function that does not write."),
        Row::container("function").doc("7.0.0", "", "Manages libraries of functions."),
        write("function|load", -3, load).flags(DENYOOM).doc("7.0.0", "[REPLACE] function-code", "Adds a library."),
        write("function|delete", 3, delete).doc("7.0.0", "library-name", "Deletes a library."),
        write("function|flush", -2, flush).doc("7.0.0", "[ASYNC | SYNC]", "Deletes all libraries."),
        write("function|restore", -3, restore).flags(DENYOOM).doc(
            "7.0.0",
            "serialized-value [FLUSH | APPEND | REPLACE]",
            "Adds the libraries from FUNCTION DUMP.",
        ),
        row("function|dump", 2, dump).doc("7.0.0", "", "Returns all libraries as one string."),
        row("function|list", -2, list).tips("nondeterministic_output_order").doc(
            "7.0.0",
            "[LIBRARYNAME library-name-pattern] [WITHCODE]",
            "Describes the libraries.",
        ),
        row("function|stats", 2, stats)
            .flags(ALLOW_BUSY)
            .tips("nondeterministic_output request_policy:all_shards response_policy:special")
            .doc("7.0.0", "", "Describes the running function, and counts the libraries."),
        row("function|kill", 2, |node, call| kill(node, call, Source::Function)).flags(ALLOW_BUSY).tips(ONE_SHARD).doc(
            "7.0.0",
            "",
            "Ends the running function, unless it has written.",
        ),
    ]
}

/// How many times longer a master's library may take to load, so that a busy machine does not stop its replica.
const REPLICA_PATIENCE: u32 = 20;

struct Loading<'a> {
    host: &'a dyn Host,
    /// The clock that times the load runs this many times slower.
    patience: u32,
}

impl<'a> Loading<'a> {
    fn for_caller(node: &Node, call: &'a Call) -> Self {
        let is_from_master = node.sessions[call.client].is(State::MASTER);
        Self { host: call.host, patience: if is_from_master { REPLICA_PATIENCE } else { 1 } }
    }
}

impl LoadHost for Loading<'_> {
    fn now(&mut self) -> Duration {
        Duration::from_nanos(self.host.nanos()) / self.patience
    }

    fn log(&mut self, level: LogLevel, message: &[u8]) {
        run::log(level, message);
    }
}

impl Scripting {
    /// Adds a library from a file.
    pub(crate) fn load_library(&mut self, host: &dyn Host, code: &[u8], replace: bool) -> Result {
        self.libraries().load(code, replace, &mut Loading { host, patience: 1 }).map_err(script_error)?;
        self.recount_functions();
        Ok(())
    }

    /// Replaces all the libraries, or on failure none.
    pub(crate) fn replace_libraries(&mut self, host: &dyn Host, sources: &[Vec<u8>]) -> Result {
        let old = self.take_libraries();
        let outcome = sources.iter().try_for_each(|code| self.load_library(host, code, false));
        if outcome.is_err() {
            self.libraries_gauge = old.as_ref().map(|old| old.memory_gauge()).unwrap_or_default();
            self.libraries = old;
        }
        self.recount_functions();
        outcome
    }
}

fn fcall(node: &mut Node, call: &mut Call) -> Result {
    run::announce(node, call);
    let function = node.scripting.libraries().find(call.args[1]).ok_or(NO_FUNCTION)?.clone();
    let input = run::input(call.args, Error::fixed("ERR Bad number of keys provided"))?;
    let mut libraries = node.scripting.libraries.take().ok_or(NO_FUNCTION)?;
    let outcome = run::run(node, call, Source::Function, Some(function.flags), |host, reply| {
        libraries.run(&function, input, host, reply)
    });
    node.scripting.libraries = Some(libraries);
    outcome
}

/// Libraries are data, so a change to them is a write like any other.
fn changed(node: &mut Node, call: &Call) {
    node.scripting.recount_functions();
    node.keyspace.count_change();
    node.journal.record(node.sessions[call.client].db, &call.command.verb, &call.args[1..]);
}

fn load(node: &mut Node, call: &mut Call) -> Result {
    let (options, code) = (&call.args[2..call.args.len() - 1], call.args[call.args.len() - 1]);
    if let Some(option) = options.iter().find(|option| !option.is("replace")) {
        return Err(Error::quoting("ERR Unknown option given: ", option, ""));
    }
    let mut loading = Loading::for_caller(node, call);
    let name = node.scripting.libraries().load(code, !options.is_empty(), &mut loading).map_err(script_error)?;
    call.reply.bulk(name);
    changed(node, call);
    Ok(())
}

fn delete(node: &mut Node, call: &mut Call) -> Result {
    if !node.scripting.libraries().delete(call.args[2]) {
        return Err(Error::fixed("ERR Library not found"));
    }
    changed(node, call);
    call.ok()
}

fn flush(node: &mut Node, call: &mut Call) -> Result {
    if call.args.len() > 3 {
        return Err(Error::subcommand_syntax(call.args));
    }
    let lazily =
        flushes_lazily(node, call).ok_or(Error::fixed("ERR FUNCTION FLUSH only supports SYNC|ASYNC option"))?;
    if let Some(libraries) = node.scripting.take_libraries() {
        discard(node, libraries, lazily);
    }
    changed(node, call);
    call.ok()
}

fn restore(node: &mut Node, call: &mut Call) -> Result {
    let policy = match call.args[3..] {
        [] => RestorePolicy::Append,
        [policy] if policy.is("append") => RestorePolicy::Append,
        [policy] if policy.is("replace") => RestorePolicy::Replace,
        [policy] if policy.is("flush") => RestorePolicy::Flush,
        [_] => {
            return Err(Error::fixed(
                "ERR Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.",
            ));
        }
        _ => return Err(Error::subcommand_syntax(call.args)),
    };
    let sources = crate::payload::body_of(call.args[2], &node.settings)?.libraries();
    let mut loading = Loading::for_caller(node, call);
    node.scripting.libraries().restore(sources, policy, &mut loading).map_err(script_error)?;
    changed(node, call);
    call.ok()
}

fn dump(node: &mut Node, call: &mut Call) -> Result {
    let sources = node.scripting.libraries().iter().map(|library| library.code.as_slice());
    call.reply.bulk(payload::of_libraries(sources, node.settings.compress_payloads));
    Ok(())
}

fn list(node: &mut Node, call: &mut Call) -> Result {
    let (mut with_code, mut pattern, mut options) = (false, None, call.args[2..].iter());
    while let Some(option) = options.next() {
        match option.keyword().as_bytes() {
            b"withcode" if !with_code => with_code = true,
            b"libraryname" if pattern.is_none() => {
                pattern = Some(options.next().ok_or(Error::fixed("ERR library name argument was not given"))?)
            }
            _ => return Err(Error::quoting("ERR Unknown argument ", option, "")),
        }
    }
    let is_wanted = |name: &str| pattern.is_none_or(|pattern| glob::matches_ignoring_case(pattern, name.as_bytes()));
    let libraries: Vec<_> = node.scripting.libraries().iter().filter(|library| is_wanted(&library.name)).collect();
    let reply = &mut *call.reply;
    reply.array(libraries.len());
    for library in libraries {
        reply.map(3 + usize::from(with_code));
        reply.field("library_name").bulk(&library.name);
        reply.field("engine").bulk("LUA");
        reply.field("functions").array(library.functions().len());
        for (function, description) in library.functions() {
            reply.map(3);
            reply.field("name").bulk(&*function.name);
            reply.field("description").bulk_or_null(description);
            reply.field("flags").set(function.flags.names().count());
            function.flags.names().for_each(|flag| reply.simple(flag));
        }
        if with_code {
            reply.field("library_code").bulk(&library.code);
        }
    }
    Ok(())
}

fn stats(node: &mut Node, call: &mut Call) -> Result {
    let reply = &mut *call.reply;
    reply.map(2);
    match &node.scripting.running {
        None => reply.field("running_script").null(),
        Some(running) if running.source == Source::Eval => return Err(node.scripting.busy_error()),
        Some(running) => {
            reply.field("running_script").map(3);
            reply.field("name").bulk(&running.command[1]);
            reply.field("command").bulks(&running.command);
            reply.field("duration_ms").int(((node.clock.nanos() - running.started_nanos) / 1_000_000) as i64);
        }
    }
    reply.field("engines").map(1);
    reply.field("LUA").map(2);
    reply.field("libraries_count").count(node.scripting.function_counts[0]);
    reply.field("functions_count").count(node.scripting.function_counts[1]);
    Ok(())
}
