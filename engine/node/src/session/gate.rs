//! The one gate that replies leave through. It holds each until the writes that it reveals are safe on disk.

use super::{Sessions, Slot, State};

/// Output that waits for the disk.
pub struct Hold {
    client: u64,
    /// Where it ends, counting all that the client was ever given.
    end: u64,
    /// The journal's offset when it was written, and after the client's own last write.
    seen_offset: u64,
    own_offset: u64,
}

impl Sessions {
    /// Lets out what the journal's `safe_offset` covers. `offset` is the journal's end.
    ///
    /// While the disk `is_failing`, a client waits only for its own writes, so that reads go on.
    #[inline]
    pub(crate) fn release_output(&mut self, offset: u64, safe_offset: u64, is_failing: bool) {
        if !self.holds.is_empty() {
            let mut holds = std::mem::take(&mut self.holds);
            for hold in
                holds.extract_if(.., |hold| safe_offset >= if is_failing { hold.own_offset } else { hold.seen_offset })
            {
                self.by_id(hold.client).into_iter().for_each(|slot| self.clear(slot, hold.end));
            }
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
            let (client, own_offset, end) =
                (session.id, session.write_offset, session.discarded + session.output.len() as u64);
            if safe_offset >= if is_failing { own_offset } else { offset } {
                self.clear(slot, end);
            } else {
                self.holds.push(Hold { client, end, seen_offset: offset, own_offset });
            }
        }
        self.fresh = fresh;
    }

    #[inline]
    fn clear(&mut self, slot: Slot, end: u64) {
        self[slot].cleared = end.max(self[slot].cleared);
        self.to_write.push_back(slot);
    }
}
