//! What replication needs of the files: the position stored with the data, and replacing them after a full sync.

use redoubt_replication::{Position, ReplId};

use crate::{
    config::Config,
    journal::Journal,
    persistence::{Hollow, Persistence},
    prelude::*,
    replication::Replication,
    views::Scribe,
};

/// What a load has found of the data's position.
#[derive(Clone, Copy, Default)]
pub struct Found {
    pub noted: Option<Position>,
    /// Writes follow the note, so the data is somewhere past it.
    pub is_overrun: bool,
}

impl Found {
    /// One that is not exact still says how far the copy has come at least, but no stream can go on from it.
    pub fn position(self) -> Option<Position> {
        self.noted.map(|noted| if self.is_overrun { Position { replid: ReplId::NONE, ..noted } } else { noted })
    }
}

impl Persistence {
    /// Has the position follow the writes into the AOF, in the same write to the file.
    #[inline]
    pub(super) fn note_position(&mut self, journal: &mut Journal, replication: &Replication) {
        let Some(position) = replication.position(journal).filter(|_| self.loading.is_none()) else { return };
        let noted = &mut self.aof.noted;
        if journal.aof.has_units()
            || noted.is_none_or(|noted| (noted.epoch, noted.replid) != (position.epoch, position.replid))
        {
            journal.aof.insert_unit(position.annotation(noted.as_ref()).as_bytes());
            *noted = Some(position);
        }
    }

    /// Whether the AOF, if it is on, leads up to the data in memory.
    pub(crate) fn is_logged(&self, config: &Config) -> bool {
        let aof = &self.aof;
        !config.appendonly || (aof.appender.is_some() && aof.rewrite.as_ref().is_none_or(|rewrite| !rewrite.is_first))
    }

    pub(crate) fn collect_aof_sync(&mut self) {
        self.aof.appender.iter_mut().for_each(|appender| appender.collect_sync());
    }

    /// How much of the AOF's journal a power cut would keep.
    pub(crate) fn synced_aof_offset(&self, config: &Config) -> Option<u64> {
        self.aof.appender.as_ref().filter(|_| self.is_logged(config)).map(|appender| appender.synced())
    }

    /// How much of the replication stream a power cut would keep.
    pub(crate) fn synced_stream_offset(&mut self, config: &Config) -> u64 {
        self.collect_aof_sync();
        self.aof.appender.as_ref().filter(|_| self.is_logged(config)).map_or(0, |appender| appender.stream_synced)
    }
}

impl Scribe<'_> {
    /// The data is about to be replaced, so the files are left as they are: whole, with the old data and its position.
    pub(crate) fn leave_files(&mut self, host: &mut dyn Host) {
        self.persistence.cancel_save(self.keyspace, host);
        self.close_aof(host);
        let has_data = self.config.keeps_files() && self.keyspace.key_count() > 0;
        self.persistence.hollow.get_or_insert(if has_data { Hollow::FilesHaveData } else { Hollow::NothingKept });
        self.persistence.saves.is_scheduled = false;
    }

    /// Starts writing the data that a full sync has brought, which has this many `keys`.
    pub(crate) fn rewrite_files(&mut self, host: &mut dyn Host, keys: u64) {
        (self.persistence.hollow, self.persistence.last_load) = (None, [keys, 0]);
        self.persistence.saves.is_scheduled = !self.config.appendonly && !self.config.save.is_empty();
        // A failure is logged, and tried again.
        let _ = self.follow_appendonly(host);
    }
}
