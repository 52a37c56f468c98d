//! What stands in for the Lua debugger: a guard that keeps a client which expects one from changing data.
//!
//! `redis-cli --ldb` ignores the reply to SCRIPT DEBUG, and sends a script whose writes it expects to be undone. It then
//! sends each line that is typed at its prompt as a command. Closing the connection would not stop those: it reconnects.

use crate::prelude::*;

pub const NO_DEBUGGER: Error = Error::fixed(
    "ERR This server has no Lua debugger. After SCRIPT DEBUG, a connection's scripts and all that follows them are \
     refused until SCRIPT DEBUG NO.",
);

/// Whether a request is a SCRIPT DEBUG that does not say NO. It need not be valid, nor its command be known.
pub fn asks_for_debugger(command: Option<&Command>, args: &[&[u8]]) -> bool {
    let is_script_debug = match command {
        Some(command) => command.spec.name == "script|debug",
        None => matches!(args, [name, subcommand, ..] if name.is("script") && subcommand.is("debug")),
    };
    is_script_debug && !args.get(2).is_some_and(|mode| mode.is("no"))
}

/// The answer to a SCRIPT DEBUG with the argument `mode`.
pub fn answer_script_debug(mode: &[u8]) -> Result {
    if mode.is("no") {
        Ok(())
    } else if mode.is("yes") || mode.is("sync") {
        Err(NO_DEBUGGER)
    } else {
        Err(Error::fixed("ERR Use SCRIPT DEBUG YES/SYNC/NO"))
    }
}

/// Checks the requests of a connection that has asked for the debugger.
#[derive(Default)]
pub struct DebuggerGuard {
    has_refused_script: bool,
}

impl DebuggerGuard {
    #[cold]
    pub fn check(&mut self, command: Option<&Command>, args: &[&[u8]]) -> Result {
        self.has_refused_script |= command.map_or(args[0].is("eval"), |command| command.has(NO_MANDATORY_KEYS));
        // EXEC runs nothing: the refused script has spoiled any open transaction, and MULTI is refused.
        let is_harmless = command
            .is_some_and(|command| matches!(command.spec.name, "script|debug" | "reset" | "quit" | "exec" | "discard"));
        if self.has_refused_script && !is_harmless { Err(NO_DEBUGGER) } else { Ok(()) }
    }
}

impl Session {
    pub(crate) fn set_wants_debugger(&mut self, wants_debugger: bool) {
        self.state.set(State::WANTS_DEBUGGER, wants_debugger);
        if !wants_debugger {
            self.debugger_guard = DebuggerGuard::default();
        }
    }

    /// Arms the guard even if the request does not run now: the script that follows is not meant to change anything.
    pub(crate) fn note_debugger_request(&mut self, command: Option<&Command>, args: &[&[u8]]) {
        if asks_for_debugger(command, args) {
            self.set_wants_debugger(true);
        }
    }
}
