//! Taking in a full sync without risking the old data.
//!
//! The RDB is spooled whole before anything is touched. A worker then loads it beside the old data, which is served
//! meanwhile, and dropped early only if both do not fit.

use std::sync::{
    Arc,
    mpsc::{Receiver, channel},
};

use redoubt_base::Millis;
use redoubt_keyspace::Keyspace;
use redoubt_persist::rdb::{LoadError, LoadOptions, Loader, Step};
use redoubt_replication::Position;

use super::upstream::{Stage, Upstream};
use crate::{
    Lane,
    config::Config,
    memory::Memory,
    persistence::{LoadRoom, OldData},
    prelude::*,
    spool::{Reader, Spool},
};

/// In bytes: what is gathered for one write to the spool, and what may wait for its worker before reading stops.
const CHUNK_BYTES: usize = 256 * 1024;
const MAX_QUEUED_BYTES: usize = 4 << 20;
/// One job loads this many steps of at most this many keys, between which memory is looked at.
const JOB_STEPS: usize = 4;
const STEP_KEYS: usize = 4096;

struct Load {
    loader: Loader<Reader>,
    room: LoadRoom,
    keyspace: Keyspace,
    libraries: Vec<Vec<u8>>,
    /// What the RDB says of the stream.
    stored: Position,
    outcome: Option<Result<(), LoadError>>,
}

impl Load {
    fn step(&mut self, keys: usize) {
        self.room.wait_for(self.loader.table_growth_bytes());
        match self.loader.step(&mut self.keyspace, keys) {
            Ok(Step::Keys) => {}
            Ok(Step::Library(source)) => self.libraries.push(source),
            Ok(Step::Aux(name, value)) => self.stored.read_aux(&name, &value),
            Ok(Step::End) => self.outcome = Some(Ok(())),
            Err(error) => self.outcome = Some(Err(error)),
        }
    }
}

pub struct Intake {
    position: Position,
    spool: Arc<Spool>,
    chunk: Vec<u8>,
    pub received_bytes: u64,
    pub loaded_bytes: u64,
    /// On the wall clock.
    pub load_started: Millis,
    /// The load is with the worker, or else here.
    away: Option<Receiver<Box<Load>>>,
    here: Option<Box<Load>>,
    /// The memory in use above which the old data is dropped, in bytes.
    room: usize,
    pub has_dropped_data: bool,
    is_purged: bool,
    /// None once it has been dropped and freed.
    old_data: Option<OldData>,
}

impl Intake {
    pub fn new(host: &dyn Host, config: &Config, position: Position) -> Self {
        // With no limit set there may still be one that the server cannot see, so it is modest.
        let room =
            if config.maxmemory.bytes > 0 { config.maxmemory.bytes } else { host.process().system_memory_bytes / 4 };
        Self {
            position,
            spool: Spool::new(host, config.dir.clone(), Lane::Intake),
            chunk: Vec::new(),
            received_bytes: 0,
            loaded_bytes: 0,
            load_started: 0,
            away: None,
            here: None,
            room,
            has_dropped_data: false,
            is_purged: false,
            old_data: Some(OldData::default()),
        }
    }

    pub fn receive(&mut self, host: &mut dyn Host, bytes: &[u8]) {
        self.received_bytes += bytes.len() as u64;
        self.chunk.extend_from_slice(bytes);
        if self.chunk.len() >= CHUNK_BYTES {
            self.spool.submit(host, std::mem::take(&mut self.chunk));
        }
    }

    /// Whether reading must wait for the disk. With no disk, the RDB may take a quarter of `maxmemory`.
    pub fn is_behind(&self, config: &Config) -> Result<bool, String> {
        self.spool.check(if config.maxmemory.bytes > 0 { config.maxmemory.bytes / 4 } else { usize::MAX })?;
        Ok(self.spool.queued_bytes() > MAX_QUEUED_BYTES)
    }

    pub fn discard(mut self, host: &mut dyn Host) {
        self.old_data = None;
        host.submit(Lane::Intake, Box::new(move || drop(self)));
    }
}

fn loading(upstream: &mut Option<Upstream>) -> Option<&mut Intake> {
    if let Some(Upstream { stage: Stage::Loading(intake), .. }) = upstream { Some(intake) } else { None }
}

impl Node {
    pub(super) fn begin_load(&mut self, host: &mut dyn Host) {
        let options = LoadOptions { drop_expired: false, ..self.load_options() };
        let Some(intake) = loading(&mut self.replication.upstream) else { return };
        tracing::info!("MASTER <-> REPLICA sync: loading {} bytes", intake.received_bytes);
        intake.spool.submit(host, std::mem::take(&mut intake.chunk));
        let room = LoadRoom::new(host, intake.old_data.as_ref());
        let mut loader = Loader::new(Reader::new(intake.spool.clone()), options);
        loader.check_room_with(room.clone().into_check());
        let keyspace = self.keyspace.sibling();
        let load = Load { loader, room, keyspace, libraries: vec![], stored: Position::default(), outcome: None };
        intake.here = Some(Box::new(load));
        intake.load_started = self.clock.now;
        self.submit_load(host);
    }

