//! Rebuilding a list, set, sorted set or hash from saved items that cannot be trusted.
//!
//! An insertion into a packed collection searches it, which would make the whole quadratic. A bit for each name's hash
//! proves most names new, and those are appended.

use std::hash::BuildHasher;

use crate::{
    DataType, End, Hash, Item, Kind, Limits, List, PackLimits, Set, SortedSet, Value,
    form::Form,
    packed::{Encoded, Packed, Style},
    sorted_set::insert_packed_at,
};

enum Collection {
    List(List),
    Set(Set),
    SortedSet(SortedSet),
    Hash(Hash),
}

/// 8,192 bits, of which a hash at the default threshold sets one in sixteen.
struct Seen([u64; 128]);

pub struct Builder {
    collection: Collection,
    limits: Limits,
    seen: Seen,
    /// How many items are said to come, until the first has.
    expected: usize,
    top_score: Option<f64>,
}

impl Builder {
    /// `buffer` is for the packed form, whatever it holds now.
    pub fn new(kind: Kind, limits: Limits, mut buffer: Vec<u8>) -> Self {
        buffer.clear();
        let empty = Value::Flat(kind, buffer);
        let collection = match kind {
            Kind::List => Collection::List(List::from_value(empty)),
            Kind::Set => Collection::Set(Set::from_value(empty)),
            Kind::SortedSet => Collection::SortedSet(SortedSet::from_value(empty)),
            Kind::Hash => Collection::Hash(Hash::from_value(empty)),
            Kind::String | Kind::Stream => unreachable!("only the four collections are built from items"),
        };
        Self { collection, limits, seen: Seen([0; _]), expected: 0, top_score: None }
    }

    /// Announces how many items will come. It only chooses the encoding, and allocates nothing for them.
    pub fn expect(&mut self, count: usize) {
        self.expected = count;
    }

    /// False if its name has come before. The item must suit the kind, and a score must not be NaN.
    #[inline]
    #[must_use]
    pub fn add(&mut self, item: Item<'_>) -> bool {
        let Self { collection, limits, seen, expected, top_score } = self;
        let expected = std::mem::take(expected);
        match (collection, item) {
            (Collection::List(list), Item::Element(element)) => list.push(End::Back, [element].iter(), limits),
            (Collection::Set(set), Item::Element(member)) => {
                if expected > 0 {
                    set.expect(member, expected, limits);
                }
                match seen.admit(&mut set.0, member, 0, limits.set).filter(|packed| packed.view().count > 0) {
                    Some(packed) => packed.splice(packed.view().end(), &Encoded::new(member).parts(), 1),
                    None => return set.insert(member, limits),
                }
            }
            (Collection::Hash(hash), Item::Field(field, value)) => {
                if expected > 0 {
                    hash.expect(expected, limits);
                }
                let Some(packed) = seen.admit(&mut hash.0, field, value.len(), limits.hash) else {
                    return hash.insert(field, value, limits);
                };
                let (field, value) = (Encoded::new(field), Encoded::new(value));
                packed.splice(packed.view().end(), [field.parts(), value.parts()].as_flattened(), 1);
            }
            (Collection::SortedSet(set), Item::Scored(member, score)) => {
                if expected > 0 {
                    set.expect(expected, limits);
                }
                let is_last = top_score.is_none_or(|top| score > top);
                *top_score = if is_last { Some(score) } else { *top_score };
                match seen.admit(&mut set.0, member, 0, limits.sorted_set).filter(|_| is_last) {
                    Some(packed) => insert_packed_at(packed, packed.view().body.len(), member, score),
                    None => return set.insert(member, score, limits).is_none(),
                }
            }
            _ => unreachable!("the caller gives items of the kind"),
        }
        true
    }

    /// None if no item came. A packed value may have room to spare.
    pub fn finish(self) -> Option<Value> {
        fn unless_void<T: DataType>(value: T) -> Option<Value> {
            (!value.is_void()).then(|| value.into_value())
        }
        match self.collection {
            Collection::List(list) => unless_void(list),
            Collection::Set(set) => unless_void(set),
            Collection::SortedSet(set) => unless_void(set),
            Collection::Hash(hash) => unless_void(hash),
        }
    }
}

impl Seen {
    /// Takes note of a name. Gives the packed form if the name is surely new and that can take it as it is.
    #[inline]
    fn admit<'a, L>(
        &mut self,
        form: &'a mut Form<L>,
        name: &[u8],
        value_len: usize,
        limits: PackLimits,
    ) -> Option<&'a mut Packed> {
        let Form::Packed(packed) = form else { return None };
        let hash = foldhash::fast::FixedState::default().hash_one(name) as usize;
        let (word, bit) = (&mut self.0[hash / 64 % self.0.len()], 1 << (hash % 64));
        let is_new = std::mem::replace(word, *word | bit) & bit == 0;
        let (style, count) = (packed.view().style, packed.view().count + 1);
        (is_new && style == Style::Listpack && packed.admit(count, name.len().max(value_len), limits)).then_some(packed)
    }
}
