//! Receiving RDB files. Each is spooled whole, and then a worker adds its keys to a keyspace that nobody sees yet.

use std::sync::{
    Arc,
    mpsc::{Receiver, channel},
};

use redoubt_base::slots::slot_of;
use redoubt_keyspace::Keyspace;
use redoubt_persist::rdb::{Cause, KeyFilter, LoadOptions, Loader, Step};
use redoubt_replication::Position;

use super::{Run, Stage, stream::Stream};
use crate::{
    Lane,
    cluster::Clustering,
    config::Config,
    persistence::{LoadRoom, OldData},
    prelude::*,
    spool::{Reader, Spool},
};

/// The sender waits while this many bytes have yet to reach the disk.
const MAX_QUEUED_BYTES: usize = 4 << 20;
/// How many keys one job loads. Memory is looked at between jobs.
const JOB_KEYS: usize = 4096;

/// All that the files so far have held.
struct Gathered {
    keyspace: Keyspace,
    libraries: Vec<Vec<u8>>,
    /// What the last file says of its master's stream.
    stored: Position,
}

struct Load {
    loader: Loader<Reader>,
    gathered: Box<Gathered>,
    outcome: Option<Result>,
}

impl Load {
    fn step(&mut self) {
        let Gathered { keyspace, libraries, stored } = &mut *self.gathered;
        // Every shard of a cluster has the libraries. The first line names one.
        let heading = |source: &[u8]| source.split(|byte| *byte == b'\n').next().map(<[u8]>::to_vec);
        match self.loader.step(keyspace, JOB_KEYS) {
            Ok(Step::Library(source)) if libraries.iter().all(|known| heading(known) != heading(&source)) => {
                libraries.push(source)
            }
            Ok(Step::Keys | Step::Library(_)) => {}
            Ok(Step::Aux(name, value)) => stored.read_aux(&name, &value),
            Ok(Step::End) => self.outcome = Some(Ok(())),
            Err(error) if matches!(error.cause, Cause::NoRoom(_)) => {
                self.outcome = Some(Err(Error::new(format!("OOM the data does not fit in the container: {error}"))));
            }
            Err(error) => self.outcome = Some(Err(Error::new(format!("BADFILE {error}")))),
        }
    }
}

pub struct Files {
    /// Absent while a load has it.
    gathered: Option<Box<Gathered>>,
    spool: Option<Arc<Spool>>,
    away: Option<Receiver<Load>>,
    pub received_bytes: u64,
    /// What BEGIN flushed, until it has been freed.
    pub old_data: Option<OldData>,
}

impl Files {
    pub fn new(keyspace: Keyspace) -> Self {
        let gathered = Gathered { keyspace, libraries: Vec::new(), stored: Position::default() };
        let old_data = Some(OldData::default());
        Self { gathered: Some(Box::new(gathered)), spool: None, away: None, received_bytes: 0, old_data }
    }

    fn submit(&mut self, host: &mut dyn Host, mut load: Load) {
        let (back, away) = channel();
        self.away = Some(away);
        let work = move || {
            load.step();
            let _ = back.send(load);
        };
        host.submit(Lane::Intake, Box::new(work));
    }
}

fn files(run: &mut Run) -> Result<&mut Files> {
    let Stage::Copying(files) = &mut run.stage else { return Err(Error::fixed("ERR the files have been committed")) };
    Ok(files)
}

pub fn data(node: &mut Node, call: &mut Call) -> Result {
    let folder = node.config.dir.clone();
    let files = files(node.own_run(call)?)?;
    files.received_bytes += call.args[2].len() as u64;
    let spool = files.spool.get_or_insert_with(|| Spool::new(call.host, folder, Lane::Intake));
    spool.submit(call.host, call.args[2].to_vec());
    node.clients().wait_until(call, None, |_, _, reply| reply.ok());
    Ok(())
}

