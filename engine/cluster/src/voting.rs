//! A voter's side of failover, granting leases and promising terms; and a master's count of its grants.

use std::collections::BTreeMap;

use redoubt_base::Millis;

use crate::{
    Action, Authority, Card, Cluster, Id, Role, Saving,
    bus::{Grant, Sent},
    message::{Ask, Message},
};

#[derive(Clone, Copy)]
pub struct Promise {
    pub term: u64,
    pub candidate: Id,
    /// Absent if an earlier process gave it.
    pub given: Option<Millis>,
}

#[derive(Default)]
pub struct Votes {
    /// By shard.
    pub promises: BTreeMap<Id, Promise>,
    leases: BTreeMap<Id, Millis>,
    /// An earlier process, or the operator, may have granted a lease that lasts until then.
    pub unsure_until: Millis,
    /// The highest term that another voter has promised to this node's shard.
    pub heard_term: u64,
    /// The start of the last lease that was reported.
    reported: Option<Millis>,
}

impl Votes {
    pub fn unsure_until(unsure_until: Millis) -> Self {
        Self { unsure_until, ..Self::default() }
    }

    pub fn term_of(&self, shard: Id) -> u64 {
        self.promises.get(&shard).map_or(0, |promise| promise.term)
    }

    pub fn highest_term(&self) -> u64 {
        self.promises.values().map(|promise| promise.term).fold(self.heard_term, u64::max)
    }
}

impl Cluster {
    /// Whether the members decide failover, and this is one of them.
    pub fn is_authority(&self) -> bool {
        self.roster.as_ref().is_some_and(|roster| roster.authority == Authority::Cluster)
            && self.view.names.contains_key(&self.me.id)
    }

    pub(crate) fn known_term(&self) -> u64 {
        self.votes.term_of(self.me.shard).max(self.votes.heard_term)
    }

    /// The highest term that has been begun in a shard.
    pub(crate) fn latest_term(&self, shard: Id) -> u64 {
        self.members_of(shard).map(|card| card.promised.max(card.epoch.term)).fold(self.votes.term_of(shard), u64::max)
    }

    /// The master of a managed shard, unless anyone has gone on to a later epoch or term.
    pub(crate) fn rightful_master(&self, shard: Id) -> Option<&Card> {
        let is_newest = |leader: &&Card| self.members_of(shard).all(|card| card.epoch <= leader.epoch);
        self.leader_of(shard).filter(is_newest).filter(|leader| leader.epoch.term >= self.latest_term(shard))
    }

    /// `is_lost` says whether a master is.
    pub(crate) fn needs_master(&self, shard: Id, is_lost: impl Fn(Id) -> bool) -> bool {
        if !self.is_managed() {
            return self.leader_of(shard).is_some_and(|master| is_lost(master.id));
        }
        let is_switching = || self.members_of(shard).any(|card| card.is_switching && self.is_live(card.id));
        self.rightful_master(shard).map_or_else(|| !is_switching(), |master| is_lost(master.id))
    }

    /// Nothing for a refusal.
    pub(crate) fn answer(&mut self, asker: &Card, ask: Ask) -> Option<Millis> {
        let may_vote = self.view.voters.contains(&self.me.id) && (self.is_authority() || !self.is_managed());
        match ask {
            Ask::Lease(millis) if may_vote && self.may_grant(asker) => {
                let until = self.votes.leases.entry(asker.shard).or_default();
                *until = (self.now + millis).max(*until);
                Some(0)
            }
            Ask::Vote { term, is_forced } if may_vote => {
                let is_lost = |id| {
                    self.peers.get(&id).is_some_and(|peer| peer.is_failed || (self.is_managed() && peer.is_suspected))
                };
                let is_needed = is_forced || self.needs_master(asker.shard, is_lost);
                let is_in_doubt = self.doubt.is_blank || self.deciders(asker).next().is_some();
                (is_needed && !is_in_doubt).then(|| self.promise(asker.shard, term, asker.id))?
            }
            Ask::Yield if self.me.role == Role::Master && asker.shard == self.me.shard => {
                self.yield_to(asker.id).then_some(0)
            }
            _ => None,
        }
    }

