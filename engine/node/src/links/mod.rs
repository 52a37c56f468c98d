//! Connections that the node opens to other servers: finding them, logging in, and passing calls and replies.
//!
//! Each belongs to an [`Owner`], which polls for its events and keeps its own timeouts.

mod addresses;
mod login;

use std::{
    collections::{BTreeMap, VecDeque},
    net::{IpAddr, SocketAddr},
};

pub use addresses::Addresses;
pub use login::{Greeting, Login, proof};
use redoubt_base::Millis;
use redoubt_resp::{Frame, FrameError};

use crate::prelude::*;

/// The most that a server may send without finishing a reply, in bytes.
const MAX_REPLY_BYTES: usize = 16 << 20;
/// How long an address may leave a dial unanswered while there is another to try. TCP repeats its call after a second.
const DIAL_MILLIS: Millis = 1500;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Owner {
    Upstream,
    Beat,
    Election,
    Switch,
    Sentinel,
    Bus,
    Export,
    Migrate,
}

/// Never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LinkId(u64);

pub struct Target {
    pub host: String,
    pub port: u16,
    pub login: Login,
}

pub enum Event {
    /// It is connected and logged in. [`Links::peer`] has its addresses.
    Opened,
    Reply(Frame),
    /// With the cause. Nothing follows.
    Closed(String),
}

struct Link {
    owner: Owner,
    target: Target,
    /// The connection, and where it goes.
    slot: Option<(Slot, IpAddr)>,
    /// When that was first seen unanswered, on the steady clock. The call leaves only after the turn that made it.
    silent_since: Option<Millis>,
    greeting: Greeting,
    tried: Vec<IpAddr>,
    failure: Option<String>,
    is_new: bool,
    /// Calls that have not been given to the connection.
    queued: Reply,
}

#[derive(Default)]
pub struct Links {
    links: BTreeMap<LinkId, Link>,
    by_slot: BTreeMap<Slot, LinkId>,
    last_id: u64,
    addresses: Addresses,
    /// The links that [`Links::flush`] must look at, and the connections that it must close.
    due: Vec<LinkId>,
    abandoned: Vec<Slot>,
    events: BTreeMap<Owner, VecDeque<(LinkId, Event)>>,
}

/// The owners' side.
impl Links {
    pub fn open(&mut self, owner: Owner, target: Target) -> LinkId {
        self.last_id += 1;
        let (id, greeting, tried, queued) = (LinkId(self.last_id), Greeting::Connecting, Vec::new(), Reply::default());
        let link = Link {
            owner,
            target,
            slot: None,
            silent_since: None,
            greeting,
            tried,
            failure: None,
            is_new: true,
            queued,
        };
        self.links.insert(id, link);
        self.due.push(id);
        id
    }

    /// Sends a command, once the link is open. It does nothing on one that has closed.
    pub fn call(&mut self, id: LinkId, args: &[impl AsRef<[u8]>]) {
        if let Some(link) = self.links.get_mut(&id) {
            link.queued.bulks(args);
            self.due.push(id);
        }
    }

    /// No further event comes from it. Calls that have not been sent are dropped.
    pub fn close(&mut self, id: LinkId) {
        self.events.values_mut().for_each(|events| events.retain(|(from, _)| *from != id));
        if let Some(Link { slot: Some((slot, address)), greeting, target, .. }) = self.links.remove(&id) {
            // An owner may also close a link that has had no time to open, which says nothing against the address.
            let is_there =
                |link: &Link| link.target.host == target.host && link.slot.is_some_and(|(_, at)| at == address);
            if greeting != Greeting::Done
                && !self.links.values().any(|link| link.greeting == Greeting::Done && is_there(link))
            {
                self.addresses.demote(&target.host, address);
            }
            self.by_slot.remove(&slot);
            self.abandoned.push(slot);
        }
    }

    pub fn poll(&mut self, owner: Owner) -> Option<(LinkId, Event)> {
        let events = self.events.get_mut(&owner)?;
        events.pop_front().or_else(|| self.events.remove(&owner).and(None))
    }

    /// The two ends of an open link.
    pub fn peer<'a>(&self, sessions: &'a Sessions, id: LinkId) -> Option<&'a crate::Peer> {
        Some(&sessions[self.links.get(&id)?.slot?.0].peer)
    }

    /// Gives up an open link whose calls have all been answered, leaving its connection to the caller.
    pub fn detach(&mut self, id: LinkId) -> Option<Slot> {
        let (slot, _) = self.links.remove(&id)?.slot?;
        self.by_slot.remove(&slot).map(|_| slot)
    }

    /// Notes where a host is, ahead of DNS. Only proven links rely on it.
    pub fn locate(&mut self, host: &str, address: IpAddr) {
        if self.addresses.prefer(host, address) {
            self.redial(host);
        }
    }
}

/// The node's side.
impl Links {
    /// Notes that a host has connected from an address, which is where to try if nothing else is known.
    pub fn suggest(&mut self, host: &str, address: IpAddr) {
        self.addresses.add(host, address);
    }

    /// Whether a turn is due.
    #[inline]
    pub fn has_work(&self) -> bool {
        !self.due.is_empty() || !self.abandoned.is_empty() || self.events.values().any(|events| !events.is_empty())
    }

    /// Dials, sends and closes what the owners have asked for.
    #[inline]
    pub fn flush(&mut self, sessions: &mut Sessions, host: &mut dyn Host) {
        if self.addresses.is_looking_up() {
            self.addresses.collect().iter().for_each(|name| self.redial(name));
        }
        while let Some(id) = self.due.pop() {
            self.advance(id, sessions, host);
        }
        self.abandoned.drain(..).for_each(|slot| sessions.doom(slot));
    }

