//! The one gate that replies leave through. It holds each until the writes that it reveals are safe on disk, and the
//! client's own were made under a lease.

use std::collections::BTreeSet;

use redoubt_commands::Error;

use super::{Session, Sessions, Slot, State};

/// How far the writes may be told of.
#[derive(Clone, Copy)]
pub struct Clearance {
    /// The end of the AOF's journal, and how much of it is safe.
    pub offset: u64,
    pub safe_offset: u64,
    /// While the disk is failing, a client waits only for its own writes, so that reads go on. With
    /// `appendfsync always` a [`Withholding`] applies instead.
    pub is_failing: bool,
    /// In the replication stream.
    pub leased_offset: u64,
}

/// What else decides while the disk fails under `appendfsync always`.
pub struct Withholding<'a> {
    /// How far the safe offset can still come before the disk recovers.
    pub reachable_offset: u64,
    /// The replies since the last commit come from commands that were checked to reveal nothing beyond that offset.
    pub is_fresh_output_checked: bool,
    /// The election after a restart prefers these members' copies, so a write that they have is not lost.
    pub promotable_replicas: Vec<Slot>,
    pub refusal: &'a Error,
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
        self.release_covered(clearance, |_| clearance.offset);
    }

    /// A client that may have read an unsaved write gets an error in place of its replies, and is closed. One that has
    /// made such a write waits, since the write may yet be saved.
    pub(crate) fn release_output_except_unsaved(&mut self, clearance: Clearance, withholding: &Withholding) {
        let clearance = Clearance { is_failing: false, ..clearance };
        let reachable = withholding.reachable_offset;
        let promotable: Vec<u64> = withholding.promotable_replicas.iter().map(|slot| self[*slot].id).collect();
        self.holds.iter_mut().filter(|hold| promotable.contains(&hold.client)).for_each(|hold| hold.seen_offset = 0);
        // Output leaves in order, so what follows a stuck reply is stuck too.
        let stuck = self.clients_held_beyond(reachable);
        self.release_covered(clearance, |session| {
            let is_checked = withholding.is_fresh_output_checked && !session.is(State::REPLICA);
            if promotable.contains(&session.id) {
                0
            } else if is_checked && !stuck.contains(&session.id) {
                reachable.max(session.write_offset)
            } else {
                clearance.offset
            }
        });
        let mut readers = self.clients_held_beyond(reachable);
        readers.retain(|client| {
            self.by_id(*client).map(|slot| &self[slot]).is_some_and(|session| {
                !session.is(State::REPLICA | State::RUNNING)
                    && session.write_offset <= clearance.safe_offset
                    && session.stream_offset <= clearance.leased_offset
            })
        });
        self.holds.retain(|hold| !readers.contains(&hold.client));
        for slot in readers.into_iter().filter_map(|client| self.by_id(client)).collect::<Vec<_>>() {
            self.replace_held_output(slot, withholding.refusal);
        }
    }

    fn clients_held_beyond(&self, offset: u64) -> BTreeSet<u64> {
        self.holds.iter().filter(|hold| hold.seen_offset > offset).map(|hold| hold.client).collect()
    }

    /// Closes the client after the error, since nothing tells how many replies it has lost.
    fn replace_held_output(&mut self, slot: Slot, error: &Error) {
        let session = &mut self[slot];
        session.output.truncate((session.cleared - session.discarded) as usize);
        session.output.error(error.text());
        session.state.insert(State::CLOSE_AFTER_REPLY);
        let end = session.discarded + session.output.len() as u64;
        self.clear(slot, end);
    }

    /// `seen_offset` says how much of the journal a client's fresh output may reveal.
    #[inline]
    fn release_covered(&mut self, clearance: Clearance, seen_offset: impl Fn(&Session) -> u64) {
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
                seen_offset: seen_offset(session),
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
