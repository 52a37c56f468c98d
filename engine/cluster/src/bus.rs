//! The links with the other nodes: keeping each open, pinging over it, and noticing silence.

use std::collections::{BTreeMap, VecDeque};

use redoubt_base::Millis;

use crate::{
    Action, Card, Cluster, Id, Role,
    card::digest,
    message::{Ask, Digests},
    roster::address_in,
};

const PINGS_PER_TIMEOUT: Millis = 4;
/// In milliseconds: the rest before a link is dialled again, and the least time that a link or a meeting gets.
const REDIAL_MILLIS: Millis = 100;
const MIN_PATIENCE_MILLIS: Millis = 1000;

#[derive(Default)]
pub struct Traffic {
    pub messages_sent: u64,
    pub messages_received: u64,
    pub bytes_sent: u64,
    pub overflows: u64,
}

/// With the time from which it may be dialled, or at which it was.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Link {
    Down(Millis),
    Dialling(Millis),
    Up(Millis),
}

/// A message whose reply is awaited.
pub(crate) struct Sent {
    pub at: Millis,
    pub bytes: usize,
    pub is_ping: bool,
    pub ask: Option<Ask>,
    /// Of this node's, at the time.
    pub epoch: crate::Epoch,
    pub round: u64,
}

/// When, and in which round, the last ping that a peer granted a lease for was sent.
#[derive(Clone, Copy)]
pub(crate) struct Grant {
    pub at: Millis,
    pub round: u64,
}

pub struct Peer {
    pub card: Card,
    pub link: Link,
    pub offset: u64,
    /// When it was last heard from by this process.
    pub heard: Option<Millis>,
    /// This node finds it silent; a majority has.
    pub is_suspected: bool,
    pub is_failed: bool,
    /// Its link has failed since it was last heard from.
    pub(crate) is_cut_off: bool,
    pub(crate) digest: u64,
    silent_since: Millis,
    pub(crate) suspects: Vec<Id>,
    /// Its id is made up, and it is dropped unless it has answered by then.
    pub(crate) handshake_ends: Option<Millis>,
    pub(crate) may_not_know_us: bool,
    pub(crate) awaited: VecDeque<Sent>,
    awaited_bytes: usize,
    pub(crate) next_ping: Millis,
    /// The next ping has the map and the roster. With this node's digests when one last did.
    pub(crate) needs_push: bool,
    pub(crate) pushed: Option<Digests>,
    pub(crate) granted: Option<Grant>,
    pub(crate) settled_round: u64,
    /// What its last pong said, if one has come.
    pub(crate) is_blank: Option<bool>,
    last_failure: String,
}

impl Peer {
    pub(crate) fn new(card: Card, now: Millis) -> Self {
        Self {
            digest: digest(&card.to_string()),
            card,
            link: Link::Down(now),
            offset: 0,
            heard: None,
            is_suspected: false,
            is_failed: false,
            is_cut_off: false,
            silent_since: now,
            suspects: Vec::new(),
            handshake_ends: None,
            may_not_know_us: false,
            awaited: VecDeque::new(),
            awaited_bytes: 0,
            next_ping: now,
            needs_push: false,
            pushed: None,
            granted: None,
            settled_round: 0,
            is_blank: None,
            last_failure: String::new(),
        }
    }

    pub fn is_in_handshake(&self) -> bool {
        self.handshake_ends.is_some()
    }

    /// When the oldest unanswered message was sent.
    pub fn awaited_since(&self) -> Option<Millis> {
        self.awaited.front().map(|sent| sent.at)
    }

    pub fn awaited_bytes(&self) -> usize {
        self.awaited_bytes
    }

    pub(crate) fn is_reached(&self) -> bool {
        self.heard.is_some() && !self.is_suspected
    }

    pub(crate) fn hear(&mut self, now: Millis) {
        (self.heard, self.silent_since, self.is_cut_off) = (Some(now), now, false);
    }

    pub(crate) fn excuse(&mut self, millis: Millis) {
        self.silent_since += millis;
    }
}

impl Cluster {
    pub fn is_failed(&self, id: Id) -> bool {
        self.peers.get(&id).is_some_and(|peer| peer.is_failed)
    }

