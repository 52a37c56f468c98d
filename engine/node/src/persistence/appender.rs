//! Appending the journal to the AOF's last file, and knowing how much of it is safe.
//!
//! The loop writes, so that a killed process loses nothing that it acknowledged. A worker syncs, one sync at a time,
//! each covering all that was written before it started: that is the group commit.

use std::{
    io,
    sync::{Arc, OnceLock},
};

use redoubt_base::Millis;

use crate::{DiskFile, Host, Lane, config::Fsync};

/// In milliseconds: between two syncs under `everysec`, and between two tries at a write that failed.
const SYNC_MILLIS: Millis = 1000;
const RETRY_MILLIS: Millis = 100;

type SyncResult = Arc<OnceLock<io::Result<()>>>;

pub struct Appender {
    file: Arc<dyn DiskFile>,
    /// The bytes in the AOF's live files, this one included.
    pub total_bytes: u64,
    unwritten: Vec<u8>,
    /// Offsets in the journal: how far it has been given, written and synced.
    given: u64,
    written: u64,
    synced: u64,
    /// The offsets in the replication stream up to which its writes are written, and synced.
    stream_written: u64,
    pub stream_synced: u64,
    /// How many syncs have ended.
    pub syncs: u64,
    /// How far the sync under way goes in the journal and the stream, and where its result will be.
    syncing: Option<([u64; 2], SyncResult)>,
    /// On the steady clock.
    next_sync: Millis,
    next_retry: Millis,
    last_stamp: i64,
    write_failure: Option<String>,
    /// The system may have dropped what it failed to sync, and a later sync would not say so. Only a rewrite from
    /// memory makes up for that.
    pub sync_failure: Option<String>,
}

impl Appender {
    /// The journal is on disk up to `offset` already.
    pub fn new(file: Arc<dyn DiskFile>, total_bytes: u64, offset: u64) -> Self {
        Self {
            file,
            total_bytes,
            unwritten: Vec::new(),
            given: offset,
            written: offset,
            synced: offset,
            stream_written: 0,
            stream_synced: 0,
            syncs: 0,
            syncing: None,
            next_sync: 0,
            next_retry: 0,
            last_stamp: 0,
            write_failure: None,
            sync_failure: None,
        }
    }

    #[inline]
    pub fn failure(&self) -> Option<&String> {
        self.write_failure.as_ref().or(self.sync_failure.as_ref())
    }

    pub fn unwritten_bytes(&self) -> usize {
        self.unwritten.len()
    }

    pub fn written(&self) -> u64 {
        self.written
    }

    pub fn synced(&self) -> u64 {
        self.synced
    }

    pub fn is_syncing(&self) -> bool {
        self.syncing.is_some()
    }

    /// What the system still holds in memory, as far as a sync could help it.
    pub fn unsynced_bytes(&self) -> u64 {
        if self.failure().is_none() { self.written - self.synced } else { 0 }
    }

    /// Whether [`Appender::flush`] would keep the loop waiting for long.
    pub fn has_much_to_sync(&self) -> bool {
        const MUCH_BYTES: u64 = 1 << 20;
        self.unsynced_bytes() > MUCH_BYTES
    }

    /// Has a worker sync all that is written, unless one is at it.
    pub fn start_sync(&mut self, host: &mut dyn Host, now: Millis) {
        if self.synced < self.written && self.syncing.is_none() && self.sync_failure.is_none() {
            let (file, result) = (self.file.clone(), Arc::new(OnceLock::new()));
            (self.syncing, self.next_sync) =
                (Some(([self.written, self.stream_written], result.clone())), now + SYNC_MILLIS);
            host.submit(Lane::Sync, Box::new(move || _ = result.set(file.sync())));
        }
    }

