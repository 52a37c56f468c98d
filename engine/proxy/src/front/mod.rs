//! The clients: their connections, the order of their replies, and their subscriptions.

mod client;
mod flight;
pub mod hub;
mod window;

pub use client::{Access, Client, Inquiry, Queue};
pub use hub::Hub;
use redoubt_base::{Millis, NoRoom, Room};
use redoubt_node::{Peer, shared::Kind};
use redoubt_resp::Inbox;
pub use window::{Entry, Parts};

use crate::{
    back::{Back, Delivery},
    parcel::{Fate, Id, Label, Parcel, Route, Seat, texts},
    wires::Wires,
};

/// How many idle inboxes are kept for reuse, and the most bytes that a kept one may hold.
const POOLED_INBOXES: usize = 128;
const MAX_POOLED_BYTES: usize = 64 * 1024;
/// No client that holds less is closed to make room.
const MIN_EVICTED_BYTES: usize = 16 * 1024;
pub const OVER_LIMIT: &str = "clients passed proxy-buffer-limit";
const UNCERTAIN: &[u8] = b"-UNCERTAIN the connection to the server was lost; the command may or may not have run\r\n";

#[derive(Default)]
pub struct Counts {
    pub connections: u64,
    pub requests: u64,
    pub resent: u64,
    pub unserved: u64,
    pub uncertain: u64,
    pub evicted: u64,
}

#[derive(Default)]
pub struct Front {
    pub clients: Wires<Client>,
    pub hub: Hub,
    pub counts: Counts,
    /// The clients that the clock must wake.
    pub on_timer: Vec<usize>,
    pub room: Room,
    inboxes: Vec<Inbox>,
}

impl Front {
    pub fn open(&mut self, peer: Peer, now: Millis) -> usize {
        self.counts.connections += 1;
        self.clients.open(|index| {
            let mut client = Client::default();
            (client.index, client.serial, client.peer) = (index, self.counts.connections, peer);
            (client.created, client.last_active) = (now, now);
            client
        })
    }

    #[inline]
    pub fn input_space(&mut self, index: usize) -> Option<&mut [u8]> {
        let client = self.clients.get_mut(index).filter(|client| client.takes_input())?;
        if client.inbox.allocated_bytes() == 0 {
            client.inbox = self.inboxes.pop().unwrap_or_default();
        }
        Some(client.inbox.space())
    }

    /// An idle client holds no room for input.
    #[inline]
    pub fn reclaim(&mut self, inbox: &mut Inbox) {
        if !inbox.is_idle() {
            return inbox.shrink();
        }
        let inbox = std::mem::take(inbox);
        if (1..=MAX_POOLED_BYTES).contains(&inbox.allocated_bytes()) && self.inboxes.len() < POOLED_INBOXES {
            self.inboxes.push(inbox);
        }
    }

    pub fn doom(&mut self, index: usize) {
        if let Some(client) = self.clients.get_mut(index) {
            client.is_doomed = true;
            self.clients.account(index, 0);
            self.clients.wake(index);
        }
    }

    /// Closes the clients that hold most until the process has room for `bytes` more. None gives way to a larger need than
    /// its own.
    #[inline]
    pub fn make_room(&mut self, bytes: usize) -> Result<(), NoRoom> {
        while let Err(shortage) = self.room.check(bytes) {
            let largest = self.clients.largest().filter(|(held, _)| *held >= MIN_EVICTED_BYTES.max(bytes / 2));
            self.evict(largest.ok_or(shortage)?.1, "there is no memory left for what it holds");
        }
        Ok(())
    }

    #[cold]
    pub fn evict(&mut self, index: usize, reason: &str) {
        if let Some(client) = self.clients.get_mut(index) {
            tracing::warn!("Closing the client at {}: {reason}", client.peer.address);
            client.drop_buffers();
        }
        self.counts.evicted += 1;
        self.doom(index);
    }

    #[inline]
    pub fn deliver(&mut self, delivery: Delivery, now: Millis, max_bytes: usize) {
        match delivery {
            Delivery::Fate(fate) => self.settle(fate, now),
            Delivery::Message(message) => self.fan_out(message, max_bytes),
        }
    }