    /// Fails the dials that have had no answer in time and have another address to try. A pod's old one answers nothing.
    pub fn time_out_dials(&mut self, sessions: &mut Sessions) {
        for link in self.links.values_mut().filter(|link| link.greeting == Greeting::Connecting) {
            // One that is queued has been answered, and is served later in this turn.
            if let Some((slot, _)) = link.slot.filter(|(slot, _)| !sessions[*slot].is(State::QUEUED_TO_RUN))
                && sessions.now - *link.silent_since.get_or_insert(sessions.now) >= DIAL_MILLIS
                && self.addresses.candidates(&link.target).any(|address| !link.tried.contains(&address))
            {
                sessions.fail(slot, &"it did not answer");
            }
        }
    }

    /// Takes in what has arrived on a link's connection.
    pub fn receive(&mut self, sessions: &mut Sessions, host: &mut dyn Host, slot: Slot) {
        if let Some(&id) = self.by_slot.get(&slot)
            && let Err(cause) = self.read(id, sessions, host, slot)
        {
            sessions.fail(slot, &cause);
        }
    }

    /// A connection has ended. A link that never opened tries its next address.
    pub fn released(&mut self, session: &mut Session) {
        self.abandoned.retain(|slot| *slot != session.slot);
        let Some(id) = self.by_slot.remove(&session.slot) else { return };
        let Some(link) = self.links.get_mut(&id) else { return };
        let (address, cause) = (link.slot.take(), session.failure.take());
        link.failure = Some(cause.unwrap_or_else(|| "the connection was closed".into()));
        if link.greeting == Greeting::Done {
            self.give_up(id);
        } else if let Some((_, address)) = address {
            self.addresses.demote(&link.target.host, address);
            self.due.push(id);
        }
    }

    /// There is news of where a host is, which the links that are still trying to reach it should hear.
    fn redial(&mut self, host: &str) {
        for (id, link) in &mut self.links {
            if link.target.host != host || link.greeting == Greeting::Done {
                continue;
            }
            let best = self
                .addresses
                .candidates(&link.target)
                .find(|address| Some(address) == link.tried.last() || !link.tried.contains(address));
            if let Some((slot, _)) = link.slot.take_if(|(_, address)| best.is_some_and(|best| best != *address)) {
                // It has not failed, so it may have another turn.
                link.tried.pop();
                self.by_slot.remove(&slot);
                self.abandoned.push(slot);
            }
            self.due.push(*id);
        }
    }

    fn advance(&mut self, id: LinkId, sessions: &mut Sessions, host: &mut dyn Host) {
        let Some(link) = self.links.get_mut(&id) else { return };
        if std::mem::take(&mut link.is_new) {
            self.addresses.look_up(&link.target.host, host);
        }
        if let Some((slot, _)) = link.slot {
            if link.greeting == Greeting::Done && !link.queued.is_empty() {
                sessions.send_now(slot, std::mem::take(&mut link.queued).bytes());
            }
        } else if let Some(address) = self.addresses.candidates(&link.target).find(|next| !link.tried.contains(next)) {
            let slot = sessions.dial(SocketAddr::new(address, link.target.port));
            (link.slot, link.silent_since, link.greeting) = (Some((slot, address)), None, Greeting::Connecting);
            link.tried.push(address);
            self.by_slot.insert(slot, id);
        } else if !self.addresses.is_pending(&link.target.host) || link.failure.is_some() {
            self.give_up(id);
        }
    }

    fn give_up(&mut self, id: LinkId) {
        if let Some(Link { owner, target, failure, .. }) = self.links.remove(&id) {
            let cause = failure.unwrap_or_else(|| self.addresses.failure(&target.host));
            self.events.entry(owner).or_default().push_back((id, Event::Closed(cause)));
        }
    }

    fn read(
        &mut self,
        id: LinkId,
        sessions: &mut Sessions,
        host: &mut dyn Host,
        slot: Slot,
    ) -> std::result::Result<(), String> {
        let Some(link) = self.links.get_mut(&id) else { return Ok(()) };
        let events = self.events.entry(link.owner).or_default();
        let mut reply = None;
        loop {
            if link.greeting == Greeting::Done {
                events.extend(reply.take().map(|reply| (id, Event::Reply(reply))));
            } else if reply.is_some() || link.greeting == Greeting::Connecting {
                sessions.send_now(slot, link.greeting.advance(&link.target, reply.take(), host)?.bytes());
                if let (Greeting::Done, Some((_, address))) = (&link.greeting, link.slot) {
                    self.addresses.prefer(&link.target.host, address);
                    events.push_back((id, Event::Opened));
                    self.due.push(id);
                }
            }
            let Some(input) = &mut sessions[slot].input else { break };
            let (mut rest, before) = (input.inbox.unparsed(), input.inbox.unparsed().len());
            match Frame::parse(&mut rest) {
                Ok(frame) => reply = Some(frame),
                Err(FrameError::Incomplete) if before <= MAX_REPLY_BYTES => break,
                Err(FrameError::Incomplete) => return Err(format!("a reply is over {MAX_REPLY_BYTES} bytes")),
                Err(error) => return Err(error.to_string()),
            }
            let count = before - rest.len();
            input.inbox.skip(count);
        }
        if sessions[slot].is(State::INPUT_ENDED) { Err("the other end closed the connection".into()) } else { Ok(()) }
    }
}

/// A reply, or the text of an error.
pub fn outcome(reply: Frame) -> std::result::Result<Frame, String> {
    match reply {
        Frame::Error(text) => Err(String::from_utf8_lossy(&text).into_owned()),
        reply => Ok(reply),
    }
}
