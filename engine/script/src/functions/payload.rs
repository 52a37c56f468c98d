//! The payload of `FUNCTION DUMP`: an opcode and an RDB string for each library, the RDB version, and a checksum.

use std::borrow::Cow;

use crc_fast::CrcAlgorithm;

use crate::error::Error;
use crate::limits::MAX_LIBRARY_BYTES;

const LIBRARY_OPCODE: u8 = 245;
/// What the release candidates of Redis 7.0 wrote.
const PRERELEASE_OPCODE: u8 = 246;
const RDB_VERSION: u16 = 11;

const LENGTH_14_BITS: u8 = 0x40;
const LENGTH_32_BITS: u8 = 0x80;
const LENGTH_64_BITS: u8 = 0x81;
const LZF_STRING: u8 = 0xc3;

fn checksum(bytes: &[u8]) -> [u8; 8] {
    crc_fast::checksum(CrcAlgorithm::Crc64Redis, bytes).to_le_bytes()
}

pub fn write<'a>(libraries: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
    let mut payload = Vec::new();
    for code in libraries {
        payload.push(LIBRARY_OPCODE);
        match code.len() {
            length @ ..0x40 => payload.push(length as u8),
            length @ ..0x4000 => payload.extend([LENGTH_14_BITS | (length >> 8) as u8, length as u8]),
            length @ ..=0xffff_ffff => payload.extend([LENGTH_32_BITS].iter().chain(&(length as u32).to_be_bytes())),
            length => payload.extend([LENGTH_64_BITS].iter().chain(&(length as u64).to_be_bytes())),
        }
        payload.extend_from_slice(code);
    }
    payload.extend(RDB_VERSION.to_le_bytes());
    payload.extend(checksum(&payload));
    payload
}

/// Calls `each` with the code of every library, and stops at the first error.
pub fn read(payload: &[u8], mut each: impl FnMut(&[u8]) -> Result<(), Error>) -> Result<(), Error> {
    let mut rest = verify(payload).ok_or_else(|| Error::new("DUMP payload version or checksum are wrong"))?;
    while let Some(&opcode) = rest.split_off_first() {
        match opcode {
            LIBRARY_OPCODE => each(&string(&mut rest).ok_or_else(|| Error::new("Failed loading library payload"))?)?,
            PRERELEASE_OPCODE => return Err(Error::new("Pre-GA function format not supported")),
            _ => return Err(Error::new("given type is not a function")),
        }
    }
    Ok(())
}

/// The part before the footer.
fn verify(payload: &[u8]) -> Option<&[u8]> {
    let (summed, sum) = payload.split_last_chunk()?;
    let (body, version) = summed.split_last_chunk()?;
    (u16::from_le_bytes(*version) <= RDB_VERSION && checksum(summed) == *sum).then_some(body)
}

fn length(rest: &mut &[u8]) -> Option<usize> {
    let (high_bits, more_bytes) = match *rest.split_off_first()? {
        first @ ..LENGTH_14_BITS => (first, 0),
        first @ ..LENGTH_32_BITS => (first & 0x3f, 1),
        LENGTH_32_BITS => (0, 4),
        LENGTH_64_BITS => (0, 8),
        _ => return None,
    };
    let low_bytes = rest.split_off(..more_bytes)?;
    low_bytes.iter().fold(u64::from(high_bits), |sum, &byte| sum << 8 | u64::from(byte)).try_into().ok()
}

/// RDB can also hold a string as an integer, which no library is.
fn string<'a>(rest: &mut &'a [u8]) -> Option<Cow<'a, [u8]>> {
    let Some(mut compressed) = rest.strip_prefix(&[LZF_STRING]) else {
        let length = length(rest)?;
        return rest.split_off(..length).map(Cow::Borrowed);
    };
    let (packed_length, full_length) = (length(&mut compressed)?, length(&mut compressed)?);
    let packed = compressed.split_off(..packed_length)?;
    *rest = compressed;
    expand_lzf(packed, full_length).map(Cow::Owned)
}

/// The output grows with what is really there, whatever `full_length` claims.
fn expand_lzf(mut packed: &[u8], full_length: usize) -> Option<Vec<u8>> {
    let mut out = Vec::new();
    while let Some(&control) = packed.split_off_first() {
        let (run, low_bits) = (usize::from(control >> 5), usize::from(control & 0x1f));
        if run == 0 {
            out.extend_from_slice(packed.split_off(..=low_bits)?);
        } else {
            let count = run + 2 + if run == 7 { usize::from(*packed.split_off_first()?) } else { 0 };
            let distance = (low_bits << 8 | usize::from(*packed.split_off_first()?)) + 1;
            let from = out.len().checked_sub(distance)?;
            // Byte by byte, because the source may overlap what is being written.
            (from..from + count).for_each(|at| out.push(out[at]));
        }
        if out.len() > full_length.min(MAX_LIBRARY_BYTES) {
            return None;
        }
    }
    (out.len() == full_length).then_some(out)
}
