//! The moves of slots that this node is part of: starting, listing and cancelling them, and keeping them in step with
//! the writes.

use redoubt_commands::Log;
use redoubt_keyspace::Keyspace;
use std::collections::VecDeque;

use redoubt_base::{
    Millis,
    slots::{SlotSet, slot_of},
};
use redoubt_cluster::{Id, Role};

use super::{admin, export::Export, import::Import, routing::keys_of};
use crate::{acl::random_hex, cluster::Clustering, prelude::*, views::Standing};

/// How many ended moves are remembered, and how many may leave this node at once.
const MAX_HISTORY: usize = 256;
const MAX_EXPORTS: usize = 64;

/// What both ends know of a move.
#[derive(Clone)]
pub struct Job {
    pub name: String,
    pub slots: SlotSet,
    pub source: Id,
    pub target: Id,
    /// On the steady clock.
    pub created: Millis,
    pub updated: Millis,
    /// Why it cannot go on.
    pub fault: Option<String>,
}

#[derive(Default)]
pub struct Migrations {
    pub(super) exports: Vec<Export>,
    pub(super) imports: Vec<Import>,
    history: VecDeque<Job>,
    pub(super) ended: u64,
    pub(super) last_error: String,
    /// Why the last import failed, and the client that its source is, which has yet to be told.
    pub(super) last_refusal: Option<(u64, String)>,
    /// An import's commands are running, which are no news to subscribers.
    pub is_applying: bool,
}

pub const CANCELLED: &str = "it was cancelled";

impl Migrations {
    #[inline]
    pub fn is_exporting(&self) -> bool {
        !self.exports.is_empty()
    }

    #[inline]
    pub fn is_importing(&self) -> bool {
        !self.imports.is_empty()
    }

    pub fn queued_bytes(&self) -> usize {
        self.exports.iter().map(|export| export.outbox.bytes()).sum()
    }

    pub(super) fn exported(&self) -> SlotSet {
        self.exports.iter().fold(SlotSet::default(), |all, export| all.with(&export.job.slots))
    }

    pub(super) fn imported(&self) -> SlotSet {
        self.imports.iter().fold(SlotSet::default(), |all, import| all.with(&import.job.slots))
    }

    /// The slots that must be emptied before their import begins.
    pub(super) fn clearing(&self) -> Option<SlotSet> {
        self.imports
            .iter()
            .filter(|import| import.is_clearing())
            .map(|import| import.job.slots.clone())
            .reduce(|all, more| all.with(&more))
    }

    pub(super) fn deadline(&self) -> Option<Millis> {
        self.exports.iter().map(Export::deadline).min()
    }

    pub(super) fn remember(&mut self, job: Job) {
        match &job.fault {
            Some(fault) => tracing::warn!("The move of slots {} failed: {fault}", job.slots),
            None => tracing::info!("The slots {} have moved from {} to {}", job.slots, job.source, job.target),
        }
        self.ended += 1;
        self.history.truncate(MAX_HISTORY - 1);
        self.history.push_front(job);
    }

    pub fn spoil_all(&mut self, fault: &str) {
        let jobs = self
            .exports
            .iter_mut()
            .map(|export| &mut export.job)
            .chain(self.imports.iter_mut().map(|import| &mut import.job));
        jobs.for_each(|job| _ = job.fault.get_or_insert_with(|| fault.into()));
    }
}

impl Clustering {
    /// Comes before a command that may write. Gives the export that must be sent what it does.
    pub(crate) fn prepare_export(&mut self, keyspace: &mut Keyspace, call: &mut Call) -> Option<usize> {
        let keys =
            if call.command.has(WRITE | MAY_REPLICATE) { keys_of(call.command, call.args) } else { return None };
        let (slot, exports) = (slot_of(keys.first()?), &mut self.migrations.exports);
        let index = exports.iter().position(|export| export.job.slots.contains(slot))?;
        exports[index].outbox.prepare(keyspace, call.host, &keys).then_some(index)
    }

    /// Passes on what the command logged, or failing that the call itself if it `has_changed` something.
    pub(crate) fn export_command(&mut self, log: &mut Log, index: usize, call: &Call, has_changed: bool) {
        let outbox = &mut self.migrations.exports[index].outbox;
        if log.count() > 0 {
            outbox.add(|stream| stream.append(log.commands(), 0));
        } else if has_changed {
            outbox.add(|stream| stream.bulks([&[call.command.verb.as_bytes()], &call.args[1..]].concat()));
        }
    }

    /// A key has gone, and not by a data command.
    pub(crate) fn note_removal(&mut self, keyspace: &Keyspace, key: &[u8]) {
        let Migrations { exports, imports, .. } = &mut self.migrations;
        for export in exports.iter_mut().filter(|export| export.job.slots.contains(slot_of(key))) {
            if export.outbox.has_sent(keyspace, key) {
                export.outbox.add(|stream| stream.bulks([b"UNLINK", key]));
            }
        }
        for import in imports.iter_mut().filter(|import| import.job.slots.contains(slot_of(key))) {
            import.job.fault = Some("OOM the target had to evict keys that it was importing".into());
        }
    }

