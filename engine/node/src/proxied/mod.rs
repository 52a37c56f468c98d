//! What a server does for proxies, so that they can follow it without an error and never run a request twice.
//!
//! A proxy's link runs a prefix of what it is sent. At the first request that belongs elsewhere, and whenever the
//! server's role or slots change, it gets the notice `away`, after which nothing runs on it.

mod commands;

use std::collections::BTreeSet;

pub use commands::rows;
use redoubt_base::slots::SlotSet;
use redoubt_cluster::{Card, Open};

use crate::{cluster::Clustering, config::Config, prelude::*, views::Clients};

#[derive(Default)]
pub struct Proxies {
    /// The ids of the links that carry requests, and of those that follow the server.
    links: BTreeSet<u64>,
    lookouts: BTreeSet<u64>,
    /// Those that the links were opened under.
    slots: SlotSet,
    /// The server is about to stop.
    pub is_parting: bool,
}

impl Proxies {
    pub fn has_links(&self) -> bool {
        !self.links.is_empty()
    }

    pub fn forget(&mut self, id: u64) {
        self.links.remove(&id);
        self.lookouts.remove(&id);
    }

    /// Follows any change of the users.
    pub fn tell_of_users(&self, sessions: &mut Sessions, removed: &[Vec<u8>]) {
        for id in &self.lookouts {
            if let Some(slot) = sessions.by_id(*id) {
                sessions.push(slot, |output| output.notice("users", removed));
            }
        }
    }
}

impl Node {
    fn serves_proxies(&self) -> bool {
        self.replication.is_master()
            && self.member.write_refusal().is_none()
            && self.persistence.loading.is_none()
            && (!self.config.cluster_enabled || self.cluster.state.is_ok())
            && !self.proxies.is_parting
    }

    /// Answers a refused request with a notice, if another server should have it or this one later. Says whether it did.
    pub(crate) fn redirect_proxy(&mut self, slot: Slot, error: &Error, reply: &mut Reply) -> bool {
        let mut words = str::from_utf8(error.text()).unwrap_or_default().split(' ');
        match words.next().unwrap_or_default() {
            _ if !self.serves_proxies() => {}
            "MOVED" | "TRYAGAIN" | "CLUSTERDOWN" => {}
            "ASK" => {
                let open = words.next().and_then(|slot| self.cluster.state.open_slots().get(&slot.parse().ok()?));
                let Some(Open::Migrating(target)) = open else { return false };
                reply.notice(
                    "ask",
                    self.cluster.state.card(*target).map(|card| self.cluster.address_of(card)).as_slice(),
                );
                return true;
            }
            _ => return false,
        }
        self.clients().part_with(slot, reply);
        true
    }

    /// A command without keys, such as SCAN, would not show a proxy that the slots have changed.
    pub(crate) fn follow_slots_for_proxies(&mut self) {
        if self.proxies.slots != *self.cluster.state.own_slots() {
            self.proxies.slots = self.cluster.state.own_slots().clone();
            self.clients().send_proxies_away();
        }
    }

    /// Closes a connection that the settings of TLS no longer allow.
    pub fn outdate(&mut self, slot: Slot) {
        match self.sessions[slot].is(State::PROXIED) {
            true => self.clients().send_away(slot),
            false => self.sessions.fail(slot, &"the settings of TLS have changed"),
        }
    }
}

impl Clustering {
    fn served_slots(&self, config: &Config) -> String {
        if config.cluster_enabled { self.state.own_slots().to_string() } else { "0-16383".into() }
    }

    fn address_of(&self, card: &Card) -> String {
        self.state.name_of(card.id).map_or_else(|| format!("{}:{}", card.ip, card.port), String::from)
    }
}

impl Clients<'_> {
    /// The link stays open until the proxy closes it, since closing on unread input could lose the replies before.
    fn part_with(&mut self, slot: Slot, reply: &mut Reply) {
        let (session, now) = (&mut self.sessions[slot], self.clock.steady_millis());
        match session.wait.as_ref().map(|wait| wait.remainder(now)) {
            Some(None) => return self.sessions.doom(slot),
            request => reply.notice("away", &request.flatten().unwrap_or_default()),
        }
        session.state.insert(State::CLOSE_AFTER_REPLY | State::LINGERS);
        self.release(slot);
    }

    pub(crate) fn send_away(&mut self, slot: Slot) {
        if !self.sessions[slot].is(State::CLOSE_AFTER_REPLY) {
            let mut notice = Reply::default();
            self.part_with(slot, &mut notice);
            self.sessions.write_last(slot, notice.bytes());
        }
    }

    pub(crate) fn send_proxies_away(&mut self) {
        let slots: Vec<_> = self.proxies.links.iter().filter_map(|id| self.sessions.by_id(*id)).collect();
        slots.into_iter().for_each(|slot| self.send_away(slot));
    }
}
