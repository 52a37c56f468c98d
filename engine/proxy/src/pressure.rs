//! Keeping the buffers within `proxy-buffer-limit` by reading less, so that clients which make progress only wait.
//!
//! Below half of the limit none of this runs. Above it:
//!
//! | Input | Is read |
//! |---|---|
//! | replies | not while clients have much to take |
//! | the rest of a long reply, or of a long request | on one connection at a time, so that it ends and is freed |
//! | short requests, and whatever comes on a lookout | always |

use redoubt_base::Millis;

use crate::{
    Proxy,
    back::Link,
    front::{Client, OVER_LIMIT},
};

/// A request or reply is long once this much of it has come.
pub const LONG_BYTES: usize = 16 * 1024;
/// Replies wait while clients have this fraction of the mark to take. Waiting for less would free too little.
const DRAINING_DIVISOR: usize = 4;
/// A client's share is large from this fraction of the mark.
const LARGE_SHARE_DIVISOR: usize = 4;
// All in milliseconds.
/// A connection that has been quiet for so long lets another finish its long input.
const QUIET_MILLIS: Millis = 100;
/// While others wait, a client is closed once it has made no progress for so long.
const STALLED_MILLIS: Millis = 2000;
/// The least that this becomes while one stalled client follows another: for any, and for one that holds a large share.
const MIN_STALLED_MILLIS: Millis = 500;
const MIN_STALLED_LARGE_MILLIS: Millis = 100;
/// How long the others wait for clients that make progress, but too little to let any of them go on.
const PATIENCE_MILLIS: Millis = 10_000;

/// What is read while the buffers are above the mark.
#[derive(Default)]
pub struct Pressure {
    /// Since when no link has been read, if clients must take their replies first.
    draining_since: Option<Millis>,
    /// The link that may go on with a long reply.
    favoured_link: Option<usize>,
    /// The client that may go on with a long request.
    favoured_client: Option<Favoured>,
    /// Which sides have had input left unread since the last turn.
    has_held_link: bool,
    has_held_client: bool,
}

impl Pressure {
    #[inline]
    pub fn has_held_input(&self) -> bool {
        self.has_held_link || self.has_held_client
    }
}

#[derive(Clone, Copy)]
struct Favoured {
    index: usize,
    since: Millis,
}

/// The stalls that have lately kept others waiting. Each halves the time that the next is given, since a link's replies
/// come in order, and so the waits for a row of stalled clients add up.
#[derive(Default)]
pub struct Stalls {
    count: u32,
    latest: Millis,
}

impl Stalls {
    fn allowed_millis(&mut self, now: Millis) -> Millis {
        if now - self.latest >= PATIENCE_MILLIS {
            self.count = 0;
        }
        STALLED_MILLIS >> self.count
    }

    /// Clients that stalled together count once.
    fn note(&mut self, now: Millis) {
        let allowed = self.allowed_millis(now);
        if now - self.latest >= allowed {
            self.count += u32::from(allowed > MIN_STALLED_LARGE_MILLIS);
            self.latest = now;
        }
    }
}

/// Subscribers are left out: holding replies back would not stop their messages.
fn is_draining(client: &Client) -> bool {
    !client.unsent().is_empty() && !client.is_subscribed()
}

/// One that has replies to take may be sending a whole pipeline first, and one that is blocked must be seen to leave.
fn has_long_input(client: &Client) -> bool {
    client.inbox.received_bytes() >= LONG_BYTES && client.unsent().is_empty() && !client.is_blocked()
}

fn has_long_reply(link: &Link) -> bool {
    link.carries_replies() && link.inbox.received_bytes() >= LONG_BYTES
}

impl Proxy {
    /// The buffered bytes above which input is held back. The longest reply still fits beyond it.
    #[inline]
    fn mark_bytes(&self) -> usize {
        self.config().proxy_buffer_limit.bytes.min(self.container_bytes.map_or(usize::MAX, |limit| limit / 2)) / 2
    }

    #[inline]
    pub(crate) fn is_above_mark(&self) -> bool {
        self.buffered_bytes() > self.mark_bytes()
    }

    #[inline]
    pub(crate) fn holds_client(&self, index: usize) -> bool {
        self.is_above_mark()
            && self.pressure.favoured_client.is_none_or(|favoured| favoured.index != index)
            && self.front.clients.get(index).is_some_and(has_long_input)
    }

    #[inline]
    pub(crate) fn holds_link(&self, index: usize) -> bool {
        self.is_above_mark()
            && self.back.links.get(index).is_some_and(|link| match self.pressure.draining_since {
                Some(_) => link.carries_replies(),
                None => has_long_reply(link) && self.pressure.favoured_link != Some(index),
            })
    }

    /// A client has sent more, which is left unread. So it is not the client that has stalled.
    #[cold]
    pub(crate) fn note_held_client(&mut self, index: usize) {
        if let Some(client) = self.front.clients.get_mut(index) {
            self.pressure.has_held_client = true;
            client.last_active = self.back.now;
        }
    }

