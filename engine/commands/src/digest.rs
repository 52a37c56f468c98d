//! The fingerprints of DEBUG DIGEST and DEBUG DIGEST-VALUE. They depend on the data and not on how it is stored, and
//! equal Redis's, so any two servers can be compared.
//!
//! As on Redis, they cover whether a key has a deadline but not when, and a stream's entries but not its groups.

use std::fmt;

use redoubt_base::number::format_f64_tersely;
use redoubt_keyspace::{Entry, Expiry, Keyspace};
use redoubt_values::{Contents, Frozen, Item, Kind, Value, stream::StreamId};
use sha1::{Digest as _, Sha1};

/// All zeros stands for a missing key, or for no keys. It displays as forty hexadecimal digits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Digest([u8; 20]);

impl Digest {
    /// Of every key in every database, those that are due but not removed yet included.
    pub fn of_keyspace(keyspace: &mut Keyspace) -> Self {
        let mut whole = Self::default();
        for index in 0..keyspace.databases() {
            let mut db = keyspace.view(index, 0);
            db.expiry = Expiry::Ignore;
            if db.count() > 0 {
                whole.chain(&(index as u32).to_be_bytes());
            }
            for entry in db.entries() {
                let mut one = Self::of_sequence(&[entry.key()]);
                one.chain_value(entry);
                whole.toss_in(&one.0);
            }
        }
        whole
    }

    /// Of one value, without its key.
    pub fn of_value(entry: Entry) -> Self {
        let mut digest = Self::default();
        digest.chain_value(entry);
        digest
    }

    fn of_sequence(parts: &[&[u8]]) -> Self {
        let mut digest = Self::default();
        parts.iter().for_each(|part| digest.chain(part));
        digest
    }

    /// Adds bytes whose place among their like does not matter.
    fn toss_in(&mut self, bytes: &[u8]) {
        self.0.iter_mut().zip(Sha1::digest(bytes)).for_each(|(byte, other)| *byte ^= other);
    }

    /// Adds bytes whose place matters.
    fn chain(&mut self, bytes: &[u8]) {
        self.toss_in(bytes);
        self.0 = Sha1::digest(self.0).into();
    }

    fn chain_value(&mut self, entry: Entry) {
        let type_number: u32 = match entry.kind() {
            Kind::String => 0,
            Kind::List => 1,
            Kind::Set => 2,
            Kind::SortedSet => 3,
            Kind::Hash => 4,
            Kind::Stream => 6,
        };
        self.chain(&type_number.to_be_bytes());
        match entry.freeze() {
            Value::Flat(Kind::String, bytes) => self.chain(&bytes),
            Value::Shared(bytes) => self.chain(&bytes),
            Value::Flat(kind, bytes) => self.add_collection(Contents::of_packed(kind, bytes)),
            Value::Large(Frozen::Collection(contents)) => self.add_collection(contents),
            Value::Large(Frozen::Stream(stream)) => {
                for entry in stream.entries.ascending(StreamId::MIN) {
                    self.chain(format!("{}.{}", entry.id.millis, entry.id.sequence).as_bytes());
                    entry.fields().flat_map(<[_; 2]>::from).for_each(|text| self.chain(&text));
                }
            }
        }
        if entry.deadline().is_some() {
            self.toss_in(b"!!expire!!");
        }
    }

    fn add_collection(&mut self, contents: Contents) {
        let is_ordered = contents.kind() == Kind::List;
        contents.for_each(|item| match item {
            Item::Element(element) if is_ordered => self.chain(element),
            Item::Element(member) => self.toss_in(member),
            Item::Field(field, value) => self.toss_in(&Self::of_sequence(&[field, value]).0),
            Item::Scored(member, score) => self.toss_in(&Self::of_sequence(&[member, &format_f64_tersely(score)]).0),
        });
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(out, "{byte:02x}"))
    }
}
