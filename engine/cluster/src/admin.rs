//! What the CLUSTER subcommands change. Errors are whole replies, in Redis's words.

use redoubt_base::slots::{HashSlot, SlotSet};

use crate::{
    Card, Claims, Cluster, Epoch, Id, MAX_NODES, Open, Peer, Role, Roster, Saving, gossip::FORGET_MILLIS,
    roles::MANUAL_MILLIS,
};

type Outcome<T = ()> = Result<T, String>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Failover {
    Agreed,
    Force,
    Takeover,
}

#[derive(Clone, Copy)]
pub enum SlotChange {
    Open(Open),
    Stable,
    Node(Id),
}

fn require(holds: bool, otherwise: impl Into<String>) -> Outcome {
    if holds { Ok(()) } else { Err(otherwise.into()) }
}

impl Cluster {
    /// Gives the generation that this node then holds.
    pub fn set_roster(&mut self, roster: Roster) -> Outcome<u64> {
        require(self.is_managed(), "ERR failover-managed is off")?;
        roster.check().map_err(|fault| format!("ERR {fault}"))?;
        if let Some(own) = self.roster.as_ref().filter(|own| **own < roster) {
            let has_slots = |shard: &&String| self.view.holdings.contains_key(&Id::of_shard(shard));
            if let Some(shard) = own.shards.keys().filter(has_slots).find(|shard| !roster.shards.contains_key(*shard)) {
                return Err(format!("OWNSSLOTS {shard}"));
            }
            let has_moved = |(shard, name): &(&str, &str)| {
                self.card(Id::of_member(name))
                    .is_some_and(|card| card.shard != Id::of_shard(shard) && self.name_of(card.id).is_some())
            };
            if let Some((_, name)) = roster.members().find(has_moved) {
                return Err(format!("ERR {name} cannot move to another shard"));
            }
        }
        if self.adopt(roster) {
            self.push_to_all();
        }
        Ok(self.roster.as_ref().map_or(0, |roster| roster.generation))
    }

    pub fn meet(&mut self, ip: String, port: u16) -> Outcome {
        self.require_unmanaged()?;
        require(self.peers.len() + 1 < MAX_NODES, format!("ERR a cluster has at most {MAX_NODES} nodes"))?;
        if !self.peers.values().any(|peer| peer.is_in_handshake() && (&peer.card.ip, peer.card.port) == (&ip, port)) {
            let id = Id::random(&mut self.rng);
            let mut peer = Peer::new(Card { id, ip, port, ..Card::default() }, self.now);
            (peer.handshake_ends, peer.may_not_know_us) = (Some(self.now + 2 * self.patience()), true);
            self.peers.insert(id, peer);
            self.is_due = true;
        }
        Ok(())
    }

    pub fn forget(&mut self, id: Id) -> Outcome {
        self.require_unmanaged()?;
        require(id != self.me.id, "ERR I tried hard but I can't forget myself...")?;
        require(self.me.master != Some(id), "ERR Can't forget my master!")?;
        require(
            self.peers.contains_key(&id) || self.gossip.forgotten.contains_key(&id),
            format!("ERR Unknown node {id}"),
        )?;
        self.remove_peer(id);
        self.gossip.forgotten.insert(id, self.now + FORGET_MILLIS);
        self.open.retain(|_, (Open::Migrating(other) | Open::Importing(other))| *other != id);
        self.refresh_slots();
        self.push_to_all();
        Ok(())
    }

    pub fn replicate(&mut self, id: Id, has_keys: bool) -> Outcome {
        self.require_unmanaged()?;
        let master = self.card(id).ok_or_else(|| format!("ERR Unknown node {id}"))?.clone();
        require(id != self.me.id, "ERR Can't replicate myself")?;
        require(master.role == Role::Master, "ERR I can only replicate a master, not a replica.")?;
        let is_empty = self.me.role != Role::Master || (self.view.own.is_empty() && !has_keys);
        require(is_empty, "ERR To set a master the node must be empty and without assigned slots.")?;
        self.replicate_card(&master);
        Ok(())
    }

    pub fn reset(&mut self, is_hard: bool, has_keys: bool) -> Outcome {
        self.require_unmanaged()?;
        require(
            self.me.role != Role::Master || !has_keys,
            "ERR CLUSTER RESET can't be called with master nodes containing keys",
        )?;
        self.peers.keys().copied().collect::<Vec<_>>().into_iter().for_each(|id| self.remove_peer(id));
        (self.map, self.hints, self.open, self.staged) = Default::default();
        (self.gossip, self.votes, self.campaign, self.roles) = Default::default();
        let (id, shard) = (Id::random(&mut self.rng), Id::random(&mut self.rng));
        self.edit_card(|me| {
            (me.role, me.master, me.shard) = (Role::Master, None, shard);
            if is_hard {
                (me.id, me.epoch) = (id, Epoch::default());
            }
        });
        Ok(())
    }

