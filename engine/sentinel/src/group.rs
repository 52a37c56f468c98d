//! A master with its replicas and its other sentinels: what both ways of watching have in common.

use redoubt_base::Millis;

use crate::{
    config::Settings,
    instance::{Contact, Peer, Role, Server, Vote},
    local::Local,
    terms::{Address, Epoch},
};

pub const MAX_SERVERS: usize = 1024;
pub const MAX_PEERS: usize = 256;

/// A place in a [`Group`], good until its lists next change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Who {
    Server(usize),
    Peer(usize),
}

pub const MASTER: Who = Who::Server(0);

pub struct Group {
    pub id: u64,
    pub name: String,
    pub settings: Settings,
    /// The master comes first.
    pub servers: Vec<Server>,
    pub peers: Vec<Peer>,
    /// In which the master was chosen.
    pub epoch: Epoch,
    pub vote: Vote,
    /// Since when a quorum has found the master down.
    pub agreed_down_since: Option<Millis>,
}

impl Group {
    pub fn master(&self) -> &Server {
        &self.servers[0]
    }

    pub fn everyone(&self) -> impl Iterator<Item = Who> + use<> {
        (0..self.servers.len()).map(Who::Server).chain((0..self.peers.len()).map(Who::Peer))
    }

    pub fn contact(&self, who: Who) -> &Contact {
        match who {
            Who::Server(index) => &self.servers[index].contact,
            Who::Peer(index) => &self.peers[index].contact,
        }
    }

    pub fn contact_mut(&mut self, who: Who) -> &mut Contact {
        match who {
            Who::Server(index) => &mut self.servers[index].contact,
            Who::Peer(index) => &mut self.peers[index].contact,
        }
    }

    /// The server that was added under exactly this address.
    pub fn position(&self, address: &Address) -> Option<usize> {
        self.servers.iter().position(|server| server.contact.address == *address)
    }

    pub fn majority(&self) -> usize {
        let sentinels = self.peers.len() + 1;
        sentinels / 2 + 1
    }

    pub fn usable_sentinels(&self) -> usize {
        1 + self.peers.iter().filter(|peer| !peer.contact.is_down()).count()
    }

    pub fn name_of(&self, who: Who, local: &Local) -> String {
        let contact = self.contact(who);
        match (who, contact.host(local)) {
            (MASTER, _) => self.name.clone(),
            (Who::Peer(_), _) if !contact.run_id.is_empty() => contact.run_id.clone(),
            (_, host) if host.contains(':') => format!("[{host}]:{}", contact.address.port),
            (_, host) => format!("{host}:{}", contact.address.port),
        }
    }

    /// How events describe it.
    pub fn label(&self, who: Who, local: &Local) -> String {
        let master = format!("{} {}", self.name, self.master().contact.host_and_port(local));
        let kind = match who {
            MASTER => return format!("master {master}"),
            Who::Server(_) => "slave",
            Who::Peer(_) => "sentinel",
        };
        format!("{kind} {} {} @ {master}", self.name_of(who, local), self.contact(who).host_and_port(local))
    }

    pub fn event(&self, local: &mut Local, channel: &'static str, who: Who) {
        local.event(channel, self.label(who, local));
    }

    pub fn event_with(&self, local: &mut Local, channel: &'static str, who: Who, detail: impl std::fmt::Display) {
        local.event(channel, format!("{} {detail}", self.label(who, local)));
    }

    pub fn set_down(&mut self, local: &mut Local, who: Who, is_down: bool) {
        if self.contact(who).is_down() != is_down {
            let contact = self.contact_mut(who);
            (contact.down_since, contact.last_change) = (is_down.then_some(local.now), local.now);
            self.event(local, if is_down { "+sdown" } else { "-sdown" }, who);
            if let Who::Server(index) = who {
                self.servers[index].has_killed_script = false;
            }
        }
    }

    /// Counts the opinions that are at most `max_age` old.
    pub fn weigh_opinions(&mut self, local: &mut Local, max_age: Millis) {
        for peer in &mut self.peers {
            peer.found_down.take_if(|at| local.now - *at > max_age);
        }
        let count = 1 + self.peers.iter().filter(|peer| peer.found_down.is_some()).count();
        let is_agreed = self.master().contact.is_down() && count >= self.settings.quorum;
        if is_agreed && self.agreed_down_since.is_none() {
            self.agreed_down_since = Some(local.now);
            self.event_with(local, "+odown", MASTER, format_args!("#quorum {count}/{}", self.settings.quorum));
        } else if !is_agreed && self.agreed_down_since.take().is_some() {
            self.event(local, "-odown", MASTER);
        }
    }

    pub fn add_replica(&mut self, local: &mut Local, address: Address) -> Option<usize> {
        let index = Some(self.servers.len()).filter(|count| *count < MAX_SERVERS)?;
        self.servers.push(Server::new(address, Role::Replica, local.now));
        self.event(local, "+slave", Who::Server(index));
        local.changed();
        Some(index)
    }

    /// Takes the server at `index`, or else a new one at `address`, as the master, and the old master as a replica.
    pub fn switch_master(&mut self, local: &mut Local, index: Option<usize>, address: &Address) {
        let index = index.unwrap_or_else(|| {
            self.servers.drain(self.servers.len().min(MAX_SERVERS - 1)..).for_each(|mut last| last.hang_up(local));
            self.servers.push(Server::new(address.clone(), Role::Master, local.now));
            self.servers.len() - 1
        });
        let [old, new] = [0, index].map(|index| self.servers[index].contact.host_and_port(local));
        local.event("+switch-master", format!("{} {old} {new}", self.name));
        self.servers.swap(0, index);
        // One that is down is announced again, as what it now is.
        [0, index].into_iter().for_each(|index| self.servers[index].contact.down_since = None);
        self.agreed_down_since = None;
        self.peers.iter_mut().for_each(|peer| peer.found_down = None);
        (1..self.servers.len()).for_each(|index| self.event(local, "+slave", Who::Server(index)));
        local.changed();
    }

    pub fn hang_up(&mut self, local: &mut Local) {
        self.servers.iter_mut().for_each(|server| server.hang_up(local));
        self.peers.iter_mut().for_each(|peer| peer.contact.link.close(local));
    }
}
