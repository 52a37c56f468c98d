//! Changing a value in place.

use std::ops::{Deref, DerefMut};

use redoubt_values::{DataType, Kind, Value};

use crate::{
    Event, View, WrongType,
    cell::{Meta, Payload},
    db::Found,
    store::{MAX_EDITED_INLINE_BYTES, Store},
};

/// A key's value, lent out as its own type; an empty one if the key does not exist.
///
/// Call [`Edit::changed`] after changing it. Dropping the edit then stores the value, or deletes the key and records
/// that if the value is void. An edit that changed nothing leaves no trace, and creates no key.
pub struct Edit<'a, T: DataType> {
    view: View<'a>,
    key: &'a [u8],
    hash: u64,
    found: Option<Found>,
    /// The object that the value was lent from, unless it was copied out of its cell.
    object: Option<u32>,
    value: T,
    changed: bool,
}

impl View<'_> {
    #[inline(always)]
    pub fn edit<'a, T: DataType>(&'a mut self, key: &'a [u8]) -> Result<Edit<'a, T>, WrongType> {
        let (hash, found) = self.find_to_write(key);
        let (mut object, mut value) = (None, T::default());
        if let Some(found) = found {
            if self.data().store.entry(found.handle).kind() != T::KIND {
                return Err(WrongType);
            }
            self.prepare(found);
            let store = &mut self.keyspace.dbs[self.db].store;
            value = T::from_value(match store.entry(found.handle).payload() {
                Payload::Object(_, id) => store.lend_object(*object.insert(id)),
                Payload::Inline(kind, bytes) => {
                    bytes.clone_into(&mut self.keyspace.scratch);
                    Value::Flat(kind, std::mem::take(&mut self.keyspace.scratch))
                }
            });
        }
        Ok(Edit { view: self.select(self.db), key, hash, found, object, value, changed: false })
    }

    /// As [`View::edit`], for commands that never create the key.
    #[inline]
    pub fn edit_existing<'a, T: DataType>(&'a mut self, key: &'a [u8]) -> Result<Option<Edit<'a, T>>, WrongType> {
        Ok(Some(self.edit(key)?).filter(Edit::existed))
    }
}

impl<T: DataType> Edit<'_, T> {
    #[inline]
    pub fn existed(&self) -> bool {
        self.found.is_some()
    }

    /// Records that the value has changed.
    #[inline]
    pub fn changed(&mut self, event: Event) {
        self.changed_times(event, 1);
    }

    /// Records one event that stands for `count` changed elements. With a count of zero it does nothing.
    #[inline]
    pub fn changed_times(&mut self, event: Event, count: usize) {
        if count > 0 {
            self.record(event, count);
        }
    }

    /// Records an event that adds nothing to the count of changes, and so does not by itself get the command logged.
    pub fn changed_uncounted(&mut self, event: Event) {
        self.record(event, 0);
    }

    #[inline]
    fn record(&mut self, event: Event, count: usize) {
        if !std::mem::replace(&mut self.changed, true) && !self.existed() {
            self.view.announce(self.key, Event::NEW);
        }
        self.view.record(self.key, event, count);
    }

    fn delete(&mut self) {
        if let Some(found) = self.found {
            self.view.data_mut().remove(found);
        }
        self.view.announce(self.key, Event::DEL);
    }

    #[inline]
    fn write(&mut self, payload: Payload) {
        match self.found {
            Some(found) => {
                let db = self.view.data_mut();
                let meta = Meta { edited: true, ..db.store.entry(found.handle).meta() };
                db.rewrite(found, self.key, payload, meta);
            }
            None => {
                let meta = Meta { edited: true, ..self.view.new_meta() };
                self.view.data_mut().insert(self.key, self.hash, payload, meta);
            }
        }
    }

    #[inline]
    fn recycle(&mut self, buffer: Vec<u8>) {
        if (self.view.keyspace.scratch.capacity()..=8 * MAX_EDITED_INLINE_BYTES).contains(&buffer.capacity()) {
            self.view.keyspace.scratch = buffer;
        }
    }
}

impl<T: DataType> Drop for Edit<'_, T> {
    #[inline]
    fn drop(&mut self) {
        if self.changed && self.value.is_void() {
            return self.delete();
        }
        match (std::mem::take(&mut self.value).into_value(), self.object) {
            (Value::Flat(kind, bytes), object) if self.changed && Store::fits_inline(self.key, kind, &bytes, true) => {
                self.write(Payload::Inline(kind, &bytes));
                if let Some(id) = object {
                    self.view.data_mut().store.remove_object(id);
                }
                self.recycle(bytes);
            }
            (value, Some(id)) => self.view.data_mut().store.return_object(id, trimmed(value)),
            (value, None) if self.changed => {
                let id = self.view.data_mut().store.add_object(trimmed(value));
                self.write(Payload::Object(T::KIND, id));
            }
            (Value::Flat(_, bytes), None) => self.recycle(bytes),
            (_, None) => {}
        }
    }
}

/// A packed collection without the spare room of a doubled vector.
#[inline]
fn trimmed(mut value: Value) -> Value {
    if let Value::Flat(kind, bytes) = &mut value
        && *kind != Kind::String
        && bytes.capacity() > bytes.len() + bytes.len() / 4
    {
        bytes.shrink_to(bytes.len() + bytes.len() / 8);
    }
    value
}

impl<T: DataType> Deref for Edit<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T: DataType> DerefMut for Edit<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        &mut self.value
    }
}
