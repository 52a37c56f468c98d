//! Keeping the data on disk: RDB files, the AOF, and loading either.

mod aof;
mod aof_files;
mod appender;
mod commands;
mod dump;
mod load;
mod load_room;
mod position;
mod rdb;
mod replay;
mod report;
mod unsaved;

pub use commands::{debug_loadaof, debug_reload, rewrite_once, rows};
pub use dump::{Destination, Dump, Plan};
pub use load::{pace_load, warn_of_skipped_modules};
pub use load_room::{LoadRoom, OldData};
use redoubt_base::Millis;
pub use report::info;

use self::{aof::Aof, load::Loading, rdb::Saves, unsaved::Unsaved};
use crate::{
    clock::Clock,
    config::{Config, Fsync},
    prelude::*,
    session::{Clearance, Withholding},
    views::Scribe,
};

/// The least of the AOF that may be unsynced before writers wait.
const MIN_UNSYNCED_BYTES: usize = 2 << 20;

#[derive(Default)]
pub struct Persistence {
    pub saves: Saves,
    pub aof: Aof,
    pub loading: Option<Loading>,
    /// How many keys the last load stored, and left out as expired.
    last_load: [u64; 2],
    /// Why writes are refused, while the disk fails.
    pub refusal: Option<Error>,
    /// Whether the AOF was failing when `refusal` was last worked out.
    was_aof_failing: bool,
    /// Present while the AOF fails under `appendfsync always`.
    pub unsaved: Option<Unsaved>,
    /// Memory lacks the data that the files hold, or has half a transaction. Nothing may be written over them until a
    /// full sync ends.
    pub hollow: Option<Hollow>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Hollow {
    /// It had no keys, or keeps no files.
    NothingKept,
    FilesHaveData,
}

impl Persistence {
    pub fn is_hollow(&self) -> bool {
        self.hollow.is_some()
    }

    pub fn dumps(&self) -> impl Iterator<Item = &Dump> {
        self.saves.running.iter().map(|save| &save.dump).chain(self.aof.rewrite.iter().map(|rewrite| &rewrite.dump))
    }

    #[inline]
    pub fn is_aof_failing(&self) -> bool {
        self.aof.appender.as_ref().is_some_and(|appender| appender.failure().is_some())
    }

    /// What the AOF has been given and the disk has refused.
    #[inline]
    pub fn unwritten_bytes(&self) -> usize {
        self.aof.appender.as_ref().map_or(0, |appender| appender.unwritten_bytes())
    }

    /// When there is next something to do that no worker will wake the loop for, on the steady clock.
    pub fn next_deadline(&self) -> Option<Millis> {
        self.dumps().filter_map(Dump::next_step).min()
    }

    /// The AOF's unsynced pages count against a container's memory, and cannot be dropped. So `everysec` syncs early at
    /// half their budget. Says whether they are over it.
    pub fn bound_unsynced(&mut self, clock: &Clock, config: &Config, host: &mut dyn Host) -> bool {
        let may_sync = config.appendfsync == Fsync::EverySecond && !config.no_appendfsync_on_rewrite;
        let Some(appender) = self.aof.appender.as_mut().filter(|_| may_sync) else { return false };
        let budget = (config.maxmemory.bytes / 16).max(MIN_UNSYNCED_BYTES) as u64;
        if appender.unsynced_bytes() > budget / 2 {
            appender.start_sync(host, clock.steady_millis());
        }
        appender.unsynced_bytes() > budget
    }

