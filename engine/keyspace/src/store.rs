//! The entries of one database, by handle: their cells, and the objects that cells refer to.

use std::sync::Arc;

use redoubt_base::Millis;
use redoubt_values::{ChunkVec, DataType, Frozen, Kind, Value, ValueRef, table::Rehash};

use crate::{
    WrongType,
    cell::{self, Header, LONG_KEY, Meta, Payload},
    index::Hasher,
    slab::{Handle, MAX_CELL_BYTES, Slab},
};

/// The longest value kept in its cell if it is of the kind that gets edited, in bytes: an edit copies it out and back.
pub const MAX_EDITED_INLINE_BYTES: usize = 512;

/// An entry outside any database, without its key.
pub struct Item {
    pub value: Value,
    pub deadline: Option<Millis>,
    /// From [`crate::Usage`]; a new key's when absent.
    pub usage: Option<u32>,
    /// Whether a string has been changed in place, which OBJECT ENCODING reports.
    pub edited: bool,
}

impl From<Value> for Item {
    fn from(value: Value) -> Self {
        Self { value, deadline: None, usage: None, edited: false }
    }
}

/// A stored key, to read.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub(crate) header: Header,
    pub(crate) handle: Handle,
    cell: &'a [u8],
    store: &'a Store,
}

impl<'a> Entry<'a> {
    #[inline]
    pub fn key(self) -> &'a [u8] {
        let field = &self.cell[self.header.key_range()];
        if self.header.has_object_key() { self.store.long_key(cell::object_id(field)) } else { field }
    }

    #[inline(always)]
    pub(crate) fn has_key(self, key: &[u8]) -> bool {
        let own = self.key();
        // Most keys are covered by their first and last sixteen bytes, which is quicker than a call to compare them.
        match (own.len(), own.len() == key.len()) {
            (_, false) => false,
            (8..16, _) => own.first_chunk::<8>() == key.first_chunk() && own.last_chunk::<8>() == key.last_chunk(),
            (16..=32, _) => own.first_chunk::<16>() == key.first_chunk() && own.last_chunk::<16>() == key.last_chunk(),
            _ => own == key,
        }
    }

    #[inline]
    pub fn kind(self) -> Kind {
        self.header.kind()
    }

    #[inline]
    pub fn deadline(self) -> Option<Millis> {
        self.header.deadline(self.cell)
    }

    #[inline(always)]
    pub fn value(self) -> ValueRef<'a> {
        match self.payload() {
            Payload::Inline(kind, bytes) => ValueRef::Flat(kind, bytes),
            Payload::Object(_, id) => self.store.objects[id as usize].view(),
        }
    }

    /// The value, if it has this type.
    #[inline(always)]
    pub fn typed<T: DataType>(self) -> Result<T::Ref<'a>, WrongType> {
        if self.kind() == T::KIND { Ok(T::view(self.value())) } else { Err(WrongType) }
    }

    /// The value, if it is a string that can be held on to without a copy.
    #[inline]
    pub fn shared_string(self) -> Option<&'a Arc<Vec<u8>>> {
        match &self.store.objects[self.value_object()? as usize] {
            Value::Shared(bytes) => Some(bytes),
            _ => None,
        }
    }

    /// When and how often the key was used, for [`crate::Usage`] to interpret.
    pub fn usage(self) -> u32 {
        self.header.usage()
    }

    /// Whether the value has been changed in place since it was stored.
    pub fn is_edited(self) -> bool {
        self.header.is_edited()
    }

    /// The bytes that the entry takes, with its share of the table.
    pub fn memory_bytes(self) -> usize {
        const TABLE_SHARE_BYTES: usize = 14;
        let objects = self.objects().map(|id| size_of::<Value>() + self.store.objects[id as usize].allocated_bytes());
        TABLE_SHARE_BYTES + self.store.slab.cell_bytes(self.handle) + objects.sum::<usize>()
    }

    /// A copy of the value and deadline.
    pub fn to_item(self) -> Item {
        let value = match self.payload() {
            Payload::Inline(kind, bytes) => Value::Flat(kind, bytes.to_vec()),
            Payload::Object(_, id) => self.store.objects[id as usize].duplicate(),
        };
        Item { value, deadline: self.deadline(), usage: None, edited: self.is_edited() }
    }

    /// The value as it is now, in the form that snapshots hold.
    pub fn freeze(self) -> Value<Frozen> {
        match self.payload() {
            Payload::Inline(kind, bytes) => Value::Flat(kind, bytes.to_vec()),
            Payload::Object(_, id) => self.store.objects[id as usize].freeze(),
        }
    }

    #[inline]
    pub(crate) fn is_due(self, now: Millis) -> bool {
        self.deadline().is_some_and(|deadline| deadline < now)
    }

    #[inline]
    pub(crate) fn payload(self) -> Payload<'a> {
        let field = &self.cell[self.header.value_range()];
        if self.header.has_object_value() {
            Payload::Object(self.kind(), cell::object_id(field))
        } else {
            Payload::Inline(self.kind(), field)
        }
    }

    #[inline]
    pub(crate) fn meta(self) -> Meta {
        Meta { deadline: self.deadline(), usage: self.usage(), marks: self.header.marks(), edited: self.is_edited() }
    }

    fn key_object(self) -> Option<u32> {
        self.header.has_object_key().then(|| cell::object_id(&self.cell[self.header.key_range()]))
    }

    #[inline]
    pub(crate) fn value_object(self) -> Option<u32> {
        self.header.has_object_value().then(|| cell::object_id(&self.cell[self.header.value_range()]))
    }

    fn objects(self) -> impl Iterator<Item = u32> {
        self.key_object().into_iter().chain(self.value_object())
    }
}