    pub fn add_slots(&mut self, slots: &SlotSet) -> Outcome {
        require(self.me.role != Role::Replica, "ERR Please use ADDSLOTS only with masters.")?;
        require(!self.is_managed() || self.name_of(self.me.id).is_some(), "ERR this node is not in the roster")?;
        if let Some(slot) = slots.within(&self.assigned_slots()).iter().next() {
            return Err(format!("ERR Slot {slot} is already busy"));
        }
        self.assign(slots, Some(self.me.shard));
        Ok(())
    }

    pub fn delete_slots(&mut self, slots: &SlotSet) -> Outcome {
        if let Some(slot) = slots.without(&self.assigned_slots()).iter().next() {
            return Err(format!("ERR Slot {slot} is already unassigned"));
        }
        let own = if self.me.role == Role::Master { slots.within(&self.view.own) } else { SlotSet::default() };
        self.hints.extend(slots.without(&own).iter().map(|slot| (slot, None)));
        self.assign(&own, None);
        Ok(())
    }

    pub fn set_slot(&mut self, slot: HashSlot, change: SlotChange, has_keys: bool) -> Outcome {
        let is_own = self.view.own.contains(slot);
        let shard_of = |id: Id, unknown: &str| {
            let card = self.card(id).ok_or_else(|| format!("ERR {unknown} {id}"))?;
            require(card.role == Role::Master, "ERR Target node is not a master").map(|()| card.shard)
        };
        match change {
            SlotChange::Open(open) => {
                let (Open::Migrating(other) | Open::Importing(other)) = open;
                match open {
                    Open::Migrating(_) => require(is_own, format!("ERR I'm not the owner of hash slot {slot}"))?,
                    Open::Importing(_) => require(!is_own, format!("ERR I'm already the owner of hash slot {slot}"))?,
                }
                shard_of(other, "I don't know about node")?;
                self.open.insert(slot, open);
                self.staged.remove(slot);
            }
            SlotChange::Stable => _ = self.open.remove(&slot),
            SlotChange::Node(id) => {
                let shard = shard_of(id, "Unknown node")?;
                let is_leaving = is_own && shard != self.me.shard;
                let fault = format!(
                    "ERR Can't assign hashslot {slot} to a different node while I still hold keys for this hash slot."
                );
                require(!(is_leaving && has_keys), fault)?;
                if !has_keys && is_own {
                    self.open.remove(&slot);
                }
                if self.map.owner(slot) == Some(shard) {
                    self.hints.remove(&slot);
                } else if is_leaving || shard == self.me.shard {
                    self.assign(&[slot].into_iter().collect(), Some(shard));
                    return Ok(());
                } else {
                    self.hints.insert(slot, Some(shard));
                }
                self.refresh_slots();
                return Ok(());
            }
        }
        self.save(Saving::Now);
        self.refresh_view();
        Ok(())
    }

    pub fn set_config_epoch(&mut self, term: u64) -> Outcome {
        self.require_unmanaged()?;
        require(
            self.peers.is_empty(),
            "ERR The user can assign a config epoch only when the node does not know any other node.",
        )?;
        require(self.me.epoch.term == 0, "ERR Node config epoch is already non-zero")?;
        self.edit_card(|me| me.epoch.term = term);
        Ok(())
    }

    /// Makes its epoch the highest, and says whether it was not.
    pub fn bump_epoch(&mut self) -> Outcome<bool> {
        self.require_unmanaged()?;
        let highest = self.current_epoch();
        let is_behind = self.me.epoch.term == 0 || self.me.epoch.term < highest;
        if is_behind {
            self.edit_card(|me| me.epoch.term = highest + 1);
        }
        Ok(is_behind)
    }

    pub fn fail_over(&mut self, how: Failover) -> Outcome {
        require(self.me.role != Role::Master, "ERR You should send CLUSTER FAILOVER to a replica")?;
        let is_decider = !self.is_managed() || self.is_authority();
        require(how == Failover::Agreed || is_decider, "ERR the operator decides this cluster's failovers")?;
        match (how, self.me.master.filter(|id| self.is_live(*id) && !self.is_failed(*id) && *id != self.me.id)) {
            (Failover::Takeover, _) => self.take_over(),
            (Failover::Force, _) => (self.campaign.forced_until, self.is_due) = (self.now + MANUAL_MILLIS, true),
            (Failover::Agreed, Some(master)) => self.ask_master_to_yield(master),
            (Failover::Agreed, None) => {
                return Err("ERR Master is down or failed, please use CLUSTER FAILOVER FORCE".into());
            }
        }
        Ok(())
    }

    fn assign(&mut self, slots: &SlotSet, owner: Option<Id>) {
        slots.iter().for_each(|slot| _ = self.hints.remove(&slot));
        let claims: Claims = self.map.successor(slots, owner);
        if slots.is_empty() { self.refresh_slots() } else { self.spread(&claims) }
    }

    fn require_unmanaged(&self) -> Outcome {
        require(
            !self.is_managed(),
            "ERR not allowed while failover-managed is on; the roster and the elections decide that",
        )
    }
}
