//! What the source of a move has to send: the slots' keys as commands, in one order with the later writes to them.
//!
//! A write to a key that the walk has yet to reach is not sent at all, since the walk will find its result.

use std::{
    collections::{BTreeSet, VecDeque},
    sync::{Arc, OnceLock},
};

use redoubt_base::{Millis, NoRoom, slots::SlotSet};
use redoubt_keyspace::{Batch, Keyspace, SlotCursor};
use redoubt_persist::{Encoder, Format, Preface};

use crate::{Lane, prelude::*};

/// The most bytes in one call to the target, and about the most of keys that one step of the walk takes.
const CHUNK_BYTES: usize = 256 * 1024;
/// The walk waits while this many bytes are queued.
const WALK_AHEAD_BYTES: usize = 4 * CHUNK_BYTES;
/// How many buckets the walk takes at once, and the most in one step.
const STRIDE_BUCKETS: usize = 8;
const STEP_BUCKETS: usize = 2048;

enum Piece {
    /// Keys that a worker is encoding, and their size in memory.
    Keys(Arc<OnceLock<Vec<u8>>>, usize),
    Writes(Reply),
}

impl Piece {
    fn ready(&self) -> Option<&[u8]> {
        match self {
            Self::Keys(encoded, _) => encoded.get().map(Vec::as_slice),
            Self::Writes(stream) => Some(stream.bytes()),
        }
    }
}

#[derive(Default)]
pub struct Outbox {
    cursor: SlotCursor,
    is_walked: bool,
    /// The keys that were sent ahead of the walk, because one command wrote them and others that it had passed.
    early: BTreeSet<Vec<u8>>,
    pieces: VecDeque<Piece>,
    /// How much of the first piece has gone.
    taken: usize,
    /// The size of the queued writes, which nothing holds back.
    pub write_bytes: usize,
}

impl Outbox {
    pub fn bytes(&self) -> usize {
        let keys =
            |piece: &Piece| if let Piece::Keys(_, cost) = piece { piece.ready().map_or(*cost, <[u8]>::len) } else { 0 };
        self.write_bytes + self.pieces.iter().map(keys).sum::<usize>()
    }

    pub fn is_drained(&self) -> bool {
        self.is_walked && self.pieces.is_empty()
    }

    pub fn may_walk(&self) -> bool {
        !self.is_walked && self.bytes() < WALK_AHEAD_BYTES
    }

    pub fn has_sent(&self, keyspace: &Keyspace, key: &[u8]) -> bool {
        self.is_walked || self.cursor.has_passed(keyspace.hint(key)) || self.early.contains(key)
    }

    /// Comes before a write to `keys`, and says whether that write must be sent.
    pub fn prepare(&mut self, keyspace: &mut Keyspace, host: &mut dyn Host, keys: &[&[u8]]) -> bool {
        let unsent: BTreeSet<_> = keys.iter().filter(|key| !self.has_sent(keyspace, key)).collect();
        if keys.iter().all(|key| unsent.contains(key)) {
            return false;
        }
        let (mut batch, view) = (keyspace.new_batch(), keyspace.view(0, 0));
        unsent.iter().filter_map(|key| view.stored(key)).for_each(|entry| batch.push(0, entry));
        self.early.extend(unsent.into_iter().map(|key| key.to_vec()));
        let cost = batch.cost_bytes();
        self.encode(host, batch, cost, Vec::new());
        true
    }

    pub fn add(&mut self, write: impl FnOnce(&mut Reply)) {
        if !matches!(self.pieces.back(), Some(Piece::Writes(stream)) if stream.len() < CHUNK_BYTES) {
            self.pieces.push_back(Piece::Writes(Reply::default()));
        }
        if let Some(Piece::Writes(stream)) = self.pieces.back_mut() {
            let before = stream.len();
            write(stream);
            self.write_bytes += stream.len() - before;
        }
    }

    /// `key_delay_micros` slows it for tests. Gives how long to rest for that.
    pub fn walk(
        &mut self,
        keyspace: &Keyspace,
        host: &mut dyn Host,
        slots: &SlotSet,
        key_delay_micros: u32,
    ) -> Result<Millis, NoRoom> {
        let most_buckets = if key_delay_micros == 0 { STEP_BUCKETS } else { STRIDE_BUCKETS };
        let (mut batch, mut cost, mut buckets) = (keyspace.new_batch(), 0, 0);
        while !self.is_walked && cost < CHUNK_BYTES && buckets < most_buckets {
            buckets += STRIDE_BUCKETS;
            self.is_walked = keyspace.walk_slots(slots, &mut self.cursor, STRIDE_BUCKETS, |entry, _| {
                if !self.early.remove(entry.key()) {
                    cost += entry.memory_bytes();
                    batch.push(0, entry);
                }
            });
        }
        if cost > WALK_AHEAD_BYTES {
            // A key is encoded whole, and its elements take more room as commands.
            host.room().check(cost + cost / 4)?;
        }
        self.encode(host, batch, cost, Vec::new());
        Ok(Millis::from(key_delay_micros) * buckets as Millis / 1000)
    }

    pub fn encode(&mut self, host: &mut dyn Host, batch: Batch, cost: usize, libraries: Vec<Vec<u8>>) {
        if batch.is_empty() && libraries.is_empty() {
            return;
        }
        let encoded = Arc::new(OnceLock::new());
        self.pieces.push_back(Piece::Keys(encoded.clone(), cost));
        let encode = move || {
            let mut encoder = Encoder::new(Vec::new(), Format::Commands, Preface { libraries, ..Preface::default() });
            let bytes = encoder.write(batch, true).and_then(|()| encoder.finish());
            encoded.get_or_init(|| bytes.expect("a vector takes every write"));
        };
        host.submit(Lane::Export, Box::new(encode));
    }

    /// The next bytes that are ready. They may end in the middle of a command.
    pub fn take(&mut self) -> Option<Vec<u8>> {
        let mut chunk = Vec::new();
        while let Some(ready) = self.pieces.front().and_then(Piece::ready).filter(|_| chunk.len() < CHUNK_BYTES) {
            let count = (ready.len() - self.taken).min(CHUNK_BYTES - chunk.len());
            chunk.extend_from_slice(&ready[self.taken..][..count]);
            self.taken += count;
            if self.taken == ready.len() {
                self.taken = 0;
                if let Some(Piece::Writes(stream)) = self.pieces.pop_front() {
                    self.write_bytes -= stream.len();
                }
            }
        }
        Some(chunk).filter(|chunk| !chunk.is_empty())
    }
}
