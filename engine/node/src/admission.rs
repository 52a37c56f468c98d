//! Whether a client's request may run now. The checks come in Redis's order, which decides the error that it gets.

use redoubt_commands::table::Flags;
use redoubt_keyspace::KeyHint;

use crate::{acl::Context, config::Exposure, memory::LARGE_REQUEST_BYTES, prelude::*, transaction::Transaction};

pub const OUT_OF_MEMORY: Error = Error::fixed("OOM command not allowed when used memory > 'maxmemory'.");

pub enum Admission {
    Run(&'static Command),
    /// It has joined the client's transaction.
    Queued,
    Refused(Error),
    /// Ask again when the client is woken.
    Postponed,
}

impl Node {
    #[inline(always)]
    pub(crate) fn admit(
        &mut self,
        host: &mut dyn Host,
        slot: Slot,
        command: Option<&'static Command>,
        args: &[&[u8]],
        hint: Option<KeyHint>,
    ) -> Admission {
        if self.sessions[slot].is(State::MASTER | State::SPARE | State::WANTS_DEBUGGER) {
            if self.sessions[slot].is(State::MASTER) {
                return self.admit_from_master(slot, command, args);
            }
            if self.sessions[slot].is(State::SPARE)
                && !command.is_some_and(|command| matches!(command.spec.name, "member|prove" | "member|login"))
            {
                self.stats.rejected_connections += 1;
                self.sessions.kill(slot);
                return Admission::Refused(Error::fixed("ERR max number of clients reached"));
            }
            // This comes before a redirection, which `redis-cli` would follow on a new connection.
            let session = &mut self.sessions[slot];
            if session.is(State::WANTS_DEBUGGER)
                && let Err(error) = session.debugger_guard.check(command, args)
            {
                return Admission::Refused(error);
            }
        }
        self.sessions[slot].last_command = command;
        let Some(command) = command else { return self.refuse_unknown(slot, args) };
        let flags = match self.check(host, slot, command, args, hint) {
            Ok(flags) => flags,
            Err(error) => {
                self.sessions[slot].note_debugger_request(Some(command), args);
                return Admission::Refused(error);
            }
        };
        if self.pause.holds(flags) && may_postpone(&self.sessions[slot], command, flags) {
            self.pause.postpone(&mut self.sessions[slot]);
            return Admission::Postponed;
        }
        match &mut self.sessions[slot].transaction {
            Some(transaction) if Transaction::queues(command) => {
                transaction.push(command, flags, args, &mut self.keyspace.offered);
                self.sessions[slot].note_debugger_request(Some(command), args);
                self.sessions.enforce_input_limit(slot);
                self.sessions.recount(slot);
                Admission::Queued
            }
            _ => Admission::Run(command),
        }
    }

    /// Returns the flags of all that the request would run.
    #[inline(always)]
    pub(crate) fn check(
        &mut self,
        host: &mut dyn Host,
        slot: Slot,
        command: &'static Command,
        args: &[&[u8]],
        hint: Option<KeyHint>,
    ) -> Result<Flags> {
        let name = command.spec.name;
        if !command.spec.accepts(args.len()) {
            return Err(Error::arity(name));
        }
        if command.has(ADMIN) {
            self.check_administrative(slot, command, args)?;
        }
        let session = &self.sessions[slot];
        if !session.is(State::AUTHENTICATED) && !command.has(NO_AUTH) && !self.acl.is_open() {
            return Err(crate::acl::NO_AUTH);
        }
        let (mut flags, mut context) = (command.spec.flags, Context::TopLevel);
        let is_unit = command.has(NO_MANDATORY_KEYS) || session.transaction.is_some();
        if command.has(NO_MANDATORY_KEYS) {
            flags = self.scripting.flags_of(command, args);
        }
        if let Some(transaction) = &session.transaction {
            if command.has(NO_MULTI) {
                return Err(Error::fixed("ERR Command not allowed inside a transaction"));
            }
            context = Context::Multi;
            if command.spec.name == "exec" {
                flags |= transaction.flags;
            }
            if transaction.bytes >= LARGE_REQUEST_BYTES {
                let size = self.memory.large_request.get_or_insert_default();
                *size = if command.spec.name == "exec" { transaction.size } else { *size };
            }
        }
        let permitted = session.user.borrow().check(command, args);
        // ASKING is a proxy's own word, whoever its link is for.
        if let Err(denial) = permitted
            && !(name == "asking" && session.is(State::PROXIED))
        {
            self.log_denial(slot, &denial, context);
            return Err(denial.error());
        }
        if self.persistence.loading.is_some() || self.replication.is_loading() {
            return if needs_no_data(session, command) {
                Ok(flags)
            } else {
                Err(Error::fixed("LOADING Redis is loading the dataset in memory"))
            };
        }
        if self.config.awaiting_data
            && !self.bootstrap.serves_reads
            && !needs_no_data(session, command)
            && !session.is(State::INTERNAL)
        {
            return Err(crate::bootstrap::NOT_FILLED);
        }
        if self.scripting.is_running() {
            return if command.has(ALLOW_BUSY) { Ok(flags) } else { Err(self.scripting.busy_error()) };
        }
        if self.config.cluster_enabled {
            self.route(slot, command, args, flags, hint)?;
        }
        self.admit_to_memory(host, slot, command, flags)?;
        if is_unit && flags.intersects(WRITE | MAY_REPLICATE) {
            self.memory.heap_before_unit = host.allocated_bytes();
            self.ask_for_copies(slot, command, args)?;
        }
        if let Some(refusal) = &self.persistence.refusal
            && (flags.contains(WRITE) || name == "ping" || self.reveals_unsaved(slot, command, args))
        {
            return Err(refusal.clone());
        }
        self.refuse_for_role(slot, flags)?;
        let session = &self.sessions[slot];
        if !session.subscriptions.is_empty()
            && !session.output.is_resp3()
            && !crate::pubsub::allowed_while_subscribed(command)
        {
            return Err(crate::pubsub::not_while_subscribed(command));
        }
        if let Some(refusal) = &self.replication.stale_refusal
            && !(flags.contains(STALE) && queued(session, command).all(|command| command.has(STALE)))
        {
            return Err(refusal.clone());
        }
        if session.is(State::MONITOR | State::REPLICA) && flags.intersects(READONLY | WRITE | MAY_REPLICATE) {
            return Err(Error::fixed("ERR Replica can't interact with the keyspace"));
        }
        Ok(flags)
    }

