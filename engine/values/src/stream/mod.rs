//! Streams: entries in the order of their ids, and the consumer groups that read them.
//!
//! Every part is shared between clones, so a clone is the stream's snapshot.

mod entries;
mod group;
mod id;
mod node;
mod restore;
mod shared_map;

use std::ops::{Deref, DerefMut};

pub use entries::{Entries, Keep, StreamCounters};
pub use group::{Consumer, ConsumerGroup, ConsumerGroups, Delivery};
pub use id::{IdText, StreamId};
pub use node::{MAX_STREAM_ENTRY_BYTES, NodeLimits, StreamEntry, StreamNode};
pub use restore::{GroupBuilder, StreamBuilder, StreamDamage};

use crate::{DataType, Kind, Large, Value, ValueRef, sharing::Action};

#[derive(Clone, Default)]
pub struct StreamData {
    pub entries: Entries,
    pub groups: ConsumerGroups,
}

impl StreamData {
    pub(crate) fn allocated_bytes(&self) -> usize {
        size_of::<Self>() + self.entries.allocated_bytes() + self.groups.allocated_bytes()
    }

    pub(crate) fn apply(&mut self, action: Action) {
        self.entries.apply(action);
        self.groups.apply(action);
    }

    /// The entries, groups, consumers and pending entries, which is what freeing it costs.
    pub(crate) fn count(&self) -> usize {
        let of_groups = self.groups.iter().map(|(_, group)| 1 + group.consumer_count() + group.pending_count());
        self.entries.len() + of_groups.sum::<usize>()
    }
}

/// Owns a [`StreamData`]. Every edit makes a default one in passing, so that allocates nothing.
#[derive(Default)]
pub struct Stream(Option<Box<StreamData>>);

impl Deref for Stream {
    type Target = StreamData;

    #[inline]
    fn deref(&self) -> &StreamData {
        static EMPTY: StreamData = StreamData { entries: Entries::new(), groups: ConsumerGroups::new() };
        self.0.as_deref().unwrap_or(&EMPTY)
    }
}

impl DerefMut for Stream {
    #[inline]
    fn deref_mut(&mut self) -> &mut StreamData {
        self.0.get_or_insert_default()
    }
}

impl DataType for Stream {
    const KIND: Kind = Kind::Stream;

    type Ref<'a> = &'a StreamData;

    #[inline]
    fn view(value: ValueRef<'_>) -> &StreamData {
        let ValueRef::Large(Large::Stream(stream)) = value else { unreachable!("the caller checks the kind") };
        stream
    }

    #[inline]
    fn from_value(value: Value) -> Self {
        let Value::Large(Large::Stream(stream)) = value else { unreachable!("the caller checks the kind") };
        Self(Some(stream))
    }

    #[inline]
    fn into_value(self) -> Value {
        Value::Large(Large::Stream(self.0.unwrap_or_default()))
    }

    /// A stream with no entries still has its last id and its groups.
    fn is_void(&self) -> bool {
        false
    }
}
