//! One run of a script or function: what it may do, and answering other clients when it takes long.

use redoubt_script::{Flags, Input, LogLevel, Outcome, Permission, Propagation, Verdict};

use super::{Running, Source};
use crate::{acl::Context, admission::OUT_OF_MEMORY, cluster::ScriptKeys, prelude::*};

/// How much of a slow call FUNCTION STATS shows: so many arguments, and so much of each.
const MAX_SHOWN_ARGS: usize = 256;
const MAX_SHOWN_BYTES: usize = 4096;

/// The keys and the other arguments. `not_a_number` is the error for a count of keys that is none.
pub fn input<'a>(args: &'a [&'a [u8]], not_a_number: Error) -> Result<Input<'a>> {
    let count = usize::try_from(args[2].int().or(Err(not_a_number))?)
        .or(Err(Error::fixed("ERR Number of keys can't be negative")))?;
    let split = args[3..]
        .split_at_checked(count)
        .ok_or(Error::fixed("ERR Number of keys can't be greater than number of args"));
    split.map(|(keys, args)| Input { keys, args })
}

pub fn log(level: LogLevel, message: &[u8]) {
    let message = String::from_utf8_lossy(message);
    match level {
        LogLevel::Debug => tracing::trace!("{message}"),
        LogLevel::Verbose => tracing::debug!("{message}"),
        LogLevel::Notice => tracing::info!("{message}"),
        LogLevel::Warning => tracing::warn!("{message}"),
    }
}

/// Shows the command to monitors, which must see it before the commands that it runs.
pub fn announce(node: &mut Node, call: &Call) {
    if !node.monitors.is_empty() {
        node.monitors.feed(&mut node.sessions, call, node.clock.micros());
    }
}

/// Has `interpret` run Lua that declared `flags`, if it has any, on behalf of the caller.
pub fn run(
    node: &mut Node,
    call: &mut Call,
    source: Source,
    flags: Option<Flags>,
    interpret: impl FnOnce(&mut dyn redoubt_script::Host, &mut Reply) -> Outcome,
) -> Result {
    let (called_read_only, declares) = (call.command.has(READONLY), |any| flags.map(|flags| flags.intersects(any)));
    if called_read_only && declares(Flags::NO_WRITES) == Some(false) {
        return Err(Error::fixed("ERR Can not execute a script with write flag using *_ro command."));
    }
    if node.config.cluster_enabled && declares(Flags::NO_CLUSTER) == Some(true) {
        return Err(Error::fixed("ERR Can not run script on cluster, 'no-cluster' flag is set."));
    }
    let is_from_master = node.sessions[call.client].is(State::MASTER);
    if let Some(refusal) =
        node.replication.stale_refusal.as_ref().filter(|_| declares(Flags::ALLOW_STALE) != Some(true))
    {
        return Err(refusal.clone());
    }
    if node.memory.is_exhausted && !is_from_master && declares(Flags::NO_WRITES | Flags::ALLOW_OOM) == Some(false) {
        return Err(Error::fixed(
            "OOM allow-oom flag is not set on the script, can not run it when used memory > 'maxmemory'",
        ));
    }
    let (db, start, started_nanos) = (node.sessions[call.client].db, call.reply.len(), node.clock.nanos());
    node.scripting.running = Some(Running {
        source,
        command: Vec::new(),
        started_nanos,
        is_busy: false,
        has_written: false,
        is_killed: false,
    });
    // A script that a master or an AOF gives has run to its end before, and must do so here.
    let may_abort = node.config.script_abort_after > 0 && !is_from_master && node.persistence.loading.is_none();
    let abort_after_nanos = if may_abort { node.config.script_abort_after.saturating_mul(1_000_000) } else { u64::MAX };
    let may_cross = declares(Flags::ALLOW_CROSS_SLOT_KEYS) != Some(false);
    let mut run = Run {
        keys: (node.config.cluster_enabled && !is_from_master)
            .then(|| ScriptKeys::new(call.command, call.args, may_cross)),
        lacks_memory: node.memory.is_exhausted && flags.is_none() && !is_from_master,
        is_read_only: called_read_only || declares(Flags::NO_WRITES) == Some(true),
        deadline_nanos: started_nanos.saturating_add(abort_after_nanos),
        is_aborted: false,
        node,
        host: call.host,
        client: call.client,
        command: call.args,
    };
    let mut outcome = interpret(&mut run, call.reply);
    if run.is_aborted {
        run.report_abort(call.reply, start);
        outcome = Outcome::Answered;
    }
    (node.scripting.running, node.sessions[call.client].db, node.journal.targets) = (None, db, Propagation::all());
    if let [b'-', error @ ..] = call.reply.since(start) {
        node.stats.commands[call.command.id].failed += 1;
        if outcome == Outcome::Answered {
            node.stats.count_error(error);
        }
    }
    Ok(())
}

struct Run<'a> {
    node: &'a mut Node,
    host: &'a mut dyn Host,
    client: Slot,
    command: &'a [&'a [u8]],
    is_read_only: bool,
    /// In cluster mode.
    keys: Option<ScriptKeys>,
    /// Memory was over the limit at the start, and the script has no flags to say what that means for it.
    lacks_memory: bool,
    /// When `script-abort-after` ends the run, on the steady clock.
    deadline_nanos: u64,
    is_aborted: bool,
}

