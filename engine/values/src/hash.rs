//! Hashes. Packed, fields and values alternate in the order of insertion.

use std::ops::Range;

use either::Either;

use crate::{
    Element, Limits, Members,
    dictionary::{Dictionary, Layout},
    form::{Form, FormRef, collection},
    packed::{Encoded, Entry},
};

collection!(
    /// A map from fields to values.
    Hash,
    HashRef,
    LargeHash
);

pub type LargeHash = Dictionary<FieldRecord>;

/// The field as a packed string, then the value.
#[derive(Clone, Default)]
pub struct FieldRecord;

impl FieldRecord {
    #[inline]
    pub fn split(record: &[u8]) -> (&[u8], &[u8]) {
        let (field, value) = Entry::split(record);
        (field.decode().expect_err("a record's field is stored as a string"), value)
    }
}

impl Layout for FieldRecord {
    #[inline]
    fn name(record: &[u8]) -> &[u8] {
        Self::split(record).0
    }
}

impl<'a> HashRef<'a> {
    #[inline]
    pub fn get(self, field: &[u8]) -> Option<Element<'a>> {
        match self.0 {
            FormRef::Packed(packed) => Some(packed.find::<true>(&Encoded::new(field))?.last.element()),
            FormRef::Large(large) => Some(FieldRecord::split(large.record(large.find(field).ok()?)).1.into()),
        }
    }
}

impl<'a> Members for HashRef<'a> {
    /// A field and its value.
    type Item = (Element<'a>, Element<'a>);

    fn slot_count(self) -> usize {
        self.len()
    }

    fn is_packed(self) -> bool {
        matches!(self.0, FormRef::Packed(_))
    }

    fn slots(self, slots: Range<usize>) -> impl Iterator<Item = Self::Item> {
        match self.0 {
            FormRef::Packed(packed) => {
                let pairs = packed.pairs().take(slots.end).skip(slots.start);
                Either::Left(pairs.map(|(field, value)| (field.element(), value.element())))
            }
            FormRef::Large(large) => {
                let pairs = large.records(slots).map(FieldRecord::split);
                Either::Right(pairs.map(|(field, value)| (field.into(), value.into())))
            }
        }
    }
}

impl Hash {
    /// Announces `count` insertions. If they alone pass the threshold, the encoding changes at once.
    #[inline]
    pub fn expect(&mut self, count: usize, limits: &Limits) {
        if self.0.must_enlarge(count, limits.hash) {
            self.enlarge();
        }
    }

    /// Whether the field is new.
    #[inline]
    pub fn insert(&mut self, field: &[u8], value: &[u8], limits: &Limits) -> bool {
        let packed = match &mut self.0 {
            Form::Packed(packed) => packed,
            Form::Large(large) => return insert_large(large, field, value),
        };
        let (name, view) = (Encoded::new(field), packed.view());
        let (span, is_new) = view.find::<true>(&name).map_or((view.end(), true), |found| (found.span, false));
        if !packed.admit(view.count + usize::from(is_new), field.len().max(value.len()), limits.hash) {
            self.enlarge();
            return self.insert(field, value, limits);
        }
        packed.splice(span, [name.parts(), Encoded::new(value).parts()].as_flattened(), is_new.into());
        is_new
    }

    /// Whether the field was there.
    pub fn remove(&mut self, field: &[u8]) -> bool {
        match &mut self.0 {
            Form::Packed(packed) => packed.remove::<true>(field),
            Form::Large(large) => large.remove_named(field),
        }
    }

    #[cold]
    fn enlarge(&mut self) {
        let mut large = Box::default();
        for (field, value) in self.read().iter() {
            insert_large(&mut large, &field, &value);
        }
        self.0 = Form::Large(large);
    }
}

#[inline]
fn insert_large(large: &mut LargeHash, field: &[u8], value: &[u8]) -> bool {
    let name = Encoded::string(field);
    let record = [name.parts()[0], field, value];
    match large.find(field) {
        Ok(id) => {
            large.replace(id, &record);
            false
        }
        Err(vacant) => {
            large.insert(vacant, &record);
            true
        }
    }
}
