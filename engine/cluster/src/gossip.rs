//! What pings and pongs say, and what a node learns from them.
//!
//! A node's own card travels with each. The map and the roster are sent when digests show that they differ, and the
//! other cards are fetched from one node at a time.

use std::collections::BTreeMap;

use redoubt_base::{Millis, slots::SlotSet};

use crate::{
    Card, Cluster, Id, Link, MAX_NODES, Open, Peer, Role, Roster, Saving,
    bus::Sent,
    card::{MAX_GIVEN_NUMBER, digest},
    message::{Ask, Digests, Message},
};

/// In milliseconds: the least time between two fetches of all cards, and for how long a node stays forgotten.
const PULL_MILLIS: Millis = 200;
pub const FORGET_MILLIS: Millis = 60_000;

#[derive(Default)]
pub struct Gossip {
    /// A node whose cards differed, and their digest.
    better_informed: Option<(Id, u64)>,
    pulling_from: Option<Id>,
    next_pull: Millis,
    /// With the time until which each stays so.
    pub forgotten: BTreeMap<Id, Millis>,
    pub round: u64,
}

impl Cluster {
    /// Gives the sender, and the pong. `from_ip` is where the ping came from.
    pub fn handle_ping(&mut self, bytes: &[u8], from_ip: &str) -> Result<(Id, String), String> {
        let mut ping = Message::parse(bytes)?;
        let (id, is_meeting) = (ping.card.id, ping.to.is_none());
        self.traffic.messages_received += 1;
        let is_for_us = ping.to.is_none_or(|to| to == self.me.id) && id != self.me.id;
        if is_for_us && ping.may_be_stranger && !self.peers.contains_key(&id) {
            if is_meeting {
                self.gossip.forgotten.remove(&id);
            }
            let ip = if ping.card.ip.is_empty() { from_ip.into() } else { ping.card.ip.clone() };
            self.add_peer(Card { ip, ..ping.card.clone() });
        }
        // A member's link has been proven, and it may bring the roster that names it.
        let is_trusted = is_for_us && if self.is_managed() { !is_meeting } else { self.peers.contains_key(&id) };
        let (shard, ask) = (ping.card.shard, ping.ask);
        if is_trusted && !self.outruns_its_map(&ping) {
            self.learn(&mut ping);
        }
        let is_known = is_trusted && self.peers.get(&id).is_some_and(|peer| peer.card.version == ping.card.version);
        let granted = ask.filter(|_| is_known).and_then(|ask| self.answer(&ping.card, ask));
        let mut pong = self.compose();
        if is_trusted {
            if ping.wants_cards {
                self.add_cards(&mut pong);
            } else if ping.card.role == Role::Master {
                pong.cards.extend(self.leader_of(shard).filter(|leader| leader.id != id).cloned());
            }
            pong.map = (ping.digests.map != pong.digests.map).then(|| self.map.clone());
            pong.roster = self.roster.clone().filter(|_| ping.digests.roster != pong.digests.roster);
            let is_moving = self.facts.targets.contains(&shard)
                || self.open.values().any(|open| matches!(open, Open::Migrating(_)));
            pong.is_settled = self.me.role == Role::Master && self.facts.is_writable && !is_moving;
            pong.is_blank = self.doubt.is_blank;
            (pong.granted, pong.promised, pong.knows_asker) = (granted, self.votes.term_of(shard), true);
        }
        let text = pong.to_string();
        self.traffic.messages_sent += 1;
        self.traffic.bytes_sent += text.len() as u64;
        Ok((id, text))
    }

    pub(crate) fn handle_pong(&mut self, id: Id, sent: &Sent, bytes: &[u8]) -> Result<(), String> {
        let mut pong = Message::parse(bytes)?;
        self.traffic.messages_received += 1;
        if let Some(met) = self.peers.get(&id).filter(|peer| peer.is_in_handshake()).map(|peer| peer.card.ip.clone()) {
            self.remove_peer(id);
            self.gossip.forgotten.remove(&pong.card.id);
            if pong.knows_asker {
                self.add_peer(Card {
                    ip: if pong.card.ip.is_empty() { met } else { pong.card.ip.clone() },
                    ..pong.card.clone()
                });
                self.learn(&mut pong);
            }
            return Ok(());
        }
        if pong.card.id != id {
            return Err("another node is at its address".into());
        }
        self.learn(&mut pong);
        let (ours, shard) = (self.view.digests, pong.card.shard);
        let Some(peer) = self.peers.get_mut(&id).filter(|_| pong.knows_asker) else { return Ok(()) };
        (peer.may_not_know_us, peer.is_blank) = (false, Some(pong.is_blank));
        if pong.is_settled {
            peer.settled_round = sent.round;
        }
        let shared = |digests: Digests| (digests.map, digests.roster);
        if shared(pong.digests) != shared(ours) && peer.pushed.map(shared) != Some(shared(ours)) {
            peer.needs_push = true;
            self.ping(id, None);
        }
        let hints = self.hints.len();
        self.hints.retain(|slot, _| pong.card.role != Role::Master || self.map.owner(*slot) != Some(shard));
        if self.hints.len() < hints {
            self.refresh_slots();
        }
        self.review_blank();
        self.take_answer(id, sent, &pong);
        Ok(())
    }

