//! What follows from the cards, the map and the roster, worked out once for each change.

use std::collections::{BTreeMap, BTreeSet};

use redoubt_base::slots::{HashSlot, SLOTS, SlotSet};

use crate::{Card, Claims, Cluster, Id, Open, Role, Saving, card::digest, message::Digests};

#[derive(Default)]
pub struct Shard {
    pub members: Vec<Id>,
    /// Where its slots' clients are sent.
    pub master: Option<Id>,
}

#[derive(Default)]
pub(crate) struct View {
    pub shards: BTreeMap<Id, Shard>,
    /// With the hints applied. No set is empty.
    pub holdings: BTreeMap<Id, SlotSet>,
    pub counts: BTreeMap<Id, usize>,
    pub own: SlotSet,
    /// The slots that need no further thought: it is their master, they are not open, and the cluster is up.
    pub plain: SlotSet,
    pub voters: BTreeSet<Id>,
    /// From the roster: the members' names.
    pub names: BTreeMap<Id, String>,
    pub is_ok: bool,
    pub digests: Digests,
    /// They count the changes to anything here, and to the slots' owners.
    pub revision: u64,
    pub slots_revision: u64,
}

impl Cluster {
    pub fn shards(&self) -> &BTreeMap<Id, Shard> {
        &self.view.shards
    }

    /// By shard, for those that have any.
    pub fn holdings(&self) -> &BTreeMap<Id, SlotSet> {
        &self.view.holdings
    }

    pub fn own_slots(&self) -> &SlotSet {
        &self.view.own
    }

    /// The slots of the shards that it knows a member of.
    pub fn assigned_slots(&self) -> SlotSet {
        let known = self.view.holdings.iter().filter(|(shard, _)| self.view.shards.contains_key(shard));
        known.fold(SlotSet::default(), |all, (_, slots)| all.with(slots))
    }

    pub fn is_ok(&self) -> bool {
        self.view.is_ok
    }

    /// Whether it can tell a client where to go.
    pub fn is_ready(&self) -> bool {
        !self.is_managed() || (self.view.names.contains_key(&self.me.id) && !self.view.holdings.is_empty())
    }

    /// It changes with anything that routing rests on.
    #[inline]
    pub fn revision(&self) -> u64 {
        self.view.revision
    }

    /// It changes with the slots' owners and the roster.
    pub fn slots_revision(&self) -> u64 {
        self.view.slots_revision
    }

    pub fn name_of(&self, member: Id) -> Option<&str> {
        self.view.names.get(&member).map(String::as_str)
    }

    pub fn owner_of(&self, slot: HashSlot) -> Option<Id> {
        self.hints.get(&slot).copied().unwrap_or_else(|| self.map.owner(slot))
    }

    pub fn master_of(&self, shard: Id) -> Option<&Card> {
        self.card(self.view.shards.get(&shard)?.master?)
    }

    pub fn members_of(&self, shard: Id) -> impl Iterator<Item = &Card> + Clone {
        self.view.shards.get(&shard).into_iter().flat_map(|shard| &shard.members).filter_map(|id| self.card(*id))
    }

    /// The other members of its shard that could become the master.
    pub fn heirs(&self) -> impl Iterator<Item = &Card> {
        let may_lead = |card: &&Card| self.is_managed() || (card.role == Role::Replica && !self.is_failed(card.id));
        self.members_of(self.me.shard).filter(|card| card.id != self.me.id).filter(may_lead)
    }

    /// Its own first.
    pub fn cards(&self) -> impl Iterator<Item = &Card> {
        let peers = self.peers.values().filter(|peer| !peer.is_in_handshake()).map(|peer| &peer.card);
        [&self.me].into_iter().chain(peers)
    }

    pub fn current_epoch(&self) -> u64 {
        self.cards().map(|card| card.epoch.term).fold(self.votes.highest_term(), u64::max)
    }

    /// The slots whose keys, if it has any, are a copy that clients must not see.
    pub fn foreign_slots(&self) -> SlotSet {
        let mut slots = if self.is_managed() { self.assigned_slots() } else { self.staged.clone() };
        self.open.keys().for_each(|slot| slots.remove(*slot));
        slots.without(&self.view.own)
    }

    /// Notes that it is being sent a copy of these slots, or with `false` that none is left.
    pub fn stage(&mut self, slots: &SlotSet, is_on: bool) {
        let staged = if is_on { self.staged.with(slots) } else { self.staged.without(slots) };
        if !self.is_managed() && staged != self.staged {
            self.staged = staged;
            self.save(Saving::Now);
            self.view.revision += 1;
        }
    }