impl Run<'_> {
    fn running(&mut self) -> &mut Running {
        self.node.scripting.running.as_mut().expect("it is set for as long as a run lasts")
    }

    /// Replaces the script's reply, which begins at `start`. A script may have caught the failure of a late command.
    #[cold]
    fn report_abort(&mut self, reply: &mut Reply, start: usize) {
        let writes = if self.running().has_written { "Its writes so far stay." } else { "It has written nothing." };
        let millis = self.node.config.script_abort_after;
        let message = format!("Script aborted after {millis} milliseconds by script-abort-after. {writes}");
        tracing::warn!("{message}");
        reply.truncate(start);
        reply.error(format!("ERR {message}"));
    }

    fn admit(&mut self, command: &'static Command, args: &[&[u8]], reply: &mut Reply) -> Result {
        // Thousands of slow commands fit between two ticks.
        if self.node.clock.nanos() >= self.deadline_nanos {
            self.is_aborted = true;
            return Err(Error::fixed("ERR The script has run past script-abort-after"));
        }
        if !command.spec.accepts(args.len()) {
            return Err(Error::fixed("ERR Wrong number of args calling Redis command from script"));
        }
        if command.has(NOSCRIPT | ADMIN) {
            if command.has(NOSCRIPT) && !(self.node.scripting.may_call_debug && command.spec.name == "debug") {
                return Err(Error::fixed("ERR This Redis command is not allowed from script"));
            }
            if command.has(ADMIN) {
                self.node.check_reserved(self.client, command, args, Context::Lua)?;
            }
        }
        let permitted = self.node.sessions[self.client].user.borrow().check(command, args);
        if let Err(denial) = permitted {
            self.node.log_denial(self.client, &denial, Context::Lua);
            return Err(Error::quoting("ERR ACL failure in script: ", &denial.brief_message(), ""));
        }
        if self.is_read_only && command.has(WRITE | MAY_REPLICATE) {
            return Err(Error::fixed("ERR Write commands are not allowed from read-only scripts."));
        }
        if let Some(keys) = &mut self.keys {
            self.node.router().route_in_script(self.client, command, args, keys)?;
        }
        if self.node.replication.stale_refusal.is_some() && !command.has(STALE) {
            return Err(Error::fixed("ERR Can not execute the command on a stale replica"));
        }
        if command.has(WRITE) && !self.node.sessions[self.client].is(State::MASTER) {
            self.node.refuse_for_role(self.client, WRITE)?;
            self.node.persistence.refusal.clone().map_or(Ok(()), Err)?;
        }
        // A script that has begun writing must be able to finish.
        if self.lacks_memory && command.has(DENYOOM) && !self.running().has_written {
            return Err(OUT_OF_MEMORY);
        }
        self.node.check_room_in_unit(&mut Call::new(self.host, self.client, command, args, reply, Origin::Script))?;
        self.running().has_written |= command.has(WRITE);
        Ok(())
    }
}

impl redoubt_script::Host for Run<'_> {
    fn call(&mut self, args: &[&[u8]], reply: &mut Reply) {
        let Some(command) = self.node.names.of_request(args) else {
            return self.node.stats.fail(reply, &Error::fixed("ERR Unknown Redis command called from script"));
        };
        if let Err(error) = self.admit(command, args, reply) {
            self.node.stats.commands[command.id].rejected += 1;
            return self.node.stats.fail(reply, &error);
        }
        self.node.clock.read(self.host);
        reply.room = self.node.memory.room;
        self.node.execute(&mut Call::new(self.host, self.client, command, args, reply, Origin::Script));
        if reply.is_full() {
            reply.truncate(0);
            reply.forget_shortage();
            self.node
                .stats
                .fail(reply, &Error::fixed("ERR not enough memory: the reply would exceed lua-memory-limit"));
        }
    }

    fn tick(&mut self) -> Verdict {
        let (nanos, limit, command) =
            (self.node.clock.read(self.host), self.node.config.busy_reply_threshold, self.command);
        let running = self.running();
        let millis = (nanos - running.started_nanos) / 1_000_000;
        if !running.is_busy && limit > 0 && millis >= limit {
            tracing::warn!(
                "Slow script detected: still in execution after {millis} milliseconds. Other clients get BUSY."
            );
            (running.is_busy, running.command) = (
                true,
                command.iter().take(MAX_SHOWN_ARGS).map(|arg| arg[..arg.len().min(MAX_SHOWN_BYTES)].to_vec()).collect(),
            );
        }
        if running.is_busy {
            self.node.serve_meanwhile(self.host);
        }
        self.is_aborted |= nanos >= self.deadline_nanos;
        if self.is_aborted || self.running().is_killed || self.node.stopped { Verdict::Kill } else { Verdict::Continue }
    }

    fn check_acl(&mut self, args: &[&[u8]]) -> Permission {
        match self.node.names.of_request(args).filter(|command| command.spec.accepts(args.len())) {
            None => Permission::UnknownCommand,
            Some(command) if self.node.sessions[self.client].user.borrow().check(command, args).is_ok() => {
                Permission::Allowed
            }
            Some(_) => Permission::Denied,
        }
    }

    fn log(&mut self, level: LogLevel, message: &[u8]) {
        log(level, message);
    }

    fn purge_memory(&mut self) {
        self.host.purge_memory();
    }

    fn set_propagation(&mut self, targets: Propagation) {
        self.node.journal.targets = targets;
    }
}
