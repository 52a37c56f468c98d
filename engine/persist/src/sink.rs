//! Buffered output with a running checksum.
//!
//! Adding bytes cannot fail. The first error is kept for [`Sink::check`], and what comes after it is dropped.

use std::io::{self, Write};

use crc_fast::{CrcAlgorithm, Digest};

use crate::Gauge;

/// Small enough to stay in the processor's cache between being filled, summed and written.
const BUFFER_BYTES: usize = 128 * 1024;

pub fn new_checksum() -> Digest {
    Digest::new(CrcAlgorithm::Crc64Redis)
}

pub struct Sink<W> {
    out: W,
    buffer: Vec<u8>,
    checksum: Option<Digest>,
    error: Option<io::Error>,
}

impl<W: Write> Sink<W> {
    pub fn new(out: W, is_summed: bool) -> Self {
        Self { out, buffer: Vec::new(), checksum: is_summed.then(new_checksum), error: None }
    }

    /// Allocates its whole buffer.
    pub fn count_in(&mut self, gauge: &Gauge) {
        gauge.add(BUFFER_BYTES);
        self.buffer.reserve_exact(BUFFER_BYTES - self.buffer.len());
    }

    #[inline]
    pub fn byte(&mut self, byte: u8) {
        self.put(&[byte]);
    }

    #[inline]
    pub fn put(&mut self, bytes: &[u8]) {
        if self.buffer.len() + bytes.len() <= BUFFER_BYTES {
            self.buffer.extend_from_slice(bytes);
        } else {
            self.put_across(bytes);
        }
    }

    #[cold]
    fn put_across(&mut self, mut bytes: &[u8]) {
        while let Some(fitting) = bytes.split_off(..BUFFER_BYTES - self.buffer.len()) {
            self.buffer.extend_from_slice(fitting);
            self.drain();
        }
        self.buffer.extend_from_slice(bytes);
    }

    fn drain(&mut self) {
        if self.error.is_none() {
            self.checksum.iter_mut().for_each(|checksum| checksum.update(&self.buffer));
            self.error = self.out.write_all(&self.buffer).err();
        }
        self.buffer.clear();
    }

    /// Once this has failed, it always does.
    #[inline]
    pub fn check(&mut self) -> io::Result<()> {
        match &mut self.error {
            None => Ok(()),
            Some(error) => Err(std::mem::replace(error, error.kind().into())),
        }
    }

    /// Adds the checksum of all that came before, or zero if none is kept.
    pub fn put_checksum(&mut self) {
        let sum = self.checksum.take().map_or(0, |mut checksum| {
            checksum.update(&self.buffer);
            checksum.finalize()
        });
        self.put(&sum.to_le_bytes());
    }

    pub fn finish(mut self) -> io::Result<W> {
        self.drain();
        self.check()?;
        self.out.flush()?;
        Ok(self.out)
    }
}
