//! The message by which sentinels find one another and spread the result of a failover.

use super::Classic;
use crate::{
    group::{Group, MAX_PEERS, Who},
    instance::Peer,
    link::Ask,
    local::Local,
    terms::{self, Address},
};

pub const HELLO_CHANNEL: &str = "__sentinel__:hello";

pub struct Hello<'a> {
    sender: Address,
    id: String,
    current_epoch: u64,
    pub master_name: &'a [u8],
    master: Address,
    master_epoch: u64,
}

impl<'a> Hello<'a> {
    /// Gives nothing for one of this sentinel's own.
    pub fn parse(message: &'a [u8], local: &Local) -> Option<Self> {
        let parts: Vec<_> = message.splitn(9, |byte| *byte == b',').collect();
        let [host, port, id, current_epoch, master_name, master_host, master_port, master_epoch] = parts[..] else {
            return None;
        };
        let address = |host, port| local.globals.admit(Address::new(host, port).ok()?).ok();
        Some(Self {
            sender: address(host, port)?,
            id: terms::id(id).filter(|id| *id != local.id)?,
            current_epoch: terms::term(current_epoch)?,
            master_name,
            master: address(master_host, master_port)?,
            master_epoch: terms::term(master_epoch)?,
        })
    }
}

impl Classic {
    pub(super) fn greet(&self, group: &mut Group, local: &mut Local, who: Who) {
        let contact = group.contact(who);
        if !contact.link.is_free_for(Ask::Hello) || local.now - contact.greeted < local.timing.publish {
            return;
        }
        let (own, master) = (local.name(), &group.servers[self.announced_master(group)].contact);
        let message = format!(
            "{},{},{},{},{},{},{},{}",
            if own.host.is_empty() { &contact.link.local_ip } else { &own.host },
            own.port,
            local.id,
            local.current_epoch,
            group.name,
            master.host(local),
            master.address.port,
            group.epoch.term,
        );
        group.contact_mut(who).greeted = local.now;
        group.call(local, who, Ask::Hello, "PUBLISH", &[HELLO_CHANNEL, &message]);
    }

    pub fn handle_hello(&mut self, group: &mut Group, local: &mut Local, hello: Hello) {
        let Some(sender) = meet(group, local, &hello) else { return };
        group.peers[sender].last_hello = local.now;
        local.raise_epoch(hello.current_epoch.max(hello.master_epoch));
        if hello.master_epoch > group.epoch.term {
            group.epoch.term = hello.master_epoch;
            local.changed();
            if group.master().contact.is_at(&hello.master) {
                self.drop_outdated_failover(group);
            } else {
                group.event(local, "+config-update-from", Who::Peer(sender));
                self.switch(group, local, &hello.master);
            }
        }
    }
}

/// Finds or adds the sender. No two peers share an id or an address, or one sentinel could vote twice.
fn meet(group: &mut Group, local: &mut Local, hello: &Hello) -> Option<usize> {
    let has_id = |peer: &Peer| peer.contact.run_id == hello.id;
    let has_address = |peer: &Peer| peer.contact.is_at(&hello.sender);
    if let Some(index) = group.peers.iter().position(|peer| has_id(peer) && has_address(peer)) {
        return Some(index);
    }
    let has_moved = group.peers.iter().any(has_id);
    if has_moved {
        let Address { host, port } = &hello.sender;
        let detail = format!("ip {host} port {port} for {}", hello.id);
        group.event_with(local, "+sentinel-address-switch", crate::group::MASTER, detail);
    }
    if let Some(index) = group.peers.iter().position(|peer| has_address(peer) && !peer.contact.run_id.is_empty()) {
        group.event(local, "+sentinel-invalid-addr", Who::Peer(index));
    }
    let outdated = group.peers.extract_if(.., |peer| has_id(peer) || has_address(peer));
    outdated.for_each(|mut peer| peer.contact.link.close(local));
    let index = Some(group.peers.len()).filter(|count| *count < MAX_PEERS)?;
    group.peers.push(Peer::new(hello.sender.clone(), hello.id.clone(), local.now));
    if !has_moved {
        group.event(local, "+sentinel", Who::Peer(index));
    }
    local.changed();
    Some(index)
}
