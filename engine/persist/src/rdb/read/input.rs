//! Reads the lengths and strings that everything in an RDB is made of, and keeps the checksum.
//!
//! It works on a copy of what the source has buffered, and consumes that only once it has been read. So the checksum
//! runs over long spans, and whatever follows the RDB stays in the source.

use std::{
    io::{self, BufRead},
    sync::Arc,
};

use crc_fast::Digest;
use redoubt_base::{NoRoom, Room, number::format_int};

use crate::{
    rdb::{
        codes::lead,
        error::{Cause, Result},
        lzf,
    },
    sink::new_checksum,
};

const WINDOW_BYTES: usize = 32 * 1024;

/// Is given the size of each large allocation before it is made. It may wait for room, or refuse.
pub type RoomCheck = Arc<dyn Fn(usize) -> std::result::Result<(), NoRoom> + Send + Sync>;

/// Who allows an allocation whose size the input chose.
#[derive(Clone)]
pub enum Allowance {
    Room(Room),
    Check(RoomCheck),
}

impl Allowance {
    #[inline]
    pub fn ask(&self, bytes: usize) -> Result {
        match self {
            _ if bytes <= 2 * WINDOW_BYTES => Ok(()),
            Self::Room(room) => room.check(bytes).map_err(Cause::NoRoom),
            Self::Check(check) => check(bytes).map_err(Cause::NoRoom),
        }
    }
}

pub struct Input<R> {
    source: R,
    window: Vec<u8>,
    /// How much of the window has been read, and how much came before it.
    at: usize,
    consumed: u64,
    checksum: Option<Digest>,
    expanded: u64,
    /// The longest that a compressed string may become, in bytes.
    pub max_expanded_bytes: usize,
    pub allowance: Allowance,
}

impl<R: BufRead> Input<R> {
    pub fn new(source: R, is_summed: bool) -> Self {
        let checksum = is_summed.then(new_checksum);
        Self {
            source,
            window: Vec::new(),
            at: 0,
            consumed: 0,
            checksum,
            expanded: 0,
            max_expanded_bytes: usize::MAX,
            allowance: Allowance::Room(Room::UNLIMITED),
        }
    }

    #[inline]
    pub fn offset(&self) -> u64 {
        self.consumed + self.at as u64
    }

    /// The bytes read and the bytes decompressed, which the time taken follows.
    #[inline]
    pub fn work(&self) -> u64 {
        self.offset() + self.expanded
    }

    /// Consumes from the source exactly what has been read.
    pub fn settle(&mut self) {
        self.checksum.iter_mut().for_each(|checksum| checksum.update(&self.window[..self.at]));
        self.source.consume(self.at);
        self.consumed += std::mem::take(&mut self.at) as u64;
        self.window.clear();
    }

    /// Of all that has been read, if one is kept.
    pub fn take_checksum(&mut self) -> Option<u64> {
        self.settle();
        self.checksum.take().map(|checksum| checksum.finalize())
    }

