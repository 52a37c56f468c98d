//! A connection's received bytes, and the requests found in them. Arguments are never copied out.

mod skipping;
mod space;
#[cfg(test)]
mod tests;

use std::cell::Cell;

use crate::{
    Buffer, SharedBytes,
    long_args::{Arriving, LongArgs},
    parser::{Limits, Parser, ProtocolError, Span},
};

/// A parsed request, valid until [`Inbox::release`].
#[derive(Clone, Copy)]
pub struct Request {
    first: usize,
    end: usize,
}

#[derive(Default)]
pub struct Inbox {
    buffer: Vec<u8>,
    /// The live bytes are `buffer[start..filled]`.
    start: usize,
    filled: usize,
    parser: Parser,
    spans: Vec<Span>,
    /// How many spans belong to whole requests, and where the last of those ends.
    whole_spans: usize,
    whole_end: usize,
    /// Where the bytes start that [`Inbox::take_wire`] has not given, if it is in use.
    wire_start: Cell<Option<usize>>,
    /// The least room to offer a read, if that is more than usual.
    min_read_bytes: usize,
    /// The buffer is to grow before the next read, since its sender fills it with long arguments.
    has_earned_long_reads: bool,
    /// In the buffer, each of these is as if it were empty.
    long_args: LongArgs,
    arriving: Option<Arriving>,
    /// The request that is arriving is being dropped, and this many more bytes of an argument are to go unseen.
    skipping: Option<usize>,
}

impl Inbox {
    /// The next whole request, which has at least one argument. An error repeats if asked again.
    #[inline(always)]
    pub fn parse(&mut self, limits: Limits) -> Result<Option<Request>, ProtocolError> {
        let whole = match self.parser.has_passed() {
            true => self.parse_after_long_argument(limits)?,
            false => self.parser.advance(&mut self.buffer[..self.filled], limits, &mut self.spans)?,
        };
        let request = Request { first: self.whole_spans, end: self.spans.len() };
        if whole || (request.first == request.end && !self.parser.has_passed()) {
            (self.whole_spans, self.whole_end) = (request.end, self.parser.at);
        }
        Ok(whole.then_some(request))
    }

    #[cold]
    fn parse_after_long_argument(&mut self, limits: Limits) -> Result<bool, ProtocolError> {
        match self.parser.end_passed(&self.buffer[..self.filled], &mut self.spans) {
            Some(false) => self.parser.advance(&mut self.buffer[..self.filled], limits, &mut self.spans),
            Some(true) => Ok(true),
            None => Ok(false),
        }
    }

    #[inline]
    pub fn args(&self, request: Request) -> impl ExactSizeIterator<Item = &[u8]> {
        let spans = self.spans[request.first..request.end].iter().enumerate();
        spans.map(move |(index, span)| self.argument(request.first + index, span))
    }

    #[inline]
    pub fn arg(&self, request: Request, index: usize) -> Option<&[u8]> {
        self.spans[request.first..request.end].get(index).map(|span| self.argument(request.first + index, span))
    }

    /// The first argument of the request that is arriving, once that much of it has.
    pub fn arriving_name(&self) -> Option<&[u8]> {
        self.spans.get(self.whole_spans).map(|span| self.argument(self.whole_spans, span))
    }

    #[inline(always)]
    fn argument(&self, number: usize, span: &Span) -> &[u8] {
        if span.start < span.end { &self.buffer[span.start..span.end] } else { self.long_args.at(number) }
    }

    /// The arguments of a request that have allocations of their own.
    pub fn long_args(&self, request: Request) -> Vec<SharedBytes> {
        self.long_args.among(request.first..request.end).map(|(_, bytes)| bytes.clone()).collect()
    }

    /// Lets go of those, and of the ones before them. The request must not be read again.
    pub fn release_long_args(&mut self, request: Request) {
        self.long_args.drop_before(request.end);
    }

    /// About the length of a request without those.
    #[inline]
    pub fn short_bytes(&self, request: Request) -> usize {
        self.spans[request.end - 1].end - self.spans[request.first].start
    }

    #[inline]
    pub fn has_long_args(&self, request: Request) -> bool {
        self.long_args.bytes() > 0 && self.long_args.among(request.first..request.end).next().is_some()
    }

    /// Forgets every whole request parsed so far.
    #[inline]
    pub fn release(&mut self) {
        if self.filled == self.buffer.len() {
            self.make_room_for_long_arguments();
        }
        if self.long_args.bytes() > 0 {
            self.long_args.shift(self.whole_spans);
        }
        self.spans.drain(..self.whole_spans);
        (self.whole_spans, self.start) = (0, self.wire_start.get().unwrap_or(self.whole_end));
    }

    /// The bytes that have not been parsed, for a connection that carries something other than requests.
    pub fn unparsed(&self) -> &[u8] {
        &self.buffer[self.parser.at..self.filled]
    }

    /// Forgets the first `count` of those. No request may be held.
    pub fn skip(&mut self, count: usize) {
        self.parser.at += count;
        (self.start, self.whole_end) = (self.parser.at, self.parser.at);
    }

    /// From now on, every byte is kept until [`Inbox::take_wire`] has given it.
    pub fn keep_wire(&mut self) {
        self.wire_start.set(Some(self.start));
    }

    /// Appends a request as it came, with any empty ones before it. Call it for each request in turn.
    #[inline]
    pub fn take_wire(&self, request: Request, out: &mut Buffer) {
        // An inline request may end in a lone line feed.
        let end = (self.spans[request.end - 1].end + 2).min(self.whole_end);
        let mut start = self.wire_start.replace(Some(end)).unwrap_or(end).min(end);
        if self.long_args.bytes() > 0 {
            for (span, bytes) in self.long_args.among(request.first..request.end) {
                let at = self.spans[*span].start;
                out.raw(&self.buffer[start..at]);
                out.shared(bytes);
                start = at;
            }
        }
        out.raw(&self.buffer[start..end]);
    }

    #[inline]
    pub fn has_unparsed(&self) -> bool {
        self.parser.at < self.filled
    }

    /// Whether nothing is held, not even part of a request.
    #[inline]
    pub fn is_idle(&self) -> bool {
        self.start == self.filled && self.parser.is_between_requests() && self.skipping.is_none()
    }

    /// The bytes of pending requests.
    #[inline]
    pub fn received_bytes(&self) -> usize {
        self.filled - self.start + self.long_args.bytes() + self.arriving.as_ref().map_or(0, Arriving::filled)
    }

    /// The same, with their index.
    pub fn pending_bytes(&self) -> usize {
        self.received_bytes() + size_of_val(self.spans.as_slice())
    }

    /// The bytes allocated, in use or not.
    pub fn allocated_bytes(&self) -> usize {
        let long = self.long_args.bytes() + self.arriving.as_ref().map_or(0, Arriving::len);
        self.buffer.capacity() + self.spans.capacity() * size_of::<Span>() + long
    }
}
