//! A plain model of one key's value, of any type.

use redoubt_base::number::parse_u64;
use redoubt_keyspace::View;
use redoubt_values::{Contents, DataType, End, Frozen, Hash, Item, Kind, Limits, List, Set, SortedSet, ValueRef};

use crate::SET;

#[derive(Clone, Debug, PartialEq)]
pub struct Held {
    pub kind: Kind,
    /// A string's one text, or a collection's elements, which are consecutive numbers of one length.
    pub items: Vec<Vec<u8>>,
}

impl Held {
    pub fn text(bytes: Vec<u8>) -> Self {
        Self { kind: Kind::String, items: vec![bytes] }
    }

    /// Removes the `old` oldest elements and adds `new` ones, here and at `key`. A string stays as it is.
    pub fn turn(&mut self, view: &mut View, key: &[u8], old: usize, new: usize) {
        let limits = &Limits::default();
        match self.kind {
            Kind::List => self.turn_as(view, key, old, new, |list: &mut List, item, adds| match adds {
                true => list.push(End::Back, [item].iter(), limits),
                false => list.remove(End::Front, 1, limits),
            }),
            Kind::Set => self.turn_as(view, key, old, new, |set: &mut Set, item, adds| {
                assert!(if adds { set.insert(item, limits) } else { set.remove(item) });
            }),
            Kind::Hash => self.turn_as(view, key, old, new, |hash: &mut Hash, item, adds| {
                assert!(if adds { hash.insert(item, &item.repeat(5), limits) } else { hash.remove(item) });
            }),
            Kind::SortedSet => self.turn_as(view, key, old, new, |set: &mut SortedSet, item, adds| {
                assert!(if adds { set.insert(item, item[0].into(), limits).is_none() } else { set.remove(item) });
            }),
            _ => assert!(view.edit::<List>(key).is_err()),
        }
    }

    fn turn_as<T: DataType>(
        &mut self,
        view: &mut View,
        key: &[u8],
        old: usize,
        new: usize,
        apply: impl Fn(&mut T, &[u8], bool),
    ) {
        let next = self.items.last().map_or(0, |last| parse_u64(last).unwrap() + 1);
        let added: Vec<_> = (next..).take(new).map(|number| format!("{number:016}").into_bytes()).collect();
        let mut value = view.edit::<T>(key).unwrap();
        let removed = self.items.drain(..old.min(self.items.len())).map(|item| apply(&mut value, &item, false)).count();
        added.iter().for_each(|item| apply(&mut value, item, true));
        value.changed_times(SET, removed + new);
        self.items.extend(added);
    }
}

pub fn read(value: ValueRef<Frozen>) -> Held {
    let contents = match value {
        ValueRef::Flat(Kind::String, bytes) => return Held::text(bytes.to_vec()),
        ValueRef::Flat(kind, bytes) => Contents::of_packed(kind, bytes.to_vec()),
        ValueRef::Large(Frozen::Collection(contents)) => contents.clone(),
        ValueRef::Large(Frozen::Stream(_)) => panic!("no stream was stored"),
    };
    let mut held = Held { kind: contents.kind(), items: Vec::new() };
    contents.for_each(|(Item::Element(name) | Item::Field(name, _) | Item::Scored(name, _))| {
        held.items.push(name.to_vec())
    });
    if held.kind != Kind::List {
        held.items.sort();
    }
    held
}
