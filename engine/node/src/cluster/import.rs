//! The target's side of a move: running the source's commands on keys that clients cannot see yet.
//!
//! An import that fails is only forgotten. Its keys are then leftovers, which stay until the source has said that it will
//! not hand the slots over.

use redoubt_base::{Millis, privacy::UserData, slots::slot_of};
use redoubt_cluster::{Card, Claims, Epoch};
use redoubt_resp::{Inbox, Limits};

use super::{admin::text, migrations::Job};
use crate::{config::Fsync, prelude::*, table::Handler};

/// How long the source may be silent, in milliseconds, and after how long its word on the bus is looked at.
const SILENCE_MILLIS: Millis = 60_000;
const DOUBT_MILLIS: Millis = 1000;
const MALFORMED: Error = Error::fixed("ERR the import's arguments are malformed");

#[derive(Clone, Copy)]
enum Awaited {
    EmptySlots,
    /// The replicas at an offset of the stream, and perhaps the disk at one of the AOF.
    Copies(u64, Option<u64>),
}

pub struct Import {
    pub job: Job,
    client: u64,
    /// In which the source began it. One that has lost power closes no connection, but its shard moves on.
    source_epoch: Option<Epoch>,
    inbox: Inbox,
    awaited: Option<Awaited>,
}

impl Import {
    pub fn is_clearing(&self) -> bool {
        matches!(self.awaited, Some(Awaited::EmptySlots))
    }
}

fn claims(arg: &[u8]) -> Result<Claims> {
    Claims::parse(text(arg)).ok_or(MALFORMED)
}

pub fn import(node: &mut Node, call: &mut Call) -> Result {
    let (step, is_from_master) = (call.args[2].keyword(), node.sessions[call.client].is(State::MASTER));
    match (step.as_bytes(), &call.args[3..], is_from_master) {
        (b"claim", [news], true) => node.cluster.hear_claims(&claims(news)?, node.member.record.epoch),
        (b"end", [news], false) => node.cluster.state.spread(&claims(news)?),
        (b"stage", [slots], true) => node.cluster.state.stage(&text(slots).parse().or(Err(MALFORMED))?, true),
        (b"begin", [name, source, target, slots, map], false) => {
            let (id, now) = (|arg| text(arg).parse().or(Err(MALFORMED)), node.clock.steady_millis());
            let (name, slots) = (text(&name[..name.len().min(40)]).into(), text(slots).parse().or(Err(MALFORMED))?);
            let job =
                Job { name, slots, source: id(source)?, target: id(target)?, created: now, updated: now, fault: None };
            return node.begin_import(call, job, &claims(map)?);
        }
        (b"data", [bytes], false) => {
            node.with_import(call, |node, call, import| node.apply_import(call, import, bytes))?
        }
        (b"sync", options, false) => {
            // With no replica to hold the keys, a power cut must not take them once the source has let go.
            let needs_disk =
                !options.is_empty() && node.replication.feeds.is_empty() && node.config.appendfsync != Fsync::Never;
            let logged = node
                .persistence
                .synced_aof_offset(&node.config)
                .filter(|_| needs_disk)
                .map(|_| node.journal.aof.offset());
            return node.with_import(call, |node, call, import| {
                import.awaited = Some(Awaited::Copies(node.journal.replicas.offset(), logged));
                node.replication.ask_for_acks();
                node.clients().wait_until(call, None, |_, _, reply| reply.error("ERR the wait was interrupted"));
                Ok(())
            });
        }
        _ => return Err(Error::SYNTAX),
    }
    call.ok()
}

