//! LZF, the compression of an RDB's strings.
//!
//! The data is a row of items. A first byte below 32 is followed by that many literal bytes and one more. Any other
//! has a copy's length less two in its top three bits, continued by a byte if they are all set, and the distance back
//! less one in its low five bits and the item's last byte.

use redoubt_base::block_bytes;

use crate::Gauge;

const MAX_LITERALS: usize = 32;
const MAX_DISTANCE: usize = 8192;
const MIN_COPY: usize = 3;
const MAX_COPY: usize = 264;
/// The most that compressed data can grow by: the longest copy takes three bytes.
pub const MAX_RATIO: usize = MAX_COPY / 3;

/// The most bytes that one call compresses. The outputs of several calls, joined, are valid LZF.
pub const MAX_BLOCK_BYTES: usize = 1 << 20;
const TABLE_BITS: u32 = 13;
/// After each run of this many places without a match, the search takes longer strides.
const MISSES_PER_STRIDE: usize = 24;
/// Short runs are copied as this many bytes, which takes no call and no branch on the length.
const WIDE: usize = 32;

/// Where each hash of three bytes was last seen, counted from before the first block.
type Table = [u32; 1 << TABLE_BITS];

/// Its output depends on the block alone.
#[derive(Default)]
pub struct Compressor {
    table: Option<Box<Table>>,
    /// Where the last block ended. The next starts too far on to reach back there, so the table needs no clearing.
    position: usize,
    out: Vec<u8>,
    gauge: Gauge,
}

/// The room that compressing a block of this length needs.
const fn output_bytes(block_len: usize) -> usize {
    block_len + block_len / MAX_LITERALS + 2 * WIDE
}

impl Compressor {
    /// From now on it adds to `gauge` whatever it is about to allocate.
    pub fn count_in(&mut self, gauge: Gauge) {
        self.gauge = gauge;
    }

    /// In few steps, since the old contents need no copying.
    #[cold]
    fn grow(&mut self, block_len: usize) {
        let len = output_bytes(block_len.next_power_of_two());
        let table_bytes = if self.out.is_empty() { size_of::<Table>() } else { 0 };
        self.gauge.add(table_bytes + block_bytes(len) - block_bytes(self.out.len()));
        self.out = Vec::new();
        self.out = vec![0; len];
    }

    /// The result may be up to a thirtieth longer than `block`.
    pub fn compress(&mut self, block: &[u8]) -> &[u8] {
        debug_assert!(block.len() <= MAX_BLOCK_BYTES);
        if self.out.len() < output_bytes(block.len()) {
            self.grow(block.len());
        }
        if self.position > u32::MAX as usize - 2 * MAX_BLOCK_BYTES {
            (self.table, self.position) = (None, 0);
        }
        let table = self.table.get_or_insert_with(|| Box::new([0; _]));
        let base = self.position + MAX_DISTANCE + 1;
        self.position = base + block.len();

        let mut out = Output { bytes: &mut self.out, len: 0 };
        let word_at = |at: usize| Some(u32::from_le_bytes(*block.get(at..)?.first_chunk()?) << 8);
        let mut note = |word: u32, at: usize| {
            let slot = &mut table[(word.wrapping_mul(0x9e37_79b1) >> (32 - TABLE_BITS)) as usize];
            base + at - std::mem::replace(slot, (base + at) as u32) as usize
        };
        let (mut at, mut written, mut misses) = (0, 0, 0);
        while let Some(word) = word_at(at) {
            let distance = note(word, at);
            if distance.wrapping_sub(1) >= MAX_DISTANCE || word_at(at - distance) != Some(word) {
                misses += 1;
                at += 1 + misses / MISSES_PER_STRIDE;
                continue;
            }
            let mut end = at + MIN_COPY;
            end += common_prefix(&block[end..block.len().min(at + MAX_COPY)], &block[end - distance..]);
            while at > written.max(distance) && end - at < MAX_COPY && block[at - 1] == block[at - 1 - distance] {
                at -= 1;
            }
            out.literals(&block[written..], at - written);
            out.copy(end - at, distance);
            (at, written, misses) = (end, end, 0);
            for near_end in end - 2..end {
                word_at(near_end).map(|word| note(word, near_end));
            }
        }
        out.literals(&block[written..], block.len() - written);
        let len = out.len;
        &self.out[..len]
    }
}

#[inline]
fn common_prefix(short: &[u8], long: &[u8]) -> usize {
    let mut len = 0;
    for (one, other) in short.as_chunks().0.iter().zip(long.as_chunks().0) {
        let difference = u64::from_le_bytes(*one) ^ u64::from_le_bytes(*other);
        if difference != 0 {
            return len + difference.trailing_zeros() as usize / 8;
        }
        len += 8;
    }
    len + short[len..].iter().zip(&long[len..]).take_while(|(one, other)| one == other).count()
}

