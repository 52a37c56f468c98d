//! One outgoing connection, and the calls on it that await replies.

use std::collections::VecDeque;

use redoubt_base::Millis;
use redoubt_resp::Frame;

use crate::{
    local::{Local, Output},
    terms::{Address, Epoch, LONG_AGO},
};

/// Never reused, so news of a link that has been closed finds no owner.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LinkId {
    pub(crate) watch: u64,
    serial: u64,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Login {
    None,
    /// The other end must prove itself first.
    Proven {
        user: Vec<u8>,
        password: Vec<u8>,
    },
}

#[derive(Debug)]
pub enum LinkEvent {
    Opened { local_ip: String, remote_ip: String },
    Reply(Frame),
    Closed(String),
}

/// What a call was for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ask {
    /// Only a failure is of interest, for the log.
    Order,
    Ping,
    Info,
    Hello,
    Opinion,
    HandOver,
    Status,
    Lease(Epoch),
    Follow,
    View,
    Vote(u64),
    Elect(u64),
    Switch,
}

#[derive(Clone, Copy)]
pub struct Asked {
    pub ask: Ask,
    pub at: Millis,
}

pub struct Link {
    id: Option<LinkId>,
    pub is_open: bool,
    pub dialled: Millis,
    /// When anything last came, or else when it was dialled.
    pub heard: Millis,
    pub local_ip: String,
    pending: VecDeque<Asked>,
}

impl Default for Link {
    fn default() -> Self {
        let (local_ip, pending) = Default::default();
        Self { id: None, is_open: false, dialled: LONG_AGO, heard: LONG_AGO, local_ip, pending }
    }
}

impl Link {
    pub fn is(&self, id: LinkId) -> bool {
        self.id == Some(id)
    }

    /// Whether it is closed, and was last dialled at least `pause` ago.
    pub fn may_dial(&self, now: Millis, pause: Millis) -> bool {
        self.id.is_none() && now - self.dialled >= pause
    }

    pub fn dial(&mut self, local: &mut Local, watch: u64, address: &Address, login: Login) {
        self.close(local);
        local.links_opened += 1;
        let id = LinkId { watch, serial: local.links_opened };
        (self.id, self.dialled, self.heard) = (Some(id), local.now, local.now);
        local.outputs.push_back(Output::Open(id, address.clone(), login));
    }

    pub fn call(&mut self, local: &mut Local, ask: Ask, args: &[impl AsRef<[u8]>]) {
        if let Some(id) = self.id {
            self.pending.push_back(Asked { ask, at: local.now });
            local.outputs.push_back(Output::Call(id, args.iter().map(|arg| arg.as_ref().to_vec()).collect()));
        }
    }

    /// Whether it is open and has no such call out, which keeps calls to a slow server from piling up.
    pub fn is_free_for(&self, ask: Ask) -> bool {
        self.is_open && !self.awaits(ask)
    }

    pub fn awaits(&self, ask: Ask) -> bool {
        self.pending.iter().any(|asked| asked.ask == ask)
    }

    pub fn pending_calls(&self) -> usize {
        self.pending.len()
    }

    /// For how long it has been connecting, or waiting for its oldest reply.
    pub fn stalled_for(&self, now: Millis) -> Millis {
        match (self.id, self.is_open) {
            (None, _) => 0,
            (_, false) => now - self.dialled,
            (_, true) => self.pending.front().map_or(0, |asked| now - asked.at),
        }
    }

    /// The call that the next reply answers.
    pub fn answered(&mut self) -> Option<Asked> {
        self.pending.pop_front()
    }

    pub fn close(&mut self, local: &mut Local) {
        local.outputs.extend(self.id.map(Output::Close));
        self.lost();
    }

    pub fn lost(&mut self) {
        (self.id, self.is_open) = (None, false);
        self.pending.clear();
    }
}
