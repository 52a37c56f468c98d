//! The writes that replace, move or remove a whole entry. Each takes the event that it records.

use redoubt_base::Millis;
use redoubt_values::{DataType, Kind, Value};

use crate::{
    Event, Expiry, Item, View,
    cell::{Meta, Payload},
    db::Found,
    store::Store,
};

/// What becomes of a key's deadline when its value is replaced.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Deadline {
    Clear,
    Keep,
    At(Millis),
}

impl View<'_> {
    /// Whether setting this deadline amounts to deleting the key.
    pub fn is_past(&self, deadline: Millis) -> bool {
        deadline <= self.now && self.expiry == Expiry::Remove
    }

    /// Stores a string, whatever the key held.
    #[inline]
    pub fn set_string(&mut self, key: &[u8], bytes: &[u8], deadline: Deadline, event: Event) {
        let target = self.find_to_write(key);
        let payload = if Store::fits_inline(key, Kind::String, bytes, false) {
            Payload::Inline(Kind::String, bytes)
        } else {
            let value = self.keyspace.string_of(bytes);
            Payload::Object(Kind::String, self.data_mut().store.add_object(value))
        };
        self.put(key, target, payload, |meta| Meta {
            deadline: match deadline {
                Deadline::Clear => None,
                Deadline::Keep => meta.deadline,
                Deadline::At(deadline) => Some(deadline),
            },
            edited: false,
            ..meta
        });
        self.record(key, event, 1);
    }

    /// Stores a value with no deadline, whatever the key held. An empty collection deletes the key instead.
    pub fn store<T: DataType>(&mut self, key: &[u8], value: T, event: Event) {
        if value.is_void() {
            self.delete(key);
        } else {
            self.place(key, Item { edited: true, ..value.into_value().into() }, event);
        }
    }

    /// Stores an item, whatever the key held.
    pub fn place(&mut self, key: &[u8], item: Item, event: Event) {
        self.put_item(key, item);
        self.record(key, event, 1);
    }

    /// As [`View::place`], but the key counts as new even if it existed, as when another is copied over it.
    pub fn supplant(&mut self, key: &[u8], item: Item, event: Event) {
        self.put_anew(key, item);
        self.record(key, event, 1);
    }

    /// Deletes a key as a command's side effect, and says whether it existed.
    pub fn delete(&mut self, key: &[u8]) -> bool {
        self.unlink(key, self.keyspace.options.lazy_free.implicit)
    }

    /// Deletes a key, and says whether it existed. `lazy` leaves a large value as [`crate::Garbage`].
    pub fn unlink(&mut self, key: &[u8], lazy: bool) -> bool {
        self.unlink_as(key, lazy, Event::DEL)
    }

    #[inline]
    pub fn unlink_as(&mut self, key: &[u8], lazy: bool, event: Event) -> bool {
        let Some(found) = self.find_to_write(key).1 else { return false };
        let value = self.keyspace.remove(self.db, found);
        self.keyspace.discard(value, lazy);
        self.record(key, event, 1);
        true
    }

    /// Gives an existing key a deadline, or takes its deadline away. Says whether the key exists.
    pub fn set_deadline(&mut self, key: &[u8], deadline: Option<Millis>) -> bool {
        let Some(found) = self.find_to_write(key).1 else { return false };
        self.prepare(found);
        let mut scratch = std::mem::take(&mut self.keyspace.scratch);
        let db = self.data_mut();
        let entry = db.store.entry(found.handle);
        let meta = Meta { deadline, ..entry.meta() };
        match (entry.deadline().and(deadline), entry.payload()) {
            (Some(deadline), _) => db.store.move_deadline(found.handle, deadline),
            (None, Payload::Object(kind, id)) => db.rewrite(found, key, Payload::Object(kind, id), meta),
            (None, Payload::Inline(kind, bytes)) => {
                bytes.clone_into(&mut scratch);
                db.rewrite(found, key, Payload::Inline(kind, &scratch), meta);
            }
        }
        self.keyspace.scratch = scratch;
        self.record(key, if deadline.is_some() { Event::EXPIRE } else { Event::PERSIST }, 1);
        true
    }

    /// Moves an entry to another key or database, replacing what is there. Says whether the source existed.
    pub fn transfer(&mut self, from: &[u8], to_db: usize, to: &[u8], [left, arrived]: [Event; 2]) -> bool {
        let Some(found) = self.find_to_write(from).1 else { return false };
        let entry = self.data().store.entry(found.handle);
        let (kind, meta) = (entry.kind(), entry.meta());
        let inline = if let Payload::Inline(_, bytes) = entry.payload() { bytes.to_vec() } else { Vec::new() };
        let value = self.keyspace.remove(self.db, found).unwrap_or(Value::Flat(kind, inline));
        let item = Item { value, deadline: meta.deadline, usage: Some(meta.usage), edited: meta.edited };
        self.select(to_db).put_anew(to, item);
        self.record(from, left, 0);
        self.select(to_db).record(to, arrived, 1);
        true
    }

    /// Records a further event of a write that has been made.
    pub fn announce(&mut self, key: &[u8], event: Event) {
        self.record(key, event, 0);
    }

    #[inline]
    pub(crate) fn record(&mut self, key: &[u8], event: Event, changes: usize) {
        self.keyspace.changes += changes as u64;
        self.keyspace.announce(self.db, key, event);
    }

    /// Readies an entry for a change.
    #[inline(always)]
    pub(crate) fn prepare(&mut self, found: Found) {
        self.keyspace.snapshots.preserve(&mut self.keyspace.dbs[self.db], found.handle);
        if self.touches {
            self.touch(found);
        }
    }

    #[inline]
    pub(crate) fn new_meta(&self) -> Meta {
        Meta {
            deadline: None,
            usage: self.keyspace.options.usage.initial(self.now),
            marks: self.data().marks,
            edited: false,
        }
    }

    fn put_anew(&mut self, key: &[u8], item: Item) {
        if self.keyspace.listening && self.find_to_write(key).1.is_some() {
            self.announce(key, Event::NEW);
        }
        self.put_item(key, item);
    }

    fn put_item(&mut self, key: &[u8], Item { value, deadline, usage, edited }: Item) {
        let target = self.find_to_write(key);
        let adjust = |meta: Meta| Meta { deadline, usage: usage.unwrap_or(meta.usage), edited, ..meta };
        match value {
            Value::Flat(kind, bytes) if Store::fits_inline(key, kind, &bytes, edited) => {
                self.put(key, target, Payload::Inline(kind, &bytes), adjust);
            }
            value => {
                let payload = Payload::Object(value.view().kind(), self.data_mut().store.add_object(value));
                self.put(key, target, payload, adjust);
            }
        }
    }

    #[inline]
    fn put(
        &mut self,
        key: &[u8],
        (hash, found): (u64, Option<Found>),
        payload: Payload,
        adjust: impl FnOnce(Meta) -> Meta,
    ) {
        let Some(found) = found else {
            let meta = adjust(self.new_meta());
            self.data_mut().insert(key, hash, payload, meta);
            return self.announce(key, Event::NEW);
        };
        self.prepare(found);
        let db = self.data_mut();
        let entry = db.store.entry(found.handle);
        let (meta, old) = (adjust(entry.meta()), entry.value_object());
        db.rewrite(found, key, payload, meta);
        if let Some(old) = old {
            let old = db.store.remove_object(old);
            self.keyspace.discard(Some(old), self.keyspace.options.lazy_free.implicit);
        }
    }
}
