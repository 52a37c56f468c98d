//! Executing one admitted command, whoever asked for it, and all that follows from it.

use std::{borrow::Cow, ops::Range};

use redoubt_base::Room;
use redoubt_commands::Context;
use redoubt_keyspace::{Expiry, KeyHint, View};
use redoubt_resp::SharedBytes;

use crate::{prelude::*, table::Handler};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Client,
    /// A blocking command runs again, having used this many nanoseconds so far.
    Woken(u64),
    Transaction,
    Script,
    Master,
    /// It comes from the AOF, or with slots that are moving here.
    Replay,
}

impl Origin {
    pub fn may_block(self) -> bool {
        matches!(self, Self::Client | Self::Woken(_))
    }
}

pub struct Call<'a> {
    pub host: &'a mut dyn Host,
    pub client: Slot,
    pub command: &'static Command,
    pub args: &'a [&'a [u8]],
    pub reply: &'a mut Reply,
    pub origin: Origin,
    pub hint: Option<KeyHint>,
    /// The arguments that MONITOR and the slow log must not show.
    pub secrets: Vec<Range<usize>>,
}

impl<'a> Call<'a> {
    #[inline]
    pub fn new(
        host: &'a mut dyn Host,
        client: Slot,
        command: &'static Command,
        args: &'a [&'a [u8]],
        reply: &'a mut Reply,
        origin: Origin,
    ) -> Self {
        Self { host, client, command, args, reply, origin, hint: None, secrets: Vec::new() }
    }

    /// The arguments as others may see them.
    pub fn public_args(&self) -> Cow<'a, [&'a [u8]]> {
        let mut args = Cow::Borrowed(self.args);
        for position in self.secrets.iter().cloned().flatten() {
            args.to_mut()[position] = b"(redacted)";
        }
        args
    }

    /// Replies with OK.
    pub fn ok(&mut self) -> Result {
        self.reply.ok();
        Ok(())
    }
}

impl Node {
    /// Runs a command, and says whether it succeeded. Its reply or error is in `call.reply`, unless it blocked.
    pub(crate) fn execute(&mut self, call: &mut Call) -> bool {
        self.execute_in_place(call)
    }

    /// The same with no call, for the loop over clients' requests, where it is known what `call` is like.
    #[inline(always)]
    pub(crate) fn execute_in_place(&mut self, call: &mut Call) -> bool {
        let (command, slot) = (call.command, call.client);
        let (started, reply_start, db) = (self.clock.nanos(), call.reply.len(), self.sessions[slot].db);
        let outcome = match command.handler {
            Handler::Data(handler) => self.run_on_keyspace(handler, call, db),
            Handler::Node(handler) => handler(self, call).map(|()| self.audience().refresh_listeners()),
        };
        if call.origin == Origin::Replay {
            call.reply.truncate(reply_start);
            return outcome.map_err(|error| call.reply.error(error.text())).is_ok();
        }
        let mut nanos = self.clock.read(call.host) - started;
        if let Err(error) = &outcome {
            call.reply.truncate(reply_start);
            if matches!(call.origin, Origin::Client | Origin::Master)
                && self.wait_for_room(call.host, slot, error, nanos)
            {
                return false;
            }
            self.stats.commands[command.id].failed += 1;
            self.stats.fail(call.reply, error);
        }
        if let Origin::Woken(earlier) = call.origin {
            nanos += earlier;
        } else if !self.monitors.is_empty() && !command.has(ADMIN | SKIP_MONITOR) {
            self.monitors.feed(&mut self.sessions, call, self.clock.micros());
        }
        match &mut self.sessions[slot].wait {
            Some(wait) => wait.nanos = nanos,
            None => self.count_call(call, nanos),
        }
        outcome.is_ok()
    }

