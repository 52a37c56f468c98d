//! A HyperLogLog as the string that Redis stores: `HYLL`, the encoding, three unused bytes, the cached count in eight
//! bytes lowest first, then the registers. The cache is stale while its top bit is set.

use std::ops::Range;

use super::{
    dense,
    registers::{REGISTERS, Registers},
    sparse::{self, Run},
};
use crate::prelude::*;

pub const HEADER_BYTES: usize = 16;
const MAGIC: &[u8] = b"HYLL";
const ENCODING: usize = 4;
const DENSE: u8 = 0;
const SPARSE: u8 = 1;
const CACHE: Range<usize> = 8..16;

/// The runs of a sparse value do not add up.
pub struct Corrupt;

impl From<Corrupt> for Error {
    fn from(_: Corrupt) -> Self {
        Self::fixed("INVALIDOBJ Corrupted HLL object detected")
    }
}

/// Bytes whose header, and length if they are dense, have been checked.
pub struct Sketch<Bytes>(Bytes);

impl<Bytes: AsRef<[u8]>> Sketch<Bytes> {
    pub fn open(bytes: Bytes) -> Result<Self> {
        let is_valid = bytes.as_ref().split_at_checked(HEADER_BYTES).is_some_and(|(header, body)| {
            header.starts_with(MAGIC) && matches!((header[ENCODING], body.len()), (SPARSE, _) | (DENSE, dense::BYTES))
        });
        is_valid.then_some(Self(bytes)).ok_or(Error::fixed("WRONGTYPE Key is not a valid HyperLogLog string value."))
    }

    pub fn is_dense(&self) -> bool {
        self.0.as_ref()[ENCODING] == DENSE
    }

    pub fn cached_count(&self) -> Option<i64> {
        self.0.as_ref()[CACHE].try_into().ok().map(i64::from_le_bytes).filter(|count| *count >= 0)
    }

    /// Raises each of `registers` to its value here.
    pub fn merge_into(&self, registers: &mut Registers) -> Result {
        if self.is_dense() {
            dense::merge_into(&self.0.as_ref()[HEADER_BYTES..], registers);
        } else {
            sparse::merge_into(self.0.as_ref(), registers)?;
        }
        Ok(())
    }

    pub fn registers(&self) -> Result<Registers> {
        let mut registers = [0; REGISTERS];
        self.merge_into(&mut registers)?;
        Ok(registers)
    }
}

/// The bytes of a sketch that has seen nothing.
pub fn empty() -> Vec<u8> {
    let mut bytes = [MAGIC, &[SPARSE]].concat();
    bytes.resize(HEADER_BYTES, 0);
    bytes.extend(Run::new(0, REGISTERS).bytes());
    bytes
}

impl Sketch<&mut Vec<u8>> {
    /// Raises registers, each given by its index, and says whether any was lower. A sparse sketch turns dense rather
    /// than grow past `max_sparse_bytes`. After an error nothing has changed.
    pub fn raise(&mut self, places: impl Iterator<Item = (usize, u8)>, max_sparse_bytes: usize) -> Result<bool> {
        let may_fail_midway = !self.is_dense() && places.size_hint().1.is_none_or(|count| count > 1);
        let (backup, mut changed) = (may_fail_midway.then(|| self.0.clone()), false);
        for (index, value) in places {
            match self.raise_one(index, value, max_sparse_bytes) {
                Ok(was_lower) => changed |= was_lower,
                Err(error) => {
                    backup.into_iter().for_each(|backup| *self.0 = backup);
                    return Err(error);
                }
            }
        }
        Ok(changed)
    }

    fn raise_one(&mut self, index: usize, value: u8, max_sparse_bytes: usize) -> Result<bool> {
        if !self.is_dense() {
            match sparse::raise(self.0, index, value, max_sparse_bytes)? {
                Some(was_lower) => return Ok(was_lower),
                None => self.make_dense()?,
            };
        }
        Ok(dense::raise(&mut self.0[HEADER_BYTES..], index, value))
    }

    /// Says whether it was sparse.
    pub fn make_dense(&mut self) -> Result<bool> {
        let was_sparse = !self.is_dense();
        if was_sparse {
            self.fill_dense(&self.registers()?);
        }
        Ok(was_sparse)
    }

    /// Replaces every register.
    pub fn fill_dense(&mut self, registers: &Registers) {
        self.0.resize(HEADER_BYTES + dense::BYTES, 0);
        self.0.shrink_to_fit();
        self.0[ENCODING] = DENSE;
        dense::encode(registers, &mut self.0[HEADER_BYTES..]);
    }

    pub fn cache_count(&mut self, count: i64) {
        self.0[CACHE].copy_from_slice(&count.to_le_bytes());
    }

    pub fn forget_count(&mut self) {
        self.0[CACHE.end - 1] |= 0x80;
    }
}
