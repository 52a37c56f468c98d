//! Turning the AOF on and off, and rewriting it.
//!
//! A rewrite starts a new increment and a snapshot at one instant. Until the snapshot has become the new base, the
//! manifest lists the old files and the new increment, so the files that it lists are whole at every moment.

use redoubt_base::Millis;
use redoubt_keyspace::Keyspace;
use redoubt_persist::{
    Format,
    aof::{Manifest, Part},
};

use redoubt_replication::Position;

use super::{
    about,
    aof_files::Files,
    appender::Appender,
    dump::{Destination, Dump, Plan},
};
use crate::{Lane, clock::Clock, config::Config, persistence::Persistence, prelude::*, views::Scribe};

type Outcome = std::result::Result<(), String>;

/// How long to wait before trying a rewrite again, in milliseconds, after the first failure and at most.
const FIRST_RETRY_MILLIS: Millis = 1000;
const LAST_RETRY_MILLIS: Millis = 60_000;

/// How many syncs a rewrite waits for, each shorter than the last, before it syncs what is left itself.
const MAX_EARLY_SYNCS: u64 = 3;

pub struct Rewrite {
    pub dump: Dump,
    files: Files,
    /// What the manifest on disk says.
    manifest: Manifest,
    base: Part,
    /// The file that takes the writes meanwhile, if the AOF is on.
    increment: Option<Part>,
    /// The size of the files that the new base replaces.
    replaced_bytes: u64,
    /// The AOF is being turned on, so the manifest knows nothing of the increment yet.
    pub is_first: bool,
    /// A sync had failed before it started, which it makes up for.
    repairs: bool,
    /// The most data that there has been since it started.
    peak_data_bytes: usize,
}

#[derive(Default)]
pub struct Aof {
    /// Present while writes are logged.
    pub(super) appender: Option<Appender>,
    pub(super) rewrite: Option<Rewrite>,
    pub(super) is_scheduled: bool,
    /// The appender's count of syncs when the scheduled rewrite began to wait for them.
    syncs_when_asked: Option<u64>,
    /// The AOF's size after the last rewrite or load, which growth is measured from.
    pub(super) base_bytes: u64,
    pub(super) last_duration: Option<Millis>,
    /// How many rewrites in a row have failed, and when on the steady clock to try again unasked.
    pub(super) failures: u32,
    next_try: Millis,
    last_failure: Option<String>,
    pub rewrites: u64,
    /// The position that the file being appended to last noted.
    pub(super) noted: Option<Position>,
    /// The most data that there has been since the base was taken, which a replay goes through again.
    peak_data_bytes: usize,
    /// It has been rewritten since the start, and no later rewrite has begun, so the journal knows its databases.
    are_databases_known: bool,
}

impl Aof {
    pub fn note_data(&mut self, bytes: usize) {
        self.peak_data_bytes = self.peak_data_bytes.max(bytes);
        if let Some(rewrite) = &mut self.rewrite {
            rewrite.peak_data_bytes = rewrite.peak_data_bytes.max(bytes);
        }
    }

    /// The memory that a replay would need for the data, or 0 if no write is logged.
    pub fn replay_bytes(&self) -> usize {
        if self.appender.is_some() { self.peak_data_bytes } else { 0 }
    }

    /// How many databases a replay may need besides those that hold keys, given what the journal has `used` of `all`.
    pub fn replay_databases(&self, used: usize, all: usize) -> usize {
        match self.appender {
            None => 0,
            Some(_) if self.are_databases_known => used,
            Some(_) => all,
        }
    }

    pub(super) fn is_rewriting(&self) -> bool {
        self.rewrite.is_some() || (self.is_scheduled && self.syncs_when_asked.is_some())
    }
}

