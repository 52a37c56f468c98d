//! The collections that have outgrown their packed form, and their snapshots.

use crate::{
    Contents, Kind,
    hash::LargeHash,
    list::LargeList,
    packed::{PackedRef, Style},
    set::LargeSet,
    sorted_set::LargeSortedSet,
    stream::StreamData,
};

/// Each variant is boxed, to keep a [`crate::Value`] small.
#[derive(Clone)]
pub enum Large {
    List(Box<LargeList>),
    Set(Box<LargeSet>),
    SortedSet(Box<LargeSortedSet>),
    Hash(Box<LargeHash>),
    Stream(Box<StreamData>),
}

/// The elements of a [`Large`] at one instant. It can be sent to another thread.
#[derive(Clone)]
pub enum Frozen {
    /// Of a list, set, sorted set or hash.
    Collection(Contents),
    Stream(Box<StreamData>),
}

impl Large {
    #[inline]
    pub fn kind(&self) -> Kind {
        match self {
            Self::List(_) => Kind::List,
            Self::Set(_) => Kind::Set,
            Self::SortedSet(_) => Kind::SortedSet,
            Self::Hash(_) => Kind::Hash,
            Self::Stream(_) => Kind::Stream,
        }
    }

    /// The name that OBJECT ENCODING gives.
    pub fn encoding(&self) -> &'static str {
        match self {
            Self::List(list) if !list.is_quicklist => "listpack",
            _ => large_encoding(self.kind()),
        }
    }

    /// Copies a pointer for each chunk or group of chunks, and no element.
    pub fn freeze(&self) -> Frozen {
        let of_groups = |groups| Frozen::Collection(Contents::of_groups(self.kind(), self.count(), groups));
        match self {
            Self::List(list) => Frozen::Collection(Contents::of_list(list)),
            Self::Set(set) => of_groups(set.groups()),
            Self::SortedSet(set) => of_groups(set.members.groups()),
            Self::Hash(hash) => of_groups(hash.groups()),
            Self::Stream(stream) => Frozen::Stream(stream.clone()),
        }
    }

    /// The heap bytes that it owns. Takes at most a step for each chunk.
    pub fn allocated_bytes(&self) -> usize {
        match self {
            Self::List(list) => list.allocated_bytes(),
            Self::Set(set) => set.allocated_bytes(),
            Self::SortedSet(set) => set.allocated_bytes(),
            Self::Hash(hash) => hash.allocated_bytes(),
            Self::Stream(stream) => stream.allocated_bytes(),
        }
    }

    /// How many elements it holds.
    pub fn count(&self) -> usize {
        match self {
            Self::List(list) => list.len(),
            Self::Set(set) => set.len(),
            Self::SortedSet(set) => set.len(),
            Self::Hash(hash) => hash.len(),
            Self::Stream(stream) => stream.count(),
        }
    }
}

fn large_encoding(kind: Kind) -> &'static str {
    match kind {
        Kind::String => "raw",
        Kind::List => "quicklist",
        Kind::Set | Kind::Hash => "hashtable",
        Kind::SortedSet => "skiplist",
        Kind::Stream => "stream",
    }
}

/// The name that OBJECT ENCODING gives to a packed collection.
pub fn packed_encoding(kind: Kind, bytes: &[u8]) -> &'static str {
    match PackedRef::new(bytes).style {
        Style::Listpack => "listpack",
        Style::Integers { .. } => "intset",
        Style::Outgrown => large_encoding(kind),
    }
}
