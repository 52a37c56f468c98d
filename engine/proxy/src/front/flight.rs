//! A client's requests that are with the servers, and those that wait to be sent again.
//!
//! Two requests for one slot must run in the order that they were sent. So nothing new leaves while any request waits,
//! or while any is still out that left under other routes.

use std::collections::BTreeMap;

use redoubt_base::{Millis, slots::HashSlot};
use redoubt_resp::Reply;

use crate::{
    back::Back,
    parcel::{Id, Label, Parcel, Profile, Route},
};

/// No further request leaves while so many bytes of them are unanswered.
const MAX_BYTES: usize = 1 << 20;
/// The longest pause before requests are sent again, in milliseconds.
const MAX_PAUSE_MILLIS: Millis = 50;
/// A request that stayed with a server for so long was not turned away at once, so its patience starts afresh.
const SETTLED_MILLIS: Millis = 1000;

#[derive(Default)]
pub struct Flight {
    /// How many are out, how long they were together, and under which routes they left.
    count: usize,
    bytes: usize,
    generation: u64,
    held: Vec<Parcel>,
    held_bytes: usize,
    /// Since when requests have been held with none answered, and when they last left.
    troubled: Option<Millis>,
    last_try: Millis,
    /// The links that the current request has to itself.
    pub own_links: Vec<Id>,
    /// The servers' count of failovers at the first write since the last WAIT.
    pub failovers: Option<u64>,
}

impl Flight {
    #[inline]
    pub fn has_room(&self, back: &Back) -> bool {
        self.held.is_empty()
            && !back.is_congested()
            && (self.count == 0 || (self.bytes < MAX_BYTES && self.generation == back.routes.generation))
    }

    /// Whether only time or a change of routes will move it on.
    #[inline]
    pub fn is_stalled(&self) -> bool {
        self.count == 0 && !self.held.is_empty()
    }

    pub fn bytes(&self) -> usize {
        self.bytes + self.held_bytes
    }

    pub fn drop_held(&mut self) {
        (self.held, self.held_bytes) = (Vec::new(), 0);
    }

    /// Sends a request, or holds it until it has somewhere to go.
    #[inline]
    pub fn post(&mut self, back: &mut Back, profile: &Profile, label: Label, write: impl FnOnce(&mut Reply)) {
        match back.link_for(label.route, profile, None) {
            Ok(link) => self.send(back, link, label, write),
            Err(_) => {
                let mut wire = Reply::default();
                write(&mut wire);
                self.hold(Parcel { label, wire: std::mem::take(wire.buffer()), ask: None }, back.now);
            }
        }
    }

    #[inline]
    fn send(&mut self, back: &mut Back, link: Id, label: Label, write: impl FnOnce(&mut Reply)) {
        if let Route::Alone(_) = label.route {
            self.own_links.push(link);
        }
        if !label.is_repeatable && self.failovers.is_none() {
            self.failovers = Some(back.servers.failovers);
        }
        self.bytes += back.send(link, label, write);
        (self.count, self.generation) = (self.count + 1, back.routes.generation);
    }

    /// A request is no longer with a server. `was_taken` if that answered it, or let it wait.
    #[inline]
    pub fn land(&mut self, was_taken: bool) {
        // Taking the mean for its length saves keeping each.
        self.bytes -= self.bytes / self.count;
        self.count -= 1;
        if was_taken && self.held.is_empty() {
            self.troubled = None;
        }
    }

    pub fn hold(&mut self, parcel: Parcel, now: Millis) {
        if self.held.is_empty() && (self.troubled.is_none() || now - self.last_try > SETTLED_MILLIS) {
            self.troubled = Some(now);
        }
        self.held_bytes += parcel.wire.len();
        self.held.push(parcel);
    }

    /// Sends what it can of the held requests. Returns how many those were, and the ones to give up.
    pub fn retry(&mut self, back: &mut Back, profile: &Profile, patience: Millis) -> (usize, Vec<Label>) {
        let (now, mut hopeless) = (back.now, Vec::new());
        let waited = now - self.troubled.unwrap_or(now);
        if now < self.last_try + (waited / 4).min(MAX_PAUSE_MILLIS) {
            return (0, hopeless);
        }
        self.own_links.drain(..).for_each(|link| back.release(link, true));
        let mut held = std::mem::take(&mut self.held);
        held.sort_by_key(|parcel| (parcel.label.seat, parcel.label.part));
        let mut slots_links = BTreeMap::new();
        for parcel in held {
            let link = match waited < patience {
                true => back.link_for(parcel.label.route, profile, parcel.ask.as_deref()),
                false => Err(Millis::MIN),
            };
            match link {
                Ok(link) if !keeps_order(&mut slots_links, parcel.label.route, link) => self.held.push(parcel),
                Ok(link) => {
                    parcel.ask.inspect(|_| back.tell(link, &[b"ASKING"]));
                    self.send(back, link, parcel.label, |wire| wire.raw(&parcel.wire));
                    self.last_try = now;
                }
                Err(since) if now.saturating_sub(since) >= patience => hopeless.push(parcel.label),
                Err(_) => self.held.push(parcel),
            }
        }
        self.held_bytes = self.held.iter().map(|parcel| parcel.wire.len()).sum();
        self.troubled = self.troubled.filter(|_| waited < patience);
        (self.count, hopeless)
    }
}

/// While a slot moves key by key, its requests must not race to its two servers. `links` has the one that each slot's
/// requests have taken so far, or nothing once one has been kept back.
fn keeps_order(links: &mut BTreeMap<HashSlot, Option<Id>>, route: Route, link: Id) -> bool {
    let Route::Slot(slot) = route else { return true };
    let taken = links.entry(slot).or_insert(Some(link));
    *taken = taken.filter(|taken| *taken == link);
    taken.is_some()
}