    #[cold]
    fn check_administrative(&mut self, slot: Slot, command: &Command, args: &[&[u8]]) -> Result {
        let session = &self.sessions[slot];
        if command.spec.name == "debug" && !self.config.enable_debug_command.admits(&session.peer) {
            return Err(Exposure::refusal("DEBUG", "enable-debug-command"));
        }
        if !session.is(State::AUTHENTICATED) && !self.acl.is_open() {
            return Err(crate::acl::NO_AUTH);
        }
        let context = if session.transaction.is_some() { Context::Multi } else { Context::TopLevel };
        self.check_reserved(slot, command, args, context)
    }

    /// A Service lags behind the roles, so a member that cannot take a write sends the client off to find one that can.
    #[inline(always)]
    pub(crate) fn refuse_for_role(&mut self, slot: Slot, flags: Flags) -> Result {
        let Some(refusal) = self.replication.refusal(flags) else { return Ok(()) };
        if self.member.is_managed && self.replication.is_passive && !self.sessions[slot].is(State::PROXIED) {
            self.sessions.input_ended(slot);
        }
        Err(refusal.clone())
    }

    #[cold]
    fn refuse_unknown(&mut self, slot: Slot, args: &[&[u8]]) -> Admission {
        // A browser can be tricked into posting commands to this port. They would follow these words.
        if args[0].is("post") || args[0].is("host:") {
            tracing::warn!(
                "Closing {}, which sent an HTTP request to the Redis port",
                self.sessions[slot].peer.address
            );
            self.sessions.doom(slot);
        }
        self.sessions[slot].note_debugger_request(None, args);
        Admission::Refused(self.names.unknown(args))
    }

    /// Answers a request that was not admitted. That spoils the transaction that it was meant for.
    #[cold]
    pub(crate) fn refuse(&mut self, slot: Slot, command: Option<&'static Command>, error: &Error, reply: &mut Reply) {
        let (session, name) = (&mut self.sessions[slot], command.map(|command| command.spec.name));
        // A proxy has told its client that the commands which follow are queued, so they must not run alone.
        if name == Some("multi") && session.is(State::PROXIED) {
            session.transaction.get_or_insert_default();
        }
        if let Some(transaction) = &mut session.transaction {
            transaction.spoil();
        }
        if let Some(command) = command {
            self.stats.commands[command.id].rejected += 1;
        }
        if name == Some("exec") {
            session.transaction = None;
            self.watches.forget(session);
        }
        if session.is(State::PROXIED) && self.redirect_proxy(slot, error, reply) {
            return;
        }
        match name == Some("exec") && !crate::cluster::is_redirection(error) {
            true => self.stats.fail(reply, &Transaction::aborted_by(error.text())),
            false => self.stats.fail(reply, error),
        }
    }
}

/// The commands that this one would run, if it is EXEC.
fn queued<'a>(session: &'a Session, command: &Command) -> impl Iterator<Item = &'a Command> {
    let transaction = session.transaction.as_ref().filter(|_| command.spec.name == "exec");
    transaction.into_iter().flat_map(|transaction| &transaction.queued).map(|(command, _)| *command)
}

#[cold]
fn needs_no_data(session: &Session, command: &Command) -> bool {
    command.has(LOADING) && queued(session, command).all(|command| command.has(LOADING))
}

/// A pause must not look like a failure to those who watch the server.
#[cold]
fn may_postpone(session: &Session, command: &Command, flags: Flags) -> bool {
    let is_trusted = session.is(State::TRUSTED) && !flags.contains(WRITE);
    !is_trusted && command.parent_name() != Some("member") && command.spec.name != "cluster|bus"
}
