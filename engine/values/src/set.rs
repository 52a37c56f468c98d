//! Sets. Packed, they hold sorted integers or else members in the order of insertion.

use std::ops::Range;

use either::Either;
use redoubt_base::number::{format_int, parse_i64};

use crate::{
    Element, Limits, Members,
    dictionary::{Dictionary, Layout},
    form::{Form, FormRef, collection},
    packed::{Encoded, Entry, Integers, MAX_PACKED_ENTRIES, Packed, Style},
};

collection!(
    /// Distinct strings.
    Set,
    SetRef,
    LargeSet
);

pub type LargeSet = Dictionary<MemberRecord>;

/// The member alone.
#[derive(Clone, Default)]
pub struct MemberRecord;

impl Layout for MemberRecord {
    #[inline]
    fn name(record: &[u8]) -> &[u8] {
        record
    }
}

impl SetRef<'_> {
    #[inline]
    pub fn contains(self, member: &[u8]) -> bool {
        match self.0 {
            FormRef::Packed(packed) => match Integers::of(packed) {
                Some(integers) => parse_i64(member).is_some_and(|value| integers.search(value).is_ok()),
                None => packed.find::<false>(&Encoded::new(member)).is_some(),
            },
            FormRef::Large(large) => large.find(member).is_ok(),
        }
    }
}

impl<'a> Members for SetRef<'a> {
    type Item = Element<'a>;

    fn slot_count(self) -> usize {
        self.len()
    }

    fn is_packed(self) -> bool {
        matches!(self.0, FormRef::Packed(_))
    }

    fn slots(self, slots: Range<usize>) -> impl Iterator<Item = Element<'a>> {
        match self.0 {
            FormRef::Packed(packed) => Either::Left(match Integers::of(packed) {
                Some(integers) => Either::Left(slots.map(move |index| integers.get(index).into())),
                None => Either::Right(packed.entries().take(slots.end).skip(slots.start).map(Entry::element)),
            }),
            FormRef::Large(large) => Either::Right(large.records(slots).map(Element::Bytes)),
        }
    }
}

impl Set {
    /// Announces `count` insertions that start with `first`. Redis picks an encoding by these two.
    #[inline]
    pub fn expect(&mut self, first: &[u8], count: usize, limits: &Limits) {
        let Form::Packed(packed) = &mut self.0 else { return };
        let fits_integers = count <= max_integers(limits);
        if packed.0.is_empty() {
            let is_integers = fits_integers && parse_i64(first).is_some();
            packed.reset(if is_integers { Style::Integers { width: 1 } } else { Style::Listpack });
        }
        let stays = match packed.view().style {
            Style::Integers { .. } if fits_integers => true,
            Style::Integers { .. } => spell_out(packed).outgrow(count, 0),
            _ => packed.admit(count, 0, limits.set),
        };
        if !stays {
            self.enlarge();
        }
    }

    /// Whether the member is new.
    #[inline]
    pub fn insert(&mut self, member: &[u8], limits: &Limits) -> bool {
        match &mut self.0 {
            Form::Large(large) => insert_large(large, member),
            Form::Packed(packed) if packed.0.is_empty() => {
                self.expect(member, 1, limits);
                self.insert(member, limits)
            }
            Form::Packed(packed) => insert_packed(packed, member, limits).unwrap_or_else(|| {
                self.enlarge();
                self.insert(member, limits)
            }),
        }
    }

    /// Whether the member was there.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        let packed = match &mut self.0 {
            Form::Packed(packed) => packed,
            Form::Large(large) => return large.remove_named(member),
        };
        let Some(integers) = Integers::of(packed.view()) else { return packed.remove::<false>(member) };
        let Some(index) = parse_i64(member).and_then(|value| integers.search(value).ok()) else { return false };
        packed.splice(integers.span(index..index + 1), &[], -1);
        true
    }

    #[cold]
    fn enlarge(&mut self) {
        let mut large = Box::default();
        for member in self.read().iter() {
            insert_large(&mut large, &member);
        }
        self.0 = Form::Large(large);
    }
}

fn max_integers(limits: &Limits) -> usize {
    limits.intset_entries.min(MAX_PACKED_ENTRIES)
}

#[inline]
fn insert_large(large: &mut LargeSet, member: &[u8]) -> bool {
    large.find(member).map_err(|vacant| large.insert(vacant, &[member])).is_err()
}

/// Whether the member is new, or none if it needs the large form.
fn insert_packed(packed: &mut Packed, member: &[u8], limits: &Limits) -> Option<bool> {
    let (entry, count) = (Encoded::new(member), packed.view().count + 1);
    let stays = match (Integers::of(packed.view()), parse_i64(member)) {
        (Some(integers), Some(value)) => {
            let Err(index) = integers.search(value) else { return Some(false) };
            if count <= max_integers(limits) {
                packed.insert_integer(index, value);
                return Some(true);
            }
            spell_out(packed).outgrow(count, member.len())
        }
        (Some(integers), None) => {
            let longest = integers.iter().map(|value| format_int(value).len()).fold(member.len(), usize::max);
            spell_out(packed).admit(count, longest, limits.set)
        }
        (None, _) if packed.view().find::<false>(&entry).is_some() => return Some(false),
        (None, _) => packed.admit(count, member.len(), limits.set),
    };
    stays.then(|| packed.splice(packed.view().end(), &entry.parts(), 1))?;
    Some(true)
}

/// Turns sorted integers into entries, in the same order.
fn spell_out(packed: &mut Packed) -> &mut Packed {
    let values: Vec<i64> = Integers::of(packed.view()).into_iter().flat_map(Integers::iter).collect();
    packed.reset(Style::Listpack);
    for value in values {
        packed.splice(packed.view().end(), &Encoded::int(value).parts(), 1);
    }
    packed
}