    #[inline]
    fn settle(&mut self, fate: Fate, now: Millis) {
        let label = match &fate {
            Fate::Answered(label, _) => *label,
            Fate::Returned(parcel) | Fate::Interrupted(parcel) | Fate::Lost(parcel) => parcel.label,
        };
        let is_awaited = |client: &Client| client.id() == label.client && !client.is_doomed;
        // An answer that comes before its turn is copied twice.
        if let Fate::Answered(_, answer) = fate
            && answer.len() >= MIN_EVICTED_BYTES
            && self.clients.get(label.client.index).is_some_and(is_awaited)
            && self.make_room(2 * answer.len()).is_err()
        {
            return self.evict(label.client.index, "there is no memory left for its reply");
        }
        let Some(client) = self.clients.get_mut(label.client.index).filter(|client| is_awaited(client)) else { return };
        if label.seat == Seat::Audit {
            let is_denial = |answer: &[u8]| answer.starts_with(b"-NOPERM") || answer.starts_with(b"-NOUSER");
            client.is_doomed |= matches!(fate, Fate::Answered(_, answer) if is_denial(answer));
            return self.clients.wake(label.client.index);
        }
        client.flight.land(matches!(fate, Fate::Answered(..) | Fate::Interrupted(_)));
        // A read that ran again after a later write of its client would show the future.
        let is_overtaken = matches!(label.seat, Seat::Window(number) if number < client.last_write);
        match fate {
            Fate::Answered(_, answer) if answer.len() >= MIN_EVICTED_BYTES => {
                client.fill(label, answer);
                let bytes = client.bytes();
                self.clients.account(label.client.index, bytes);
            }
            Fate::Answered(_, answer) => client.fill(label, answer),
            Fate::Lost(_) if !label.is_repeatable || is_overtaken => {
                self.counts.uncertain += 1;
                client.fill(label, UNCERTAIN);
            }
            _ if matches!(label.route, Route::Link(_)) => client.give_up(label),
            Fate::Returned(parcel) | Fate::Interrupted(parcel) => client.flight.hold(parcel, now),
            // It may be what broke the link, so it gets one more try.
            Fate::Lost(parcel) => {
                client.flight.hold(Parcel { label: Label { is_repeatable: false, ..label }, ..parcel }, now)
            }
        }
        self.clients.wake(label.client.index);
    }

    /// One message is copied for each listener, so the limit on memory must be kept as it goes. Those who lag go first.
    fn fan_out(&mut self, message: &[u8], max_bytes: usize) {
        let mut words = texts(message);
        let (word, name) = (words.next().unwrap_or_default(), words.next().unwrap_or_default());
        let hub = std::mem::take(&mut self.hub);
        for index in hub.audience(word, name) {
            let has_room = self.make_room(message.len()).is_ok();
            let total = self.clients.bytes() + message.len();
            let Some(client) = self.clients.get_mut(index).filter(|client| !client.is_doomed) else { continue };
            if !has_room || total > max_bytes + if client.unsent().is_empty() { max_bytes / 2 } else { 0 } {
                self.evict(index, OVER_LIMIT);
                continue;
            }
            client.output.raw(if client.profile.is_resp3 { b">" } else { b"*" });
            client.output.raw(&message[1..]);
            let bytes = client.bytes();
            self.clients.account(index, bytes);
            self.clients.wake(index);
        }
        self.hub = hub;
    }

    /// Closes the clients whose user is gone, and asks about those that listen.
    pub fn follow_users(&mut self, back: &mut Back, link: Id, gone: &[Vec<u8>]) {
        self.clients.wake_if(|client| {
            for (kind, verb) in Kind::ALL.into_iter().zip(["SUBSCRIBE", "PSUBSCRIBE", "SSUBSCRIBE"]) {
                let names = client.subscriptions.of(kind);
                if !names.is_empty() {
                    let (client_id, route) = (client.id(), Route::Link(link));
                    let label =
                        Label { client: client_id, seat: Seat::Audit, part: 0, route, skips: 0, is_repeatable: true };
                    let lead = [&b"MEMBER"[..], b"PERMIT", &client.profile.user, verb.as_bytes()];
                    let args: Vec<_> = lead.into_iter().chain(names.iter().map(|name| &**name)).collect();
                    back.send(link, label, |wire| wire.bulks(args));
                }
            }
            client.is_closing |= client.access == Access::Granted && gone.contains(&client.profile.user);
            client.is_doomed |= client.is_closing && (client.is_subscribed() || client.is_blocked());
            client.is_closing
        });
    }
}
