//! Long arguments, each received into an allocation of its own. The keyspace and the logs can then keep one as it is.

use std::collections::VecDeque;

use crate::SharedBytes;

/// The shortest of them, in bytes.
pub const MIN_LONG_BYTES: usize = 256 * 1024;
/// How much is zeroed ahead of one read.
const READ_BYTES: usize = 1024 * 1024;

/// One that has only partly arrived.
pub struct Arriving {
    bytes: Vec<u8>,
    filled: usize,
    len: usize,
}

impl Arriving {
    pub fn new(len: usize, received: &[u8]) -> Self {
        let mut bytes = Vec::with_capacity(len);
        bytes.extend_from_slice(received);
        Self { bytes, filled: received.len(), len }
    }

    pub fn space(&mut self) -> &mut [u8] {
        if self.bytes.len() - self.filled < READ_BYTES / 2 {
            self.bytes.resize(self.len.min(self.filled + READ_BYTES), 0);
        }
        &mut self.bytes[self.filled..]
    }

    pub fn commit(&mut self, count: usize) {
        self.filled += count;
    }

    pub fn filled(&self) -> usize {
        self.filled
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn finish(self) -> SharedBytes {
        self.bytes.into()
    }
}

/// Those that have arrived, each with the number of its span, in order.
#[derive(Default)]
pub struct LongArgs {
    args: VecDeque<(usize, SharedBytes)>,
    bytes: usize,
}

impl LongArgs {
    #[inline]
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn push(&mut self, span: usize, bytes: SharedBytes) {
        self.bytes += bytes.len();
        self.args.push_back((span, bytes));
    }

    /// The argument of a span that is empty in the buffer.
    #[cold]
    pub fn at(&self, span: usize) -> &[u8] {
        self.args.binary_search_by_key(&span, |(span, _)| *span).map_or(&[], |index| &self.args[index].1)
    }

    pub fn among(&self, spans: std::ops::Range<usize>) -> impl Iterator<Item = &(usize, SharedBytes)> {
        let first = self.args.partition_point(|(span, _)| *span < spans.start);
        self.args.range(first..).take_while(move |(span, _)| *span < spans.end)
    }

    pub fn drop_before(&mut self, end: usize) {
        while let Some((_, bytes)) = self.args.pop_front_if(|(span, _)| *span < end) {
            self.bytes -= bytes.len();
        }
    }

    /// The first `count` spans have gone.
    #[cold]
    pub fn shift(&mut self, count: usize) {
        self.drop_before(count);
        self.args.iter_mut().for_each(|(span, _)| *span -= count);
    }
}
