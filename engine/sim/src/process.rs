//! One running node, and the loop that moves bytes between its sessions and the network.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
};

use redoubt_base::Micros;
use redoubt_node::{Node, Peer, Sessions, Slot};
use redoubt_resp::Frame;

use crate::{
    host::SimHost,
    network::{Network, Phase, Socket},
};

/// What a turn costs, so that time passes even while a node is never idle.
const TURN: Micros = 20;
/// A node that asks for this many turns in a row with no rest is taken to spin.
const MAX_RESTLESS_TURNS: u32 = 10_000;

pub struct Process {
    pub node: Node,
    pub host: SimHost,
    pub is_frozen: bool,
    /// When its next turn is.
    pub due: Micros,
    /// The sockets that have news, among them those that it has yet to accept.
    pub ready: BTreeSet<Socket>,
    slots: BTreeMap<Socket, Slot>,
    sockets: BTreeMap<Slot, Socket>,
    dialled: BTreeSet<Socket>,
    restless_turns: u32,
}

impl Process {
    pub fn new(node: Node, host: SimHost) -> Self {
        let (ready, slots, sockets, dialled) = Default::default();
        Self { node, host, is_frozen: false, due: Micros::MAX, ready, slots, sockets, dialled, restless_turns: 0 }
    }

    pub fn all_sockets(&self) -> BTreeSet<Socket> {
        self.slots.keys().chain(&self.ready).copied().collect()
    }

    /// Returns how long it may rest.
    pub fn turn(&mut self, network: &mut Network, own: (usize, IpAddr)) -> Micros {
        for socket in std::mem::take(&mut self.ready) {
            if self.receive(network, socket) {
                self.ready.insert(socket);
            }
        }
        self.node.run(&mut self.host);
        // A member would hide this by syncing again.
        assert_eq!(self.node.replication_stop_reason(), None, "machine {} at {}", own.0, self.host.now);
        self.send(network, own);
        let can_read = |socket| self.slots.get(socket).is_some_and(|slot| self.node.sessions.takes_input(*slot));
        let rest = if self.ready.iter().any(can_read) { 0 } else { self.node.idle_time().as_micros() as Micros };
        self.restless_turns = if rest == 0 { self.restless_turns + 1 } else { 0 };
        assert!(self.restless_turns < MAX_RESTLESS_TURNS, "machine {} spins at {}", own.0, self.host.now);
        rest.max(TURN)
    }

    /// Says whether there is more to read.
    fn receive(&mut self, network: &mut Network, socket: Socket) -> bool {
        let (remote, end) = (network.remote_address(socket), network.end(socket));
        let peer = || Peer { address: remote.to_string(), local_address: end.address.to_string(), ..Peer::default() };
        let slot = match self.slots.get(&socket) {
            Some(&slot) => slot,
            None => {
                let slot = self.node.connect(peer()).expect("no scenario has a connection refused");
                self.slots.insert(socket, slot);
                self.sockets.insert(slot, socket);
                slot
            }
        };
        let sessions = &mut self.node.sessions;
        if self.dialled.remove(&socket) {
            if end.phase == Phase::Broken {
                sessions.fail(slot, &"cannot connect");
                return false;
            }
            sessions.connected(slot, peer());
        }
        if !sessions.takes_input(slot) {
            return true;
        }
        if !end.inbox.is_empty() {
            let count = feed(sessions, slot, &end.inbox);
            end.inbox.drain(..count);
            return !end.inbox.is_empty() || end.phase != Phase::Open;
        }
        match end.phase {
            Phase::Ended => sessions.input_ended(slot),
            Phase::Broken => sessions.fail(slot, &"connection reset"),
            _ => {}
        }
        false
    }

    fn send(&mut self, network: &mut Network, own: (usize, IpAddr)) {
        let (sessions, now) = (&mut self.node.sessions, self.host.now);
        while let Some(slot) = sessions.poll_output() {
            if let (Some(&socket), output @ [_, ..]) = (self.sockets.get(&slot), sessions.output(slot)) {
                network.send(now, socket, output);
                sessions.sent(slot, output.len());
            }
        }
        while let Some(slot) = sessions.poll_closed() {
            if let Some(socket) = self.sockets.remove(&slot) {
                self.slots.remove(&socket);
                self.ready.remove(&socket);
                network.close(now, socket);
            }
        }
        while let Some((slot, address)) = sessions.poll_dial() {
            let socket = network.dial(now, own, address, false);
            self.slots.insert(socket, slot);
            self.sockets.insert(slot, socket);
            self.dialled.insert(socket);
        }
    }

    /// Hands the node a request, on a connection that no fault can reach. [`Process::collect`] has the reply.
    pub fn inject(&mut self, mut request: &[u8]) -> Slot {
        let slot = self.node.connect(Peer::default()).expect("no scenario has a connection refused");
        while !request.is_empty() {
            request = &request[feed(&mut self.node.sessions, slot, request)..];
        }
        slot
    }

    /// The reply, if it came in the turn that followed.
    pub fn collect(&mut self, slot: Slot) -> Option<Frame> {
        let reply = Frame::parse(&mut self.node.sessions.output(slot)).ok();
        self.node.sessions.doom(slot);
        reply
    }
}

/// Gives a session as much as one read would, and says how much that was.
fn feed(sessions: &mut Sessions, slot: Slot, bytes: &[u8]) -> usize {
    let space = sessions.input_space(slot).expect("the session takes input");
    let count = space.len().min(bytes.len());
    space[..count].copy_from_slice(&bytes[..count]);
    sessions.received(slot, count);
    count
}