    /// What would give `slots` to `shard`, once it is merged.
    pub fn claims_for(&self, slots: &SlotSet, shard: Id) -> Claims {
        self.map.successor(slots, Some(shard))
    }

    /// Takes in claims, and passes on what is news.
    pub fn spread(&mut self, claims: &Claims) {
        if self.merge_map(claims) {
            self.push_to_all();
        }
    }

    pub(crate) fn merge_map(&mut self, claims: &Claims) -> bool {
        let hinted: Vec<_> = self.hints.keys().map(|slot| (*slot, self.map.owner(*slot))).collect();
        if !self.map.merge(claims) {
            return false;
        }
        hinted
            .iter()
            .filter(|(slot, owner)| self.map.owner(*slot) != *owner)
            .for_each(|(slot, _)| _ = self.hints.remove(slot));
        let before = self.view.own.clone();
        self.refresh_slots();
        let lost = before.without(&self.view.own).within(&self.assigned_slots());
        self.stage(&lost, true);
        if let Some(heir) = lost.iter().next().filter(|_| self.view.own.is_empty()).and_then(|slot| self.owner_of(slot))
        {
            self.follow_last_slot(heir);
        }
        true
    }

    pub(crate) fn quorum(&self) -> usize {
        self.view.voters.len() / 2 + 1
    }

    /// The card of the master with the highest epoch.
    pub(crate) fn leader_of(&self, shard: Id) -> Option<&Card> {
        self.members_of(shard).filter(|card| card.role == Role::Master).max_by_key(|card| (card.epoch, card.id))
    }

    pub(crate) fn refresh_slots(&mut self) {
        let mut holdings = self.map.by_owner();
        for (&slot, hint) in &self.hints {
            self.map
                .owner(slot)
                .and_then(|owner| holdings.get_mut(&owner))
                .into_iter()
                .for_each(|slots| slots.remove(slot));
            hint.iter().for_each(|owner| _ = holdings.entry(*owner).or_default().insert(slot));
        }
        holdings.retain(|_, slots| !slots.is_empty());
        let own = holdings.get(&self.me.shard).cloned().unwrap_or_default();
        self.open.retain(|slot, open| matches!(open, Open::Migrating(_)) == own.contains(*slot));
        self.staged = self.staged.without(&own);
        self.view.counts = holdings.iter().map(|(shard, slots)| (*shard, slots.len())).collect();
        (self.view.holdings, self.view.own, self.view.digests.map) = (holdings, own, digest(&self.map.to_string()));
        self.view.slots_revision += 1;
        self.save(Saving::Now);
        self.refresh_view();
    }

    pub(crate) fn refresh_view(&mut self) {
        let mut shards = BTreeMap::<_, Shard>::new();
        self.cards().for_each(|card| shards.entry(card.shard).or_default().members.push(card.id));
        for shard in shards.values_mut() {
            shard.members.sort_unstable();
            let cards = shard.members.iter().filter_map(|id| self.card(*id));
            let is_master = |card: &Card| card.role == Role::Master;
            let newest = cards.filter(|card| self.is_managed() || is_master(card));
            let newest = newest.max_by_key(|card| (card.epoch, is_master(card), card.id));
            shard.master = newest.and_then(|card| if is_master(card) { Some(card.id) } else { card.master });
            shard.master.take_if(|master| !shard.members.contains(master));
        }
        let holders = self.view.counts.iter().filter_map(|(shard, count)| Some((shards.get(shard)?.master?, *count)));
        let covered: usize =
            holders.clone().filter(|(master, _)| !self.is_failed(*master)).map(|(_, count)| count).sum();
        let is_covered = covered == SLOTS || !self.settings.requires_full_coverage;
        self.view.is_ok = if self.is_managed() {
            is_covered && self.is_ready()
        } else {
            self.view.voters = holders.map(|(master, _)| master).collect();
            let is_reached = |id: &&Id| self.peers.get(id).is_none_or(|peer| peer.is_reached());
            is_covered && self.view.voters.iter().filter(is_reached).count() >= self.quorum()
        };
        let serves = self.view.is_ok && self.me.role == Role::Master;
        self.view.plain = if serves { self.view.own.clone() } else { SlotSet::default() };
        self.open.keys().for_each(|slot| self.view.plain.remove(*slot));
        let others = self.peers.values().filter(|peer| !peer.is_in_handshake()).map(|peer| peer.digest);
        self.view.digests.cards = others.fold(digest(&self.me.to_string()), u64::wrapping_add);
        self.view.shards = shards;
        self.view.revision += 1;
        self.is_due = true;
    }
}
