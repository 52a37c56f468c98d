//! Rebuilding a stream from saved parts that cannot be trusted. The steps follow the order of an RDB file: the
//! entries, then the counters, then each group with its pending entries and its consumers.

use std::collections::BTreeMap;

use redoubt_base::Millis;

use super::{ConsumerGroup, Delivery, NodeLimits, Stream, StreamCounters, StreamId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StreamDamage {
    #[error("stream entry {0} is out of order")]
    OutOfOrder(StreamId),
    #[error("stream entry {0} has no fields, or a field without a value")]
    BadFields(StreamId),
    #[error("a stream says that it has {0} entries, and has none")]
    NoEntries(u64),
    #[error("a stream's last id is below that of its entry {0}")]
    LastIdTooLow(StreamId),
    #[error("a stream has two groups of one name")]
    RepeatedGroup,
    #[error("a stream's group has two consumers of one name")]
    RepeatedConsumer,
    #[error("a stream's group lists the pending entry {0} twice")]
    RepeatedPending(StreamId),
    #[error("a consumer holds stream entry {0}, which is not pending or is held already")]
    NotPending(StreamId),
    #[error("the pending stream entry {0} belongs to no consumer")]
    Unowned(StreamId),
}

#[derive(Default)]
pub struct StreamBuilder(Stream, Option<NodeLimits>);

impl StreamBuilder {
    /// It also starts a node where the last one is full. The default one keeps the nodes that it is given.
    pub fn within(limits: NodeLimits) -> Self {
        Self(Stream::default(), Some(limits))
    }

    /// `pairs` are names and values in turn. Leave out the entries that the file marks as deleted.
    pub fn entry(&mut self, id: StreamId, pairs: &[&[u8]], starts_node: bool) -> Result<(), StreamDamage> {
        if id <= self.0.entries.counters.last_id {
            return Err(StreamDamage::OutOfOrder(id));
        }
        if pairs.is_empty() || !pairs.len().is_multiple_of(2) {
            return Err(StreamDamage::BadFields(id));
        }
        let Self(stream, limits) = self;
        stream.entries.append_where(id, pairs, |last| !starts_node && limits.is_none_or(|it| last.has_room(pairs, it)));
        Ok(())
    }

    /// Where the format has only the last id, pass 0-0 as the highest deleted id and `len` as the number added.
    ///
    /// Real files have a `len` that is too high, and Redis loads them. So it only has to be zero for an empty stream.
    pub fn finish(self, len: u64, counters: StreamCounters) -> Result<Stream, StreamDamage> {
        let Self(mut stream, _) = self;
        let entries = &mut stream.entries;
        if len > 0 && entries.is_empty() {
            return Err(StreamDamage::NoEntries(len));
        }
        if counters.last_id < entries.counters.last_id {
            return Err(StreamDamage::LastIdTooLow(entries.counters.last_id));
        }
        entries.counters = counters;
        Ok(stream)
    }
}

pub struct GroupBuilder {
    group: ConsumerGroup,
    /// The time and count of each delivery whose consumer has not come yet.
    unowned: BTreeMap<StreamId, (Millis, u64)>,
}

impl GroupBuilder {
    /// Where the format has no count of entries read, pass what [`super::Entries::added_through`] gives.
    pub fn new(last_id: StreamId, entries_read: Option<i64>) -> Self {
        Self { group: ConsumerGroup::new(last_id, entries_read), unowned: BTreeMap::new() }
    }

    pub fn pending(&mut self, id: StreamId, time: Millis, count: u64) -> Result<(), StreamDamage> {
        let is_new = self.group.delivery(id).is_none() && self.unowned.insert(id, (time, count)).is_none();
        is_new.then_some(()).ok_or(StreamDamage::RepeatedPending(id))
    }

    /// `ids` have been given to [`Self::pending`].
    pub fn consumer(
        &mut self,
        name: &[u8],
        seen: Millis,
        active: Option<Millis>,
        ids: impl IntoIterator<Item = StreamId>,
    ) -> Result<(), StreamDamage> {
        let (consumer, true) = self.group.enroll(name, seen) else { return Err(StreamDamage::RepeatedConsumer) };
        self.group.consumer_mut(name).expect("it was just enrolled").active = active;
        for id in ids {
            let (time, count) = self.unowned.remove(&id).ok_or(StreamDamage::NotPending(id))?;
            self.group.assign(id, Delivery { consumer: consumer.clone(), time, count });
        }
        Ok(())
    }

    pub fn add_to(self, stream: &mut Stream, name: &[u8]) -> Result<(), StreamDamage> {
        if let Some(id) = self.unowned.into_keys().next() {
            return Err(StreamDamage::Unowned(id));
        }
        stream.groups.add(name, self.group).then_some(()).ok_or(StreamDamage::RepeatedGroup)
    }
}
