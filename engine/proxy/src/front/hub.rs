//! Who listens to what. The proxy listens on every server to all that any of its clients does.

use redoubt_node::shared::{Kind, Listeners};

use super::Client;
use crate::{back::Back, parcel::Id};

const NAMES_PER_REQUEST: usize = 512;

/// Clients by index, each with whether it has been told that it listens.
#[derive(Default)]
pub struct Hub(Listeners<usize, bool>);

impl Hub {
    pub fn join(&mut self, client: &mut Client, kind: Kind, name: &[u8]) {
        self.0.join(client.index, &mut client.subscriptions, kind, name);
    }

    pub fn confirm(&mut self, client: &Client, kind: Kind, name: &[u8]) {
        if let Some(is_confirmed) = self.0.note(&client.index, kind, name) {
            *is_confirmed = true;
        }
    }

    pub fn leave(&mut self, client: &mut Client, back: &mut Back, kind: Kind, name: &[u8]) {
        if self.0.leave(&client.index, &mut client.subscriptions, kind, name) {
            back.lookouts().into_iter().for_each(|(link, _)| back.tell(link, &request(false, kind, &[name])));
        }
    }

    pub fn leave_all(&mut self, client: &mut Client, back: &mut Back) {
        for kind in Kind::ALL {
            while let Some(name) = client.subscriptions.of(kind).first().cloned() {
                self.leave(client, back, kind, &name);
            }
        }
    }

    /// Has a new lookout listen to everything.
    pub fn brief(&self, back: &mut Back, link: Id) {
        for kind in Kind::ALL {
            let names: Vec<&[u8]> = self.0.of(kind).keys().map(|name| &**name).collect();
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
        let listeners = self.0.of(kind).get(name).into_iter().flatten();
        listeners.filter(|(_, is_confirmed)| **is_confirmed).map(|(index, _)| *index)
    }
}

pub fn request<'a>(is_on: bool, kind: Kind, names: &[&'a [u8]]) -> Vec<&'a [u8]> {
    let lead = ["MEMBER", "LISTEN", if is_on { "ON" } else { "OFF" }, kind.name()];
    [&lead.map(str::as_bytes), names].concat()
}
