//! When a managed shard must not elect, because the map that the voters have could be an old one.
//!
//! A master that hands slots over behind a replica's back first marks its card, and has a majority take note. And a node
//! that has lost its file may have forgotten a handover, so it has no vote until it has heard from those who cannot have.

use crate::{Card, Cluster, Id, Saving, message::Message};

pub struct Doubt {
    /// It started without its file, and has not yet heard enough to trust its map.
    pub is_blank: bool,
    /// The first round whose pings had the mark on this node's card.
    marked_round: u64,
}

impl Doubt {
    pub fn new(is_blank: bool) -> Self {
        Self { is_blank, marked_round: 0 }
    }
}

impl Cluster {
    /// Marks this node's card, or clears it. Clear it only once the map has what was decided.
    pub fn set_deciding(&mut self, is_deciding: bool) {
        if is_deciding != self.me.is_deciding {
            self.edit_card(|me| me.is_deciding = is_deciding);
            self.begin_round();
            self.doubt.marked_round = self.gossip.round;
        }
    }

    /// Whether a majority has the mark, so that no other member can be elected before it has this node's map.
    pub fn is_deciding_known(&self) -> bool {
        let knows = |id: &&Id| match self.peers.get(id) {
            Some(peer) => peer.granted.is_some_and(|grant| grant.round >= self.doubt.marked_round),
            None => self.may_grant(&self.me),
        };
        self.me.is_deciding && self.view.voters.iter().filter(knows).count() >= self.quorum()
    }

    /// A ping with a new card is passed over until the map has come too, since that card may have lost the mark.
    pub(crate) fn outruns_its_map(&self, ping: &Message) -> bool {
        let is_new = self.peers.get(&ping.card.id).is_some_and(|peer| peer.card.version < ping.card.version);
        self.is_managed() && is_new && ping.map.is_none() && ping.digests.map != self.view.digests.map
    }

    /// The other members of a candidate's shard that may have handed slots over, and have not been succeeded.
    pub(crate) fn deciders(&self, candidate: &Card) -> impl Iterator<Item = Id> {
        let is_decider = |card: &&Card| card.is_deciding && card.id != candidate.id && card.epoch >= candidate.epoch;
        self.members_of(candidate.shard).filter(is_decider).map(|card| card.id)
    }

    /// A pong has come, with its sender's map.
    pub(crate) fn review_blank(&mut self) {
        if self.doubt.is_blank && self.has_heard_enough() {
            self.trust_own_map();
        }
    }

    pub(crate) fn trust_own_map(&mut self) {
        self.doubt.is_blank = false;
        self.save(Saving::Soon);
        self.ping_all();
    }

    /// It has had the map of every voter, or of so many that kept their files that each majority has one of them.
    fn has_heard_enough(&self) -> bool {
        let is_blank = |id: &Id| self.peers.get(id).map_or(Some(self.doubt.is_blank), |peer| peer.is_blank);
        let answers = self.view.voters.iter().map(is_blank);
        let remembering = answers.clone().filter(|answer| *answer == Some(false)).count();
        remembering + self.quorum() > self.view.voters.len() || answers.clone().all(|answer| answer.is_some())
    }

    /// The members that must be heard from before this node can be voted for.
    pub(crate) fn awaited_for_map(&self) -> Vec<String> {
        let is_any_blank = self.doubt.is_blank || self.peers.values().any(|peer| peer.is_blank == Some(true));
        let is_unheard = |id: &Id| self.peers.get(id).is_some_and(|peer| peer.is_blank.is_none());
        let unheard = (is_any_blank && !self.has_heard_enough()).then(|| self.view.voters.iter().copied());
        let awaited = self.deciders(&self.me).chain(unheard.into_iter().flatten().filter(is_unheard));
        awaited.filter_map(|id| self.name_of(id)).map(String::from).collect()
    }
}
