//! Keyspace notifications: which events are published, and on which channels.

use redoubt_keyspace::{Class, Event};

use crate::{
    Sessions,
    pubsub::{PubSub, Reach},
    subscriptions::Kind,
};

/// The classes that `A` stands for, in the order that CONFIG GET lists them.
const USUAL: [(u8, Class); 10] = [
    (b'g', Class::GENERIC),
    (b'$', Class::STRING),
    (b'l', Class::LIST),
    (b's', Class::SET),
    (b'h', Class::HASH),
    (b'z', Class::ZSET),
    (b'x', Class::EXPIRED),
    (b'e', Class::EVICTED),
    (b't', Class::STREAM),
    (b'd', Class::MODULE),
];

/// The value of `notify-keyspace-events`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Notifications {
    classes: Class,
    by_key: bool,
    by_event: bool,
}

fn usual_classes() -> Class {
    USUAL.iter().map(|(_, class)| *class).collect()
}

impl Notifications {
    pub fn parse(letters: &[u8]) -> Option<Self> {
        let mut parsed = Self::default();
        for letter in letters {
            match letter {
                b'K' => parsed.by_key = true,
                b'E' => parsed.by_event = true,
                b'A' => parsed.classes |= usual_classes(),
                b'm' => parsed.classes |= Class::KEY_MISS,
                b'n' => parsed.classes |= Class::NEW,
                _ => parsed.classes |= USUAL.iter().find(|(known, _)| known == letter)?.1,
            }
        }
        Some(parsed)
    }

    pub fn letters(self) -> Vec<u8> {
        let mut letters = vec![b'A'];
        if !self.classes.contains(usual_classes()) {
            letters =
                USUAL.iter().filter(|(_, class)| self.classes.contains(*class)).map(|(letter, _)| *letter).collect();
        }
        let has = |class| self.classes.contains(class);
        let others =
            [(b'n', has(Class::NEW)), (b'K', self.by_key), (b'E', self.by_event), (b'm', has(Class::KEY_MISS))];
        letters.extend(others.into_iter().filter_map(|(letter, is_set)| is_set.then_some(letter)));
        letters
    }

    pub fn is_on(self) -> bool {
        !self.classes.is_empty() && (self.by_key || self.by_event)
    }

    #[inline]
    pub(crate) fn publish(self, pubsub: &PubSub, sessions: &mut Sessions, db: usize, key: &[u8], event: Event) {
        if !self.classes.intersects(event.class) || pubsub.count(Kind::Channel) + pubsub.count(Kind::Pattern) == 0 {
            return;
        }
        let name = event.name.as_bytes();
        for (is_on, scheme, topic, message) in
            [(self.by_key, "keyspace", key, name), (self.by_event, "keyevent", name, key)]
        {
            if is_on {
                pubsub.publish(
                    sessions,
                    Reach::unless_relayed(pubsub.is_on_replica),
                    Kind::Channel,
                    &[format!("__{scheme}@{db}__:").as_bytes(), topic].concat(),
                    message,
                );
            }
        }
    }
}