    pub(crate) fn may_grant(&self, master: &Card) -> bool {
        self.rightful_master(master.shard).is_some_and(|rightful| rightful.id == master.id)
    }

    /// Gives what is left of the leases that this node has granted to the shard.
    pub(crate) fn promise(&mut self, shard: Id, term: u64, candidate: Id) -> Option<Millis> {
        let earlier = self.votes.promises.get(&shard);
        if earlier.is_none_or(|earlier| (earlier.term, earlier.candidate) != (term, candidate)) {
            // With no fence to stop a second winner, the first gets time to be heard of.
            let is_recent =
                |earlier: &Promise| earlier.given.is_some_and(|given| self.now - given < 2 * self.settings.timeout);
            let is_leading = |id| self.leader_of(shard).is_some_and(|leader| leader.id == id);
            let is_taken = earlier.is_some_and(|earlier| {
                earlier.candidate != candidate && is_recent(earlier) && !is_leading(earlier.candidate)
            });
            let is_old =
                term <= self.votes.term_of(shard) || self.members_of(shard).any(|card| term <= card.epoch.term);
            if is_old || (is_taken && !self.is_managed()) {
                return None;
            }
            self.votes.promises.insert(shard, Promise { term, candidate, given: Some(self.now) });
            self.save(Saving::Now);
            self.edit_card(|_| {});
        }
        Some((self.votes.leases.get(&shard).unwrap_or(&0).max(&self.votes.unsure_until) - self.now).max(0))
    }

    pub(crate) fn take_answer(&mut self, id: Id, sent: &Sent, pong: &Message) {
        if pong.promised > self.votes.heard_term {
            self.votes.heard_term = pong.promised;
            self.edit_card(|_| {});
        }
        match (sent.ask, pong.granted, self.peers.get_mut(&id)) {
            (Some(Ask::Lease(millis)), Some(_), Some(peer)) if sent.epoch == self.me.epoch => {
                // The timeout may have been raised since.
                peer.granted = Some(Grant { at: sent.at - (self.settings.timeout - millis).max(0), round: sent.round });
                self.is_due |= !self.facts.is_writable;
            }
            // The voter may only not have heard yet.
            (Some(Ask::Lease(_)), None, Some(peer)) if !self.facts.is_writable => peer.next_ping = self.now + 1,
            (Some(Ask::Vote { term, .. }), Some(left), _) => self.count_vote(id, term, left, pong.digests.map),
            (Some(Ask::Vote { .. }), None, _) => self.count_refusal(pong.promised),
            (Some(Ask::Yield), Some(_), _) => self.catch_up_to(pong.offset),
            _ => {}
        }
    }

    pub(crate) fn tend_lease(&mut self) {
        if !self.is_authority() || self.me.role != Role::Master {
            self.votes.reported = None;
            return;
        }
        let granted = |id: &Id| match self.peers.get(id) {
            Some(peer) => peer.granted.map(|grant| grant.at),
            None => self.may_grant(&self.me).then_some(self.now),
        };
        let mut grants: Vec<_> = self.view.voters.iter().filter_map(granted).collect();
        if self.may_grant(&self.me) {
            self.votes.leases.insert(self.me.shard, self.now + self.settings.timeout);
        }
        grants.sort_unstable_by(|left, right| right.cmp(left));
        if let Some(&issued) = grants.get(self.quorum() - 1).filter(|issued| Some(**issued) > self.votes.reported) {
            self.votes.reported = Some(issued);
            self.actions.push_back(Action::Lease { epoch: self.me.epoch, issued, members: self.shard_names() });
        }
    }

    pub(crate) fn shard_names(&self) -> Vec<String> {
        self.members_of(self.me.shard).filter_map(|card| self.view.names.get(&card.id).cloned()).collect()
    }
}