impl Node {
    fn begin_import(&mut self, call: &mut Call, job: Job, map: &Claims) -> Result {
        let (state, client) = (&self.cluster.state, self.sessions[call.client].id);
        let is_master = |card: &&Card| state.master_of(card.shard) == Some(card);
        let shard = state.card(job.source).filter(is_master).map(|card| card.shard);
        let shard = shard.filter(|shard| job.target == state.me().id && *shard != state.me().shard);
        let shard = shard.ok_or(Error::fixed("ERR the target does not know the source as another shard's master"))?;
        self.standing()
            .unfit_to_migrate()
            .map_or(Ok(()), |fault| Err(Error::new(format!("ERR the target {fault}"))))?;
        let state = &mut self.cluster.state;
        state.spread(map);
        let is_sources = state.holdings().get(&shard).is_some_and(|slots| job.slots.without(slots).is_empty());
        if !is_sources || job.slots.is_empty() || state.open_slots().keys().any(|slot| job.slots.contains(*slot)) {
            return Err(Error::fixed("ERR the target does not know the slots as the source's, or has them open"));
        }
        // Keys that are left from a classic migration may be the only copy.
        if self.keyspace.count_in_slots(&job.slots.without(&state.foreign_slots())) > 0 {
            return Err(Error::fixed("ERR the target has keys of its own in those slots"));
        }
        state.stage(&job.slots, true);
        state.begin_round();
        self.journal.forward(0, "CLUSTER", &[b"IMPORT", b"STAGE", job.slots.to_string().as_bytes()]);
        for earlier in &mut self.cluster.migrations.imports {
            if earlier.client == client || !earlier.job.slots.within(&job.slots).is_empty() {
                earlier.job.fault = Some("the source has begun again".into());
            }
        }
        self.cluster.migrations.imports.push(Import {
            source_epoch: self.cluster.state.card(job.source).map(|card| card.epoch),
            job,
            client,
            inbox: Inbox::default(),
            awaited: Some(Awaited::EmptySlots),
        });
        self.sessions[call.client].state.insert(State::BUS);
        self.cluster.survey_leftovers(&mut self.keyspace, &self.replication);
        self.clients().wait_until(call, None, |_, _, reply| reply.error("ERR the wait was interrupted"));
        Ok(())
    }

    /// Runs a step of the caller's import, which fails with it.
    fn with_import(
        &mut self,
        call: &mut Call,
        step: impl FnOnce(&mut Self, &mut Call, &mut Import) -> Result,
    ) -> Result {
        let (client, migrations) = (self.sessions[call.client].id, &mut self.cluster.migrations);
        let Some(index) =
            migrations.imports.iter().rposition(|import| import.client == client && import.awaited.is_none())
        else {
            let ended = migrations.last_refusal.as_ref().filter(|(whose, _)| *whose == client);
            return Err(Error::new(error_text(ended.map_or("the target has given the import up", |(_, fault)| fault))));
        };
        let mut import = migrations.imports.remove(index);
        import.job.updated = self.clock.steady_millis();
        let fault =
            import.job.fault.clone().or(self.standing().unfit_to_migrate().map(|fault| format!("the target {fault}")));
        let outcome = fault.map_or_else(|| step(self, call, &mut import), |fault| Err(Error::new(error_text(&fault))));
        import.job.fault = outcome.as_ref().err().map(|error| error.to_string().trim_start_matches("ERR ").into());
        self.cluster.migrations.imports.insert(index, import);
        outcome
    }

    fn apply_import(&mut self, call: &mut Call, import: &mut Import, bytes: &[u8]) -> Result {
        self.persistence.refusal.clone().map_or(Ok(()), Err)?;
        let (inbox, limits) = (&mut import.inbox, Limits { max_bulk_bytes: isize::MAX as usize, authenticated: true });
        inbox.extend(bytes);
        self.cluster.migrations.is_applying = true;
        let mut apply_all = || {
            while let Some(request) =
                inbox.parse(limits).map_err(|error| Error::new(format!("ERR the import is damaged: {error}")))?
            {
                self.apply_imported(call, &import.job, &inbox.args(request).collect::<Vec<_>>())?;
            }
            Ok(())
        };
        let outcome: Result = apply_all();
        self.cluster.migrations.is_applying = false;
        inbox.release();
        self.journal.end_unit(false);
        let used = self.account(call.host).data;
        if (1..used).contains(&self.config.maxmemory.bytes) {
            return Err(Error::fixed("OOM the slots do not fit in the target's maxmemory"));
        }
        outcome
    }

