//! Streams and their consumer groups.

mod add;
mod claim;
mod groups;
mod ids;
mod info;
mod pending;
mod range;
mod read;
mod visit;

use redoubt_keyspace::{Expiry, View};
use redoubt_resp::Reply;
use redoubt_values::stream::{ConsumerGroup, Stream, StreamEntry};

use crate::prelude::*;

pub fn rows() -> Vec<Row> {
    let rows = [add::rows, range::rows, read::rows, groups::rows, pending::rows, claim::rows, info::rows];
    family(Group::Stream, rows.into_iter().flat_map(|rows| rows()))
}

/// A change to a group that is neither announced nor seen by WATCH.
const QUIET_CHANGE: Event = Event::UNANNOUNCED.passive();
const CONSUMER_CREATED: Event = Event::new(Class::STREAM, "xgroup-createconsumer").passive();

/// Whether the command comes from a master or an AOF.
fn is_replayed(db: &View) -> bool {
    db.expiry == Expiry::Ignore
}

/// The group that a consumer's command names. `place` ends the error if it is missing.
fn find_group<'a>(db: &'a mut View, key: &[u8], group: &[u8], place: &str) -> Result<&'a ConsumerGroup> {
    db.get::<Stream>(key)?.and_then(|stream| stream.groups.get(group)).ok_or_else(|| {
        let [key, group] = [key, group].map(Error::clip);
        Error::new([b"NOGROUP No such key '", key, b"' or consumer group '", group, b"'", place.as_bytes()].concat())
    })
}

/// For the commands that manage and describe groups.
fn no_such_group(key: &[u8], group: &[u8]) -> Error {
    let [key, group] = [key, group].map(Error::clip);
    Error::new([b"NOGROUP No such consumer group '", group, b"' for key name '", key, b"'"].concat())
}

/// A COUNT for which zero and less mean all.
fn limit_or_all(count: i64) -> usize {
    if count > 0 { count as usize } else { usize::MAX }
}

fn write_entry(reply: &mut Reply, entry: StreamEntry) {
    reply.array(2);
    reply.bulk(entry.id.text());
    reply.array(entry.field_count() * 2);
    for (name, value) in entry.fields() {
        reply.bulk(name);
        reply.bulk(value);
    }
}

/// An array of what `write` makes of each item.
fn write_each<T>(reply: &mut Reply, items: impl Iterator<Item = T>, mut write: impl FnMut(&mut Reply, T)) {
    let (place, mut count) = (reply.defer(), 0);
    for item in items {
        write(reply, item);
        count += 1;
    }
    reply.close_array(place, count);
}
