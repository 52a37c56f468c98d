//! Changes of this node's role other than by its own election: following the right master, and giving way to a replica.

use std::collections::{BTreeMap, BTreeSet};

use redoubt_base::Millis;

use crate::{Action, Card, Cluster, Id, Role, message::Ask};

/// In milliseconds: how long a CLUSTER FAILOVER may take, and how long a master is without replicas before it is lent one.
pub const MANUAL_MILLIS: Millis = 5000;
const ORPHANED_MILLIS: Millis = 5000;

#[derive(Default)]
pub struct Roles {
    /// On a master: until when it holds writes for a replica to take over.
    holds_until: Millis,
    /// On that replica: until when it tries, and the offset that it must reach once the master has said.
    manual: Option<(Millis, Option<u64>)>,
    /// The shards that have been seen with a replica, and since when those have had none.
    replicated: BTreeSet<Id>,
    orphaned: BTreeMap<Id, Millis>,
    next_follow: Millis,
}

impl Cluster {
    pub fn holds_writes(&self) -> bool {
        self.me.role == Role::Master && self.now < self.roles.holds_until
    }

    pub(crate) fn ask_master_to_yield(&mut self, master: Id) {
        self.roles.manual = Some((self.now + MANUAL_MILLIS, None));
        self.ping(master, Some(Ask::Yield));
    }

    /// Says whether the replica is to go on by itself.
    pub(crate) fn yield_to(&mut self, replica: Id) -> bool {
        if let Some(name) = self.name_of(replica) {
            self.actions.push_back(Action::SwitchTo(name.into()));
            return false;
        }
        if !self.facts.is_occupied {
            (self.roles.holds_until, self.is_due) = (self.now + 2 * MANUAL_MILLIS, true);
        }
        !self.facts.is_occupied
    }

    pub(crate) fn catch_up_to(&mut self, offset: u64) {
        self.roles.manual.iter_mut().for_each(|(_, target)| *target = Some(offset));
        self.is_due = true;
    }

    pub(crate) fn replicate_card(&mut self, master: &Card) {
        tracing::info!("Becoming a replica of the node {}", master.id);
        self.open.clear();
        (self.roles.holds_until, self.roles.manual, self.campaign.forced_until) = (0, None, 0);
        if master.shard != self.me.shard {
            (self.facts.last_streamed, self.votes.heard_term, self.staged) = (None, 0, Default::default());
        }
        self.edit_card(|me| (me.role, me.master, me.shard) = (Role::Replica, Some(master.id), master.shard));
    }

    /// Its shard has lost its last slot to `heir`.
    pub(crate) fn follow_last_slot(&mut self, heir: Id) {
        let may_move = !self.is_managed() && self.settings.migration_barrier.is_some();
        if let Some(master) = self.master_of(heir).filter(|_| may_move).cloned() {
            self.replicate_card(&master);
        }
    }

    pub(crate) fn tend_roles(&mut self) {
        if self.is_managed() {
            return self.follow_later_epoch();
        }
        let followed = self.me.master.and_then(|id| self.card(id));
        let shard = followed.filter(|card| card.role == Role::Replica).map_or(self.me.shard, |card| card.shard);
        if let Some(leader) =
            self.leader_of(shard).filter(|leader| leader.id != self.me.id && Some(leader.id) != self.me.master)
        {
            self.replicate_card(&leader.clone());
        }
        self.roles.manual.take_if(|(until, _)| self.now >= *until);
        if let Some((until, _)) =
            self.roles.manual.take_if(|(_, target)| target.is_some_and(|target| self.facts.offset >= target))
        {
            self.campaign.forced_until = until;
        }
        if let Some(barrier) =
            self.settings.migration_barrier.filter(|_| self.me.role == Role::Replica && self.view.is_ok)
        {
            self.serve_orphan(barrier);
        }
    }

    fn follow_later_epoch(&mut self) {
        let me = &self.me;
        let Some(master) =
            self.leader_of(me.shard).filter(|master| master.id != me.id && master.epoch.term >= me.promised)
        else {
            return;
        };
        let is_behind = master.epoch > me.epoch || (master.epoch == me.epoch && me.role == Role::Fenced);
        if let Some(name) = self.name_of(master.id).filter(|_| is_behind && !me.is_switching && self.is_authority())
            && self.now >= self.roles.next_follow
        {
            let follow = Action::Follow { epoch: master.epoch, master: name.into() };
            self.actions.push_back(follow);
            self.roles.next_follow = self.now + 100;
        }
    }

    /// Of the replicas of the masters that have the most, the one with the lowest id goes.
    fn serve_orphan(&mut self, barrier: usize) {
        let replicas_of = |shard: &Id| {
            let works = |card: &&Card| card.role == Role::Replica && self.is_live(card.id);
            let ids = self.members_of(*shard).filter(works).map(|card| card.id);
            (*shard, ids.clone().count(), ids.min())
        };
        let counts: Vec<_> = self.view.holdings.keys().map(replicas_of).collect();
        let roles = &mut self.roles;
        roles.replicated.retain(|shard| self.view.holdings.contains_key(shard));
        roles.replicated.extend(counts.iter().filter(|(_, count, _)| *count > 0).map(|(shard, ..)| *shard));
        let orphans = counts.iter().filter(|(shard, count, _)| *count == 0 && roles.replicated.contains(shard));
        roles.orphaned = orphans.map(|(shard, ..)| (*shard, *roles.orphaned.get(shard).unwrap_or(&self.now))).collect();
        let patience = ORPHANED_MILLIS + self.settings.timeout;
        let orphan = roles.orphaned.iter().find(|(_, since)| self.now - **since > patience).map(|(shard, _)| *shard);
        let richest = counts.iter().max_by_key(|(_, count, first)| (*count, std::cmp::Reverse(*first)));
        if richest.is_some_and(|(_, count, first)| *count > barrier && *first == Some(self.me.id))
            && let Some(master) =
                orphan.and_then(|shard| self.master_of(shard)).filter(|master| self.is_live(master.id))
        {
            self.replicate_card(&master.clone());
        }
    }
}
