//! What commands did to keys, recorded once for the node to pass on to whoever cares.

use std::ops::Range;

bitflags::bitflags! {
    /// The classes of `notify-keyspace-events`.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Class: u16 {
        const GENERIC = 1;
        const STRING = 1 << 1;
        const LIST = 1 << 2;
        const SET = 1 << 3;
        const HASH = 1 << 4;
        const ZSET = 1 << 5;
        const EXPIRED = 1 << 6;
        const EVICTED = 1 << 7;
        const STREAM = 1 << 8;
        const MODULE = 1 << 9;
        const KEY_MISS = 1 << 10;
        const NEW = 1 << 11;
    }
}

/// Something that happened to a key, under its name in keyspace notifications.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Event {
    pub class: Class,
    pub name: &'static str,
    /// Whether it trips WATCH and invalidates clients' caches.
    pub modifies: bool,
    /// Whether clients that are blocked on the key try again.
    pub wakes: bool,
}

impl Event {
    pub const DEL: Self = Self::new(Class::GENERIC, "del");
    pub const EXPIRE: Self = Self::new(Class::GENERIC, "expire").waking(false);
    pub const PERSIST: Self = Self::new(Class::GENERIC, "persist").waking(false);
    pub const EXPIRED: Self = Self::new(Class::EXPIRED, "expired");
    pub const EVICTED: Self = Self::new(Class::EVICTED, "evicted");
    pub const NEW: Self = Self::new(Class::NEW, "new").passive();
    pub const KEY_MISS: Self = Self::new(Class::KEY_MISS, "keymiss").passive();
    /// A change that no notification announces.
    pub const UNANNOUNCED: Self = Self::new(Class::empty(), "");

    pub const fn new(class: Class, name: &'static str) -> Self {
        Self { class, name, modifies: true, wakes: true }
    }

    /// The same event, but one that leaves WATCH, clients' caches and blocked clients alone.
    pub const fn passive(self) -> Self {
        Self { modifies: false, wakes: false, ..self }
    }

    pub const fn waking(self, wakes: bool) -> Self {
        Self { wakes, ..self }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Effect<Key> {
    Key {
        db: usize,
        key: Key,
        event: Event,
    },
    /// One database was emptied, or all of them.
    Flushed(Option<usize>),
    Swapped(usize, usize),
}

#[derive(Default)]
pub struct Effects {
    list: Vec<Effect<Range<usize>>>,
    keys: Vec<u8>,
}

impl Effects {
    /// The most room for keys that stays allocated between commands, in bytes.
    const KEPT_BYTES: usize = 16 * 1024;

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.list.is_empty()
    }

    /// In the order in which they happened.
    pub fn iter(&self) -> impl Iterator<Item = Effect<&[u8]>> {
        self.list.iter().map(|effect| match *effect {
            Effect::Key { db, ref key, event } => Effect::Key { db, key: &self.keys[key.clone()], event },
            Effect::Flushed(db) => Effect::Flushed(db),
            Effect::Swapped(first, second) => Effect::Swapped(first, second),
        })
    }

    pub fn clear(&mut self) {
        self.list.clear();
        self.keys.clear();
        self.list.shrink_to(Self::KEPT_BYTES / 64);
        self.keys.shrink_to(Self::KEPT_BYTES);
    }

    pub(crate) fn push(&mut self, effect: Effect<Range<usize>>) {
        self.list.push(effect);
    }

    pub(crate) fn push_key(&mut self, db: usize, key: &[u8], event: Event) {
        let start = self.keys.len();
        self.keys.extend_from_slice(key);
        self.list.push(Effect::Key { db, key: start..self.keys.len(), event });
    }
}
