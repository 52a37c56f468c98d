//! The source's side of a move: copying the slots, holding writes for the last of them, and handing over.

use std::collections::VecDeque;

use redoubt_base::Millis;
use redoubt_cluster::{Claims, Epoch, Id};
use redoubt_replication::{Role, split_name};

use super::{migrations::Job, outbox::Outbox};
use crate::{
    links::{Event, LinkId, Owner, Target, outcome},
    pause::Holds,
    prelude::*,
    views::Exporter,
};

/// How many calls may await the target's answer, and the most bytes of writes that may wait for their turn.
const MAX_UNANSWERED: usize = 4;
const MAX_BACKLOG_BYTES: usize = 256 << 20;
/// In milliseconds: how long the target may be silent; how long writes are first held for it to catch up, which doubles
/// with each attempt; and how long the source's replicas, and then the target, get to hear of the decision.
const SILENCE_MILLIS: Millis = 30_000;
const CATCH_UP_MILLIS: Millis = 100;
const TELL_MILLIS: Millis = 70;
const MAX_ATTEMPTS: u32 = 7;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Step {
    Begin,
    Data,
    Sync,
    End,
}

/// The times are on the steady clock.
pub enum Stage {
    Opening,
    Copying,
    /// All has been sent but the latest writes, and the target's replicas are catching up.
    Syncing,
    /// Writes are held until then. With whether the target has been asked to confirm.
    Holding(Millis, bool),
    /// The claims are in the stream, which ends at this offset. From here on the move cannot be called off.
    Deciding(Claims, u64, Millis),
    Telling(Millis),
}

impl Stage {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Opening => "connecting",
            Self::Copying => "snapshotting",
            Self::Syncing => "replicating",
            Self::Holding(..) => "failover-paused",
            Self::Deciding(..) | Self::Telling(_) => "failover-granted",
        }
    }
}

pub struct Export {
    pub job: Job,
    pub stage: Stage,
    pub outbox: Outbox,
    /// The target's, and the epoch in which it led that. A process that is gone may close no connection.
    shard: Id,
    epoch: Epoch,
    link: LinkId,
    unanswered: VecDeque<Step>,
    attempts: u32,
    next_walk: Millis,
}

impl Export {
    pub fn deadline(&self) -> Millis {
        match self.stage {
            Stage::Copying if self.outbox.may_walk() => self.next_walk,
            Stage::Holding(until, _) | Stage::Deciding(_, _, until) | Stage::Telling(until)
                if until > self.job.updated =>
            {
                until
            }
            _ => self.job.updated + SILENCE_MILLIS,
        }
    }
}