    pub(crate) fn refresh_refusal(&mut self, config: &Config) {
        self.was_aof_failing = self.is_aof_failing();
        if !self.was_aof_failing {
            self.unsaved = None;
        }
        let Persistence { saves, aof, .. } = self;
        let minds_saves = config.stop_writes_on_bgsave_error && !config.save.is_empty();
        self.refusal = match (aof.appender.as_ref().and_then(|appender| appender.failure()), &saves.failure) {
            (Some(cause), _) => Some(Error::new(format!("MISCONF Errors writing to the AOF file: {cause}"))),
            (None, Some(cause)) if minds_saves => Some(Error::new(format!(
                "MISCONF Redis is configured to save RDB snapshots, but it's currently unable to persist to disk. \
                 Commands that may modify the data set are disabled (stop-writes-on-bgsave-error option): {cause}"
            ))),
            _ => None,
        };
    }
}

impl Scribe<'_> {
    /// Gives the AOF the whole units of the journal, and lets out the replies that no longer wait for it.
    #[inline]
    pub(crate) fn commit(&mut self, host: &mut dyn Host) {
        let leased_offset = self.member.leased_offset(self.clock, self.journal, self.replication);
        if self.persistence.aof.appender.is_none() {
            return self.sessions.release_output(Clearance {
                offset: 0,
                safe_offset: u64::MAX,
                is_failing: false,
                leased_offset,
            });
        }
        // All that it may log was logged before it stopped. What is left is half a script.
        if *self.stopped {
            return;
        }
        let has_new_writes = self.journal.aof.has_units();
        self.persistence.note_position(self.journal, self.replication);
        let Some(appender) = &mut self.persistence.aof.appender else { return };
        let is_dumping = self.persistence.saves.running.is_some() || self.persistence.aof.rewrite.is_some();
        let fsync =
            if is_dumping && self.config.no_appendfsync_on_rewrite { Fsync::Never } else { self.config.appendfsync };
        let started = self.clock.nanos();
        let stamp = self.config.aof_timestamp_enabled.then_some(self.clock.now / 1000);
        let hides_unsaved = self.config.appendfsync == Fsync::Always
            && (self.replication.is_master() || !self.config.replica_ignore_disk_write_errors);
        if self.journal.aof.has_units() {
            let had_taken_all = appender.unwritten_bytes() == 0;
            appender.append(self.journal.aof.units(), self.journal.aof.offset(), stamp);
            if hides_unsaved && appender.unwritten_bytes() > 0 {
                let earlier = if had_taken_all { Unsaved::no_keys } else { Unsaved::all_keys };
                self.persistence.unsaved.get_or_insert_with(earlier).add(&self.journal.aof.units().collect::<Vec<_>>());
            }
            self.journal.aof.drain_units(|_| {});
        }
        let safe_offset = appender.advance(host, fsync, self.journal.replicas.offset(), self.clock.steady_millis());
        let is_failing = appender.failure().is_some();
        if is_failing != self.persistence.was_aof_failing {
            self.persistence.refresh_refusal(self.config);
        }
        let clearance = Clearance { offset: self.journal.aof.offset(), safe_offset, is_failing, leased_offset };
        if is_failing && hides_unsaved {
            self.withhold_unsaved(clearance, has_new_writes);
        } else {
            self.persistence.unsaved = None;
            self.sessions.release_output(clearance);
        }
        if self.config.latency_monitor_threshold > 0 {
            let nanos = self.clock.read(host) - started;
            self.latency.note(self.clock, self.config, "aof-write", nanos);
        }
    }

    /// Lets out only the replies that show none of the writes which the disk has refused.
    #[cold]
    fn withhold_unsaved(&mut self, clearance: Clearance, has_new_writes: bool) {
        let Persistence { aof, refusal, unsaved, .. } = &mut *self.persistence;
        let (Some(appender), Some(refusal)) = (&aof.appender, refusal) else { return };
        let unsaved = unsaved.get_or_insert_with(Unsaved::all_keys);
        if appender.sync_failure.is_some() {
            unsaved.widen_to_all_keys();
        }
        let is_promotable = |feed: &&crate::replication::Feed| {
            feed.offer.member.as_ref().is_some_and(|(name, _)| self.member.depends_on(name))
        };
        let withholding = Withholding {
            reachable_offset: if appender.sync_failure.is_some() { clearance.safe_offset } else { appender.written() },
            is_fresh_output_checked: unsaved.is_enforced && !has_new_writes,
            promotable_replicas: self
                .replication
                .feeds
                .iter()
                .filter(is_promotable)
                .filter_map(|feed| feed.slot)
                .collect(),
            refusal,
        };
        self.sessions.release_output_except_unsaved(clearance, &withholding);
        // A script that is running was admitted before the failure.
        unsaved.is_enforced = !self.scripting.is_running();
    }
}

impl Node {
    /// Ends a turn: commits, then starts, continues and finishes the work in the background.
    #[inline]
    pub(crate) fn persist(&mut self, host: &mut dyn Host) {
        if !self.stopped {
            self.saver().save_after_flush(host);
        }
        self.scribe().commit(host);
        if !self.stopped && !self.persistence.is_hollow() {
            self.scribe().tend_aof(host);
            self.saver().tend_saves(host);
        }
    }

    /// Writes what has to be written before the node stops. It goes on to the save if the AOF fails.
    pub(crate) fn persist_for_shutdown(&mut self, host: &mut dyn Host, save: bool) -> std::result::Result<(), String> {
        self.persistence.cancel_save(&mut self.keyspace, host);
        let flushed = self.scribe().flush_aof_for_shutdown(host);
        let saved = if save { self.saver().save_now(host) } else { Ok(()) };
        flushed.and(saved)
    }
}

/// Names the file in an error about it.
pub fn about<E: std::fmt::Display>(path: &std::path::Path) -> impl Fn(E) -> String {
    move |cause| format!("{}: {cause}", path.display())
}
