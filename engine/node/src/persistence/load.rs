//! Loading the data, at start or for DEBUG. Clients are answered meanwhile, most of them with LOADING.

use std::{io::BufRead, path::Path, time::Duration};

use redoubt_base::Millis;
use redoubt_persist::{
    aof::{Manifest, Part, Reader},
    rdb::{LoadOptions, Loader, Step},
};

use redoubt_replication::Position;

use super::{LoadRoom, about, aof_files::Files, position::Found};
use crate::{config::Config, prelude::*};

pub type Loaded<T = ()> = std::result::Result<T, String>;

/// How many keys are loaded between two looks at the clock, and the nanoseconds between two at the clients.
const STEP_KEYS: usize = 1024;
const SERVE_NANOS: u64 = 2_000_000;

pub struct Loading {
    /// On the wall clock.
    pub started: Millis,
    pub total_bytes: u64,
    pub loaded_bytes: u64,
    /// The size of the files before the one being read.
    earlier_bytes: u64,
    served_nanos: u64,
    /// For a load by a server that is running, which fails rather than have it killed.
    room: Option<LoadRoom>,
}

impl Node {
    /// Loads what is on disk, and opens the AOF. On failure the node must not serve: it has only part of the data.
    pub fn load(&mut self, host: &mut dyn Host) -> Loaded {
        if self.sentinel.is_some() {
            return self.sentry().save_sentinel(host);
        }
        let started = self.clock.read(host);
        let (files, rdb_path) = (Files::of(&self.config), self.config.data_path(&self.config.dbfilename));
        let disk = host.disk();
        // In a container the process id is always the same, so this is what a killed save left.
        for leftover in [self.config.data_path(format!("temp-{}.rdb", host.process_id())), files.temporary_base()] {
            let _ = disk.remove(&leftover);
        }
        self.member.read_record(&self.config, &mut self.replication, host)?;
        self.cluster.start(&mut self.clock, &self.config, host)?;
        self.while_loading(host, None, |node, host| {
            let manifest = if node.config.appendonly { find_aof(&node.config, host)? } else { None };
            if let Some(manifest) = manifest {
                let (total_bytes, found) = node.load_aof(host, &manifest)?;
                if !node.stopped {
                    node.scribe().resume_aof(host, manifest, total_bytes)?;
                    node.start_replication(host, found.position())?;
                }
                return Ok(());
            }
            let has_rdb = !node.config.dbfilename.is_empty() && disk.exists(&rdb_path).map_err(about(&rdb_path))?;
            let stored = if has_rdb { node.load_rdb(host, &rdb_path, false)? } else { None };
            node.start_replication(host, stored)?;
            if node.config.appendonly && !node.stopped {
                node.scribe().follow_appendonly(host)?;
                node.persistence.aof.rewrites = 0;
                while node.scribe().await_rewrite(host)? {
                    node.report_progress(host, 0);
                }
            } else if disk.exists(&files.manifest_path()).unwrap_or(false) {
                tracing::warn!("The AOF in {} is not loaded, because appendonly is off", files.folder.display());
            }
            Ok(())
        })?;
        (self.persistence.saves.saved_changes, self.persistence.saves.last_success) =
            (self.keyspace.changes(), self.clock.now);
        let keys = self.keyspace.key_count();
        if keys > 0 && !self.stopped {
            tracing::info!(
                "DB loaded from disk: {keys} keys in {:.3} seconds",
                (self.clock.read(host) - started) as f64 / 1e9
            );
        }
        Ok(())
    }

    pub(super) fn while_loading(
        &mut self,
        host: &mut dyn Host,
        room: Option<LoadRoom>,
        load: impl FnOnce(&mut Self, &mut dyn Host) -> Loaded,
    ) -> Loaded {
        let served_nanos = self.clock.read(host);
        self.persistence.loading = Some(Loading {
            started: self.clock.now,
            total_bytes: 0,
            loaded_bytes: 0,
            earlier_bytes: 0,
            served_nanos,
            room,
        });
        self.persistence.last_load = [0; 2];
        self.audience().refresh_listeners();
        let outcome = load(self, host);
        self.persistence.loading = None;
        self.persistence.saves.is_flushed = false;
        self.audience().refresh_listeners();
        outcome
    }

    /// Notes how far into the current file the load is, and answers clients if it is time to.
    pub(super) fn report_progress(&mut self, host: &mut dyn Host, offset: u64) {
        let nanos = self.clock.read(host);
        let Some(loading) = &mut self.persistence.loading else { return };
        loading.loaded_bytes = loading.loaded_bytes.max(loading.earlier_bytes + offset);
        self.memory.resident.press(&mut self.keyspace, host, self.config.maxmemory.bytes, loading.loaded_bytes);
        if nanos - loading.served_nanos >= SERVE_NANOS {
            loading.served_nanos = nanos;
            self.account(host);
            self.serve_meanwhile(host);
            self.obey_signal(host);
        }
    }

    /// With `merge`, a key in the file replaces one in memory; otherwise that is an error.
    pub(super) fn load_rdb(&mut self, host: &mut dyn Host, path: &Path, merge: bool) -> Loaded<Option<Position>> {
        let (mut input, size) = host.disk().open(path).map_err(about(path))?;
        self.persistence.loading.iter_mut().for_each(|loading| loading.total_bytes = size);
        // Removing a key is a master's write, which its replicas must hear of.
        let drop_expired = self.config.replicaof.is_none() && !self.config.failover_managed;
        self.read_rdb(host, &mut input, drop_expired, merge).map(|(_, stored)| stored).map_err(about(path))
    }

