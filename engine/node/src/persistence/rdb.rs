//! Saving the RDB file: on request, by the `save` rules, and after FLUSHALL.

use redoubt_base::Millis;
use redoubt_keyspace::Keyspace;

use super::dump::{Destination, Dump, Plan};
use crate::{Lane, clock::Clock, config::Config, persistence::Persistence, prelude::*, views::Saver};

/// How long the rules wait before trying again after a failure, in milliseconds.
const RETRY_MILLIS: Millis = 5000;

pub struct Save {
    pub dump: Dump,
    /// The keyspace's count of changes at its start.
    changes: u64,
}

#[derive(Default)]
pub struct Saves {
    pub(super) running: Option<Save>,
    pub(super) is_scheduled: bool,
    /// FLUSHALL has run, and the file still has the old data.
    pub is_flushed: bool,
    /// Why the last one failed.
    pub(super) failure: Option<String>,
    /// On the wall clock: when the last good one ended, and when the last of any kind started.
    pub(super) last_success: Millis,
    last_attempt: Millis,
    pub(super) last_duration: Option<Millis>,
    pub(super) saved_changes: u64,
    pub count: u64,
}

impl Saver<'_> {
    pub(super) fn start_save(&mut self, host: &mut dyn Host) {
        if self.config.dbfilename.is_empty() {
            return self.refuse_save("dbfilename is empty");
        }
        let destination = Destination::File {
            temporary: self.config.data_path(format!("temp-{}.rdb", host.process_id())),
            target: self.config.data_path(&self.config.dbfilename),
            paced: self.config.rdb_save_incremental_fsync,
        };
        let plan = Plan::whole(Lane::Save, destination, self.config.rdb_format());
        let save = Save { dump: self.dumper().start_dump(host, plan), changes: self.keyspace.changes() };
        let saves = &mut self.persistence.saves;
        (saves.running, saves.is_scheduled, saves.is_flushed, saves.last_attempt) =
            (Some(save), false, false, self.clock.now);
        saves.count += 1;
    }

    fn refuse_save(&mut self, cause: &str) {
        tracing::warn!("Failed saving the DB: {cause}");
        let saves = &mut self.persistence.saves;
        saves.failure = Some(cause.into());
        saves.is_scheduled = false;
        saves.is_flushed = false;
        saves.last_attempt = self.clock.now;
        self.persistence.refresh_refusal(self.config);
    }

    pub(super) fn start_background_save(&mut self, host: &mut dyn Host) {
        tracing::info!("Background saving started");
        self.start_save(host);
    }

    /// Serves nobody until the file is on disk.
    pub(super) fn save_now(&mut self, host: &mut dyn Host) -> std::result::Result<(), String> {
        self.persistence.cancel_save(self.keyspace, host);
        self.start_save(host);
        while let Some(save) = &self.persistence.saves.running {
            save.dump.rest(host);
            self.clock.read(host);
            self.step_save(host, 0);
        }
        self.persistence.saves.failure.clone().map_or(Ok(()), Err)
    }

    /// With `save` rules, the old data must not come back after a crash that follows FLUSHALL's reply.
    #[inline]
    pub(super) fn save_after_flush(&mut self, host: &mut dyn Host) {
        if std::mem::take(&mut self.persistence.saves.is_flushed) {
            self.persistence.cancel_save(self.keyspace, host);
            if !self.config.save.is_empty() {
                // A failure is logged, and stops further writes.
                let _ = self.save_now(host);
            }
        }
    }

    #[inline]
    pub(super) fn tend_saves(&mut self, host: &mut dyn Host) {
        if self.persistence.saves.running.is_some() {
            self.step_save(host, self.config.rdb_key_save_delay);
        } else if self.persistence.saves.is_scheduled {
            self.start_background_save(host);
        }
    }

    fn step_save(&mut self, host: &mut dyn Host, key_delay_micros: u32) {
        let (saves, now) = (&mut self.persistence.saves, self.clock.steady_millis());
        let Some(save) = &mut saves.running else { return };
        let Some(outcome) = save.dump.step(self.keyspace, host, now, key_delay_micros) else { return };
        match &outcome {
            Ok(bytes) => {
                tracing::info!("DB saved on disk: {} keys, {bytes} bytes", save.dump.keys);
                (saves.saved_changes, saves.last_success) = (save.changes, self.clock.micros() / 1000);
            }
            Err(cause) => tracing::warn!("Failed saving the DB: {cause}"),
        }
        (saves.last_duration, saves.failure) = (Some(now - save.dump.started), outcome.err());
        saves.running = None;
        self.persistence.refresh_refusal(self.config);
    }
}

impl Persistence {
    pub(super) fn cancel_save(&mut self, keyspace: &mut Keyspace, host: &mut dyn Host) {
        if let Some(save) = self.saves.running.take() {
            tracing::info!("The background save is cancelled");
            save.dump.cancel(keyspace, host);
        }
    }

    /// Schedules a save if a rule calls for one.
    pub(crate) fn check_save_rules(&mut self, clock: &Clock, config: &Config, keyspace: &Keyspace) {
        let (saves, now) = (&mut self.saves, clock.now);
        let (changes, seconds) = (keyspace.changes() - saves.saved_changes, (now - saves.last_success) / 1000);
        saves.is_scheduled |= saves.running.is_none()
            && self.hollow.is_none()
            && match saves.failure {
                // Writes may be refused until one succeeds, so it cannot wait for more changes.
                Some(_) => !config.save.is_empty() && (now - saves.last_attempt).abs() >= RETRY_MILLIS,
                None => config.save.iter().any(|rule| changes >= rule.changes && seconds >= rule.seconds),
            };
    }
}
