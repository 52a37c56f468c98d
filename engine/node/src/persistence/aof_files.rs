//! Where the AOF's files are, and its manifest on disk. Replacing the manifest is what makes any change count.

use std::{io, path::PathBuf};

use redoubt_persist::aof::{Manifest, Part};

use super::about;
use crate::{Host, Lane, config::Config};

pub struct Files {
    pub folder: PathBuf,
    /// What every file's name starts with.
    stem: String,
}

impl Files {
    pub fn of(config: &Config) -> Self {
        Self { folder: config.dir.join(&config.appenddirname), stem: config.appendfilename.clone() }
    }

    pub fn path(&self, part: &Part) -> PathBuf {
        self.folder.join(&part.name)
    }

    pub fn temporary_base(&self) -> PathBuf {
        self.folder.join(format!("temp-{}.base", self.stem))
    }

    pub fn manifest_path(&self) -> PathBuf {
        self.folder.join(format!("{}.manifest", self.stem))
    }

    pub fn read_manifest(&self, host: &mut dyn Host) -> Result<Option<Manifest>, String> {
        let path = self.manifest_path();
        match host.read_file(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            text => Manifest::parse(&text.map_err(about(&path))?).map(Some).map_err(about(&path)),
        }
    }

    pub fn write_manifest(&self, host: &mut dyn Host, manifest: &Manifest) -> Result<(), String> {
        host.replace_file(&self.manifest_path(), manifest.to_string().as_bytes()).map_err(about(&self.manifest_path()))
    }

    /// The next base and increment. Without a manifest, files that are there may be someone's only copy of their
    /// data, so their names are passed over.
    pub fn next_parts(&self, host: &dyn Host, manifest: &Manifest, base_is_rdb: bool) -> Result<[Part; 2], String> {
        let next = |last: Option<&Part>, suffix: &str| {
            for sequence in last.map_or(0, |part| part.sequence) + 1.. {
                let part = Part { name: format!("{}.{sequence}.{suffix}", self.stem), sequence };
                let is_taken = match manifest.live_parts().next() {
                    Some(_) => manifest.live_parts().chain(&manifest.history).any(|listed| listed.name == part.name),
                    None => host.disk().exists(&self.path(&part)).map_err(about(&self.folder))?,
                };
                if !is_taken {
                    return Ok(part);
                }
                tracing::warn!("Leaving {} as it is; it is not part of the AOF", self.path(&part).display());
            }
            Err("the AOF has run out of sequence numbers".to_owned())
        };
        Ok([
            next(manifest.base.as_ref(), if base_is_rdb { "base.rdb" } else { "base.aof" })?,
            next(manifest.increments.last(), "incr.aof")?,
        ])
    }

    /// Deleting a large file takes long, so a worker does it.
    pub fn remove_later(&self, host: &mut dyn Host, parts: &[Part]) {
        let (disk, paths): (_, Vec<_>) = (host.disk(), parts.iter().map(|part| self.path(part)).collect());
        let remove = move |path: PathBuf| {
            disk.remove(&path).unwrap_or_else(|error| tracing::warn!("Cannot delete {}: {error}", path.display()))
        };
        host.submit(Lane::Rewrite, Box::new(move || paths.into_iter().for_each(remove)));
    }
}
