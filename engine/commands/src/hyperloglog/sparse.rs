//! The sparse encoding: runs of equal registers.
//!
//! `00xxxxxx` is 1 to 64 zeros, `01xxxxxx xxxxxxxx` is 1 to 16,384 zeros, and `1vvvvvxx` is 1 to 4 registers of a
//! value from 1 to 32. The same registers can be written in many ways. Runs here split and join exactly where
//! Redis's do, so the same commands give the same bytes.

use super::{
    registers::{REGISTERS, Registers},
    sketch::{Corrupt, HEADER_BYTES},
};

const MAX_VALUE: u8 = 32;
const MAX_VALUE_RUN: usize = 4;
const MAX_SHORT_ZERO_RUN: usize = 64;
/// How many tries at joining runs follow a change.
const JOIN_STEPS: usize = 5;

#[derive(Clone, Copy)]
pub struct Run {
    pub value: u8,
    pub len: usize,
    /// Whether it takes two bytes.
    pub is_long: bool,
}

impl Run {
    pub fn new(value: u8, len: usize) -> Self {
        Self { value, len, is_long: len > MAX_SHORT_ZERO_RUN }
    }

    /// The run that starts at `at`. A missing second byte reads as zero, as on Redis.
    #[inline]
    fn read(bytes: &[u8], at: usize) -> Option<Self> {
        let first = *bytes.get(at)?;
        let low = |bits: u8| usize::from(first & bits);
        Some(match first {
            0x80.. => Self { value: (first >> 2 & 0x1f) + 1, len: low(3) + 1, is_long: false },
            0x40.. => {
                let second = bytes.get(at + 1).map_or(0, |byte| usize::from(*byte));
                Self { value: 0, len: (low(0x3f) << 8 | second) + 1, is_long: true }
            }
            _ => Self { value: 0, len: low(0x3f) + 1, is_long: false },
        })
    }

    fn size(self) -> usize {
        1 + usize::from(self.is_long)
    }

    pub fn bytes(self) -> impl Iterator<Item = u8> {
        let extra = self.len - 1;
        let bytes = match self.value {
            0 if self.is_long => (0x4000 | extra as u16).to_be_bytes(),
            0 => [extra as u8, 0],
            value => [0x80 | (value - 1) << 2 | extra as u8, 0],
        };
        bytes.into_iter().take(self.size())
    }
}

/// The runs of a whole value, header included.
pub fn runs(bytes: &[u8]) -> impl Iterator<Item = Run> {
    let mut at = HEADER_BYTES;
    std::iter::from_fn(move || Run::read(bytes, at).inspect(|run| at += run.size()))
}

/// Where a register is.
struct Place {
    run: Run,
    at: usize,
    /// Where the run before starts, or this one if it is the first.
    previous_at: usize,
    /// How many of the run's registers come before it.
    before: usize,
}

/// This search is most of what PFADD costs, so it passes up to eight one-byte runs at a step.
fn find(bytes: &[u8], index: usize) -> Option<Place> {
    const EACH_BYTE: u64 = u64::MAX / 0xff;
    let (mut at, mut previous_at, mut before) = (HEADER_BYTES, HEADER_BYTES, index);
    loop {
        while let Some(word) = bytes.get(at..).and_then(<[u8]>::first_chunk) {
            let word = u64::from_le_bytes(*word);
            let is_value = word >> 7 & EACH_BYTE;
            let short_runs = (word >> 6 & EACH_BYTE & !is_value).trailing_zeros() as usize / 8;
            if short_runs == 0 {
                break;
            }
            let extras = word & (EACH_BYTE * 0x3f) & !(is_value * 0x3c) & u64::MAX >> (64 - 8 * short_runs);
            let pairs = (extras + (extras >> 8)) & 0x00ff_00ff_00ff_00ff;
            let registers = short_runs + (pairs.wrapping_mul(0x0001_0001_0001_0001) >> 48) as usize;
            if registers > before {
                break;
            }
            (at, previous_at, before) = (at + short_runs, at + short_runs - 1, before - registers);
        }
        let run = Run::read(bytes, at)?;
        if before < run.len {
            return Some(Place { run, at, previous_at, before });
        }
        (at, previous_at, before) = (at + run.size(), at, before - run.len);
    }
}

/// Raises each of `registers` to its value here.
pub fn merge_into(bytes: &[u8], registers: &mut Registers) -> Result<(), Corrupt> {
    let mut rest = &mut registers[..];
    for run in runs(bytes) {
        let covered = rest.split_off_mut(..run.len).ok_or(Corrupt)?;
        if run.value > 0 {
            covered.iter_mut().for_each(|register| *register = run.value.max(*register));
        }
    }
    rest.is_empty().then_some(()).ok_or(Corrupt)
}

/// Says whether the register was below `value`. `None`, with nothing changed, if the result needs the dense encoding.
pub fn raise(bytes: &mut Vec<u8>, index: usize, value: u8, max_bytes: usize) -> Result<Option<bool>, Corrupt> {
    debug_assert!(index < REGISTERS);
    if value > MAX_VALUE {
        return Ok(None);
    }
    let place = find(bytes, index).filter(|place| place.at + place.run.size() <= bytes.len());
    let Place { run: old, at, previous_at, before } = place.ok_or(Corrupt)?;
    if old.value >= value {
        return Ok(Some(false));
    }
    let parts = [Run::new(old.value, before), Run::new(value, 1), Run::new(old.value, old.len - before - 1)];
    let parts = parts.into_iter().filter(|run| run.len > 0);
    let growth = parts.clone().map(Run::size).sum::<usize>().saturating_sub(old.size());
    if growth > 0 && bytes.len() + growth > max_bytes {
        return Ok(None);
    }
    bytes.splice(at..at + old.size(), parts.flat_map(Run::bytes));
    join_from(bytes, previous_at);
    Ok(Some(true))
}

fn join_from(bytes: &mut Vec<u8>, mut at: usize) {
    for _ in 0..JOIN_STEPS {
        let Some(run) = Run::read(bytes, at) else { return };
        let joins = |next: &Run| run.value > 0 && next.value == run.value && run.len + next.len <= MAX_VALUE_RUN;
        match Run::read(bytes, at + run.size()).filter(joins) {
            Some(next) => drop(bytes.splice(at..at + 2, Run::new(run.value, run.len + next.len).bytes())),
            None => at += run.size(),
        }
    }
}
