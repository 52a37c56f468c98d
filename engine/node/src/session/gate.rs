//! The one gate that replies leave through. It holds each until the writes that it reveals are safe on disk, and the
//! client's own were made under a lease.

use super::{Sessions, Slot, State};

/// How far the writes may be told of.
#[derive(Clone, Copy)]
pub struct Clearance {
    /// The end of the AOF's journal, and how much of it is safe.
    pub offset: u64,
    pub safe_offset: u64,
    /// While the disk is failing, a client waits only for its own writes, so that reads go on.
    pub is_failing: bool,
    /// In the replication stream.
    pub leased_offset: u64,
}

/// Output that waits.
pub struct Hold {
    client: u64,
    /// Where it ends, counting all that the client was ever given.
    end: u64,
    /// The AOF's offset when it was written, and the offsets after the client's own last write.
    seen_offset: u64,
    own_offset: u64,
    stream_offset: u64,
}

impl Clearance {
    #[inline]
    fn covers(&self, hold: &Hold) -> bool {
        self.safe_offset >= if self.is_failing { hold.own_offset } else { hold.seen_offset }
            && self.leased_offset >= hold.stream_offset
    }
}

impl Sessions {
    #[inline]
    pub(crate) fn release_output(&mut self, clearance: Clearance) {
        if !self.holds.is_empty() {
            let mut holds = std::mem::take(&mut self.holds);
            holds.retain(|hold| match self.by_id(hold.client) {
                Some(slot) if clearance.covers(hold) => {
                    self.clear(slot, hold.end);
                    false
                }
                client => client.is_some(),
            });
            self.holds = holds;
        }
        let mut fresh = std::mem::take(&mut self.fresh);
        for slot in fresh.drain(..) {
            let session = &mut self[slot];
            session.state.remove(State::AT_GATE);
            // A running client comes to the gate again when it has its output back.
            if session.is(State::RUNNING) {
                continue;
            }
            let hold = Hold {
                client: session.id,
                end: session.discarded + session.output.len() as u64,
                seen_offset: clearance.offset,
                own_offset: session.write_offset,
                stream_offset: session.stream_offset,
            };
            // What a replica sends its master reveals nothing, and says itself what is on disk.
            if clearance.covers(&hold) || session.is(State::MASTER) {
                self.clear(slot, hold.end);
            } else {
                self.holds.push(hold);
            }
        }
        self.fresh = fresh;
    }

    /// Replicas go first, so that a crash between two writes to sockets loses nothing that a client was told of.
    #[inline]
    pub(super) fn clear(&mut self, slot: Slot, end: u64) {
        self[slot].cleared = end.max(self[slot].cleared);
        if self[slot].is(State::REPLICA) { self.to_write.push_front(slot) } else { self.to_write.push_back(slot) }
    }

    /// For when the stream is no longer this server's own.
    pub(crate) fn forget_stream_offsets(&mut self) {
        self.holds.iter_mut().for_each(|hold| hold.stream_offset = 0);
        self.slots().into_iter().for_each(|slot| self[slot].stream_offset = 0);
    }
}