    pub(crate) fn load_options(&self) -> LoadOptions {
        LoadOptions {
            limits: self.settings.limits,
            stream_nodes: self.settings.stream_nodes,
            now: self.clock.now,
            drop_expired: true,
            verify_checksum: self.config.rdbchecksum,
            allow_duplicates: false,
            tries_later_versions: self.config.rdb_version_check,
        }
    }

    /// Returns how many bytes the RDB took, and the position that it has.
    fn read_rdb(
        &mut self,
        host: &mut dyn Host,
        input: &mut dyn BufRead,
        drop_expired: bool,
        merge: bool,
    ) -> Loaded<(u64, Option<Position>)> {
        let options = LoadOptions { drop_expired, allow_duplicates: merge, ..self.load_options() };
        let (mut loader, mut stored) = (Loader::new(input, options), Position::default());
        if let Some(room) = self.persistence.loading.as_ref().and_then(|loading| loading.room.clone()) {
            loader.check_room_with(room.into_check());
        }
        while !self.stopped {
            let keys = pace_load(&self.config, host);
            match loader.step(&mut self.keyspace, keys).map_err(|error| error.to_string())? {
                Step::Library(code) => self
                    .scripting
                    .load_library(host, &code, merge)
                    .map_err(|error| format!("a function library: {error}"))?,
                Step::Aux(name, value) => {
                    stored.read_aux(&name, &value);
                    if name == b"repl-id" {
                        loader.keep_expired();
                    }
                }
                Step::Keys => {}
                Step::End => break,
            }
            self.persistence.last_load = [loader.loaded(), loader.expired()];
            self.report_progress(host, loader.offset());
        }
        self.persistence.last_load = [loader.loaded(), loader.expired()];
        warn_of_skipped_modules(&loader);
        Ok((loader.offset(), Some(stored).filter(|stored| *stored != Position::default())))
    }

    /// Returns the size of its files, and what they say of their position.
    pub(super) fn load_aof(&mut self, host: &mut dyn Host, manifest: &Manifest) -> Loaded<(u64, Found)> {
        let (files, disk) = (Files::of(&self.config), host.disk());
        let paths: Vec<_> = manifest.live_parts().map(|part| files.path(part)).collect();
        let sizes = paths
            .iter()
            .map(|path| disk.open(path).map(|(_, size)| size).map_err(about(path)))
            .collect::<Loaded<Vec<_>>>()?;
        let (mut total_bytes, mut found) = (0, Found::default());
        for (index, path) in paths.iter().enumerate() {
            if let Some(loading) = &mut self.persistence.loading {
                (loading.total_bytes, loading.earlier_bytes) = (sizes.iter().sum(), total_bytes);
            }
            let mut input = disk.open(path).map_err(about(path))?.0;
            let start = input.fill_buf().map_err(about(path))?;
            let is_rdb = start.starts_with(b"REDIS") || start.starts_with(b"VALKEY");
            // A key that has expired by now may have been saved from that by a later command.
            let mut offset = 0;
            if is_rdb {
                (offset, found.noted) = self.read_rdb(host, &mut input, false, false).map_err(about(path))?;
            }
            total_bytes += self.replay(host, path, Reader::new(input, offset), index + 1 == paths.len(), &mut found)?;
        }
        Ok((total_bytes, found))
    }
}

pub fn warn_of_skipped_modules(loader: &Loader<impl BufRead>) {
    for name in loader.skipped_modules() {
        tracing::warn!("Skipped the record of the module {name}, which belongs to no key: modules are not supported");
    }
}

/// How many keys or commands to take next, having waited as `key-load-delay` says.
pub fn pace_load(config: &Config, host: &mut dyn Host) -> usize {
    if config.key_load_delay == 0 {
        return STEP_KEYS;
    }
    host.sleep(Duration::from_micros(config.key_load_delay.into()));
    1
}

/// The manifest, after moving a single file from before Redis 7 into the folder if that is what there is.
pub(super) fn find_aof(config: &Config, host: &mut dyn Host) -> Loaded<Option<Manifest>> {
    let (files, disk, single) = (Files::of(config), host.disk(), config.data_path(&config.appendfilename));
    let as_base = Part { name: config.appendfilename.clone(), sequence: 1 };
    let exists = |path: &Path| disk.exists(path).map_err(about(path));
    let mut manifest = files.read_manifest(host)?;
    if manifest.is_none() && exists(&single)? {
        disk.create_folder(&files.folder).map_err(about(&files.folder))?;
        files.write_manifest(host, manifest.insert(Manifest { base: Some(as_base.clone()), ..Manifest::default() }))?;
    }
    // A crash may have come between the manifest and the move.
    if manifest.as_ref().is_some_and(|manifest| manifest.base.as_ref() == Some(&as_base))
        && !exists(&files.path(&as_base))?
    {
        disk.rename(&single, &files.path(&as_base)).map_err(about(&single))?;
        tracing::info!("Moved {} into {}", single.display(), files.folder.display());
    }
    Ok(manifest)
}