    /// Takes the journal up to `offset`. `stamp` is the Unix time to note before it, if times are noted.
    pub fn append<'a>(&mut self, units: impl Iterator<Item = &'a [u8]>, offset: u64, stamp: Option<i64>) {
        if let Some(stamp) = stamp.filter(|stamp| *stamp > self.last_stamp) {
            self.last_stamp = stamp;
            self.write_or_keep(format!("#TS:{stamp}\r\n").as_bytes());
        }
        units.for_each(|part| self.write_or_keep(part));
        self.given = offset;
    }

    /// Retries, syncs as `fsync` says, and returns the offset up to which writes may be acknowledged. It has been
    /// given every write up to `stream_offset` in the replication stream.
    #[inline]
    pub fn advance(&mut self, host: &mut dyn Host, fsync: Fsync, stream_offset: u64, now: Millis) -> u64 {
        if !self.unwritten.is_empty() && now >= self.next_retry {
            self.next_retry = now + RETRY_MILLIS;
            self.retry();
        }
        if self.unwritten.is_empty() {
            (self.written, self.stream_written) = (self.given, stream_offset);
        }
        self.collect_sync();
        if fsync == Fsync::Always || (fsync == Fsync::EverySecond && now >= self.next_sync) {
            self.start_sync(host, now);
        }
        if fsync == Fsync::Always { self.synced } else { self.written }
    }

    /// Waits until all that it was given is on disk.
    pub fn flush(&mut self, host: &mut dyn Host) -> Result<(), String> {
        self.retry();
        if let Some(cause) = &self.write_failure {
            return Err(cause.clone());
        }
        self.written = self.given;
        host.wait_for(Lane::Sync);
        self.collect_sync();
        if self.synced < self.written {
            self.note_sync([self.written, self.stream_written], &self.file.sync());
        }
        self.sync_failure.clone().map_or(Ok(()), Err)
    }

    /// Goes on in another file. Nothing may be left unwritten.
    pub fn switch_to(&mut self, file: Arc<dyn DiskFile>) {
        (self.file, self.last_stamp) = (file, 0);
    }

    pub fn can_switch(&self) -> bool {
        self.unwritten.is_empty()
    }

    #[inline]
    pub fn collect_sync(&mut self) {
        if let Some((offset, result)) = self.syncing.take_if(|(_, result)| result.get().is_some()) {
            result.get().into_iter().for_each(|result| self.note_sync(offset, result));
        }
        if self.synced == self.written && self.sync_failure.is_none() {
            self.stream_synced = self.stream_written;
        }
    }

    fn note_sync(&mut self, [offset, stream_offset]: [u64; 2], result: &io::Result<()>) {
        self.syncs += 1;
        match result {
            Ok(()) if self.sync_failure.is_none() => (self.synced, self.stream_synced) = (offset, stream_offset),
            Ok(()) => {}
            Err(error) => {
                tracing::warn!("Cannot sync the AOF, so writes are refused until it has been rewritten: {error}");
                self.sync_failure = Some(error.to_string());
            }
        }
    }

    fn retry(&mut self) {
        let unwritten = std::mem::take(&mut self.unwritten);
        self.write_or_keep(&unwritten);
        if self.unwritten.is_empty() && self.write_failure.take().is_some() {
            tracing::warn!("The AOF can be written again");
        }
    }

    /// What a failed write left of a unit stays in the file, to be continued. After a crash it is a torn end.
    fn write_or_keep(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() && self.unwritten.is_empty() {
            match self
                .file
                .write(bytes)
                .and_then(|count| if count == 0 { Err(io::ErrorKind::WriteZero.into()) } else { Ok(count) })
            {
                Ok(count) => (bytes, self.total_bytes) = (&bytes[count..], self.total_bytes + count as u64),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => {
                    if self.write_failure.replace(error.to_string()).is_none() {
                        tracing::warn!("Cannot write to the AOF, so writes are refused: {error}");
                    }
                    break;
                }
            }
        }
        self.unwritten.extend_from_slice(bytes);
    }
}
