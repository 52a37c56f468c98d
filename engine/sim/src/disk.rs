//! A disk in memory that knows which bytes a power cut would keep, and whose syncs can be made to fail.

use std::{
    collections::BTreeMap,
    io::{self, BufRead, Cursor},
    path::{Path, PathBuf},
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use redoubt_node::{Disk, DiskFile};

#[derive(Default)]
pub struct FakeDisk {
    files: Mutex<BTreeMap<PathBuf, Arc<FakeFile>>>,
    pub syncs_fail: Arc<AtomicBool>,
}

#[derive(Default)]
struct FakeFile {
    /// What it reads as, and how much of that is durable.
    contents: Mutex<(Vec<u8>, usize)>,
    syncs_fail: Arc<AtomicBool>,
    /// As on Linux, what a failed sync dropped is not written by a later one.
    has_hole: AtomicBool,
}

impl FakeDisk {
    pub fn after_power_cut(&self) -> Self {
        let disk = Self::default();
        for (path, file) in self.files.lock().unwrap().iter() {
            let (bytes, durable) = &*file.contents.lock().unwrap();
            disk.replace(path, &bytes[..*durable]).unwrap();
        }
        disk
    }

    pub fn replace(&self, path: &Path, contents: &[u8]) -> io::Result<()> {
        let (temporary, file) = (Path::new("replacement"), self.create(Path::new("replacement"))?);
        file.write(contents).and_then(|_| file.sync()).and_then(|()| self.rename(temporary, path))
    }
}

impl Disk for FakeDisk {
    fn open(&self, path: &Path) -> io::Result<(Box<dyn BufRead>, u64)> {
        let bytes =
            self.files.lock().unwrap().get(path).ok_or(io::ErrorKind::NotFound)?.contents.lock().unwrap().0.clone();
        let size = bytes.len() as u64;
        Ok((Box::new(Cursor::new(bytes)), size))
    }

    fn append(&self, path: &Path) -> io::Result<Arc<dyn DiskFile>> {
        let new = || Arc::new(FakeFile { syncs_fail: self.syncs_fail.clone(), ..FakeFile::default() });
        Ok(self.files.lock().unwrap().entry(path.into()).or_insert_with(new).clone())
    }

    fn create(&self, path: &Path) -> io::Result<Arc<dyn DiskFile>> {
        self.remove(path).and_then(|()| self.append(path))
    }

    fn scratch(&self, _: &Path) -> io::Result<Arc<dyn DiskFile>> {
        Ok(Arc::new(FakeFile::default()))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut files = self.files.lock().unwrap();
        let file = files.remove(from).ok_or(io::ErrorKind::NotFound)?;
        files.insert(to.into(), file);
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.files.lock().unwrap().remove(path);
        Ok(())
    }

    fn create_folder(&self, _: &Path) -> io::Result<()> {
        Ok(())
    }

    fn exists(&self, path: &Path) -> io::Result<bool> {
        Ok(self.files.lock().unwrap().contains_key(path))
    }
}

impl DiskFile for FakeFile {
    fn write(&self, bytes: &[u8]) -> io::Result<usize> {
        self.contents.lock().unwrap().0.extend(bytes);
        Ok(bytes.len())
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        buffer.copy_from_slice(&self.contents.lock().unwrap().0[offset as usize..][..buffer.len()]);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        if self.syncs_fail.load(Relaxed) {
            self.has_hole.store(true, Relaxed);
            return Err(io::Error::other("the disk is dying"));
        }
        let (bytes, durable) = &mut *self.contents.lock().unwrap();
        if !self.has_hole.load(Relaxed) {
            *durable = bytes.len();
        }
        Ok(())
    }

    fn write_back(&self, _: u64) -> io::Result<()> {
        Ok(())
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        let (bytes, durable) = &mut *self.contents.lock().unwrap();
        bytes.truncate(size as usize);
        *durable = bytes.len().min(*durable);
        Ok(())
    }
}
