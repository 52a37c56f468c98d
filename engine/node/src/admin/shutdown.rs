//! Stopping, by command or by signal.

use crate::{config::Shutdown, prelude::*};

pub fn row() -> Row {
    Row::new("shutdown", -1, shutdown).flags(ADMIN | NOSCRIPT | LOADING | STALE | NO_MULTI | ALLOW_BUSY).doc(
        "1.0.0",
        "[NOSAVE | SAVE] [NOW] [FORCE] [ABORT]",
        "Saves as the settings say, and stops the server.",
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

    #[inline]
    pub(crate) fn obey_signal(&mut self, host: &mut dyn Host) {
        let (name, how) = match self.signal.take() {
            None => return,
            Some(Signal::Interrupt) => ("SIGINT", self.config.shutdown_on_sigint),
            Some(Signal::Terminate) => ("SIGTERM", self.config.shutdown_on_sigterm),
        };
        tracing::warn!("Received {name}; shutting down");
        // A failure is logged, and the server goes on.
        let _ = self.shut_down(host, how);
    }

    /// Unless forced, it fails rather than lose data.
    fn shut_down(&mut self, host: &mut dyn Host, how: Shutdown) -> std::result::Result<(), String> {
        // Part of the data must never replace all of it.
        if self.persistence.loading.is_none() {
            let save =
                how.contains(Shutdown::SAVE) || (!how.contains(Shutdown::NOSAVE) && !self.config.save.is_empty());
            match self.persist_for_shutdown(host, save) {
                Err(cause) if how.contains(Shutdown::FORCE) => {
                    tracing::warn!("Stopping although the data is not saved: {cause}")
                }
                outcome => outcome
                    .inspect_err(|cause| tracing::warn!("Not stopping, because the data is not saved: {cause}"))?,
            }
        }
        self.stopped = true;
        Ok(())
    }
}

fn shutdown(node: &mut Node, call: &mut Call) -> Result {
    let options = &call.args[1..];
    if !options.is_empty() && options.iter().all(|option| option.is("abort")) {
        return Err(Error::fixed("ERR No shutdown in progress."));
    }
    let how = Shutdown::parse(options).ok_or(Error::SYNTAX)?;
    if node.scripting.is_running() && !how.contains(Shutdown::NOSAVE) {
        return Err(node.scripting.busy_error());
    }
    tracing::warn!("A client asked for a shutdown");
    node.shut_down(call.host, how)
        .map_err(|cause| Error::new(format!("ERR Errors trying to SHUTDOWN. Check logs. {cause}")))
}
