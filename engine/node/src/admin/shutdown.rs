//! Stopping, by command or by signal. A master first lets its replicas catch up, and a member hands over.

use redoubt_base::Millis;

use crate::{config::Shutdown, pause::Holds, prelude::*};

/// How often a member tries to hand over while its replicas are not ready, in milliseconds.
const HANDOVER_RETRY_MILLIS: Millis = 50;
/// How long proxies have to read their last replies.
const PARTING_MILLIS: Millis = 1000;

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

/// A stop that is waiting.
pub struct Stopping {
    how: Shutdown,
    /// On the steady clock.
    pub deadline: Millis,
    next_handover: Millis,
    /// There is nothing left to wait for but the turn in which held clients are answered, and then proxies.
    is_due: bool,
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
        let _ = self.begin_shutdown(host, how);
    }

    fn begin_shutdown(&mut self, host: &mut dyn Host, how: Shutdown) -> Result<(), String> {
        let (patience, is_master) = (Millis::from(self.config.shutdown_timeout) * 1000, self.replication.is_master());
        let has_peers =
            if is_master { self.replication.feeds.iter().any(|feed| feed.is_online()) } else { self.member.is_managed };
        let has_others =
            has_peers || self.member.has_live_replica(&self.clock, &self.replication) || self.proxies.has_links();
        if how.contains(Shutdown::NOW) || patience == 0 || !has_others || self.is_occupied() {
            return self.shut_down(host, how);
        }
        if let Some(stopping) = &mut self.stopping {
            stopping.how = how;
            return Ok(());
        }
        let now = self.clock.steady_millis();
        self.stopping =
            Some(Stopping { how, deadline: now + patience, next_handover: now + HANDOVER_RETRY_MILLIS, is_due: false });
        if is_master {
            tracing::info!("Waiting for replicas before shutting down");
            self.pause.hold(&mut self.sessions, Holds::SHUTDOWN, true);
            self.replication.wants_acks = true;
            // With no member to take over, it stops as any master does.
            let _ = self.shard().start_switch(None, Some(patience), None);
        }
        Ok(())
    }

    #[inline]
    pub(crate) fn tend_shutdown(&mut self, host: &mut dyn Host) {
        let Some(Stopping { how, deadline, mut next_handover, is_due }) = self.stopping else { return };
        if is_due && !std::mem::replace(&mut self.proxies.is_parting, true) {
            self.clients().send_proxies_away();
            let deadline = self.clock.steady_millis() + PARTING_MILLIS;
            self.stopping = Some(Stopping { how, deadline, next_handover, is_due });
            return;
        }
        if is_due && self.proxies.has_links() && self.clock.steady_millis() < deadline {
            return;
        }
        if is_due {
            if let Err(cause) = self.shut_down(host, how) {
                self.end_shutdown(host, &cause);
            }
            return;
        }
        if !self.replication.is_master() && !self.member.is_switching() {
            self.pause.hold(&mut self.sessions, Holds::SHUTDOWN, false);
            self.shard().leave_shard();
        }
        let offset = self.journal.replicas.offset();
        let has_laggards = self.replication.is_master()
            && self.replication.feeds.iter().any(|feed| feed.is_online() && feed.acknowledges() && feed.acked < offset);
        let (now, has_heir) =
            (self.clock.steady_millis(), self.member.has_live_replica(&self.clock, &self.replication));
        let is_late = now >= deadline;
        if now >= next_handover {
            next_handover = now + HANDOVER_RETRY_MILLIS;
            if has_heir && !is_late {
                let _ = self.shard().start_switch(None, Some(deadline - now), None);
            }
        }
        if has_laggards && is_late {
            tracing::warn!("Shutting down although a replica lags");
        }
        let is_due =
            !self.member.is_switching() && (is_late || !(has_laggards || has_heir || self.member.is_leaving()));
        self.stopping = Some(Stopping { how, deadline, next_handover, is_due });
    }

    /// On the steady clock.
    pub(crate) fn shutdown_deadline(&self) -> Option<Millis> {
        let stopping = self.stopping.as_ref().filter(|_| !self.member.is_switching())?;
        Some(match stopping.is_due {
            true if self.proxies.is_parting && self.proxies.has_links() => stopping.deadline,
            true => 0,
            false => stopping.deadline.min(stopping.next_handover),
        })
    }

    /// The server goes on, and those who asked it to stop are told why.
    fn end_shutdown(&mut self, host: &mut dyn Host, cause: &str) {
        (self.stopping, self.proxies.is_parting) = (None, false);
        self.pause.hold(&mut self.sessions, Holds::SHUTDOWN, false);
        self.delegate().abort_switch();
        self.delegate().rejoin_shard(host);
        for slot in self.sessions.slots() {
            if self.sessions[slot].wait.as_ref().is_some_and(|wait| wait.name() == "shutdown") {
                self.waits().end_wait(slot, Some(failure(cause)));
            }
        }
    }

    /// Unless forced, it fails rather than lose data.
    fn shut_down(&mut self, host: &mut dyn Host, how: Shutdown) -> Result<(), String> {
        // Part of the data must never replace all of it.
        if self.persistence.loading.is_none() && !self.persistence.is_hollow() && self.sentinel.is_none() {
            let save =
                how.contains(Shutdown::SAVE) || (!how.contains(Shutdown::NOSAVE) && !self.config.save.is_empty());
            let master_has_data = self.member.follows_live_master(&self.clock, &self.replication);
            match self.persist_for_shutdown(host, save) {
                Err(cause) if how.contains(Shutdown::FORCE) || master_has_data => {
                    tracing::warn!("Stopping although the data is not saved: {cause}")
                }
                outcome => outcome.inspect_err(|cause| {
                    tracing::warn!(
                        "Not stopping, because the data is not saved: {cause}. SHUTDOWN FORCE stops without it"
                    )
                })?,
            }
        }
        self.stopped = true;
        Ok(())
    }
}

fn shutdown(node: &mut Node, call: &mut Call) -> Result {
    let options = &call.args[1..];
    if !options.is_empty() && options.iter().all(|option| option.is("abort")) {
        node.stopping.as_ref().ok_or(Error::fixed("ERR No shutdown in progress."))?;
        tracing::info!("Shutdown manually aborted");
        node.end_shutdown(call.host, "It was aborted.");
        return call.ok();
    }
    let how = Shutdown::parse(options).ok_or(Error::SYNTAX)?;
    if node.scripting.is_running() && !how.contains(Shutdown::NOSAVE) {
        return Err(node.scripting.busy_error());
    }
    tracing::warn!("A client asked for a shutdown");
    node.begin_shutdown(call.host, how).map_err(|cause| failure(&cause))?;
    if !node.stopped {
        node.clients().wait_until(call, None, |_, _, reply| reply.null_array());
    }
    Ok(())
}

fn failure(cause: &str) -> Error {
    Error::new(format!("ERR Errors trying to SHUTDOWN. Check logs. {cause}"))
}