    /// Asks the masters again whether they are settled. Only answers to this count for [`Cluster::settled_slots`].
    pub fn begin_round(&mut self) {
        self.gossip.round += 1;
        self.peers
            .values_mut()
            .filter(|peer| peer.card.role == Role::Master)
            .for_each(|peer| peer.next_ping = self.now);
        self.is_due = true;
    }

    /// The slots whose master has said, in this round, that none of them is on its way to this shard.
    pub fn settled_slots(&self) -> SlotSet {
        let is_settled = |shard: &Id| {
            let master = self.master_of(*shard).and_then(|card| self.peers.get(&card.id));
            master.is_some_and(|peer| peer.settled_round == self.gossip.round)
        };
        let settled = self.view.holdings.iter().filter(|(shard, _)| is_settled(shard));
        let mut slots = settled.fold(SlotSet::default(), |all, (_, slots)| all.with(slots));
        self.hints.keys().for_each(|slot| slots.remove(*slot));
        slots
    }

    fn compose(&self) -> Message {
        let suspects = self.peers.iter().filter(|(_, peer)| peer.is_suspected).map(|(id, _)| *id);
        Message {
            card: self.me.clone(),
            offset: self.facts.offset,
            digests: self.view.digests,
            suspects: if self.view.voters.contains(&self.me.id) { suspects.collect() } else { Vec::new() },
            ..Message::default()
        }
    }

    pub(crate) fn compose_ping(&mut self, id: Id, ask: Option<Ask>) -> Message {
        let mut ping = Message { ask, ..self.compose() };
        let Some(peer) = self.peers.get_mut(&id) else { return ping };
        let is_meeting = peer.is_in_handshake();
        (ping.to, ping.may_be_stranger) = ((!is_meeting).then_some(id), peer.may_not_know_us);
        ping.wants_cards = is_meeting || self.gossip.pulling_from.take_if(|from| *from == id).is_some();
        if std::mem::take(&mut peer.needs_push) || is_meeting {
            (ping.map, ping.roster, peer.pushed) =
                (Some(self.map.clone()), self.roster.clone(), Some(self.view.digests));
            ping.forgotten = self.forgotten();
        }
        if is_meeting {
            self.add_cards(&mut ping);
        }
        ping
    }

    fn add_cards(&self, message: &mut Message) {
        message.cards = self.cards().skip(1).filter(|card| card.version > 0).cloned().collect();
        message.forgotten = self.forgotten();
    }

    fn forgotten(&self) -> Vec<(Id, Millis)> {
        self.gossip.forgotten.iter().map(|(id, until)| (*id, until - self.now)).filter(|(_, left)| *left > 0).collect()
    }

    pub(crate) fn pull_cards(&mut self) {
        let (gossip, now) = (&mut self.gossip, self.now);
        gossip.forgotten.retain(|_, until| now < *until);
        if let Some((id, cards)) = gossip.better_informed.take_if(|_| now >= gossip.next_pull)
            && cards != self.view.digests.cards
        {
            (gossip.pulling_from, gossip.next_pull) = (Some(id), now + PULL_MILLIS);
            self.ping(id, None);
        }
    }

