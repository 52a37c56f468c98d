//! The end of the replication stream, held once for all replicas.

use std::{collections::VecDeque, ops::Range, sync::Arc};

const BLOCK_BYTES: usize = 16 * 1024;
/// Once no more than this fraction of a shared string is needed, that part is copied and the string let go.
const COPIED_DIVISOR: usize = 8;

enum Block {
    Own(Vec<u8>),
    /// A long argument, which the keyspace may have too.
    Shared(Arc<Vec<u8>>),
}

impl Block {
    fn bytes(&self) -> &[u8] {
        match self {
            Self::Own(bytes) => bytes,
            Self::Shared(bytes) => bytes,
        }
    }
}

/// An offset counts the bytes before it, so a replica at `offset` needs the byte at `offset` next.
pub struct Backlog {
    /// Each with the offset of its first byte.
    blocks: VecDeque<(u64, Block)>,
    end: u64,
    allocated_bytes: usize,
    borrowed_bytes: usize,
    newest_shared: Option<Range<u64>>,
}

impl Backlog {
    pub fn starting_at(offset: u64) -> Self {
        Self { blocks: VecDeque::new(), end: offset, allocated_bytes: 0, borrowed_bytes: 0, newest_shared: None }
    }

    pub fn start(&self) -> u64 {
        self.blocks.front().map_or(self.end, |(start, _)| *start)
    }

    pub fn end(&self) -> u64 {
        self.end
    }

    /// Without the strings that it shares.
    pub fn allocated_bytes(&self) -> usize {
        self.allocated_bytes
    }

    pub fn borrowed_bytes(&self) -> usize {
        self.borrowed_bytes
    }

    /// Where the last string that it shared lies in the stream.
    pub fn newest_shared(&self) -> Option<Range<u64>> {
        self.newest_shared.clone()
    }

    pub fn append(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            match self.blocks.back_mut() {
                Some((_, Block::Own(block))) if block.len() < block.capacity() => {
                    let (now, later) = bytes.split_at(bytes.len().min(block.capacity() - block.len()));
                    block.extend_from_slice(now);
                    self.end += now.len() as u64;
                    bytes = later;
                }
                _ => {
                    self.blocks.push_back((self.end, Block::Own(Vec::with_capacity(BLOCK_BYTES))));
                    self.allocated_bytes += BLOCK_BYTES;
                }
            }
        }
    }

    pub fn append_shared(&mut self, bytes: Arc<Vec<u8>>) {
        let len = bytes.len();
        self.blocks.push_back((self.end, Block::Shared(bytes)));
        self.borrowed_bytes += len;
        self.newest_shared = Some(self.end..self.end + len as u64);
        self.end += len as u64;
    }

    /// The bytes from `offset` to the end, in pieces. None if `offset` is not held.
    pub fn pieces(&self, offset: u64) -> impl Iterator<Item = &[u8]> {
        let first = match (self.start()..self.end).contains(&offset) {
            true => self.blocks.partition_point(|(start, _)| *start <= offset) - 1,
            false => self.blocks.len(),
        };
        self.blocks.range(first..).map(move |(start, block)| &block.bytes()[offset.saturating_sub(*start) as usize..])
    }

    /// Lets go of the blocks that lie wholly before `offset`, but not of one that is still being filled.
    pub fn trim(&mut self, offset: u64) {
        let is_spent =
            |(start, block): &mut (u64, Block)| *start + block.bytes().len().max(BLOCK_BYTES) as u64 <= offset;
        while let Some((_, block)) = self.blocks.pop_front_if(is_spent) {
            match block {
                Block::Own(bytes) => self.allocated_bytes -= bytes.capacity(),
                Block::Shared(bytes) => self.borrowed_bytes -= bytes.len(),
            }
        }
        if let Some((start, Block::Shared(bytes))) = self.blocks.front()
            && let Some(needed) = bytes.get(offset.saturating_sub(*start) as usize..)
            && needed.len() <= bytes.len() / COPIED_DIVISOR
        {
            self.borrowed_bytes -= bytes.len();
            self.allocated_bytes += needed.len();
            self.blocks[0] = (offset, Block::Own(needed.to_vec()));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_gives_the_stream_from_any_offset_that_it_holds() {
        let (mut rng, mut backlog, mut stream) = (fastrand::Rng::with_seed(1), Backlog::starting_at(5), vec![0; 5]);
        for _ in 0..200 {
            let bytes = vec![rng.u8(..); [rng.usize(..100), BLOCK_BYTES, rng.usize(..50_000)][rng.usize(..3)]];
            backlog.append(&bytes);
            stream.extend(bytes);
            let kept = backlog.end().saturating_sub(rng.u64(..100_000)).max(backlog.start());
            backlog.trim(kept);
            assert!((backlog.start()..backlog.start() + BLOCK_BYTES as u64).contains(&kept));
            let offset = rng.u64(backlog.start()..=backlog.end());
            assert!(backlog.pieces(offset).collect::<Vec<_>>().concat() == stream[offset as usize..]);
            assert_eq!(backlog.pieces(backlog.start() - 1).count(), 0);
        }
    }

    #[test]
    fn it_shares_a_long_string_until_little_of_it_is_needed() {
        let (mut backlog, long) =
            (Backlog::starting_at(0), Arc::new((0..800_000).map(|n| n as u8).collect::<Vec<_>>()));
        backlog.append(b"before");
        backlog.append_shared(long.clone());
        backlog.append(b"after");
        let stream = [b"before", &long[..], b"after"].concat();
        for (offset, is_shared) in [(0, true), (600_000, true), (750_000, false), (800_008, false)] {
            backlog.trim(offset);
            assert_eq!(Arc::strong_count(&long) > 1, is_shared);
            assert_eq!(backlog.borrowed_bytes() > 0, is_shared);
            assert!(backlog.pieces(offset).collect::<Vec<_>>().concat() == stream[offset as usize..]);
        }
    }
}
