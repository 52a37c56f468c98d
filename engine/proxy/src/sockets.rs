//! The host's side: passing bytes in and out. The methods mean what those of a node's sessions do.

use std::{fmt::Display, net::SocketAddr};

use redoubt_node::{
    Peer, Slot,
    shared::{CONNECTIONS_WITHOUT_ROOM, NO_ROOM_FOR_CLIENT},
};

use crate::{Proxy, back::End, pressure::LONG_BYTES};

/// Clients have the even slots, and links the odd.
enum Side {
    Client(usize),
    Link(usize),
}

#[inline]
fn side(slot: Slot) -> Side {
    if slot.0.is_multiple_of(2) { Side::Client(slot.0 / 2) } else { Side::Link(slot.0 / 2) }
}

fn of_client(index: usize) -> Slot {
    Slot(index * 2)
}

fn of_link(index: usize) -> Slot {
    Slot(index * 2 + 1)
}

impl Proxy {
    pub fn connect(&mut self, peer: Peer) -> Result<Slot, &'static str> {
        if self.stopping.is_some() {
            return Err("");
        }
        if self.front.clients.len() >= self.config().maxclients {
            return Err("-ERR max number of clients reached\r\n");
        }
        if self.front.clients.len() >= CONNECTIONS_WITHOUT_ROOM && self.front.room.left(1) == 0 {
            return Err(NO_ROOM_FOR_CLIENT);
        }
        Ok(of_client(self.front.open(peer, self.back.now)))
    }

    /// Follows a client's TLS handshake. A server is asked about the names before the first request.
    pub fn log_in_by_certificate(&mut self, slot: Slot, names: &[Vec<u8>]) {
        if let Side::Client(index) = side(slot)
            && let Some(client) = self.front.clients.get_mut(index)
        {
            client.certificate_names = names.to_vec();
        }
    }

    #[inline]
    pub fn takes_input(&self, slot: Slot) -> bool {
        match side(slot) {
            Side::Client(index) => {
                self.front.clients.get(index).is_some_and(|client| client.takes_input()) && !self.holds_client(index)
            }
            Side::Link(index) => self.back.links.get(index).is_some() && !self.holds_link(index),
        }
    }

    #[inline]
    pub fn input_space(&mut self, slot: Slot) -> Option<&mut [u8]> {
        // One read fits in the room's margin, so it goes ahead even if nobody holds enough to be closed.
        let _ = self.front.make_room(1);
        match side(slot) {
            Side::Client(index) if self.holds_client(index) => {
                self.note_held_client(index);
                None
            }
            Side::Link(index) if self.holds_link(index) => {
                self.note_held_link(index);
                None
            }
            Side::Client(index) => self.front.input_space(index),
            Side::Link(index) => Some(self.back.links.get_mut(index)?.inbox.space()),
        }
    }

    #[inline]
    pub fn received(&mut self, slot: Slot, count: usize) {
        match side(slot) {
            Side::Client(index) => {
                if let Some(client) = self.front.clients.get_mut(index).filter(|client| !client.is_closing) {
                    client.inbox.commit(count);
                    (client.is_behind, client.last_active) = (true, self.back.now);
                    // The buffers of many could all double before any of them has its turn.
                    if client.inbox.received_bytes() >= LONG_BYTES {
                        let bytes = client.bytes();
                        self.front.clients.account(index, bytes);
                    }
                }
                self.front.clients.wake(index);
            }
            Side::Link(index) => {
                if let Some(link) = self.back.links.get_mut(index) {
                    link.inbox.commit(count);
                    let bytes = link.inbox.allocated_bytes();
                    self.back.links.account(index, bytes);
                }
                self.back.links.wake(index);
            }
        }
    }

    pub fn input_ended(&mut self, slot: Slot) {
        match side(slot) {
            Side::Client(index) => {
                self.front.clients.get_mut(index).into_iter().for_each(|client| client.has_input_ended = true);
                self.front.clients.wake(index);
            }
            Side::Link(_) => self.fail(slot, &"it closed the connection"),
        }
    }

    pub fn fail(&mut self, slot: Slot, cause: &dyn Display) {
        match side(slot) {
            Side::Client(index) => self.front.doom(index),
            Side::Link(index) => self.back.end(index, End::Broken(cause.to_string())),
        }
    }

    /// A link that carries requests stays until its server ends it, which loses none of them.
    pub fn outdate(&mut self, slot: Slot) {
        match side(slot) {
            Side::Client(index) => self.front.doom(index),
            Side::Link(index) if self.back.links.get(index).is_some_and(|link| link.profile.is_some()) => {}
            Side::Link(index) => self.back.end(index, End::Dismissed),
        }
    }

    /// Links come first, so that the servers work while the clients are written to.
    #[inline]
    pub fn poll_output(&mut self) -> Option<Slot> {
        self.back.links.poll_output().map(of_link).or_else(|| self.front.clients.poll_output().map(of_client))
    }

    #[inline]
    pub fn output(&mut self, slot: Slot) -> &[u8] {
        match side(slot) {
            Side::Client(index) => {
                self.front.clients.get(index).filter(|it| !it.is_doomed).map_or(&[], |it| it.unsent())
            }
            Side::Link(index) => self.back.links.get_mut(index).map_or(&[], |link| link.output()),
        }
    }

    #[inline]
    pub fn sent(&mut self, slot: Slot, count: usize) {
        match side(slot) {
            Side::Client(index) => {
                let Some(client) = self.front.clients.get_mut(index) else { return };
                client.note_sent(count);
                client.last_active = self.back.now;
                client.last_taken = self.back.now;
                let is_leaving = client.is_closing || client.has_input_ended || self.stopping.is_some();
                let (is_due, bytes) = (client.is_behind || is_leaving, client.bytes());
                self.front.clients.account(index, bytes);
                if is_due {
                    self.front.clients.wake(index);
                }
            }
            Side::Link(index) => self.back.links.get_mut(index).into_iter().for_each(|link| link.sent(count)),
        }
    }

    pub fn poll_closed(&mut self) -> Option<Slot> {
        self.front.clients.poll_closed().map(of_client).or_else(|| self.back.links.poll_closed().map(of_link))
    }

    pub fn poll_dial(&mut self) -> Option<(Slot, SocketAddr)> {
        let mut wanted = std::iter::from_fn(|| self.back.to_dial.pop_front());
        wanted
            .find(|(index, _)| self.back.links.get(*index).is_some())
            .map(|(index, address)| (of_link(index), address))
    }

    pub fn connected(&mut self, slot: Slot) {
        self.back.connected(slot.0 / 2);
    }
}