    /// Whether it is this node, or one that it is in touch with.
    pub(crate) fn is_live(&self, id: Id) -> bool {
        id == self.me.id
            || self.peers.get(&id).is_some_and(|peer| peer.is_reached() && matches!(peer.link, Link::Up(_)))
    }

    /// How many other voters say that a node is silent.
    pub fn reports_of(&self, id: Id) -> usize {
        self.reporters().filter(|peer| peer.suspects.contains(&id)).count()
    }

    pub fn handle_opened(&mut self, id: Id) {
        if let Some(peer) = self.peers.get_mut(&id) {
            (peer.link, peer.pushed) = (Link::Up(self.now), None);
            self.ping(id, None);
        }
    }

    pub fn handle_closed(&mut self, id: Id, cause: &str) {
        let Some(peer) = self.peers.get_mut(&id) else { return };
        if peer.last_failure != cause {
            tracing::info!(
                "No link with the node {id} ({}): {cause}",
                self.view.names.get(&id).cloned().unwrap_or_else(|| peer.card.label())
            );
            peer.last_failure = cause.into();
        }
        let rest =
            if peer.is_suspected { (self.settings.timeout / 8).clamp(REDIAL_MILLIS, 1000) } else { REDIAL_MILLIS };
        (peer.link, peer.awaited_bytes, peer.is_cut_off) = (Link::Down(self.now + rest), 0, true);
        peer.awaited.clear();
    }

    /// The reply to the oldest message on a link, or the text of an error.
    pub fn handle_reply(&mut self, id: Id, reply: Result<&[u8], String>) {
        let Some(peer) = self.peers.get_mut(&id) else { return };
        let Some(sent) = peer.awaited.pop_front() else { return };
        peer.awaited_bytes -= sent.bytes;
        if sent.is_ping
            && let Err(cause) = reply.and_then(|bytes| self.handle_pong(id, &sent, bytes))
        {
            self.hang_up(id, &cause);
        }
    }

    /// The nodes that the owner must now send a published message of this size to: all, or those of this shard.
    pub fn audience(&mut self, is_for_shard: bool, bytes: usize) -> Vec<Id> {
        let hears = |peer: &Peer| {
            matches!(peer.link, Link::Up(_))
                && !peer.is_in_handshake()
                && (!is_for_shard || peer.card.shard == self.me.shard)
        };
        let mut ids: Vec<_> = self.peers.iter().filter(|(_, peer)| hears(peer)).map(|(id, _)| *id).collect();
        ids.retain(|id| self.note_sent(*id, bytes, false, None));
        ids
    }

    pub fn ping_all(&mut self) {
        self.peers.values_mut().for_each(|peer| peer.next_ping = self.now);
        self.is_due = true;
    }

    pub(crate) fn push_to_all(&mut self) {
        self.peers.values_mut().for_each(|peer| peer.needs_push = true);
        self.ping_all();
    }

    /// It does nothing without a link. A master's ping asks for a lease, unless it asks for something else.
    pub(crate) fn ping(&mut self, id: Id, ask: Option<Ask>) {
        let Some(peer) = self.peers.get_mut(&id).filter(|peer| matches!(peer.link, Link::Up(_))) else { return };
        // The spread keeps pings that were once sent together from staying so.
        let interval = (self.settings.timeout / PINGS_PER_TIMEOUT).max(1);
        peer.next_ping = self.now + interval - self.rng.i64(0..=interval / 8);
        let needs_lease = self.is_authority() && self.me.role == Role::Master;
        let ask = ask.or(needs_lease.then_some(Ask::Lease(self.settings.timeout)));
        let text = self.compose_ping(id, ask).to_string();
        if self.note_sent(id, text.len(), true, ask) {
            self.actions.push_back(Action::Send(id, text));
        }
    }

    pub(crate) fn hang_up(&mut self, id: Id, cause: &str) {
        self.actions.push_back(Action::HangUp(id));
        self.handle_closed(id, cause);
    }

    pub(crate) fn remove_peer(&mut self, id: Id) {
        if self.peers.remove(&id).is_some() {
            self.actions.push_back(Action::HangUp(id));
        }
    }

