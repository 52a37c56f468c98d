//! The payloads of DUMP and FUNCTION DUMP: a piece of an RDB, then its version and a checksum.

use std::{
    io::{self, Write},
    task::Poll,
};

use redoubt_base::Room;
use redoubt_values::{FrozenRef, Limits, Value, stream::NodeLimits};

use super::{
    Cause,
    codes::{self, WRITTEN_VERSION, opcode},
    read::{Allowance, Input, ValueReader},
    write::{Output, ValueWriter},
};
use crate::sink::new_checksum;

/// The longest source that a compressed library may give, in bytes: the longest argument that a client can send.
const MAX_LIBRARY_BYTES: usize = 512 << 20;

/// How much of a payload is read between two questions about room, and the most that so much can become.
const STEP_BYTES: u64 = 32 * 1024;
const MAX_STEP_GROWTH_BYTES: usize = 1 << 20;

pub fn of_value(value: FrozenRef, compress: bool) -> Vec<u8> {
    seal(compress, |out| ValueWriter::default().write(out, None, value))
}

pub fn of_libraries<'a>(sources: impl Iterator<Item = &'a [u8]>, compress: bool) -> Vec<u8> {
    seal(compress, |out| sources.for_each(|source| out.library(source)))
}

fn seal(compress: bool, write: impl FnOnce(&mut Output<Vec<u8>>)) -> Vec<u8> {
    let mut out = Output::new(Vec::new(), compress, true);
    write(&mut out);
    out.sink.put(&WRITTEN_VERSION.to_le_bytes());
    out.sink.put_checksum();
    out.sink.finish().expect("a vector takes every write")
}

/// How many bytes a value takes in an RDB, without its type and key.
pub fn serialized_len(value: FrozenRef, compress: bool) -> usize {
    struct Counter(usize);
    impl Write for Counter {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            self.0 += bytes.len();
            Ok(bytes.len())
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }
    let mut out = Output::new(Counter(0), compress, false);
    ValueWriter::default().write(&mut out, None, value);
    out.sink.finish().expect("counting does not fail").0 - 1
}

/// What a payload holds before its footer.
#[derive(Clone, Copy)]
pub struct Body<'a> {
    bytes: &'a [u8],
    /// What reading it may take.
    pub room: Room,
}

impl<'a> Body<'a> {
    /// None if the version is unknown or the checksum is wrong.
    pub fn of(payload: &'a [u8]) -> Option<Self> {
        Self::with_version(payload).filter(|(_, version)| codes::is_readable(*version)).map(|(body, _)| body)
    }

    /// None if the checksum is wrong.
    pub fn of_any_version(payload: &'a [u8]) -> Option<Self> {
        Self::with_version(payload).map(|(body, _)| body)
    }

    fn with_version(payload: &'a [u8]) -> Option<(Self, u16)> {
        let (summed, stored) = payload.split_last_chunk()?;
        let (body, version) = summed.split_last_chunk()?;
        let mut checksum = new_checksum();
        checksum.update(summed);
        let is_intact = checksum.finalize() == u64::from_le_bytes(*stored);
        is_intact.then_some((Self { bytes: body, room: Room::UNLIMITED }, u16::from_le_bytes(*version)))
    }

    /// No compressed string in it may give more than `max_string_bytes`.
    pub fn value(self, limits: Limits, stream_nodes: NodeLimits, max_string_bytes: usize) -> Result<Value, Cause> {
        let mut input = self.input(max_string_bytes);
        let code = input.byte()?;
        let mut reader = ValueReader::new(limits, stream_nodes);
        loop {
            let until = input.work() + STEP_BYTES;
            match reader.read(&mut input, code, until)? {
                Poll::Ready(Some(value)) => return Ok(value.tightened()),
                Poll::Ready(None) => return Err(Cause::Damaged("the collection is empty")),
                Poll::Pending => self.room.check(MAX_STEP_GROWTH_BYTES).map_err(Cause::NoRoom)?,
            }
        }
    }

    /// The source of each library in turn. Stop at the first error, which is worded as FUNCTION RESTORE's.
    pub fn libraries(self) -> impl Iterator<Item = Result<Vec<u8>, &'static str>> {
        let mut input = self.input(MAX_LIBRARY_BYTES);
        std::iter::from_fn(move || {
            Some(match input.byte().ok()? {
                opcode::LIBRARY => input.owned_string().map_err(|_| "Failed loading library payload"),
                opcode::PRERELEASE_LIBRARY => Err("Pre-GA function format not supported"),
                _ => Err("given type is not a function"),
            })
        })
    }

    fn input(self, max_string_bytes: usize) -> Input<&'a [u8]> {
        let mut input = Input::new(self.bytes, false);
        input.allowance = Allowance::Room(self.room);
        input.max_expanded_bytes = max_string_bytes;
        input
    }
}
