//! One command of a consumer in its group, logged so that replay needs no clock.
//!
//! Each change to a pending entry is logged as an XCLAIM that forces its new state.

use std::sync::Arc;

use redoubt_base::{Millis, number::format_int};
use redoubt_keyspace::View;
use redoubt_values::stream::{ConsumerGroup, Delivery, Entries, Stream, StreamData, StreamId};

use super::{CONSUMER_CREATED, QUIET_CHANGE};
use crate::{Log, prelude::*};

pub struct Visit<'a> {
    pub entries: &'a Entries,
    pub group: &'a mut ConsumerGroup,
    pub consumer: Arc<[u8]>,
    pub now: Millis,
    /// Whether the consumer has got an entry that it did not merely read again.
    pub is_active: bool,
    key: &'a [u8],
    group_name: &'a [u8],
    log: &'a mut Log,
    claims: usize,
    has_moved: bool,
}

/// About what one delivery takes in the pending lists, the log and its two streams, beside the three names.
const DELIVERY_BYTES: usize = 640;

/// Comes before a command delivers or claims up to `count` entries, whose contents are `bytes` if that is known.
pub fn ask_for_deliveries(cx: &Context, names: [&[u8]; 3], count: usize, bytes: usize) -> Result {
    let logged_bytes = DELIVERY_BYTES + 3 * names.iter().map(|name| name.len()).sum::<usize>();
    let each = if cx.log.enabled { logged_bytes } else { 2 * room::ELEMENT_BYTES };
    // A new consumer or pending entry is growth that `maxmemory` does not refuse, so even a little is asked for.
    let bytes = count.saturating_mul(each).saturating_add(bytes + names[2].len());
    if cx.room.deficit() > 0 { Ok(cx.room.check(bytes.max(1))?) } else { room::ask(cx.room, bytes) }
}

/// Runs `work` for a consumer, which is created if need be, of a group that the caller has found.
pub fn visit<T>(
    db: &mut View,
    log: &mut Log,
    [key, group_name, name]: [&[u8]; 3],
    work: impl FnOnce(&mut Visit) -> T,
) -> Result<T> {
    let now = db.now();
    let mut stream = db.edit::<Stream>(key)?;
    let StreamData { entries, groups } = &mut **stream;
    let group = groups.get_mut(group_name).ok_or_else(|| super::no_such_group(key, group_name))?;
    let (consumer, is_new) = group.enroll(name, now);
    let mut visit =
        Visit { entries, group, consumer, now, is_active: false, key, group_name, log, claims: 0, has_moved: false };
    let outcome = work(&mut visit);
    let Visit { group, log, claims, has_moved, is_active, .. } = visit;
    let consumer = group.consumer_mut(name).expect("it was just enrolled");
    (consumer.seen, consumer.active) = (now, if is_active { Some(now) } else { consumer.active });
    if is_new && claims == 0 {
        log.write(&[b"XGROUP", b"CREATECONSUMER", key, group_name, name]);
    }
    stream.changed_times(CONSUMER_CREATED, is_new.into());
    stream.changed_times(QUIET_CHANGE, claims + usize::from(has_moved));
    Ok(outcome)
}

impl Visit<'_> {
    /// Makes `id` pending for this consumer.
    pub fn hold(&mut self, id: StreamId, time: Millis, count: u64) {
        self.group.assign(id, Delivery { consumer: self.consumer.clone(), time, count });
        self.log_claim(id, time, count);
    }

    /// Drops `id` from the pending list, since its entry is gone. Replaying a claim of it does the same.
    pub fn forget(&mut self, id: StreamId) {
        if let Some(delivery) = self.group.acknowledge(id) {
            self.log_claim(id, delivery.time, delivery.count);
        }
    }

    /// For when the group has moved on without a claim to say so.
    pub fn log_position(&mut self) {
        self.has_moved = true;
        let (id, read) = (self.group.last_id.text(), format_int(self.group.entries_read.unwrap_or(-1)));
        self.log.write(&[b"XGROUP", b"SETID", self.key, self.group_name, &id, b"ENTRIESREAD", &read]);
    }

    fn log_claim(&mut self, id: StreamId, time: Millis, count: u64) {
        self.claims += 1;
        if self.log.enabled {
            let (id, time, count, last) = (id.text(), format_int(time), format_int(count), self.group.last_id.text());
            let who: [&[u8]; 6] = [b"XCLAIM", self.key, self.group_name, &self.consumer, b"0", &id];
            let state: [&[u8]; 8] = [b"TIME", &time, b"RETRYCOUNT", &count, b"FORCE", b"JUSTID", b"LASTID", &last];
            self.log.write(&[&who[..], &state].concat());
        }
    }
}

/// A delivery count after one more delivery. It stays within what RETRYCOUNT can log.
pub fn counted_again(count: u64) -> u64 {
    count.saturating_add(1).min(i64::MAX as u64)
}
