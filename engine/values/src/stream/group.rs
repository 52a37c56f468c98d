//! Consumer groups: how far each has read, and which consumer holds each entry that is not acknowledged yet.

use std::sync::Arc;

use redoubt_base::Millis;

use super::{Entries, StreamCounters, StreamId, shared_map::SharedMap};
use crate::sharing::{self, Action, Holder, Part, arc_bytes};

type Name = Arc<[u8]>;

/// The state of a pending entry. The entry itself may have been deleted.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Delivery {
    pub consumer: Arc<[u8]>,
    pub time: Millis,
    pub count: u64,
}

#[derive(Clone)]
pub struct Consumer {
    /// When it last tried to read or claim.
    pub seen: Millis,
    /// When it last got an entry that way.
    pub active: Option<Millis>,
    pending: SharedMap<StreamId, ()>,
}

impl Holder for Delivery {}

impl Holder for Consumer {
    fn part_bytes(&self) -> usize {
        self.pending.part_bytes()
    }

    fn apply(&mut self, action: Action) {
        self.pending.apply(action);
    }
}

impl Part for Consumer {
    fn own_bytes(&self) -> usize {
        arc_bytes(size_of::<Self>()) + self.pending.own_bytes()
    }
}

impl Consumer {
    pub fn pending_count(&self) -> usize {
        self.pending.len()
    }

    /// The ids that it holds, from `start` up.
    pub fn pending(&self, start: StreamId) -> impl Iterator<Item = StreamId> {
        self.pending.cut(move |id| *id < start).1.map(|(id, ())| *id)
    }
}

/// Every pending id is in the group's list, and in that of exactly the consumer that its delivery names.
#[derive(Clone)]
pub struct ConsumerGroup {
    /// The highest id that was delivered.
    pub last_id: StreamId,
    /// How many entries the stream had ever been given up to `last_id`, if that is known.
    pub entries_read: Option<i64>,
    pending: SharedMap<StreamId, Delivery>,
    consumers: SharedMap<Name, Arc<Consumer>>,
}

impl Holder for ConsumerGroup {
    fn part_bytes(&self) -> usize {
        self.pending.part_bytes() + self.consumers.part_bytes()
    }

    fn apply(&mut self, action: Action) {
        self.pending.apply(action);
        self.consumers.apply(action);
    }
}

impl Part for ConsumerGroup {
    fn own_bytes(&self) -> usize {
        arc_bytes(size_of::<Self>()) + self.pending.own_bytes() + self.consumers.own_bytes()
    }
}

impl ConsumerGroup {
    pub fn new(last_id: StreamId, entries_read: Option<i64>) -> Self {
        Self { last_id, entries_read, pending: SharedMap::new(), consumers: SharedMap::new() }
    }

    /// Moves on to `id`, the next entry of `entries`.
    pub fn advance(&mut self, id: StreamId, entries: &Entries) {
        let missed_none = self.last_id >= entries.first_id() && !entries.has_gap_from(self.last_id);
        self.entries_read = match self.entries_read {
            Some(read) if missed_none => Some(read.wrapping_add(1)),
            _ => entries.added_through(id),
        };
        self.last_id = id;
    }

    /// How many entries wait to be delivered, unless deletions hide that.
    pub fn lag(&self, entries: &Entries) -> Option<i64> {
        let StreamCounters { added, max_deleted_id, .. } = entries.counters;
        if entries.is_empty() || self.last_id.max(max_deleted_id) < entries.first_id() {
            return Some(entries.len() as i64);
        }
        let counted = self.entries_read.filter(|_| !entries.has_gap_from(self.last_id));
        Some(added.wrapping_sub(counted.or_else(|| entries.added_through(self.last_id))?))
    }

    pub fn pending_count(&self) -> usize {
        self.pending.len()
    }

    /// The pending entries from `start` up.
    pub fn pending(&self, start: StreamId) -> impl Iterator<Item = (StreamId, &Delivery)> {
        self.pending.cut(move |id| *id < start).1.map(|(id, delivery)| (*id, delivery))
    }

    /// As [`Self::pending`], for one of this group's consumers.
    pub fn pending_of(&self, consumer: &Consumer, start: StreamId) -> impl Iterator<Item = (StreamId, &Delivery)> {
        consumer.pending(start).filter_map(|id| Some((id, self.delivery(id)?)))
    }