    /// The same for a link, which must not time out meanwhile.
    #[cold]
    pub(crate) fn note_held_link(&mut self, index: usize) {
        if let Some(link) = self.back.links.get_mut(index) {
            self.pressure.has_held_link = true;
            link.active = self.back.now;
        }
    }

    /// Closes the clients that keep others waiting. It must start a turn, before the clock is read: by then every client
    /// has been offered its replies, and a pause of the proxy's own counts against none.
    #[cold]
    pub(crate) fn close_stalled_clients(&mut self) {
        let Pressure { draining_since, favoured_client, has_held_link, has_held_client, .. } = self.pressure;
        let now = self.back.now;
        let allowed = self.stalls.allowed_millis(now);
        let mark = self.mark_bytes();
        let evicted = self.front.counts.evicted;
        self.close_largest(mark, |client| match is_draining(client) {
            true if client.bytes() >= mark / LARGE_SHARE_DIVISOR => {
                now - client.last_taken >= allowed.max(MIN_STALLED_LARGE_MILLIS)
            }
            true => now - client.last_taken >= allowed.max(MIN_STALLED_MILLIS),
            false => has_long_input(client) && !client.is_behind && now - client.last_active >= STALLED_MILLIS,
        });
        if self.front.counts.evicted > evicted {
            self.stalls.note(now);
        }
        if !self.is_above_mark() {
            return;
        }
        if has_held_link && draining_since.is_some_and(|since| now - since >= PATIENCE_MILLIS) {
            self.close_largest(mark / 2, is_draining);
        } else if let Some(favoured) = favoured_client.filter(|it| has_held_client && now - it.since >= PATIENCE_MILLIS)
        {
            self.close_largest(0, |client| client.index == favoured.index);
        }
    }

    /// Goes on until the buffers are down to `target_bytes`.
    fn close_largest(&mut self, target_bytes: usize, is_at_fault: impl Fn(&Client) -> bool) {
        let culprits = self.front.clients.iter().filter(|client| !client.is_doomed && is_at_fault(client));
        let mut culprits: Vec<_> = culprits.map(|client| (client.bytes(), client.index)).collect();
        culprits.sort_unstable();
        while self.buffered_bytes() > target_bytes
            && let Some((_, index)) = culprits.pop().filter(|(bytes, _)| *bytes >= LONG_BYTES)
        {
            self.front.evict(index, OVER_LIMIT);
        }
    }

    /// Ends a turn, and decides what is read before the next.
    #[inline]
    pub(crate) fn balance_buffers(&mut self) {
        while self.buffered_bytes() > self.config().proxy_buffer_limit.bytes {
            self.shed_largest();
        }
        self.pressure = if self.is_above_mark() { self.assess_pressure() } else { Pressure::default() };
    }

    #[cold]
    fn assess_pressure(&self) -> Pressure {
        let now = self.back.now;
        let earlier = &self.pressure;
        let clients = || self.front.clients.iter().filter(|client| !client.is_doomed);
        let draining: usize = clients().filter(|it| is_draining(it)).map(|client| client.output.capacity()).sum();
        // A link that was read in this turn shows that the wait before it was worth while.
        let waiting_since = earlier.draining_since.filter(|_| earlier.has_held_link);

        let links = self.back.links.iter().filter(|link| has_long_reply(link) && now - link.active < QUIET_MILLIS);
        let senders = clients().filter(|it| has_long_input(it) && !it.is_behind && now - it.last_active < QUIET_MILLIS);
        // One more whole request would only add to those that wait for a server.
        let is_queueing = self.back.is_congested() || clients().any(|it| it.is_on_timer && has_long_input(it));
        let furthest = senders.max_by_key(|client| client.inbox.received_bytes()).filter(|_| !is_queueing);
        let favoured_client = furthest.map(|client| {
            let kept = earlier.favoured_client.filter(|_| earlier.has_held_client);
            kept.filter(|kept| kept.index == client.index).unwrap_or(Favoured { index: client.index, since: now })
        });
        Pressure {
            draining_since: (draining >= self.mark_bytes() / DRAINING_DIVISOR).then(|| waiting_since.unwrap_or(now)),
            favoured_link: links.max_by_key(|link| link.inbox.received_bytes()).map(|link| link.id.index),
            favoured_client,
            ..Pressure::default()
        }
    }

    /// For what reading less cannot bound, such as subscriptions and transactions. A link is never ended for this, since
    /// other clients have requests on it.
    #[cold]
    fn shed_largest(&mut self) {
        if self.front.clients.bytes() >= self.back.links.bytes() {
            let (_, index) = self.front.clients.largest().unwrap_or_default();
            return self.front.evict(index, OVER_LIMIT);
        }
        let (_, index) = self.back.links.largest().unwrap_or_default();
        if let Some(link) = self.back.links.get_mut(index) {
            link.drop_arriving_reply();
        }
        self.back.links.account(index, 0);
    }
}