impl Exporter<'_> {
    pub(super) fn start_export(&mut self, job: Job) {
        let state = &self.cluster.state;
        let Some(card) = state.card(job.target) else { return };
        let (host, port) = state.name_of(card.id).and_then(split_name).unwrap_or((&card.ip, card.port));
        let link =
            self.links.open(Owner::Export, Target { host: host.into(), port, login: self.config.cluster_login() });
        let words = [
            job.name.clone(),
            job.source.to_string(),
            job.target.to_string(),
            job.slots.to_string(),
            state.map().to_string(),
        ];
        let (stage, outbox, shard, unanswered) = (Stage::Opening, Outbox::default(), card.shard, VecDeque::new());
        let mut export =
            Export { job, stage, outbox, shard, epoch: card.epoch, link, unanswered, attempts: 0, next_walk: 0 };
        self.ask_target(&mut export, Step::Begin, &words.each_ref().map(|word| word.as_bytes()));
        self.cluster.state.facts.targets.push(shard);
        self.cluster.migrations.exports.push(export);
    }

    fn ask_target(&mut self, export: &mut Export, step: Step, words: &[&[u8]]) {
        let verb = ["BEGIN", "DATA", "SYNC", "END"][step as usize];
        self.links.call(export.link, &[&[b"CLUSTER", &b"IMPORT"[..], verb.as_bytes()], words].concat());
        if export.unanswered.is_empty() {
            export.job.updated = self.clock.steady_millis();
        }
        export.unanswered.push_back(step);
    }

    /// Says whether it goes on.
    fn step_export(&mut self, host: &mut dyn Host, export: &mut Export, now: Millis) -> Result<bool, String> {
        if let Stage::Deciding(..) | Stage::Telling(_) = export.stage {
            return self.hand_slots_over(host, export, now);
        }
        self.check_export(export, now)?;
        let has_answered = export.unanswered.is_empty();
        match export.stage {
            Stage::Opening if !has_answered => return Ok(true),
            Stage::Opening => {
                export.outbox.encode(host, self.keyspace.new_batch(), 0, self.scripting.library_sources());
                export.stage = Stage::Copying;
            }
            Stage::Syncing if !export.unanswered.contains(&Step::Sync) => {
                export.stage = Stage::Holding(now + (CATCH_UP_MILLIS << export.attempts), false);
            }
            Stage::Holding(_, true)
                if has_answered
                    && export.outbox.is_drained()
                    && self.member.is_writable(self.clock, self.replication) =>
            {
                let claims = self.cluster.state.claims_for(&export.job.slots, export.shard);
                let offset = self.tell_replicas(&claims);
                export.stage = Stage::Deciding(claims, offset, now + TELL_MILLIS);
                return self.hand_slots_over(host, export, now);
            }
            Stage::Holding(until, _) if now >= until => {
                (export.stage, export.attempts) = (Stage::Copying, export.attempts + 1)
            }
            _ => {}
        }
        if export.outbox.may_walk() && now >= export.next_walk {
            let rest = export.outbox.walk(self.keyspace, host, &export.job.slots, self.config.rdb_key_save_delay);
            export.next_walk = now + rest.map_err(|shortage| format!("OOM sending a large key {shortage}"))?;
        }
        while export.unanswered.len() < MAX_UNANSWERED
            && let Some(chunk) = export.outbox.take()
        {
            self.ask_target(export, Step::Data, &[&chunk]);
        }
        match export.stage {
            Stage::Copying if export.outbox.is_drained() => {
                let mut scripts = Reply::default();
                self.scripting.script_sources().for_each(|text| scripts.bulks([b"SCRIPT", &b"LOAD"[..], text]));
                self.ask_target(export, Step::Data, &[scripts.bytes()]);
                self.ask_target(export, Step::Sync, &[b"DURABLE"]);
                export.stage = Stage::Syncing;
            }
            Stage::Holding(until, false) if export.outbox.is_drained() => {
                self.ask_target(export, Step::Sync, &[]);
                export.stage = Stage::Holding(until, true);
            }
            _ => {}
        }
        Ok(true)
    }

    fn check_export(&self, export: &Export, now: Millis) -> Result<(), String> {
        let (state, job) = (&self.cluster.state, &export.job);
        job.fault.clone().map_or(Ok(()), Err)?;
        self.standing().unfit_to_migrate().map_or(Ok(()), |fault| Err(format!("the source {fault}")))?;
        let is_target_lost = state.is_failed(job.target)
            || state
                .master_of(export.shard)
                .is_none_or(|master| master.id != job.target || (state.is_managed() && master.epoch != export.epoch));
        let faults = [
            (is_target_lost, "the target is no longer its shard's master"),
            (!job.slots.without(state.own_slots()).is_empty(), "the source no longer has the slots"),
            (
                !export.unanswered.is_empty() && now - job.updated >= SILENCE_MILLIS,
                "the target or its replicas do not answer",
            ),
            (export.outbox.write_bytes > MAX_BACKLOG_BYTES, "the target does not keep up with the writes"),
            (export.attempts >= MAX_ATTEMPTS, "the target or its replicas did not catch up while writes were held"),
        ];
        faults.into_iter().find(|(is_so, _)| *is_so).map_or(Ok(()), |(_, fault)| Err(fault.into()))
    }

    /// Gives the offset by which a replica has the claims.
    fn tell_replicas(&mut self, claims: &Claims) -> u64 {
        self.journal.forward(0, "CLUSTER", &[b"IMPORT", b"CLAIM", claims.to_string().as_bytes()]);
        self.journal.end_unit(false);
        self.replication.ask_for_acks();
        self.journal.replicas.offset()
    }

    /// A successor that knew nothing of the move would go on serving the slots. So it waits, holding writes, until every
    /// replica that could be elected knows, or a majority of the voters has its mark and will elect none of them.
    fn hand_slots_over(&mut self, host: &mut dyn Host, export: &mut Export, now: Millis) -> Result<bool, String> {
        let Stage::Deciding(claims, offset, until) = &mut export.stage else {
            return Ok(matches!(export.stage, Stage::Telling(until) if now < until) && !export.unanswered.is_empty());
        };
        let has_moved = export.job.slots.within(self.cluster.state.own_slots()).is_empty();
        if !has_moved && self.replication.role() == Role::Replica {
            return Err("the source lost its place while it handed over; its successor knows the outcome".into());
        }
        if self.replication.is_master() && self.replication.feeds.iter().any(|feed| feed.copied_offset >= *offset) {
            *offset = self.tell_replicas(claims);
        }
        let state = &self.cluster.state;
        let may_lead = |name: &str| state.is_authority() || self.member.depends_on(name);
        let is_safe = self.cluster.heirs_have(self.replication, *offset, may_lead)
            || if state.is_managed() { state.is_deciding_known() } else { now >= *until };
        let may_let_go = is_safe && self.member.is_writable(self.clock, self.replication);
        if !has_moved && !may_let_go {
            export.job.updated = now;
            return Ok(true);
        }
        let text = claims.to_string();
        self.cluster.state.spread(claims);
        // The others learn of it whether or not the file can be written.
        let _ = self.cluster.save(self.clock, self.config, host);
        self.ask_target(export, Step::End, &[text.as_bytes()]);
        export.stage = Stage::Telling(self.clock.steady_millis() + TELL_MILLIS);
        Ok(true)
    }
}

