//! Stopping, by command or by signal.

use crate::prelude::*;

pub fn row() -> Row {
    Row::new("shutdown", -1, shutdown).flags(ADMIN | NOSCRIPT | LOADING | STALE | NO_MULTI | ALLOW_BUSY).doc(
        "1.0.0",
        "[NOSAVE | SAVE] [NOW] [FORCE] [ABORT]",
        "Stops the server.",
    )
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signal {
    Interrupt,
    Terminate,
}

impl Node {
    /// It takes effect between commands. A script that has not written is ended for it.
    pub fn signal(&mut self, signal: Signal) {
        self.signal = Some(signal);
        self.scripting.kill_if_harmless();
    }

    pub(crate) fn obey_signal(&mut self) {
        let Some(signal) = self.signal.take() else { return };
        tracing::warn!("Received {}; shutting down", if signal == Signal::Interrupt { "SIGINT" } else { "SIGTERM" });
        self.stopped = true;
    }
}

fn shutdown(node: &mut Node, call: &mut Call) -> Result {
    let options = &call.args[1..];
    let [nosave, save, now, force, abort] =
        ["nosave", "save", "now", "force", "abort"].map(|name| options.iter().filter(|arg| arg.is(name)).count());
    if nosave + save + now + force + abort < options.len()
        || (nosave > 0 && save > 0)
        || (1..options.len()).contains(&abort)
    {
        return Err(Error::SYNTAX);
    }
    if abort > 0 {
        return Err(Error::fixed("ERR No shutdown in progress."));
    }
    if node.scripting.is_running() && nosave == 0 {
        return Err(node.scripting.busy_error());
    }
    if save > 0 && force == 0 {
        return Err(Error::fixed("ERR Errors trying to SHUTDOWN. This server does not support persistence."));
    }
    tracing::warn!("A client asked for a shutdown");
    node.stopped = true;
    Ok(())
}