/// Bytes with at least [`WIDE`] to spare after all that will be written.
struct Output<'a> {
    bytes: &'a mut [u8],
    len: usize,
}

impl Output<'_> {
    /// Adds the first `count` of `source`, which is at most [`WIDE`].
    #[inline]
    fn put(&mut self, source: &[u8], count: usize) {
        match source.first_chunk::<WIDE>() {
            Some(wide) => self.bytes[self.len..][..WIDE].copy_from_slice(wide),
            None => self.bytes[self.len..][..count].copy_from_slice(&source[..count]),
        }
        self.len += count;
    }

    #[inline]
    fn push<const N: usize>(&mut self, bytes: [u8; N]) {
        self.bytes[self.len..][..N].copy_from_slice(&bytes);
        self.len += N;
    }

    #[inline]
    fn literals(&mut self, source: &[u8], count: usize) {
        for start in (0..count).step_by(MAX_LITERALS) {
            let run = (count - start).min(MAX_LITERALS);
            self.push([run as u8 - 1]);
            self.put(&source[start..], run);
        }
    }

    #[inline]
    fn copy(&mut self, len: usize, distance: usize) {
        let [high, low] = (distance as u16 - 1).to_be_bytes();
        match len - 2 {
            short @ ..7 => self.push([(short as u8) << 5 | high, low]),
            long => self.push([7 << 5 | high, (long - 7) as u8, low]),
        }
    }
}

/// The room that [`expand`] needs beyond its result, in bytes.
pub const SPARE_BYTES: usize = WIDE;

/// Fills all of `room` but its last [`SPARE_BYTES`]. None if `packed` is not valid or gives another length.
pub fn expand(mut packed: &[u8], room: &mut [u8]) -> Option<()> {
    let len = room.len().checked_sub(SPARE_BYTES)?;
    let mut out = Output { bytes: room, len: 0 };
    while let Some(&first) = packed.split_off_first() {
        let (high, low) = (usize::from(first >> 5), usize::from(first & 31));
        if high == 0 {
            let rest = packed.get(low + 1..).filter(|_| low < len - out.len)?;
            out.put(packed, low + 1);
            packed = rest;
            continue;
        }
        let count = high + 2 + if high == 7 { usize::from(*packed.split_off_first()?) } else { 0 };
        let distance = (low << 8 | usize::from(*packed.split_off_first()?)) + 1;
        let (from, end) = (out.len.checked_sub(distance)?, Some(out.len + count).filter(|end| *end <= len)?);
        if count <= distance.min(WIDE) {
            out.bytes.copy_within(from..from + WIDE, out.len);
        } else if distance == 1 {
            let byte = out.bytes[from];
            out.bytes[out.len..end].fill(byte);
        } else {
            // A copy that overlaps itself repeats a pattern, of which each round doubles what is there.
            while out.len < end {
                let round = (out.len - from).min(end - out.len);
                out.bytes.copy_within(from..from + round, out.len);
                out.len += round;
            }
        }
        out.len = end;
    }
    (out.len == len).then_some(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn expanded(packed: &[u8], len: usize) -> Option<Vec<u8>> {
        let mut room = vec![0; len + SPARE_BYTES];
        expand(packed, &mut room).map(|()| room[..len].to_vec())
    }

    #[test]
    fn any_block_comes_back_and_compresses_the_same_whatever_came_before() {
        let (mut rng, mut used) = (fastrand::Rng::with_seed(5), Compressor::default());
        used.position = u32::MAX as usize - 3 * MAX_BLOCK_BYTES;
        for _ in 0..600 {
            let (mut block, alphabet, len) = (Vec::new(), rng.u8(..), 1 << rng.usize(..15));
            let len = rng.usize(..len);
            while block.len() < len {
                let from = rng.usize(..=block.len());
                match rng.u8(..8) {
                    0 => block.extend_from_within(from..block.len().min(from + rng.usize(..600))),
                    1 => block.extend(std::iter::repeat_n(rng.u8(..), rng.usize(..300))),
                    _ => block.extend((0..rng.u8(..70)).map(|_| rng.u8(..=alphabet))),
                }
            }
            let packed = used.compress(&block);
            assert_eq!(packed, Compressor::default().compress(&block));
            assert_eq!(expanded(packed, block.len()), Some(block));
        }
    }

    #[test]
    fn refuses_what_reaches_outside() {
        assert_eq!(expanded(b"\x01ab\x40\x01", 6).unwrap(), b"ababab");
        for (packed, len) in [(&b"\x01ab\x40\x02"[..], 6), (b"\x01ab\x40\x01", 5), (b"\x01ab", 3), (b"\x02ab", 3)] {
            assert_eq!(expanded(packed, len), None);
        }
    }
}