    pub(crate) fn patience(&self) -> Millis {
        (self.settings.timeout / 2).max(MIN_PATIENCE_MILLIS)
    }

    /// Says whether the link can take it.
    fn note_sent(&mut self, id: Id, bytes: usize, is_ping: bool, ask: Option<Ask>) -> bool {
        let Some(peer) = self.peers.get_mut(&id) else { return false };
        if (1..peer.awaited_bytes + bytes).contains(&self.settings.max_link_bytes) && !peer.awaited.is_empty() {
            self.traffic.overflows += 1;
            self.hang_up(id, "more than cluster-link-sendbuf-limit waits on it");
            return false;
        }
        peer.awaited.push_back(Sent {
            at: self.now,
            bytes,
            is_ping,
            ask,
            epoch: self.me.epoch,
            round: self.gossip.round,
        });
        peer.awaited_bytes += bytes;
        self.traffic.messages_sent += 1;
        self.traffic.bytes_sent += bytes as u64;
        true
    }

    pub(crate) fn tend_links(&mut self) {
        let (now, patience) = (self.now, self.patience());
        self.pull_cards();
        let is_due = |peer: &Peer| {
            peer.handshake_ends.is_some_and(|end| now >= end)
                || match peer.link {
                    Link::Down(from) => now >= from,
                    Link::Dialling(since) => now - since > patience,
                    Link::Up(_) => now >= peer.next_ping,
                }
        };
        for id in self.peers.iter().filter(|(_, peer)| is_due(peer)).map(|(id, _)| *id).collect::<Vec<_>>() {
            let peer = &self.peers[&id];
            match peer.link {
                _ if peer.handshake_ends.is_some_and(|end| now >= end) => self.remove_peer(id),
                Link::Down(_) => self.dial(id),
                Link::Up(_) if peer.awaited_since().is_none_or(|since| now - since <= patience) => self.ping(id, None),
                _ => self.hang_up(id, "it does not answer"),
            }
        }
    }

    fn dial(&mut self, id: Id) {
        let Some(peer) = self.peers.get_mut(&id) else { return };
        let named = self.view.names.get(&id).and_then(|name| address_in(name));
        let (host, port) = named.unwrap_or((&peer.card.ip, peer.card.port));
        if !host.is_empty() {
            self.actions.push_back(Action::Dial { peer: id, host: host.into(), port });
            peer.link = Link::Dialling(self.now);
        }
    }

    fn reporters(&self) -> impl Iterator<Item = &Peer> {
        let reports = |(id, peer): &(&Id, &Peer)| {
            !peer.suspects.is_empty() && !peer.is_suspected && self.view.voters.contains(id)
        };
        self.peers.iter().filter(reports).map(|(_, peer)| peer)
    }

    /// A node has failed from when a majority finds it silent, until it is heard from and no majority does.
    pub(crate) fn judge_peers(&mut self) {
        let (mut has_news, mut has_changed) = (false, false);
        for peer in self.peers.values_mut().filter(|peer| !peer.is_in_handshake()) {
            let is_silent = self.now - peer.silent_since > self.settings.timeout;
            has_news |= std::mem::replace(&mut peer.is_suspected, is_silent) != is_silent;
        }
        let (mut reports, quorum) = (BTreeMap::<Id, usize>::new(), self.quorum());
        self.reporters().flat_map(|peer| &peer.suspects).for_each(|id| *reports.entry(*id).or_default() += 1);
        let is_voter = self.view.voters.contains(&self.me.id);
        for (id, peer) in &mut self.peers {
            let count = reports.get(id).unwrap_or(&0) + usize::from(is_voter && peer.is_suspected);
            let is_failed = count >= quorum || (peer.is_failed && !peer.is_reached());
            if std::mem::replace(&mut peer.is_failed, is_failed) != is_failed {
                tracing::info!(
                    "The node {id} ({}) {}",
                    peer.card.label(),
                    if is_failed { "has failed, as a majority agrees" } else { "is back" }
                );
                has_changed = true;
            }
        }
        if has_news && is_voter {
            self.ping_all();
        }
        if has_news || has_changed {
            self.refresh_view();
        }
    }
}