pub struct Store {
    pub slab: Slab,
    objects: ChunkVec<Value, 1024>,
    vacant_objects: Vec<u32>,
    hasher: Hasher,
    /// How many entries have a deadline, and the sum of those deadlines.
    pub timed: usize,
    pub deadline_sum: i128,
}

const NOTHING: Value = Value::Flat(Kind::String, Vec::new());

impl Store {
    pub fn new(hasher: Hasher) -> Self {
        let (slab, objects) = Default::default();
        Self { slab, objects, vacant_objects: Vec::new(), hasher, timed: 0, deadline_sum: 0 }
    }

    #[inline]
    pub fn entry(&self, handle: Handle) -> Entry<'_> {
        let cell = self.slab.get(handle);
        Entry { header: Header::read(cell), handle, cell, store: self }
    }

    /// With the key's slot in it, which a table's own rehashing has no need of.
    #[inline]
    pub fn full_hash(&self, handle: Handle) -> u64 {
        self.hasher.hash(self.entry(handle).key())
    }

    #[inline(always)]
    pub fn update_header(&mut self, handle: Handle, update: impl FnOnce(Header) -> Header) {
        let cell = self.slab.get_mut(handle);
        update(Header::read(cell)).write(cell);
    }

    /// Whether a flat value belongs in its entry's cell. It leaves room for a deadline, so adding one moves nothing out.
    #[inline]
    pub fn fits_inline(key: &[u8], kind: Kind, bytes: &[u8], edited: bool) -> bool {
        if kind == Kind::String && !edited {
            cell::size_for(key.len(), bytes.len(), true) <= MAX_CELL_BYTES
        } else {
            bytes.len() <= MAX_EDITED_INLINE_BYTES
        }
    }

    #[inline]
    pub fn create(&mut self, key: &[u8], payload: Payload, meta: Meta) -> Handle {
        let timed = meta.deadline.is_some();
        let handle = self.slab.allocate(cell::size_for(key.len(), payload.stored_len(), timed), timed);
        if key.len() < LONG_KEY {
            cell::write(self.slab.get_mut(handle), key.len(), payload, meta).copy_from_slice(key);
        } else {
            let id = self.add_object(Value::Flat(Kind::String, key.to_vec()));
            cell::write(self.slab.get_mut(handle), key.len(), payload, meta).copy_from_slice(&id.to_le_bytes());
        }
        self.count_deadline(handle, None, meta.deadline);
        handle
    }

    /// Changes all but the key, in the same cell if it suits. The old value's object is the caller's to deal with.
    #[inline]
    pub fn rewrite(&mut self, handle: Handle, key: &[u8], payload: Payload, meta: Meta) -> Handle {
        // The header tells the cell's class as well as its page would, and is in the cache already.
        let (entry, timed) = (self.entry(handle), meta.deadline.is_some());
        let (old, bytes) = (entry.deadline(), cell::size_for(key.len(), payload.stored_len(), timed));
        if old.is_some() != timed || !Slab::is_same_size(entry.header.value_range().end, bytes) {
            self.destroy(handle);
            return self.create(key, payload, meta);
        }
        cell::write(self.slab.get_mut(handle), key.len(), payload, meta);
        self.count_deadline(handle, old, meta.deadline);
        handle
    }

    /// The entry must have a deadline already.
    pub fn move_deadline(&mut self, handle: Handle, deadline: Millis) {
        self.count_deadline(handle, self.entry(handle).deadline(), Some(deadline));
        cell::write_deadline(self.slab.get_mut(handle), deadline);
    }

    /// Frees the cell and the key. The value's object is the caller's to deal with.
    pub fn destroy(&mut self, handle: Handle) {
        let entry = self.entry(handle);
        let (deadline, key_object) = (entry.deadline(), entry.key_object());
        if let Some(id) = key_object {
            self.remove_object(id);
        }
        self.count_deadline(handle, deadline, None);
        self.slab.free(handle);
    }

    pub fn add_object(&mut self, value: Value) -> u32 {
        if let Some(id) = self.vacant_objects.pop() {
            self.objects[id as usize] = value;
            return id;
        }
        self.objects.push(value);
        self.objects.len() as u32 - 1
    }

    pub fn remove_object(&mut self, id: u32) -> Value {
        let value = self.lend_object(id);
        self.vacant_objects.push(id);
        if self.vacant_objects.len() == self.objects.len() && self.objects.len() > 64 {
            (self.objects, self.vacant_objects) = Default::default();
        }
        value
    }

    /// Objects are numbered from zero. A vacant number has an empty string.
    pub fn object_mut(&mut self, id: usize) -> Option<&mut Value> {
        (id < self.objects.len()).then(|| &mut self.objects[id])
    }

    /// Takes an object out, keeping its number for [`Store::return_object`].
    #[inline]
    pub fn lend_object(&mut self, id: u32) -> Value {
        std::mem::replace(&mut self.objects[id as usize], NOTHING)
    }

    #[inline]
    pub fn return_object(&mut self, id: u32, value: Value) {
        self.objects[id as usize] = value;
    }

    /// The bytes that are allocated but hold no entry.
    #[inline]
    pub fn spare_bytes(&self) -> usize {
        self.slab.spare_bytes() + self.vacant_objects.len() * size_of::<Value>()
    }

    /// All that it holds. It takes a step for each object and each part of one.
    pub fn allocated_bytes(&self) -> usize {
        let objects: usize = self.objects.iter().map(Value::allocated_bytes).sum();
        self.slab.allocated_bytes() + self.objects.allocated_bytes() + objects
    }

    #[cold]
    fn long_key(&self, id: u32) -> &[u8] {
        redoubt_values::Text::view(self.objects[id as usize].view())
    }

    #[inline]
    fn count_deadline(&mut self, handle: Handle, old: Option<Millis>, new: Option<Millis>) {
        if let Some(old) = old {
            self.timed -= 1;
            self.deadline_sum -= i128::from(old);
        }
        if let Some(new) = new {
            self.timed += 1;
            self.deadline_sum += i128::from(new);
            self.slab.note_deadline(handle, new);
        }
    }
}

impl Rehash for Store {
    #[inline]
    fn hash(&self, handle: Handle) -> u64 {
        self.hasher.sip.hash(self.entry(handle).key())
    }

    #[inline]
    fn prefetch(&self, handle: Handle) {
        self.slab.prefetch(handle);
    }
}
