//! EVAL and SCRIPT.

use redoubt_script::Script;

use super::{ONE_SHARD, Source, debugger, discard, flushes_lazily, kill, run, runner, script_error};
use crate::prelude::*;

const NO_SCRIPT: Error = Error::fixed("NOSCRIPT No matching script. Please use EVAL.");

pub fn rows() -> Vec<Row> {
    const ALL_NODES: &str = "request_policy:all_nodes response_policy:all_succeeded";
    const BY_TEXT: &str = "script numkeys [key [key ...]] [arg [arg ...]]";
    const BY_DIGEST: &str = "sha1 numkeys [key [key ...]] [arg [arg ...]]";
    let row = |name, arity, handler| Row::new(name, arity, handler).flags(NOSCRIPT);
    vec![
        runner("eval", eval).doc("2.6.0", BY_TEXT, "Runs a Lua script."),
        runner("eval_ro", eval).doc("7.0.0", BY_TEXT, "Runs a Lua script that may not write."),
        runner("evalsha", evalsha).doc("2.6.0", BY_DIGEST, "Runs a cached script."),
        runner("evalsha_ro", evalsha).doc("7.0.0", BY_DIGEST, "Runs a cached script that may not write."),
        Row::container("script").doc("2.6.0", "", "Manages the cache of scripts."),
        row("script|load", 3, load).flags(STALE).tips(ALL_NODES).doc(
            "2.6.0",
            "script",
            "Caches a script, and returns its SHA1.",
        ),
        row("script|exists", -3, exists).tips("request_policy:all_shards response_policy:agg_logical_and").doc(
            "2.6.0",
            "sha1 [sha1 ...]",
            "Says which scripts are cached.",
        ),
        row("script|flush", -2, flush).tips(ALL_NODES).doc("2.6.0", "[ASYNC | SYNC]", "Empties the cache."),
        row("script|kill", 2, |node, call| kill(node, call, Source::Eval)).flags(ALLOW_BUSY).tips(ONE_SHARD).doc(
            "2.6.0",
            "",
            "Ends the running script, unless it has written.",
        ),
        row("script|debug", 3, debug).doc(
            "3.2.0",
            "<YES | SYNC | NO>",
            "There is no debugger: all but NO fail, and so do the connection's scripts and what follows them, until NO.",
        ),
    ]
}

fn eval(node: &mut Node, call: &mut Call) -> Result {
    run_script(node, call, |node, text| node.scripting.scripts().load_evictable(text).map_err(script_error))
}

fn evalsha(node: &mut Node, call: &mut Call) -> Result {
    const DIGEST_DIGITS: usize = 40;
    if call.args[1].len() != DIGEST_DIGITS {
        run::announce(node, call);
        return Err(NO_SCRIPT);
    }
    run_script(node, call, |node, digest| node.scripting.scripts().find(digest).ok_or(NO_SCRIPT))
}

fn run_script(node: &mut Node, call: &mut Call, find: impl FnOnce(&mut Node, &[u8]) -> Result<Script>) -> Result {
    run::announce(node, call);
    let input = run::input(call.args, Error::NOT_INTEGER)?;
    let script = find(node, call.args[1])?;
    let mut scripts = node.scripting.scripts.take().ok_or(NO_SCRIPT)?;
    let outcome =
        run::run(node, call, Source::Eval, script.flags, |host, reply| scripts.run(&script, input, host, reply));
    node.scripting.scripts = Some(scripts);
    outcome
}

fn load(node: &mut Node, call: &mut Call) -> Result {
    call.reply.bulk(node.scripting.scripts().load(call.args[2]).map_err(script_error)?.digest);
    Ok(())
}

fn exists(node: &mut Node, call: &mut Call) -> Result {
    call.reply.array(call.args.len() - 2);
    call.args[2..].iter().for_each(|digest| call.reply.flag(node.scripting.scripts().find(digest).is_some()));
    Ok(())
}

fn flush(node: &mut Node, call: &mut Call) -> Result {
    let lazily = flushes_lazily(node, call).ok_or(Error::fixed("ERR SCRIPT FLUSH only support SYNC|ASYNC option"))?;
    if let Some(scripts) = node.scripting.take_scripts() {
        discard(node, scripts, lazily);
    }
    call.ok()
}

fn debug(node: &mut Node, call: &mut Call) -> Result {
    node.sessions[call.client].set_wants_debugger(debugger::asks_for_debugger(Some(call.command), call.args));
    debugger::answer_script_debug(call.args[2])?;
    call.ok()
}
