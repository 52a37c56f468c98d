//! Carrying the bus over links and the CLUSTER BUS command, and doing what the state machine asks.

use std::net::SocketAddr;

use redoubt_cluster::{Action, Id, Outcome};
use redoubt_replication::{Ballot, Epoch, Grant, Lease, split_name};

use crate::{
    links::{Event, Owner, Target, outcome},
    prelude::*,
    pubsub::Reach,
    subscriptions::Kind,
    views::Bus,
};

/// The name that a connection from another node is given, before that node's id.
pub const CLIENT_NAME: &str = "cluster-bus:";

pub fn bus(node: &mut Node, call: &mut Call) -> Result {
    match call.args[2..] {
        [ping] => answer_ping(node, call, ping),
        [verb, channel, message] if verb.is("publish") || verb.is("spublish") => {
            let kind = if verb.is("publish") { Kind::Channel } else { Kind::Shard };
            node.pubsub.publish(&mut node.sessions, Reach::ClientsOnly, kind, channel, message);
            node.cluster.state.traffic.messages_received += 1;
            call.ok()
        }
        _ => Err(Error::SYNTAX),
    }
}

fn answer_ping(node: &mut Node, call: &mut Call, ping: &[u8]) -> Result {
    if node.cluster.found_ip.is_none() {
        let address = node.sessions[call.client].peer.local_address.clone();
        node.bus().note_own_address(&address);
    }
    let session = &mut node.sessions[call.client];
    let answer = node.cluster.state.handle_ping(ping, session.peer.ip());
    let (sender, pong) = answer.map_err(|cause| Error::new(format!("ERR {cause}")))?;
    if !session.is(State::BUS) {
        session.state.insert(State::BUS);
        session.name = format!("{CLIENT_NAME}{sender}");
        if let (Some((host, _)), Ok(ip)) =
            (node.cluster.state.name_of(sender).and_then(split_name), session.peer.ip().parse())
        {
            node.links.suggest(host, ip);
        }
    }
    call.reply.bulk(pong);
    Ok(())
}

impl Bus<'_> {
    fn note_own_address(&mut self, address: &str) {
        if let Ok(address) = address.parse::<SocketAddr>() {
            self.cluster.found_ip = Some(address.ip().to_canonical());
            self.cluster.configure(self.config);
        }
    }

    pub(super) fn receive_bus(&mut self) {
        while let Some((link, event)) = self.links.poll(Owner::Bus) {
            self.flush_bus();
            let Some(&id) = self.cluster.peers.get(&link) else { continue };
            match event {
                Event::Opened => {
                    if let Some(ends) = self.links.peer(self.sessions, link).filter(|_| self.cluster.found_ip.is_none())
                    {
                        self.note_own_address(&ends.local_address.clone());
                    }
                    self.cluster.state.handle_opened(id);
                }
                Event::Reply(reply) => match outcome(reply) {
                    Ok(reply) => self.cluster.state.handle_reply(id, Ok(reply.text().unwrap_or_default())),
                    Err(error) => self.cluster.state.handle_reply(id, Err(error)),
                },
                Event::Closed(cause) => {
                    self.hang_up(id);
                    self.cluster.state.handle_closed(id, &cause);
                }
            }
        }
    }

    fn hang_up(&mut self, id: Id) {
        if let Some(link) = self.cluster.links.remove(&id) {
            self.cluster.peers.remove(&link);
            self.links.close(link);
        }
    }

    fn flush_bus(&mut self) {
        while let Some(action) = self.cluster.state.poll_link_action() {
            self.use_bus(action);
        }
    }

    fn use_bus(&mut self, action: Action) {
        match action {
            Action::Dial { peer, host, port } => {
                self.hang_up(peer);
                let link = self.links.open(Owner::Bus, Target { host, port, login: self.config.cluster_login() });
                self.cluster.links.insert(peer, link);
                self.cluster.peers.insert(link, peer);
            }
            Action::Send(peer, text) => self.send_on_bus(peer, &[text.as_bytes()]),
            Action::HangUp(peer) => self.hang_up(peer),
            _ => {}
        }
    }

    fn send_on_bus(&mut self, peer: Id, words: &[&[u8]]) {
        if let Some(link) = self.cluster.links.get(&peer) {
            self.links.call(*link, &[&[b"CLUSTER", &b"BUS"[..]], words].concat());
        }
    }

    pub(crate) fn publish_on_bus(&mut self, kind: Kind, channel: &[u8], message: &[u8]) {
        // Replies are matched to messages by their order, so the pings that wait must go first.
        self.flush_bus();
        let verb = if kind == Kind::Shard { "SPUBLISH" } else { "PUBLISH" };
        for peer in self.cluster.state.audience(kind == Kind::Shard, channel.len() + message.len()) {
            self.send_on_bus(peer, &[verb.as_bytes(), channel, message]);
        }
    }
}

impl Node {
    pub(super) fn act_for_cluster(&mut self, host: &mut dyn Host) {
        let (down_after, epoch_of) =
            (self.config.cluster_node_timeout, |redoubt_cluster::Epoch { term, turn }| Epoch { term, turn });
        while let Some(action) = self.cluster.state.poll_action() {
            let outcome = match action {
                Action::Lease { epoch, issued, members } => {
                    let (grantor, token, promotable) =
                        ("cluster".into(), Lease::token(issued), members.into_iter().collect());
                    self.roles()
                        .grant_lease(epoch_of(epoch), Grant { grantor, needed: 1, token, down_after, promotable })
                        .map(drop)
                }
                Action::Elect { term, wait, master, members, is_forced } => {
                    let ballot =
                        Ballot { term, down_after, wait, master, promotable: members.clone(), members, is_forced };
                    self.delegate()
                        .start_election(ballot, None)
                        .inspect_err(|_| self.cluster.state.handle_outcome(term, Outcome::Over))
                }
                Action::Follow { epoch, master } => self.delegate().follow(host, epoch_of(epoch), &master),
                Action::SwitchTo(name) => self.shard().start_switch(Some(name), None, None),
                action => {
                    self.bus().use_bus(action);
                    Ok(())
                }
            };
            outcome.unwrap_or_else(|error| tracing::info!("The cluster's decision is not carried out: {error}"));
        }
    }
}