impl Node {
    pub(super) fn tend_exports(&mut self, host: &mut dyn Host) {
        if !self.cluster.migrations.is_exporting() {
            return;
        }
        let (mut exports, now) = (std::mem::take(&mut self.cluster.migrations.exports), self.clock.steady_millis());
        while let Some((link, event)) = self.links.poll(Owner::Export) {
            let Some(export) = exports.iter_mut().find(|export| export.link == link) else { continue };
            let fault = match event {
                Event::Opened => continue,
                Event::Reply(reply) => outcome(reply).err().map(|error| error.trim_start_matches("ERR ").to_owned()),
                Event::Closed(cause) => Some(format!("the link with the target failed: {cause}")),
            };
            export.unanswered.pop_front();
            (export.job.fault, export.job.updated) = (export.job.fault.take().or(fault), now);
        }
        exports.retain_mut(|export| {
            let outcome = self.exporter().step_export(host, export, now);
            if outcome != Ok(true) {
                self.links.close(export.link);
                export.job.fault = outcome.clone().err();
                export.job.fault.iter().for_each(|fault| self.cluster.migrations.last_error.clone_from(fault));
                self.cluster.migrations.remember(export.job.clone());
            }
            outcome == Ok(true)
        });
        let any = |holds: &dyn Fn(&Stage) -> bool| exports.iter().any(|export| holds(&export.stage));
        let holds_writes = any(&|stage| matches!(stage, Stage::Holding(..) | Stage::Deciding(..) | Stage::Telling(_)));
        let holds_reads =
            any(&|stage| matches!(stage, Stage::Deciding(_, _, until) | Stage::Telling(until) if now < *until));
        // The mark keeps a replica from taking over, so it is not set for a handover that goes as it should.
        let is_heir_away = || !self.cluster.heirs_have(&self.replication, 0, |_| true);
        let needs_mark = any(&|stage| matches!(stage, Stage::Deciding(_, _, until) if is_heir_away() || now >= *until));
        self.cluster.state.set_deciding(needs_mark && self.cluster.state.is_authority());
        self.pause.hold(&mut self.sessions, Holds::EXPORT, holds_writes);
        self.pause.hold(&mut self.sessions, Holds::HANDOVER, holds_reads);
        self.cluster.state.facts.targets = exports.iter().map(|export| export.shard).collect();
        self.cluster.migrations.exports = exports;
        self.audience().refresh_listeners();
    }
}