impl Scribe<'_> {
    /// Starts logging to the end of the files that were loaded, which take `total_bytes`.
    pub(super) fn resume_aof(&mut self, host: &mut dyn Host, mut manifest: Manifest, total_bytes: u64) -> Outcome {
        let files = Files::of(self.config);
        let (file, path);
        if let Some(last) = manifest.increments.last() {
            path = files.path(last);
            file = host.disk().append(&path).map_err(about(&path))?;
        } else {
            let [_, increment] = files.next_parts(host, &manifest, true)?;
            path = files.path(&increment);
            file = host.disk().create(&path).map_err(about(&path))?;
            manifest.increments.push(increment);
            files.write_manifest(host, &manifest)?;
        }
        // The last process may have died between a write and its sync, and that write is about to be served.
        file.sync().map_err(about(&path))?;
        files.remove_later(host, &manifest.history);
        self.persistence.aof.base_bytes = total_bytes;
        self.set_appender(Some(Appender::new(file, total_bytes, self.journal.aof.offset())));
        Ok(())
    }

    fn set_appender(&mut self, appender: Option<Appender>) {
        self.journal.aof.restart(appender.is_some());
        self.persistence.aof.noted = None;
        (self.persistence.aof.appender, self.persistence.aof.syncs_when_asked) = (appender, None);
        self.audience().refresh_listeners();
        self.persistence.refresh_refusal(self.config);
    }

    #[inline]
    pub(super) fn tend_aof(&mut self, host: &mut dyn Host) {
        let aof = &self.persistence.aof;
        if aof.appender.is_some() != self.config.appendonly
            && (aof.appender.is_some() || self.clock.steady_millis() >= aof.next_try)
        {
            // A failure is logged, and tried again.
            let _ = self.follow_appendonly(host);
        } else if aof.rewrite.is_some() {
            self.step_rewrite(host, self.config.rdb_key_save_delay);
        } else if aof.is_scheduled && aof.appender.as_ref().is_none_or(Appender::can_switch) {
            let _ = self.start_rewrite_when_synced(host);
        }
    }

    /// Turns the AOF on or off, as the setting says. It must be called between units of the journal.
    pub(crate) fn follow_appendonly(&mut self, host: &mut dyn Host) -> Outcome {
        if self.persistence.aof.appender.is_some() == self.config.appendonly || self.persistence.is_hollow() {
            return Ok(());
        }
        self.close_aof(host);
        if self.config.appendonly { self.start_rewrite(host) } else { Ok(()) }
    }

    pub(super) fn close_aof(&mut self, host: &mut dyn Host) {
        self.commit(host);
        self.persistence.cancel_rewrite(self.keyspace, host);
        if let Some(Err(cause)) = self.persistence.aof.appender.as_mut().map(|appender| appender.flush(host)) {
            tracing::warn!("The AOF is turned off without its last writes: {cause}");
        }
        self.persistence.aof.is_scheduled = false;
        self.set_appender(None);
    }

    /// A rewrite begins by syncing the file that it leaves. If that would take long, a worker does most of it first,
    /// and the rewrite stays scheduled. It must be called between units of the journal.
    pub(super) fn start_rewrite_when_synced(&mut self, host: &mut dyn Host) -> Outcome {
        let aof = &mut self.persistence.aof;
        if let Some(appender) = aof.appender.as_mut().filter(|appender| appender.has_much_to_sync()) {
            let first = *aof.syncs_when_asked.get_or_insert(appender.syncs);
            if appender.syncs - first < MAX_EARLY_SYNCS {
                aof.is_scheduled = true;
                appender.start_sync(host, self.clock.steady_millis());
                return Ok(());
            }
        }
        self.start_rewrite(host)
    }

    fn start_rewrite(&mut self, host: &mut dyn Host) -> Outcome {
        (self.persistence.aof.is_scheduled, self.persistence.aof.syncs_when_asked) = (false, None);
        self.persistence.aof.rewrites += 1;
        let started = self.prepare_rewrite(host).map(|rewrite| self.persistence.aof.rewrite = Some(rewrite));
        match &started {
            Ok(()) => tracing::info!("Background append only file rewriting started"),
            Err(cause) => self.persistence.note_failed_rewrite(self.clock, cause),
        }
        started
    }

    fn prepare_rewrite(&mut self, host: &mut dyn Host) -> std::result::Result<Rewrite, String> {
        self.commit(host);
        self.persistence.aof.are_databases_known = false;
        self.journal.aof.databases_used = 0;
        let (files, is_rdb, disk) = (Files::of(self.config), self.config.aof_use_rdb_preamble, host.disk());
        // A cancelled rewrite may yet delete files under the names that this one is about to take.
        host.wait_for(Lane::Rewrite);
        disk.create_folder(&files.folder).map_err(about(&files.folder))?;
        let mut manifest = files.read_manifest(host)?.unwrap_or_default();
        let [base, increment] = files.next_parts(host, &manifest, is_rdb)?;
        let create = || disk.create(&files.path(&increment)).map_err(about(&files.path(&increment)));
        // If the manifest has vanished, nothing on disk leads up to the new increment.
        let is_first = self.config.appendonly
            && (self.persistence.aof.appender.is_none() || manifest.live_parts().next().is_none());
        let (mut replaced_bytes, mut repairs) = (0, false);
        match &mut self.persistence.aof.appender {
            Some(appender) => {
                // Only the last file may have a torn end, so this one must be whole before another follows it.
                let flushed = appender.flush(host);
                flushed.or_else(|cause| if appender.can_switch() { Ok(()) } else { Err(cause) })?;
                let file = create()?;
                if !is_first {
                    manifest.increments.push(increment.clone());
                    files.write_manifest(host, &manifest)?;
                }
                (replaced_bytes, repairs) = (appender.total_bytes, appender.sync_failure.is_some());
                appender.switch_to(file);
                self.journal.aof.restart(true);
                self.persistence.aof.noted = None;
            }
            None if is_first => self.set_appender(Some(Appender::new(create()?, 0, self.journal.aof.offset()))),
            None => {}
        }
        let (temporary, target, paced) =
            (files.temporary_base(), files.path(&base), self.config.aof_rewrite_incremental_fsync);
        let format = if is_rdb { self.config.rdb_format() } else { Format::Commands };
        let plan = Plan {
            is_aof_base: true,
            ..Plan::whole(Lane::Rewrite, Destination::File { temporary, target, paced }, format)
        };
        let increment = self.persistence.aof.appender.is_some().then_some(increment);
        Ok(Rewrite {
            dump: self.dumper().start_dump(host, plan),
            files,
            manifest,
            base,
            increment,
            replaced_bytes,
            is_first,
            repairs,
            peak_data_bytes: 0,
        })
    }

    /// Returns how it ended, if it did.
    fn step_rewrite(&mut self, host: &mut dyn Host, key_delay_micros: u32) -> Option<Outcome> {
        let (aof, now) = (&mut self.persistence.aof, self.clock.steady_millis());
        let dumped = aof.rewrite.as_mut()?.dump.step(self.keyspace, host, now, key_delay_micros)?;
        let rewrite = aof.rewrite.take()?;
        aof.last_duration = Some(now - rewrite.dump.started);
        let outcome = dumped.and_then(|bytes| self.persistence.adopt(self.config, host, &rewrite, bytes));
        if let Err(cause) = &outcome {
            self.persistence.note_failed_rewrite(self.clock, cause);
            // Without a base its increment is of no use. The next try starts afresh.
            if rewrite.is_first {
                self.set_appender(None);
            }
        }
        Some(outcome)
    }

    /// Waits for the running rewrite's next step. Says whether it goes on.
    pub(super) fn await_rewrite(&mut self, host: &mut dyn Host) -> std::result::Result<bool, String> {
        let Some(rewrite) = self.persistence.aof.rewrite.as_ref().filter(|_| !*self.stopped) else { return Ok(false) };
        rewrite.dump.rest(host);
        self.clock.read(host);
        self.step_rewrite(host, 0).map_or(Ok(true), |outcome| outcome.map(|()| false))
    }

    /// Waits until the AOF on disk has every whole unit of the journal.
    pub(super) fn flush_aof(&mut self, host: &mut dyn Host) -> Outcome {
        self.commit(host);
        if self.persistence.aof.rewrite.as_ref().is_some_and(|rewrite| rewrite.is_first || rewrite.repairs) {
            while self.await_rewrite(host)? {}
        }
        let flushed = self.persistence.aof.appender.as_mut().map_or(Ok(()), |appender| appender.flush(host));
        self.commit(host);
        flushed.map_err(about(&Files::of(self.config).folder))
    }

    pub(super) fn flush_aof_for_shutdown(&mut self, host: &mut dyn Host) -> Outcome {
        // Pings may have moved the position since the last write.
        self.persistence.aof.noted = None;
        // An AOF that is on but has no base yet gets one now, unless a script has left the data half changed.
        let turned_on = if self.scripting.is_running() { Ok(()) } else { self.follow_appendonly(host) };
        let flushed = turned_on.and_then(|()| self.flush_aof(host));
        if flushed.is_ok() {
            self.persistence.cancel_rewrite(self.keyspace, host);
        }
        flushed
    }
}