    #[inline(always)]
    fn run_on_keyspace(&mut self, handler: redoubt_commands::Handler, call: &mut Call, db: usize) -> Result {
        let export = if self.cluster.migrations.is_exporting() {
            self.cluster.prepare_export(&mut self.keyspace, call)
        } else {
            None
        };
        let (session, changes) = (&self.sessions[call.client], self.keyspace.changes());
        let (expiry, settings, room) = match session.is(State::MASTER) || call.origin == Origin::Replay {
            true if call.origin == Origin::Master && !session.is(State::OVERDRAWS) => {
                (Expiry::Ignore, &self.replay_settings, self.memory.room)
            }
            true => (Expiry::Ignore, &self.replay_settings, Room::UNLIMITED),
            false => (self.expiry(), &self.settings, self.memory.room),
        };
        let mut view = self.keyspace.view(db, self.clock.now);
        view.expiry = expiry;
        view.touches = !session.is(State::NO_TOUCH);
        view.hint = call.hint.zip(call.command.likely_key).map(|(hint, at)| (call.args[at], hint));
        let was_short = call.reply.shortage().is_some();
        let mut cx = Context {
            db: view,
            args: call.args,
            reply: call.reply,
            log: &mut self.log,
            settings,
            room,
            may_read_any_key: session.user.borrow().may_read_any_key(call.command, call.args),
            may_block: call.origin.may_block(),
            in_script: call.origin == Origin::Script,
            block: None,
        };
        let mut outcome = handler(&mut cx);
        let block = cx.block;
        // A command that has changed nothing can still fail, if its reply does not fit.
        if let Some(shortage) = call.reply.shortage().filter(|_| !was_short && self.keyspace.changes() == changes) {
            call.reply.forget_shortage();
            outcome = Err(shortage.into());
        }
        self.deliver(Some(call.client));
        if self.keyspace.listening {
            if let Some(export) = export {
                self.cluster.export_command(&mut self.log, export, call, self.keyspace.changes() != changes);
            }
            self.journal.record_command(db, &mut self.log, (self.keyspace.changes() != changes).then_some(call));
            if call.command.has(READONLY) {
                self.tracking.remember(&self.sessions[call.client], call.command, call.args);
            }
        }
        if let Some(block) = block {
            self.wait_for_keys(call, block)?;
        }
        outcome
    }

    #[inline(always)]
    fn count_call(&mut self, call: &Call, nanos: u64) {
        self.stats.count(call.command, nanos, self.config.latency_tracking);
        let is_slow = nanos / 1000 >= self.config.slowlog_log_slower_than as u64;
        if is_slow || self.config.latency_monitor_threshold > 0 {
            self.note_duration(call, nanos, is_slow);
        }
    }

    #[inline(never)]
    fn note_duration(&mut self, call: &Call, nanos: u64, is_slow: bool) {
        if is_slow && !call.command.has(SKIP_SLOWLOG) {
            let session = &self.sessions[call.client];
            self.slowlog.record(session, &call.public_args(), self.clock.now, nanos / 1000, &self.config);
        }
        if self.config.latency_monitor_threshold > 0 {
            self.latency.note(
                &self.clock,
                &self.config,
                if call.command.has(FAST) { "fast-command" } else { "command" },
                nanos,
            );
        }
    }

    /// Until [`Node::withdraw_offer`], the keyspace and the logs keep these arguments as they are, with no copy.
    pub(crate) fn offer(&mut self, long_args: Vec<SharedBytes>) {
        if !long_args.is_empty() {
            self.log.offer(&long_args);
            self.journal.offer(&long_args);
            self.keyspace.offered = long_args;
        }
    }

    pub(crate) fn withdraw_offer(&mut self) {
        self.log.offer(&[]);
        self.journal.offer(&[]);
        self.keyspace.withdraw_offer();
    }

    /// Whether the data must not change but by a command.
    #[inline]
    pub(crate) fn is_still(&self) -> bool {
        self.pause.is_on() || self.replication.is_passive || self.persistence.unsaved.is_some()
    }

    /// A log has its own removals, as a master's stream does.
    #[inline]
    fn expiry(&self) -> Expiry {
        match (&self.persistence.loading, self.is_still()) {
            (Some(_), _) => Expiry::Ignore,
            (None, true) if self.bootstrap.is_applying => Expiry::Ignore,
            (None, true) => Expiry::Hide,
            (None, false) => Expiry::Remove,
        }
    }

    /// The keyspace for a command of the node's own, which must then call [`Node::deliver`].
    pub(crate) fn view(&mut self, db: usize) -> View<'_> {
        let expiry = self.expiry();
        let mut view = self.keyspace.view(db, self.clock.now);
        view.expiry = expiry;
        view
    }
}
