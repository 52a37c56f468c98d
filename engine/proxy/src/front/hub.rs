//! Who listens to what. The proxy listens on every server to all that any of its clients does.

use std::{collections::BTreeMap, rc::Rc};

use redoubt_node::shared::Kind;

use super::Client;
use crate::{back::Back, parcel::Id};

/// What a subscription costs beside its name, in bytes.
const OVERHEAD_BYTES: usize = 128;
const NAMES_PER_REQUEST: usize = 512;

/// Clients by index, each with whether it has been told that it listens.
type Listeners = BTreeMap<usize, bool>;

/// By kind.
#[derive(Default)]
pub struct Hub([BTreeMap<Rc<[u8]>, Listeners>; 3]);

impl Hub {
    pub fn join(&mut self, client: &mut Client, kind: Kind, name: &[u8]) {
        let listeners = self.0[kind as usize].entry(name.into());
        if client.subscriptions[kind as usize].insert(listeners.key().clone()) {
            client.subscription_bytes += name.len() + OVERHEAD_BYTES;
        }
        listeners.or_default().entry(client.index).or_insert(false);
    }

    pub fn confirm(&mut self, client: &Client, kind: Kind, name: &[u8]) {
        self.0[kind as usize].get_mut(name).map(|listeners| listeners.insert(client.index, true));
    }

    pub fn leave(&mut self, client: &mut Client, back: &mut Back, kind: Kind, name: &[u8]) {
        if client.subscriptions[kind as usize].remove(name) {
            client.subscription_bytes -= name.len() + OVERHEAD_BYTES;
            let names = &mut self.0[kind as usize];
            if names.get_mut(name).is_some_and(|all| all.remove(&client.index).is_some() && all.is_empty()) {
                names.remove(name);
                back.lookouts().into_iter().for_each(|(link, _)| back.tell(link, &request(false, kind, &[name])));
            }
        }
    }

    pub fn leave_all(&mut self, client: &mut Client, back: &mut Back) {
        for kind in Kind::ALL {
            while let Some(name) = client.subscriptions[kind as usize].first().cloned() {
                self.leave(client, back, kind, &name);
            }
        }
    }

    /// Has a new lookout listen to everything.
    pub fn brief(&self, back: &mut Back, link: Id) {
        for kind in Kind::ALL {
            let names: Vec<&[u8]> = self.0[kind as usize].keys().map(|name| &**name).collect();
            names.chunks(NAMES_PER_REQUEST).for_each(|names| back.tell(link, &request(true, kind, names)));
        }
    }

    /// The indexes of the clients that a message is for, given its first two words.
    pub fn audience(&self, word: &[u8], name: &[u8]) -> impl Iterator<Item = usize> {
        let kind = match word {
            b"pmessage" => Kind::Pattern,
            b"smessage" => Kind::Shard,
            _ => Kind::Channel,
        };
        let listeners = self.0[kind as usize].get(name).into_iter().flatten();
        listeners.filter(|(_, is_confirmed)| **is_confirmed).map(|(index, _)| *index)
    }
}

pub fn request<'a>(is_on: bool, kind: Kind, names: &[&'a [u8]]) -> Vec<&'a [u8]> {
    let lead = ["MEMBER", "LISTEN", if is_on { "ON" } else { "OFF" }, kind.name()];
    [&lead.map(str::as_bytes), names].concat()
}