impl Persistence {
    /// Why the AOF lacks data that this server has: it cannot be appended to, or its first base cannot be written.
    pub(crate) fn aof_failure(&self, config: &Config) -> Option<&String> {
        let aof = &self.aof;
        let of_base = aof.last_failure.as_ref().filter(|_| aof.failures > 0 && !self.is_logged(config));
        of_base.or_else(|| aof.appender.as_ref()?.failure())
    }

    /// Schedules a rewrite if the AOF has grown enough, or needs repair.
    pub(crate) fn check_rewrite_rule(&mut self, clock: &Clock, config: &Config) {
        let aof = &mut self.aof;
        let Some(appender) =
            aof.appender.as_ref().filter(|_| aof.rewrite.is_none() && clock.steady_millis() >= aof.next_try)
        else {
            return;
        };
        let growth = (u128::from(appender.total_bytes) * 100 / u128::from(aof.base_bytes.max(1))).saturating_sub(100);
        let has_grown = config.auto_aof_rewrite_percentage > 0
            && growth >= config.auto_aof_rewrite_percentage.into()
            && appender.total_bytes > config.auto_aof_rewrite_min_size as u64;
        aof.is_scheduled |= has_grown || appender.sync_failure.is_some();
    }

    fn adopt(&mut self, config: &Config, host: &mut dyn Host, rewrite: &Rewrite, base_bytes: u64) -> Outcome {
        let history =
            rewrite.manifest.live_parts().filter(|part| Some(*part) != rewrite.increment.as_ref()).cloned().collect();
        let manifest = Manifest {
            base: Some(rewrite.base.clone()),
            increments: rewrite.increment.iter().cloned().collect(),
            history,
        };
        rewrite.files.write_manifest(host, &manifest)?;
        rewrite.files.remove_later(host, &manifest.history);
        let aof = &mut self.aof;
        aof.base_bytes = base_bytes;
        aof.failures = 0;
        aof.peak_data_bytes = rewrite.peak_data_bytes;
        aof.are_databases_known = true;
        if let Some(appender) = &mut aof.appender {
            appender.total_bytes = appender.total_bytes - rewrite.replaced_bytes + base_bytes;
            aof.base_bytes = appender.total_bytes;
            appender.sync_failure.take_if(|_| rewrite.repairs);
        }
        tracing::info!("Background AOF rewrite finished successfully");
        self.refresh_refusal(config);
        Ok(())
    }

    fn note_failed_rewrite(&mut self, clock: &Clock, cause: &str) {
        tracing::warn!("Cannot rewrite the AOF: {cause}");
        let aof = &mut self.aof;
        aof.next_try = clock.steady_millis() + (FIRST_RETRY_MILLIS << aof.failures.min(16)).min(LAST_RETRY_MILLIS);
        aof.failures = aof.failures.saturating_add(1);
        aof.last_failure = Some(cause.into());
    }

    fn cancel_rewrite(&mut self, keyspace: &mut Keyspace, host: &mut dyn Host) {
        if let Some(Rewrite { dump, files, base, increment, is_first, .. }) = self.aof.rewrite.take() {
            dump.cancel(keyspace, host);
            files.remove_later(host, &[base].into_iter().chain(increment.filter(|_| is_first)).collect::<Vec<_>>());
        }
    }
}
