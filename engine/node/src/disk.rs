//! What persistence asks of a file system. It is used from the host's workers too.

use std::{
    io::{self, BufRead},
    path::Path,
    sync::Arc,
};

pub trait Disk: Send + Sync {
    /// A file to read, and its size.
    fn open(&self, path: &Path) -> io::Result<(Box<dyn BufRead>, u64)>;

    /// A file to append to, made if there is none. It fails if another server is appending to it.
    fn append(&self, path: &Path) -> io::Result<Arc<dyn DiskFile>>;

    /// A new, empty file to append to, in place of any that is there.
    fn create(&self, path: &Path) -> io::Result<Arc<dyn DiskFile>>;

    /// A new file in `folder` that has no name, and is gone when it is dropped.
    fn scratch(&self, folder: &Path) -> io::Result<Arc<dyn DiskFile>>;

    /// Once it returns, a crash does not undo it.
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;

    /// It is no error if there is no such file.
    fn remove(&self, path: &Path) -> io::Result<()>;

    /// Once it returns, a crash does not undo it. It is no error if the folder exists.
    fn create_folder(&self, path: &Path) -> io::Result<()>;

    fn exists(&self, path: &Path) -> io::Result<bool>;
}

pub trait DiskFile: Send + Sync {
    /// Appends some of `bytes`, and says how many.
    fn write(&self, bytes: &[u8]) -> io::Result<usize>;

    /// Fills `buffer` from `offset` on, in a scratch file.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;

    /// Waits until a power cut would lose nothing that has been written.
    fn sync(&self) -> io::Result<()>;

    /// Starts writing out the first `size` bytes, having waited for what was started before. That bounds the dirty
    /// pages, which count against a container's memory.
    fn write_back(&self, size: u64) -> io::Result<()>;

    fn truncate(&self, size: u64) -> io::Result<()>;
}

/// A [`DiskFile`] as a writer that counts, and writes back as it goes if `paced`.
pub struct Output {
    pub file: Arc<dyn DiskFile>,
    pub size: u64,
    /// How much has been written back, unless that is off.
    written_back: Option<u64>,
}

impl Output {
    const WRITE_BACK_BYTES: u64 = 1 << 20;

    pub fn new(file: Arc<dyn DiskFile>, paced: bool) -> Self {
        Self { file, size: 0, written_back: paced.then_some(0) }
    }
}

impl io::Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let count = self.file.write(bytes)?;
        self.size += count as u64;
        if let Some(start) = self.written_back.as_mut().filter(|start| self.size - **start >= Self::WRITE_BACK_BYTES) {
            *start = self.size;
            self.file.write_back(self.size)?;
        }
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