    fn learn(&mut self, message: &mut Message) {
        let id = message.card.id;
        if let Some(roster) = message.roster.take().filter(|_| self.is_managed()) {
            self.adopt(roster);
        }
        let mut has_changed = false;
        for (gone, left) in &message.forgotten {
            if !self.is_managed()
                && ![self.me.id, id].contains(gone)
                && self.me.master != Some(*gone)
                && self.gossip.forgotten.len() < MAX_NODES
            {
                self.gossip.forgotten.entry(*gone).or_insert(self.now + left.min(&FORGET_MILLIS));
                has_changed |= self.peers.contains_key(gone);
                self.remove_peer(*gone);
            }
        }
        for card in message.cards.iter().chain([&message.card]) {
            has_changed |= self.merge_card(card);
        }
        if has_changed {
            self.save(Saving::Soon);
        }
        if let Some(peer) = self.peers.get_mut(&id) {
            has_changed |= peer.heard.is_none();
            self.is_due |= peer.is_suspected || peer.suspects != message.suspects;
            peer.hear(self.now);
            message.suspects.truncate(MAX_NODES);
            (peer.offset, peer.suspects) = (message.offset, std::mem::take(&mut message.suspects));
            if let Link::Down(from) = &mut peer.link
                && has_changed
            {
                *from = self.now;
            }
        }
        if has_changed {
            self.refresh_view();
        }
        message.map.iter().for_each(|map| _ = self.merge_map(map));
        if message.digests.cards != self.view.digests.cards && self.peers.contains_key(&id) {
            self.gossip.better_informed = Some((id, message.digests.cards));
        }
    }

    /// Says whether it was news. The view is then out of date.
    fn merge_card(&mut self, card: &Card) -> bool {
        if card.id == self.me.id {
            // It is from an earlier process, which had come further.
            if (self.me.version..=MAX_GIVEN_NUMBER).contains(&card.version) && *card != self.me {
                self.edit_card(|me| me.version = card.version + 1);
            }
            return false;
        }
        let is_managed = self.is_managed();
        let Some(peer) = self.peers.get_mut(&card.id) else { return self.add_peer(card.clone()) };
        if card.version <= peer.card.version || (is_managed && card.shard != peer.card.shard) {
            return false;
        }
        let old = std::mem::replace(&mut peer.card, card.clone());
        peer.digest = digest(&card.to_string());
        if card.ip.is_empty() {
            peer.card.ip = old.ip;
        } else if (&old.ip, old.port) != (&card.ip, card.port) && !is_managed {
            self.hang_up(card.id, "its address has changed");
        }
        if card.is_deciding {
            self.save(Saving::Now);
        }
        true
    }

    /// Says whether it is new and welcome. The view is then out of date.
    fn add_peer(&mut self, card: Card) -> bool {
        let is_known = card.id == self.me.id || self.peers.contains_key(&card.id);
        if is_known
            || self.is_managed()
            || self.gossip.forgotten.contains_key(&card.id)
            || self.peers.len() + 1 >= MAX_NODES
        {
            return false;
        }
        let peer = self.peers.entry(card.id).or_insert(Peer::new(card, self.now));
        peer.may_not_know_us = true;
        self.save(Saving::Soon);
        true
    }

    /// Says whether it replaced the one that this node had.
    pub(crate) fn adopt(&mut self, roster: Roster) -> bool {
        if self.roster.as_ref().is_some_and(|own| *own >= roster) {
            return false;
        }
        let was_authority = self.is_authority();
        let shards: BTreeMap<_, _> =
            roster.members().map(|(shard, name)| (Id::of_member(name), Id::of_shard(shard))).collect();
        let has_left = |(id, peer): &(&Id, &Peer)| shards.get(id) != Some(&peer.card.shard);
        for id in self.peers.iter().filter(has_left).map(|(id, _)| *id).collect::<Vec<_>>() {
            self.remove_peer(id);
        }
        for (&id, &shard) in shards.iter().filter(|(id, _)| **id != self.me.id) {
            self.peers.entry(id).or_insert_with(|| Peer::new(Card { id, shard, ..Card::default() }, self.now));
        }
        self.view.names = roster.members().map(|(_, name)| (Id::of_member(name), name.to_owned())).collect();
        self.view.voters =
            self.view.names.iter().filter(|(_, name)| !roster.absent.contains(*name)).map(|(id, _)| *id).collect();
        self.view.digests.roster = digest(&roster.to_string());
        self.votes.promises.retain(|shard, _| shards.values().any(|known| known == shard));
        tracing::info!("The roster of generation {} has {} members", roster.generation, shards.len());
        self.roster = Some(roster);
        if !was_authority {
            self.votes.unsure_until = self.now + self.settings.timeout;
        }
        if let Some(shard) = shards.get(&self.me.id) {
            self.edit_card(|me| me.shard = *shard);
        }
        self.refresh_slots();
        self.ping_all();
        true
    }
}
