//! Who listens to which names, from both sides.

use std::{
    collections::{BTreeMap, BTreeSet},
    rc::Rc,
};

use redoubt_resp::Reply;

/// What a subscription takes beside its name: its places in two ordered maps, and its share of their nodes.
const OVERHEAD_BYTES: usize = 128;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Channel,
    Pattern,
    Shard,
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::Channel, Self::Pattern, Self::Shard];

    pub fn name(self) -> &'static str {
        ["channel", "pattern", "shard"][self as usize]
    }
}

/// What one client listens to.
#[derive(Default)]
pub struct Subscriptions {
    names: [BTreeSet<Rc<[u8]>>; 3],
    bytes: usize,
}

impl Subscriptions {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.bytes == 0
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn of(&self, kind: Kind) -> &BTreeSet<Rc<[u8]>> {
        &self.names[kind as usize]
    }

    /// The names that a request to unsubscribe is about: those that it gives, or else all.
    pub fn named(&self, kind: Kind, given: &[&[u8]]) -> Vec<Rc<[u8]>> {
        if given.is_empty() {
            self.of(kind).iter().cloned().collect()
        } else {
            given.iter().map(|&name| name.into()).collect()
        }
    }

    /// Writes the answer to a change that has been made.
    pub fn confirm(&self, reply: &mut Reply, word: &str, kind: Kind, name: Option<&[u8]>) {
        let [channels, patterns, shards] = self.names.each_ref().map(BTreeSet::len);
        reply.push(3);
        reply.bulk([["", "p", "s"][kind as usize], word].concat());
        reply.bulk_or_null(name);
        reply.count(if kind == Kind::Shard { shards } else { channels + patterns });
    }
}

/// The listeners of each name of one kind, each with a `Note` of the owner's.
pub type Audiences<Listener, Note> = BTreeMap<Rc<[u8]>, BTreeMap<Listener, Note>>;

pub struct Listeners<Listener, Note = ()>([Audiences<Listener, Note>; 3]);

impl<Listener, Note> Default for Listeners<Listener, Note> {
    fn default() -> Self {
        Self(Default::default())
    }
}

impl<Listener: Ord, Note: Default> Listeners<Listener, Note> {
    pub fn of(&self, kind: Kind) -> &Audiences<Listener, Note> {
        &self.0[kind as usize]
    }

    pub fn note(&mut self, listener: &Listener, kind: Kind, name: &[u8]) -> Option<&mut Note> {
        self.0[kind as usize].get_mut(name)?.get_mut(listener)
    }

    pub fn join(&mut self, listener: Listener, own: &mut Subscriptions, kind: Kind, name: &[u8]) {
        let audience = self.0[kind as usize].entry(name.into());
        if own.names[kind as usize].insert(audience.key().clone()) {
            own.bytes += name.len() + OVERHEAD_BYTES;
        }
        audience.or_default().entry(listener).or_default();
    }

    /// Says whether it was the name's last listener.
    pub fn leave(&mut self, listener: &Listener, own: &mut Subscriptions, kind: Kind, name: &[u8]) -> bool {
        if !own.names[kind as usize].remove(name) {
            return false;
        }
        own.bytes -= name.len() + OVERHEAD_BYTES;
        let names = &mut self.0[kind as usize];
        names.get_mut(name).is_some_and(|all| all.remove(listener).is_some() && all.is_empty())
            && names.remove(name).is_some()
    }
}