    /// The lowest and the highest pending id.
    pub fn pending_bounds(&self) -> Option<(StreamId, StreamId)> {
        Some((self.pending.iter().next()?.0, self.pending.iter().next_back()?.0))
    }

    pub fn delivery(&self, id: StreamId) -> Option<&Delivery> {
        self.pending.get(&id).map(|(_, delivery)| delivery)
    }

    /// Makes `id` pending, taking it from whoever held it. The consumer must exist.
    pub fn assign(&mut self, id: StreamId, delivery: Delivery) {
        let name = delivery.consumer.clone();
        if let Some(earlier) = self.pending.insert(id, delivery).filter(|earlier| earlier.consumer != name) {
            self.holder(&earlier.consumer).pending.remove(&id);
        }
        self.holder(&name).pending.insert(id, ());
    }

    /// Ends the wait for `id`, and returns its state if it was pending.
    pub fn acknowledge(&mut self, id: StreamId) -> Option<Delivery> {
        let delivery = self.pending.remove(&id)?;
        self.holder(&delivery.consumer).pending.remove(&id);
        Some(delivery)
    }

    pub fn consumer_count(&self) -> usize {
        self.consumers.len()
    }

    /// In the order of their names.
    pub fn consumers(&self) -> impl Iterator<Item = (&[u8], &Consumer)> {
        self.consumers.iter().map(|(name, consumer)| (&**name, &**consumer))
    }

    pub fn consumer(&self, name: &[u8]) -> Option<&Consumer> {
        self.consumers.get(name).map(|(_, consumer)| &**consumer)
    }

    pub fn consumer_mut(&mut self, name: &[u8]) -> Option<&mut Consumer> {
        self.consumers.get_mut(name).map(sharing::edit)
    }

    /// Adds a consumer unless it exists. Returns its name for deliveries to share, and whether it is new.
    pub fn enroll(&mut self, name: &[u8], now: Millis) -> (Arc<[u8]>, bool) {
        if let Some((name, _)) = self.consumers.get(name) {
            return (name.clone(), false);
        }
        let name = Name::from(name);
        self.consumers.insert(name.clone(), Arc::new(Consumer { seen: now, active: None, pending: SharedMap::new() }));
        (name, true)
    }

    /// Removes a consumer with its pending entries, and counts those.
    pub fn remove_consumer(&mut self, name: &[u8]) -> Option<usize> {
        let consumer = self.consumers.remove(name)?;
        consumer.pending(StreamId::MIN).for_each(|id| drop(self.pending.remove(&id)));
        let count = consumer.pending_count();
        sharing::release(consumer);
        Some(count)
    }

    fn holder(&mut self, name: &[u8]) -> &mut Consumer {
        self.consumer_mut(name).expect("a delivery names a consumer of its group")
    }
}

#[derive(Clone, Default)]
pub struct ConsumerGroups(SharedMap<Name, Arc<ConsumerGroup>>);

impl ConsumerGroups {
    pub(super) const fn new() -> Self {
        Self(SharedMap::new())
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// In the order of their names.
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &ConsumerGroup)> {
        self.0.iter().map(|(name, group)| (&**name, &**group))
    }

    pub fn get(&self, name: &[u8]) -> Option<&ConsumerGroup> {
        self.0.get(name).map(|(_, group)| &**group)
    }

    pub fn get_mut(&mut self, name: &[u8]) -> Option<&mut ConsumerGroup> {
        self.0.get_mut(name).map(sharing::edit)
    }

    /// False, with nothing changed, if the name is taken.
    pub fn add(&mut self, name: &[u8], group: ConsumerGroup) -> bool {
        self.get(name).is_none() && self.0.insert(name.into(), Arc::new(group)).is_none()
    }

    pub fn remove(&mut self, name: &[u8]) -> bool {
        self.0.remove(name).map(sharing::release).is_some()
    }

    pub(super) fn allocated_bytes(&self) -> usize {
        let name_bytes = |(name, group): (&[u8], &ConsumerGroup)| {
            arc_bytes(name.len()) + group.consumers().map(|(name, _)| arc_bytes(name.len())).sum::<usize>()
        };
        self.0.own_bytes() + self.0.part_bytes() + self.iter().map(name_bytes).sum::<usize>()
    }

    pub(super) fn apply(&mut self, action: Action) {
        self.0.apply(action);
    }
}
