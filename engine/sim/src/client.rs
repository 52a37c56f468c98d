//! A client on the fake network, which shares the partitions of the machine that it sits beside.

use std::net::{IpAddr, SocketAddr};

use redoubt_resp::{Frame, Reply};

use crate::{
    PORT, World,
    network::{Phase, Socket},
};

/// The words of `command` are between spaces.
pub fn encode(command: &str) -> Reply {
    let mut request = Reply::default();
    request.bulks(command.split_whitespace().collect::<Vec<_>>());
    request
}

pub struct Client(Socket);

impl Client {
    pub fn dial(world: &mut World, beside: usize, server: IpAddr) -> Self {
        Self(world.network.dial(world.now, (beside, world.ip(beside)), SocketAddr::new(server, PORT), true))
    }

    pub fn send(&self, world: &mut World, command: &str) {
        world.network.send(world.now, self.0, encode(command).bytes());
    }

    pub fn receive(&self, world: &mut World) -> Option<Frame> {
        let inbox = &mut world.network.end(self.0).inbox;
        let mut rest = &inbox[..];
        let reply = Frame::parse(&mut rest).ok()?;
        inbox.drain(..inbox.len() - rest.len());
        Some(reply)
    }

    pub fn is_open(&self, world: &mut World) -> bool {
        matches!(world.network.end(self.0).phase, Phase::Connecting | Phase::Open)
    }

    pub fn close(self, world: &mut World) {
        world.network.close(world.now, self.0);
    }
}
