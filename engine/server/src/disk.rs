//! The real file system, for persistence.

use std::{
    fs::{self, File, TryLockError},
    io::{self, BufRead, BufReader, ErrorKind, Write},
    os::unix::fs::FileExt,
    path::Path,
    sync::Arc,
};

use redoubt_node::{Disk, DiskFile};

use crate::{files::sync_folder_of, workers::give_way};

const READ_BUFFER_BYTES: usize = 256 * 1024;

pub struct RealDisk;

struct RealFile(File);

fn unless(kind: ErrorKind, outcome: io::Result<()>) -> io::Result<()> {
    outcome.or_else(|error| if error.kind() == kind { Ok(()) } else { Err(error) })
}

/// Keeps other servers from writing to a file while it is open, where the file system has locks.
pub fn claim(file: &File) -> io::Result<()> {
    match file.try_lock() {
        Err(TryLockError::WouldBlock) => Err(io::Error::other("a running server is writing to it")),
        _ => Ok(()),
    }
}

impl Disk for RealDisk {
    fn open(&self, path: &Path) -> io::Result<(Box<dyn BufRead>, u64)> {
        let file = File::open(path)?;
        let size = file.metadata()?.len();
        Ok((Box::new(BufReader::with_capacity(READ_BUFFER_BYTES, file)), size))
    }

    fn append(&self, path: &Path) -> io::Result<Arc<dyn DiskFile>> {
        let file = File::options().append(true).create(true).open(path)?;
        claim(&file)?;
        Ok(Arc::new(RealFile(file)))
    }

    fn create(&self, path: &Path) -> io::Result<Arc<dyn DiskFile>> {
        self.remove(path)?;
        self.append(path)
    }

    fn scratch(&self, folder: &Path) -> io::Result<Arc<dyn DiskFile>> {
        Ok(Arc::new(RealFile(tempfile::tempfile_in(folder)?)))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to).and_then(|()| sync_folder_of(to))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        unless(ErrorKind::NotFound, fs::remove_file(path))
    }

    fn create_folder(&self, path: &Path) -> io::Result<()> {
        unless(ErrorKind::AlreadyExists, fs::create_dir(path).and_then(|()| sync_folder_of(path)))
            .map_err(|error| io::Error::new(error.kind(), format!("cannot create it: {error}")))
    }

    fn exists(&self, path: &Path) -> io::Result<bool> {
        path.try_exists()
    }
}

impl DiskFile for RealFile {
    fn write(&self, bytes: &[u8]) -> io::Result<usize> {
        // One job can be a huge value, and this is where it pauses.
        give_way();
        (&self.0).write(bytes)
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.0.read_exact_at(buffer, offset)
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync_data()
    }

    #[allow(unsafe_code)]
    fn write_back(&self, size: u64) -> io::Result<()> {
        use std::os::fd::AsRawFd;

        use nix::libc::{ENOSYS, SYNC_FILE_RANGE_WAIT_BEFORE, SYNC_FILE_RANGE_WRITE, sync_file_range};

        // SAFETY: the call takes only numbers, and the descriptor is open.
        let status = unsafe {
            sync_file_range(self.0.as_raw_fd(), 0, size as i64, SYNC_FILE_RANGE_WAIT_BEFORE | SYNC_FILE_RANGE_WRITE)
        };
        // A failure that is reported here is not reported again by the final sync.
        let error = (status != 0).then(io::Error::last_os_error);
        error.map_or(Ok(()), |error| if error.raw_os_error() == Some(ENOSYS) { self.sync() } else { Err(error) })
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.0.set_len(size)
    }
}