pub fn load(node: &mut Node, call: &mut Call) -> Result {
    let (options, slots) =
        (LoadOptions { drop_expired: false, ..node.load_options() }, node.cluster.slots_to_fill(&node.config));
    let files = files(node.own_run(call)?)?;
    let spool = files.spool.take().ok_or(Error::fixed("ERR the file is empty"))?;
    let gathered = files.gathered.take().ok_or(Error::fixed("ERR a file is being loaded"))?;
    let mut loader = Loader::new(Reader::new(spool), options);
    loader.check_room_with(LoadRoom::new(call.host, files.old_data.as_ref()).into_check());
    slots.into_iter().for_each(|slots| loader.keep_only(slots));
    files.submit(call.host, Load { loader, gathered, outcome: None });
    node.clients().wait_until(call, None, |_, _, reply| reply.ok());
    Ok(())
}

pub fn commit(node: &mut Node, call: &mut Call) -> Result {
    let files = files(node.own_run(call)?)?;
    let gathered = files.gathered.take_if(|_| files.spool.is_none());
    let mut gathered = gathered.ok_or(Error::fixed("ERR a file has been sent, and not loaded"))?;
    let outcome = node.adopt_files(call.host, &mut gathered);
    node.sessions[call.client].db = Some(gathered.stored.db).filter(|db| *db < node.keyspace.databases()).unwrap_or(0);
    call.host.submit(Lane::Intake, Box::new(move || drop(gathered)));
    let (epoch, run) = (node.member.record.epoch, node.bootstrap.run.take());
    outcome?;
    node.bootstrap.run = run.map(|run| Run { epoch, stage: Stage::Following(Stream::default()), ..run });
    call.reply.count(node.keyspace.key_count());
    Ok(())
}

impl Node {
    /// Replicas hear of the new data as they would of a new master's: by a new turn, and a full sync.
    fn adopt_files(&mut self, host: &mut dyn Host, gathered: &mut Gathered) -> Result {
        self.scripting.replace_libraries(host, &gathered.libraries)?;
        if self.member.is_managed {
            self.delegate().lead_next_turn(host)?;
        }
        self.replication.forget_lineage(&mut self.keyspace, &mut self.sessions, host);
        self.scribe().leave_files(host);
        self.keyspace.adopt(&mut gathered.keyspace);
        self.end_replacement(host);
        let keys = self.keyspace.key_count();
        self.scribe().rewrite_files(host, keys as u64);
        tracing::info!("Took {keys} keys from the files that were sent");
        Ok(())
    }

    fn follow_flushed_data(&mut self, host: &dyn Host) {
        let Some(Run { stage: Stage::Copying(files), .. }) = &self.bootstrap.run else { return };
        let Some(is_in_the_way) = files.old_data.as_ref().map(OldData::is_in_the_way) else { return };
        if self.release_old_data(host, is_in_the_way)
            && let Some(Run { stage: Stage::Copying(files), .. }) = &mut self.bootstrap.run
        {
            files.old_data = None;
        }
    }

    /// Answers the sender, at `slot`, once its bytes are spooled or its file is loaded.
    pub(super) fn tend_files(&mut self, host: &mut dyn Host, slot: Slot) -> Result {
        self.follow_flushed_data(host);
        let room = self.require_room(host);
        let Some(Run { stage: Stage::Copying(files), .. }) = &mut self.bootstrap.run else { return Ok(()) };
        if let Some(spool) = &files.spool {
            spool.check(MAX_QUEUED_BYTES).map_err(|cause| Error::new(format!("ERR no room for the file: {cause}")))?;
            if spool.queued_bytes() <= MAX_QUEUED_BYTES {
                self.waits().end_wait(slot, None);
            }
            return Ok(());
        }
        let Some(mut load) = files.away.as_ref().and_then(|away| away.try_recv().ok()) else { return Ok(()) };
        match load.outcome.take().or(room.is_err().then_some(Ok(()))) {
            None => files.submit(host, load),
            Some(outcome) => {
                crate::persistence::warn_of_skipped_modules(&load.loader);
                (files.gathered, files.away) = (Some(load.gathered), None);
                outcome.and(room)?;
                self.waits().end_wait(slot, None);
            }
        }
        Ok(())
    }
}

impl Clustering {
    fn slots_to_fill(&self, config: &Config) -> Option<KeyFilter> {
        let own = config.cluster_enabled.then(|| self.state.own_slots().clone())?;
        Some(Box::new(move |key| own.contains(slot_of(key))))
    }
}
