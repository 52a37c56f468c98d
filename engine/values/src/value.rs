//! A value of any type, and the trait through which the keyspace lends it out as its own type.

use std::sync::Arc;

use redoubt_base::block_bytes;

use crate::{
    Frozen, Large,
    sharing::{Action, Holder},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    String,
    List,
    Set,
    SortedSet,
    Hash,
    Stream,
}

impl Kind {
    /// In the order of their discriminants.
    pub const ALL: [Self; 6] = [Self::String, Self::List, Self::Set, Self::SortedSet, Self::Hash, Self::Stream];

    /// The name that TYPE gives.
    pub fn name(self) -> &'static str {
        ["string", "list", "set", "zset", "hash", "stream"][self as usize]
    }
}

/// An owned value: live with [`Large`], or part of a snapshot with [`Frozen`].
#[derive(Clone)]
pub enum Value<L = Large> {
    /// A string, or a packed collection.
    Flat(Kind, Vec<u8>),
    /// A long string, which snapshots share.
    Shared(Arc<Vec<u8>>),
    Large(L),
}

/// A borrowed value, wherever it is stored.
pub enum ValueRef<'a, L = Large> {
    Flat(Kind, &'a [u8]),
    Large(&'a L),
}

/// A value to save. A large one is owned, so that whoever saves it can let go of its parts along the way.
pub enum FrozenRef<'a> {
    Flat(Kind, &'a [u8]),
    Large(Frozen),
}

impl<L> Clone for ValueRef<'_, L> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<L> Copy for ValueRef<'_, L> {}

impl<L> Value<L> {
    #[inline]
    pub fn view(&self) -> ValueRef<'_, L> {
        match self {
            Self::Flat(kind, bytes) => ValueRef::Flat(*kind, bytes),
            Self::Shared(bytes) => ValueRef::Flat(Kind::String, bytes),
            Self::Large(large) => ValueRef::Large(large),
        }
    }
}

impl Value {
    /// Strings of this many bytes or more are shared with snapshots, not copied.
    pub const MIN_SHARED_BYTES: usize = 16 * 1024;

    pub fn string(bytes: Vec<u8>) -> Self {
        if bytes.len() < Self::MIN_SHARED_BYTES { Self::Flat(Kind::String, bytes) } else { Self::Shared(bytes.into()) }
    }

    /// The same value, ready to be stored: with no room to spare, and shared if it is a long string.
    pub fn tightened(self) -> Self {
        let Self::Flat(kind, mut bytes) = self else { return self };
        bytes.shrink_to_fit();
        if kind == Kind::String { Self::string(bytes) } else { Self::Flat(kind, bytes) }
    }

    /// The value as it is now, for another thread to read while this one changes.
    pub fn freeze(&self) -> Value<Frozen> {
        match self {
            Self::Flat(kind, bytes) => Value::Flat(*kind, bytes.clone()),
            Self::Shared(bytes) => Value::Shared(bytes.clone()),
            Self::Large(large) => Value::Large(large.freeze()),
        }
    }

    /// The heap bytes that the value owns.
    pub fn allocated_bytes(&self) -> usize {
        match self {
            Self::Flat(_, bytes) => block_bytes(bytes.capacity()),
            Self::Shared(bytes) => bytes.part_bytes(),
            Self::Large(large) => large.allocated_bytes(),
        }
    }

    /// A copy that shares no part with it.
    pub fn duplicate(&self) -> Self {
        let mut copy = self.clone();
        copy.apply(Action::Unshare);
        copy
    }

    /// Call it before dropping a live value that may have readers, so that what they hold counts among the remnants.
    /// It takes a step for each part.
    pub fn leave_shared_parts(&mut self) {
        self.apply(Action::Leave);
    }

    fn apply(&mut self, action: Action) {
        match self {
            Self::Flat(..) => {}
            Self::Shared(bytes) => bytes.apply(action),
            Self::Large(Large::List(list)) => list.apply(action),
            Self::Large(Large::Set(set)) => set.apply(action),
            Self::Large(Large::SortedSet(set)) => set.members.apply(action),
            Self::Large(Large::Hash(hash)) => hash.apply(action),
            Self::Large(Large::Stream(stream)) => stream.apply(action),
        }
    }
}

impl<'a> ValueRef<'a> {
    pub fn freeze(self) -> FrozenRef<'a> {
        match self {
            Self::Flat(kind, bytes) => FrozenRef::Flat(kind, bytes),
            Self::Large(large) => FrozenRef::Large(large.freeze()),
        }
    }

    #[inline]
    pub fn kind(self) -> Kind {
        match self {
            Self::Flat(kind, _) => kind,
            Self::Large(large) => large.kind(),
        }
    }
}

/// One data type, as commands read and edit it. Its conversions are only given values of its own [`Self::KIND`].
pub trait DataType: Default {
    const KIND: Kind;

    /// The read-only form.
    type Ref<'a>: Copy;

    fn view(value: ValueRef<'_>) -> Self::Ref<'_>;

    /// Takes constant time, as does [`Self::into_value`]: every edit goes through both.
    fn from_value(value: Value) -> Self;

    fn into_value(self) -> Value;

    /// Whether a key that holds this ceases to exist, as one with an empty list does.
    fn is_void(&self) -> bool;
}