    fn plan_export(&self, slots: &SlotSet, word: &[u8], target: &[u8], taken: &SlotSet) -> Result<Id> {
        let state = &self.state;
        let card = match word.is("node") {
            true => {
                admin::text(target).parse().ok().and_then(|id| state.card(id)).filter(|card| card.role == Role::Master)
            }
            false => state.master_of(Id::of_shard(admin::text(target))),
        };
        let card = card.ok_or_else(|| Error::quoting("ERR Unknown node or shard, or not a master: ", target, ""))?;
        let open: SlotSet = state.open_slots().keys().copied().collect();
        let faults = [
            (slots.without(state.own_slots()), "is not served by this node"),
            (slots.within(&taken.with(&open)), "is being migrated already"),
        ];
        match faults.iter().find_map(|(slots, fault)| Some((slots.iter().next()?, fault))) {
            Some((slot, fault)) => Err(Error::new(format!("ERR Slot {slot} {fault}"))),
            None if card.shard == state.me().shard => Err(Error::fixed("ERR The target is in this node's own shard")),
            None => Ok(card.id),
        }
    }
}

impl Standing<'_> {
    /// Why this node cannot be either end of a move now.
    pub(super) fn unfit_to_migrate(&self) -> Option<&'static str> {
        let is_master = self.replication.is_master() && self.cluster.state.me().role == Role::Master;
        let is_leaving = self.member.is_switching() || self.stopping.is_some() || self.cluster.state.holds_writes();
        (!is_master || is_leaving).then_some("is not a master, or is about to stop being one")
    }
}

pub fn migrateslots(node: &mut Node, call: &mut Call) -> Result {
    if let Some(fault) = node.standing().unfit_to_migrate() {
        return Err(Error::new(format!("ERR This node {fault}")));
    }
    let (mut rest, mut taken, mut plans) = (&call.args[2..], node.cluster.migrations.exported(), Vec::new());
    while let [first, more @ ..] = rest {
        let count = more.iter().position(|word| word.is("node") || word.is("shard"));
        let count =
            count.filter(|count| first.is("slotsrange") && *count > 0 && count % 2 == 0).ok_or(Error::SYNTAX)?;
        let (ranges, [word, target, after @ ..]) = more.split_at(count) else { return Err(Error::SYNTAX) };
        let slots = admin::slots(ranges, 2)?;
        let target = node.cluster.plan_export(&slots, word, target, &taken)?;
        (taken, rest) = (taken.with(&slots), after);
        plans.push((slots, target));
    }
    if node.cluster.migrations.exports.len() + plans.len() > MAX_EXPORTS {
        return Err(Error::new(format!("ERR At most {MAX_EXPORTS} migrations may leave a node at once")));
    }
    let (source, now) = (node.cluster.state.me().id, node.clock.steady_millis());
    for (slots, target) in plans {
        let name = random_hex(call.host, 40);
        node.exporter().start_export(Job { name, slots, source, target, created: now, updated: now, fault: None });
    }
    node.cluster.migrations.last_error.clear();
    call.ok()
}

pub fn cancelslotmigrations(node: &mut Node, call: &mut Call) -> Result {
    if !node.cluster.migrations.is_exporting() {
        return Err(Error::fixed("ERR No migrations ongoing"));
    }
    node.cluster.migrations.exports.iter_mut().for_each(|export| export.job.fault = Some(CANCELLED.into()));
    call.ok()
}

pub fn getslotmigrations(node: &mut Node, call: &mut Call) -> Result {
    let Migrations { exports, imports, history, .. } = &node.cluster.migrations;
    let ended = history.iter().map(|job| {
        (job, job.fault.as_ref().map_or("success", |fault| if fault == CANCELLED { "cancelled" } else { "failed" }))
    });
    let exports = exports.iter().map(|export| (&export.job, export.stage.name()));
    let jobs: Vec<_> = exports.chain(imports.iter().map(|import| (&import.job, "receiving"))).chain(ended).collect();
    call.reply.array(jobs.len());
    for (job, state) in jobs {
        call.reply.map(10);
        call.reply.field("name").bulk(&job.name);
        call.reply.field("operation").bulk(if job.source == node.cluster.state.me().id { "EXPORT" } else { "IMPORT" });
        call.reply.field("slot_ranges").bulk(job.slots.to_string().replace(',', " "));
        call.reply.field("target_node").bulk(job.target.to_string());
        call.reply.field("source_node").bulk(job.source.to_string());
        call.reply.field("create_time").int(node.clock.wall_time(job.created) / 1000);
        for field in ["last_update_time", "last_ack_time"] {
            call.reply.field(field).int(node.clock.wall_time(job.updated) / 1000);
        }
        call.reply.field("state").bulk(state);
        call.reply.field("message").bulk(job.fault.as_deref().unwrap_or_default());
    }
    Ok(())
}
