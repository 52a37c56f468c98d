//! The end of the replication stream, held once for all replicas.

use std::collections::VecDeque;

const BLOCK_BYTES: usize = 16 * 1024;

/// An offset counts the bytes before it, so a replica at `offset` needs the byte at `offset` next.
pub struct Backlog {
    /// All but the last are full.
    blocks: VecDeque<Vec<u8>>,
    start: u64,
    end: u64,
}

impl Backlog {
    pub fn starting_at(offset: u64) -> Self {
        Self { blocks: VecDeque::new(), start: offset, end: offset }
    }

    pub fn start(&self) -> u64 {
        self.start
    }

    pub fn end(&self) -> u64 {
        self.end
    }

    pub fn allocated_bytes(&self) -> usize {
        self.blocks.len() * BLOCK_BYTES
    }

    pub fn append(&mut self, mut bytes: &[u8]) {
        self.end += bytes.len() as u64;
        while !bytes.is_empty() {
            match self.blocks.back_mut().filter(|block| block.len() < BLOCK_BYTES) {
                Some(block) => {
                    let (now, later) = bytes.split_at(bytes.len().min(BLOCK_BYTES - block.len()));
                    block.extend_from_slice(now);
                    bytes = later;
                }
                None => self.blocks.push_back(Vec::with_capacity(BLOCK_BYTES)),
            }
        }
    }

    /// The bytes from `offset` to the end, in pieces. None if `offset` is not held.
    pub fn pieces(&self, offset: u64) -> impl Iterator<Item = &[u8]> {
        let skipped =
            if (self.start..self.end).contains(&offset) { (offset - self.start) as usize } else { usize::MAX };
        let first = (skipped / BLOCK_BYTES).min(self.blocks.len());
        let cut = move |index| if index == 0 { skipped % BLOCK_BYTES } else { 0 };
        self.blocks.range(first..).enumerate().map(move |(index, block)| &block[cut(index)..])
    }

    /// Lets go of the blocks that lie wholly before `offset`.
    pub fn trim(&mut self, offset: u64) {
        while self.start + BLOCK_BYTES as u64 <= offset.min(self.end) {
            self.blocks.pop_front();
            self.start += BLOCK_BYTES as u64;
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
}