    fn apply_imported(&mut self, call: &mut Call, job: &Job, args: &[&[u8]]) -> Result {
        let refusal = |cause: &[u8]| {
            Error::quoting(
                "ERR the target cannot apply the source's ",
                args[0],
                &format!(": {}", UserData(text(cause).trim())),
            )
        };
        let command = self.original_names.of_request(args).filter(|command| command.spec.accepts(args.len()));
        let command = command.ok_or_else(|| refusal(b"it is unknown"))?;
        let (mut keys, mut strays, mut reply) = (0, 0, Reply::default());
        command.spec.for_each_key(args, |at, _| {
            (keys, strays) = (keys + 1, strays + usize::from(!job.slots.contains(slot_of(args[at]))))
        });
        match command.spec.name {
            "select" => {}
            "script|load" => self.scripting.inherit_scripts(&args[2..]),
            // It keeps a library of the same name.
            "function|load" if args.len() == 3 => {
                _ = self.execute(&mut Call::new(call.host, call.client, command, args, &mut reply, Origin::Replay))
            }
            _ if keys == 0 || strays > 0 || !matches!(command.handler, Handler::Data(_)) => {
                return Err(refusal(b"it is not for these slots"));
            }
            _ => {
                let start = call.reply.len();
                if !self.execute(&mut Call::new(call.host, call.client, command, args, call.reply, Origin::Replay)) {
                    return Err(refusal(call.reply.since(start + 1)));
                }
            }
        }
        Ok(())
    }

    pub(super) fn tend_imports(&mut self) {
        if !self.cluster.migrations.is_importing() {
            return;
        }
        let (mut imports, ended) =
            (std::mem::take(&mut self.cluster.migrations.imports), self.cluster.migrations.ended);
        self.persistence.collect_aof_sync();
        imports.retain_mut(|import| {
            let (has_moved, waiting) = (
                import.job.slots.without(self.cluster.state.own_slots()).is_empty(),
                self.sessions.waiting_in(import.client, "cluster|import"),
            );
            let fault = import.job.fault.take().or_else(|| self.import_fault(import, waiting.is_some()));
            let goes_on = !has_moved && fault.is_none();
            import.job.fault = fault.filter(|_| !has_moved);
            if let Some(client) =
                waiting.filter(|_| !goes_on || import.awaited.is_some_and(|awaited| self.has_come(import, awaited)))
            {
                let refusal = import.job.fault.as_ref().map(|fault| Error::new(error_text(fault)));
                self.waits().answer_wait(client, refusal.map_or(Ok(Reply::ok), Err));
                (import.awaited, import.job.updated) = (None, self.clock.steady_millis());
            }
            if !goes_on {
                self.cluster.migrations.last_refusal = import.job.fault.clone().map(|fault| (import.client, fault));
                self.cluster.migrations.remember(import.job.clone());
            }
            goes_on
        });
        self.cluster.migrations.imports = imports;
        if self.cluster.migrations.ended != ended {
            self.cluster.survey_leftovers(&mut self.keyspace, &self.replication);
        }
    }

    fn import_fault(&self, import: &Import, is_waiting: bool) -> Option<String> {
        let silence = self.clock.steady_millis() - import.job.updated;
        // A connection can break with only the source noticing. Its answers to pings then say that it moves nothing here.
        let is_disowned = || import.job.slots.without(&self.cluster.state.settled_slots()).is_empty();
        let is_silent = silence > SILENCE_MILLIS || (silence > DOUBT_MILLIS && is_disowned());
        if self.sessions.by_id(import.client).is_none() || is_silent || import.awaited.is_some() != is_waiting {
            return Some("the link with the source has ended".into());
        }
        let state = &self.cluster.state;
        let master = state.card(import.job.source).and_then(|source| state.master_of(source.shard));
        if state.is_managed() && master.is_some_and(|master| Some(master.epoch) > import.source_epoch) {
            return Some("the source's shard has had a change of master".into());
        }
        self.standing().unfit_to_migrate().map(|fault| format!("the target {fault}"))
    }

    fn has_come(&self, import: &Import, awaited: Awaited) -> bool {
        let Awaited::Copies(offset, logged) = awaited else {
            return self.keyspace.count_in_slots(&import.job.slots) == 0;
        };
        self.cluster.heirs_have(&self.replication, offset, |_| true)
            && logged.is_none_or(|logged| {
                self.persistence.synced_aof_offset(&self.config).is_none_or(|synced| synced >= logged)
            })
            && self.member.is_writable(&self.clock, &self.replication)
    }
}

fn error_text(fault: &str) -> String {
    if fault.starts_with("OOM ") { fault.into() } else { format!("ERR {fault}") }
}