    pub(super) fn continue_load(&mut self, host: &mut dyn Host) -> Result<(), String> {
        let Some(intake) = loading(&mut self.replication.upstream) else { return Ok(()) };
        if let Some(load) = intake.away.as_ref().and_then(|away| away.try_recv().ok()) {
            (intake.loaded_bytes, intake.away, intake.here) = (load.loader.offset(), None, Some(load));
        }
        let Some(mut load) = intake.here.take_if(|load| load.outcome.is_some()) else {
            self.submit_load(host);
            return Ok(());
        };
        let position = Position { db: load.stored.db, epoch: load.stored.epoch, ..intake.position };
        let loaded = load.outcome.take().unwrap_or(Ok(()));
        let keyless_cause = loaded.as_ref().err().map(|error| error.cause.to_string());
        let outcome =
            loaded.map_err(|error| error.to_string()).and_then(|()| self.adopt_load(host, &mut load, position));
        host.submit(Lane::Intake, Box::new(move || drop(load)));
        outcome.map_err(|cause| {
            self.replication.delay_next_sync(&self.clock);
            if let Some(upstream) = &mut self.replication.upstream {
                upstream.load_failure = keyless_cause.or(Some("a function library does not load".into()));
            }
            format!("cannot load the master's data: {cause}")
        })
    }

    /// Drops the old data if the new does not fit beside it, and lets the worker know once it is freed.
    fn make_room_for_load(&mut self, host: &mut dyn Host) {
        let (used, is_empty) = (Memory::in_use(&self.keyspace, host), self.keyspace.key_count() == 0);
        let Some(intake) = loading(&mut self.replication.upstream) else { return };
        let Some(is_in_the_way) = intake.old_data.as_ref().map(OldData::is_in_the_way) else { return };
        if !intake.has_dropped_data {
            let is_over_limit = intake.here.is_some() && used > intake.room;
            if !(is_in_the_way || is_over_limit || is_empty) {
                return;
            }
            intake.has_dropped_data = true;
            self.drop_old_data(host);
        }
        if self.release_old_data(host, is_in_the_way)
            && let Some(intake) = loading(&mut self.replication.upstream)
        {
            intake.old_data = None;
        }
    }

    fn submit_load(&mut self, host: &mut dyn Host) {
        self.make_room_for_load(host);
        let Some(intake) = loading(&mut self.replication.upstream).filter(|intake| intake.here.is_some()) else {
            return;
        };
        // The worker would take fresh pages while the old ones were still the process's.
        if intake.has_dropped_data && !intake.is_purged {
            if self.memory.frees.pending_values() > 0 {
                return;
            }
            host.purge_memory();
            intake.is_purged = true;
        }
        let (Some(mut load), (back, away)) = (intake.here.take(), channel()) else { return };
        let (steps, keys) = if self.config.key_load_delay == 0 { (JOB_STEPS, STEP_KEYS) } else { (1, 1) };
        intake.away = Some(away);
        crate::persistence::pace_load(&self.config, host);
        let work = move || {
            for _ in 0..steps {
                if load.outcome.is_none() {
                    load.step(keys);
                }
            }
            let _ = back.send(load);
        };
        host.submit(Lane::Intake, Box::new(work));
    }

    /// The files keep the old data, and its position, until new data replaces them.
    fn drop_old_data(&mut self, host: &mut dyn Host) {
        if self.keyspace.key_count() > 0 {
            tracing::warn!("Dropping the old data, since there is no room for the master's beside it");
        }
        self.replication.drop_feeds(&mut self.keyspace, &mut self.sessions, host);
        self.scribe().leave_files(host);
        self.keyspace.flush(None, true);
        self.end_replacement(host);
        self.replication.set_position(&mut self.journal, &self.keyspace, Position::default());
        self.member.is_warm = false;
        self.roles().refresh_role();
    }

    fn adopt_load(&mut self, host: &mut dyn Host, load: &mut Load, position: Position) -> Result<(), String> {
        self.scripting
            .replace_libraries(host, &load.libraries)
            .map_err(|error| format!("a function library: {error}"))?;
        self.replication.drop_feeds(&mut self.keyspace, &mut self.sessions, host);
        self.scribe().leave_files(host);
        self.keyspace.adopt(&mut load.keyspace);
        self.end_replacement(host);
        self.replication.set_position(&mut self.journal, &self.keyspace, position);
        self.replication.local_keys.clear();
        self.replication.stop = None;
        crate::persistence::warn_of_skipped_modules(&load.loader);
        self.scribe().rewrite_files(host, load.loader.loaded());
        tracing::info!("MASTER <-> REPLICA sync: Finished with success, with {} keys", load.loader.loaded());
        self.roles().begin_stream();
        Ok(())
    }

    pub(crate) fn end_replacement(&mut self, host: &mut dyn Host) {
        self.deliver(None);
        self.persistence.saves.is_flushed = false;
        self.settle(host);
    }
}