    /// Passes on the next `len` bytes, in the pieces that they come in.
    #[cold]
    fn read_across(&mut self, mut len: usize, mut take: impl FnMut(&[u8]) -> Result) -> Result {
        loop {
            let count = len.min(self.window.len() - self.at);
            take(&self.window[self.at..][..count])?;
            self.at += count;
            len -= count;
            if len == 0 {
                return Ok(());
            }
            self.settle();
            match self.source.fill_buf() {
                Ok([]) => return Err(Cause::Truncated),
                Ok(bytes) => self.window.extend_from_slice(&bytes[..bytes.len().min(WINDOW_BYTES)]),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error.into()),
            }
        }
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        if let Some(bytes) = self.window[self.at..].first_chunk() {
            self.at += N;
            return Ok(*bytes);
        }
        let (mut bytes, mut filled) = ([0; N], 0);
        self.read_across(N, |piece| {
            bytes[filled..][..piece.len()].copy_from_slice(piece);
            filled += piece.len();
            Ok(())
        })?;
        Ok(bytes)
    }

    #[inline]
    pub fn byte(&mut self) -> Result<u8> {
        self.array().map(|[byte]| byte)
    }

    pub fn millis(&mut self) -> Result<i64> {
        self.array().map(i64::from_le_bytes)
    }

    #[inline]
    pub fn length(&mut self) -> Result<u64> {
        let first = self.byte()?;
        self.length_after(first)
    }

    #[inline]
    fn length_after(&mut self, first: u8) -> Result<u64> {
        Ok(match first {
            ..lead::LENGTH_14 => first.into(),
            lead::LENGTH_14..lead::LENGTH_32 => u16::from_be_bytes([first - lead::LENGTH_14, self.byte()?]).into(),
            lead::LENGTH_32 => u32::from_be_bytes(self.array()?).into(),
            lead::LENGTH_64 => u64::from_be_bytes(self.array()?),
            _ => return Err(Cause::Damaged("a length has an unknown encoding")),
        })
    }

    /// Replaces the contents of `out`, which grows with the bytes that are really there.
    #[inline]
    pub fn bytes(&mut self, len: u64, out: &mut Vec<u8>) -> Result {
        let len = usize::try_from(len).unwrap_or(usize::MAX);
        out.clear();
        if let Some(bytes) = self.window[self.at..].get(..len) {
            out.reserve_exact(len);
            out.extend_from_slice(bytes);
            self.at += len;
            return Ok(());
        }
        let allowance = self.allowance.clone();
        self.read_across(len, |piece| {
            if out.capacity() - out.len() < piece.len() {
                let more = (len - out.len()).min(WINDOW_BYTES.max(3 * out.len()));
                allowance.ask(more)?;
                reserve(out, more)?;
            }
            out.extend_from_slice(piece);
            Ok(())
        })
    }

    /// Replaces the contents of `out`.
    #[inline]
    pub fn string(&mut self, out: &mut Vec<u8>) -> Result {
        let integer: i32 = match self.byte()? {
            lead::INT_8 => i8::from_le_bytes(self.array()?).into(),
            lead::INT_16 => i16::from_le_bytes(self.array()?).into(),
            lead::INT_32 => i32::from_le_bytes(self.array()?),
            lead::LZF => return self.compressed(out),
            first => return self.length_after(first).and_then(|len| self.bytes(len, out)),
        };
        out.clear();
        out.extend_from_slice(&format_int(integer));
        Ok(())
    }

    pub fn owned_string(&mut self) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.string(&mut bytes).map(|()| bytes)
    }

    fn compressed(&mut self, out: &mut Vec<u8>) -> Result {
        const INVALID: &str = "a compressed string is not valid LZF of its length";
        let (packed_len, len, mut gathered) = (self.length()?, self.length()?, Vec::new());
        let packed = if packed_len <= (self.window.len() - self.at) as u64 {
            self.at += packed_len as usize;
            &self.window[self.at - packed_len as usize..self.at]
        } else {
            self.bytes(packed_len, &mut gathered)?;
            &gathered
        };
        if len > (packed.len() * lzf::MAX_RATIO) as u64 {
            return Err(Cause::Damaged(INVALID));
        }
        let len = len as usize;
        if len > self.max_expanded_bytes {
            return Err(Cause::Damaged("a compressed string is longer than a string may be"));
        }
        self.allowance.ask(len)?;
        reserve(out, (len + lzf::SPARE_BYTES).saturating_sub(out.len()))?;
        out.resize(len + lzf::SPARE_BYTES, 0);
        lzf::expand(packed, out).ok_or(Cause::Damaged(INVALID))?;
        out.truncate(len);
        self.expanded += len as u64;
        Ok(())
    }
}

#[inline]
fn reserve(bytes: &mut Vec<u8>, more: usize) -> Result {
    bytes.try_reserve_exact(more).map_err(|_| io::Error::from(io::ErrorKind::OutOfMemory).into())
}
