//! The servers: finding them, following their roles and slots, and carrying requests to them.

mod link;
mod reading;
mod report;
mod routes;
mod servers;
mod tending;

use std::{collections::VecDeque, net::SocketAddr};

pub use link::{End, Link};
use link::{Stage, Waiter};
pub use reading::Delivery;
use redoubt_base::Millis;
use redoubt_resp::Reply;
use report::Facts;
use routes::Routes;
use servers::Servers;

use crate::{
    parcel::{Id, Label, Profile, Route},
    wires::Wires,
};

/// The room that a shared link offers to each read, in bytes.
const SHARED_READ_BYTES: usize = 128 * 1024;

/// What the clients' side must act on.
pub enum News {
    /// This lookout has opened, and listens to nothing yet.
    Opened(Id),
    /// The users of this lookout's master may have changed, and these are gone.
    Users(Id, Vec<Vec<u8>>),
}

pub struct Back {
    pub links: Wires<Link>,
    pub servers: Servers,
    pub routes: Routes,
    pub facts: Facts,
    pub news: Vec<News>,
    pub to_dial: VecDeque<(usize, SocketAddr)>,
    /// The steady clock at the start of the turn.
    pub now: Millis,
    pub next_tending: Millis,
    /// Of the requests that links hold, whose clients may have gone, and the most at which more are taken.
    request_bytes: usize,
    pub max_request_bytes: usize,
    next_sweep: Millis,
    last_serial: u64,
}

impl Back {
    pub fn new(now: Millis) -> Self {
        Self {
            links: Wires::default(),
            servers: Servers::new(),
            routes: Routes::new(now),
            facts: Facts::default(),
            news: Vec::new(),
            to_dial: VecDeque::new(),
            now,
            next_tending: now,
            request_bytes: 0,
            max_request_bytes: 0,
            next_sweep: now,
            last_serial: 0,
        }
    }

    #[inline]
    pub fn is_congested(&self) -> bool {
        self.request_bytes > self.max_request_bytes
    }

    /// The link for a route, or since when there has been none. One for [`Route::Alone`] must be released.
    #[inline]
    pub fn link_for(&mut self, route: Route, profile: &Profile, ask: Option<&str>) -> Result<Id, Millis> {
        let master = match route {
            Route::Slot(slot) | Route::Alone(slot) => self.routes.master(slot),
            Route::AnyMaster => self.routes.any_master(),
            Route::Lookout => return self.servers[self.routes.any_master()?].lookout.ok_or(self.now),
            Route::Link(id) => return self.live(id).map(|_| id).ok_or(Millis::MIN),
        };
        let server = ask.and_then(|name| self.servers.find_open(name)).map_or(master, Ok)?;
        Ok(self.link_to(server, profile, !matches!(route, Route::Alone(_))))
    }

    /// The shared links to the masters that have no slot yet.
    pub fn newcomers(&mut self, profile: &Profile) -> Vec<Id> {
        let all = self
            .servers
            .iter()
            .filter(|(_, it)| it.is_open && it.report.as_ref().is_some_and(|it| it.slots.is_empty()));
        let all: Vec<_> = all.map(|(index, _)| index).collect();
        all.into_iter().map(|server| self.link_to(server, profile, true)).collect()
    }

    #[inline]
    fn link_to(&mut self, server: usize, profile: &Profile, is_shared: bool) -> Id {
        let pool = self.servers[server].pools.get_mut(profile);
        let ready = pool.and_then(|pool| if is_shared { pool.shared } else { pool.spare.pop() });
        let id = ready.unwrap_or_else(|| self.dial_for(server, profile, is_shared));
        if let Some(link) = self.links.get_mut(id.index).filter(|_| !is_shared) {
            link.is_lent = true;
        }
        id
    }

    /// Returns the request's length. The link must come from [`Back::link_for`], in this turn.
    #[inline]
    pub fn send(&mut self, id: Id, label: Label, write: impl FnOnce(&mut Reply)) -> usize {
        self.push(id, Waiter::Client(label), write)
    }

    /// Sends a command whose reply does not matter.
    pub fn tell(&mut self, id: Id, args: &[&[u8]]) {
        self.push(id, Waiter::Nobody, |wire| wire.bulks(args));
    }

    #[inline]
    fn push(&mut self, id: Id, waiter: Waiter, write: impl FnOnce(&mut Reply)) -> usize {
        let Some(link) = self.links.get_mut(id.index).filter(|link| link.id == id) else { return 0 };
        let length = link.push(waiter, self.now, write);
        self.request_bytes += length;
        self.links.note_output(id.index);
        length
    }

    /// Takes back a link that one client had. It is closed unless the client has left nothing on it.
    pub fn release(&mut self, id: Id, is_clean: bool) {
        let Some(link) = self.links.get_mut(id.index).filter(|link| link.id == id) else { return };
        link.is_lent = false;
        match link.profile.as_ref().and_then(|profile| self.servers[link.server].pools.get_mut(profile)) {
            Some(pool) if is_clean && link.is_idle() => pool.spare.push(id),
            _ => self.end(id.index, End::Dismissed),
        }
    }

    /// Each open lookout, and whether its server answers.
    pub fn lookouts(&self) -> Vec<(Id, bool)> {
        let all = self.servers.iter().filter_map(|(_, server)| Some((server.lookout?, server.answers(self.now))));
        all.filter(|(id, _)| self.live(*id).is_some_and(|link| link.stage == Stage::Open)).collect()
    }

    /// It is closed in its next turn, after what it has received.
    pub fn end(&mut self, index: usize, end: End) {
        if let Some(link) = self.links.get_mut(index) {
            link.end.get_or_insert(end);
            self.links.wake(index);
        }
    }

    fn live(&self, id: Id) -> Option<&Link> {
        self.links.get(id.index).filter(|link| link.id == id && link.end.is_none())
    }

    #[cold]
    fn dial_for(&mut self, server: usize, profile: &Profile, is_shared: bool) -> Id {
        let id = self.dial(server, Some(profile.clone()));
        let pool = self.servers[server].pools.entry(profile.clone()).or_default();
        if let Some(link) = self.links.get_mut(id.index).filter(|_| is_shared) {
            (pool.shared, link.is_shared) = (Some(id), true);
            link.inbox.read_at_least(SHARED_READ_BYTES);
        }
        id
    }

    fn dial(&mut self, server: usize, profile: Option<Profile>) -> Id {
        self.last_serial += 1;
        let (serial, now) = (self.last_serial, self.now);
        let index = self.links.open(|index| Link::new(Id { index, serial }, server, profile, now));
        self.to_dial.push_back((index, self.servers[server].address));
        Id { index, serial }
    }
}
