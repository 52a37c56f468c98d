//! Reads a stream in any of its five versions, a node, pending entry or consumer at a time.

use std::io::BufRead;

use redoubt_values::{
    DataType, Value, listpack,
    stream::{GroupBuilder, MAX_STREAM_ENTRY_BYTES, NodeLimits, Stream, StreamBuilder, StreamCounters, StreamId},
};

use super::Input;
use crate::rdb::{
    codes::{
        ENTRY_DELETED, ENTRY_SHARES_NAMES,
        value_type::{STREAM_2, STREAM_3, STREAM_4, STREAM_5},
    },
    error::{Cause, Result},
};

const BAD_NODE: Cause = Cause::Damaged("a stream's node is damaged");

pub struct StreamReader {
    /// The value's type. Each version has a higher one than the last.
    code: u8,
    /// Gone once the nodes have been read.
    entries: Option<StreamBuilder>,
    /// Of the nodes, and then of the groups.
    left: u64,
    stream: Stream,
    group: Option<OpenGroup>,
}

struct OpenGroup {
    name: Vec<u8>,
    builder: GroupBuilder,
    pending_left: u64,
    /// Known once the pending entries have been read.
    consumers_left: Option<u64>,
}

impl StreamReader {
    pub fn begin(input: &mut Input<impl BufRead>, code: u8, limits: NodeLimits) -> Result<Self> {
        let entries = Some(StreamBuilder::within(limits));
        Ok(Self { code, entries, left: input.length()?, stream: Stream::default(), group: None })
    }

    /// Reads on until the input's work reaches `until`, and says whether the stream is whole.
    pub fn advance(
        &mut self,
        input: &mut Input<impl BufRead>,
        [id, node]: &mut [Vec<u8>; 2],
        until: u64,
    ) -> Result<bool> {
        while input.work() < until {
            if let Some(builder) = self.entries.take_if(|_| self.left == 0) {
                self.stream = self.read_counters(input, builder)?;
                self.left = input.length()?;
            } else if let Some(builder) = &mut self.entries {
                self.left -= 1;
                input.string(id)?;
                input.string(node)?;
                input.allowance.ask(node.len())?;
                let base = u128::from_be_bytes(id.as_slice().try_into().map_err(|_| BAD_NODE)?);
                add_node(builder, base.into(), listpack::Reader::new(node).ok_or(BAD_NODE)?)?;
            } else if let Some(group) = self.group.take_if(|group| group.consumers_left == Some(0)) {
                if self.code >= STREAM_5 && input.length()? > 0 {
                    return Err(Cause::Unsupported("a stream with entries that were handed back (XNACK)".into()));
                }
                group.builder.add_to(&mut self.stream, &group.name)?;
            } else if let Some(group) = &mut self.group {
                group.advance(input, self.code)?;
            } else if self.left > 0 {
                self.left -= 1;
                self.group = Some(self.open_group(input)?);
            } else {
                return if self.code >= STREAM_4 { skip_producers(input).map(|()| true) } else { Ok(true) };
            }
        }
        Ok(false)
    }

    pub fn finish(self) -> Value {
        self.stream.into_value()
    }

    fn read_counters(&self, input: &mut Input<impl BufRead>, builder: StreamBuilder) -> Result<Stream> {
        let (len, last_id) = (input.length()?, read_id(input)?);
        let mut counters = StreamCounters { last_id, max_deleted_id: StreamId::MIN, added: len as i64 };
        if self.code >= STREAM_2 {
            let _first_id = read_id(input)?;
            (counters.max_deleted_id, counters.added) = (read_id(input)?, input.length()? as i64);
        }
        Ok(builder.finish(len, counters)?)
    }

    fn open_group(&self, input: &mut Input<impl BufRead>) -> Result<OpenGroup> {
        let (name, last_id) = (input.owned_string()?, read_id(input)?);
        let entries_read = if self.code >= STREAM_2 {
            Some(input.length()? as i64).filter(|read| *read != -1)
        } else {
            self.stream.entries.added_through(last_id)
        };
        let builder = GroupBuilder::new(last_id, entries_read);
        Ok(OpenGroup { name, builder, pending_left: input.length()?, consumers_left: None })
    }
}

impl OpenGroup {
    fn advance(&mut self, input: &mut Input<impl BufRead>, code: u8) -> Result {
        if self.pending_left > 0 {
            self.pending_left -= 1;
            return Ok(self.builder.pending(read_raw_id(input)?, input.millis()?, input.length()?)?);
        }
        let Some(left) = &mut self.consumers_left else {
            return input.length().map(|count| self.consumers_left = Some(count));
        };
        *left -= 1;
        let (name, seen) = (input.owned_string()?, input.millis()?);
        let active = if code >= STREAM_3 { input.millis()? } else { seen };
        let ids = (0..input.length()?).map(|_| read_raw_id(input)).collect::<Result<Vec<_>>>()?;
        Ok(self.builder.consumer(&name, seen, Some(active).filter(|time| *time != -1), ids)?)
    }
}

fn read_id(input: &mut Input<impl BufRead>) -> Result<StreamId> {
    Ok(StreamId::new(input.length()?, input.length()?))
}

fn read_raw_id(input: &mut Input<impl BufRead>) -> Result<StreamId> {
    Ok(u128::from_be_bytes(input.array()?).into())
}

/// Since Redis 8.6 a stream has two settings and two statistics for idempotent producers, even if it never had one.
fn skip_producers(input: &mut Input<impl BufRead>) -> Result {
    let (_duration, _capacity, producers) = (input.length()?, input.length()?, input.length()?);
    if producers > 0 {
        return Err(Cause::Unsupported("a stream that tracks idempotent producers (XADD IDMP)".into()));
    }
    let (_added, _duplicates) = (input.length()?, input.length()?);
    Ok(())
}

fn add_node(builder: &mut StreamBuilder, base: StreamId, mut items: listpack::Reader) -> Result {
    let int = |items: &mut listpack::Reader| items.next_int().ok_or(BAD_NODE);
    let count = |items: &mut listpack::Reader| {
        int(items)?.try_into().ok().filter(|count| *count <= items.len()).ok_or(BAD_NODE)
    };
    let (live, deleted, name_count): (usize, usize, usize) =
        (count(&mut items)?, count(&mut items)?, count(&mut items)?);
    let names: Vec<_> = items.by_ref().take(name_count).collect();
    let (terminator, mut added, mut texts) = (int(&mut items)?, 0, Vec::new());
    for _ in 0..live + deleted {
        let (before, flags) = (items.len(), int(&mut items)?);
        let (millis, sequence) = (int(&mut items)?, int(&mut items)?);
        texts.clear();
        if flags & ENTRY_SHARES_NAMES == 0 {
            let fields = count(&mut items)?;
            texts.extend(items.by_ref().take(2 * fields));
        } else {
            texts.extend(names.iter().copied().zip(items.by_ref()).flat_map(<[_; 2]>::from));
        }
        let (taken, size) = (before - items.len(), texts.iter().map(|text| text.len()).sum::<usize>());
        if int(&mut items)? != taken as i64 || size > MAX_STREAM_ENTRY_BYTES {
            return Err(BAD_NODE);
        }
        if flags & ENTRY_DELETED == 0 {
            let id =
                StreamId::new(base.millis.wrapping_add_signed(millis), base.sequence.wrapping_add_signed(sequence));
            builder.entry(id, &texts.iter().map(|text| &**text).collect::<Vec<_>>(), added == 0)?;
            added += 1;
        }
    }
    if terminator == 0 && added == live && items.len() == 0 { Ok(()) } else { Err(BAD_NODE) }
}
