//! The sessions of connections that the node opens.

use std::{fmt::Display, net::SocketAddr};

use super::{Peer, Sessions, Slot, State};

/// The host's side.
impl Sessions {
    /// A connection to open. Follow with [`Sessions::connected`] or [`Sessions::fail`].
    pub fn poll_dial(&mut self) -> Option<(Slot, SocketAddr)> {
        self.to_dial.pop_front()
    }

    pub fn connected(&mut self, slot: Slot, peer: Peer) {
        self[slot].peer = peer;
        self.wake(slot);
    }

    /// As [`Sessions::doom`], with the cause.
    pub fn fail(&mut self, slot: Slot, cause: &dyn Display) {
        if self[slot].is(State::LINK | State::MASTER) {
            self[slot].failure.get_or_insert_with(|| cause.to_string());
        }
        self.doom(slot);
    }
}

/// The node's side.
impl Sessions {
    pub(crate) fn dial(&mut self, address: SocketAddr) -> Slot {
        let slot = self.open_internal(crate::acl::unrestricted_user());
        self[slot].state.insert(State::LINK | State::RAW);
        self.to_dial.push_back((slot, address));
        slot
    }

    /// Writes to a link, past the gate.
    pub(crate) fn send_now(&mut self, slot: Slot, bytes: &[u8]) {
        let session = &mut self[slot];
        if !bytes.is_empty() && !session.is(State::DOOMED) {
            session.output.raw(bytes);
            let end = session.discarded + session.output.len() as u64;
            self.clear(slot, end);
        }
    }
}
