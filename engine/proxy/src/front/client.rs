//! One client's connection.

use std::any::Any;

use redoubt_base::Millis;
use redoubt_node::{
    Peer,
    shared::{Command, Subscriptions},
};
use redoubt_resp::{Inbox, Reply, Request};

use super::{
    flight::Flight,
    window::{Entry, Parts, Window},
};
use crate::{
    back::Back,
    parcel::{Id, Label, Profile, Route, Seat},
};

/// No further request starts while so many bytes of replies are unsent.
const MAX_BACKLOG_BYTES: usize = 1 << 20;
/// How far input is read ahead of requests that wait for the servers, in bytes.
const READ_AHEAD_BYTES: usize = 1 << 20;
/// The room for output that a client keeps once all is sent, in bytes.
const KEPT_OUTPUT_BYTES: usize = 16 * 1024;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Access {
    /// No server has been asked whether it needs a password.
    #[default]
    Unknown,
    Locked,
    Granted,
    /// It has logged in as the proxy's own user, and may only manage the proxy.
    Manager,
}

/// Questions to the servers, on whose answers the current request depends.
pub struct Inquiry {
    pub parts: Parts,
    /// What the request wants to remember until then.
    pub note: Box<dyn Any>,
    pub began: Millis,
}

/// The commands between MULTI and EXEC, which leave together.
#[derive(Default)]
pub struct Queue {
    pub wire: Reply,
    pub count: usize,
    /// What a server will count for them.
    pub bytes: usize,
    pub slot: Option<u16>,
    pub is_spoiled: bool,
}

#[derive(Default)]
pub struct Client {
    pub index: usize,
    pub serial: u64,
    pub peer: Peer,
    pub inbox: Inbox,
    pub output: Reply,
    sent: usize,
    pub window: Window,
    pub flight: Flight,
    /// A request that has to be taken up again.
    pub parked: Option<Request>,
    pub inquiry: Option<Inquiry>,
    /// A server has allowed the current request.
    pub is_permitted: bool,
    /// The current request waits for a slot to have a master.
    pub awaits_route: bool,
    /// It is among those that are woken by the clock.
    pub is_on_timer: bool,
    /// The numbers of its last request that is not repeatable, and of the last such with keys.
    pub last_write: u64,
    pub last_keyed_write: u64,
    pub access: Access,
    /// What its certificate gives as its user, with `tls-auth-clients-user`.
    pub certificate_names: Vec<Vec<u8>>,
    pub profile: Profile,
    pub queue: Option<Box<Queue>>,
    /// The link on which it watches keys, and their slot.
    pub watch: Option<(Id, u16)>,
    pub subscriptions: Subscriptions,
    /// Its own, its library's, and the library's version.
    pub names: [String; 3],
    pub last_command: Option<&'static Command>,
    pub created: Millis,
    pub last_active: Millis,
    /// When its socket last took some of its replies.
    pub last_taken: Millis,
    pub over_soft_limit_since: Option<Millis>,
    /// Whole requests may be waiting in the inbox.
    pub is_behind: bool,
    pub has_input_ended: bool,
    /// It takes no further request, and is closed once it has its replies.
    pub is_closing: bool,
    pub is_doomed: bool,
    /// Present once it has sent a SCRIPT DEBUG that did not say NO.
    pub debugger_guard: Option<redoubt_node::shared::DebuggerGuard>,
}

impl Client {
    #[inline]
    pub fn id(&self) -> Id {
        Id { index: self.index, serial: self.serial }
    }

    #[inline]
    pub fn unsent(&self) -> &[u8] {
        &self.output.bytes()[self.sent..]
    }

    #[inline]
    pub fn note_sent(&mut self, count: usize) {
        self.sent += count;
        self.sent -= self.output.discard(self.sent, KEPT_OUTPUT_BYTES);
    }

    /// A client that does not read its replies is still read from, since many send a whole pipeline first. So is one
    /// that is blocked, to see it leave.
    #[inline]
    pub fn takes_input(&self) -> bool {
        let is_ahead = self.is_behind && self.inbox.received_bytes() > READ_AHEAD_BYTES;
        !self.is_doomed && (!is_ahead || !self.unsent().is_empty() || self.is_blocked())
    }

    #[inline]
    pub fn may_start(&self, back: &Back) -> bool {
        self.window.has_room()
            && self.flight.has_room(back)
            && self.unsent().len() + self.window.bytes < MAX_BACKLOG_BYTES
            && self.inquiry.as_ref().is_none_or(|inquiry| inquiry.parts.missing == 0)
            && !(self.is_closing || self.is_doomed)
    }

    pub fn is_blocked(&self) -> bool {
        self.inquiry.is_some() && self.last_command.is_some_and(crate::requests::may_block)
    }

    #[inline]
    pub fn is_subscribed(&self) -> bool {
        !self.subscriptions.is_empty()
    }

    /// Whether it is owed nothing.
    pub fn is_settled(&self) -> bool {
        self.window.is_empty()
            && self.inquiry.is_none()
            && self.unsent().is_empty()
            && (self.is_closing || !self.is_behind)
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        let queued = self.queue.as_ref().map_or(0, |queue| queue.wire.capacity());
        let answers = self.window.bytes + self.inquiry.as_ref().map_or(0, |inquiry| inquiry.parts.bytes);
        self.inbox.allocated_bytes()
            + self.output.capacity()
            + self.flight.bytes()
            + self.subscriptions.bytes()
            + self.names.iter().map(String::len).sum::<usize>()
            + queued
            + answers
    }

    /// For one that is doomed, whose memory is needed before its turn comes.
    pub fn drop_buffers(&mut self) {
        (self.inbox, self.parked) = (Inbox::default(), None);
        (self.output, self.sent) = (Reply::default(), 0);
        (self.window, self.inquiry, self.queue) = (Window::default(), None, None);
        self.flight.drop_held();
    }

    /// Answers the current request, after those before it.
    #[inline]
    pub fn reply(&mut self, write: impl FnOnce(&mut Reply)) {
        if self.window.is_empty() {
            return write(&mut self.output);
        }
        let mut reply = Reply::new(self.output.protocol);
        write(&mut reply);
        self.window.open(Entry::Ready(std::mem::take(reply.buffer())));
    }

    #[inline]
    pub fn fill(&mut self, label: Label, answer: &[u8]) {
        match (label.seat, &mut self.inquiry) {
            (Seat::Window(number), _) => self.window.fill(number, label.part, answer, &mut self.output),
            (Seat::Inquiry, Some(inquiry)) => inquiry.parts.fill(label.part, answer),
            _ => {}
        }
    }

    /// Answers a request that has not run, and will not.
    pub fn give_up(&mut self, label: Label) {
        const NO_MASTER: &[u8] = b"-MASTERDOWN no server took the command within proxy-timeout; it has not run\r\n";
        self.fill(label, if matches!(label.route, Route::Link(_)) { b"" } else { NO_MASTER });
    }
}
