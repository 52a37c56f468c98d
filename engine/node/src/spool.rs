//! A queue of bytes that keeps its front in memory and the rest on disk. Only a worker touches the disk.

use std::{
    collections::VecDeque,
    io::{self, BufRead, Read, Write},
    path::PathBuf,
    sync::{
        Arc, Mutex, OnceLock,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
};

use crate::{Disk, Host, Lane, disk::Output, host::lock};

/// In bytes: the front that stays in memory, each read from disk, and each file, whose room is freed once it is read.
const FRONT_BYTES: usize = 1 << 20;
const READ_BYTES: u64 = 256 * 1024;
const FILE_BYTES: u64 = 64 << 20;

enum Part {
    /// With how much of it has been read.
    File(Output, u64),
    /// The disk would not take it.
    Stranded(Vec<u8>),
}

pub struct Spool {
    disk: Arc<dyn Disk>,
    folder: PathBuf,
    lane: Lane,
    front: Mutex<VecDeque<Vec<u8>>>,
    /// Only the worker locks it.
    rest: Mutex<VecDeque<Part>>,
    /// In bytes: all that it holds, and of that what waits for the worker, is in front, and is stranded.
    held: AtomicUsize,
    queued: AtomicUsize,
    in_front: AtomicUsize,
    stranded: AtomicUsize,
    is_refilling: AtomicBool,
    /// After this the disk is not tried again.
    write_failure: OnceLock<String>,
    read_failure: OnceLock<String>,
}

/// The loop's side.
impl Spool {
    pub fn new(host: &dyn Host, folder: PathBuf, lane: Lane) -> Arc<Self> {
        let (front, rest, held, queued, in_front, stranded, is_refilling, write_failure, read_failure) =
            Default::default();
        let disk = host.disk();
        Arc::new(Self {
            disk,
            folder,
            lane,
            front,
            rest,
            held,
            queued,
            in_front,
            stranded,
            is_refilling,
            write_failure,
            read_failure,
        })
    }

    pub fn len(&self) -> usize {
        self.held.load(Relaxed)
    }

    /// What the worker has yet to take.
    pub fn queued_bytes(&self) -> usize {
        self.queued.load(Relaxed)
    }

    pub fn memory_bytes(&self) -> usize {
        self.queued_bytes() + self.in_front.load(Relaxed) + self.stranded.load(Relaxed)
    }

    /// Whether more would stay in memory.
    pub fn has_room(&self) -> bool {
        self.len() < FRONT_BYTES
    }

    pub fn has_front(&self) -> bool {
        self.in_front.load(Relaxed) > 0
    }

    /// Fails if bytes are lost, or if over `max_stranded` of them are in memory for want of a disk.
    pub fn check(&self, max_stranded: usize) -> Result<(), String> {
        let overflow = self.write_failure.get().filter(|_| self.stranded.load(Relaxed) > max_stranded);
        let failure = self.read_failure.get().or(overflow);
        failure
            .map_or(Ok(()), |cause| Err(format!("cannot keep a temporary file in {}: {cause}", self.folder.display())))
    }

    pub fn submit(self: &Arc<Self>, host: &mut dyn Host, bytes: Vec<u8>) {
        let (spool, count) = (self.clone(), bytes.len());
        self.held.fetch_add(count, Relaxed);
        self.queued.fetch_add(count, Relaxed);
        let store = move || {
            spool.store(bytes);
            spool.queued.fetch_sub(count, Relaxed);
        };
        host.submit(self.lane, Box::new(store));
    }

    /// The next bytes, if they are in memory. The loop is woken when more are.
    pub fn take(self: &Arc<Self>, host: &mut dyn Host) -> Option<Vec<u8>> {
        let bytes = self.pop();
        let in_front = self.in_front.load(Relaxed);
        let has_rest = self.len() > in_front + self.queued_bytes();
        if in_front < FRONT_BYTES / 2 && has_rest && !self.is_refilling.swap(true, Relaxed) {
            let spool = self.clone();
            host.submit(self.lane, Box::new(move || spool.refill()));
        }
        bytes
    }

    /// Closing a large file takes long, so the worker does it.
    pub fn discard(self: Arc<Self>, host: &mut dyn Host) {
        host.submit(self.lane, Box::new(move || drop(self)));
    }

    fn pop(&self) -> Option<Vec<u8>> {
        let bytes = lock(&self.front).pop_front()?;
        self.held.fetch_sub(bytes.len(), Relaxed);
        self.in_front.fetch_sub(bytes.len(), Relaxed);
        Some(bytes)
    }
}

/// The worker's side.
impl Spool {
    pub fn push(&self, bytes: &[u8]) {
        self.held.fetch_add(bytes.len(), Relaxed);
        self.store(bytes.to_vec());
    }

    fn store(&self, bytes: Vec<u8>) {
        let mut rest = lock(&self.rest);
        if rest.is_empty() && self.in_front.load(Relaxed) < 2 * FRONT_BYTES {
            return self.push_front(bytes);
        }
        if self.write_failure.get().is_none() {
            let Err(error) = self.append_to_file(&mut rest, &bytes) else { return };
            let _ = self.write_failure.set(error.to_string());
        }
        self.stranded.fetch_add(bytes.len(), Relaxed);
        rest.push_back(Part::Stranded(bytes));
    }

    fn append_to_file(&self, rest: &mut VecDeque<Part>, bytes: &[u8]) -> io::Result<()> {
        if !matches!(rest.back(), Some(Part::File(output, _)) if output.size < FILE_BYTES) {
            rest.push_back(Part::File(Output::new(self.disk.scratch(&self.folder)?, true), 0));
        }
        let Some(Part::File(output, _)) = rest.back_mut() else { return Ok(()) };
        let size = output.size;
        output.write_all(bytes).inspect_err(|_| output.size = size)
    }

    fn push_front(&self, bytes: Vec<u8>) {
        let mut front = lock(&self.front);
        self.in_front.fetch_add(bytes.len(), Relaxed);
        front.extend(Some(bytes).filter(|bytes| !bytes.is_empty()));
    }

    fn refill(&self) {
        let mut rest = lock(&self.rest);
        while self.in_front.load(Relaxed) < FRONT_BYTES && self.read_failure.get().is_none() {
            match rest.pop_front() {
                None => break,
                Some(Part::Stranded(bytes)) => {
                    self.stranded.fetch_sub(bytes.len(), Relaxed);
                    self.push_front(bytes);
                }
                Some(Part::File(output, read)) => {
                    let mut bytes = vec![0; READ_BYTES.min(output.size - read) as usize];
                    if let Err(error) = output.file.read_at(read, &mut bytes) {
                        let _ = self.read_failure.set(error.to_string());
                        break;
                    }
                    let read = read + bytes.len() as u64;
                    self.push_front(bytes);
                    if read < output.size {
                        rest.push_front(Part::File(output, read));
                    }
                }
            }
        }
        self.is_refilling.store(false, Relaxed);
    }
}

/// Reads a spool to its end, on its worker.
pub struct Reader {
    spool: Arc<Spool>,
    chunk: io::Cursor<Vec<u8>>,
}

impl Reader {
    pub fn new(spool: Arc<Spool>) -> Self {
        Self { spool, chunk: io::Cursor::default() }
    }
}

impl BufRead for Reader {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.chunk.fill_buf()?.is_empty() {
            if !self.spool.has_front() {
                self.spool.refill();
            }
            self.spool.check(usize::MAX).map_err(io::Error::other)?;
            self.chunk = io::Cursor::new(self.spool.pop().unwrap_or_default());
        }
        self.chunk.fill_buf()
    }

    fn consume(&mut self, count: usize) {
        self.chunk.consume(count);
    }
}

impl Read for Reader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.fill_buf()?;
        self.chunk.read(buffer)
    }
}
